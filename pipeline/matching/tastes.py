"""One step towards the tastes under which recursive logit makes some tracks likeliest."""

import numpy as np
from scipy.optimize import lsq_linear

from pipeline.matching.habits import LEAST_PER_KM, Habits
from pipeline.matching.roads import Roads

_LEAST, _MOST = (LEAST_PER_KM, 0.0, 0.0, 0.2, 0.0), (20.0, 2.0, 2.0, 3.0, 3.0)
_DOUBT, _CLASS_DOUBT = (4.0, 0.4, 0.4, 0.8, 0.8), 2.0  # standard deviations, before any track is seen
_CLEARLY = 12.0  # the χ² of a score test at which a class of roads is taken up
_NEGLIGIBLE = 1e-5  # times that a choice is made


def totals(roads: Roads, choices: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of what each taste costs, then the km in each class. choices: as `RouteSums.choices` numbers them."""
    moves = len(roads.kinds)
    matters = (times > _NEGLIGIBLE) & (choices < moves + len(roads.nodes))
    choices, times = choices[matters], times[matters]
    is_move = choices < moves
    links = np.where(is_move, roads.graph.next_link[choices * is_move], choices - moves)
    km, kinds = times * roads.graph.length[links] / 1000, times[is_move] @ roads.kinds[choices[is_move], :3]
    return np.concatenate([[km.sum(), times.sum()], kinds, km @ roads.classes[links]])


def with_better_tastes(habits: Habits, excess: np.ndarray) -> Habits:
    """By the method of Berndt, Hall, Hall and Hausman (1974).

    excess: for each track, its totals less those of the usual route between its ends: minus its score.
    """
    tastes, classes = len(habits.tastes), excess.shape[1] - len(habits.tastes)

    def padded(of_tastes: tuple[float, ...], of_a_class: float) -> np.ndarray:
        return np.append(of_tastes, np.full(classes, of_a_class))

    now, precision = padded(habits.tastes, 0.0), padded(_DOUBT, _CLASS_DOUBT) ** -2
    for column, more in habits.classes:
        now[tastes + column] = more
    # The log-likelihood of the values x is about slope · x − x · information · x / 2.
    information = len(excess) * np.cov(excess.T, bias=True)
    slope = information @ now - excess.sum(axis=0) + precision * padded(Habits().tastes, 0.0)
    information += np.diag(precision)
    terms = _selected(slope, information, list(range(tastes)))
    root = np.linalg.cholesky(information[np.ix_(terms, terms)])
    # Where detours are rare, the few tracks of one round could send the tastes far off.
    stride = padded(_DOUBT, np.inf) / 2
    least, most = (
        np.maximum(padded(_LEAST, -np.inf), now - stride),
        np.minimum(padded(_MOST, np.inf), now + stride),
    )
    bounds = least[terms], most[terms]
    best = lsq_linear(root.T, np.linalg.solve(root, slope[terms]), bounds, method="bvls").x
    best = (best.round(2) + 0.0).tolist()
    chosen = tuple((term - tastes, more) for term, more in zip(terms, best, strict=True) if term >= tastes)
    return habits._replace(tastes=tuple(best[:tastes]), classes=chosen)


def _selected(slope: np.ndarray, information: np.ndarray, terms: list[int]) -> list[int]:
    """These terms, and one by one those that clearly add to them."""

    def gain(terms: list[int]) -> float:
        return float(slope[terms] @ np.linalg.solve(information[np.ix_(terms, terms)], slope[terms]))

    while more := [[*terms, term] for term in range(len(slope)) if term not in terms]:
        if gain(best := max(more, key=gain)) < gain(terms) + _CLEARLY:
            break
        terms = best
    return terms

"""The matcher's habits, learned from a study's own tracks by maximum likelihood.

Points that lie far apart leave much to the matcher: which ways are worth keeping, how fast the traveller
went, and where the trip began. What it wrongly expects would pass into the estimates.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pipeline.matching.candidates import find_candidates
from pipeline.matching.evidence import weigh
from pipeline.matching.habits import LEAST_PER_KM, Habits
from pipeline.matching.lattice import NO_LINK
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Roads
from pipeline.matching.track import Track

_FEWEST_TRACKS = 30
_MOST_WORK = 8000  # in points; the sums over a track's routes count as one for each km² of its extent
_SHARES = (0.15, 0.15, 0.3, 0.5, 1.0)  # of the tracks, in each round
_WIDTH = 8.0
_START = Habits(tastes=(4.0, 0.2, 0.2, 1.0, 3.5, 1.5), spread=0.15, unsteady=0.05, is_learned=True)
_DOUBT = np.array([4.0, 0.4, 0.4, 0.8, 2.0, 2.0])  # of those tastes, before any track is seen
_LEAST, _MOST = np.array([LEAST_PER_KM, 0.0, 0.0, 0.2, 2.0, 0.0]), np.array([20.0, 2.0, 2.0, 3.0, 4.0, 3.0])
_CLASS_DOUBT = 2.0
_CLEARLY = 12.0  # a score test's χ²
_LONGEST = 5.0  # times a track's own length: where the sums diverge, the usual route counts as no longer
_NEGLIGIBLE = 1e-5  # times that a choice is made
_NEAR_MISS = 4.0  # minus the log of the share of outliers that fall where a true point might


class _Lesson(NamedTuple):
    """What one track tells. excess: of its terms over those of the usual route between its ends."""

    excess: np.ndarray
    points: int
    outliers: int
    steady: np.ndarray
    spread_score: float
    spread_information: float
    at_node: np.ndarray


def enough(tracks: Iterable[Track]) -> int:
    """How many of these tracks to learn from; 0 if there are too few."""
    count, work = 0, 0.0
    for count, track in enumerate(tracks, 1):
        work += len(track.places) + (np.ptp(track.places, axis=0) ** 2).sum() / 1e6
        if count >= _FEWEST_TRACKS and work >= _MOST_WORK:
            break
    return count if count >= _FEWEST_TRACKS else 0


def learned_habits(roads: Roads, tracks: list[Track], each: Callable[..., Iterable] = map) -> Habits:
    """each: a `map`, which may use threads."""
    habits = _START
    for share in _SHARES:
        some = tracks[: max(round(share * len(tracks)), _FEWEST_TRACKS)]
        lesson_of = partial(_lesson, Matcher.of(roads, habits, _WIDTH))
        lessons = [lesson for lesson in each(lesson_of, some) if lesson]
        if len(lessons) < _FEWEST_TRACKS / 2:
            return Habits()
        habits = _improved(habits, lessons)
    return habits


def _lesson(matcher: Matcher, track: Track) -> _Lesson | None:
    """None if no one route explains the track."""
    is_near, found = find_candidates(matcher.roads, track)
    if is_near.sum() < 2:
        return None
    evidence = weigh(matcher, found, track.only(is_near))
    lattice, probability, fit = evidence.lattice, evidence.probability, evidence.fit
    if len(evidence.path) < 2 or np.isnan(lattice.length[evidence.path[1:]]).any():
        return None
    (first, last), roads = evidence.links[[0, -1]], matcher.roads
    turns = np.flatnonzero((lattice.link != NO_LINK) & (lattice.before != NO_LINK))
    moves = roads.moves(lattice.before[turns], lattice.link[turns])
    own = _terms(roads, np.append(moves, len(roads.kinds) + first), np.append(probability[turns], 1))
    usual = _terms(roads, *matcher.route_sums.choices(first, last))
    excess = own - usual * min(1, _LONGEST * own[0] / usual[0])
    if not np.isfinite(excess).all():
        return None
    chance = np.where(np.isnan(fit.steady), 0, probability[~np.isnan(lattice.length)])
    steady, surprise, of_spread = np.nan_to_num(fit[1:])
    point = lattice.point[~np.isnan(lattice.length)]
    steps, steady_steps = np.bincount(point, chance), np.bincount(point, chance * steady)
    return _Lesson(
        excess=excess,
        points=len(is_near),
        outliers=len(is_near) - len(evidence.path),
        steady=steady_steps[steps > 0.5] / steps[steps > 0.5],
        spread_score=(chance * steady) @ (of_spread * (surprise - 1)),
        spread_information=(chance * steady) @ of_spread**2,
        at_node=evidence.at_node,
    )


def _terms(roads: Roads, choices: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The totals that go with each taste, then the km in each class. choices: as `RouteSums` numbers them."""
    moves = len(roads.kinds)
    matters = (times > _NEGLIGIBLE) & (choices < moves + len(roads.nodes))
    choices, times = choices[matters], times[matters]
    is_move = choices < moves
    links = np.where(is_move, roads.graph.next_link[choices * is_move], choices - moves)
    km, kinds = times * roads.graph.length[links] / 1000, times[is_move] @ roads.kinds[choices[is_move]]
    return np.concatenate([[km.sum(), times.sum()], kinds, km @ roads.classes[links]])


def _better_tastes(habits: Habits, excess: np.ndarray) -> Habits:
    """A step of Berndt, Hall, Hall and Hausman (1974). A class of roads is taken up if it clearly matters."""
    count, classes = len(habits.tastes), dict(habits.classes)
    others = excess.shape[1] - count
    now = np.array([*habits.tastes, *(classes.get(column, 0.0) for column in range(others))])
    doubt, start = (
        np.append(_DOUBT, np.full(others, _CLASS_DOUBT)),
        np.append(_START.tastes, np.zeros(others)),
    )
    information = excess.T @ excess + np.diag(doubt**-2)
    information -= np.outer(excess.mean(axis=0), excess.sum(axis=0))
    slope = -excess.sum(axis=0) - (now - start) / doubt**2
    is_free = np.where(slope[:count] < 0, now[:count] > _LEAST, now[:count] < _MOST)
    free, better = np.flatnonzero(is_free).tolist(), np.append(now[:count] * ~is_free, np.zeros(others))
    slope += information @ (now - better)  # where all that is not held is 0

    def best(free: list[int]) -> np.ndarray:
        return np.linalg.solve(information[np.ix_(free, free)], slope[free])

    while rest := [term for term in range(count, len(now)) if term not in free]:
        gains = [slope[[*free, term]] @ best([*free, term]) for term in rest]
        if max(gains) - slope[free] @ best(free) < _CLEARLY:
            break
        free.append(rest[np.argmax(gains)])
    better[free] = best(free)
    return habits._replace(
        tastes=tuple(better[:count].clip(_LEAST, _MOST).round(2).tolist()),
        classes=tuple((term - count, round(float(better[term]), 2)) for term in free if term >= count),
    )


def _improved(habits: Habits, lessons: list[_Lesson]) -> Habits:
    excess, *others = zip(*lessons, strict=True)
    points, outliers, steady, spread_score, spread_information, at_node = map(np.hstack, others)
    widening = 1 + 1.5 * spread_score.sum() / (spread_information.sum() + 1)
    return _better_tastes(habits, np.array(excess))._replace(
        spread=_within(habits.spread * math.sqrt(max(widening, 0.25)), 0.03, 0.6),
        unsteady=_within(_likeliest_share(habits.unsteady, 1 - steady), 0.003, 0.9),
        outlier=_within(_NEAR_MISS - math.log((outliers.sum() + 0.5) / points.sum()), 8.0, 14.0),
        at_node=_within(_likeliest_share(habits.at_node, at_node), 0.02, 0.98),
    )


def _likeliest_share(share: float, posterior: np.ndarray) -> float:
    """Of one of two kinds, from each case's probability of being of that kind under the present share."""
    one, other = posterior / share, (1 - posterior) / (1 - share)

    def loss(share: float) -> float:
        return -np.log(share * one + (1 - share) * other).sum() - np.log(share * (1 - share)) / 2

    return minimize_scalar(loss, bounds=(0, 1), method="bounded").x


def _within(value: float, least: float, most: float) -> float:
    return round(min(max(float(value), least), most), 3)

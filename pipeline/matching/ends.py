"""The links on which a track begins and ends, which the likelihood takes as given.

The likeliest ends are those of the shortest and straightest route, and travellers would seem to shun detours
more than they do. So each end is weighed by the probability of the route *given* that end, and then drawn at
random, as in multiple imputation (Rubin, 1987).
"""

import math

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.candidates import Candidates
from pipeline.matching.lattice import NO_LINK, Lattice
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Graph
from pipeline.matching.track import Track

_FAR = 2500.0  # metres: a place on the route this far from one end stands in for the other


def score_ends(matcher: Matcher, found: Candidates, track: Track) -> np.ndarray:
    """Change the candidates of the first and last point, which may be each kind of `Habits.ends`.

    Returns (candidates, kinds): the probability of each.
    """
    shares = np.array(matcher.habits.ends)
    return _score_ends(matcher.roads.graph, found, track, shares, matcher.busyness)


@compiled
def _score_ends(
    graph: Graph, found: Candidates, track: Track, shares: np.ndarray, busyness: np.ndarray
) -> np.ndarray:
    chance, (places, _, error) = np.zeros((len(found.link), len(shares))), track
    for point, nodes, end in ((0, graph.tail, 0), (len(places) - 1, graph.head, 1)):
        for row in range(found.first[point], found.first[point + 1]):
            link, total = found.link[row], 0.0
            apart = (nodes[link, 0] - places[point, 0]) ** 2 + (nodes[link, 1] - places[point, 1]) ** 2
            at_node = math.exp(-apart / (2 * error**2))
            along = math.exp(found.score[row]) * math.sqrt(2 * math.pi) * error / graph.length[link]
            for kind, density in enumerate(
                (at_node, along, busyness[link] * at_node, busyness[link] * along)
            ):
                chance[row, kind] = shares[kind] * density
                total += chance[row, kind]
            for kind in range(len(shares)):
                chance[row, kind] /= total
            found.score[row] = math.log(total)
            to_node = end * graph.length[link] - found.offset[row]
            found.offset[row] += (chance[row, 0] + chance[row, 2]) * to_node
    return chance


def given_ends(
    matcher: Matcher, found: Candidates, lattice: Lattice, route: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the first and the last point's candidates, what makes a route's score that given its ends.

    route: the links of a likely one. An end from which every route is dear gains what they all must pay.
    """
    graph, sums, is_step = matcher.roads.graph, matcher.route_sums, lattice.before != NO_LINK
    first = np.unique(lattice.source[is_step & (lattice.source < found.first[1])])
    last = np.unique(lattice.target[~np.isnan(lattice.length) & (lattice.target >= found.first[-2])])
    beginning, ending = _until_far(route, graph.head), _until_far(route[::-1], graph.tail)[::-1].copy()
    # A score counts only the metres between the points, and the sums count whole links.
    rate, after = matcher.costs.per_metre[found.link], graph.length[found.link] - found.offset
    gain = np.zeros(len(found.link))
    if len(first):
        gain[first] = _gains(sums.from_each(found.link[first], beginning) + (rate * found.offset)[first])
    if len(last):
        gain[last] = _gains(sums.to_each(ending, found.link[last]) + (rate * after)[last])
    return gain[: found.first[1]], gain[found.first[-2] :]


def _until_far(route: np.ndarray, places: np.ndarray) -> np.ndarray:
    is_far = np.hypot(*(places[route] - places[route[0]]).T) > _FAR
    return route[: is_far.argmax() + 1] if is_far.any() else route


def _gains(log_sums: np.ndarray) -> np.ndarray:
    """The least gain is 0, so that no end is cheaper left out. One that has no route gains nothing."""
    most = max(log_sums.max(), -1e300)
    return np.where(np.isfinite(log_sums), most - log_sums, 0.0)

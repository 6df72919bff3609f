"""The links on which a track begins and ends, which the likelihood takes as given.

The likeliest ends are those of the shortest and straightest route, and travellers would seem to shun detours
more than they do. So each end is weighed by the probability of the route *given* that end, and then drawn at
random, as in multiple imputation (Rubin, 1987).
"""

import math

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.candidates import Candidates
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


def given_ends(matcher: Matcher, found: Candidates, route: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the first and the last point's candidates, what makes a route's score that given its ends.

    route: the links of a likely one. An end from which every route is dear gains what they all must pay.
    """
    graph, sums = matcher.roads.graph, matcher.route_sums
    first, last = slice(0, found.first[1]), slice(found.first[-2], None)
    towards, coming_from = _far_along(route, graph.head), _far_along(route[::-1], graph.tail)
    # A score counts only the metres between the points, and the sums count whole links.
    rate, after = matcher.costs.per_metre[found.link], graph.length[found.link] - found.offset
    return (
        _gains(sums.from_each(found.link[first], towards) + (rate * found.offset)[first]),
        _gains(sums.to_each(coming_from, found.link[last]) + (rate * after)[last]),
    )


def _far_along(route: np.ndarray, places: np.ndarray) -> int:
    is_far = np.hypot(*(places[route] - places[route[0]]).T) > _FAR
    return int(route[is_far.argmax() if is_far.any() else -1])


def _gains(log_sums: np.ndarray) -> np.ndarray:
    """The least gain is 0, so that no end is cheaper left out. One that has no route gains nothing."""
    most = max(log_sums.max(), -1e300)
    return np.where(np.isfinite(log_sums), most - log_sums, 0.0)

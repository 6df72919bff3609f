"""The likeliest route through a track's lattice, and how sure the points make each link and turn of it."""

from dataclasses import dataclass

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.candidates import Candidates
from pipeline.matching.ends import given_ends, score_ends
from pipeline.matching.lattice import NO_LINK, START, Lattice, cost_of_leaving_out, find_lattice
from pipeline.matching.matcher import Matcher
from pipeline.matching.pace import Fit, Steps, at_own_pace, steps_of
from pipeline.matching.paths import likeliest_path, probabilities, with_drawn_ends
from pipeline.matching.track import Track

WINDOW = 2  # a link entered this many points sooner or later is the same passage


@dataclass(frozen=True)
class Evidence:
    """probability: of each arc. path: the arcs by which the likeliest route reaches its points.

    For each link of that route, step: the position in `path` of the next point. link_support, turn_support:
    how often the traveller is expected to have entered it about then, and to have done so by that turn.
    fit: of the steps. ends: the chances of `Habits.ends`, at the first and last point.
    """

    lattice: Lattice
    probability: np.ndarray
    path: np.ndarray
    links: np.ndarray
    step: np.ndarray
    link_support: np.ndarray
    turn_support: np.ndarray
    steps: Steps
    fit: Fit
    ends: np.ndarray


def weigh(matcher: Matcher, found: Candidates, track: Track) -> Evidence:
    """Every point must have a candidate. A first pass learns the track's pace, and a second uses it."""
    graph, candidates, rough_speed = matcher.roads.graph, len(found.link), track.rough_speed()
    kinds_of_end = score_ends(matcher, found, track)
    lattice = find_lattice(matcher, found, track, rough_speed)
    left_out, ending = cost_of_leaving_out(track.places, matcher.costs), np.full(lattice.nodes + 1, -np.inf)
    ending[:candidates] = (left_out - left_out[-1])[found.point]
    steps, score = steps_of(graph, lattice, found, track, rough_speed), lattice.score.copy()
    score[steps.arc] += steps.at_any_pace

    rough_route = lattice.link[likeliest_path(lattice, score, ending)]
    rough_route = rough_route[rough_route != NO_LINK]
    first, last = given_ends(matcher, found, lattice, rough_route)
    starts = np.flatnonzero((lattice.source == START) & (lattice.point == 0))
    score[starts] += first[lattice.target[starts]]
    ending[found.first[-2] : candidates] += last

    probability = probabilities(lattice, score, ending)
    passing = np.bincount(lattice.target, probability, candidates)[:candidates]
    ends = (passing * (found.point == [[0], [found.point[-1]]])) @ kinds_of_end
    fit = at_own_pace(steps, probability[steps.arc], rough_speed, matcher.habits)
    score[steps.arc] += fit.score - steps.at_any_pace
    if matcher.habits.is_learned:
        # The seed survives a change in the last digits of the coordinates, or in the order of the links.
        random = np.random.default_rng([len(track.places), round(graph.length[rough_route].sum())])
        score, ending = with_drawn_ends(lattice, score, ending, random)

    probability, arcs = probabilities(lattice, score, ending), likeliest_path(lattice, score, ending)
    reaches_point, enters = lattice.target[arcs] < candidates, lattice.link[arcs] != NO_LINK
    links, step = lattice.link[arcs[enters]], (reaches_point.cumsum() - reaches_point)[enters]
    of_link, of_turn = _supports(lattice, arcs[enters], probability)
    return Evidence(
        lattice, probability, arcs[reaches_point], links, step, of_link, of_turn, steps, fit, ends
    )


@compiled
def _supports(lattice: Lattice, entering: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """For each of these arcs, the expected number about then that enter its link, and that make its turn."""
    support, point, link, before = np.zeros((2, len(entering))), lattice.point, lattice.link, lattice.before
    for at, arc in enumerate(entering):
        first = np.searchsorted(point, point[arc] - WINDOW)
        for rival in range(first, np.searchsorted(point, point[arc] + WINDOW + 1)):
            if link[rival] == link[arc]:
                support[0, at] += probability[rival]
                support[1, at] += probability[rival] * (before[rival] == before[arc])
    return support

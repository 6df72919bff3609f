"""What one track tells of the travellers' habits, given those that the matcher has so far."""

from typing import NamedTuple

import numpy as np

from pipeline.matching.candidates import find_candidates
from pipeline.matching.evidence import Evidence, weigh
from pipeline.matching.lattice import NO_LINK
from pipeline.matching.matcher import Matcher
from pipeline.matching.tastes import totals
from pipeline.matching.track import Track

_LONGEST = 5.0  # times a track's own length: where the sums diverge, the usual route counts as no longer


class Lesson(NamedTuple):
    """Those of several tracks are joined field by field.

    excess: one row, of its totals less those of the usual route between its ends.
    ends, paces: for each end and each step, the chances of the kinds in `Habits`. setting: of each step.
    busy, surprise: for each point between the ends, its link, and its surprise less the usual 2.
    counts: one row, of points, outliers, and the score and the information of the speeds' variance.
    """

    excess: np.ndarray
    ends: np.ndarray
    paces: np.ndarray
    setting: np.ndarray
    busy: np.ndarray
    surprise: np.ndarray
    counts: np.ndarray


def lesson_of(matcher: Matcher, track: Track) -> Lesson | None:
    """None if no one route explains the track."""
    track = track.with_error(matcher.habits.error)
    is_near, found = find_candidates(matcher.roads, track)
    if is_near.sum() < 2:
        return None
    evidence = weigh(matcher, found, track.only(is_near))
    lattice, path, steps, fit = evidence.lattice, evidence.path, evidence.steps, evidence.fit
    if len(path) < 2 or np.isnan(lattice.length[path[1:]]).any():
        return None
    if (excess := _excess(matcher, evidence)) is None:
        return None
    chance, surprise = evidence.probability[steps.arc], found.surprise[lattice.target[steps.arc]]
    paces = np.column_stack([np.bincount(steps.point, chance * pace) for pace in fit.paces.T])
    setting, likeliest_last = np.zeros(len(paces), int), chance.argsort()
    setting[steps.point[likeliest_last]] = steps.setting[likeliest_last]
    steady, is_known = chance * fit.paces[:, 0], paces.sum(axis=1) > 0.5
    of_speeds = steady @ (fit.of_spread * (fit.surprise - 1)), steady @ fit.of_spread**2
    return Lesson(
        excess=excess[None],
        ends=evidence.ends,
        paces=paces[is_known],
        setting=setting[is_known],
        busy=found.link[lattice.target[path[1:-1]]],
        surprise=np.bincount(steps.point, chance * (surprise - 2))[1:-1],
        counts=np.array([[len(is_near), len(is_near) - len(path), *of_speeds]]),
    )


def _excess(matcher: Matcher, evidence: Evidence) -> np.ndarray | None:
    """None if the sums overflow."""
    roads, lattice, first = matcher.roads, evidence.lattice, evidence.links[0]
    turns = np.flatnonzero((lattice.link != NO_LINK) & (lattice.before != NO_LINK))
    choices = np.append(roads.moves(lattice.before[turns], lattice.link[turns]), len(roads.kinds) + first)
    own = totals(roads, choices, np.append(evidence.probability[turns], 1))
    usual = totals(roads, *matcher.route_sums.choices(evidence.links))
    return own - usual * min(1, _LONGEST * own[0] / usual[0]) if 0 < usual[0] < np.inf else None

"""The matcher's habits, learned from a study's own tracks by maximum likelihood.

Points that lie far apart leave much to the matcher: which ways are worth keeping, how fast the traveller
went, and where the trip began. What it wrongly expects would pass into the estimates.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from pipeline.matching.candidates import find_candidates
from pipeline.matching.evidence import weigh
from pipeline.matching.habits import Habits
from pipeline.matching.lattice import NO_LINK
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Roads
from pipeline.matching.tastes import totals, with_better_tastes
from pipeline.matching.track import Track

_FEWEST_TRACKS = 30
_MOST_WORK = 8000  # in points; the sums over a track's routes count as one for each km² of its extent
_SHARES = (0.15, 0.15, 0.3, 0.5, 1.0)  # of the tracks, in each round
_WIDTH = 8.0
_START = Habits(spread=0.15, outlier=12.0, is_learned=True)
_LONGEST = 5.0  # times a track's own length: where the sums diverge, the usual route counts as no longer
_MOST_ERROR = 1.25  # times the one that was judged
_NEAR_MISS = 4.0  # minus the log of the share of outliers that fall where a true point might


class _Lesson(NamedTuple):
    """What one track tells.

    excess: of its totals over those of the usual route between its ends. ends, paces: as in `Habits`, the
    chances for each end and step. busy: the link of each point between the ends; surprise: theirs, less 2.
    """

    excess: np.ndarray
    ends: np.ndarray
    paces: np.ndarray
    setting: np.ndarray
    busy: np.ndarray
    surprise: np.ndarray
    points: int
    outliers: int
    spread_score: float
    spread_information: float


def enough(tracks: Iterable[Track]) -> int:
    """How many of these tracks to learn from; 0 if there are too few."""
    count, work = 0, 0.0
    for count, track in enumerate(tracks, 1):
        work += len(track.places) + (np.ptp(track.places, axis=0) ** 2).sum() / 1e6
        if count >= _FEWEST_TRACKS and work >= _MOST_WORK:
            break
    return count if count >= _FEWEST_TRACKS else 0


def learned_habits(
    roads: Roads, tracks: list[Track], *, is_error_known: bool = False, each: Callable[..., Iterable] = map
) -> Habits:
    """each: a `map`, which may use threads."""
    habits = _START
    for share in _SHARES:
        some = tracks[: max(round(share * len(tracks)), _FEWEST_TRACKS)]
        lesson_of = partial(_lesson, Matcher.of(roads, habits, _WIDTH))
        lessons = [lesson for lesson in each(lesson_of, some) if lesson]
        if len(lessons) < _FEWEST_TRACKS / 2:
            return Habits()
        habits = _improved(habits, lessons, 1.0 if is_error_known else _MOST_ERROR)
    return habits


def _lesson(matcher: Matcher, track: Track) -> _Lesson | None:
    """None if no one route explains the track."""
    track = track.with_error(matcher.habits.error)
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
    own = totals(roads, np.append(moves, len(roads.kinds) + first), np.append(probability[turns], 1))
    usual = totals(roads, *matcher.route_sums.choices(first, last))
    if not 0 < usual[0] < np.inf:
        return None
    excess = own - usual * min(1, _LONGEST * own[0] / usual[0])
    arc, point = evidence.steps.arc, evidence.steps.point
    chance, target, setting = probability[arc], lattice.target[arc], np.zeros(point.max() + 1, int)
    setting[point[chance.argsort()]] = evidence.steps.setting[
        chance.argsort()
    ]  # of the likeliest step to each
    paces = np.column_stack([np.bincount(point, chance * pace) for pace in fit.paces.T])
    steady, is_known = chance * fit.paces[:, 0], paces.sum(axis=1) > 0.5
    return _Lesson(
        excess=excess,
        ends=evidence.ends,
        paces=paces[is_known],
        setting=setting[is_known],
        busy=found.link[lattice.target[evidence.path[1:-1]]],
        surprise=np.bincount(point, chance * (found.surprise[target] - 2))[1:-1],
        points=len(is_near),
        outliers=len(is_near) - len(evidence.path),
        spread_score=steady @ (fit.of_spread * (fit.surprise - 1)),
        spread_information=steady @ fit.of_spread**2,
    )


def _improved(habits: Habits, lessons: list[_Lesson], most_error: float) -> Habits:
    excess, ends, paces, *others = zip(*lessons, strict=True)
    setting, busy, surprise, points, outliers, spread_score, spread_information = map(np.hstack, others)
    widening = 1 + 1.5 * spread_score.sum() / (spread_information.sum() + 1)
    error = habits.error * math.sqrt(max(1 + surprise.sum() / (len(surprise) + 1), 0))
    return with_better_tastes(habits, np.array(excess))._replace(
        spread=_within(habits.spread * math.sqrt(max(widening, 0.25)), 0.03, 0.6),
        paces=tuple(
            _likeliest_shares(own, np.vstack(paces)[setting == row]) for row, own in enumerate(habits.paces)
        ),
        error=_within(error, 1.0, most_error),
        outlier=_within(_NEAR_MISS - math.log((outliers.sum() + 0.5) / points.sum()), 8.0, 14.0),
        ends=_likeliest_shares(habits.ends, np.vstack(ends)),
        busy=tuple(sorted(Counter(busy.tolist()).items())),
    )


def _likeliest_shares(shares: tuple[float, ...], posterior: np.ndarray) -> tuple[float, ...]:
    """Of a mixture, by EM. posterior: (cases, kinds), under the present shares."""
    likelihood, better = posterior / shares + 1e-9, np.array(shares)
    for _ in range(200):
        counts = better * (likelihood / (likelihood @ better)[:, None]).sum(axis=0) + 0.5
        better = counts / counts.sum()
    return tuple(_within(share, 0.003, 0.997) for share in better)


def _within(value: float, least: float, most: float) -> float:
    return round(min(max(float(value), least), most), 3)

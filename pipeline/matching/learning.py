"""The matcher's habits, learned from a study's own tracks by maximum likelihood.

Points that lie far apart leave much to the matcher: which ways are worth keeping, how fast the traveller
went, and where the trip began. What it wrongly expects would pass into the estimates.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from pipeline.matching.habits import Habits
from pipeline.matching.lessons import Lesson, lesson_of
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Roads
from pipeline.matching.tastes import with_better_tastes
from pipeline.matching.track import Track

_FEWEST_TRACKS = 30
_MOST_WORK = 8000  # points between tracks' ends; the sums over routes count as one for each km² of a track
_SHARES = (0.15, 0.15, 0.3, 0.5, 1.0)  # of the tracks, in each round
_WIDTH = 8.0
_START = Habits(spread=0.15, outlier=12.0, is_learned=True)
_MOST_ERROR = 1.25  # times the one that was judged
_USUAL_CASES = 5
_NEAR_MISS = 4.0  # minus the log of the share of outliers that fall where a true point might


def enough(tracks: Iterable[Track]) -> int:
    """How many of these tracks to learn from; 0 if there are too few."""
    count, work = 0, 0.0
    for count, track in enumerate(tracks, 1):
        work += len(track.places) - 2 + (np.ptp(track.places, axis=0) ** 2).sum() / 1e6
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
        learn = partial(lesson_of, Matcher.of(roads, habits, _WIDTH))
        lessons = [lesson for lesson in each(learn, some) if lesson]
        if len(lessons) < _FEWEST_TRACKS / 2:
            return Habits()
        habits = _improved(habits, lessons, 1.0 if is_error_known else _MOST_ERROR)
    return habits


def _improved(habits: Habits, lessons: list[Lesson], most_error: float) -> Habits:
    excess, ends, paces, setting, busy, surprise, counts = map(np.concatenate, zip(*lessons, strict=True))
    points, outliers, spread_score, spread_information = counts.sum(axis=0)
    widening = 1 + 1.5 * spread_score / (spread_information + 1)  # more than EM's step, which is slow
    error = habits.error * math.sqrt(max(1 + surprise.sum() / (len(surprise) + 1), 0))
    of_paces = paces / np.array(habits.paces)[setting]
    overall = _likeliest_shares(of_paces)
    return with_better_tastes(habits, excess)._replace(
        spread=_within(habits.spread * math.sqrt(max(widening, 0.25)), 0.03, 0.6),
        paces=tuple(_likeliest_shares(of_paces[setting == row], overall) for row in range(len(habits.paces))),
        error=_within(error, 1.0, most_error),
        outlier=_within(_NEAR_MISS - math.log((outliers + 0.5) / points), 8.0, 14.0),
        ends=_likeliest_shares(ends / habits.ends),
        busy=tuple(sorted(Counter(busy.tolist()).items())),
    )


def _likeliest_shares(likelihood: np.ndarray, usual: tuple[float, ...] | None = None) -> tuple[float, ...]:
    """Of a mixture, by EM. likelihood: (cases, kinds). usual: shares that count as a few more cases."""
    likelihood, kinds = likelihood + 1e-9, likelihood.shape[1]
    prior = _USUAL_CASES * np.array(usual) if usual else np.full(kinds, 0.5)
    shares = np.full(kinds, 1 / kinds)
    for _ in range(200):
        counts = shares * (likelihood.T @ (1 / (likelihood @ shares))) + prior
        shares = counts / counts.sum()
    return tuple(_within(share, 0.003, 0.997) for share in shares)


def _within(value: float, least: float, most: float) -> float:
    return round(min(max(float(value), least), most), 3)

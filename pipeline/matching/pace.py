"""How well a way's length fits the time between its points, given the speed of the rest of the track.

The lengths of a track's steps are taken as lognormal around an unknown usual speed, but for some unsteady
ones. Each step is held against the other steps only. Held against a speed that it helped to set, the way that
the matcher first preferred would seem to fit best.
"""

import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.habits import Habits
from pipeline.matching.lattice import Lattice, detour, span_of
from pipeline.matching.track import Track

_FASTEST = 2.5  # times the rough speed: a faster step is ever less likely
_TRIED = np.exp(np.linspace(-0.9, 0.7, 27))  # times the rough speed: what the usual one may be
_SHIFT = 3.0  # errors, added to a length before its logarithm is taken, since noise may make it 0
_NEGLIGIBLE = 1e-5  # the probability of an arc


class Steps(NamedTuple):
    """The arcs of a lattice that end a step from one point to a later `point`.

    at_any_pace: the score of its length with no speed to go by. unsteady: its likelihood if it is so.
    logarithm: of its shifted length. scale: from the normal density of that to the scale of `unsteady`.
    """

    arc: np.ndarray
    point: np.ndarray
    elapsed: np.ndarray
    at_any_pace: np.ndarray
    unsteady: np.ndarray
    logarithm: np.ndarray
    scale: np.ndarray
    error: float


class Fit(NamedTuple):
    """For each step. score: of its length. steady: the probability that it is; NaN with no speed to go by.

    If it is, surprise: its squared deviation over the variance; of_spread: the spread's share of that.
    """

    score: np.ndarray
    steady: np.ndarray
    surprise: np.ndarray
    of_spread: np.ndarray


def steps_of(lattice: Lattice, track: Track, rough_speed: float) -> Steps:
    arc = np.flatnonzero(~np.isnan(lattice.length))
    point, since = lattice.point[arc], lattice.since[arc]
    return Steps(arc, point, *_measures(track, rough_speed, since, point, lattice.length[arc]), track.error)


@compiled
def _measures(
    track: Track, speed: float, since: np.ndarray, point: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    measures, error = np.empty((5, len(point))), track.error
    for step, length in enumerate(lengths):
        span = span_of(track, speed, since[step], point[step])
        elapsed = track.clock[point[step]] - track.clock[since[step]]
        shifted, backwards = max(length, 0.0) + _SHIFT * error, (min(length, 0.0) / (2 * error)) ** 2
        too_fast = max(length / (_FASTEST * speed * elapsed + 2 * error) - 1, 0.0)
        measures[0, step] = elapsed
        # Beyond the span, any order of length is as likely as another.
        measures[1, step] = min(math.log((span + _SHIFT * error) / shifted), 0.0) - backwards
        measures[2, step] = math.exp(detour(length, span, error) - 4 * too_fast)
        measures[3, step] = math.log(shifted)
        measures[4, step] = math.exp(-backwards) * (1.5 * span + 2 * error) / shifted / math.sqrt(2 * math.pi)
    return measures


def at_own_pace(steps: Steps, probability: np.ndarray, rough_speed: float, habits: Habits) -> Fit:
    """probability: of each step at any pace."""
    probability = np.where((steps.elapsed > 0) & (probability > _NEGLIGIBLE), probability, 0.0)
    chance = np.bincount(steps.point, probability)
    if (chance > 0.5).sum() < 2 or not rough_speed:
        return Fit(steps.at_any_pace, *np.full((3, len(probability)), np.nan))
    tried = rough_speed * _TRIED
    likelihood = np.maximum(1 - chance[:, None], 1e-9).repeat(len(tried), axis=1)  # of each point's step
    _add_likelihoods(steps, probability, tried, habits.spread, habits.unsteady, likelihood)
    own = np.log(likelihood)
    others = own.sum(axis=0) - own
    others = np.exp(others - others.max(axis=1, keepdims=True))
    mean, square = (others @ np.log(tried) ** power / others.sum(axis=1) for power in (1, 2))
    return Fit(*_fit(steps, np.exp(mean), np.maximum(square - mean**2, 0), habits.spread, habits.unsteady))


@compiled
def _lognormal(expected: float, spread: float, error: float) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm of a steady step's shifted length."""
    shifted = expected + _SHIFT * error
    return math.log(shifted), math.sqrt(2 * error**2 + (spread * expected) ** 2) / shifted


@compiled
def _add_likelihoods(
    steps: Steps,
    probability: np.ndarray,
    tried: np.ndarray,
    spread: float,
    unsteady: float,
    likelihood: np.ndarray,
) -> None:
    mean, deviation, elapsed = np.empty(len(tried)), np.empty(len(tried)), np.nan
    for step, point in enumerate(steps.point):
        if not probability[step]:
            continue
        if steps.elapsed[step] != elapsed:
            elapsed = steps.elapsed[step]
            for at, speed in enumerate(tried):
                mean[at], deviation[at] = _lognormal(speed * elapsed, spread, steps.error)
        weight = probability[step] / math.exp(max(steps.at_any_pace[step], -100.0))
        for at in range(len(tried)):
            surprise = ((steps.logarithm[step] - mean[at]) / deviation[at]) ** 2
            steady = steps.scale[step] * math.exp(-surprise / 2) / deviation[at]
            likelihood[point, at] += weight * ((1 - unsteady) * steady + unsteady * steps.unsteady[step])


@compiled
def _fit(steps: Steps, speed: np.ndarray, doubt: np.ndarray, spread: float, unsteady: float) -> np.ndarray:
    """speed, doubt: for each point, what the other steps tell, and the variance of its logarithm."""
    fit = np.full((4, len(steps.arc)), np.nan)
    for step, point in enumerate(steps.point):
        if steps.elapsed[step] <= 0:
            fit[0, step] = steps.at_any_pace[step]
            continue
        expected = speed[point] * steps.elapsed[step]
        mean, deviation = _lognormal(expected, math.sqrt(spread**2 + doubt[point]), steps.error)
        surprise = ((steps.logarithm[step] - mean) / deviation) ** 2
        steady = (1 - unsteady) * steps.scale[step] * math.exp(-surprise / 2) / deviation
        either = steady + unsteady * steps.unsteady[step] + 1e-300
        fit[0, step], fit[1, step], fit[2, step] = math.log(either), steady / either, surprise
        fit[3, step] = (spread * expected / math.exp(mean) / deviation) ** 2
    return fit

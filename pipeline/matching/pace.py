"""How well a way's length fits the time between its points, given the speed of the rest of the track.

The lengths of a track's steps are taken as lognormal around an unknown usual speed, but for those that a wait
has cut short or to nothing, and some erratic ones. Each step is held against the other steps only. Held
against a speed that it helped to set, the way that the matcher first preferred would seem to fit best.
"""

import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled, inner_loop
from pipeline.matching.candidates import Candidates
from pipeline.matching.habits import SETTINGS, Habits
from pipeline.matching.lattice import Lattice, detour, span_of
from pipeline.matching.plane import chord
from pipeline.matching.roads import Graph
from pipeline.matching.track import Track

_FASTEST = 2.5  # times the rough speed: a faster step is ever less likely
_TRIED = np.exp(np.linspace(-0.7, 0.98, 29))  # times the rough speed: what the usual one may be
_SHIFT = 3.0  # errors, added to a length before its logarithm is taken, since noise may make it 0
_NEAR = 3.0  # errors
_SLOW = 0.5  # of the rough speed
_FAR_OFF = 5.0  # standard deviations
_NEGLIGIBLE = 1e-5  # the probability of an arc


class Steps(NamedTuple):
    """The arcs of a lattice that end a step from one point to a later `point`.

    at_any_pace: the score of its length with no speed to go by. standing, erratic: its likelihood, if so.
    setting: its row of `Habits.paces`.
    logarithm: of its shifted length. scale: from the density of that to a likelihood.
    """

    arc: np.ndarray
    point: np.ndarray
    setting: np.ndarray
    elapsed: np.ndarray
    at_any_pace: np.ndarray
    standing: np.ndarray
    erratic: np.ndarray
    logarithm: np.ndarray
    scale: np.ndarray
    error: float


class Fit(NamedTuple):
    """For each step. score: of its length. paces: the chance of each of `Habits.paces`; 0 if that is unknown.

    If it is steady, surprise: its squared deviation over the variance; of_spread: the spread's share of that.
    """

    score: np.ndarray
    paces: np.ndarray
    surprise: np.ndarray
    of_spread: np.ndarray


def steps_of(graph: Graph, lattice: Lattice, found: Candidates, track: Track, rough_speed: float) -> Steps:
    arc = np.flatnonzero(~np.isnan(lattice.length))
    since, point, (nodes, is_slow) = (
        lattice.since[arc],
        lattice.point[arc],
        _settings(graph, found, track, rough_speed),
    )
    setting = np.ravel_multi_index((is_slow[since], nodes[since], nodes[point]), SETTINGS)
    elapsed, at_any_pace, standing, erratic, logarithm, scale = _measures(
        lattice, found, track, rough_speed, arc
    )
    return Steps(arc, point, setting, elapsed, at_any_pace, standing, erratic, logarithm, scale, track.error)


@compiled
def _settings(graph: Graph, found: Candidates, track: Track, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """For each point, how many nodes it is near, up to 2; and whether the step to it was slow."""
    (places, clock, error), count = track, len(track.places)
    nodes, is_slow = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for point in range(count):
        east = north = np.nan  # of the first node that is near
        for link in found.link[found.first[point] : found.first[point + 1]]:
            x, y = graph.head[link, 0], graph.head[link, 1]
            if math.hypot(x - places[point, 0], y - places[point, 1]) < _NEAR * error:
                if not nodes[point]:
                    nodes[point], east, north = 1, x, y
                elif math.hypot(x - east, y - north) > 1:
                    nodes[point] = 2
        if point:
            is_slow[point] = chord(places, point - 1, point) < _SLOW * speed * (
                clock[point] - clock[point - 1]
            )
    return nodes, is_slow


@compiled
def _measures(
    lattice: Lattice, found: Candidates, track: Track, speed: float, arcs: np.ndarray
) -> np.ndarray:
    measures, error = np.zeros((6, len(arcs))), track.error
    for step, arc in enumerate(arcs):
        since, point, length = lattice.since[arc], lattice.point[arc], lattice.length[arc]
        span, elapsed = span_of(track, speed, since, point), track.clock[point] - track.clock[since]
        shifted, backwards = max(length, 0.0) + _SHIFT * error, (min(length, 0.0) / (2 * error)) ** 2
        too_fast = max(length / (_FASTEST * speed * elapsed + 2 * error) - 1, 0.0)
        measures[0, step] = elapsed
        # Beyond the span, any order of length is as likely as another.
        measures[1, step] = min(math.log((span + _SHIFT * error) / shifted), 0.0) - backwards
        # A likelihood is a density times `unit`, so that a usual step scores about 0.
        usual = speed * elapsed + 2 * error
        unit = 2 * max(span, usual)
        if lattice.source[arc] < len(found.link):
            # Both points show one place, so together they count only once for the link that they lie on.
            twice = (found.score[lattice.source[arc]] + found.score[lattice.target[arc]]) / 2
            apart = (chord(track.places, since, point) / (2 * error)) ** 2
            measures[2, step] = unit * math.exp(-apart - twice) / (2 * error * math.sqrt(2 * math.pi))
        measures[3, step] = math.exp(detour(length, span, error) - 4 * too_fast) * min(usual / span, 1.0)
        measures[4, step], measures[5, step] = math.log(shifted), unit * math.exp(-backwards) / shifted
    return measures


def at_own_pace(steps: Steps, probability: np.ndarray, rough_speed: float, habits: Habits) -> Fit:
    """probability: of each step at any pace."""
    probability = np.where((steps.elapsed > 0) & (probability > _NEGLIGIBLE), probability, 0.0)
    chance = np.bincount(steps.point, probability)
    if (chance > 0.5).sum() < 2 or not rough_speed:
        return Fit(
            steps.at_any_pace,
            np.zeros((len(probability), len(habits.paces[0]))),
            *np.zeros((2, len(probability))),
        )
    tried = rough_speed * _TRIED
    likelihood = np.maximum(1 - chance[:, None], 1e-9).repeat(len(tried), axis=1)  # of each point's step
    _add_likelihoods(steps, probability, tried, habits.spread, np.array(habits.paces), likelihood)
    own = np.log(likelihood)
    others = own.sum(axis=0) - own
    others = np.exp(others - others.max(axis=1, keepdims=True))
    mean, square = (others @ np.log(tried) ** power / others.sum(axis=1) for power in (1, 2))
    return _fit(steps, np.exp(mean), np.maximum(square - mean**2, 0), habits.spread, np.array(habits.paces))


@inner_loop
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
    paces: np.ndarray,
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
        shares = paces[steps.setting[step]]
        regardless = shares[2] * steps.standing[step] + shares[3] * steps.erratic[step]
        for at in range(len(tried)):
            steady, delayed = _densities(steps.logarithm[step], mean[at], deviation[at])
            either = steps.scale[step] * (shares[0] * steady + shares[1] * delayed)
            likelihood[point, at] += weight * (either + regardless)


@inner_loop
def _densities(logarithm: float, mean: float, deviation: float) -> tuple[float, float]:
    """Of a length's logarithm, if the step is steady; and if a wait leaves it any share of a steady one."""
    off = (logarithm - mean) / deviation
    if off > _FAR_OFF:
        return 0.0, 0.0
    if off < -_FAR_OFF:
        return 0.0, math.exp(logarithm - mean)
    steady = math.exp(-off * off / 2) / deviation / math.sqrt(2 * math.pi)
    return steady, math.exp(logarithm - mean) * math.erfc(off / math.sqrt(2)) / 2


@compiled
def _fit(steps: Steps, speed: np.ndarray, doubt: np.ndarray, spread: float, paces: np.ndarray) -> Fit:
    """speed, doubt: for each point, what the other steps tell, and the variance of its logarithm."""
    count = len(steps.arc)
    fit = Fit(steps.at_any_pace.copy(), np.zeros((count, paces.shape[1])), np.zeros(count), np.zeros(count))
    for step, point in enumerate(steps.point):
        if steps.elapsed[step] <= 0:
            continue
        expected, scale = speed[point] * steps.elapsed[step], steps.scale[step]
        mean, deviation = _lognormal(expected, math.sqrt(spread**2 + doubt[point]), steps.error)
        steady, delayed = _densities(steps.logarithm[step], mean, deviation)
        shares, total = paces[steps.setting[step]], 1e-300
        for pace, own in enumerate(
            (scale * steady, scale * delayed, steps.standing[step], steps.erratic[step])
        ):
            fit.paces[step, pace] = shares[pace] * own
            total += shares[pace] * own
        for pace in range(len(shares)):
            fit.paces[step, pace] /= total
        fit.score[step] = math.log(total)
        fit.surprise[step] = ((steps.logarithm[step] - mean) / deviation) ** 2
        fit.of_spread[step] = (spread * expected / math.exp(mean) / deviation) ** 2
    return fit

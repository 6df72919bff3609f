"""The plausible ways from each point's candidates to the next's, as the paths of a hidden Markov model.

The ways between two points are far too many to list. So those that reach a link after about the same length
share a node, from which on they are one. Scores are log-probabilities. A way passes only allowed turns, so
one-way links and bans are respected.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled, inner_loop
from pipeline.matching.candidates import Candidates
from pipeline.matching.habits import Costs
from pipeline.matching.matcher import Matcher
from pipeline.matching.plane import chord
from pipeline.matching.roads import Graph
from pipeline.matching.track import Track

START = -1  # the source of an arc that begins the track
NO_LINK = -1
_JUMP = 20.0  # the cost of going on from somewhere else, by no way that was found
_LEAST_WIDTH = 8.0  # what scores further below the best than the width is not followed,
_WIDER, _WIDEST = 0.01, 4.0  # but for so much more a metre of span, up to the most: poor ways are then many
_BIN_SHARE, _BIN_ERRORS = 0.2, 3.0  # lengths are alike within this share of a span, or so many errors
_SHORT = 0.7  # of the rough speed: a slower step is probably not steady
_FURTHEST = 2**20  # metres


class Lattice(NamedTuple):
    """Arcs, in an order that every path follows. The first nodes are the candidates.

    An arc to any other node enters its `link`. An arc to a candidate ends a *step* of `length` metres from
    the point `since`; or, with no length, it is a start or a jump onto its `link`.
    before: the link that it leaves. point: the next that it reaches. score: without that of the length.
    """

    source: np.ndarray
    target: np.ndarray
    before: np.ndarray
    link: np.ndarray
    since: np.ndarray
    point: np.ndarray
    length: np.ndarray
    score: np.ndarray
    nodes: int


class _Arc(NamedTuple):
    source: int
    target: int
    before: int
    link: int
    since: int
    point: int
    length: float
    score: float


class _Entry(NamedTuple):
    """An arc whose target is not yet made. length: metres up to its link."""

    source: int
    before: int
    link: int
    length: float
    score: float


class _Search(NamedTuple):
    """row, best_hope: for each link, its candidate and the most that a way by it may score, in this step."""

    graph: Graph
    costs: Costs
    found: Candidates
    track: Track
    rough_speed: float
    width: float
    patience: float
    row: np.ndarray
    best_hope: np.ndarray


def find_lattice(matcher: Matcher, found: Candidates, track: Track, rough_speed: float) -> Lattice:
    """Every point must have a candidate."""
    graph, costs, width = matcher.roads.graph, matcher.costs, max(matcher.width, _LEAST_WIDTH)
    row, best_hope = np.full(len(graph.length), -1), np.full(len(graph.length), -np.inf)
    search = _Search(graph, costs, found, track, rough_speed, width, matcher.patience, row, best_hope)
    numbers, measures, nodes = _follow(search, cost_of_leaving_out(track.places, costs))
    source, target, before, link, since, point = numbers
    return Lattice(source, target, before, link, since, point, measures[0], measures[1], nodes)


@inner_loop
def span_of(track: Track, rough_speed: float, since: int, point: int) -> float:
    """The metres between two points, or those that are usually covered in the time if that is more."""
    return max(chord(track.places, since, point), rough_speed * (track.clock[point] - track.clock[since]))


@compiled
def cost_of_leaving_out(places: np.ndarray, costs: Costs) -> np.ndarray:
    """For each point, that of starting there. It grows with the distance, lest a far end be cheaper lost."""
    cost = np.zeros(len(places))
    for point in range(1, len(places)):
        further = 2 * costs.as_the_crow_flies * chord(places, point - 1, point)
        cost[point] = cost[point - 1] + costs.outlier + further
    return cost


@inner_loop
def detour(length: float, span: float, error: float) -> float:
    """The score of a step's length at an erratic pace. Noise may go backwards."""
    excess, back = max(length - span, 0.0), min(length, 0.0) / (2 * error)
    return -excess / (span / 2 + 2 * error) - back * back


@compiled
def _follow(search: _Search, late_start: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    found, places, costs, beam = (
        search.found,
        search.track.places,
        search.costs,
        search.width + _WIDEST + search.patience,
    )
    arcs, sources = [_Arc(0, 0, 0, 0, 0, 0, 0.0, 0.0)][:0], [0][:0]
    best = [-np.inf] * len(found.link)  # the score of each node's likeliest path
    for point in range(len(places)):
        targets, promises = range(found.first[point], found.first[point + 1]), [0.0][:0]
        leader, lead = START, -np.inf
        for source in sources:
            since = found.point[source]
            onward = costs.as_the_crow_flies * chord(places, since, point)
            promises.append(best[source] - onward - costs.outlier * (point - since - 1))
            if promises[-1] > lead:
                leader, lead = source, promises[-1]
        jump = lead - _JUMP + found.score[targets.start : targets.stop].max()
        floor, end = jump - _WIDEST, len(sources)
        for first in range(len(sources) - 1, -1, -1):  # point by point, the latest first
            if not first or found.point[sources[first - 1]] != found.point[sources[first]]:
                floor, end = _connect(search, sources[first:end], point, floor, best, arcs), first
        top = max(jump, max(best[targets.start : targets.stop]))
        for target in targets:
            for source, before in ((START, -late_start[point]), (leader, lead - _JUMP)):
                total = before + found.score[target]
                if total > top - beam:
                    score = total if source == START else total - best[source]
                    arcs.append(_Arc(source, target, NO_LINK, found.link[target], 0, point, np.nan, score))
                    best[target] = max(best[target], total)
                    top = max(top, total)
        # An earlier candidate stays a source while this point may be an outlier.
        sources = [source for at, source in enumerate(sources) if promises[at] - costs.outlier > top - beam]
        sources += [target for target in targets if best[target] > top - beam]
    numbers, measures = _useful(arcs, len(found.link), len(best))
    return numbers, measures, len(best)


@compiled
def _connect(
    search: _Search, sources: list[int], point: int, floor: float, best: list[float], arcs: list[_Arc]
) -> float:
    """Add the ways from one point's candidates to a later one's that score above a floor, and raise that.

    The most direct come first, as in A*. It is one function because each call that passes these arrays
    would cost more than an arc does.
    """
    graph, costs, found, track, rough_speed, width, patience, row, best_hope = search
    since, (places, clock, error) = found.point[sources[0]], track
    span = span_of(track, rough_speed, since, point)
    short = _SHORT * rough_speed * (clock[point] - clock[since]) - 2 * error
    beam = width + min(_WIDER * span, _WIDEST)
    bin_metres = max(_BIN_SHARE * span, _BIN_ERRORS * error)
    for candidate in range(found.first[point], found.first[point + 1]):
        row[found.link[candidate]] = candidate
    queue, entries = [(0, 0)][:0], [_Entry(0, 0, 0, 0.0, 0.0)][:0]
    while len(sources) + len(queue):
        if sources:
            node = sources.pop()
            link, offset, length = found.link[node], found.offset[node], 0.0
            score = -costs.outlier * (point - since - 1)
        else:  # a new node, at the mean length of the ways that enter it
            turn, link = queue[0][0], entries[queue[0][1]].link
            node, offset, score, length, likeliest, weight = len(best), 0.0, 0.0, 0.0, -np.inf, 0.0
            while len(queue) and queue[0][0] == turn:
                entry = entries[heapq.heappop(queue)[1]]
                arcs.append(_Arc(entry.source, node, entry.before, link, since, point, np.nan, entry.score))
                total = best[entry.source] + entry.score
                if total > likeliest:
                    likeliest, weight = total, weight * math.exp(likeliest - total)
                share = math.exp(total - likeliest)
                weight += share
                length += (entry.length - length) * share / weight
            best.append(likeliest)

        target = row[link]
        if target >= 0:
            last = found.offset[target] - offset
            own = score + found.score[target] - costs.per_metre[link] * max(last, 0.0)
            total = best[node] + own + detour(length + last, span, error)
            total -= costs.unsteady if length + last < short else 0.0
            if total > max(floor, best[target] - beam):
                arcs.append(_Arc(node, target, link, NO_LINK, since, point, length + last, own))
                best[target], floor = max(best[target], total), max(floor, total - beam - patience)

        rest = max(graph.length[link] - offset, 0.1)  # so that no loop is free
        length, score = length + rest, score - costs.per_metre[link] * rest
        east, north = places[point, 0] - graph.head[link, 0], places[point, 1] - graph.head[link, 1]
        apart = math.sqrt(east * east + north * north)
        apart = apart if apart > 0 else 0.0  # NaN beyond a link with no line
        ahead = max(apart - 2 * error, 0.0)
        hope = best[node] + score - costs.least_per_metre * ahead + detour(length + ahead, span, error)
        # Ways take their turn by the bin of their least whole length, and then the furthest first.
        turn = int((length + apart) / bin_metres) * _FURTHEST - min(int(apart), _FURTHEST - 1)
        for move in range(graph.first_move[link], graph.first_move[link + 1]):
            onto, cost = graph.next_link[move], costs.move[move]
            if hope - cost > max(floor, best_hope[onto] - beam):
                best_hope[onto] = max(best_hope[onto], hope - cost)
                heapq.heappush(queue, (turn * len(row) + onto, len(entries)))
                entries.append(_Entry(node, link, onto, length, score - cost))
    for entry in entries:
        best_hope[entry.link] = -np.inf
    for candidate in range(found.first[point], found.first[point + 1]):
        row[found.link[candidate]] = -1
    return floor


@compiled
def _useful(arcs: list[_Arc], candidates: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the arcs that lead on to a candidate."""
    leads_on, count = np.arange(nodes + 1) < candidates, 0
    for at in range(len(arcs) - 1, -1, -1):
        if leads_on[arcs[at].target]:
            leads_on[arcs[at].source], count = True, count + 1
    numbers, measures, at = np.empty((6, count), np.int64), np.empty((2, count)), 0
    for arc in arcs:
        if leads_on[arc.target]:
            for column, number in enumerate(arc[:6]):
                numbers[column, at] = number
            measures[0, at], measures[1, at], at = arc.length, arc.score, at + 1
    return numbers, measures

"""The sum of exp(−cost) over all routes between two nodes: recursive logit under the matcher's own tastes.

Only the surroundings of the two nodes are searched, so the size of the network does not matter.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.habits import Costs
from pipeline.matching.plane import chord
from pipeline.matching.roads import Roads

_MOST_GAIN = 30.0  # a node that costs this much more than the nearest wanted one is not reached
_ASIDE_METRES = 2500.0


class _Care(NamedTuple):
    """Sums are settled when a sweep adds less than the tolerance. If they diverge, `sweeps` ends the loops.

    beyond: the cost past the last wanted node at which the search ends. aside: how much longer than a known
    route another may be as the crow flies, as a share of the straight line plus `_ASIDE_METRES`.
    """

    tolerance: float
    sweeps: int
    beyond: float
    aside: float


_FOR_RATIOS, _FOR_FLOWS = _Care(0.02, 15, 5.0, 0.2), _Care(0.002, 60, 12.0, 0.4)


class _Arcs(NamedTuple):
    """Those out of vertex v are first[v]:first[v + 1]. place: of each vertex. choice: see `RouteSums`."""

    first: np.ndarray
    target: np.ndarray
    cost: np.ndarray
    choice: np.ndarray
    place: np.ndarray


class _Surroundings(NamedTuple):
    """The vertices near a start, numbered by their `rank` in least cost, and the arcs between them.

    share: an arc's weight. sums: of the paths to each vertex. Both are relative to `least`, for range.
    """

    rank: np.ndarray
    least: np.ndarray
    source: np.ndarray
    target: np.ndarray
    arc: np.ndarray
    share: np.ndarray
    sums: np.ndarray
    sweeps: int


class RouteSums:
    """The vertices are the links, then each node as an origin, then each node as a destination."""

    def __init__(self, roads: Roads, costs: Costs) -> None:
        graph, links, nodes = roads.graph, np.arange(len(roads.nodes)), int(roads.nodes.max()) + 1
        self._origin, self._destination = (roads.nodes + len(links) + np.array([0, nodes])).T
        source = np.concatenate([links.repeat(np.diff(graph.first_move)), self._origin, links])
        target = np.concatenate([graph.next_link, links, self._destination])
        whole = costs.per_metre * graph.length
        cost = np.concatenate([costs.move + whole[graph.next_link], costs.first_link + whole, 0 * whole])

        place = np.full((len(links) + 2 * nodes, 2), np.nan)
        place[links], place[self._origin], place[self._destination] = graph.head, graph.tail, graph.head

        def arcs(source: np.ndarray, target: np.ndarray) -> _Arcs:
            order = np.argsort(source, kind="stable")
            first = source[order].searchsorted(np.arange(len(links) + 2 * nodes + 1))
            return _Arcs(first, target[order], cost[order], order, place)

        self._forwards, self._backwards = arcs(source, target), arcs(target, source)

    def from_each(self, first_links: np.ndarray, route: np.ndarray) -> np.ndarray:
        """The log of the sum from the tail of each first link to the end of a route; −∞ if that is far."""
        return _log_sums(self._backwards, self._destination[route[-1]], self._origin[first_links], route)

    def to_each(self, route: np.ndarray, last_links: np.ndarray) -> np.ndarray:
        return _log_sums(self._forwards, self._origin[route[0]], self._destination[last_links], route)

    def choices(self, route: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that a route between the same nodes may make, and how often it is expected to.

        They are numbered as the moves, then each link as the first, then each link as the last.
        """
        arc, flow = _flows(self._forwards, self._origin[route[0]], self._destination[route[-1:]], route)
        return self._forwards.choice[arc], flow


@compiled
def _log_sums(arcs: _Arcs, start: int, wanted: np.ndarray, route: np.ndarray) -> np.ndarray:
    near, result = _surroundings(arcs, start, wanted, route, _FOR_RATIOS), np.full(len(wanted), -np.inf)
    for row, vertex in enumerate(wanted):
        if near.rank[vertex] >= 0:
            result[row] = math.log(near.sums[near.rank[vertex]]) - near.least[vertex]
    return result


@compiled
def _flows(arcs: _Arcs, start: int, end: np.ndarray, route: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near = _surroundings(arcs, start, end, route, _FOR_FLOWS)
    onward, flow = np.zeros(len(near.sums)), np.empty(len(near.arc))
    onward[near.rank[end[0]]] = 1 / near.sums[near.rank[end[0]]]
    for _ in range(near.sweeps):
        total = 0.0
        for arc in range(len(flow) - 1, -1, -1):
            source = near.source[arc]
            flow[arc] = near.sums[source] * near.share[arc] * onward[near.target[arc]]
            total += near.share[arc] * onward[near.target[arc]]
            if not arc or near.source[arc - 1] != source:
                onward[source], total = total, 0.0
    return near.arc, flow


@compiled
def _surroundings(
    arcs: _Arcs, start: int, wanted: np.ndarray, route: np.ndarray, care: _Care
) -> _Surroundings:
    """By Gauss–Seidel sweeps in Dijkstra's order."""
    order, rank, least = _nearest(arcs, start, wanted, route, care)
    most = 0
    for vertex in order:
        most += arcs.first[vertex + 1] - arcs.first[vertex]
    source, target, own = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    share, first, count = np.empty(most), np.zeros(len(order) + 1, np.int64), 0
    for at, vertex in enumerate(order):
        for arc in range(arcs.first[vertex], arcs.first[vertex + 1]):
            if rank[arcs.target[arc]] >= 0:
                source[count], target[count], own[count] = at, rank[arcs.target[arc]], arc
                share[count] = math.exp(least[arcs.target[arc]] - least[vertex] - arcs.cost[arc])
                count += 1
        first[at + 1] = count
    sums, arriving, sweeps, is_settled = np.zeros(len(order)), np.zeros(len(order)), 0, False
    arriving[0], is_wanted = 1.0, np.zeros(len(order), np.bool_)
    for vertex in wanted:
        is_wanted[max(rank[vertex], 0)] = True
    while sweeps < care.sweeps and not is_settled:
        sweeps, is_settled = sweeps + 1, True
        for at in range(len(order)):
            weight, arriving[at] = arriving[at], 0.0
            sums[at] += weight
            is_settled &= not is_wanted[at] or weight <= care.tolerance * sums[at]
            for arc in range(first[at], first[at + 1]):
                arriving[target[arc]] += share[arc] * weight
    return _Surroundings(
        rank, least, source[:count], target[:count], own[:count], share[:count], sums, sweeps
    )


@compiled
def _nearest(
    arcs: _Arcs, start: int, wanted: np.ndarray, route: np.ndarray, care: _Care
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The vertices within reach, nearest first; and each vertex's rank, negative if none, and least cost."""
    rank, least = np.full(len(arcs.first) - 1, -1), np.full(len(arcs.first) - 1, np.inf)
    order, queue, reach, least[start] = [0][:0], [(0.0, start)], np.inf, 0.0
    goal, missing, longest = wanted[0], 0, 0.0
    for vertex in wanted:
        missing, rank[vertex] = missing + (rank[vertex] == -1), -2
    for vertex in route:
        longest = max(longest, chord(arcs.place, start, vertex) + chord(arcs.place, vertex, goal))
    longest += care.aside * (chord(arcs.place, start, goal) + _ASIDE_METRES)
    while queue:
        cost, vertex = heapq.heappop(queue)
        if cost > reach:
            break
        if rank[vertex] >= 0 or chord(arcs.place, start, vertex) + chord(arcs.place, vertex, goal) > longest:
            continue
        if rank[vertex] == -2:
            missing -= 1
            reach = min(reach, cost + (_MOST_GAIN if missing else care.beyond))
        rank[vertex] = len(order)
        order.append(vertex)
        for arc in range(arcs.first[vertex], arcs.first[vertex + 1]):
            if cost + arcs.cost[arc] < least[arcs.target[arc]]:
                least[arcs.target[arc]] = cost + arcs.cost[arc]
                heapq.heappush(queue, (cost + arcs.cost[arc], arcs.target[arc]))
    return order, rank, least

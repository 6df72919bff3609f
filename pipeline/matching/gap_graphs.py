"""The ways through a gap that a track's points allow, each weighted by how well it fits them.

The hidden Markov model has many paths for one sequence of links, which differ in where the points lie. They
are gathered by weighted determinisation (Mohri, 1997). Two nodes are merged if the likeliest position is the
same in both, which keeps the graph small. The matcher's own tastes are then divided out of the weights, so
that the route choice model alone says which way a traveller prefers.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled
from pipeline.matching.evidence import WINDOW, Evidence
from pipeline.matching.habits import Costs
from pipeline.matching.lattice import NO_LINK, Lattice
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Graph

ARC_COLUMNS = ("seq", "source", "target", "link", "log_weight")
_END = -1  # the node on the link after the gap, until it has its number
_NEGLIGIBLE = 1e-3  # times the least probability of an arc: a smaller share of one is not followed
_NEARLY_ALWAYS = 0.9


class _Chain(NamedTuple):
    """The lattice as a Markov chain, given the points.

    probability: of each arc. chance: the same, given its source.
    Node n is left by the arcs `leaving[first_leaving[n]:first_leaving[n + 1]]`.
    alike: for each node, the one that stands for it: the candidate that nearly always comes next, or itself.
    rank: of each node, in an order that every path follows.
    """

    lattice: Lattice
    probability: np.ndarray
    chance: np.ndarray
    first_leaving: np.ndarray
    leaving: np.ndarray
    alike: np.ndarray
    rank: np.ndarray


def gap_graphs(matcher: Matcher, evidence: Evidence, gaps: np.ndarray) -> np.ndarray:
    """A row of ARC_COLUMNS for each arc. Ways less probable than exp(−width) are left out.

    gaps: a row each, with its `seq` and the positions in `evidence.links` of the links before and after it.
    An arc enters its link. A gap's node 0 is on the link before it, and its last node on the link after.
    The way that fits best has weight 1.
    """
    if not len(gaps):
        return np.empty((0, len(ARC_COLUMNS)))
    lattice, width = evidence.lattice, matcher.width
    probability, source, target = evidence.probability, lattice.source, lattice.target
    leaving = np.flatnonzero((lattice.before != NO_LINK) & (probability > _NEGLIGIBLE * math.exp(-width)))
    leaving = leaving[np.argsort(source[leaving], kind="stable")]
    chance = probability / np.maximum(np.bincount(target, probability, lattice.nodes)[source], 1e-300)
    alike, lands = np.arange(lattice.nodes), (lattice.link == NO_LINK) & (chance > _NEARLY_ALWAYS)
    alike[source[lands]] = target[lands]
    rank = np.zeros(lattice.nodes, np.int64)
    rank[target] = np.arange(len(target))
    first_leaving = source[leaving].searchsorted(np.arange(lattice.nodes + 1))
    chain = _Chain(lattice, probability, chance, first_leaving, leaving, alike, rank)
    links, points = evidence.links[gaps[:, 1:]], lattice.point[evidence.path[evidence.step[gaps[:, 1:]]]]
    arcs = _all_arcs(
        matcher.roads.graph,
        matcher.costs,
        chain,
        np.column_stack([gaps[:, 0], links, points]),
        math.exp(-width),
    )
    return arcs.reshape(-1, len(ARC_COLUMNS))


@compiled
def _all_arcs(graph: Graph, costs: Costs, chain: _Chain, gaps: np.ndarray, least: float) -> np.ndarray:
    """gaps: a row each: seq, the links before and after, and the points by which each has been entered."""
    rows = [0.0][:0]
    for gap in gaps:
        arcs, number = _determinised(graph, costs, chain, gap, least)
        best = np.full(len(number) + 1, -np.inf)  # of the weights from each node to the end
        best[_END] = 0.0
        for source, target, _, log_weight in arcs[::-1]:
            best[source] = max(best[source], log_weight + best[target])
        kept = np.zeros(len(best), np.int64)  # by the order of expansion: 1 if a node leads to the end
        for node in range(len(number)):
            kept[number[node]] = best[node] > -np.inf
        renumbered = kept.cumsum() - kept
        for source, target, link, log_weight in arcs:
            if best[target] > -np.inf:
                rows.append(gap[0])
                rows.append(renumbered[number[source]])
                rows.append(renumbered[-1 if target == _END else number[target]])
                rows.append(link)
                rows.append(log_weight + best[target] - best[source])
    return np.array(rows)


@compiled
def _determinised(
    graph: Graph, costs: Costs, chain: _Chain, gap: np.ndarray, least: float
) -> tuple[list[tuple[int, int, int, float]], list[int]]:
    """The arcs (source, target, link, log weight), and each node's rank in an order that they follow.

    A node is a link with the lattice's nodes on it at which the traveller may be, each with its probability.
    """
    lattice, (_, before, after, first_point, last_point) = chain.lattice, gap
    start, first = [(0, 0.0)][:0], np.searchsorted(lattice.point, first_point - WINDOW)
    for arc in range(first, np.searchsorted(lattice.point, first_point + WINDOW + 1)):
        if lattice.link[arc] == before:
            start.append((lattice.target[arc], chain.probability[arc]))
    places, links, number, keys = [start], [before], [0], [-1]
    arcs, queue, waiting, expanded = [(0, 0, 0, 0.0)][:0], [(0, 0)], {-1: 0}, 0
    while queue:
        node = heapq.heappop(queue)[1]
        waiting.pop(keys[node])
        number[node], expanded, total = expanded, expanded + 1, 0.0
        for _, share in places[node]:
            total += share
        onward = _onward(chain, places[node], last_point + WINDOW, _NEGLIGIBLE * least)
        for move in range(graph.first_move[links[node]], graph.first_move[links[node] + 1]):
            link, group, arriving, going_on, likeliest = graph.next_link[move], start[:0], 0.0, 0.0, (0.0, 0)
            for arc, share in onward:
                if lattice.link[arc] != link:
                    continue
                if link == after and lattice.point[arc] >= last_point - WINDOW:
                    arriving += share
                    continue
                group.append((lattice.target[arc], share))
                going_on += share
                if share > likeliest[0]:
                    likeliest = (share, lattice.target[arc])
            tastes = costs.move[move] + costs.per_metre[link] * graph.length[link]
            if arriving > least:
                arcs.append((node, _END, link, math.log(arriving / total) + tastes))
            if going_on > least:
                key = chain.alike[likeliest[1]]
                if key not in waiting:
                    waiting[key] = len(links)
                    heapq.heappush(queue, (chain.rank[key], len(links)))
                    places.append(start[:0])
                    links.append(link)
                    number.append(0)
                    keys.append(key)
                places[waiting[key]].extend(group)
                arcs.append((node, waiting[key], link, math.log(going_on / total) + tastes))
    return arcs, number


@compiled
def _onward(
    chain: _Chain, places: list[tuple[int, float]], last_point: int, least: float
) -> list[tuple[int, float]]:
    """The arcs that next enter a link from these nodes, up to a point, with their probabilities."""
    lattice, onward = chain.lattice, places[:0]
    passed = [(chain.rank[node], node, share) for node, share in places]
    heapq.heapify(passed)
    while passed:
        _, node, share = heapq.heappop(passed)
        while passed and passed[0][1] == node:
            share += heapq.heappop(passed)[2]
        for arc in chain.leaving[chain.first_leaving[node] : chain.first_leaving[node + 1]]:
            part, target = share * chain.chance[arc], lattice.target[arc]
            if part < least or lattice.point[arc] > last_point:
                continue
            if lattice.link[arc] == NO_LINK:
                heapq.heappush(passed, (chain.rank[target], target, part))
            else:
                onward.append((arc, part))
    return onward

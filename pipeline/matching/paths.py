"""The paths through a lattice: the likeliest, ends drawn at random, and each arc's probability.

`score` is each arc's. `ending` is the score of stopping at each node, with a last entry for START.
"""

import math

import numpy as np

from crl.kernels.compiling import compiled, inner_loop
from pipeline.matching.lattice import START, Lattice


@compiled
def likeliest_path(lattice: Lattice, score: np.ndarray, ending: np.ndarray) -> np.ndarray:
    """Its arcs, by Viterbi's algorithm."""
    source, target = lattice.source, lattice.target
    best, came_by = np.full(len(ending), -np.inf), np.zeros(len(ending), np.int64)
    best[START] = 0.0
    for arc in range(len(source)):
        total = best[source[arc]] + score[arc]
        if total > best[target[arc]]:
            best[target[arc]], came_by[target[arc]] = total, arc
    last, path = 0, [0][:0]
    for node in range(len(ending)):
        if best[node] + ending[node] > best[last] + ending[last]:
            last = node
    while last != START:
        path.append(came_by[last])
        last = source[came_by[last]]
    return np.array(path[::-1])


def with_drawn_ends(
    lattice: Lattice, score: np.ndarray, ending: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same two, for only the paths that share both ends with one that is drawn by its probability."""
    starts, score = np.flatnonzero(lattice.source == START), score.copy()
    first = _drawn(score[starts] + _backward(lattice, score, ending)[lattice.target[starts]], random)
    score[np.delete(starts, first)] = -np.inf
    last = _drawn(_forward(lattice, score) + ending, random)
    return score, np.where(np.arange(len(ending)) == last, ending, -np.inf)


def _drawn(log_weights: np.ndarray, random: np.random.Generator) -> int:
    weights = np.exp(log_weights - log_weights.max()).cumsum()
    return int(weights.searchsorted(random.random() * weights[-1], side="right"))


def probabilities(lattice: Lattice, score: np.ndarray, ending: np.ndarray) -> np.ndarray:
    """By the forward-backward algorithm."""
    backward = _backward(lattice, score, ending)
    return np.exp(
        _forward(lattice, score)[lattice.source] + score + backward[lattice.target] - backward[START]
    )


@compiled
def _forward(lattice: Lattice, score: np.ndarray) -> np.ndarray:
    total, source, target = np.full(lattice.nodes + 1, -np.inf), lattice.source, lattice.target
    total[START] = 0.0
    for arc in range(len(score)):
        total[target[arc]] = _log_sum(total[target[arc]], total[source[arc]] + score[arc])
    return total


@compiled
def _backward(lattice: Lattice, score: np.ndarray, ending: np.ndarray) -> np.ndarray:
    total, source, target = ending.copy(), lattice.source, lattice.target
    for arc in range(len(score) - 1, -1, -1):
        total[source[arc]] = _log_sum(total[source[arc]], score[arc] + total[target[arc]])
    return total


@inner_loop
def _log_sum(one: float, other: float) -> float:
    high, low = max(one, other), min(one, other)
    return high + math.log1p(math.exp(low - high)) if low > high - 20 else high

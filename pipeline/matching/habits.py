"""What the matcher expects of travellers and their loggers, and what that makes each move cost."""

import math
from itertools import starmap
from typing import NamedTuple

import numpy as np

from pipeline.matching.roads import Roads

LEAST_PER_KM = 1.0
_UNSEEN = 0.25  # points, for each one that was seen
_U_TURN, _IN_MID_ROAD = 4.0, 1.5  # not learned: points seldom show whether a traveller turned back
# Of a step: whether the one before was slow, and the number of nodes near each of its points, up to 2.
# Waits happen at junctions, and they last. Without that, a wait at one would pass for a drive round it.
SETTINGS = (2, 3, 3)


def _usual_paces(after_slow: int, from_nodes: int, to_nodes: int) -> tuple[float, ...]:
    delayed = 0.12 + 0.1 * (after_slow + bool(from_nodes) + bool(to_nodes))
    standing = 0.01 + 0.1 * after_slow + 0.15 * bool(from_nodes and to_nodes)
    return 0.95 - delayed - standing, delayed, standing, 0.05


class Habits(NamedTuple):
    """Costs are in log-probability. The defaults serve where there are too few tracks to learn from.

    tastes: the cost of a km, a link, a junction, a turn at one, and a sharp bend elsewhere.
    classes: the columns of `Roads.classes` that matter, each with what a km of it costs more.
    spread: of a track's speed from point to point, as a share of its usual one.
    paces: the shares of steps from point to point that are steady, at about that speed; delayed by a wait;
        standing; and erratic. There is a row for each of the SETTINGS.
    error: of a point, over what its distance from the nearest link suggests.
    outlier: the cost of passing over a point.
    ends: the shares of tracks' ends at a node of any link, along any link, at a node of a busy one, and along
        a busy one.
    busy: the links on which points were seen, each with their number.
    """

    tastes: tuple[float, ...] = (4.0, 0.1, 0.2, 0.8, 0.0)
    classes: tuple[tuple[int, float], ...] = ()
    spread: float = 0.2
    paces: tuple[tuple[float, ...], ...] = tuple(starmap(_usual_paces, np.ndindex(SETTINGS)))
    error: float = 1.0
    outlier: float = 8.0
    ends: tuple[float, ...] = (0.2, 0.1, 0.2, 0.5)
    busy: tuple[tuple[int, float], ...] = ()
    is_learned: bool = False


class Costs(NamedTuple):
    """move, first_link: without the link's length. per_metre: on each link.

    as_the_crow_flies: about what a route costs for a metre of progress.
    outlier: of passing over a point. unsteady: about what a step pays for not being steady.
    """

    move: np.ndarray
    first_link: float
    per_metre: np.ndarray
    least_per_metre: float
    as_the_crow_flies: float
    outlier: float
    unsteady: float


def busyness(roads: Roads, habits: Habits) -> np.ndarray:
    """How often each link has a point, with a mean of 1. A share of the points is spread by length."""
    seen, length = np.zeros(len(roads.nodes)), roads.graph.length
    for link, points in habits.busy:
        seen[link] = points
    seen += (_UNSEEN * seen.sum() + 1) * length / length.sum()
    return seen / seen.mean()


def costs_of(roads: Roads, habits: Habits) -> Costs:
    (per_km, per_link, *per_kind), length = habits.tastes, roads.graph.length
    by_class = sum(
        (roads.classes[:, column] * more for column, more in habits.classes), np.zeros(len(length))
    )
    per_metre = np.maximum(per_km + by_class, LEAST_PER_KM) / 1000
    along = float((per_metre @ length + (per_link + per_kind[0]) * len(length)) / length.sum())
    return Costs(
        per_link + roads.kinds @ [*per_kind, _U_TURN, _IN_MID_ROAD],
        per_link,
        per_metre,
        per_metre.min(),
        along,
        habits.outlier,
        -math.log(np.sum(habits.paces, axis=0)[1:].sum() / len(habits.paces)),
    )

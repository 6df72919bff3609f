"""What the matcher expects of travellers and their loggers, and what that makes each move cost."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.matching.roads import Roads

LEAST_PER_KM = 1.0
_U_TURN, _IN_MID_ROAD = (
    4.0,
    1.5,
)  # points seldom show whether a traveller turned back, so these are not learned


class Habits(NamedTuple):
    """Costs are in log-probability. The defaults serve where there are too few tracks to learn from.

    tastes: the cost of a km, a link, a junction, a turn at one, and a sharp bend elsewhere.
    classes: the columns of `Roads.classes` that matter, each with what a km of it costs more.
    spread: of a track's speed from point to point, as a share of its usual one.
    unsteady: the share of steps whose speed has nothing to do with the usual one.
    error: of a point, over what its distance from the nearest link suggests.
    outlier: the cost of passing over a point.
    ends: the shares of tracks' ends that lie at a node, anywhere on any link, and on any metre of road. The
        last makes a long link the likelier.
    """

    tastes: tuple[float, ...] = (4.0, 0.1, 0.2, 0.8, 0.0)
    classes: tuple[tuple[int, float], ...] = ()
    spread: float = 0.2
    unsteady: float = 0.1
    error: float = 1.0
    outlier: float = 8.0
    ends: tuple[float, ...] = (0.4, 0.1, 0.5)
    is_learned: bool = False


class Costs(NamedTuple):
    """move, first_link: without the link's length. per_metre: on each link.

    as_the_crow_flies: about what a route costs for a metre of progress.
    """

    move: np.ndarray
    first_link: float
    per_metre: np.ndarray
    least_per_metre: float
    as_the_crow_flies: float
    outlier: float
    unsteady: float


def costs_of(roads: Roads, habits: Habits) -> Costs:
    (per_km, per_link, *per_kind), length = habits.tastes, roads.graph.length
    per_km += sum((roads.classes[:, column] * more for column, more in habits.classes), np.zeros(len(length)))
    per_metre = np.maximum(per_km, LEAST_PER_KM) / 1000
    along = float((per_metre @ length + (per_link + per_kind[0]) * len(length)) / length.sum())
    return Costs(
        per_link + roads.kinds @ [*per_kind, _U_TURN, _IN_MID_ROAD],
        per_link,
        per_metre,
        per_metre.min(),
        along,
        habits.outlier,
        -math.log(habits.unsteady),
    )

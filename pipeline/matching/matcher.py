"""All that is the same for every track of a study."""

from dataclasses import dataclass

import numpy as np

from pipeline.matching.habits import Costs, Habits, busyness, costs_of
from pipeline.matching.roads import Roads
from pipeline.matching.route_sums import RouteSums


@dataclass(frozen=True)
class Matcher:
    """width: a gap's ways are left out if they are less probable than exp(−width)."""

    roads: Roads
    habits: Habits
    width: float
    costs: Costs
    route_sums: RouteSums
    busyness: np.ndarray

    @classmethod
    def of(cls, roads: Roads, habits: Habits, width: float) -> "Matcher":
        costs = costs_of(roads, habits)
        return cls(roads, habits, float(width), costs, RouteSums(roads, costs), busyness(roads, habits))

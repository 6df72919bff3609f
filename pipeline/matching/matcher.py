"""All that is the same for every track of a study."""

from dataclasses import dataclass

import numpy as np

from pipeline.matching.habits import Costs, Habits, busyness, costs_of
from pipeline.matching.roads import Roads
from pipeline.matching.route_sums import RouteSums

# Where outliers cost less than this, points often stray, and a way that fits one badly may prove right later.
_OFTEN = 10.0
_PATIENT_WIDTH, _MOST_PATIENCE = 12.0, 4.0


@dataclass(frozen=True)
class Matcher:
    """width: a gap's ways are left out if they are less probable than exp(−width).

    patience: from how much further behind the best way to each link is still followed.
    """

    roads: Roads
    habits: Habits
    width: float
    patience: float
    costs: Costs
    route_sums: RouteSums
    busyness: np.ndarray

    @classmethod
    def of(cls, roads: Roads, habits: Habits, width: float, *, is_final: bool = False) -> "Matcher":
        """is_final: its routes are kept, which is worth more patience than learning is."""
        patience = (
            min(max(_PATIENT_WIDTH - width, 0.0), _MOST_PATIENCE)
            if is_final and habits.outlier < _OFTEN
            else 0.0
        )
        costs = costs_of(roads, habits)
        return cls(
            roads, habits, float(width), patience, costs, RouteSums(roads, costs), busyness(roads, habits)
        )

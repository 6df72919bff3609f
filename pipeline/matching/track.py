"""One trip's fixes, as the matcher takes them."""

from typing import NamedTuple

import numpy as np

_USUAL = 0.7  # the quantile of the speeds as the crow flies that stands for the usual one on the road


class Track(NamedTuple):
    """places: (points, 2), in metres. clock: their times, or their numbers. error: of a point, in metres."""

    places: np.ndarray
    clock: np.ndarray
    error: float

    def only(self, points: np.ndarray) -> "Track":
        return Track(self.places[points], self.clock[points], self.error)

    def with_error(self, times: float) -> "Track":
        return Track(self.places, self.clock, self.error * times)

    def rough_speed(self) -> float:
        """A first guess at the usual one; 0 if the clock stands still."""
        chord, elapsed = np.hypot(*(self.places[1:] - self.places[:-1]).T), self.clock[1:] - self.clock[:-1]
        is_long = elapsed >= max(0.5 * np.sort(elapsed)[len(elapsed) // 2], 1e-9)  # a brief step says little
        speeds = np.sort(chord[is_long] / elapsed[is_long])
        return float(speeds[round(_USUAL * (len(speeds) - 1))]) if len(speeds) else 0.0

"""One plane in metres for the network and the points, whatever coordinates each came in."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from crl.kernels.compiling import inner_loop
from pipeline.readers.cells.coordinates import WGS84, local_projection, transformed


@dataclass(frozen=True)
class Plane:
    """crs: the network's, or None if it is unknown: then its coordinates are taken as metres.

    centre: the longitude and latitude at which the plane touches the globe.
    """

    crs: str | None
    centre: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def around(cls, vertices: np.ndarray, *, lonlat: bool, crs: str | None) -> Self:
        if crs is None and not lonlat:
            return cls(None)
        crs = crs or WGS84
        middle = vertices[[np.argsort(vertices[:, 1], kind="stable")[len(vertices) // 2]]]
        longitude, latitude = transformed(middle, crs, WGS84)[0]
        return cls(crs, (float(longitude), float(latitude)))

    def of(self, xy: np.ndarray, crs: str | None) -> np.ndarray:
        """NaN for what is no place."""
        return xy if crs is None else transformed(transformed(xy, crs, WGS84), WGS84, self._projection)

    def back(self, places: np.ndarray) -> np.ndarray:
        """Places of the plane in the network's own coordinates."""
        if self.crs is None:
            return places
        return transformed(transformed(places, self._projection, WGS84), WGS84, self.crs)

    @property
    def _projection(self) -> str:
        return local_projection(*self.centre)


@inner_loop
def chord(places: np.ndarray, one: int, other: int) -> float:
    """The metres between two rows."""
    return math.sqrt((places[one, 0] - places[other, 0]) ** 2 + (places[one, 1] - places[other, 1]) ** 2)

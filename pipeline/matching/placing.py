"""The points in the network's plane: whether they belong there, and how exact they are."""

import numpy as np
import polars as pl

from pipeline.errors import InputError, counted
from pipeline.matching.cleaning import Cleaned, once_a_stay
from pipeline.matching.roads import Roads
from pipeline.readers.cells.coordinates import WGS84
from pipeline.readers.records import PointRecords

_NEAR = 150.0  # metres from a link
_SAMPLED = 20_000  # of a file's points
# A file of few points tells little about its error, so the usual one counts as so many points more.
_USUAL_ERROR, _USUAL_WEIGHT, _LEAST_ERROR = 10.0, 5, 5.0
# On a lone road, normal errors are 1.48 times their median distance from it. The denser the streets, the
# more often the nearest link is nearer than the true one.
_LEAST_FACTOR, _MOST_FACTOR, _SCATTERED = 1.7, 3.0, 1000
# Points seem offset if their error by the links is large, and so many times their own scatter. The first
# error is enough if most files have it: a few tracks may well follow a road that the network lacks.
_OFFSET_METRES, _LONE_OFFSET_METRES, _OFFSET_SCATTERS, _OFFSET_POINTS = 15.0, 30.0, 4.0, 10


def placed(records: PointRecords, roads: Roads, error: float | None) -> pl.DataFrame:
    """The points with x and y in the plane (null for what is no place), and `error`, their file's."""
    tracks = records.tracks.select("_file", "_crs").cast(pl.Categorical)
    points = records.points.hstack(tracks[records.points["track"]])
    parts, apart = [], []
    for (file, stated), own in points.group_by("_file", "_crs", maintain_order=True):
        xy = own.select("x", "y").to_numpy()
        crs = stated or roads.plane.crs
        if crs is not None and roads.plane.crs is None:
            given = "longitude and latitude" if crs == WGS84 else f"coordinates in {crs[:60]}"
            raise InputError(
                f"{file} has {given}, but the network's coordinate system is not known. "
                "State it under [network], as in "
                'crs = "EPSG:3006", or give the points as x and y in that system.'
            )
        if crs == WGS84:  # what a logger writes until it has a fix
            xy = np.where((xy == 0).all(axis=1, keepdims=True), np.nan, xy)
        places = roads.plane.of(xy, crs)
        is_usable = np.isfinite(xy).all(axis=1) & ~own["is_inaccurate"].to_numpy()
        sample = _sample(places, own["track"].to_numpy(), is_usable)
        apart.append(distances := roads.distances(places[sample]))
        # On a plane whose axes both start at 0, a short stray track may fit the other way round by chance.
        is_telling = crs is not None or len(xy) >= min(50, len(points))
        if is_telling and len(sample) and (near := float(np.mean(distances < _NEAR))) < 0.1:
            _refuse_swapped(str(file), xy[sample], crs, roads, near)
        x, y = (pl.Series(axis, nan_to_null=True) for axis in places.T)
        judged = error or _error_of(distances, _factor(roads, places[sample], distances))
        parts.append(own.drop("_crs").with_columns(x=x, y=y, error=pl.lit(judged)))
    _refuse_far(np.concatenate(apart), points)
    return pl.concat(parts).sort("track", maintain_order=True)


def offset_notes(found: Cleaned, roads: Roads) -> list[str]:
    """A warning if a file's points lie much further from the links than from each other's line."""
    offset = []
    for (file,), own in found.points.drop_nulls("fix").group_by("_file", maintain_order=True):
        places, trip = own.select("x", "y").to_numpy(), own["trip"].to_numpy()
        sample = _sample(places, trip, np.ones(len(own), bool))
        distances = roads.distances(places[sample])
        near = distances[distances < _NEAR]
        if len(near) >= _OFFSET_POINTS and (error := _error_of(near)) >= _OFFSET_METRES:
            scatter = _scatter(places, trip, sample)
            if error > _OFFSET_SCATTERS * scatter:
                offset.append((file, np.median(near), scatter, error))
    if 2 * len(offset) < found.points["_file"].n_unique():
        offset = [entry for entry in offset if entry[-1] >= _LONE_OFFSET_METRES]
    if not offset:
        return []
    file, distance, scatter, _ = offset[0]
    others = f" Likewise in {counted(len(offset) - 1, 'other file')}." if len(offset) > 1 else ""
    return [
        f"Warning: the points of {file} typically lie {distance:.0f} m from the nearest link, far more than "
        f"their own scatter of {max(scatter, 1):.0f} m. Their coordinates may be offset, as by a wrong "
        "datum, or the network may lack their roads; the matched links are then wrong. State the system of "
        f'each under [trips] and [network], as in crs = "EPSG:4230".{others}'
    ]


def _sample(places: np.ndarray, track: np.ndarray, is_usable: np.ndarray) -> np.ndarray:
    """The rows by which a file is judged."""
    rows = np.flatnonzero(is_usable)
    rows = rows[once_a_stay(places[rows], track[rows])]
    return rows[:: len(rows) // _SAMPLED + 1]


def _scatter(places: np.ndarray, trip: np.ndarray, rows: np.ndarray) -> float:
    """The standard deviation along one axis, from how far points lie off their neighbours' line."""
    rows = rows[(rows > 0) & (rows < len(trip) - 1)]
    rows = rows[trip[rows - 1] == trip[rows + 1]]
    chord, step = places[rows + 1] - places[rows - 1], places[rows] - places[rows - 1]
    area = np.abs(chord[:, 0] * step[:, 1] - chord[:, 1] * step[:, 0])
    aside = area / np.maximum(np.hypot(*chord.T), 1e-9)
    # For normal errors the median is 0.67 deviations, and the line's own error adds half a variance.
    return float(np.median(aside) / (0.67 * 1.5**0.5)) if len(rows) else np.inf


def _refuse_swapped(file: str, xy: np.ndarray, crs: str | None, roads: Roads, near: float) -> None:
    swapped = np.mean(roads.distances(roads.plane.of(xy[:, ::-1], crs)) < _NEAR)
    if swapped > 0.5:
        x, y = ("longitude", "latitude") if crs == WGS84 else ("x", "y")
        ours = ("lon", "lat") if crs == WGS84 else ("x", "y")
        raise InputError(
            f"{file}: {x} and {y} seem to be swapped. As given, {near:.0%} of its points lie near the "
            f"network, and the other way round {swapped:.0%}. Exchange the two columns' names, or say which "
            f'is which under [trips]: columns = {{ {ours[0]} = "…", {ours[1]} = "…" }}.'
        )


def _refuse_far(distances: np.ndarray, points: pl.DataFrame) -> None:
    if np.sum(distances < _NEAR) > 0.01 * len(distances):
        return
    given = points.drop_nulls(["x", "y"])
    if given.is_empty():
        raise InputError(f"{points['_file'][0]}: no point has coordinates. Export it again with them.")
    row, known = given.row(0, named=True), distances[distances < 1e29]
    how_far = f"typically {np.median(known) / 1000:,.1f} km from it" if len(known) else "off the globe"
    raise InputError(
        f"{row['_file']}, line {row['_line']}: the tracks are far from the network, {how_far}; this point "
        f"is at {row['x']:.10g}, {row['y']:.10g}. Check that the network covers them and that the axes "
        "are not swapped, and state the coordinate system of each under [network] and [trips], "
        'as in crs = "EPSG:3006".'
    )


def _factor(roads: Roads, places: np.ndarray, distances: np.ndarray) -> float:
    """The error over the median distance to the nearest link, found by scattering points about the roads."""
    is_near, factor = distances < _NEAR, _LEAST_FACTOR
    if not is_near.any() or (median := float(np.median(distances[is_near]))) * _MOST_FACTOR < _LEAST_ERROR:
        return factor
    random, pieces = np.random.default_rng(0), roads.pieces
    piece = roads.index.query(random.choice(places[is_near], min(2 * int(is_near.sum()) + 100, _SCATTERED)))[
        1
    ]
    on_roads = (
        pieces.start[piece] + pieces.direction[piece] * random.uniform(0, pieces.length[piece])[:, None]
    )
    noise = random.normal(size=on_roads.shape)
    for _ in range(3):
        error = factor * median
        seen = np.median(roads.distances(on_roads + error * noise))
        factor = float(np.clip(error / seen, _LEAST_FACTOR, _MOST_FACTOR))
    return factor


def _error_of(distances: np.ndarray, factor: float = _LEAST_FACTOR) -> float:
    """The standard deviation along one axis, in whole metres, from the distances to the nearest links."""
    near = distances[distances < _NEAR]
    own = factor * np.median(near) if len(near) else 0.0
    mean = (own * len(near) + _USUAL_ERROR * _USUAL_WEIGHT) / (len(near) + _USUAL_WEIGHT)
    return max(float(round(mean)), _LEAST_ERROR)

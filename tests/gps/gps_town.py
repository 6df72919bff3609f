"""A grid of two-way streets 200 m apart, and points along its routes. Link '3-4' joins nodes 3 and 4."""

from itertools import pairwise

import numpy as np
import polars as pl

from pipeline import Study

SIDE, BLOCK = 6, 200.0
PLACES = BLOCK * np.column_stack(np.divmod(np.arange(SIDE**2), SIDE)[::-1]) + (5000, 9000)
STREETS = [(n, n + 1) for n in range(SIDE**2) if n % SIDE < SIDE - 1]
STREETS += [(n, n + SIDE) for n in range(SIDE**2 - SIDE)]
ROUTE = [0, 1, 2, 8, 14, 15, 16, 22]
OTHER = [30, 31, 25, 19, 20, 21, 27]


def links_of(nodes):
    return [f"{a}-{b}" for a, b in pairwise(nodes)]


def in_degrees(places):
    return (18.0, 59.0) + places / (111_195 * np.cos(np.radians(59.08)), 111_195)


def town(tmp_path, trips, *, places=PLACES, without=(), links=None, turns=None, **changes):
    pairs = [pair for a, b in STREETS for pair in ((a, b), (b, a)) if pair not in without]
    if links is None:
        rows = [(f"{a}-{b}", a, b) for a, b in pairs]
        links = pl.DataFrame(rows, ["link_id", "from_node", "to_node"], orient="row")
    nodes = pl.DataFrame(places, ["x", "y"], orient="row").with_row_index("node_id")
    document = {"name": "town", "network": {}, "utility": {"link_constant": "1"}, "holdout": {"splits": 0}}
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return Study(document, tmp_path / "work", set=changes, links=links, nodes=nodes, turns=turns, trips=trips)


def points(nodes, trip_id="a", *, every=50.0, noise=5.0, seed=0, start=0.0):
    """At 10 metres a second, from the first node to the last."""
    line = PLACES[nodes]
    along = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    at = np.append(np.arange(0, along[-1], every), along[-1])
    random = np.random.default_rng(seed)
    x, y = (np.interp(at, along, axis) + random.normal(0, noise, len(at)) for axis in line.T)
    return pl.DataFrame({"trip_id": trip_id, "time": start + at / 10, "x": x, "y": y})


def as_lonlat(table):
    lon, lat = in_degrees(table.select("x", "y").to_numpy()).T
    return table.drop("x", "y").with_columns(lon=lon, lat=lat)


def routes(matches):
    return dict(matches.links.group_by("trip_id", maintain_order=True).agg("link_id").iter_rows())

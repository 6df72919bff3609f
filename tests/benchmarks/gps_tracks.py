"""Routes on a real network from stated parameters, and the noisy points that a logger would give."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy.sparse import csgraph

from pipeline import Study
from pipeline.ingest.points import roads_of
from pipeline.study.study import engine_of
from pipeline.study_file.datasets import dataset_folder

TRUTHS = {
    "usual": {"length": -5.0, "constant": -0.4, "turn": -0.9, "main": 1.5},
    "weak constant": {"length": -3.0, "constant": -0.2, "turn": -0.9, "main": 1.2},
    "strong": {"length": -8.0, "constant": -0.7, "turn": -1.5, "main": 3.0},
}
UTILITY = {
    "length": "link.length / 1000",
    "constant": "1",
    "turn": "turn.is_left OR turn.is_right",
    "main": "link.length / 1000 * (link.highway IN ('primary', 'secondary'))",
    "u_turn": {"term": "turn.is_u_turn", "fixed": -4},
}
_LEAST_METRES = 1000  # between the ends of a trip that is drawn at random


@dataclass(frozen=True)
class Logger:
    """A point every 10 s, at a speed that is drawn for each trip and varies by a fifth from link to link.

    waits: the share of links at whose end the traveller waits, for up to 40 s.
    at_nodes: whether a track covers its first and last link whole, and not only a random part.
    """

    least_metres: float
    most_metres: float
    noise: float
    waits: float = 0.0
    at_nodes: bool = False

    def __str__(self):
        apart = " to ".join(dict.fromkeys(f"{metres:g}" for metres in (self.least_metres, self.most_metres)))
        return (
            f"{apart} m apart, {self.noise:g} m of noise"
            + ", waits" * bool(self.waits)
            + ", at nodes" * self.at_nodes
        )


def _shanghai(_):
    folder = dataset_folder("shanghai")
    return {
        "links": str(folder / "edge.txt"),
        "nodes": str(folder / "node.txt"),
        "columns": {"link_id": "n_id"},
    }


def _stockholm(_):
    return {"links": str(Path(os.environ["CRL_DATA_DIR"], "stockholm-fmm", "edges.shp").resolve())}


def _berlin(workspace):
    """The streets of Berlin-Mitte. Those of the two greatest capacities are the main roads."""
    source = dataset_folder("berlin-mitte") / "berlin-mitte-center"
    network = {"links": f"{source}_net.tntp", "nodes": f"{source}_node.tntp"}
    return _streets(workspace, network, metres=1609.344, kept="links.length > 0", main="capacity >= 2400")


def _lima(workspace):
    """Those within 4 km of the middle of Lima, Ohio, without the zones' connectors."""
    folder = dataset_folder("gmns-lima")
    network = {"links": str(folder / "link.csv"), "nodes": str(folder / "node.csv")}
    kept = "facility_type != 'hot' AND (a.x - middle.x) ** 2 + (a.y - middle.y) ** 2 < 4000 ** 2"
    return _streets(workspace, network, metres=0.3048, kept=kept, main="facility_type != 'arterial'")


def _streets(workspace, network, *, metres, kept, main):
    """A planning network as straight lines. metres: in a unit of its coordinates."""
    whole = Study({"name": "whole", "network": network, "utility": {"constant": "1"}}, workspace)
    nodes = f"SELECT node_id, x * {metres} AS x, y * {metres} AS y FROM nodes"
    links = f"""
        WITH places AS ({nodes}), middle AS (SELECT median(x) AS x, median(y) AS y FROM places)
        SELECT link_id, from_node, to_node, sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2) AS length,
            if({main}, 'primary', 'residential') AS highway
        FROM links JOIN places a ON a.node_id = from_node JOIN places b ON b.node_id = to_node, middle
        WHERE {kept} ORDER BY link_id
    """
    files = {"links": workspace / "links.csv", "nodes": workspace / "nodes.csv"}
    for query, file in zip((links, nodes), files.values(), strict=True):
        whole.sql(query).write_csv(file)
    return {name: str(file) for name, file in files.items()} | {
        "directions": "forward",
        "coordinates": "planar",
    }


NETWORKS = {"stockholm": _stockholm, "shanghai": _shanghai, "berlin": _berlin, "lima": _lima}


class City:
    """One of NETWORKS. Stockholm is stockholm-fmm in CRL_DATA_DIR (© OpenStreetMap contributors)."""

    def __init__(self, name, workspace):
        self.name, self.workspace = name, workspace
        self.network = NETWORKS[name](workspace)
        with engine_of(self.study()).working() as work:
            network = work.inputs.network
            self.links, self.roads, self._moves = network.links, roads_of(network), network.moves

    def study(self, **trips):
        document = {"name": self.name, "network": self.network, "trips": trips, "utility": UTILITY}
        return Study(document, self.workspace)

    def drawn_routes(self, truth, count, seed):
        """trip_id and link_id. In Shanghai they join the ends of real trips, and else random places."""
        first, last = (self._real_ends if self.name == "shanghai" else self._random_ends)(count, seed)
        ends = {"origin": self.links["from_node"][first], "destination": self.links["to_node"][last]}
        demand = pl.DataFrame(ends | {"trips": 1}).filter(pl.col("origin") != pl.col("destination"))
        return self.study().simulate(parameters=truth, demand=demand, seed=seed).select("trip_id", "link_id")

    def _real_ends(self, count, seed):
        real = pl.read_csv(dataset_folder("shanghai") / "path.csv")
        real = real.sample(count, with_replacement=True, seed=seed)
        return [self._numbers(real[end].cast(pl.String)) for end in ("ori", "des")]

    def _random_ends(self, count, seed):
        part = csgraph.connected_components(self._moves.adjacency(), connection="strong")[1]
        joined = np.flatnonzero(part == np.bincount(part).argmax())
        first, last = np.random.default_rng(seed).choice(joined, (2, 10 * count))
        is_far = np.hypot(*(self.roads.graph.tail[first] - self.roads.graph.head[last]).T) > _LEAST_METRES
        return first[is_far][:count], last[is_far][:count]

    def _numbers(self, link_ids):
        return link_ids.replace_strict(self.links["link_id"], self.links["_link"])

    def seen(self, routes, logger, seed):
        """trip_id, time and coordinates."""
        random, pieces, graph = np.random.default_rng(seed), self.roads.pieces, self.roads.graph
        first_piece = pieces.link.searchsorted(np.arange(len(self.links) + 1))
        routes = routes.with_columns(self._numbers(routes["link_id"]))
        trips, times, places = [], [], []
        for trip, links in routes.group_by("trip_id", maintain_order=True).agg("link_id").rows():
            own = np.concatenate([np.arange(first_piece[link], first_piece[link + 1]) for link in links])
            counts, line = np.diff(first_piece)[links], np.vstack([pieces.start[own], graph.head[links[-1]]])
            speed = random.uniform(logger.least_metres, logger.most_metres) / 10
            speeds = speed * random.lognormal(0, 0.2, len(links))
            seconds = graph.length[links] / speeds
            passed = np.append(0, (pieces.length[own] / speeds.repeat(counts)).cumsum())
            if logger.waits:
                wait = random.uniform(0, 40, len(links) - 1) * (random.random(len(links) - 1) < logger.waits)
                junction = counts.cumsum()[:-1]
                line = np.insert(line, junction, line[junction], axis=0)
                passed = np.append(0, np.insert(np.diff(passed), junction, wait).cumsum())
            start, end = sorted([random.random() * seconds[0], passed[-1] - random.random() * seconds[-1]])
            start, end = (0, passed[-1]) if logger.at_nodes else (start, end)
            times.append(np.append(np.arange(start, end, 10), end))
            places.append(np.column_stack([np.interp(times[-1], passed, axis) for axis in line.T]))
            trips += [trip] * len(times[-1])
        true = np.concatenate(places)
        noisy = self.roads.plane.back(true + random.normal(0, logger.noise, true.shape))
        axes = dict(zip(("lon", "lat") if self.roads.plane.crs else ("x", "y"), noisy.T, strict=True))
        time = (1.7e9 + np.concatenate(times)).round(1)
        return pl.DataFrame({"trip_id": trips, "time": time, **axes})

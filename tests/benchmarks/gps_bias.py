"""The bias that matching leaves in estimates: python tests/benchmarks/gps_bias.py [NETWORK…] [others] [plain]

Each error is against the estimate from the true routes. The targets are 4% with dense points and 6% with
sparse ones. `noise` is the standard deviation that chance alone gives the least certain of the errors.
`others` tries loggers with waits, and with ends at nodes, under the usual parameters and the same targets.
`plain` adds the likeliest routes of fastmm (extra `dev`), taken as they come.
"""

import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from gps_tracks import NETWORKS, TRUTHS, City, Logger
from measure import show

SEED, TRIPS = 7, 12_000
TARGETS = {Logger(50, 170, 10): 0.04, Logger(450, 450, 20): 0.06}
OTHERS = [replace(logger, **change) for change in ({"waits": 0.1}, {"at_nodes": True}) for logger in TARGETS]
NAMES = list(TRUTHS["usual"])


def plainly_matched(city, points, noise):
    """The likeliest route of each track, as fastmm gives it."""
    import fastmm

    network, pieces = fastmm.Network(), city.roads.pieces
    for link, (tail, head) in enumerate(city.roads.nodes.tolist()):
        line = np.vstack([pieces.start[pieces.link == link], city.roads.graph.head[link]])
        network.add_edge(link, source=tail, target=head, geom=[tuple(vertex) for vertex in line.tolist()])
    network.finalize()
    matcher = fastmm.FastMapMatch(network, fastmm.SHORTEST, 3000.0, cache_dir=city.workspace / "fastmm")
    rows, plane, names = [], city.roads.plane, city.links["link_id"]
    for (trip,), track in points.group_by("trip_id", maintain_order=True):
        places = plane.of(track[:, 2:].to_numpy(), plane.crs).tolist()
        result = matcher.match(
            fastmm.Trajectory.from_xy_tuples([tuple(place) for place in places]),
            candidate_search_radius=5.0 * noise,
            gps_error=float(noise),
        )
        segments = [segment for part in result.subtrajectories for segment in part.segments]
        rows += [(trip, names[edge.edge_id]) for segment in segments for edge in segment.edges]
    table = pl.DataFrame(rows, ["trip_id", "link_id"], orient="row")
    return table.filter(pl.struct(pl.all()).ne_missing(pl.struct(pl.all()).shift()))


def estimates(study):
    fitted = study.estimate()["rl"]
    assert fitted.status == "converged"
    return fitted.table.filter(pl.col("parameter").is_in(NAMES)).select("estimate", "std_error").to_numpy().T


def errors(study, best):
    """Against the estimates from the true routes, and the noise, from the variance that points add."""
    (estimate, error), (true, own_error) = estimates(study), best
    return estimate / true - 1, (np.sqrt(np.abs(error**2 - own_error**2)) / np.abs(true)).max()


def shares(links, routes):
    """Of the true links, those that were found; and of those found, the true."""
    found, true = (table.select("trip_id", "link_id").cast(pl.String).unique() for table in (links, routes))
    both = len(found.join(true, on=["trip_id", "link_id"]))
    return both / len(true), both / len(found)


def trial(city, truth, loggers, with_plain):
    """For each logger and matcher: the errors of the estimates, their noise, and the two shares."""
    routes = city.drawn_routes(truth, TRIPS, SEED)
    best = estimates(city.study(path=routes))
    for logger in loggers:
        points = city.seen(routes, logger, SEED)
        ours = city.study(path=points)
        yield logger, "ours", *errors(ours, best), shares(ours.match().links, routes)
        if with_plain:
            links = plainly_matched(city, points, logger.noise)
            plain = city.study(path=links, gap_detour=4, on_invalid="drop")
            yield logger, "plain", *errors(plain, best), shares(links, routes)


def main(arguments):
    networks = [name for name in NETWORKS if name in arguments] or NETWORKS
    truths, loggers = (["usual"], OTHERS) if "others" in arguments else (TRUTHS, TARGETS)
    misses = 0
    show("network", "parameters", "points", "matcher", *NAMES, "noise", "links found", "links true")
    for name, tastes in product(networks, truths):
        with tempfile.TemporaryDirectory() as folder:
            rows = trial(City(name, Path(folder)), TRUTHS[tastes], loggers, "plain" in arguments)
            for logger, matcher, own, noise, found in rows:
                cells = [*(f"{error:+.1%}" for error in own), *(f"{share:.1%}" for share in (noise, *found))]
                show(name, tastes, logger, matcher, *cells)
                target = TARGETS[replace(logger, waits=0.0, at_nodes=False)]
                misses += matcher == "ours" and np.abs(own).max() > target
    print(f"{misses} of {len(networks) * len(loggers) * len(truths)} miss their target.")


if __name__ == "__main__":
    main(sys.argv[1:])

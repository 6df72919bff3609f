"""Ingest of GPS points: their trips matched to the network, with an account of every point."""

from pathlib import Path

import numpy as np
import polars as pl

from pipeline.errors import counted
from pipeline.ingest.columns import with_built_ins
from pipeline.ingest.matched import matched_points, matched_steps, ways_before, with_times
from pipeline.ingest.network import Network
from pipeline.ingest.routes import routes_of
from pipeline.ingest.tracks import FATES, STATUSES
from pipeline.matching.cleaning import LEFT_OUT, Cleaned, cleaned
from pipeline.matching.placing import offset_notes, placed
from pipeline.matching.roads import Roads, build_roads
from pipeline.readers.records import PointRecords
from pipeline.store.workspace import Facts, Workspace, log
from pipeline.study_file.spec import Spec

_LOST_FIXES = 3  # so many in a row are a part of the trip, and no outliers
_WORST = 6


def roads_of(network: Network) -> Roads:
    """Closed links count too: a trip that used one is refused later, and not bent round it."""
    facts = network.stage.facts
    turns = network.turns.filter(pl.col("_source") < facts["links"]).select("_source", "_target")
    nodes = network.links.select("_tail", "_head").to_numpy()
    lines = network.geometry()["_wkb"]
    attributes = network.links.drop("link_id", "from_node", "to_node", "^_.*$")
    return build_roads(lines, nodes, turns.to_numpy(), attributes, lonlat=facts["lonlat"], crs=facts["crs"])


def ingest_points(
    records: PointRecords, network: Network, spec: Spec, folder: Path, *, workspace: Workspace, threads: int
) -> Facts:
    roads = roads_of(network)
    found = cleaned(placed(records, roads, spec.trips.gps_error), 60 * spec.trips.pause_minutes)
    routes, habits = routes_of(found, roads, spec.trips, workspace, threads)
    at_fixes = routes.filter(pl.col("distance").list.len() > 0).select("is_near", "link", "distance")
    fixes = found.fixes.hstack(at_fixes.explode(at_fixes.columns).fill_nan(None))
    trips = _trips(records.tracks, found.trips, spec.time_zone)
    outcomes = _outcomes(trips, found, routes, fixes)
    if habits.error != 1:
        outcomes = outcomes.with_columns((pl.col("gps_error") * habits.error).round(1))

    link_ids = network.links["link_id"]
    entered = matched_steps(routes, found, link_ids)
    steps = entered.drop("time").with_columns(trips["_line"].gather(entered["trip"]))
    if spec.trips.gaps != "break":
        steps = steps.with_columns(ways_before(routes, link_ids))
    clocks = trips.select(
        "trip_id", found.trips["start"], records.tracks["_is_dated"].gather(found.trips["track"])
    )
    entered = with_times(entered.with_columns(pl.col("seq").cast(pl.Int64) + 1), clocks, spec.time_zone)
    problem = pl.when(pl.col("status") == "failed").then("reason")
    worst = _worst(outcomes)
    tables = {
        "outcomes": outcomes,
        "trips": trips.with_columns(_problem=outcomes.select(problem).to_series()),
        "steps": steps,
        "links": entered.select("trip_id", "seq", "link_id", entry_time="time", entry_seconds="seconds"),
        "points": with_times(matched_points(found, fixes, roads.plane, link_ids), clocks, spec.time_zone),
        "worst": worst.join(
            fixes.select("trip", "x", "y", "distance"), on="trip", maintain_order="left_right"
        ),
        "distances": fixes.drop_nulls("distance")
        .group_by(metres=pl.col("distance").floor())
        .len()
        .sort("metres"),
    }
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet")
    facts = _facts(outcomes, fixes, len(records.tracks))
    log.info("Tracks: %s.", ", ".join(f"{facts[status]:,} {status}" for status in STATUSES))
    return facts | {"notes": [*records.notes, *offset_notes(found, roads), *_notes(facts, spec)]}


def _trips(tracks: pl.DataFrame, pieces: pl.DataFrame, zone: str) -> pl.DataFrame:
    """The trips of a track that was cut are `id#1`, `id#2` and so on."""
    trips = tracks[pieces["track"]].with_columns(pieces["_line"], _destination=pl.lit(None, pl.String))
    number = pieces.select(pl.when(pl.len() > 1).then(pl.int_range(pl.len()) + 1).over("track")).to_series()
    names = trips["trip_id"]
    mark = "#"
    while not (ids := (names + mark + number.cast(pl.String)).fill_null(names)).is_unique().all():
        mark += "#"
    trips = trips.with_columns(trip_id=ids)
    if pieces["start"].count():
        minutes = ((pieces["end"] - pieces["start"]) / 60).clip(0)
        trips = with_built_ins(trips, observed_minutes=minutes)
    if trips["_is_dated"].any():
        start = (pieces["start"] * 1e3).cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
        local = start.dt.convert_time_zone(zone).dt.to_string("%Y-%m-%d %H:%M:%S")
        trips = with_built_ins(trips, start_time=pl.when("_is_dated").then(local))
    return trips.drop("_crs", "_is_dated")


def _outcomes(trips: pl.DataFrame, found: Cleaned, routes: pl.DataFrame, fixes: pl.DataFrame) -> pl.DataFrame:
    is_lost, points = pl.col("distance").is_null(), pl.col("points")
    fixes = fixes.with_columns(run=pl.struct("trip", is_lost).rle_id())
    fixes = fixes.with_columns(is_part=is_lost & (pl.len().over("run") >= _LOST_FIXES))
    sums = fixes.group_by("trip").agg(
        fixes=pl.len(),
        fixes_lost=is_lost.sum(),
        part_lost=pl.col("is_part").any(),
        on_route=points.filter(~is_lost).sum(),
        off_route=points.filter(is_lost & pl.col("is_near")).sum(),
        off_network=points.filter(~pl.col("is_near")).sum(),
        median_distance=pl.col("distance").median().cast(pl.Float64).round(1),
        max_distance=pl.col("distance").max().cast(pl.Float64).round(1),
    )
    table = found.trips.with_row_index("trip").cast({"trip": pl.Int32})
    table = table.join(sums, on="trip", how="left", maintain_order="left").with_columns(
        pl.col("fixes", *FATES).fill_null(0), *routes.select("gaps", "jumps", pl.col("links").list.len())
    )
    off_network, off_route = pl.col("off_network"), pl.col("off_route")
    is_failed = pl.col("links") == 0
    has_lost = pl.col("part_lost") | (3 * pl.col("fixes_lost") > pl.col("fixes"))
    reason = (
        pl.when(is_failed & (points - pl.sum_horizontal(*LEFT_OUT.categories) < 2))
        .then(pl.lit("has fewer than two usable points"))
        .when((is_failed | has_lost) & (off_network > 0) & (off_network >= off_route))
        .then(pl.format("has {} of its {} points far from any link", off_network, points))
        .when(is_failed & (pl.col("fixes") < 2))
        .then(pl.lit("does not move"))
        .when(is_failed)
        .then(pl.lit("follows no link far enough, in an allowed direction, to show it"))
        .when(has_lost)
        .then(pl.format("has {} of its {} points off any route that the others allow", off_route, points))
        .when(pl.col("jumps") > 0)
        .then(pl.lit("takes a way that the network lacks or forbids"))
    )
    status = pl.when(is_failed).then(pl.lit("failed")).when(reason.is_not_null()).then(pl.lit("partial"))
    return table.select(
        trips["trip_id"],
        status.otherwise(pl.lit("matched")).alias("status"),
        reason.alias("reason"),
        trips["_file"].alias("file"),
        trips["_line"].alias("line"),
        pl.col("links", "gaps", "points", *FATES).cast(pl.Int64),
        "median_distance",
        "max_distance",
        gps_error="error",
    )


def _worst(outcomes: pl.DataFrame) -> pl.DataFrame:
    """The trips to draw: those with the most points astray, and then those furthest from their links."""
    shown = outcomes.with_row_index("trip").cast({"trip": pl.Int32})
    shown = shown.filter(pl.col("on_route") + pl.col("off_route") > 1)
    keys = [pl.col("status") != "matched", pl.col("off_route") + pl.col("off_network"), "median_distance"]
    return shown.sort(keys, descending=True, nulls_last=True, maintain_order=True).head(_WORST).select("trip")


def _facts(outcomes: pl.DataFrame, fixes: pl.DataFrame, tracks: int) -> Facts:
    distances = fixes["distance"].drop_nulls().to_numpy()
    shares = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0} if len(distances) else {}
    return {
        "tracks": tracks,
        **{status: int((outcomes["status"] == status).sum()) for status in STATUSES},
        **outcomes.select(pl.col("links", "gaps", "points").sum()).row(0, named=True),
        **{f"points_{fate}": int(outcomes[fate].sum()) for fate in FATES},
        "points_merged": int(fixes["points"].sum()) - len(fixes),
        "gps_error": float(np.median(outcomes["gps_error"].to_numpy())),
        "distance": {name: round(float(np.quantile(distances, at)), 1) for name, at in shares.items()},
    }


def _notes(facts: Facts, spec: Spec) -> list[str]:
    notes, trips = [], sum(facts[status] for status in STATUSES)
    if trips > facts["tracks"]:
        notes.append(
            f"Pauses of {spec.trips.pause_minutes:g} minutes or more cut {counted(facts['tracks'], 'track')} "
            f"into {trips:,} trips; pause_minutes under [trips] changes that."
        )
    left_out = [f"{count:,} {FATES[fate]}" for fate in list(FATES)[1:] if (count := facts[f"points_{fate}"])]
    if left_out:
        notes.append(f"Of {counted(facts['points'], 'point')}, these were left out: {', '.join(left_out)}.")
    if facts["failed"]:
        notes.append(
            f"{facts['failed']:,} of {counted(trips, 'trip')} could not be matched, and no estimate uses "
            "them; `crl match` says why."
        )
    return notes

"""The matched routes of GPS trips, stored in batches and found again by each trip's own fixes.

So a run that was killed goes on where it stopped, and new tracks are the only ones to be matched.
"""

import hashlib
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.matching.cleaning import Cleaned
from pipeline.matching.habits import Habits
from pipeline.matching.learning import enough, learned_habits
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Roads
from pipeline.matching.route import follow
from pipeline.matching.track import Track
from pipeline.progress import tracked
from pipeline.store.keys import REVISION, digest
from pipeline.store.workspace import Facts, Workspace, log, read_manifest
from pipeline.study_file.trip_options import TripOptions

_KIND = "routes"
_BATCH_FIXES = 40_000
_DAY = 86_400  # seconds
_SCHEMA = pl.Schema(
    {
        "key": pl.String(),
        "links": pl.List(pl.Int32),
        "entered": pl.List(pl.Float64),
        "arcs": pl.List(pl.Float64),
        "gaps": pl.Int32(),
        "jumps": pl.Int32(),
        "is_near": pl.List(pl.Boolean),
        "link": pl.List(pl.Int32),
        "distance": pl.List(pl.Float32),
    }
)


def routes_of(
    found: Cleaned, roads: Roads, options: TripOptions, workspace: Workspace, threads: int
) -> tuple[pl.DataFrame, Habits]:
    """A row for each trip, with the fields of a `Route`. Its arcs stand row after row in one list."""
    fixes = np.ascontiguousarray(found.fixes.select("x", "y", "clock").to_numpy())
    first = found.fixes["trip"].to_numpy().searchsorted(np.arange(len(found.trips) + 1))
    tracks, keys = {}, []
    for start, end, error in zip(first[:-1], first[1:], found.trips["error"], strict=True):
        keys.append(hashlib.sha256(fixes[start:end].tobytes() + repr(error).encode()).hexdigest()[:32])
        tracks[keys[-1]] = Track(fixes[start:end, :2].copy(), fixes[start:end, 2].copy(), float(error))
    wanted = pl.DataFrame({"key": keys})
    with ThreadPoolExecutor(min(threads, 2)) as pool:  # more would only wait for the interpreter
        by_day = wanted.with_columns(day=found.trips["start"] // _DAY).sort("day", "key", nulls_last=True)
        in_order = {key: tracks[key] for key in by_day["key"]}
        habits = _habits(roads, in_order, workspace, pool, is_error_known=options.gps_error is not None)
        routes = _routes(Matcher.of(roads, habits, options.gap_width, is_final=True), tracks, workspace, pool)
    return wanted.join(routes, on="key", maintain_order="left").drop("key"), habits


def _habits(
    roads: Roads, tracks: dict[str, Track], workspace: Workspace, pool: Executor, *, is_error_known: bool
) -> Habits:
    """Learned from the first of the tracks, so that those of later days change no route."""
    keys = [key for key, track in tracks.items() if len(track.places) > 2]
    if not (keys := keys[: enough(tracks[key] for key in keys)]):
        return Habits()

    def build(_: Path) -> Facts:
        log.info("Learning the travellers' habits from %s trips.", f"{len(keys):,}")
        own = [tracks[key] for key in keys]
        return {"habits": learned_habits(roads, own, is_error_known=is_error_known, each=pool.map)}

    key = digest(REVISION, roads.graph, roads.pieces, roads.nodes, roads.classes, keys, is_error_known)
    return Habits(*workspace.stage("habits", key, build).facts["habits"])


def _routes(matcher: Matcher, tracks: dict[str, Track], workspace: Workspace, pool: Executor) -> pl.DataFrame:
    roads, habits = matcher.roads, matcher.habits._replace(classes=())  # the costs have them, by any number
    roads_key = digest(REVISION, roads.graph, roads.pieces, roads.nodes, matcher.width, matcher.costs, habits)
    parts = [_SCHEMA.to_frame(), *_stored(workspace, roads_key, pl.DataFrame({"key": list(tracks)}))]
    done = {key for part in parts for key in part["key"]}
    missing = [key for key in tracks if key not in done]

    def row(key: str) -> dict[str, object]:
        route = follow(matcher, tracks[key])
        fields = vars(route) | {"arcs": route.arcs.ravel()}
        return {"key": key} | {name: np.asarray(fields[name]).tolist() for name in list(_SCHEMA)[1:]}

    def build(batch: list[str], folder: Path) -> Facts:
        pl.DataFrame(list(pool.map(row, batch)), _SCHEMA).write_parquet(folder / "routes.parquet")
        return {"roads": roads_key, "trips": len(batch)}

    if missing:
        log.info("Matching %s of %s trips.", f"{len(missing):,}", f"{len(tracks):,}")
    number = np.cumsum([len(tracks[key].places) for key in missing], dtype=int) // _BATCH_FIXES
    batches = [part.tolist() for part in np.split(np.array(missing), np.flatnonzero(np.diff(number)) + 1)]
    for batch in tracked(batches if missing else [], "batches of tracks"):
        parts.append(workspace.stage(_KIND, digest(roads_key, batch), partial(build, batch)).read("routes"))
    return pl.concat(parts).unique("key")


def _stored(workspace: Workspace, roads_key: str, wanted: pl.DataFrame) -> list[pl.DataFrame]:
    parts = []
    for folder in sorted((workspace.store / _KIND).glob("*")):
        is_ours = (manifest := read_manifest(folder)) and manifest["facts"].get("roads") == roads_key
        if is_ours and (stage := workspace.find(_KIND, folder.name)):
            parts.append(stage.read("routes").join(wanted, on="key", how="semi"))
    return parts

"""From points to results, each from an empty workspace: python tests/benchmarks/gps_speed.py [ROW…]

CRL_DATA_DIR must hold gps-chicago, from the map construction benchmark (ODbL).
"""

import json
import os
from pathlib import Path

import polars as pl
from gps_tracks import TRUTHS, City, Logger
from measure import show
from rows import run

CHICAGO = """
[network]
links = "links.csv"
nodes = "nodes.csv"
directions = "both"

[trips]
path = {path}

[utility]
length = "link.km"
link_constant = "1"
turn = "turn.is_left OR turn.is_right"
u_turn = {{ term = "turn.is_u_turn", fixed = -10 }}

[holdout]
splits = 0
"""


def chicago(folder):
    source = Path(os.environ["CRL_DATA_DIR"], "gps-chicago").resolve()

    def table(name, columns):
        return pl.read_csv(source / f"chicago_{name}_osm.txt", has_header=False, new_columns=columns)

    nodes, links = table("vertices", ["node_id", "x", "y"]), table("edges", ["id", "u", "v", "flag"])
    ends = links.join(nodes, left_on="u", right_on="node_id").join(nodes, left_on="v", right_on="node_id")
    km = ((pl.col("x") - pl.col("x_right")) ** 2 + (pl.col("y") - pl.col("y_right")) ** 2).sqrt() / 1000
    ends.select(link_id="id", from_node="u", to_node="v", km=km).sort("link_id").write_csv(
        folder / "links.csv"
    )
    nodes.write_csv(folder / "nodes.csv")
    (folder / "study.toml").write_text(CHICAGO.format(path=json.dumps(str(source / "tracks_chicago.zip"))))


def million(folder):
    city = City("shanghai", folder / "drawn")
    routes = city.drawn_routes(TRUTHS["usual"], 36_000, seed=1)
    points = city.seen(routes, Logger(50, 170, 10), seed=1).head(1_000_000)
    assert len(points) == 1_000_000
    stamps = (pl.col("time") * 1000).cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
    points.with_columns(stamps).write_csv(folder / "points.csv", float_precision=6)
    files = "".join(f"{key} = {json.dumps(city.network[key])}\n" for key in ("links", "nodes"))
    rest = 'columns = { link_id = "n_id" }\n[trips]\npath = "points.csv"\n[utility]\nconstant = "1"\n'
    (folder / "study.toml").write_text(f"[network]\n{files}{rest}")


def chicago_rl(row):
    chicago(row.folder)
    fit = row.timed("3 B", "run", row.folder, *row.options)["estimate"]["models"]["rl"]
    assert fit["status"] == "converged", fit["message"]


def chicago_crl(row):
    chicago(row.folder)
    limit = "--set", 'constraints.links={cost="1", bound="3 * least + 150"}', "--model", "crl"
    fit = row.timed("8 B, 2 GB", "estimate", row.folder, *limit, *row.options)["models"]["crl"]
    show(f"… {fit['evaluations']} evaluations", *(p["estimate"] for p in fit["parameters"].values()))
    assert fit["status"] == "converged", fit["message"]


def million_points(row):
    million(row.folder)
    row.clock.tick()
    counts = row.timed("5 B, 2 GB", "match", row.folder, *row.options)
    show("…", *(f"{counts[key]:,} {key}" for key in ("matched", "partial", "failed")))


ROWS = {"chicago-rl": chicago_rl, "chicago-crl": chicago_crl, "million": million_points}

if __name__ == "__main__":
    run(ROWS, [("run", "tracks")])

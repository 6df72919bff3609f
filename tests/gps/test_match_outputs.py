"""What matching gives: weighted ways through the gaps, times on the links, and each point's link."""

import json
import math
from datetime import UTC, datetime
from itertools import accumulate, combinations

import polars as pl
import pytest
from gps_town import PLACES, ROUTE, SIDE, links_of, points, town

from pipeline import InputError

STAIRS = [0, 1, 2, 8, 14, 15, 16, 17]


def with_a_hole(trip_id="a", **logger):
    """No point lies between nodes 2 and 15, where three ways are equally long."""
    return points(STAIRS, trip_id, **logger).filter(~pl.col("time").is_between(36, 104))


def ways_in(cell):
    """Each way's links, with its weight."""
    to_node = {0: {(): 1.0}}
    for source, target, link, log_weight in json.loads(cell):
        onward = {(*way, link): weight * math.exp(log_weight) for way, weight in to_node[source].items()}
        to_node.setdefault(target, {}).update(onward)
    return to_node[max(to_node)]


def test_ways_that_fit_the_points_alike_weigh_alike_however_often_they_turn(tmp_path):
    ways = ways_in(town(tmp_path, with_a_hole()).match().links["gap_ways"].drop_nulls().item())
    direct = {tuple(links_of([2, *between, 15, 16])) for between in ([3, 9], [8, 9], [8, 14])}
    assert [ways[way] for way in direct] == pytest.approx([1, 1, 1], abs=0.01)
    assert 0 < max(weight for way, weight in ways.items() if way not in direct) < 0.1


def test_a_gap_keeps_every_way_that_fits_however_many_there_are(tmp_path):
    """No point lies between nodes 1 and 29, where 70 ways are equally long."""
    rows = points([0, 1, 2, 3, 4, 5, 11, 17, 23, 29, 35], noise=2).filter(~pl.col("time").is_between(16, 184))
    ways = ways_in(town(tmp_path, rows, trips__gap_width=10).match().links["gap_ways"].drop_nulls().item())
    moves = {tuple(1 if n in east else SIDE for n in range(8)) for east in combinations(range(8), 4)}
    direct = [tuple(links_of([*accumulate(way, initial=1), 35])) for way in moves]
    assert [ways[way] for way in direct] == pytest.approx([1] * 70, abs=0.01)


def test_a_gap_does_not_reward_a_traveller_who_wanders(tmp_path):
    """If any way would do, a route that went round and round would be sure to cross the gap."""
    study = town(tmp_path, with_a_hole())
    any_way = town(tmp_path, study.match().links.drop("gap_ways"), trips__gaps="sum")
    limited, unlimited = (
        s.evaluate(parameters={"link_constant": -1.35})["probability"][0] for s in (study, any_way)
    )
    assert unlimited > 3 * limited


@pytest.mark.parametrize("suffix", ["csv", pytest.param("parquet", marks=pytest.mark.slow)])
def test_written_matches_give_the_same_estimate_when_they_are_read_again(tmp_path, suffix):
    """One track leaves the network, so one gap has no ways of its own."""
    astray = pl.col("y") + 3000 * pl.col("time").is_between(36, 104)
    rows = [with_a_hole(), points(ROUTE, "b", every=350, noise=15), points([0, 1, 2, 8, 2, 3, 4], "c")]
    study = town(tmp_path, pl.concat([*rows, points(STAIRS, "d").with_columns(astray)]))
    study.match().write(tmp_path / f"matched.{suffix}")
    again = town(tmp_path, tmp_path / f"matched.{suffix}")
    assert again.sql("SELECT sum(gaps) FROM trips").item() == study.match().trips["gaps"].sum() > 1
    assert again.estimate()["rl"].parameters == pytest.approx(study.estimate()["rl"].parameters, abs=1e-6)
    values = {"link_constant": -2}
    assert again.evaluate(parameters=values).equals(study.evaluate(parameters=values))


def test_a_nested_model_with_a_scale_of_one_gives_tracks_the_same_probability(tmp_path):
    study = town(tmp_path, with_a_hole(), models__rl={}, models__nested={"scale": {"one": "1"}})
    plain = study.evaluate("rl", parameters={"link_constant": -2})["log_probability"]
    nested = study.evaluate("nested", parameters={"link_constant": -2, "scale.one": 0})["log_probability"]
    assert nested[0] == pytest.approx(plain[0], abs=1e-9)


def test_each_link_has_the_time_at_which_it_was_entered(tmp_path):
    """A link takes 20 s, and the traveller waits a minute on the third."""
    start = datetime(2024, 5, 6, 7, tzinfo=UTC).timestamp()
    drive = points(ROUTE, every=70, noise=1)
    wait = pl.concat([drive[7].with_columns(pl.col("time") + seconds) for seconds in range(5, 61, 5)])
    rows = pl.concat([drive[:8], wait, drive[8:].with_columns(pl.col("time") + 60)])
    study = town(tmp_path, rows.with_columns(pl.col("time") + start), time_zone="Europe/Stockholm")
    links = study.match().links
    assert links["entry_seconds"].to_list() == pytest.approx([0, 20, 40, 120, 140, 160, 180], abs=1)
    assert links["entry_time"][3].timestamp() == pytest.approx(start + 120, abs=1)
    assert links["entry_time"][0].hour == 9
    viewed = study.sql("SELECT link_id, entry_seconds FROM matched_links ORDER BY seq")
    assert viewed.equals(links.select(viewed.columns))


def test_each_point_has_its_link_and_distance_or_says_why_not(tmp_path):
    rows = points([0, 1, 2, 3], every=60, noise=0).with_columns(pl.col("y") + 4)
    rows[5, "y"] += 5000
    rows[8, "x"] = None
    study = town(tmp_path, rows)
    found = study.match().points
    assert found["seq"].to_list() == list(range(1, 12))
    assert found["link_id"].to_list() == [*["0-1"] * 4, "1-2", None, "1-2", "2-3", None, "2-3", "2-3"]
    assert found["status"].gather([4, 5, 8]).to_list() == ["on_route", "off_network", "unusable"]
    assert found["distance"].drop_nulls().to_list() == [4] * 9
    assert found.select("x", "y", "seconds").row(1) == pytest.approx((*(PLACES[0] + (60, 4)), 6))
    counted = "SELECT count(link_id), any_value(on_route) FROM matched_points JOIN matches USING (trip_id)"
    assert study.sql(counted).row(0) == (9, 9)
    study.match().write_points(tmp_path / "points.csv")
    assert pl.read_csv(tmp_path / "points.csv")["link_id"].equals(found["link_id"])
    with pytest.raises(InputError, match=r"must end in \.csv or \.parquet"):
        study.match().write_points(tmp_path / "points.gpkg")

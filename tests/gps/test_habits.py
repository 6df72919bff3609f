"""The matcher learns its habits from the tracks, and leaves none of its own in the estimates."""

import logging
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from gps_town import PLACES, SIDE, STREETS, links_of, points, routes, town

from pipeline.ingest.points import roads_of
from pipeline.matching.habits import SETTINGS, Habits
from pipeline.matching.lattice import NO_LINK, START, Lattice
from pipeline.matching.learning import learned_habits
from pipeline.matching.matcher import Matcher
from pipeline.matching.paths import likeliest_path, probabilities, with_drawn_ends
from pipeline.matching.road_classes import road_classes
from pipeline.matching.track import Track
from pipeline.study.study import engine_of

PAIRS = [pair for a, b in STREETS for pair in ((a, b), (b, a))]
LINKS = pl.DataFrame(
    [
        (f"{a}-{b}", a, b, "avenue" if a // SIDE == b // SIDE == 2 else "street", (a * b) % 3)
        for a, b in PAIRS
    ],
    ["link_id", "from_node", "to_node", "kind", "paint"],
    orient="row",
)
TERMS = {"link": "1", "turn": "turn.is_left OR turn.is_right", "avenue": "link.kind = 'avenue'"}
UTILITY = TERMS | {"u_turn": {"term": "turn.is_u_turn", "fixed": -4}}


def roads_in(study):
    with engine_of(study).working() as work:
        return roads_of(work.inputs.network), work.inputs.network.links


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """The town's study, and 300 routes as lists of nodes."""
    study = town(tmp_path_factory.mktemp("driven"), None, links=LINKS, utility=UTILITY)
    ends = np.random.default_rng(0).integers(SIDE**2, size=(2000, 2))
    ends = ends[np.abs(PLACES[ends[:, 0]] - PLACES[ends[:, 1]]).sum(axis=1) >= 1000][:300]
    demand = pl.DataFrame({"origin": ends[:, 0], "destination": ends[:, 1], "trips": 1})
    trips = study.simulate(parameters={"link": -1.8, "turn": -1.5, "avenue": 0.6}, demand=demand, seed=0)
    found = trips.group_by("trip_id", maintain_order=True).agg("link_id")["link_id"].to_list()
    return study, [[int(own[0].split("-")[0]), *(int(link.split("-")[1]) for link in own)] for own in found]


def test_sums_over_routes_are_those_of_a_linear_system(driven):
    roads, _ = roads_in(driven[0])
    matcher, links = Matcher.of(roads, Habits(tastes=(5.0, 0.3, 0.2, 0.7, 0.5)), 8), len(roads.nodes)
    source, target = np.arange(links).repeat(np.diff(roads.graph.first_move)), roads.graph.next_link
    weights = np.zeros((links, links))
    weights[source, target] = np.exp(-1 - matcher.costs.move)  # a link is 200 m long
    between = np.linalg.inv(np.eye(links) - weights)
    first, last = route = np.array([40, 75])
    leaving, arriving = (
        roads.nodes[:, end] == roads.nodes[link, end] for end, link in enumerate((first, last))
    )
    to_link, from_link = np.exp(-1.3) * leaving @ between, between @ arriving
    total = to_link @ arriving
    assert matcher.route_sums.from_each(route[:1], route) == pytest.approx(np.log(total), abs=0.01)
    assert matcher.route_sums.to_each(route, route[1:]) == pytest.approx(np.log(total), abs=0.01)
    choices, times = matcher.route_sums.choices(route)
    flows = to_link[source] * weights[source, target] * from_link[target] / total
    assert np.bincount(choices, times)[: len(flows)] == pytest.approx(flows, abs=0.005)


def test_an_end_that_forces_a_long_way_round_is_weighed_by_that_way(tmp_path):
    """Node 1 is left only for node 0, from which node 2 is four links away. Node 8 is next to it."""
    roads, links = roads_in(town(tmp_path, None, without=[(1, 2), (1, 7), (7, 1), (0, 1)]))
    route = np.array([links["link_id"].index_of(link) for link in links_of([1, 0, 6, 7, 8, 2])])
    sums = Matcher.of(roads, Habits(tastes=(25.0, 0, 0, 0, 0)), 8).route_sums
    assert sums.from_each(route[[0, -1]], route) == pytest.approx([-25, -5], abs=0.01)


def test_ends_are_drawn_by_their_joint_probability():
    """Two starts lead to two ends, by the four arcs between them."""
    source, target = np.array([START, START, 0, 1, 0, 1]), np.array([0, 1, 2, 2, 3, 3])
    others = np.full(6, NO_LINK)
    score, ending = np.log([1, 2, 3, 1, 1, 2]), np.array([-np.inf, -np.inf, 0, 0, -np.inf])
    lattice = Lattice(source, target, others, others, others, others, np.zeros(6), score, 4)
    assert probabilities(lattice, score, ending) == pytest.approx([0.4, 0.6, 0.3, 0.2, 0.1, 0.4])
    assert likeliest_path(lattice, score, ending).tolist() == [1, 5]
    random = np.random.default_rng(0)
    drawn = Counter(
        likeliest_path(lattice, *with_drawn_ends(lattice, score, ending, random))[1] for _ in range(2000)
    )
    assert [drawn[arc] / 2000 for arc in range(2, 6)] == pytest.approx([0.3, 0.2, 0.1, 0.4], abs=0.03)


def test_classes_are_made_of_few_values_and_of_quartiles_for_a_metre():
    length = np.arange(1.0, 101)
    is_slow = np.arange(100) % 5 == 0
    attributes = {"kind": ["a", None] * 50, "same": 1, "lanes": [[1]] * 100, "time": length * (1 + is_slow)}
    classes = road_classes(pl.DataFrame(attributes), length)
    is_even = np.arange(100) % 2 == 0
    assert {tuple(own) for own in classes.T} == {tuple(own) for own in (is_even, ~is_even, is_slow)}


def test_tastes_the_class_that_matters_and_the_logger_are_learned(driven):
    study, ways = driven
    roads, links = roads_in(study)
    tracks = []
    for seed, way in enumerate(ways):
        seen = points(way, every=300, noise=10, seed=seed)
        tracks.append(
            Track(roads.plane.of(seen[:, 2:].to_numpy(), None), seen["time"].to_numpy().copy(), 10.0)
        )
    habits = learned_habits(roads, tracks)
    _, per_link, at_junction, turn, _ = habits.tastes
    costs, is_avenue = Matcher.of(roads, habits, 8).costs, (links["kind"] == "avenue").to_numpy()
    whole = 200 * costs.per_metre + per_link + at_junction
    assert (whole[~is_avenue], whole[is_avenue], turn) == (
        pytest.approx(1.8, abs=0.3),
        pytest.approx(1.2, abs=0.3),
        pytest.approx(1.5, abs=0.2),
    )
    assert len(habits.classes) == 1
    assert habits.spread < 0.06  # the speed is even
    assert np.mean(habits.paces, axis=0)[0] > 0.97
    assert sum(habits.ends[::2]) > 0.9  # at nodes


def test_neither_a_later_day_nor_an_idle_attribute_matches_the_tracks_again(
    driven, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("pipeline.matching.learning._MOST_WORK", 300)
    rows = [
        points(way, str(trip), every=150, seed=trip, start=1.7e9 + 86_400 * (trip >= 50))
        for trip, way in enumerate(driven[1][:60])
    ]
    first = routes(town(tmp_path, pl.concat(rows[:50]), links=LINKS.drop("paint")).match())
    with caplog.at_level(logging.INFO, "crl"):
        later = routes(town(tmp_path, pl.concat(rows[::-1]), links=LINKS).match())
    assert [line for line in caplog.messages if line.startswith("Matching")] == ["Matching 10 of 60 trips."]
    assert first.items() <= later.items()


@pytest.mark.slow
@pytest.mark.real_data
def test_points_six_links_apart_give_the_estimates_of_the_true_routes(tmp_path, monkeypatch):
    """Within the noise that the points add, for travellers who often go round a loop."""
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[1] / "benchmarks"), *sys.path])
    from gps_tracks import TRUTHS, City, Logger

    city = City("stockholm", tmp_path)
    true = city.drawn_routes(TRUTHS["weak constant"], 250, seed=1)
    best, found = (
        city.study(path=trips).estimate()["rl"].table.head(4)
        for trips in (true, city.seen(true, Logger(450, 450, 20), seed=1))
    )
    noise = (found["std_error"] ** 2 - best["std_error"] ** 2).sqrt()
    assert ((found["estimate"] - best["estimate"]).abs() / noise).max() < 2.5


def test_waits_are_learned_to_happen_at_junctions(driven):
    """At a third of the junctions, the traveller stands for three points."""
    roads, _ = roads_in(driven[0])
    random, tracks = np.random.default_rng(0), []
    for way in driven[1][:150]:
        exact = points(way, every=50, noise=0)[:, 2:].to_numpy()
        waits = (np.arange(len(exact)) % 4 == 0) & (random.random(len(exact)) < 1 / 3)
        exact = exact.repeat(1 + 2 * waits, axis=0)
        places = roads.plane.of(exact + random.normal(0, 5, exact.shape), None)
        tracks.append(Track(places, 5.0 * np.arange(len(places)), 5.0))
    standing = np.reshape(learned_habits(roads, tracks).paces, (*SETTINGS, -1))[..., 2]
    assert standing[:, 1, 1].min() > 0.8
    assert standing[0, 0, 0] < 0.02

"""No move depends on how requests are batched, on ticks, or on snapshots."""

import numpy as np
import pytest

from steadyfleet import NO_TIME, Fleet, Settings
from support.cases import (
    DAY,
    HOUR,
    MINUTE,
    MONDAY,
    build,
    feed_in_pieces,
    pick,
    random_case,
    random_weights,
    shifting,
)

COSTS = ["coverage", "latency", "overflow", "shortfall"]
DEMANDS = ["window:3h", "decay:2h", "seasonal:1d", "auto", "inflight"]


def own_cost(x, y):
    return (y + 1) ** 1.5 / (x + 1)  # a node costs something from the moment that it is known


def one_by_one(settings, names, *columns):
    fleet, moves = Fleet(settings), []
    for row in range(len(columns[0])):
        batch = [None if column is None else column[row : row + 1] for column in columns]
        moves += fleet.feed(*batch, names=names)
    return fleet, moves


@pytest.mark.parametrize("seed", range(40))
def test_permanent_demand(seed):
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in rng.permutation(pick(rng, [6, 40, 1500]))]
    case = random_case(rng, [*COSTS, own_cost], names[:5], 30)
    settings = build(case, beta=pick(rng, [1, 20, 500]), capacity=pick(rng, [3, 80.5, 400]))
    nodes = shifting(rng, len(names), pick(rng, [300, 20_000]))
    weights = random_weights(rng, len(nodes))

    whole = Fleet(settings)
    expected = whole.feed(nodes, weights, names=names)
    fleet, moves = feed_in_pieces(rng, settings, names, nodes, weights, pieces=40)
    assert moves == expected
    assert fleet.snapshot() == whole.snapshot()
    if len(nodes) < 1000:
        assert one_by_one(settings, names, nodes, weights)[1] == expected


@pytest.mark.parametrize("seed", range(50))
def test_timed_demand(seed):
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in rng.permutation(12)]
    settings = build(
        random_case(rng, COSTS, names[:4], 12),
        demand=DEMANDS[seed % len(DEMANDS)],
        interval="1h",
        min_stay=pick(rng, [None, None, "25m", "3h"]),
        move_time=pick(rng, [None, "20m", "2h"]),
        timezone="America/New_York",
    )
    nodes = shifting(rng, len(names), 280)
    size = len(nodes)
    gaps = rng.choice([0, 7 * MINUTE, 30 * HOUR, 40 * DAY], size, p=[0.3, 0.685, 0.01, 0.005])
    times = MONDAY + gaps.cumsum() - (rng.random(size) < 0.1) * rng.integers(5 * HOUR, size=size)
    durations = rng.integers(-HOUR // 4, 2 * HOUR, size) // MINUTE * MINUTE
    columns = nodes, random_weights(rng, size), times, durations

    whole = Fleet(settings)
    expected = whole.feed(*columns, names=names)
    for fleet, moves in (
        feed_in_pieces(rng, settings, names, *columns, ticks=True),
        one_by_one(settings, names, *columns),
    ):
        assert moves == expected
        assert fleet.summary() == whole.summary()
    assert whole.requests + sum(whole.summary().rejected.values()) == size


@pytest.mark.parametrize("demand", DEMANDS)
def test_dense_timed_demand(demand):
    rng = np.random.default_rng(1)
    names = [f"n{i}" for i in range(900)]
    settings = Settings(servers=50, cost="shortfall", capacity=6, demand=demand, interval="1h")
    nodes = shifting(rng, len(names), 12_000)
    times = MONDAY + np.sort(rng.integers(6 * HOUR, size=len(nodes)))
    columns = nodes, rng.integers(1, 20, len(nodes)) / 10, times, np.full(len(nodes), HOUR)

    expected = Fleet(settings).feed(*columns, names=names)
    assert len(expected) > 50
    assert feed_in_pieces(rng, settings, names, *columns, pieces=60)[1] == expected


@pytest.mark.parametrize("demand", ["permanent", "inflight", "decay:1h"])
def test_some_requests_without_a_time(demand):
    rng = np.random.default_rng(2)
    names, nodes = list("abcd"), shifting(rng, 4, 80)
    times = np.where(rng.random(80) < 0.4, NO_TIME, MONDAY + np.arange(80) * MINUTE)
    times[:5] = NO_TIME
    columns = nodes, None, times, rng.choice([-1, 9 * MINUTE], 80)
    settings = Settings(servers=5, alpha=1, beta=1, demand=demand)

    whole = Fleet(settings)
    expected = whole.feed(*columns, names=names)
    fleet, moves = one_by_one(settings, names, *columns)
    assert moves == expected
    assert fleet.summary() == whole.summary()


def test_a_move_for_a_request_with_no_time_takes_the_last_time_known():
    settings = Settings(servers=1, cost="coverage", alpha=1, beta=2, placement={"a": 1})
    columns = np.array([0, 0]), None, np.array([1000, NO_TIME])
    for moves in (
        Fleet(settings).feed(*columns, names=["b"]),
        one_by_one(settings, ["b"], *columns)[1],
    ):
        assert [move.time for move in moves] == [1000]


def test_a_row_span_that_is_set_on_the_edge_of_a_slot():
    def demand_after(*batches):
        given = {"servers": 2, "capacity": "1/1m", "demand": "decay:4m"}
        fleet = Fleet(Settings(**given))
        fleet.feed(["a", "a"], times=[MONDAY - MINUTE, MONDAY])
        fleet.configure(Settings(**given, row_span="1m"))
        for times in batches:
            fleet.feed(["a"] * len(times), times=times)
        fleet.advance(MONDAY + 2 * MINUTE)
        return fleet.summary().demand

    assert demand_after([MONDAY, MONDAY - HOUR // 2]) == demand_after(
        [MONDAY], [MONDAY - HOUR // 2]
    )


def test_names_and_indexes_are_the_same_requests():
    nodes = shifting(np.random.default_rng(3), 5, 400)
    names = ["unused", "e", "d", "c", "e", "a"]
    by_index, by_name = Fleet(Settings(servers=7)), Fleet(Settings(servers=7))
    assert by_index.feed(nodes + 1, names=names) == by_name.feed(np.array(names)[nodes + 1])
    assert by_index.summary() == by_name.summary()
    assert "unused" not in by_index.summary().demand

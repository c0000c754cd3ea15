"""The greedy rule of section 5.1, against a plain loop and brute force."""

from fractions import Fraction

import numpy as np
import pytest

from steadyfleet import Fleet, Settings
from support.cases import build, pick, random_case, random_weights, shifting, steps
from support.oracle import Oracle, decimal

RATIONAL = ["coverage", "latency", "overflow"]
NAMES = ["m", "b", "z", "a", "k", "B", "q"]  # first seen in another order than they sort


def play(case, nodes, weights, names=NAMES):
    oracle = Oracle(**case)
    expected = oracle.settle()
    for row, node in enumerate(nodes):
        expected += oracle.request(names[node], 1 if weights is None else float(weights[row]))
    return oracle, expected


@pytest.mark.parametrize("seed", range(120))
def test_the_moves_are_those_of_the_plain_loop(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, RATIONAL, NAMES[:5], 6)
    nodes = shifting(rng, len(NAMES), 120)
    weights = random_weights(rng, len(nodes))
    oracle, expected = play(case, nodes, weights)

    fleet = Fleet(build(case))
    assert steps(fleet.feed(nodes, weights, names=NAMES)) == expected
    summary = fleet.summary()
    assert summary.demand == oracle.y
    assert summary.service_cost == pytest.approx(float(oracle.service_cost()))
    assert summary.optimal_cost == pytest.approx(float(oracle.optimum()))


@pytest.mark.parametrize("seed", range(6))
def test_long_batches_that_are_skipped_whole_lose_no_move(seed):
    rng = np.random.default_rng(seed)
    case = {**random_case(rng, [RATIONAL[seed % 3]], NAMES[:2], 3), "beta": 150, "capacity": 200}
    nodes = shifting(rng, 4, 3000)
    weights = random_weights(rng, len(nodes))
    _, expected = play(case, nodes, weights)
    assert steps(Fleet(build(case)).feed(nodes, weights, names=NAMES)) == expected


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    case = {**random_case(rng, [*RATIONAL, "shortfall"], NAMES[:4], 5), "beta": 1e6}
    demand = dict(zip(NAMES[:4], rng.integers(0, 40, 4) / 2, strict=True))
    oracle, fleet = Oracle(**case), Fleet(build(case))
    for node, weight in demand.items():
        oracle.request(node, weight)
        fleet.request(node, weight)
    assert float(oracle.optimum()) == pytest.approx(float(oracle.brute_force()))
    assert fleet.summary().optimal_cost == pytest.approx(float(oracle.brute_force()))


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_of_a_large_pool_far_from_it(seed):
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in range(12)]
    cost = [*RATIONAL, "shortfall"][seed % 4]
    case = {"servers": 700, "alpha": 1, "beta": 1e20, "cost": cost, "capacity": 7, "nodes": {}}
    case["placement"] = {"n0": 650}
    oracle, fleet = Oracle(**case), Fleet(build(case))
    weights = np.floor(rng.pareto(1, len(names)) * 300)
    fleet.feed(names, weights)
    oracle.x, oracle.y = dict.fromkeys(names, 0), dict(zip(names, weights.tolist(), strict=True))
    assert fleet.summary().optimal_cost == pytest.approx(float(oracle.optimum()), rel=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_shortfall_keeps_the_bound_and_moves_only_when_it_must(seed):
    """Its floats cannot be compared move for move, so each step is checked within rounding."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, ["shortfall"], NAMES[:4], 8)
    oracle, fleet = Oracle(**case), Fleet(build(case))
    for node in (NAMES[i] for i in shifting(rng, 5, 60)):
        oracle.x.setdefault(node, 0)
        oracle.y[node] = oracle.y.get(node, 0) + 1
        threshold = float(decimal(case["alpha"]) * oracle.optimum()) + case["beta"]
        for move in fleet.request(node):
            assert oracle.service_cost() >= threshold - 1e-9
            oracle.x[move.target] += 1
            if move.source:
                oracle.x[move.source] -= 1
        assert oracle.service_cost() < threshold + 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_counts_near_a_billion(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, [RATIONAL[seed % 3]], NAMES[:3], 5)
    case |= {"alpha": 1, "beta": pick(rng, [1, 2, 3]), "capacity": pick(rng, [5e8, 333333333.3])}
    nodes = np.concatenate((np.arange(4), rng.integers(4, size=60)))
    weights = np.concatenate((1e9 - rng.integers(3, size=4), np.ones(60)))
    _, expected = play(case, nodes, weights)
    assert steps(Fleet(build(case)).feed(nodes, weights, names=NAMES)) == expected


def test_alpha_is_read_as_a_decimal():
    assert 1.1 * 50 + 1 > 56, "in floats, the threshold would not be reached"
    fleet = Fleet(Settings(servers=1, cost="coverage", alpha=1.1, beta=1, placement={"a": 1}))
    assert fleet.feed(["a", "b"], [50, 55]) == []
    (move,) = fleet.request("b")
    assert (move.service_cost, move.optimal_cost, move.threshold) == (56, 50, 56)


@pytest.mark.parametrize(("beta", "moves"), [(10**9, 1), (10**9 + 1, 0), ("1000000000.001", 0)])
def test_latency_near_a_billion_is_decided_to_the_last_digit(beta, moves):
    a, b = 10**9 - 0.5, 10**9 + 0.5
    assert Fraction(b) ** 2 / 2 - Fraction(a) ** 2 / 2 == 10**9, "S - S*, where S is about 1.5e18"
    fleet = Fleet(Settings(servers=1, cost="latency", alpha=1, beta=beta, placement={"a": 1}))
    assert len(fleet.feed(["a", "b"], [a, b])) == moves


def test_gains_that_differ_by_less_than_a_float_can_show():
    """A second server saves y²/6 and a first y²/2. Here 3·b² - a² = 2, so b's is worth 1/3 more."""
    a, b = 1, 1
    while a < 10**9:
        a, b = 2 * a + 3 * b, a + 2 * b
    assert 3 * b * b - a * a == 2
    fleet = Fleet(Settings(servers=2, cost="latency", alpha=1, beta=1, placement={"a": 1}))
    fleet.pause()
    fleet.feed(["a", "b"], [a, b])
    assert [move.target for move in fleet.resume()] == ["b"]


def test_it_stops_where_nothing_satisfies_the_bound():
    fleet = Fleet(Settings(servers=3, cost="coverage", alpha=2, beta=0))
    assert steps(fleet.feed(["a", "b"] * 5000)) == [(1, None, "a"), (2, None, "b")]
    assert fleet.summary().threshold == fleet.summary().service_cost == 0


def test_a_resize_keeps_charging_for_the_distance_from_the_start():
    fleet = Fleet(Settings(servers=1, cost="coverage", placement={"a": 1}, charge_moves=True))
    fleet.request("b", 100)
    fleet.resize(2)
    assert fleet.settings.placement == {"a": 1}


@pytest.mark.parametrize("start", ["crowded", "spread"])
def test_the_optimum_of_a_huge_fleet_far_from_it(start):
    """Node i has i + 1 requests, so the best placement leaves the first 10,000 uncovered."""
    names = [f"n{i}" for i in range(100_000)]
    placement = {"n0": 90_000} if start == "crowded" else dict.fromkeys(names[:900], 100)
    fleet = Fleet(Settings(servers=90_000, cost="coverage", placement=placement))
    fleet.pause()
    fleet.feed(names, np.arange(1, len(names) + 1))
    assert fleet.summary().optimal_cost == 10_000 * 10_001 / 2

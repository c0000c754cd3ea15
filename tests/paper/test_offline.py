"""The offline optimum and the bound of (20), against brute force in exact rationals."""

import itertools
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from paper.exact import NAMES, Model, chi, random_model, spreads
from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet.paper import (
    Offline,
    TooLarge,
    combined_cost,
    distance,
    lower_bound,
    offline_optimum,
)


def instance(seed):
    """A small model, often with a reserve, limits or σ′, and weighted requests for it."""
    rng = random.Random(seed)
    model = random_model(rng, nodes=3, servers=3, primed=rng.random() < 0.2)
    model = replace(model, reserve=rng.choice([0, 0, 1]))
    if rng.random() < 0.5:
        limits, left = {}, model.k
        for v in rng.sample(range(len(model.start)), rng.randint(1, len(model.start))):
            least = rng.choice([0, 0, min(left, 1)])
            left -= least
            limits[v] = (least, least + rng.randint(0, 2), rng.choice([1, 2, Fraction(3, 10)]))
        model = replace(model, limits=limits)
    sizes = rng.choice([[1], [1, 2, 5], [0, Fraction(1, 2), Fraction(9, 4), 7]])
    requests = []
    for turn in range(rng.randint(0, 9)):
        requests += [(rng.randrange(len(model.start)), rng.choice(sizes))] * rng.randint(
            1, 1 + turn
        )
    return model, requests


def columns(requests):
    return [NAMES[v] for v, _ in requests], [float(weight) for _, weight in requests]


def test_distance_3_counts_the_fewest_moves_between_placements():
    # The last place stands for the reserve. A search by single moves gives the expected values.
    places = spreads(3, 4)
    for start in places:
        reached, moves = {start}, dict.fromkeys([start], 0)
        for step in (1, 2, 3):
            reached = {
                f
                for f, g in itertools.product(places, reached)
                if sum(abs(a - b) for a, b in zip(f, g, strict=True)) == 2
            }
            moves = dict.fromkeys(reached, step) | moves
        for goal in places:
            one, other = (dict(zip("abc", f, strict=False)) for f in (start, goal))
            assert distance(one, other) == moves[goal]


def test_both_optima_match_brute_force_with_reserves_limits_and_weights():
    moved = 0
    for seed in range(400):
        model, requests = instance(seed)
        fewest, least = model.offline(requests)
        found = offline_optimum(model.settings(), *columns(requests))
        assert found == Offline(fewest, pytest.approx(float(least), rel=1e-12)), seed
        moved += fewest > 1
    assert moved > 50


def test_the_bound_of_20_is_the_least_service_cost_plus_distance():
    for seed in range(300):
        model, requests = instance(seed)
        fleet = Fleet(model.settings())
        fleet.feed(*columns(requests))
        demand = [sum(w for v, w in requests if v == node) for node in range(len(model.start))]
        costs = replace(model, primed=False).costs(demand)
        expected = min(cost + chi(model.start, f) for f, cost in costs.items())
        assert lower_bound(fleet) == pytest.approx(float(expected), rel=1e-12), seed
        end = tuple(fleet.placement.get(name, 0) for name in NAMES[: len(demand)])
        assert combined_cost(fleet) == pytest.approx(float(costs[end] + fleet.moves)), seed


def test_the_bound_the_optimum_and_the_greedy_rule_come_in_that_order():
    for seed in range(300, 400):
        model, requests = instance(seed)
        fleet = Fleet(model.settings())
        fleet.feed(*columns(requests))
        best = offline_optimum(model.settings(), *columns(requests))
        assert best.fewest_moves <= fleet.moves, seed
        assert lower_bound(fleet) - 1e-9 <= best.least_combined_cost, seed
        assert best.least_combined_cost <= combined_cost(fleet) + 1e-9, seed


@pytest.mark.parametrize("weight, moves", [(55, 0), (56, 1)])
@pytest.mark.parametrize("cost", ["coverage", lambda x, y: y * (x == 0)])
def test_reaching_the_threshold_exactly_forces_a_move(cost, weight, moves):
    # In floats, 1.1 · 50 + 1 is above 56.
    settings = Settings(servers=1, cost=cost, alpha=1.1, beta=1, placement={"a": 1})
    assert offline_optimum(settings, ["a", "b"], [50, weight]).fewest_moves == moves


@pytest.mark.parametrize("short, moves", [(0, 1), (1, 0)])
def test_a_call_closer_than_floats_can_show_is_settled_exactly(short, moves):
    # With `latency`, moving the one server saves (y_b² - y_a²) / 2, and S is near 10¹⁸.
    a, b = 10**9, 10**9 + 1
    beta = Fraction(b * b - a * a, 2) + short
    settings = Settings(servers=1, cost="latency", alpha=1, beta=beta, placement={"a": 1})
    assert offline_optimum(settings, ["a", "b"], [a, b]).fewest_moves == moves


def test_a_node_costs_nothing_before_its_first_request():
    # This cost is 6 at an empty node with no demand, so b would call for a move from the start.
    settings = Settings(
        servers=2, cost=lambda x, y: (6 + y) / (x + 1), alpha=1, beta=2, placement={"a": 2}
    )
    assert offline_optimum(settings, ["a", "b"], [100, 1]).fewest_moves == 0


def test_no_requests_cost_only_what_the_limits_force():
    assert offline_optimum(Settings(servers=3), []) == Offline(0, 0)
    assert offline_optimum(Settings(servers=3, nodes={"a": Node(min=2)}), []) == Offline(2, 2)


def test_indexes_into_names_may_leave_names_out_and_repeat_them():
    model = Model("latency", 1, 1, (2, 0))
    requests = [(1, 1), (1, 1), (0, 3), (1, 4)]
    names = [*map(str, range(500)), "b", "a", "b"]
    found = offline_optimum(model.settings(), [500, 502, 501, 500], [1, 1, 3, 4], names)
    assert found == Offline(*map(pytest.approx, map(float, model.offline(requests))))


@pytest.mark.parametrize(
    "servers, nodes, requests, limit",
    [
        (101, 2, 2, "100 servers"),
        (1, 101, 101, "100 nodes"),
        (1, 2, 100_001, "100,000 requests"),
        (100, 100, 100, "20,000 possible placements"),
        (10, 7, 3000, "19,448 possible placements.* 2,570 requests"),  # C(17, 7), with the reserve
    ],
)
def test_an_input_past_a_limit_is_refused_by_name(servers, nodes, requests, limit):
    with pytest.raises(TooLarge, match=limit):
        names = list(map(str, range(nodes)))
        offline_optimum(Settings(servers=servers), np.arange(requests) % nodes, names=names)


@pytest.mark.parametrize("clock", [{"demand": "window:1h"}, {"min_stay": "5m"}])
def test_the_exact_optimum_is_only_for_the_papers_model(clock):
    with pytest.raises(SettingsError, match="the paper's model"):
        offline_optimum(Settings(servers=1, **clock), ["a"])


def test_the_bound_takes_any_size():
    # A server saves 4 while it is kept busy, and takes 1 to bring: 25 go to each node.
    nodes = 20_000
    settings = Settings(servers=10**6, cost="overflow", capacity=4, demand="permanent")
    fleet = Fleet(settings)
    fleet.pause()
    fleet.feed(np.arange(nodes), np.full(nodes, 100.5), names=list(map(str, range(nodes))))
    assert lower_bound(fleet) == nodes * (25 + 0.5)


def test_the_bound_takes_timed_demand():
    fleet = Fleet(Settings(servers=1, cost="coverage", demand="inflight", placement={"a": 1}))
    fleet.feed(["b", "c", "b", "a"], [9, 5, -9, 2], times=[0, 1, 2, 3])
    assert (lower_bound(fleet), combined_cost(fleet)) == (2 + 1, 2 + 2)

"""Servers of different sizes: S* against a full table, and the moves against a plain loop."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet.internal import rule_of
from support.cases import (
    BOUNDS,
    HOUR,
    MINUTE,
    MONDAY,
    build,
    deciding_always,
    feed_in_pieces,
    pick,
    shifting,
)
from support.sized_oracle import SizedOracle

SIZES = [(1, 2, 4, 8), (2, 3, 5, 7), (1, 8), (4, 6, 9)]
COSTS = ["coverage", "latency", "overflow", "shortfall"]
DEMANDS = ["permanent", "window:3h", "decay:2h", "auto", "inflight"]
NAMES = list("abcdef")


def sized_case(rng, costs, names=NAMES, most=40):
    sizes, servers = pick(rng, SIZES), int(rng.integers(18, most))
    nodes = {}
    for number, name in enumerate(names):
        size = sizes[number % len(sizes)]
        nodes[name] = {"size": size, "capacity": int(size * pick(rng, [1, 2, 3]))}
        if rng.random() < 0.2:
            nodes[name] |= pick(rng, [{"max": 2}, {"min": int(number < 2)}, {"priority": 2.5}])
    alpha, beta = pick(rng, BOUNDS)
    case = {"servers": servers, "alpha": alpha, "beta": beta, "cost": pick(rng, costs)}
    return case | {"capacity": 2, "nodes": nodes}


def follow(placement, moves, fleet):
    """Apply moves as a consumer would, and check that the pool is never overfull."""
    rule = rule_of(fleet.settings)

    def used():
        return rule.units(placement)

    for move in moves:
        if move.source and move.target:
            assert rule.node(move.source).size == rule.node(move.target).size
        placement.subtract([move.source] if move.source else [])
        placement.update([move.target] if move.target else [])
        for node, count in ((move.source, move.source_servers), (move.target, move.target_servers)):
            assert count == (placement[node] if node else max(fleet.servers - used(), 0))
        assert move.source or used() <= fleet.servers
    assert +placement == fleet.placement and used() <= fleet.servers


@pytest.mark.parametrize("seed", range(40))
def test_the_optimum_is_that_of_a_full_table(seed):
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in range(pick(rng, [3, 6, 14]))]
    case = sized_case(rng, COSTS, names, 50)
    fleet, oracle = Fleet(build(case)), SizedOracle(**case)
    for is_paused in (False, True):
        weights = rng.integers(0, pick(rng, [8, 60]), len(names))
        fleet.pause() if is_paused else fleet.resume()
        fleet.feed(names, weights)
        oracle.y = fleet.summary().demand
        assert fleet.summary().optimal_cost == pytest.approx(float(oracle.optimum()), abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_moves_are_those_of_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    case = sized_case(rng, ["latency"], NAMES[:4], 26) | {"alpha": 1 + seed % 2 / 50, "beta": 1}
    case["placement"] = {name: own.get("min", 0) for name, own in case["nodes"].items()}
    fleet, oracle, placement = Fleet(build(case)), SizedOracle(**case), Counter(case["placement"])
    fleet.pause()  # Each node gets a demand of its own, so that no two placements cost the same.
    oracle.y = dict(zip(NAMES[:4], rng.random(4).tolist(), strict=True))
    fleet.feed(list(oracle.y), list(oracle.y.values()))
    moves, expected = fleet.resume(), oracle.settle()
    for step, node in enumerate(shifting(rng, 4, 40)):
        weight = rng.random() * 1.15**step
        moves += fleet.request(NAMES[node], weight)
        expected += oracle.request(NAMES[node], weight)
    steps, donors = [], []
    for move in moves:
        donors += [move.source] if move.source else []
        if move.target:
            steps.append((move.requests - 4, sorted(donors), move.target))
            donors = []
    assert steps == expected and len(steps) > 5
    follow(placement, moves, fleet)


@pytest.mark.parametrize("seed", range(12))
def test_close_calls_keep_the_bound_in_fractions(seed):
    rng = np.random.default_rng(seed)
    cost, start = pick(rng, [("latency", 1e9), ("overflow", 0.0)])
    nodes = {name: {"size": size} for name, size in zip("abcd", (1, 1, 2, 2), strict=True)}
    case = {"servers": 7, "alpha": 1, "beta": 1, "cost": cost, "capacity": 0.5, "nodes": nodes}
    fleet, oracle = Fleet(build(case)), SizedOracle(**case)
    fleet.feed(list(nodes), [start] * 4)
    for node in shifting(rng, 4, 24):
        before, oracle.x = fleet.summary(), dict.fromkeys(nodes, 0) | fleet.placement
        moves = fleet.request("abcd"[node], pick(rng, [0.1, 0.25, 1]))
        oracle.y = fleet.summary().demand
        threshold = oracle.optimum() + 1
        assert bool(moves) == (oracle.service_cost() >= threshold), before
        oracle.x = dict.fromkeys(nodes, 0) | fleet.placement
        assert oracle.service_cost() < threshold


def timed_settings(rng, demand, nodes, servers):
    timed = {"interval": "1h", "move_time": pick(rng, [None, "20m"])}
    if demand not in ("permanent", "inflight"):
        timed |= {"deadline": pick(rng, [None, "2h"]), "min_stay": pick(rng, [None, "0", "90m"])}
    return Settings(
        servers=servers,
        demand=demand,
        capacity=2 if demand == "inflight" else "2/1h",
        cost=pick(rng, COSTS[1:]),
        alpha=pick(rng, [None, 1.1]),
        wake=pick(rng, ["auto", "auto", "always", "never"]),
        idle_after=pick(rng, [None, None, "2h"]),
        nodes=nodes,
        **timed,
    )


def traffic(rng, names, size):
    times = MONDAY + np.sort(rng.integers(size * 4 * MINUTE, size=size))
    weights = rng.integers(1, pick(rng, [8, 40]), size) / 4
    return shifting(rng, len(names), size), weights, times, rng.integers(HOUR, size=size)


@pytest.mark.parametrize("seed", range(20))
def test_equal_sizes_change_no_move(seed):
    size, spare, naming = [(2, 0, ["*"]), (8, 5, NAMES), (8, 0, ["*"]), (3, 2, NAMES)][seed % 4]
    results = []
    for each, servers in ((1, 150), (size, 150 * size + spare)):
        rng = np.random.default_rng(seed)
        nodes = dict.fromkeys(naming, Node(size=each)) | {"a": Node(min=1, size=each)}
        fleet = Fleet(timed_settings(rng, DEMANDS[seed % 5], nodes, servers))
        moves = fleet.set_pool(9 * each) + fleet.feed(*traffic(rng, NAMES, 120), names=NAMES)
        moves += fleet.pin("b", 4) + fleet.set_pool(7 * each - 1) + fleet.adopt({"c": 3})
        steps = [(m.time, m.requests, m.reason, m.source, m.target) for m in moves]
        results.append((fleet.settings.in_effect()["beta"], steps))
    assert results[0] == results[1]


@pytest.mark.parametrize("seed", range(20))
def test_the_shortcut_batches_and_snapshots_change_no_move(seed):
    rng = np.random.default_rng(seed)
    sizes = pick(rng, SIZES)
    nodes = {f"{size}-*": Node(size=size, min=int(rng.random() < 0.1)) for size in sizes}
    names = [f"{size}-{i}" for size in (*sizes, "plain") for i in range(2)]
    settings = timed_settings(rng, DEMANDS[seed % 5], nodes, int(rng.integers(9, 50)))
    settings, columns = replace(settings, beta=pick(rng, [1, 4])), traffic(rng, names, 140)

    fleet, moves = feed_in_pieces(rng, settings, names, *columns, ticks=True, pieces=4)
    follow(Counter(), moves, fleet)
    slow, expected = deciding_always(settings, names, *columns)
    assert moves == expected
    assert slow.summary() == fleet.summary()


@pytest.mark.parametrize("seed", range(12))
def test_commands_keep_the_pool_the_limits_and_the_bound(seed):
    rng = np.random.default_rng(seed)
    case = sized_case(rng, COSTS[1:]) | {"alpha": 1, "beta": 2}
    fleet, placement = Fleet(build(case, wake=pick(rng, ["auto", "never"]))), Counter()
    follow(placement, fleet.feed(NAMES, rng.integers(30, size=6)), fleet)
    for _ in range(12):
        node, count = pick(rng, NAMES), int(rng.integers(3))
        resized = replace(fleet.settings.nodes[node], size=int(rng.integers(1, 9)))
        command, *arguments = pick(
            rng,
            [
                ("set_pool", int(rng.integers(45))),
                ("pin", node, count),
                ("hold", node, count),
                ("adopt", {node: count}),
                (
                    "configure",
                    replace(fleet.settings, nodes=fleet.settings.nodes | {node: resized}),
                ),
                ("request", node, 20),
            ],
        )
        try:
            moves = getattr(fleet, command)(*arguments)
        except SettingsError:
            continue
        follow(placement, moves, fleet)
        summary = fleet.summary()
        assert summary.service_cost < summary.threshold
        for name, own in case["nodes"].items():
            least = summary.pinned.get(name, own.get("min", 0))
            most = min(summary.pinned.get(name, own.get("max", 99)), summary.held.get(name, 99))
            assert least - summary.unmet_minimums.get(name, 0) <= placement[name] <= most


def gpus(servers, **more):
    nodes = {"large*": Node(size=8, capacity=80), "medium*": Node(size=2, capacity=20)}
    given = {"cost": "overflow", "capacity": 10, "demand": "permanent", "alpha": 1, "beta": 1}
    return Fleet(
        Settings(servers=servers, **given | more | {"nodes": nodes | more.get("nodes", {})})
    )


def test_a_large_node_wakes_when_it_gains_four_times_what_its_donors_lose_together():
    fleet = gpus(10, beta=1000, wake="auto", placement={"medium": 2, "small": 6})
    fleet.feed(["medium", "small"], [22, 7])
    # Eight units cost the second medium server (2), and all of the small ones (7).
    assert fleet.request("large", 36) == []
    moves = fleet.request("large", 0.5)
    assert [(move.source, move.target) for move in moves] == [
        ("medium", None),
        *[("small", None)] * 6,
        (None, "large"),
    ]
    assert {move.reason for move in moves} == {"wake"}
    assert [move.target_servers for move in moves] == [2, 3, 4, 5, 6, 7, 8, 1]


def test_the_units_of_a_held_or_lost_server_serve_others_at_once():
    nodes = {"large": Node(min=2, priority=3), "medium": Node(min=2)}
    fleet = gpus(20, beta=1000, nodes=nodes)
    fleet.request("small", 200)
    fleet.hold("large", 1)
    assert fleet.placement == {"large": 1, "medium": 2, "small": 8}
    fleet.release("large")
    fleet.set_pool(18)
    assert fleet.placement == {"large": 2, "medium": 1}
    fleet.set_pool(15)
    assert fleet.placement == {"large": 1, "medium": 2, "small": 3}
    assert fleet.summary().unmet_minimums == {"large": 1}


def test_a_large_pool_finds_its_optimum():
    sizes = {"a": 1, "b": 3, "c": 8}
    nodes = {name: Node(size=size) for name, size in sizes.items()}
    fleet = Fleet(Settings(servers=1_000_000, nodes=nodes))
    fleet.pause()
    fleet.feed(list(sizes), [1e6] * 3)
    # With fractions of servers, Σ y² / (x + 1) is least at (Σ y √size)² / (k + Σ size).
    relaxed = (1e6 * sum(size**0.5 for size in sizes.values())) ** 2 / (1_000_000 + 12)
    assert relaxed <= fleet.summary().optimal_cost <= relaxed * (1 + 1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nodes": {"a": Node(size=0)}}, "size must be a whole number from 1 to 128"),
        ({"nodes": {"a": Node(size=0.5)}}, "size must be a whole number"),
        ({"nodes": {"a*": Node(size=16)}}, "size 16 does not fit a pool of 12"),
        ({"nodes": {"a": Node(size=8, min=2)}}, "add up to 16, but there are only 12 units"),
        ({"nodes": {"*": Node(size=8)}, "placement": {"a": 2}}, "holds 16 units"),
        ({"nodes": {"a": Node(size=2)}, "epsilon": 1}, "servers of one size"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(SettingsError, match=message):
        Settings(servers=12, **given)


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_is_found_from_any_placement_and_any_reserve(seed):
    """Gaps between the sizes call for exchanges that leave more in the reserve than they found."""
    rng = np.random.default_rng(seed)
    sizes = pick(rng, [(1, 2, 8), (1, 8), (3, 8), (1, 4, 6)])
    nodes = {
        name: {"size": pick(rng, sizes), "capacity": int(rng.integers(1, 9))} for name in NAMES
    }
    placement = {name: int(rng.integers(3)) for name in NAMES}
    used = sum(nodes[name]["size"] * count for name, count in placement.items())
    case = {
        "servers": max(used + int(rng.integers(4)), 8),
        "alpha": 1,
        "beta": 1e9,
        "cost": "overflow",
    }
    case |= {"capacity": 1, "nodes": nodes, "placement": placement}
    fleet, oracle = Fleet(build(case)), SizedOracle(**case)
    fleet.feed(NAMES, rng.integers(14, size=len(NAMES)))
    oracle.y = fleet.summary().demand
    assert fleet.summary().optimal_cost == oracle.optimum()


@pytest.mark.parametrize(("size", "demand", "servers"), [(2, 63, 1), (2, 70, 2), (1, 63, 2)])
def test_among_sizes_a_server_from_the_reserve_must_pay_for_its_start(size, demand, servers):
    """A start of 5 minutes misses 300 requests, so the server must save 5 a minute."""
    shared = {"cost": "overflow", "capacity": "60/1m", "move_time": "5m", "demand": "window:1m"}
    nodes = {"other": Node(size=size)}
    fleet = Fleet(Settings(servers=100, nodes=nodes, placement={"chat": 1}, **shared))
    fleet.feed(["chat"] * 240, [demand / 12] * 240, MONDAY + np.arange(240) * MINUTE // 12)
    assert fleet.placement == {"chat": servers}

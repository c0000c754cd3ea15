"""Making room on one host for a large replica, on a cluster in memory."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from steadyfleet_pipeline.apply.dry_run import describe
from steadyfleet_pipeline.apply.holds import MARGIN_S
from support.hosts import SimulatedHosts
from support.reconciling import FakeFleet

SIZES = {"a": 1, "b": 1, "two": 2, "four": 4, "big": 8}


def fleet(pool, placement, **settings):
    return FakeFleet(pool, placement, SIZES, **SIZES | settings)


async def test_the_donors_pods_on_one_host_stop_and_no_others():
    hosts = SimulatedHosts(SIZES, "a a a a b b b b", "a a a a a a a a", "a a a a four")
    source = fleet(24, {"a": 8, "b": 4, "four": 1, "big": 1})
    await hosts.run(hosts.reconciler(source, parallel=1), 80)
    assert hosts.ready() == source.desired.goal.placement
    assert (hosts.stopped, hosts.live("big")[0].host, source.holds) == ({"a": 8}, "h1", [])


async def test_small_replicas_restart_elsewhere_where_the_surplus_frees_no_whole_host(caplog):
    caplog.set_level("INFO")
    hosts = SimulatedHosts(SIZES, "a a a a a a b b", "a a b b b b b b")
    source = fleet(16, {"b": 8, "big": 1})
    result = await hosts.reconciler(source, dry_run=True).run_round()
    assert "Would restart 2 of the replicas of b on other hosts." in describe(
        result, source.desired
    )
    await hosts.run(hosts.reconciler(source), 60)
    assert (hosts.ready(), hosts.stopped) == ({"b": 8, "big": 1}, {"a": 8, "b": 2})
    assert "b: scaled from 8 to 6, to clear a host" in caplog.text


@pytest.mark.parametrize(
    ("layout", "placement", "settings", "ordered"),
    [
        (["x a a a a a a a", "x a a a a a a a"], {"a": 6}, {}, ()),
        (
            ["a a a a four", "a a a a b b b b"],
            {"four": 1, "b": 4},
            {"b": (1, 2, 4), "four": (4, 2)},
            (),
        ),
        (
            ["big", "a a a a four", "a a a a b b b b"],
            {"four": 1, "b": 4, "big": 1},
            {"b": (1, 1, 4)},
            (),
        ),
        (["a a a a a a a a", "x a a a a a a a"], {"a": 7}, {"a": (1, 2, 7)}, ("a",)),
    ],
    ids=["others' pods", "a higher priority", "minimums", "a StatefulSet"],
)
async def test_no_donor_stops_where_no_host_can_be_cleared(layout, placement, settings, ordered):
    hosts = SimulatedHosts(SIZES, *layout, ordered=ordered)
    before, had = hosts.ready(), len(hosts.live("big"))
    source = fleet(sum(hosts.capacity.values()), placement | {"big": had + 1}, **settings)
    reconciler = hosts.reconciler(source)
    await hosts.run(reconciler, 30)
    assert (hosts.ready(), source.holds) == (before, [])
    await hosts.run(reconciler, 1)
    assert source.holds == [("big", had, 120 + MARGIN_S)]


async def test_a_statefulset_gives_up_its_highest_numbers():
    hosts = SimulatedHosts(SIZES, "a a a a a a a a", "a a a a a a a a", ordered=["a"])
    await hosts.run(hosts.reconciler(fleet(16, {"a": 8, "big": 1})), 40)
    assert (hosts.stopped, hosts.live("big")[0].host) == ({"a": 8}, "h1")


async def test_a_refused_replica_is_held_for_longer_each_time_until_it_starts():
    hosts = SimulatedHosts(SIZES, "four four", "four four", "", follows=True)
    hosts.rejected, source = {"big"}, fleet(24, {})
    reconciler = hosts.reconciler(source, parallel=1)
    for _ in range(6):
        source.place(big=3)
        while source.desired.goal.placement["big"]:
            await hosts.run(reconciler, 1)
        source.place(four=4)
        result = await hosts.run(reconciler, 3)
        assert hosts.ready() == {"four": 4}
    assert source.holds == [("big", 0, s + MARGIN_S) for s in (120, 240, 480, 960, 1800, 1800)]
    assert result.counts["holds"] == 6

    hosts.capacity["new"], hosts.rejected = 8, set()
    await hosts.run(reconciler, 20)
    assert (source.desired.pool, source.holds[6:]) == (32, [("big", None, 0)])


@pytest.mark.parametrize("operator", [None, {}, {"big": 2}], ids=["ours", "lifted", "replaced"])
async def test_a_held_node_is_tried_with_one_replica_and_freed_once_that_is_ready(operator):
    hosts = SimulatedHosts(SIZES, "", "", "")
    hosts.rejected, source = {"big"}, fleet(24, {"big": 3})
    reconciler = hosts.reconciler(source)
    await hosts.run(reconciler, 140)
    assert source.holds == [("big", 0, 120 + MARGIN_S)]
    if operator is not None:
        source.desired = replace(source.desired, held=operator)
    await hosts.run(reconciler, 30)
    hosts.rejected = set()
    source.place(big=1)
    await hosts.run(reconciler, 30)
    assert source.holds[1:] == ([("big", 1, 1800), ("big", None, 0)] if operator is None else [])


@pytest.mark.parametrize("seed", range(5))
async def test_after_a_loss_the_highest_priority_gets_a_host_that_others_must_leave(seed):
    layout = "big", "a b two four", "a a b b two two", "a a a a four"
    hosts = SimulatedHosts(SIZES, *layout, seed=seed, follows=True)
    source = fleet(32, hosts.ready(), big=(8, 10, 1))
    reconciler = hosts.reconciler(source)
    hosts.lose("h0")
    await hosts.run(reconciler, 14)
    assert (source.desired.goal.servers, hosts.stopped) == (32, {})
    await hosts.run(reconciler, 5)
    assert (source.desired.goal.servers, +hosts.stopped) == (24, {})
    source.place(big=1, a=4, b=2, two=1, four=2)
    await hosts.run(reconciler, 60)
    assert (hosts.ready(), source.holds) == (source.desired.goal.placement, [])
    assert hosts.peak <= 24


async def test_a_lower_priority_gives_up_the_only_whole_host():
    sizes = {"high": 8, "low": 8}
    hosts = SimulatedHosts(sizes, "low", "x x", "x x")
    source = FakeFleet(20, {"high": 1, "low": 1}, sizes, high=(8, 2), low=8)
    await hosts.run(hosts.reconciler(source), 60)
    assert (hosts.ready(), source.holds) == ({"high": 1}, [("low", 0, 120 + MARGIN_S)])


def scatter(chance, pool):
    placement = Counter()
    while fitting := [node for node, size in SIZES.items() if size <= pool]:
        placement[node := chance.choice(fitting)] += 1
        pool -= SIZES[node]
    return dict(placement)


@pytest.mark.parametrize("seed", range(30))
async def test_any_placement_that_fills_the_hosts_is_reached_also_across_kills(seed):
    """Sizes that divide each other always fit, if the larger ones may displace the smaller."""
    chance = random.Random(seed)
    pool, parallel = 8 * chance.randint(2, 5), chance.randint(1, 12)
    hosts = SimulatedHosts(SIZES, *[""] * (pool // 8), seed=seed)
    source = fleet(pool, {}, **{node: (size, size) for node, size in SIZES.items()})
    for _ in range(4):
        before, hosts.stopped = hosts.ready(), Counter()
        source.place(**(placement := scatter(chance, pool)))
        source.wake(*(node for node in placement if node not in before and seed % 2))
        for _ in range(60):
            await hosts.run(hosts.reconciler(source, parallel), chance.randint(1, 10))
            if hosts.ready() == placement:
                break
        assert (hosts.ready(), source.holds) == (placement, [])
        assert hosts.peak <= pool
        # The largest replicas are never displaced, and smaller ones not over and over.
        assert hosts.stopped["big"] == max(0, before.get("big", 0) - placement.get("big", 0))
        assert sum(SIZES[node] * count for node, count in hosts.stopped.items()) <= pool

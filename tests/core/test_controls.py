"""A pool that the cluster reports, pins and holds that expire, and forgetting nodes."""

from dataclasses import replace

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from support.cases import DAY, HOUR, MINUTE, MONDAY, feed_in_pieces, pick, shifting

DEMANDS = ["permanent", "window:3h", "decay:2h", "seasonal:1d", "auto", "inflight"]


def restored(fleet):
    return Fleet.restore(fleet.snapshot())


def overflow(servers, **more):
    given = {"cost": "overflow", "capacity": 1, "demand": "permanent", "alpha": 1, "beta": 1}
    return Fleet(Settings(servers=servers, **given | more))


def with_minimums():
    nodes = {"gold": Node(min=4, priority=3), "a": Node(min=2), "b": Node(min=2)}
    fleet = overflow(10, nodes=nodes)
    fleet.pin("pinned", 2)
    return fleet


@pytest.mark.parametrize(
    ("units", "placement"),
    [
        (9, {"gold": 4, "pinned": 2, "a": 2, "b": 1}),
        (8, {"gold": 4, "pinned": 2, "a": 1, "b": 1}),
        (5, {"gold": 4, "pinned": 1}),
        (3, {"gold": 3}),
        (0, {}),
    ],
)
def test_minimums_give_way_by_priority_and_come_back(units, placement):
    fleet = with_minimums()
    whole = fleet.placement
    fleet.set_pool(units)
    fleet = restored(fleet)
    fleet.request("busy", 100)
    summary = fleet.summary()
    assert (summary.servers, summary.reserve, summary.placement) == (units, 0, placement)
    lacking = {node: count - placement.get(node, 0) for node, count in whole.items()}
    assert summary.unmet_minimums == {node: count for node, count in lacking.items() if count}
    assert "busy" in summary.starved

    fleet.set_pool(12)
    assert (fleet.placement, fleet.summary().unmet_minimums) == (whole | {"busy": 2}, {})


def test_a_shortage_refuses_nothing_that_the_whole_pool_would_allow():
    fleet = with_minimums()
    fleet.set_pool(3)
    fleet.drain("a")
    fleet.pin("pinned", 4)
    fleet.configure(replace(fleet.settings, beta=2))
    assert (fleet.servers, fleet.settings.servers) == (3, 10)
    with pytest.raises(SettingsError, match="add up to 11, but there are only 10"):
        fleet.pin("pinned", 5)

    fleet.set_pool(30)
    fleet.pin("pinned", 20)
    fleet.set_pool(None)
    fleet.pause()
    assert fleet.placement == {"gold": 4, "pinned": 6}


def test_only_a_new_size_in_the_settings_ends_a_reported_pool():
    fleet = overflow(10)
    fleet.set_pool(3)
    fleet.configure(replace(fleet.settings, servers=12))
    assert fleet.servers == 12
    fleet.set_pool(3)
    fleet.resize(12)
    assert fleet.servers == 12


def test_after_a_loss_the_minimum_of_a_pattern_keeps_its_priority():
    nodes = {"gold-*": Node(min=2, priority=5), "plain": Node(min=3)}
    fleet = overflow(8, nodes=nodes, min_stay="1h")
    fleet.feed(["gold-1", "busy"], [1, 50], [MONDAY] * 2)
    assert fleet.placement == {"busy": 3, "gold-1": 2, "plain": 3}
    fleet.set_pool(4)
    assert fleet.placement == {"gold-1": 2, "plain": 2}
    assert fleet.summary().unmet_minimums == {"plain": 1}


@pytest.mark.parametrize("ends", ["by time", "by a request", "by release"])
def test_a_hold_lends_servers_to_others_until_it_ends(ends):
    fleet = overflow(4, nodes={"big": Node(min=3)})
    fleet.request("other", 9, MONDAY)
    fleet.hold("big", 1, 5 * MINUTE)
    fleet = restored(fleet)
    summary = fleet.summary()
    assert (summary.placement, summary.optimal_cost) == ({"big": 1, "other": 3}, 6)
    assert (summary.held, summary.unmet_minimums) == ({"big": 1}, {"big": 2})
    assert summary.held_until == {"big": MONDAY + 5 * MINUTE}

    assert fleet.advance(MONDAY + 5 * MINUTE - 1) == []
    if ends == "by release":
        moves = fleet.release("big")
    else:
        later = MONDAY + HOUR
        moves = fleet.advance(later) if ends == "by time" else fleet.request("other", 1, later)
        assert {(move.time, move.reason) for move in moves} == {(MONDAY + 5 * MINUTE, "limit")}
    assert [(move.source, move.target) for move in moves] == [("other", "big")] * 2
    assert (fleet.summary().held, fleet.release("big")) == ({}, [])


def test_a_pin_expires_unless_a_later_pin_replaces_it():
    fleet = overflow(4)
    fleet.request("busy", 9, MONDAY)
    fleet.pin("a", 1, HOUR)
    fleet.pin("b", 1, HOUR)
    fleet.pin("b", 2)
    assert fleet.summary().pinned_until == {"a": MONDAY + HOUR}
    fleet.advance(MONDAY + DAY)
    assert (fleet.summary().pinned, fleet.placement) == ({"b": 2}, {"b": 2, "busy": 2})


@pytest.mark.parametrize("demand", DEMANDS)
def test_a_hold_expires_in_a_fleet_that_has_had_no_request(demand):
    fleet = overflow(4, demand=demand, nodes={"big": Node(min=3)})
    fleet.hold("big", 0, HOUR)
    assert fleet.summary().held_until == {"big": None}
    assert fleet.advance(MONDAY) == fleet.advance(MONDAY + HOUR - 1) == []
    assert len(restored(fleet).advance(MONDAY + HOUR)) == 3


@pytest.mark.parametrize(
    "command",
    [
        lambda fleet: fleet.set_pool(-1),
        lambda fleet: fleet.hold("a", 1, 0),
        lambda fleet: fleet.hold("a", 1.5, HOUR),
        lambda fleet: fleet.pin("a", 1, "2h"),
        lambda fleet: fleet.forget("unknown"),
        lambda fleet: fleet.forget("pinned"),
        lambda fleet: fleet.forget("gold"),
    ],
)
def test_a_refused_command_changes_nothing(command):
    fleet = with_minimums()
    before = fleet.snapshot()
    with pytest.raises(SettingsError):
        command(fleet)
    assert fleet.snapshot() == before


@pytest.mark.parametrize("demand", DEMANDS)
def test_a_forgotten_node_leaves_no_trace_and_the_others_keep_their_demand(demand):
    queue = {} if demand in ("permanent", "inflight") else {"capacity": "1/1h", "deadline": "3h"}
    fleet = overflow(4, demand=demand, interval="1h", nodes={"named": Node()}, **queue)
    for hour in range(30):
        fleet.feed(["old", "named", "kept"], [9, 2, 3], [MONDAY + hour * HOUR] * 3)
    now = MONDAY + 29 * HOUR + MINUTE
    fleet.feed(["new", "kept"], [1, 500], [now] * 2)
    fleet.hold("old", 2, DAY)
    before = fleet.summary().demand

    fleet.forget("old")
    fleet.forget("named")
    summary = restored(fleet).summary()
    assert summary.demand == {"kept": before["kept"], "new": before["new"], "named": 0}
    assert "old" not in repr(summary).replace("threshold", "")
    fleet.advance(now + DAY)
    assert fleet.summary().demand["named"] == 0

    fleet.configure(replace(fleet.settings, nodes={}))
    for node in fleet.summary().demand:
        fleet.forget(node)
    fleet.advance(now + 2 * DAY)
    assert (fleet.summary().demand, fleet.summary().reserve) == ({}, 4)
    assert fleet.request("old", 9, now + 2 * DAY)


@pytest.mark.parametrize("demand", DEMANDS)
def test_a_flood_of_names_keeps_no_real_node_out(demand, monkeypatch):
    monkeypatch.setattr("steadyfleet._engine.state.MAX_NODES", 32)
    settings = overflow(3, demand=demand, interval="1h", beta=1, nodes={"named": Node()}).settings
    names = ["old", "real", *(f"junk-{i}" for i in range(300))]
    nodes = np.insert(np.arange(2, 302), [0, *range(150, 300, 5)], [0] + [1] * 30)
    columns = nodes, np.where(nodes == 1, 1, 0.01), MONDAY + np.arange(len(nodes)) * MINUTE // 2

    whole = Fleet(settings)
    expected = whole.feed(*columns, names=names)
    summary = whole.summary()
    assert (summary.requests, summary.rejected) == (len(nodes), {})
    assert "real" in summary.placement
    assert {"old", "named"} <= summary.demand.keys() and len(summary.demand) <= 32
    fleet, moves = feed_in_pieces(np.random.default_rng(0), settings, names, *columns, pieces=99)
    assert (moves, fleet.summary()) == (expected, summary)

    for number in range(20):
        fleet.pin(f"new-{number}", 0)
    assert len(fleet.summary().demand) <= 32


def test_only_nodes_with_servers_or_settings_fill_a_fleet(monkeypatch):
    monkeypatch.setattr("steadyfleet._engine.state.MAX_NODES", 3)
    fleet = overflow(2, nodes={"named": Node()})
    fleet.feed(list("abcda"))
    assert (fleet.requests, fleet.summary().rejected) == (3, {"too_many_nodes": 2})
    with pytest.raises(SettingsError, match="at most"):
        fleet.pin("c", 1)


@pytest.mark.parametrize("seed", range(24))
def test_controls_do_not_depend_on_batches_or_snapshots(seed):
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c", "ft-1", "ft-2"]
    settings = overflow(
        12,
        demand=DEMANDS[seed % len(DEMANDS)],
        interval="1h",
        min_stay=pick(rng, [None, "50m"]),
        wake=pick(rng, ["never", "auto", "always"]),
        nodes={
            "a": Node(min=2, priority=2),
            "b": Node(min=1),
            "ft-*": Node(min=seed % 4 // 3),
        },
    ).settings
    nodes = shifting(rng, len(names), 160)
    times = MONDAY + np.arange(160) * 5 * MINUTE - rng.integers(9 * MINUTE, size=160)
    whole, single = Fleet(settings), Fleet(settings)
    for start in range(0, 160, 16):
        node, count, length = pick(rng, names), int(rng.integers(3)), int(rng.integers(1, 2 * HOUR))
        command, *arguments = pick(
            rng,
            [
                ("set_pool", int(rng.integers(15))),
                ("hold", node, count, length),
                ("pin", node, count, length),
                ("release", node),
            ],
        )
        single = restored(single)
        assert getattr(whole, command)(*arguments) == getattr(single, command)(*arguments)
        rows = slice(start, start + 16)
        expected, moves = whole.feed(nodes[rows], None, times[rows], names=names), []
        for node, time in zip(nodes[rows], times[rows], strict=True):
            moves += single.request(names[node], 1, int(time))
            summary = single.summary()
            assert summary.reserve >= 0 and summary.service_cost < summary.threshold
            assert all(summary.placement.get(n, 0) <= most for n, most in summary.held.items())
        assert (moves, summary) == (expected, whole.summary())

"""Waking, idling, patterns and starved nodes, against arithmetic."""

import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet._settings.settings import rule_of
from support.cases import HOUR, MINUTE, MONDAY


def fleet_of(servers, **more):
    """A node's only server is worth its demand, and the bound itself never moves one."""
    given = {"cost": "coverage", "demand": "permanent", "alpha": 1, "beta": 10**6} | more
    return Fleet(Settings(servers=servers, **given))


def ask(fleet, node, weight=1, after=0):
    return brief(fleet.request(node, weight, MONDAY + after))


def brief(moves):
    return [(move.reason, move.source, move.target) for move in moves]


def test_permanent_demand_has_no_waking_and_no_stay_unless_they_are_set():
    settings = Settings(servers=9, capacity="4/1s", demand="permanent", move_time="5m")
    assert not {"wake", "min-stay"} & settings.in_effect().keys()
    assert Fleet(settings).request("a") == []


def test_a_wake_takes_from_the_reserve_and_then_needs_four_times_the_loss():
    fleet = fleet_of(2, wake="auto")
    assert ask(fleet, "a", 3) + ask(fleet, "b", 2) == [("wake", None, "a"), ("wake", None, "b")]
    assert ask(fleet, "c", 8) == []
    assert fleet.summary().starved == ("c",)
    assert ask(fleet, "c", 0.5) == [("wake", "b", "c")]


def test_a_wake_that_a_stay_held_up_comes_when_the_stay_ends():
    fleet = fleet_of(1, wake="auto", nodes={"a": Node(min_stay="10m")})
    ask(fleet, "a")
    assert ask(fleet, "b", 5, MINUTE) == []
    (move,) = fleet.advance(MONDAY + HOUR)
    assert (move.reason, move.target, move.time) == ("wake", "b", MONDAY + 10 * MINUTE)


def test_a_stay_does_not_call_back_servers_that_a_command_took():
    fleet = fleet_of(1, beta=5, min_stay="10m", nodes={"b": Node(min_stay="0")})
    assert ask(fleet, "a", 5) + ask(fleet, "b", 5) == [("bound", None, "a")]
    assert brief(fleet.pin("b", 1)) == [("command", "a", "b")]
    assert fleet.unpin("b") == []


def test_each_node_stays_for_its_own_move_time():
    rule = rule_of(
        Settings(servers=1, capacity="1/1s", move_time="5m", nodes={"a": Node(move_time="9m")})
    )
    assert (rule.node("a").min_stay_ms, rule.node("b").min_stay_ms) == (9 * MINUTE, 5 * MINUTE)


def test_always_goes_by_priority_while_the_pool_lasts():
    fleet = fleet_of(2, wake="always", nodes={"vip": Node(priority=2)})
    assert ask(fleet, "b", 0) + ask(fleet, "c", 9) == [("wake", None, "b"), ("wake", None, "c")]
    assert ask(fleet, "a", 99) == [], "among equals, those that have a server keep it"
    assert ask(fleet, "vip", 0) == [("wake", "c", "vip")]
    assert fleet.summary().starved == ("a", "c")


def test_always_is_a_limit_that_the_optimum_respects():
    fleet = fleet_of(1, beta=1, nodes={"a": Node(wake="always")})
    ask(fleet, "a")
    assert ask(fleet, "b", 50) == []
    assert (fleet.summary().service_cost, fleet.summary().optimal_cost) == (50, 50)


def test_an_idle_node_goes_down_to_its_min_until_its_next_request():
    fleet = fleet_of(
        3, cost="latency", beta=1, placement={"a": 3}, nodes={"a": Node(min=1, idle_after="1h")}
    )
    ask(fleet, "a", 12)
    assert fleet.advance(MONDAY + HOUR - 1) == []
    assert brief(fleet.advance(MONDAY + 5 * HOUR)) == [("idle", "a", None)] * 2
    assert ask(fleet, "a", 1, 6 * HOUR) == [("bound", None, "a")] * 2


def test_idling_waits_for_a_stay_and_for_a_paused_fleet():
    fleet = fleet_of(1, wake="auto", idle_after="1m", min_stay="5m")
    ask(fleet, "a")
    assert [move.time for move in fleet.advance(MONDAY + HOUR)] == [MONDAY + 5 * MINUTE]
    assert fleet.summary().starved == ()

    ask(fleet, "a", 1, HOUR)
    fleet.pause()
    assert fleet.advance(MONDAY + 2 * HOUR) + ask(fleet, "b", 9, 2 * HOUR) == []
    assert brief(fleet.resume()) == [("idle", "a", "b")]


def test_a_node_with_a_request_under_way_is_not_idle():
    fleet = fleet_of(1, demand="inflight", wake="auto", idle_after="10m")
    fleet.request("a", 1, MONDAY, duration=HOUR)
    assert fleet.advance(MONDAY + HOUR - 1) == []
    assert brief(fleet.advance(MONDAY + HOUR + 10 * MINUTE)) == [("idle", "a", None)]


def test_a_sum_of_zero_is_no_request():
    fleet = Fleet(Settings(servers=1, capacity="1/1m", row_span="1m", wake="always", min_weight=5))
    assert fleet.feed(["a"] * 3, [0] * 3, [MONDAY + m * MINUTE for m in range(3)]) == []
    assert (fleet.summary().starved, fleet.summary().demand) == ((), {"a": 0})


def test_a_node_is_starved_for_15_minutes_unless_it_is_kept_empty_on_purpose():
    fleet = fleet_of(1, demand="window:1m", nodes={"off": Node(max=0)})
    fleet.drain("drained")
    fleet.restrict(["zero"])
    fleet.feed(["off", "drained", "zero", "a"], [1, 1, 0, 0.1], [MONDAY] * 4)
    fleet.pause()
    fleet.advance(MONDAY + 15 * MINUTE - 1)
    assert fleet.summary().starved == ("a", "zero")
    fleet.advance(MONDAY + 15 * MINUTE)
    assert fleet.summary().starved == ()


def test_a_pattern_makes_no_node_and_gives_way_to_what_is_more_specific():
    nodes = {
        "ft-1": Node(max=3),
        "ft-*": Node(max=2, deadline="5m"),
        "*": Node(max=1, deadline="1m", utilization=0.5),
    }
    for order in (nodes, dict(reversed(nodes.items()))):
        settings = Settings(servers=9, capacity="10/1m", nodes=order)
        fleet = Fleet(settings)
        assert list(fleet.summary().demand) == ["ft-1"]
        fleet.feed(["ft-1", "ft-2", "chat"], [99] * 3, [MONDAY] * 3)
        assert fleet.placement == {"ft-1": 3, "ft-2": 2, "chat": 1}
        own = rule_of(settings).node("ft-1")
        assert (own.deadline_ms, own.planned_capacity) == (5 * MINUTE, 5)


def test_the_min_of_a_pattern_holds_from_the_first_request_while_the_pool_lasts():
    fleet = fleet_of(4, nodes={"ft-?": Node(min=2), "chat": Node(min=1)})
    assert brief(fleet.settle()) == [("limit", None, "chat")]
    fleet.feed(["ft-b", "ft-a", "ft-c"])
    assert fleet.placement == {"chat": 1, "ft-a": 1, "ft-b": 2}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"wake": "sometimes"}, "wake must be auto, always or never"),
        ({"deadline": "2"}, "deadline must be a duration with a unit"),
        ({"idle_after": "5ms"}, "idle-after must be at least 1s, or 0"),
        ({"min_weight": -1}, "min-weight must be from 0"),
        ({"expire_after": "1h"}, "expire-after has no effect on auto"),
        ({"capacity": None, "deadline": "2m"}, "a deadline needs to know how fast"),
        ({"capacity": 4, "demand": "inflight", "row_span": "1m"}, "row-span is for rows that sum"),
        ({"capacity": 4, "demand": "inflight", "nodes": {"a*": Node(deadline="1m")}}, "'a\\*': a"),
        ({"nodes": {"a": Node(cost="latency", utilization=0.5)}}, "'a': utilization has no effect"),
        ({"nodes": {f"{i}*": Node() for i in range(257)}}, "at most 256 patterns"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(SettingsError, match=message):
        Settings(**{"servers": 4, "capacity": "4/1s"} | given)

"""The demand models, against arithmetic."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings
from steadyfleet._engine.demand import inflight
from steadyfleet.internal import next_change
from support.cases import DAY, HOUR, MINUTE, MONDAY, SECOND, build, random_case, shifting, steps
from support.oracle import Oracle

RATES = ["window:1h", "decay:10m", "seasonal:1d", "auto"]


def fleet_of(demand, capacity="10/1m", servers=10, **more):
    return Fleet(Settings(servers=servers, capacity=capacity, demand=demand, **more))


def steady(fleet, node, start, length, every):
    times = np.arange(start, start + length, every)
    return fleet.feed([node] * len(times), times=times)


def y(fleet, node="a"):
    return fleet.summary().demand[node]


@pytest.mark.parametrize("demand", RATES)
def test_steady_traffic_reads_as_its_rate_from_the_second_interval_on(demand):
    fleet = fleet_of(demand)
    steady(fleet, "a", MONDAY, 5 * MINUTE, 2 * SECOND)
    for start in range(MONDAY + 5 * MINUTE, MONDAY + 90 * MINUTE, 100 * SECOND):
        steady(fleet, "a", start, 100 * SECOND, 2 * SECOND)
        assert y(fleet) == pytest.approx(30, rel=1e-5)


def test_a_window_holds_exactly_its_last_hour():
    fleet = fleet_of("window:1h", "1/1h")
    steady(fleet, "a", MONDAY, HOUR, MINUTE)
    for minutes, expected in ((60, 60), (90, 30), (115, 5), (120, 0)):
        fleet.advance(MONDAY + minutes * MINUTE)
        assert y(fleet) == expected


def test_a_burst_shows_before_the_slot_ends():
    fleet = fleet_of("window:1h", "1/1h")
    steady(fleet, "a", MONDAY, 2 * HOUR, MINUTE)
    fleet.feed(["b"] * 7, times=[MONDAY + 2 * HOUR] * 7)
    assert y(fleet, "b") == 7


def test_decay_halves_in_its_half_life():
    fleet = fleet_of("decay:10m")
    steady(fleet, "a", MONDAY, 6 * HOUR, SECOND)
    fleet.advance(MONDAY + 6 * HOUR + 10 * MINUTE)
    assert y(fleet) == pytest.approx(30)


def test_rates_that_are_equal_decide_alike():
    rng = np.random.default_rng(0)
    nodes, times = shifting(rng, 5, 40_000), MONDAY + np.arange(40_000) * 20
    first, second = (
        fleet_of(None, rate).feed(nodes, times=times, names=list("abcde"))
        for rate in ("5/1s", "300/1m")
    )
    assert len(first) > 10
    assert first == second


def rush(fleet, days, zone="UTC", start=datetime(2026, 1, 5)):  # noqa: DTZ001
    """Each day, a has 40 requests from 09:00 and b has 40 from 17:00, local time."""
    for day in range(days):
        for node, hour in (("a", 9), ("b", 17)):
            steady(fleet, node, local(start, day, hour, zone), HOUR, 90 * SECOND)


def local(start, day, hour, zone):
    moment = (start + timedelta(days=day, hours=hour)).replace(tzinfo=ZoneInfo(zone))
    return int(moment.timestamp()) * 1000


@pytest.mark.parametrize("demand", ["seasonal:1d", "seasonal:7d", "auto"])
def test_servers_are_there_before_the_rush(demand):
    fleet = fleet_of(demand, "10/1h", servers=4)
    rush(fleet, 21)
    fleet.advance(MONDAY + 21 * DAY + 9 * HOUR)
    assert y(fleet) == pytest.approx(40, rel=0.1)
    assert fleet.placement == {"a": 4}


@pytest.mark.parametrize("start", [(2026, 2, 20), (2026, 10, 16)], ids=["spring", "autumn"])
def test_profiles_follow_the_zone_through_a_clock_change(start):
    zone, start = "America/New_York", datetime(*start)  # noqa: DTZ001
    fleet = fleet_of("seasonal:1d", "10/1h", timezone=zone)
    rush(fleet, 16, zone, start)
    assert local(start, 16, 9, zone) - local(start, 15, 9, zone) != DAY
    fleet.advance(local(start, 16, 8, zone))
    assert y(fleet) < 1
    fleet.advance(local(start, 16, 9, zone))
    assert y(fleet) == pytest.approx(40, rel=0.01)


@pytest.mark.parametrize("demand", ["seasonal:1d", "auto"])
def test_forecasts_look_a_move_time_ahead(demand):
    fleet = fleet_of(demand, "10/1h", move_time="2h", nodes={"b": Node(move_time="30m")})
    rush(fleet, 21)
    fleet.advance(MONDAY + 21 * DAY + 7 * HOUR)
    assert y(fleet, "a") == pytest.approx(40, rel=0.1)
    steady(fleet, "a", MONDAY + 21 * DAY + 9 * HOUR, HOUR, 90 * SECOND)
    fleet.advance(MONDAY + 21 * DAY + 16 * HOUR)
    assert y(fleet, "b") == pytest.approx(20, rel=0.1), "half of 16:30 to 17:30 is in the rush"


def test_auto_follows_a_shift_that_no_profile_foretold():
    fleet = fleet_of("auto", "10/1h")
    steady(fleet, "a", MONDAY, 20 * DAY, 2 * MINUTE)
    steady(fleet, "b", MONDAY + 20 * DAY, 6 * HOUR, 2 * MINUTE)
    assert y(fleet, "b") > 27
    assert y(fleet, "a") < 3


def test_auto_follows_a_hot_spot_on_top_of_a_rush():
    """On every third day, a has 30 more requests in each hour, the 40 of its rush included."""
    fleet = fleet_of("auto", "10/1h")
    for hour in range(20 * 24 + 9):
        count = 40 * (hour % 24 == 9) + 30 * (hour // 24 % 3 == 2)
        fleet.request("a", count, MONDAY + hour * HOUR)
    fleet.advance(MONDAY + 20 * DAY + 9 * HOUR)
    assert y(fleet) == pytest.approx(70, rel=0.1)


@pytest.mark.parametrize("demand", RATES)
def test_a_young_fleet_places_each_server_about_once(demand):
    rng = np.random.default_rng(4)
    nodes = rng.choice(8, 2400, p=np.arange(1, 9) / 36)
    times = MONDAY + 59 * SECOND + np.arange(len(nodes)) * 250  # it starts just before an edge
    moves = fleet_of(demand, "6/1m", servers=40).feed(nodes, times=times, names=list("abcdefgh"))
    assert not [move for move in moves if move.source and move.requests < 100]
    assert len(moves) <= 50


@pytest.mark.parametrize("demand", [*RATES, "inflight"])
def test_a_long_silence_takes_few_steps_and_idle_nodes_are_forgotten(demand):
    fleet = Fleet(Settings(servers=1, demand=demand, nodes={"listed": Node()}))
    fleet.feed(["idle", *["held"] * 99], times=[MONDAY] * 100, durations=[HOUR] * 100)
    later, events = MONDAY + 100 * 365 * DAY, 0
    while (time := next_change(fleet)) < later:
        fleet.advance(time)
        events += 1
    fleet.request("new", weight=0, time=later)
    assert events < 400
    assert fleet.summary().demand == pytest.approx({"held": 0, "listed": 0, "new": 0}, abs=1e-9)


@pytest.mark.parametrize("demand", ["window:1h", "decay:10m"])
def test_a_late_request_counts_as_if_it_had_been_on_time(demand):
    times = MONDAY + np.arange(200) * 30 * SECOND
    in_order, late = fleet_of(demand), fleet_of(demand)
    in_order.feed(["a"] * 200, times=times)
    late.feed(["a"] * 200, times=np.r_[times[:150], times[160:], times[150:160]])
    for fleet in (in_order, late):
        fleet.advance(MONDAY + 105 * MINUTE)
    assert y(late) == pytest.approx(y(in_order))
    assert late.summary().rejected == {}


def test_a_request_too_late_to_count_is_reported():
    fleet = fleet_of("window:1h")
    fleet.feed(["a", "b", "c"], times=[MONDAY, MONDAY - 59 * MINUTE, MONDAY - 60 * MINUTE])
    assert fleet.summary().demand == {"a": 1, "b": 1}
    assert (fleet.requests, fleet.summary().rejected) == (2, {"late": 1})


@pytest.mark.parametrize("seed", range(25))
def test_inflight_is_the_plain_loop_over_beginnings_and_ends(seed):
    rng = np.random.default_rng(seed)
    names = list("dcbae")
    case = random_case(rng, ["coverage", "latency", "overflow"], names[:3], 6)
    nodes, weights = shifting(rng, 5, 80), rng.integers(1, 4, 80)
    times, durations = MONDAY + np.sort(rng.integers(500, size=80)), rng.integers(1, 90, 80)
    events = [(times[i], 1, i, weights[i]) for i in range(80)]
    events += [(times[i] + durations[i], 0, i, -weights[i]) for i in range(80)]
    oracle = Oracle(**case)
    expected = oracle.settle()
    for _, _, row, weight in sorted(events):
        expected += oracle.request(names[nodes[row]], int(weight))

    fleet = Fleet(build(case, demand="inflight"))
    moves = fleet.feed(nodes, weights, times, durations, names) + fleet.advance(MONDAY + SECOND)
    assert steps(moves) == expected
    assert not any(fleet.summary().demand.values())


def test_an_end_whose_beginning_was_missed_hides_nothing():
    fleet = Fleet(Settings(servers=1, demand="inflight"))
    fleet.feed(["a"] * 5, [-1, -1, 1, 1, -1])
    assert y(fleet) == 1


def test_rounding_leaves_nothing_in_flight():
    fleet = Fleet(Settings(servers=1, demand="inflight"))
    fleet.feed(["a", "a"], [1e12, 0.3], [MONDAY, MONDAY], [1, 2])
    fleet.advance(MONDAY + MINUTE)
    assert y(fleet) == 0


def test_past_the_limit_ends_are_merged_and_none_is_lost(monkeypatch):
    monkeypatch.setattr(inflight, "MAX_IN_FLIGHT", 10)
    fleet = Fleet(Settings(servers=1, demand="inflight"))
    fleet.feed(["a", "b"] * 500, times=[MONDAY] * 1000, durations=HOUR + np.arange(1000))
    fleet.advance(MONDAY + HOUR - 1)
    assert y(fleet) == 500
    assert len(fleet.snapshot()) < 2000
    fleet.advance(MONDAY + HOUR + 5 * SECOND)
    assert y(fleet) == 0


def test_the_noise_in_flight_is_the_mean_square_over_the_mean_weight():
    fleet = fleet_of("inflight", 100, servers=1, cost="shortfall")
    fleet.feed(["a", "a"], [10, 30], [MONDAY, MONDAY])
    fleet.advance(MONDAY + HOUR)
    noise, excess = (100 + 900) / 40, 40 - 100
    assert fleet.summary().service_cost == pytest.approx(
        ((noise * 40 + excess**2) ** 0.5 + excess) / 2
    )


@pytest.mark.parametrize(("utilization", "servers"), [(None, 1), (0.7, 8)])
def test_headroom_lets_a_saturated_node_grow(utilization, servers):
    """The node wants 50 a minute, but logs only what its servers, at 10 each, could serve."""
    fleet = fleet_of("decay:1m", cost="overflow", utilization=utilization, placement={"a": 1})
    for minute in range(40):
        served = min(50, 10 * fleet.placement["a"])
        fleet.feed(
            ["a"] * served, times=MONDAY + minute * MINUTE + np.arange(served) * MINUTE // served
        )
    assert servers <= fleet.placement["a"] <= servers + 1


def test_a_request_whose_end_never_comes_expires_and_is_counted():
    fleet = Fleet(Settings(servers=8, demand="inflight", capacity=4))
    fleet.feed(["old"] * 42, times=[MONDAY] * 42)
    fleet.request("long", 2, MONDAY, duration=2 * DAY)
    for start in range(MONDAY + HOUR, MONDAY + 6 * HOUR, HOUR):
        fleet.feed(["new"] * 2, [-24, 24], [start] * 2)
    assert (y(fleet, "old"), fleet.summary().expired) == (42, 0)
    fleet.feed(["new"] * 2, [-24, 24], [MONDAY + 6 * HOUR + 15 * MINUTE] * 2)
    assert fleet.summary().demand == {"old": 0, "long": 2, "new": 24}
    assert fleet.summary().expired == 42
    assert fleet.placement["new"] >= 6


def test_expiry_can_be_turned_off():
    fleet = Fleet(Settings(servers=1, demand="inflight", expire_after="0"))
    fleet.request("a", time=MONDAY)
    fleet.advance(MONDAY + 400 * DAY)
    assert y(fleet) == 1


def test_an_end_is_raised_to_the_least_weight_as_its_beginning_was():
    fleet = Fleet(Settings(servers=1, demand="inflight", min_weight=5))
    fleet.feed(["a"] * 3, [2, 7, -2])
    assert y(fleet) == 7


def test_each_node_learns_its_noise_from_the_misses_of_its_forecast():
    """The window's mean is 100 for both nodes. One is always 40 off, so its φ is 40² / 100."""
    for name, amounts, noise in (("even", [100, 100], 1), ("uneven", [60, 140], 16)):
        fleet = fleet_of("window:1h", "100/1m", servers=2, nodes={"*": Node(min=1)})
        times = MONDAY + np.arange(400) * MINUTE
        fleet.feed([name] * 400, amounts * 200, times)
        fleet.pin(name, 1)
        fleet.advance(MONDAY + 400 * MINUTE)
        assert fleet.summary().service_cost == pytest.approx((noise * 100) ** 0.5 / 2, rel=0.01)


def test_each_node_learns_which_mean_suits_it():
    """One node is noisy about a fixed level. The other has no noise, but moves to new levels."""
    rng = np.random.default_rng(0)
    amounts = np.c_[rng.gamma(4, 25, 600), rng.uniform(50, 150, 30).repeat(20)]
    amounts[-1], fleet = 120, fleet_of("auto")
    amounts[-20:-1, 1] = 60
    fleet.feed(["noisy", "moving"] * 600, amounts.ravel(), MONDAY + np.arange(1200) // 2 * MINUTE)
    fleet.advance(MONDAY + 600 * MINUTE)
    assert y(fleet, "noisy") == pytest.approx(100, rel=0.1)
    assert y(fleet, "moving") > 105


@pytest.mark.parametrize("demand", RATES)
@pytest.mark.parametrize(("row_span", "shift"), [(1, 0), (1, 17_000), (10, 0), (7, 400)])
def test_steady_sums_read_as_their_rate(demand, row_span, shift):
    fleet = fleet_of(demand, row_span=f"{row_span}m", interval="5m")
    times = (MONDAY // (row_span * MINUTE) + np.arange(40)) * row_span * MINUTE + shift
    for time in times.tolist():
        fleet.request("a", 6 * row_span, time)
        fleet.advance(time + 2 * SECOND)
        assert time < times[0] + 15 * MINUTE or y(fleet) == pytest.approx(30, rel=1e-5)

"""Traffic on which the bound alone, or a plain mean, decides badly.

Each expected count is the load divided by the capacity, which the comments work out.
"""

from itertools import combinations

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings
from support.arrivals import Replay, poisson
from support.cases import DAY, HOUR, MINUTE, MONDAY

GPU = "900/1s"
"""54,000 tokens a minute, which is 27 requests of 2,000."""
TOKENS = dict.fromkeys(["chat", "code", "new", "tail"], 2000) | {"embed": 8000, "failing": 0}


def minutes(count):
    return np.arange(count)


def test_a_quiet_node_gets_a_server_with_its_first_request():
    m = minutes(40)
    traffic = poisson(0, {"big": np.full(40, 500), "small": 50 * (m >= 20)})
    settings = {"servers": 40, "capacity": "4/1s"}
    assert Replay(traffic, **settings).fewest("small", traffic.first("small")) == 1
    assert Replay(traffic, **settings, wake="never").fleet.placement == {"big": 40}


@pytest.mark.parametrize("seed", range(3))
def test_a_trickle_keeps_its_server(seed):
    m = minutes(240)
    traffic = poisson(seed, {"chat": np.full(240, 25), "tail": 0.25 * (m >= 60)}, TOKENS)
    replay = Replay(traffic, servers=16, capacity=GPU, move_time="4m")
    assert replay.fewest("tail", traffic.first("tail")) == 1


def test_requests_that_weigh_nothing_starve_a_node_unless_they_are_raised():
    traffic = poisson(0, {"chat": np.full(60, 25), "failing": 54 * (minutes(60) >= 30)}, TOKENS)
    summary = Replay(traffic, servers=16, capacity=GPU).fleet.summary()
    assert (summary.starved, summary.demand["failing"]) == (("failing",), 0)

    summary = Replay(traffic, servers=16, capacity=GPU, min_weight=2000).fleet.summary()
    assert summary.starved == ()
    assert summary.placement["failing"] >= 2  # 54 requests of 2,000 tokens a minute


@pytest.mark.parametrize(
    ("interval", "row_span"), [("1m", None), ("1m", "1m"), ("10m", None), ("30m", None)]
)
def test_a_launch_is_met_in_minutes(interval, row_span):
    """162 requests a minute keep 6 servers busy."""
    m = minutes(140)
    rates = {"chat": np.full(140, 80), "code": np.full(140, 50), "new": 162 * (m >= 123)}
    traffic = poisson(1, rates, TOKENS)
    traffic = traffic.summed(MINUTE) if row_span else traffic
    replay = Replay(
        traffic, servers=16, capacity=GPU, move_time="8m", interval=interval, row_span=row_span
    )
    assert replay.fewest("new", MONDAY + 126 * MINUTE) >= 5


def test_a_single_burst_is_not_extrapolated_over_a_long_interval():
    traffic = poisson(0, {"a": np.full(200, 2), "b": 90 * (minutes(200) == 185)})
    demand = Replay(traffic, servers=8, capacity="30/1h").fleet.summary().demand
    assert demand["b"] == np.count_nonzero(traffic.nodes == 1)


@pytest.mark.parametrize("seed", range(3))
def test_sums_and_single_requests_give_the_same_placement(seed):
    """Each node needs 2.5 servers, though one counts in units that are 15 times as large."""
    traffic = poisson(seed, {"chat": np.full(90, 67), "embed": np.full(90, 253)}, TOKENS)
    settings = {"servers": 6, "capacity": GPU, "nodes": {"embed": Node(capacity="13500/1s")}}
    for replay in (
        Replay(traffic, **settings),
        Replay(traffic.summed(MINUTE), **settings),
        Replay(traffic.summed(MINUTE), **settings, row_span="1m"),
        Replay(traffic.summed(5 * MINUTE), **settings, row_span="5m", interval="1m"),
    ):
        assert replay.fleet.placement == {"chat": 3, "embed": 3}


def overloaded(**more):
    chat = 75 + 25 * (minutes(300) // 15 % 2)
    traffic = poisson(2, {"chat": chat, "code": np.full(300, 27)}, TOKENS)
    nodes = {"chat": Node(priority=3)}
    return traffic, Replay(traffic, servers=4, capacity=GPU, move_time="6m", nodes=nodes, **more)


def test_no_server_moves_again_before_it_is_ready():
    def too_soon(moves):
        pairs = combinations(moves, 2)
        return sum(b.source == a.target and b.time - a.time < 6 * MINUTE for a, b in pairs)

    assert too_soon(overloaded(min_stay="0")[1].moves) > 0
    assert too_soon(overloaded()[1].moves) == 0


def test_wake_always_keeps_a_server_at_a_node_of_low_priority():
    traffic, replay = overloaded(wake="always")
    assert replay.fewest("code", traffic.first("code")) == 1
    assert overloaded()[1].fewest("code", MONDAY + HOUR) == 0


def office(days, batch=lambda step: 5, logged=lambda step: 1):
    """In steps of 5 minutes. By day, chat needs 6 servers, code 1 and batch half of one."""
    step = np.arange(days * 288)
    by_day = (step % 288 >= 9 * 12) & (step % 288 < 17 * 12)
    rates = {
        "chat": np.where(by_day, 60, 10),
        "code": np.where(by_day, 10, 50),
        "batch": batch(step),
    }
    rates = {name: rate * np.ones(len(step)) * logged(step) for name, rate in rates.items()}
    traffic = poisson(3, rates, step=5 * MINUTE)
    return Replay(traffic, servers=10, capacity="10/5m", move_time="5m")


def at_two(step):
    """From 14:00 to 14:20."""
    return (step % 288 >= 14 * 12) & (step % 288 < 14 * 12 + 4)


@pytest.mark.parametrize(("day", "days"), [(0, 3), (2, 10)])
def test_a_one_off_spike_is_not_expected_on_later_days_or_a_week_later(day, days):
    replay = office(days, batch=lambda step: np.where(at_two(step) & (step // 288 == day), 1000, 5))
    held = [replay.held("batch", MONDAY + d * DAY + 14 * HOUR + 5 * MINUTE) for d in range(days)]
    assert held[day] >= 4
    assert held[day + 1 :] == [1] * (days - day - 1)


def test_a_spike_that_repeats_is_expected_on_its_third_day():
    replay = office(5, batch=lambda step: np.where(at_two(step) & (step >= 2 * 288), 200, 5))
    held = [replay.held("batch", MONDAY + d * DAY + 14 * HOUR - MINUTE) for d in (2, 3, 4)]
    assert held[:2] == [1, 1]
    assert held[2] >= 4


@pytest.mark.parametrize("hours", [3, 50])
def test_a_gap_in_logging_is_not_expected_on_the_next_day(hours):
    start = 3 * 288 + 8 * 12
    replay = office(7, logged=lambda step: (step < start) | (step >= start + hours * 12))
    assert replay.held("chat", MONDAY + (4 + hours // 24) * DAY + 9 * HOUR - MINUTE) >= 6


def test_a_rush_is_met_in_full_a_move_time_ahead():
    """The rush needs 7 servers, and the other node 4 of the 10 until it begins."""
    in_rush = np.isin(minutes(4 * 1440) % 1440 // 60, (9, 10))
    replay = Replay(
        poisson(4, {"office": 14 * in_rush, "batch": 8 * ~in_rush}),
        servers=10,
        capacity="2/1m",
        move_time="10m",
    )
    for day in (2, 3):
        begins = MONDAY + day * DAY + 9 * HOUR
        assert replay.held("office", begins - 11 * MINUTE) < 7
        assert min(replay.held("office", begins + m * MINUTE) for m in range(-9, 60)) >= 7


def test_a_retired_node_gives_its_servers_up_after_the_idle_time():
    traffic = poisson(5, {"chat": np.full(300, 4), "old": 4 * (minutes(300) < 120)})
    replay = Replay(traffic, servers=8, capacity="2/1m", idle_after="1h")
    idle_at = traffic.last("old") + HOUR
    assert replay.held("old", idle_at - 1) >= 2
    assert {(m.reason, m.source) for m in replay.moves if m.time >= idle_at} == {("idle", "old")}
    assert replay.held("old", idle_at) == 0


@pytest.mark.parametrize(
    ("deadline", "move_time"), [("10m", "5m"), ("5m", "4m"), ("1h", "10m"), ("90s", "20s")]
)
@pytest.mark.parametrize(("servers", "size"), [(2, 1), (6, 3)])
def test_steady_traffic_that_fits_gives_few_moves_with_any_deadline(
    deadline, move_time, servers, size
):
    rates = np.full(240, 22)  # 0.8 of a server each
    traffic = poisson(1, {"chat": rates, "code": rates}, TOKENS)
    times = {"deadline": deadline, "move_time": move_time}
    replay = Replay(
        traffic, servers=servers, capacity=GPU, nodes={"code": Node(size=size)}, **times
    )
    assert len(replay.moves) <= 6
    assert replay.fleet.summary().missed_total < 0.01 * traffic.weights.sum()


def test_a_node_does_not_idle_before_its_server_has_done_the_waiting_work():
    m = minutes(120)
    traffic = poisson(2, {"chat": np.full(120, 50), "tail": 3 * (m == 40)}, TOKENS)
    times = {"move_time": "9m", "idle_after": "4m", "deadline": "20m"}
    replay = Replay(traffic, servers=6, capacity=GPU, **times)
    assert replay.held("tail", traffic.first("tail") + 9 * MINUTE) == 1
    assert replay.fleet.summary().missed == {} and replay.fleet.placement == {"chat": 6}


def test_a_server_counts_alike_whatever_its_capacity():
    rates, tokens = np.full(180, 68), {"chat": 2000, "embed": 80_000}  # 2.5 servers each
    traffic = poisson(3, {"chat": rates, "embed": rates}, tokens)
    nodes = {"embed": Node(capacity="36000/1s")}
    replay = Replay(traffic, servers=6, capacity=GPU, move_time="5m", nodes=nodes)
    assert replay.fleet.placement == {"chat": 3, "embed": 3}


def test_a_shortage_below_beta_ends_once_it_has_cost_as_much_as_moving():
    """b is 3 short in each minute. A move is priced at β, which takes 7 minutes."""
    given = {"cost": "overflow", "demand": "window:1m", "placement": {"a": 3, "b": 1}}
    fleet = Fleet(Settings(servers=4, capacity="10/1m", beta=20, **given))
    times = MONDAY + np.arange(720) * 5000
    (move,) = fleet.feed(["b"] * 720, np.full(720, 13 / 12), times)
    assert (move.reason, move.source, move.target) == ("shortage", "a", "b")
    assert 7 <= (move.time - MONDAY) / MINUTE <= 9


@pytest.mark.parametrize("node", ["chat", "code"])
@pytest.mark.parametrize("weight", [3e6, 2.0**31, 1e12])
def test_one_absurd_weight_does_no_lasting_harm_and_is_named(node, weight):
    traffic = poisson(
        4, {"chat": np.full(200, 120), "code": np.full(200, 10)}, TOKENS
    )  # 4.4 and 0.4
    row = np.flatnonzero(
        (traffic.times > MONDAY + HOUR) & (traffic.nodes == traffic.names.index(node))
    )[0]
    traffic.weights[row], time = weight, int(traffic.times[row])
    replay = Replay(traffic, servers=6, capacity=GPU, move_time="5m")
    assert (
        replay.fewest("chat", time + 30 * MINUTE),
        replay.fewest("code", time + 30 * MINUTE),
    ) == (5, 1)
    assert replay.fleet.summary().absurd == {node: (time, weight)}

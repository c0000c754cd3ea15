"""Each rival against its rule, written out naively."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet.internal import RIVALS, DetailedComparison, settings_to_try
from support import scoring
from support.rivals import Allocation, exchange, watched
from support.scoring import DAY_ZERO, columns, scores, summed, traffic

ONE_SERVER = Settings(servers=1, capacity="4/1m")


def by_second(rows, node):
    weights = Counter()
    for second, name, weight in rows:
        weights[second] += Fraction(weight) * (name == node)
    return weights


def differences(ticks, node, before):
    for second, count in ticks:
        if count != before:
            yield second, node, count
        before = count


def wishes(rule, rows, settings, window, target, span=0):
    """Each change in what a node's autoscaler wants, by the naive rule: (second, node, count)."""
    born, changes = (rows[0][0] - span) // 60 * 60, []
    sums = (span, rows[0][0]) if span else None
    for node in "abcd":
        own = rule_of(settings).nodes.get(node)
        limits = (own.min, min(own.max, settings.servers)) if own else (0, settings.servers)
        per_replica = target * (own or rule_of(settings)).capacity / 60
        before = settings.placement.get(node, 0)
        requests = by_second(rows, node)
        ticks = rule(requests, born, rows[-1][0], window, per_replica, before, *limits, sums)
        changes += differences(ticks, node, before)
    return sorted(changes)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["hpa", "kpa"])
def test_skipping_idle_ticks_changes_nothing_that_an_autoscaler_wants(kind, seed):
    rng = random.Random(seed)
    window, target = rng.choice([60, 60, 180, 600]), rng.choice(["0.7", "1", "0.5"])
    settings = Settings(
        servers=rng.choice([12, 300]),
        capacity=rng.choice(["1/1m", "5/1m", "20/1m"]),
        placement={"a": rng.choice([0, 1, 9]), "c": 1},
        nodes={"b": Node(max=3, capacity="2/1m"), "c": Node(min=1)},
    )
    rows = traffic(seed, seconds=1200, most=rng.choice([10, 400]), bursts=14, weighted=seed % 2)
    asked = watched(settings, rows, f"{kind}:{window}s@{target}").asked
    expected = wishes(getattr(scoring, kind), rows, settings, window, Fraction(target))
    assert sorted(asked) == expected
    assert expected


@pytest.mark.parametrize(("span", "phase", "window"), [(20, 7, 60), (120, 0, 120), (100, 31, 240)])
@pytest.mark.parametrize("kind", ["hpa", "kpa"])
def test_an_autoscaler_averages_sums_over_whole_spans(kind, span, phase, window):
    settings = Settings(servers=300, capacity="5/1m", interval="1m", row_span=f"{span}s")
    rows = summed(traffic(span, seconds=900, most=200, bursts=10), span, phase)
    asked = watched(settings, rows, f"{kind}:{window}s").asked
    assert sorted(asked) == wishes(
        getattr(scoring, kind), rows, settings, window, Fraction(7, 10), span
    )


@pytest.mark.parametrize("spec", ["hpa", "hpa:15m", "kpa", "keda", "lru"])
def test_steady_sums_get_a_steady_answer_from_their_time(spec):
    settings = Settings(servers=50, capacity="10/1m", row_span="10m")
    rows = [(DAY_ZERO + 600 * n, "a", 60) for n in range(1, 8)]
    asked = watched(settings, rows, spec).asked
    # 60 requests in 10 minutes fill 0.6 of a server. As a burst, they would fill 6.
    assert asked[0][0] == DAY_ZERO + 600
    assert asked[-1][2] == 1 and asked[-1][0] <= DAY_ZERO + 1500
    assert max(count for *_, count in asked) <= 2


@pytest.mark.parametrize("spec", ["hpa:1m", "kpa:1m", "keda:rate-1m", "lru:1m"])
def test_a_window_shorter_than_the_sums_sees_what_a_recording_of_finer_sums_shows(spec):
    given = {"servers": 9, "capacity": "40/10m", "move_time": "90s", "deadline": "3m"}
    rows = summed(traffic(5, seconds=6000, most=60), 600)
    minutes = [(at - 60 * n, node, weight / 10) for at, node, weight in rows for n in range(10)]
    # Nodes are numbered as they appear, and take turns in that order.
    minutes.sort(key=lambda row: row[0])
    coarse = watched(Settings(**given, row_span="10m"), rows, spec)
    fine = watched(Settings(**given, row_span="1m"), minutes, spec)
    assert coarse.asked == fine.asked and coarse.changes == fine.changes
    assert coarse.asked[0][0] == rows[0][0] - 540
    assert coarse.score.missed == pytest.approx(fine.score.missed)


def test_with_a_long_interval_the_autoscalers_also_run_at_their_usual_pace():
    comparison = DetailedComparison(Settings(servers=1, capacity="4/1h", row_span="10m"))
    comparison.feed(["a"], [4], [DAY_ZERO * 1000])
    said = comparison.results().descriptions
    assert list(said)[-6:] == ["lru", "hpa:1m", "kpa:1m", "keda:rate-1m", "lru:1m", "clairvoyant"]
    assert "over 1h, with a target of 70%" in said["hpa"] and "10m at its end" in said["hpa"]
    assert "rate over 1m" in said["keda:rate-1m"] and "1m at a time" in said["keda:rate-1m"]


@pytest.mark.parametrize("seed", range(12))
def test_keda_wants_what_a_simulation_of_every_tick_does(seed):
    rng = random.Random(seed)
    cooldown, target = rng.choice([0, 100, 360]), rng.choice(["0.1", "0.5", "2"])
    deadline, move_time = rng.choice([0, 40, 200]), rng.choice([0, 20, 100])
    capacity, queue_only = rng.choice([2, 30]), seed % 3 == 0
    settings = Settings(
        servers=rng.choice([5, 300]),
        capacity=f"{capacity}/1m",
        deadline=f"{deadline}s" if deadline else None,
        move_time=f"{move_time}s",
        placement={"a": rng.choice([0, 4]), "c": 1},
        nodes={"b": Node(max=3), "c": Node(min=1)},
    )
    rows = traffic(seed, seconds=1200, most=rng.choice([5, 100]), bursts=12, weighted=seed % 2)
    policy = watched(settings, rows, f"keda:{cooldown}s@{target}" + ":queue-only" * queue_only)

    born, end, expected = rows[0][0] // 60 * 60, rows[-1][0] + 1, []
    per_second, timeout = Fraction(capacity, 60), deadline or 60
    for node in "abcd":
        weights, seconds = by_second(rows, node), [row[0] for row in rows if row[1] == node]
        ready = scoring.ready_servers(
            settings.placement, policy.changes, node, move_time, born, end
        )
        waiting = scoring.waiting_work(weights, ready, per_second, timeout)
        loads = {
            now: (
                waiting[now] / (Fraction(target) * per_second * timeout),
                0 if queue_only else sum(weights[s] for s in range(now - 60, now)) / capacity,
            )
            for now in range(born + 15, end, 15)
        }

        def requested(now, seconds=seconds):
            return any(now - 60 <= second < now for second in seconds)

        before = settings.placement.get(node, 0)
        limits = int(node == "c"), 3 if node == "b" else settings.servers
        ticks = scoring.keda(loads, requested, born, cooldown, before, *limits)
        expected += differences(ticks, node, before)
    assert sorted(policy.asked) == sorted(expected)
    assert expected


@pytest.mark.parametrize(("spec", "last_active"), [("keda:queue-only", 60), ("keda", 300)])
def test_keda_wakes_at_the_next_poll_and_goes_to_zero_after_its_cooldown(spec, last_active):
    rows = [(DAY_ZERO + 1, "a", 1), (DAY_ZERO + 900, "b", 1)]
    asked = watched(Settings(servers=2, capacity="3000/5m"), rows, spec).asked
    # The request keeps one trigger active for a minute, and the rate's for an interval.
    assert asked == [(DAY_ZERO + 15, "a", 1), (DAY_ZERO + last_active + 360 + 15, "a", 0)]


def test_keda_sees_the_queue_that_a_sum_leaves_at_the_end_of_its_span():
    settings = Settings(
        servers=9, capacity="10/1m", row_span="1m", deadline="10m", placement={"a": 1}
    )
    rows = [(DAY_ZERO + 60 * minute, "a", 25) for minute in range(1, 5)]
    asked = watched(settings, rows, "keda:6m@0.1:queue-only").asked
    # The target is a queue of 10. One server leaves 15, two 20, then 25, and three leave 20.
    assert asked == [(DAY_ZERO + 60, "a", 2), (DAY_ZERO + 180, "a", 3)]


@pytest.mark.parametrize("seed", range(6))
def test_lru_holds_the_copies_that_a_simulation_of_every_second_does(seed):
    rows = traffic(seed, "abcdefgh", seconds=1200, bursts=30, most=12, weighted=seed % 2)
    nodes, born = list(dict.fromkeys(row[1] for row in rows)), rows[0][0] // 60 * 60
    wanted = {}
    for now in range(born + 1, rows[-1][0] + 1):
        recent = [row for row in rows if now - 30 <= row[0] < now]
        per_copy = Fraction(9, 10) * Fraction(12, 60) * min(30, now - born)
        wanted[now] = dict.fromkeys(nodes, 0)
        for node in {row[1] for row in recent}:
            work = sum(Fraction(row[2]) for row in recent if row[1] == node)
            wanted[now][node] = max(1, math.ceil(work / per_copy))
    servers = max(sum(wishes.values()) for wishes in wanted.values())
    policy = watched(Settings(servers=servers, capacity="12/1m"), rows, "lru:30s")
    held = Counter()
    for now, placement in scoring.lru(wanted, servers):
        while policy.changes and policy.changes[0][0] <= now:
            _, node, held[node] = policy.changes.pop(0)
        assert +held == placement, now
    assert policy.score.moves > servers


@pytest.mark.parametrize(("spec", "tick"), [("hpa", 15), ("keda", 15), ("kpa", 2), ("lru", 1)])
def test_an_autoscaler_answers_the_last_request_at_its_next_tick(spec, tick):
    settings = Settings(servers=1, capacity="60/1m", deadline="1m")
    score = scores(settings, [(DAY_ZERO, "a", 1)], [spec])[spec]
    assert (score.moves, score.missed, score.mean_wait) == (1, 0, tick + 0.5)


def test_lru_evicts_the_node_that_was_asked_for_longest_ago():
    rows = [(DAY_ZERO + 100 * n, node, 1) for n, node in enumerate("abacaa")]
    policy = watched(Settings(servers=2, capacity="600/1m"), rows, "lru")
    changes = [(second - DAY_ZERO, node, count) for second, node, count in policy.changes]
    assert changes == [(1, "a", 1), (101, "b", 1), (301, "b", 0), (301, "c", 1)]


def test_rivals_meet_the_minimums_of_patterns_by_priority_while_the_pool_lasts():
    nodes = {"low-*": Node(min=2), "high-*": Node(min=2, priority=5), "named": Node(min=1)}
    names = ["busy", "low-1", "low-2", "low-3", "high-1"]
    rows = [
        (DAY_ZERO + 60 * minute, name, 100 if name == "busy" else 1)
        for minute in range(15)
        for name in names[: minute + 1]
    ]
    comparison = DetailedComparison(Settings(servers=6, capacity="4/1m", nodes=nodes), warmup="10m")
    comparison.feed(*columns(rows))
    found = comparison.results().nodes
    for name in (*RIVALS, "best-fixed"):
        held = dict(zip(comparison.results().names, found[name].mean_servers, strict=True))
        assert held == {"named": 1, "high-1": 2, "low-1": 2, "low-2": 1, "low-3": 0, "busy": 0}


@pytest.mark.parametrize("interval", [1, 60_000, 3_600_000])
def test_every_searched_setting_can_be_read_and_all_fit_in_one_comparison(interval):
    specs = [spec for kind in RIVALS for spec in settings_to_try(kind, interval)]
    assert list(scores(ONE_SERVER, [(DAY_ZERO, "a", 1)], specs))[3:] == specs
    assert [settings_to_try(kind, interval)[0] for kind in RIVALS] == list(RIVALS)


@pytest.mark.parametrize("kind", ["hpa", "kpa"])
def test_in_a_large_pool_an_autoscaler_keeps_the_most_that_it_ever_wanted(kind):
    settings, rows = Settings(servers=900, capacity="6/1m", move_time="30s"), traffic(1)
    peaks, changes = Counter(), []
    for second, node, count in wishes(getattr(scoring, kind), rows, settings, 60, Fraction(7, 10)):
        peaks[node] = max(peaks[node], count)
        changes.append((second, node, peaks[node]))
    share, _ = scoring.unserved(rows, {}, changes, 60, lambda _: 6, lambda _: 30)
    score = scores(settings, rows, [kind])[kind]
    assert (score.moves, score.unserved) == (peaks.total(), pytest.approx(share))


def test_the_naive_hpa_follows_the_published_rule():
    def replicas(per_second, start, seconds):
        load = dict.fromkeys(range(seconds), Fraction(per_second))
        return [count for _, count in scoring.hpa(load, 0, seconds, 60, 1, start, 0, 100)]

    assert replicas(50, 1, 75) == [5, 10, 20, 40, 50]
    assert replicas(22, 20, 30) == [20, 20]
    assert replicas(23, 20, 30) == [23, 23]
    assert replicas(2, 20, 300) == [20] * 19 + [2]


def test_the_naive_kpa_follows_the_published_rule():
    counts = dict(scoring.kpa({100: Fraction(48)}, 0, 200, 60, 1, 0, 0, 100))
    # 48 requests in the panic window of 6 s are 8 replicas, held for a minute and then halved.
    assert [counts[second] for second in (100, 102, 162, 164, 166, 168, 170)] == [
        0,
        8,
        8,
        4,
        2,
        1,
        0,
    ]


def test_a_spare_server_stays_until_another_node_wants_it():
    pool = Allocation(3, a=1, b=1, c=0)
    assert pool.want(b=0) == pool.want(a=0) == {"a": 1, "b": 1, "c": 0}
    assert pool.want(c=1) == {"a": 1, "b": 1, "c": 1}
    assert pool.want(c=2) == pool.want(a=1) == {"a": 1, "b": 0, "c": 2}


def test_waiting_nodes_take_turns():
    pool = Allocation(1000, a=0, b=0, c=0, d=300)
    assert pool.want(a=900, b=7, c=900, d=50) == {"a": 472, "b": 7, "c": 471, "d": 50}


@pytest.mark.parametrize(("load", "taken"), [(4.9, 0), (5.1, 1)])
def test_a_wanted_server_goes_to_a_load_heavier_by_a_tenth_of_its_capacity(load, taken):
    pool = Allocation(1, a=1, b=0)
    pool.want(b=1)
    assert pool.preempt(a=4.0, b=load) == {"a": 1 - taken, "b": taken}


def one_at_a_time(servers, reserve, least, most, cost, band):
    x, nodes = list(servers), range(len(servers))
    while True:
        gains = [(cost(v, x[v]) - cost(v, x[v] + 1), -v) for v in nodes if x[v] < most[v]]
        losses = [(cost(v, x[v] - 1) - cost(v, x[v]), v) for v in nodes if x[v] > least[v]]
        gain, taker = max(gains, default=(0, 0))
        loss, giver = min(losses, default=(np.inf, 0))
        if gain <= (0 if reserve else loss + band):
            return x
        x[-taker] += 1
        if reserve:
            reserve -= 1
        else:
            x[giver] -= 1


def test_an_exchange_is_the_same_as_the_best_moves_one_at_a_time():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size, scale = rng.integers(1, 7), rng.choice([3, 40])
        servers, demand = rng.integers(0, scale, size), rng.integers(0, 4 * scale, size)
        least, most = servers - rng.integers(0, scale, size), servers + rng.integers(0, 99, size)

        def cost(node, x, demand=demand, seed=seed):
            return max(demand[node] - 4.0 * x, 0) ** (1 + seed % 2)

        case = servers, int(rng.choice([1, 1, 2, 70])), least.clip(0), most, cost, seed % 3
        assert exchange(*case) == one_at_a_time(*case), seed


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("spec", "every", "band"),
    [
        ("periodic", 60, 0),
        ("periodic:5m", 300, 0),
        ("dead-band", 60, 0.5),
        ("dead-band:40%", 60, 2),
    ],
)
def test_periodic_and_dead_band_act_on_the_fleets_own_forecast(spec, every, band, seed):
    start = {"a": 1, "b": 1, "c": 1, "d": 1}
    settings = Settings(servers=7, capacity="5/1m", demand="decay:4m", placement=start)
    rows = traffic(seed, seconds=900, bursts=40)
    fleet, x, changes, moves = Fleet(settings), [1] * 4, [], 0
    edges = range(rows[0][0] // 60 * 60 + 60, rows[-1][0] + 1, 60)
    for edge in edges:
        fleet.feed(*columns([row for row in rows if edge - 60 <= row[0] < edge]))
        fleet.advance(edge * 1000)
        if edge % every and edge != edges[0]:
            continue
        y = [fleet.summary().demand[node] for node in "abcd"]
        noise = [fleet._engine.nodes.by_name[node].noise for node in "abcd"]

        def shortfall(node, servers, y=y, noise=noise):
            excess = y[node] - 5 * servers
            return ((noise[node] * y[node] + excess**2) ** 0.5 + excess) / 2

        before, x = x, one_at_a_time(x, 7 - sum(x), [0] * 4, [7] * 4, shortfall, band)
        moves += sum(max(0, new - old) for new, old in zip(x, before, strict=True))
        changes += [(edge, node, count) for node, count in zip("abcd", x, strict=True)]
    share, _ = scoring.unserved(rows, start, changes, 60, lambda _: 5)
    score = scores(settings, rows, [spec])[spec]
    assert (score.moves, score.unserved) == (moves, pytest.approx(share))


@pytest.mark.parametrize("seed", range(4))
def test_the_clairvoyant_has_the_best_placement_for_each_interval(seed):
    settings = Settings(servers=4, capacity="6/1m", nodes={"b": Node(max=1)})
    rows = traffic(seed, weighted=True)
    cells = scoring.arrivals(rows, 60)
    placements = [x for x in itertools.product(range(5), repeat=4) if sum(x) == 4 and x[1] <= 1]
    least = sum(
        min(
            sum(max(0, cells[edge, node] - 6 * n) for node, n in zip("abcd", x, strict=True))
            for x in placements
        )
        for edge in {edge for edge, _ in cells}
    )
    score = scores(settings, rows, ["clairvoyant"])["clairvoyant"]
    assert score.unserved == pytest.approx(float(least / cells.total()))


def test_the_clairvoyant_sends_servers_ahead_in_a_silence_and_pays_for_moves_otherwise():
    settings = Settings(servers=1, capacity="4/1m", placement={"a": 1}, move_time="2m")

    def played(*stretches):
        rows = [(DAY_ZERO + 60 * m, node, 4) for node, minutes in stretches for m in minutes]
        score = scores(settings, rows, ["clairvoyant"])["clairvoyant"]
        return score.moves, score.unserved

    assert played(("a", range(8)), ("b", range(20, 28))) == (1, 0)
    assert played(("a", range(8)), ("b", range(8, 16))) == (1, 2 / 16)
    assert played(("a", range(8)), ("b", [8, 9]), ("a", range(10, 16))) == (0, 2 / 16)

"""Each rival against its rule, written out naively."""

import itertools
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet.compare._policy import Pool
from steadyfleet.compare._rivals.exchange import exchange
from steadyfleet.compare._rivals.sharing import Sharing
from support import scoring
from support.scoring import DAY_ZERO, columns, scores, traffic


def by_second(rows, node):
    weights = Counter()
    for second, name, weight in rows:
        weights[second] += Fraction(weight) * (name == node)
    return weights


def wishes(rule, rows, settings, window, target):
    """Each change in what a node's autoscaler wants, by the naive rule: (second, node, count)."""
    born, changes = rows[0][0] // 60 * 60, []
    for node in "abcd":
        own = rule_of(settings).nodes.get(node)
        limits = (own.min, min(own.max, settings.servers)) if own else (0, settings.servers)
        per_replica = target * (own or rule_of(settings)).capacity / 60
        before = settings.placement.get(node, 0)
        ticks = rule(by_second(rows, node), born, rows[-1][0], window, per_replica, before, *limits)
        for second, count in ticks:
            changes += [(second, node, count)] * (count != before)
            before = count
    return sorted(changes)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["hpa", "kpa"])
def test_skipping_idle_ticks_changes_nothing_that_an_autoscaler_wants(kind, seed, monkeypatch):
    rng, asked = random.Random(seed), []
    window, target = rng.choice([60, 60, 180, 600]), rng.choice(["0.7", "1", "0.5"])
    settings = Settings(
        servers=rng.choice([12, 300]),
        capacity=rng.choice(["1/1m", "5/1m", "20/1m"]),
        placement={"a": rng.choice([0, 1, 9]), "c": 1},
        nodes={"b": Node(max=3, capacity="2/1m"), "c": Node(min=1)},
    )
    rows = traffic(seed, seconds=1200, most=rng.choice([10, 400]), bursts=14, weighted=seed % 2)
    ask = Sharing.ask

    def listen(self, time, wanted):
        asked.extend((time // 1000, self._pool.names[node], count) for node, count in wanted)
        ask(self, time, wanted)

    monkeypatch.setattr(Sharing, "ask", listen)
    scores(settings, rows, [f"{kind}:{window}s@{target}"])
    expected = wishes(getattr(scoring, kind), rows, settings, window, Fraction(target))
    assert sorted(asked) == expected
    assert expected


@pytest.mark.parametrize("kind", ["hpa", "kpa"])
def test_in_a_roomy_pool_an_autoscaler_keeps_the_most_that_it_ever_wanted(kind):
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


def sharing(servers, held):
    size = len(held)
    limits = np.zeros(size, int), np.full(size, servers)
    pool = Pool(servers, 60_000, list("abcd"[:size]), np.full(size, 10.0), *limits)
    return Sharing(pool, np.array(held))


def test_a_spare_server_stays_until_another_node_wants_it():
    share = sharing(3, [1, 1, 0])
    share.ask(1, [(1, 0)])
    share.ask(2, [(0, 0)])
    share.ask(3, [(2, 1)])
    assert share.changes() == [(3, "c", 1)]
    share.ask(4, [(2, 2)])
    assert share.changes() == [(4, "b", 0), (4, "c", 2)]
    share.ask(5, [(0, 1)])
    assert share.changes() == []


def test_waiting_nodes_take_turns():
    share = sharing(1000, [0, 0, 0, 300])
    share.ask(1, [(0, 900), (1, 7), (2, 900), (3, 50)])
    changes = share.changes()
    assert {node: count for _, node, count in changes} == {"a": 472, "b": 7, "c": 471, "d": 50}
    assert len(changes) < 20


@pytest.mark.parametrize(("load", "changes"), [(4.9, []), (5.1, [(9, "a", 0), (9, "b", 1)])])
def test_a_wanted_server_goes_to_a_load_heavier_by_a_tenth_of_its_capacity(load, changes):
    share = sharing(1, [1, 0])
    share.ask(1, [(1, 1)])
    share.relieve(9, [4.0, load].__getitem__)
    assert share.changes() == changes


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


def test_exchanging_in_bulk_is_the_same_as_one_server_at_a_time():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        size, scale = rng.integers(1, 7), rng.choice([3, 40])
        servers, demand = rng.integers(0, scale, size), rng.integers(0, 4 * scale, size)
        least, most = servers - rng.integers(0, scale, size), servers + rng.integers(0, 99, size)

        def cost(nodes, x, demand=demand, seed=seed):
            return np.maximum(demand[nodes] - 4.0 * x, 0) ** (1 + seed % 2)

        case = servers, int(rng.choice([0, 0, 2, 70])), least.clip(0), most, cost, seed % 3
        assert exchange(*case).tolist() == one_at_a_time(*case), seed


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

        def shortfall(node, servers, y=y):
            excess = y[node] - 5 * servers
            return ((y[node] + excess**2) ** 0.5 + excess) / 2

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

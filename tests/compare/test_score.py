"""The score, against arithmetic and against a count made second by second."""

import itertools
import random
from dataclasses import astuple
from fractions import Fraction

import numpy as np
import pytest

from steadyfleet import NO_TIME, Fleet, Node, Settings, SettingsError
from steadyfleet._settings.settings import rule_of
from steadyfleet.compare import Change, CompareError, Comparison, Policy
from steadyfleet.compare._compiled import hindsight
from steadyfleet.internal import DetailedComparison
from support import scoring
from support.scoring import DAY_ZERO, Scripted, as_changes, columns, scores, summed, traffic

ONE_AT_A = Settings(servers=1, capacity="4/1m", placement={"a": 1})


def burst(second, node, count):
    return [(DAY_ZERO + second, node, 1)] * count


def test_servers_are_averaged_over_the_interval():
    rows = burst(0, "a", 3) + burst(59, "b", 5)
    script = Scripted([(DAY_ZERO + 15, "a", 0), (DAY_ZERO + 15, "b", 1)])
    score = scores(ONE_AT_A, rows, [script])["scripted"]
    # a has a quarter of a server, for 1 request, and b three quarters, for 3.
    assert (score.moves, score.unserved, score.starved) == (1, (2 + 2) / 8, 1)


def test_a_moved_server_serves_nowhere_for_its_new_nodes_move_time():
    settings = Settings(
        servers=1,
        capacity="4/1m",
        placement={"a": 1},
        move_time="1h",
        nodes={"b": Node(move_time="75s")},
    )
    rows = burst(0, "a", 4) + burst(50, "b", 4) + burst(60, "b", 4)
    script = Scripted([(DAY_ZERO + 15, "a", 0), (DAY_ZERO + 15, "b", 1)])
    assert scores(settings, rows, [script])["scripted"].unserved == (3 + 4 + 2) / 12


def test_exactly_half_unserved_is_not_starving():
    assert scores(ONE_AT_A, burst(0, "a", 8))["steadyfleet"].starved == 0
    assert scores(ONE_AT_A, burst(0, "a", 9))["steadyfleet"].starved == 1


def test_utilization_changes_the_plan_but_not_what_a_server_can_serve():
    settings = Settings(servers=1, capacity="4/1m", placement={"a": 1}, utilization=0.5)
    assert scores(settings, burst(0, "a", 5))["steadyfleet"].unserved == 1 / 5


def test_the_warmup_is_whole_intervals_from_the_first_one():
    rows = burst(59, "a", 100) + burst(60, "a", 50) + burst(120, "a", 5)
    assert scores(ONE_AT_A, rows, warmup="1m")["steadyfleet"].unserved == (46 + 1) / 55
    assert scores(ONE_AT_A, rows, warmup="61s")["steadyfleet"].unserved == 1 / 5
    with pytest.raises(CompareError, match="warm-up is longer than the recording"):
        scores(ONE_AT_A, rows, warmup="3m")


def test_late_and_undated_requests_count_as_of_the_clock():
    comparison = Comparison(ONE_AT_A, [])
    comparison.feed(["a"] * 7, times=[0, 60_000, 0, 0, NO_TIME, 1, 60_000])
    assert comparison.finish()[0].unserved == 2 / 7


def uneven(seed):
    rng = random.Random(seed)
    move_time, slow = rng.choice([0, 20, 150]), rng.choice([0, 45, 400])
    settings = Settings(
        servers=5,
        capacity="3/1m",
        demand=rng.choice(["auto", "window:2m", "decay:30s", "permanent"]),
        move_time=f"{move_time}s",
        placement=rng.choice([{}, {"a": 2, "d": 1}]),
        nodes={"b": Node(capacity="7/1m", move_time=f"{slow}s", max=3), "c": Node(min=1)},
    )
    terms = {
        "interval": 60,
        "capacity": lambda node: 7 if node == "b" else 3,
        "move_time": lambda node: slow if node == "b" else move_time,
    }
    return settings, terms


@pytest.mark.parametrize("seed", range(8))
def test_any_changes_score_as_a_count_by_the_second_does(seed):
    (settings, terms), rows = uneven(seed), traffic(seed, weighted=True)
    settings = Settings.from_dict(settings.to_dict() | {"placement": {"c": 1}})
    rng, held, script = random.Random(seed), {"c": 1}, []
    for second in sorted(rng.choices(range(rows[0][0], rows[-1][0]), k=120)):
        node = rng.choice("abcde")
        others = sum(held.values()) - held.get(node, 0)
        script.append(
            (second, node, count := rng.randint(0, 5 - others), count - held.get(node, 0))
        )
        held[node] = count
    since = rows[0][0] // 60 * 60 + 300
    changes = [change[:3] for change in script]
    score = scores(settings, rows, [Scripted(changes)], "5m")["scripted"]
    share, starved = scoring.unserved(rows, {"c": 1}, changes, since=since, **terms)
    assert (score.unserved, score.starved) == (pytest.approx(share), starved)
    assert score.moves == sum(max(0, more) for second, *_, more in script if second >= since)


@pytest.mark.parametrize("seed", range(10))
def test_steadyfleet_and_never_move_are_scored_on_the_moves_of_a_plain_fleet(seed):
    (settings, terms), rows = uneven(seed), traffic(seed)
    if settings.demand == "decay:30s":  # whose slots are not whole seconds
        settings = Settings.from_dict(settings.to_dict() | {"demand": "decay:40s"})
    moves, first = Fleet(settings).feed(*columns(rows)), rows[0][0] // 60 * 60
    found = scores(settings, rows)
    share, starved = scoring.unserved(rows, settings.placement, as_changes(moves, first), **terms)
    ours = found["steadyfleet"]
    assert (ours.moves, ours.unserved, ours.starved) == (len(moves), pytest.approx(share), starved)
    assert ours.worst_gap < rule_of(settings).beta

    filling = as_changes(itertools.takewhile(lambda move: move.source is None, moves), first)
    share, _ = scoring.unserved(rows, settings.placement, filling, **terms)
    assert (found["never-move"].moves, found["never-move"].unserved) == (0, pytest.approx(share))


def test_never_move_keeps_the_placement_at_the_end_of_the_warmup():
    settings = Settings(servers=1, capacity="4/1m", demand="window:1m", placement={"a": 1})
    rows = [row for minute in range(3) for row in burst(60 * minute, "b", 4)]
    rows += burst(300, "b", 4) + [row for m in range(6, 9) for row in burst(60 * m, "a", 4)]
    found = scores(settings, rows, warmup="5m")
    assert found["never-move"].unserved == 12 / 16
    assert found["steadyfleet"].moves == 1


@pytest.mark.parametrize("seed", range(8))
def test_best_fixed_is_the_best_of_all_placements_within_the_limits(seed):
    (settings, terms), rows = uneven(seed), traffic(seed, weighted=True)
    cells = scoring.arrivals(rows, 60, since=rows[0][0] // 60 * 60 + 120)
    least = min(
        sum(max(0, a - terms["capacity"](n) * x["abcd".index(n)]) for (_, n), a in cells.items())
        for x in itertools.product(range(6), range(4), range(1, 6), range(6))
        if sum(x) == 5
    )
    score = scores(settings, rows, warmup="2m")["best-fixed"]
    assert (score.moves, score.unserved) == (0, pytest.approx(float(least / cells.total())))


@pytest.mark.parametrize("kept", [1 << 21, 100])
def test_the_worst_gap_is_measured_with_the_fleets_own_cost_and_demand(kept, monkeypatch):
    monkeypatch.setattr(hindsight, "MAX_KEPT_DEMANDS", kept)
    settings = Settings(
        servers=1, capacity=9, demand="permanent", cost="coverage", beta=50, placement={"a": 1}
    )
    rows = burst(0, "a", 1) + burst(0, "b", 8)
    rows += [row for minute in range(1, 9) for row in burst(60 * minute, "a", 2)]
    # The server stays at a, where it serves most in the end. b was once ahead by 8 - 1.
    assert {s.worst_gap for s in scores(settings, rows).values()} == {7}


@pytest.mark.parametrize("seed", range(3))
def test_batching_changes_no_score(seed):
    (settings, _), rows = uneven(seed), traffic(seed, weighted=True)
    whole = Comparison(settings, warmup="2m")
    whole.feed(*columns(rows))
    expected = whole.finish()

    pieces, rng = Comparison(settings, warmup="2m"), random.Random(seed)
    cuts = [0, *sorted(rng.choices(range(len(rows)), k=60)), len(rows)]
    for first, end in itertools.pairwise(cuts):
        nodes, weights, times = columns(rows[first:end])
        names = [f"unused{n}" for n in range(300)] + rng.sample("abcd", 4)
        pieces.feed(np.array([names.index(n) for n in nodes], int), weights, times, names=names)
    assert pieces.finish() == expected


def test_nodes_that_the_fleet_has_forgotten_are_still_scored():
    settings = Settings(servers=2, capacity="4/1m", demand="window:1m")
    rows = [(DAY_ZERO + 60 * m, f"n{m // 3 % 20}", 3) for m in range(80)]
    fleet, first = Fleet(settings), DAY_ZERO
    moves = fleet.feed(*columns(rows))
    assert len(fleet.summary().demand) < 20
    share, starved = scoring.unserved(rows, {}, as_changes(moves, first), 60, lambda _: Fraction(4))
    found = scores(settings, rows, ["periodic"])
    assert (found["steadyfleet"].unserved, found["steadyfleet"].starved) == (
        pytest.approx(share),
        starved,
    )
    assert found["periodic"].worst_gap < 4
    assert found["periodic"].unserved == pytest.approx(27 / 80)


@pytest.mark.parametrize("deadline", [None, "90s"])
def test_a_policy_that_makes_the_fleets_moves_has_its_scores_and_its_gap(deadline):
    nodes = {"b": Node(capacity="7/1m", priority=2), "c": Node(size=2)}
    settings = Settings(servers=5, capacity="3/1m", move_time="20s", deadline=deadline, nodes=nodes)
    rows = traffic(3)
    script = Scripted([])
    for move in Fleet(settings).feed(*columns(rows)):
        ends = (move.source, move.source_servers), (move.target, move.target_servers)
        # A request at an interval's start causes a move only after the last one was measured.
        time = move.time + (move.time % 60_000 == 0 and move.requests > before(rows, move.time))
        script.changes += [Change(time, node, count) for node, count in ends if node]
    found = scores(settings, rows, [script])
    ours, copy = (
        [n or 0 for n in astuple(found[name])[1:]] for name in ("steadyfleet", "scripted")
    )
    assert copy == pytest.approx(ours, rel=1e-4) and found["scripted"].worst_gap > 0


def before(rows, time):
    return sum(row[0] * 1000 < time for row in rows)


@pytest.mark.parametrize(("span", "deadline"), [(None, None), (None, "45s"), ("100s", "45s")])
def test_the_results_over_time_add_up_to_the_scores(span, deadline):
    nodes = {"d": Node(deadline="0")}
    given = {"row_span": span, "deadline": deadline, "interval": "1m", "nodes": nodes}
    settings, rows = Settings(servers=3, capacity="3/1m", move_time="20s", **given), traffic(2)
    comparison, blocks = DetailedComparison(settings, ["clairvoyant"], "5m"), []
    comparison.on_intervals(blocks.append)
    comparison.feed(*columns(rows))
    results, fleet = comparison.results(), Fleet(settings)
    (block,) = blocks
    assert (block.moves, results.placement) == (fleet.feed(*columns(rows)), fleet.placement)
    assert block.arrivals.sum() == pytest.approx(len(rows))
    assert len(set(zip(block.starts, block.nodes, strict=True))) == len(block.nodes)
    assert (block.service_cost[-1], block.optimal_cost[-1]) == pytest.approx(
        (fleet.summary().service_cost, fleet.summary().optimal_cost)
    )
    is_scored, ours = block.starts >= results.start, results.ours
    unserved = np.maximum(block.arrivals - block.can_serve, 0)
    for found, expected in ((block.lost, ours.lost), (unserved, ours.unserved)):
        assert np.bincount(block.nodes, found * is_scored) == pytest.approx(expected)


class Counting(Policy):
    name = "counting"

    def __init__(self):
        self.periods = []

    def decide(self, period, servers):
        self.periods.append((period.start, period.end, period.pool.names, period.weights.sum()))


def test_years_of_silence_take_a_few_hundred_periods():
    policy, later = Counting(), 5 * 365 * 86_400
    rows = burst(0, "a", 5) + burst(later, "a", 5)
    found = scores(ONE_AT_A, rows, [policy, "hpa", "kpa", "clairvoyant"])
    assert {score.unserved for score in found.values()} == {0.2}
    assert len(policy.periods) < 400
    assert all(one[1] == other[0] for one, other in itertools.pairwise(policy.periods))


def test_a_policy_sees_no_node_and_no_request_before_its_time():
    policy = Counting()
    scores(ONE_AT_A, burst(0, "a", 2) + burst(60, "b", 3), [policy])
    assert [period[2:] for period in policy.periods] == [(["a"], 2), (["a", "b"], 3)]


def test_a_sum_is_scored_over_the_span_before_its_time():
    settings = Settings(
        servers=1, capacity="4/1m", placement={"a": 1}, interval="1m", row_span="3m"
    )
    # 18 over the 3 minutes before 3:30 bring 3, 6, 6 and 3 to four intervals.
    assert scores(settings, [(DAY_ZERO + 210, "a", 18)])["never-move"].unserved == 4 / 18


@pytest.mark.parametrize(
    ("span", "phase"), [(60, 0), (60, 13), (20, 0), (7, 3), (150, 0), (300, 0), (300, 299)]
)
def test_sums_score_as_the_same_work_spread_over_each_second(span, phase):
    settings = Settings(
        servers=5, capacity="3/1m", interval="1m", row_span=f"{span}s", move_time="20s"
    )
    single = traffic(span, seconds=900, bursts=12, weighted=True)
    late = [(second + 4000, node, weight) for second, node, weight in single[:20]]
    rows = sorted(summed(single + late, span, phase) + summed(single[::3], span, phase + 2))
    changes = scoring.random_changes(span, rows[0][0], rows[-1][0], 5, {})
    found = scores(settings, rows, [Scripted(changes), "clairvoyant"], "2m")
    even, since = scoring.spread(rows, span), (rows[0][0] - span) // 60 * 60 + 120
    share, starved = scoring.unserved(even, {}, changes, 60, lambda _: 3, lambda _: 20, since)
    assert (found["scripted"].unserved, found["scripted"].starved) == (
        pytest.approx(share),
        starved,
    )
    cells = scoring.arrivals(even, 60, since)
    least = min(
        sum(max(0, float(a) - 3 * x["abcd".index(node)]) for (_, node), a in cells.items())
        for x in itertools.product(range(6), repeat=4)
        if sum(x) == 5
    )
    assert found["best-fixed"].unserved == pytest.approx(least / cells.total())


def test_the_clairvoyant_is_there_before_a_sum_is_known():
    settings = Settings(servers=1, capacity="4/1m", interval="1m", row_span="5m")
    rivals = ["clairvoyant", "hpa:5m", "keda:rate-5m", "lru:5m", "periodic"]
    rows = [(DAY_ZERO + 300 * n, node, 20) for n, node in enumerate("abab", 1)]
    found = scores(settings, rows, rivals)
    assert (found["clairvoyant"].moves, found["clairvoyant"].unserved) == (4, 0)
    assert min(score.unserved for name, score in found.items() if name != "clairvoyant") >= 0.5


def test_a_policy_knows_a_sum_from_its_time_and_no_sooner():
    seen = []

    def look(period):
        seen.extend((period.end // 1000 - DAY_ZERO, t // 1000 - DAY_ZERO) for t in period.times)
        assert period.arrivals.sum() == period.weights.sum() == 9 * len(period.times)

    settings = Settings(servers=1, capacity="4/1m", interval="1m", row_span="3m")
    comparison = Comparison(settings, [Answering(look)])
    times = [DAY_ZERO * 1000 + ms for ms in (180_000, 360_001, 600_000)]
    comparison.feed(["a"] * 3, [9] * 3, times)
    comparison.finish()
    assert seen == [(180, 180), (420, 361), (600, 600)]


def test_the_minimum_weight_is_scored_but_an_empty_sum_stays_empty():
    rows = [(DAY_ZERO + 60, "a", 4), (DAY_ZERO + 60, "b", 0), (DAY_ZERO + 60, "c", 1)]
    given = ONE_AT_A.to_dict() | {"min_weight": 3}
    single = scores(Settings.from_dict(given), rows)["never-move"]
    sums = scores(Settings.from_dict(given | {"row_span": "1m"}), rows)["never-move"]
    assert (single.unserved, single.starved) == (6 / 10, 2)
    assert (sums.unserved, sums.starved) == (3 / 7, 1)


@pytest.mark.parametrize(("served_from", "starved"), [(120, 0), (180, 1)])
def test_a_node_whose_requests_weigh_nothing_starves_without_a_server(served_from, starved):
    settings = Settings(servers=2, capacity="4/1m", placement={"a": 1})
    rows = [(DAY_ZERO + 60 * m, node, w) for m in range(4) for node, w in (("a", 8), ("b", 0))]
    found = scores(settings, rows, [Scripted([(DAY_ZERO + served_from, "b", 1)])])
    assert (found["scripted"].starved, found["best-fixed"].starved) == (starved, 1)


def test_a_pattern_sets_the_capacity_and_move_time_of_a_node_that_appears_later():
    nodes = {"ft-*": Node(capacity="2/1m", move_time="30s")}
    settings = Settings(servers=1, capacity="4/1m", nodes=nodes)
    comparison = DetailedComparison(settings, [Scripted([(DAY_ZERO + 15, "ft-1", 1)])])
    comparison.feed(*columns(burst(20, "ft-1", 4)))
    found = comparison.results().nodes["scripted"]
    assert comparison.results().names == ["ft-1"]
    assert (found.unserved.tolist(), found.mean_servers.tolist()) == ([4 - 2 / 4], [3 / 4])


class Answering(Policy):
    name = "mine"

    def __init__(self, answer):
        self.answer = answer

    def decide(self, period, servers):
        return self.answer(period)


def test_a_placement_takes_effect_only_after_the_requests_that_it_has_seen():
    def busiest(period):
        return {period.pool.names[period.arrivals.argmax()]: 1}

    rows = burst(0, "b", 4) + burst(60, "b", 4) + burst(120, "c", 2)
    score = scores(ONE_AT_A, rows, [Answering(busiest)])["mine"]
    assert (score.moves, score.unserved) == (1, (4 + 0 + 2) / 10)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda p: {"a": 1, "b": 1}, "placed 2 servers, but the pool has 1"),
        (lambda p: [Change(p.start, "b", 1), Change(p.end, "b", 0)], "placed 2 servers"),
        (lambda p: {"a": -1}, "gave 'a' -1 servers"),
        (lambda p: {"a": 0.5}, "cannot be interpreted as an integer"),
        (lambda p: {7: 1}, "name must be text"),
        (lambda p: [Change(p.start - 1, "a", 0)], "outside"),
        (lambda p: [Change(p.end + 1, "a", 0)], "outside"),
        (lambda p: [Change(p.end, "a", 0), Change(p.start, "a", 1)], "outside"),
        (lambda p: [1, 0], "gave 1"),
        (lambda p: 3, "returned 3"),
    ],
)
def test_a_policy_that_breaks_the_rules_is_named(answer, message):
    with pytest.raises(CompareError, match=f"the policy 'mine' .*{message}"):
        scores(ONE_AT_A, burst(0, "a", 1) + burst(60, "a", 1), [Answering(answer)])


@pytest.mark.parametrize(
    ("settings", "policies", "message"),
    [
        (Settings(servers=1), [], "needs a capacity"),
        (Settings(servers=1, capacity=4, demand="inflight"), [], "rate as the capacity"),
        (ONE_AT_A, ["hpa", "hpa"], "two policies are named 'hpa'"),
        (ONE_AT_A, [object()], "is not a steadyfleet.compare.Policy"),
        (ONE_AT_A, ["vpa"], "there is no policy 'vpa'"),
        *(
            (ONE_AT_A, [spec], "cannot read the policy")
            for spec in ("hpa:", "hpa:0", "kpa:5", "hpa:5m@2", "dead-band:nan", "clairvoyant:1h")
        ),
        *(
            (ONE_AT_A, [spec], "cannot read the policy")
            for spec in (
                "keda:",
                "keda:6m@0",
                "keda:6m:rate",
                "keda:rate-0",
                "lru:0",
                "hpa:queue-only",
            )
        ),
        (Settings(servers=1, capacity="4/1m", deadline="30d"), [], "Use a longer interval"),
    ],
)
def test_what_cannot_be_compared_is_refused_at_once(settings, policies, message):
    with pytest.raises(SettingsError, match=message):
        Comparison(settings, policies)

"""Missed work and waits, against arithmetic and against a queue that runs in small steps."""

import dataclasses
import itertools
import random

import pytest

from steadyfleet import Node, Settings
from steadyfleet.compare import Comparison
from steadyfleet.compare._compiled import hindsight, scorer
from steadyfleet.internal import DetailedComparison
from support import scoring
from support.scoring import DAY_ZERO, Scripted, as_changes, columns, scores, summed, traffic

ONE_A_SECOND = Settings(servers=1, capacity="60/1m", placement={"a": 1}, deadline="10s")


def queue_score(rows, changes=(), warmup=None, **settings):
    """(missed, missed nodes, mean wait) of these changes. Seconds count from DAY_ZERO."""
    rows, changes = ([(DAY_ZERO + t, *rest) for t, *rest in items] for items in (rows, changes))
    given = dataclasses.replace(ONE_A_SECOND, **settings)
    score = scores(given, rows, [Scripted(changes)], warmup)["scripted"]
    return pytest.approx((score.missed, score.missed_nodes, score.mean_wait))


def test_work_waits_until_it_is_done_or_dropped():
    assert queue_score([(0, "a", 10)]) == (0, 0, 5)
    # 10 are done in a mean of 5 s, and 30 are dropped after 10 s.
    assert queue_score([(0, "a", 40)]) == (3 / 4, 1, (10 * 5 + 30 * 10) / 40)
    # The second request begins at 8 s, and has until 12 s.
    assert queue_score([(0, "a", 8), (2, "a", 8)]) == (4 / 16, 0, (8 * 4 + 4 * 8 + 4 * 10) / 16)


def test_a_queue_lasts_across_intervals_and_past_the_last_request():
    assert queue_score([(59, "a", 100)], deadline="5m") == (0, 0, 50)
    assert queue_score([(59, "b", 1)], [(59, "a", 0), (59, "b", 1)], move_time="8s") == (0, 0, 8.5)


def test_the_newest_server_leaves_first():
    rows, changes = [(0, "a", 30), (5, "z", 0)], [(1, "a", 2), (5, "a", 1)]
    # The first server works throughout, and the second is withdrawn before it is ready.
    assert queue_score(rows, changes, servers=2, move_time="6s") == (2 / 3, 1, 250 / 30)


def test_a_sum_arrives_evenly():
    assert queue_score([(60, "a", 60)], row_span="1m") == (0, 0, 0)
    # At 2 a second the wait reaches 10 s with the 20th. Of the other 100, half are dropped.
    assert queue_score([(60, "a", 120)], row_span="1m") == (50 / 120, 0, (20 * 5 + 100 * 10) / 120)


def test_work_from_the_warmup_delays_later_work_but_is_not_scored():
    assert queue_score([(59, "a", 99), (60, "a", 2)], warmup="1m") == (1 / 2, 0, (9.5 + 10) / 2)


def test_nodes_without_a_deadline_are_left_out():
    rows, nodes = [(0, "a", 500), (0, "b", 3)], {"b*": Node(deadline="7s")}
    assert queue_score(rows, deadline=None, nodes=nodes) == (1, 1, 7)
    score = scores(dataclasses.replace(ONE_A_SECOND, deadline=None), [(DAY_ZERO, "a", 1)])
    assert dataclasses.astuple(score["steadyfleet"])[5:8] == (None, None, None)


def test_a_request_keeps_its_millisecond():
    policy = Scripted([(DAY_ZERO + 1, "a", 0), (DAY_ZERO + 1, "b", 1)])
    comparison = Comparison(ONE_A_SECOND, [policy])
    comparison.feed(["b", "a"], [1, 0], [DAY_ZERO * 1000 + 750, DAY_ZERO * 1000 + 2000])
    assert comparison.finish()[-1].mean_wait == pytest.approx(0.25 + 0.5)


@pytest.mark.parametrize("seed", range(10))
def test_every_policy_scores_as_a_queue_in_small_steps_does(seed):
    rng, span = random.Random(seed), [0, 0, 60, 25, 170][seed % 5]
    terms = dict.fromkeys("acd", (12, rng.choice([0, 20]), rng.choice([15, 100])))
    terms["b"] = 30, rng.choice([0, 45]), rng.choice([5, 200])
    (capacity, move_time, deadline), own = terms["a"], terms["b"]
    settings = Settings(
        servers=5,
        capacity=f"{capacity}/1m",
        interval="1m",
        demand="window:2m",
        move_time=f"{move_time}s",
        deadline=f"{deadline}s",
        row_span=f"{span}s" if span else None,
        placement=(start := {"a": 2}),
        nodes={"b": Node(capacity="30/1m", move_time=f"{own[1]}s", deadline=f"{own[2]}s")},
    )
    rows = traffic(seed, seconds=600, bursts=14, weighted=True)
    if span:
        rows = sorted(summed(rows[::2], span, seed) + summed(rows[1::2], span, seed * (seed > 4)))
    first, end = (rows[0][0] - span) // 60 * 60, rows[-1][0] + 202
    script = scoring.random_changes(seed, rows[0][0], rows[-1][0], 5, start, "abcd", 40)
    comparison, moves = DetailedComparison(settings, [Scripted(script)], "1m"), []
    comparison.on_intervals(lambda result: moves.extend(result.moves))
    comparison.feed(*columns(rows))
    found = {score.name: score for score in comparison.finish()}
    by_node, names = comparison.results().nodes, comparison.results().names
    best = dict(zip(names, by_node["best-fixed"].mean_servers.astype(int).tolist(), strict=True))
    placements = {"scripted": (start, script), "best-fixed": (best, [])}
    if all(move.time % 1000 == 0 for move in moves):
        placements["steadyfleet"] = start, list(as_changes(moves, first))

    for name, (held, changes) in placements.items():
        expected = []
        for node in names:
            per_minute, delay, patience = terms[node]
            ready = scoring.ready_servers(held, changes, node, delay, first, end)
            expected.append(
                scoring.queue(rows, node, ready, per_minute / 60, patience, span, first + 60)
            )
        arrived, missed, waited = (sum(column) for column in zip(*expected, strict=True))
        assert found[name].missed == pytest.approx(missed / arrived, abs=2e-3 if span else 1e-9)
        assert found[name].mean_wait == pytest.approx(waited / arrived, abs=0.1)
        assert found[name].missed_nodes == sum(2 * m > a for a, m, _ in expected)
        assert by_node[name].missed == pytest.approx([m for _, m, _ in expected], abs=0.3)
        assert by_node[name].mean_wait == pytest.approx(
            [w / (a or 1) for a, _, w in expected], abs=0.15
        )


def test_waits_are_kept_in_equal_buckets_that_widen(monkeypatch):
    monkeypatch.setattr(scorer, "MAX_BUCKETS", 4)
    comparison = DetailedComparison(ONE_A_SECOND, [], "1m")
    minutes = {0: 99, 1: 4, 2: 6, 6: 20, 11: 0}
    comparison.feed(*columns([(DAY_ZERO + 60 * m, "a", w) for m, w in minutes.items()]))
    waits = comparison.results().waits
    assert list(waits) == ["steadyfleet", "never-move", "best-fixed"]
    for series in waits.values():
        assert (series.starts // 1000 - DAY_ZERO).tolist() == [60, 300, 540]
        assert (series.arrived.tolist(), series.missed.tolist()) == ([10, 20, 0], [0, 10, 0])
        assert series.mean_wait == pytest.approx([(4 * 2 + 6 * 3) / 10, 7.5, 0])


def test_past_its_limit_best_fixed_sees_the_work_spread_evenly(monkeypatch):
    monkeypatch.setattr(hindsight, "MAX_KEPT_WORK", 100)
    comparison = DetailedComparison(ONE_A_SECOND, [])
    comparison.feed(*columns([(DAY_ZERO + 30 * n, "a", 20) for n in range(400)]))
    ours, _, fixed = comparison.finish()
    assert comparison.results().best_fixed_resolution == 256_000
    assert comparison._run.best_fixed.kept_work <= 100
    assert comparison.results().waits["best-fixed"].arrived.sum() == pytest.approx(8000)
    # Half of each burst misses its deadline, while the same work spread evenly is all done.
    assert ours.missed == pytest.approx(0.5) and fixed.missed < 0.1


@pytest.mark.parametrize("span", [None, "45s"])
def test_batching_changes_no_queue_score(span):
    settings = Settings(servers=4, capacity="20/1m", deadline="20s", move_time="5s", row_span=span)
    rng, rows = random.Random(1), traffic(1, seconds=400, bursts=12, weighted=True)
    nodes, weights, times = columns(rows)
    times = sorted(time + rng.randrange(1000) for time in times)
    whole = Comparison(settings)
    whole.feed(nodes, weights, times)
    expected = whole.finish()

    pieces = Comparison(settings)
    for a, b in itertools.pairwise([0, *sorted(rng.choices(range(len(rows)), k=40)), len(rows)]):
        pieces.feed(nodes[a:b], weights[a:b], times[a:b])
    assert pieces.finish() == expected

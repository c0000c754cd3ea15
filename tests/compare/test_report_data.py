"""What the report gathers for its charts and tables."""

import random
from collections import defaultdict

import numpy as np
import pytest

from steadyfleet import Node, Settings
from steadyfleet.internal import DetailedComparison, rule_of
from steadyfleet_pipeline.report import history as histories
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.history import ChartHistory
from steadyfleet_pipeline.report.peaks import MIN_POINTS, Peaks, widths_from
from steadyfleet_pipeline.report.tables import Tables
from support.scoring import DAY_ZERO, columns, traffic


def report_data(settings, rows, warmup=None):
    comparison = DetailedComparison(settings, [], warmup)
    history = ChartHistory(settings, rule_of(settings).interval_ms)
    comparison.on_intervals(history.add_intervals)
    comparison.feed(*columns(rows))
    return ReportData(settings, {}, history, comparison.results())


@pytest.mark.parametrize("most", [10_000, 300, 1])
def test_merged_points_keep_the_worst_one_and_the_sum(most):
    rng, peaks = random.Random(most), Peaks(widths_from(1000, timed=True), most, values=1)
    added = [
        (series, 1000 * second, second >= 777, rng.random(), rng.randrange(9), rng.random())
        for series, count in enumerate((2000, 0, 200, MIN_POINTS))
        for second in rng.sample(range(5000), count)
    ]
    rng.shuffle(added)
    for first in range(0, len(added), 97):
        peaks.add(*zip(*added[first : first + 97], strict=True))
    series, times, values = peaks.points()

    groups = defaultdict(list)
    for point in added:
        groups[point[0], point[1] // peaks.width(point[0]), point[2]].append(point)
    expected = []
    for _, group in sorted(groups.items()):
        own, time, *_, value = max(group, key=lambda point: point[3])
        expected.append((own, time, sum(point[4] for point in group), value))
    assert list(zip(series, times, *values, strict=True)) == expected
    assert len(expected) <= max(most, 3 * MIN_POINTS)
    assert (peaks.width(0) > 1000, peaks.width(3)) == (most < len(added), 1000)


@pytest.mark.parametrize(("most", "deadline"), [(10_000, None), (20, None), (20, "90s")])
def test_the_charts_lose_what_the_scores_lose(most, deadline, monkeypatch):
    monkeypatch.setattr(histories, "MAX_WORK_POINTS", most)
    own = {"a*": Node(capacity="9/1m", move_time="20s")}
    settings = Settings(servers=4, capacity="4/1m", move_time="150s", deadline=deadline, nodes=own)
    found = report_data(settings, traffic(3, seconds=7200, bursts=60), "17m")
    nodes, starts, (lost_in_all, work, can_serve, lost) = found.history.work.points()
    scored = np.bincount(nodes, lost_in_all * (starts >= found.results.start))
    assert scored == pytest.approx(found.results.ours.lost) and scored.all()
    assert deadline or lost == pytest.approx(np.maximum(work - can_serve, 0))


@pytest.mark.parametrize(
    ("deadline", "expected"),
    [(None, [("a", 5, 26), ("b", 50, 10), ("a", 30, 5)]), ("10m", [("b", 50, 10)])],
)
def test_the_worst_periods_are_ranked_by_missed_work_if_there_is_a_deadline(deadline, expected):
    # a's server does each burst within the deadline, and b never has a server.
    nodes = {"a": Node(min=1)}
    settings = Settings(servers=1, capacity="4/1m", deadline=deadline, nodes=nodes)
    bursts = [(0, "b", 99), (5, "a", 30), (6, "a", 8), (30, "a", 9), (50, "b", 10)]
    found = report_data(settings, [(DAY_ZERO + 60 * m, n, w) for m, n, w in bursts], "2m")
    assert [(found.names[each.node], each.start, each.lost) for each in Tables(found).worst] == [
        (name, 1000 * (DAY_ZERO + 60 * minute), lost) for name, minute, lost in expected
    ]

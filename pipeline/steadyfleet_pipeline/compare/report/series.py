"""The numbers behind the charts, as plain values."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

import numpy as np

from steadyfleet import Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet._settings.units import show_duration
from steadyfleet.compare import Score
from steadyfleet_pipeline.compare.report.history import History
from steadyfleet_pipeline.compare.verdict import HINDSIGHT
from steadyfleet_pipeline.output.text import plain

MAX_CHARTED_NODES = 40
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def local_time(ms: int, zone: tzinfo) -> str:
    moment = (_EPOCH + timedelta(milliseconds=ms)).astimezone(zone).replace(tzinfo=None)
    return moment.isoformat(" ", "milliseconds" if ms % 1000 else "seconds")


def ranked(history: History) -> list[int]:
    """The busiest nodes, which get a chart."""
    order: list[int] = (-history.totals[0]).argsort(kind="stable").tolist()
    return order[:MAX_CHARTED_NODES]


def chart_data(history: History, scores: Sequence[Score], settings: Settings) -> dict[str, Any]:
    rule, bins, order = rule_of(settings), history.bins(), ranked(history)
    rows = np.full(len(history.names), -1)
    rows[order] = np.arange(len(order))
    # The last row takes the nodes that have no chart.
    means = np.zeros((2, len(order) + 1, len(bins)))
    for column, each in enumerate(bins):
        means[:, rows[each.nodes], column] = each.sums / each.length
    warm_at = history.scored_span[0] if history.scored else None
    return {
        "policies": [
            {
                "name": plain(score.name),
                "moves": score.moves,
                "unserved": score.unserved,
                "hindsight": score.name in HINDSIGHT,
            }
            for score in scores
        ],
        "timed": history.timed,
        "axis": str(rule.zone) if history.timed else "requests",
        "x": [local_time(b.start, rule.zone) if history.timed else b.start for b in bins],
        "warmAt": local_time(warm_at, rule.zone) if warm_at and warm_at > bins[0].start else None,
        "cost": _rounded((b.costs.service for b in bins), 6),
        "threshold": _rounded((b.costs.threshold for b in bins), 6),
        "gap": _rounded((b.costs.service - b.costs.optimal for b in bins), 4),
        "allowed": _rounded((b.costs.threshold - b.costs.optimal for b in bins), 4),
        "moves": [b.moves for b in bins],
        "demandUnit": f"Requests per {show_duration(rule.interval_ms)}"
        if history.scored
        else "Demand",
        "demand": [_rounded(row, 3) for row in means[0, :-1].tolist()],
        "servers": [_rounded(row, 3) for row in means[1, :-1].tolist()],
    }


def _rounded(values: Iterable[float], digits: int) -> list[float]:
    rounded = (float(f"{value:.{digits}g}") for value in values)
    return [int(value) if value.is_integer() and abs(value) < 1e9 else value for value in rounded]

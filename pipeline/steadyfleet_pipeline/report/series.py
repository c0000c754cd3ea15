"""The numbers that `report.js` draws, as values for JSON. Lists of times hold differences."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from steadyfleet.internal import ComparisonResults, Floats, Ints
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.report.clock import offsets
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.history import ChartHistory
from steadyfleet_pipeline.report.tables import Tables, shown_policies
from steadyfleet_pipeline.report.verdict import HINDSIGHT, churn, lost_share

DIGITS = 5
MAX_SHOWN_NAME = 200


def short(name: str) -> str:
    return plain(name if len(name) <= MAX_SHOWN_NAME else f"{name[:MAX_SHOWN_NAME]}…")


def chart_data(data: ReportData, tables: Tables) -> dict[str, Any]:
    history, rule, results = data.history, data.rule, data.results
    assert history is not None
    cost_times, (_, service, optimal) = history.costs.points()[1:]
    drawn = np.concatenate(
        (cost_times, history.work.points()[1], [results.start] if results else cost_times)
    )
    step = history.widths[0]
    first = int(drawn.min()) // step * step if len(drawn) else 0
    move_times = _move_times(history, first)
    last = max(drawn.max(initial=first), move_times.max(initial=first))
    end = int(last) // step * step + step
    # The nodes that have a chart come first, and then those that only moves name.
    numbers = {data.names[node]: number for node, number in tables.charted.items()}
    moves = _moves(history, move_times, numbers)
    allowed = (float(rule.alpha) - 1) * optimal + float(rule.beta)
    return {
        "offsets": offsets(rule.zone, first, end) if history.timed else None,
        "first": first,
        "end": end,
        "scoredFrom": results.start if results else first,
        "widths": history.widths,
        "isScored": results is not None,
        "unit": data.unit.capitalize() if results else "Demand",
        "names": [short(name) for name in numbers],
        "models": _models(data, history, tables.charted),
        "moves": moves,
        "hasAllMoves": len(history.moves) == history.moves_made,
        "costs": _costs(cost_times, service, optimal, optimal + allowed),
        "startsName": "GPUs started" if rule.has_sizes else "Replicas started",
        "policies": _policies(results) if results else [],
        "waits": _waits(results, step) if results and results.waits else None,
    }


def _move_times(history: ChartHistory, first: int) -> Ints:
    """A move that has no time, or an earlier one than the move before it, gets the latest time."""
    times = (move.time if history.timed else move.requests for move in history.moves)
    known = np.array([first if time is None else time for time in times], np.int64)
    return np.maximum.accumulate(np.maximum(known, first))


def _moves(history: ChartHistory, times: Ints, numbers: dict[str, int]) -> dict[str, Any]:
    def number(name: str | None) -> int | None:
        return None if name is None else numbers.setdefault(name, len(numbers))

    moves = history.moves
    costs = np.array([(m.service_cost, m.optimal_cost, m.threshold) for m in moves]).reshape(-1, 3)
    return _costs(times, *costs.T) | {
        "source": [number(move.source) for move in moves],
        "target": [number(move.target) for move in moves],
        "sourceReplicas": [move.source_servers for move in moves],
        "targetReplicas": [move.target_servers for move in moves],
        "reason": [move.reason for move in moves],
        "explanation": [plain(move.explanation) for move in moves],
    }


def _costs(times: Ints, service: Floats, optimal: Floats, threshold: Floats) -> dict[str, Any]:
    """S and the threshold are given above S*, so that rounding keeps the distance between them."""
    return {
        "time": _differences(times),
        "optimal": _rounded(optimal),
        "gap": _rounded(service - optimal),
        "allowed": _rounded(threshold - optimal),
    }


def _models(data: ReportData, history: ChartHistory, nodes: Iterable[int]) -> list[dict[str, Any]]:
    series, times, values = history.work.points()
    placement, models = data.last_placement, []
    for node in nodes:
        own, name = slice(*series.searchsorted((node, node + 1))), data.names[node]
        rows = _rounded(values[:, own])
        points = dict(zip(("lostInAll", "work", "canServe", "lost"), rows, strict=True))
        models.append(
            {
                "width": history.work.width(node),
                "lastReplicas": placement.get(name, 0),
                "loss": "Missed" if data.rule.node(name).deadline_ms else "Unserved",
                "points": {"time": _differences(times[own]), **points},
            }
        )
    return models


def _policies(results: ComparisonResults) -> list[dict[str, Any]]:
    return [
        {
            "name": short(score.name),
            "starts": churn(score),
            "lost": lost_share(score),
            "wait": score.mean_wait,
            "hindsight": score.name in HINDSIGHT,
        }
        for score in results.scores
    ]


def _waits(results: ComparisonResults, interval: int) -> dict[str, Any]:
    """The mean wait and the missed share over time, in the order of `shown_policies`."""
    policies = []
    for name in shown_policies(results):
        waits = results.waits[name]
        # A time at which no work arrived has no wait, which is not the same as a wait of 0.
        arrived = np.where(waits.arrived > 0, waits.arrived, np.nan)
        wait, missed = _rounded(np.array((waits.mean_wait * arrived, waits.missed)) / arrived, 3)
        policies.append({"name": short(name), "wait": wait, "missed": missed})
    starts = waits.starts.tolist()
    width = starts[1] - starts[0] if len(starts) > 1 else interval
    return {"first": starts[0], "width": width, "policies": policies}


def _differences(times: Ints) -> Any:
    return np.diff(times, prepend=0).tolist()


def _rounded(values: Floats, digits: int = DIGITS) -> Any:
    """As lists, with this many significant digits, but with all digits before the point."""
    magnitude = np.floor(np.log10(np.maximum(abs(values), 1e-15)))
    scale = 10 ** np.maximum(digits - 1 - magnitude, 0)
    return (np.round(values * scale) / scale).tolist()

"""The result of a Prometheus query, as one flat object for each sample."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules

PROMETHEUS = "Prometheus result"


class Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str]] = []
    value: tuple[float, str] | None = None
    """An instant query has one sample."""


def series_in(document: dict[str, Any]) -> list[Series] | None:
    """The series of an answer of the HTTP API, or a single series, as promtool lists them."""
    if document.get("status") == "error" and "errorType" in document:
        detail = "Prometheus answered with an error. Save a result."
        raise Unusable("empty", detail, document.get("error"))
    data = document.get("data")
    whole = isinstance(data, dict) and "resultType" in data
    if not whole and document.keys() not in ({"metric", "values"}, {"metric", "value"}):
        return None
    try:
        return msgspec.convert(document["data"]["result"] if whole else [document], list[Series])
    except (msgspec.ValidationError, KeyError, UnicodeError):
        return None


def samples(result: Sequence[Series], rules: Rules) -> Iterator[dict[str, Any]]:
    """The labels are fields. The only label that tells the series apart is also the node."""
    names = {name for series in result for name in series.metric} - {"__name__"}
    differing = [name for name in names if len({each.metric.get(name) for each in result}) > 1]
    node, *others = differing or [*names] or ["__name__"]
    for series in result:
        labels: dict[str, Any] = dict(series.metric)
        if not others and rules.node.name not in names:
            labels[rules.node.name] = labels.get(node)
        for time, value in [series.value] if series.value else series.values:
            # As a number, because the text 1.234 would be a thousand under --decimal-mark comma.
            amount = _number(value)
            yield {**labels, "time": time, "value": amount, rules.value_name: amount}


def step_advice(result: Sequence[Series]) -> str:
    """A saved result does not hold its query, so say what its values were taken to be."""
    times = sorted({time for series in result for time, _ in series.values})
    steps = [round(later - time, 3) for time, later in pairwise(times)]
    step = min(steps, default=60)
    gaps = " Steps at which no series has a value count as no demand." * (
        step * 1.5 < max(steps, default=0)
    )
    return (
        f"each value counts as the sum for its step, as increase(...[{step:g}s]) gives, and needs"
        f" --row-span {step:g}s. For rate(), also give --weight-field '{step:g}*value'.{gaps}"
    )


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text

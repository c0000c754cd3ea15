"""A query's answer as steps in time order, each with the values of its nodes."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.prometheus.client import Series
from steadyfleet_pipeline.reading.fields import Field
from steadyfleet_pipeline.reading.missing import UNKNOWN, missing_message
from steadyfleet_pipeline.settings.prometheus_options import (
    DEFAULT_DELAY_MS,
    DEFAULT_HISTORY_MS,
    PrometheusOptions,
)

Labels = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Step:
    """The values at one time. At least one is a number, and those that are missing are NaN."""

    time: int
    values: dict[Labels, float]
    repeated: frozenset[Labels] = frozenset()
    """The series whose value is missing, and is repeated from an earlier step."""
    absent_steps: Mapping[Labels, int] = field(default_factory=dict)
    """For those of them that were absent beside other series, the steps that count to the limit."""
    earlier: tuple[Mapping[Labels, float], ...] = ()
    """The values of the few steps before this one, where they are known and needed."""


def times_between(start: int, end: int, span: int) -> range:
    """The multiples of `span` after `start`, up to and including `end`."""
    return range(start - start % span + span, end + 1, span)


def settled_until(options: PrometheusOptions, usual_delay: int = DEFAULT_DELAY_MS) -> int:
    """The latest time whose samples have reached the server, or --query-end if that is earlier."""
    settled = int(time.time() * 1000) - (options.query_delay or usual_delay)
    return min(settled, options.query_end or settled)


def requested_times(options: PrometheusOptions, span: int, delay: int = DEFAULT_DELAY_MS) -> range:
    """The ends of the spans from --query-start to --query-end."""
    end = settled_until(options, delay)
    start = end - DEFAULT_HISTORY_MS if options.query_start is None else options.query_start
    if not (times := times_between(start, end, span)):
        raise UsageError(f"no step ends from {iso(start)} to {iso(end)}. Check --query-start.")
    return times


def no_data(url: str, flag: str, times: range) -> Failure:
    return Failure(
        f"Prometheus at {url} has no data for {flag} from {iso(times[0])} to {iso(times[-1])}."
        " Check the metric's name and --query-start. A rate's window must hold two scrapes, and"
        " the result needs a label that names the node, as after `sum by (model)`."
    )


def steps_of(page: Sequence[Series], node: Field, factor: float = 1) -> list[Step]:
    """The steps that have data, with the node's name among the labels as `node.name`.

    A series with no such label, such as that of `or vector(0)`, says nothing about any node.
    """
    label = _node_label(page, node)
    by_time = defaultdict[int, dict[Labels, float]](dict)
    for series in page:
        if label in series.metric:
            labels = tuple(sorted((series.metric | {node.name: series.metric[label]}).items()))
            for seconds, text in series.values:
                by_time[round(seconds * 1000)][labels] = _number(text) * factor
    return [
        Step(at, values)
        for at, values in sorted(by_time.items())
        if not all(map(math.isnan, values.values()))
    ]


def _node_label(page: Sequence[Series], node: Field) -> str:
    labels = sorted({name for series in page for name in series.metric} - {"__name__"})
    if node.name in labels or not labels:
        return node.name
    if len(labels) == 1 and not node.named:
        return labels[0]
    missing = missing_message(node, dict.fromkeys(labels, UNKNOWN))
    raise Failure(plain(f"the query's series have {missing}"))


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan

"""A query for demand as records of sums. `replay` reads the very records that `follow` writes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import msgspec

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.missing import AbsentSeries, repeated_nodes, without_gaps
from steadyfleet_pipeline.prometheus.observed.observer import Observer, require_work_as_weight
from steadyfleet_pipeline.prometheus.observed.scrapes import STEP_MS
from steadyfleet_pipeline.prometheus.promql import drops_by_value, longest_window, value_span
from steadyfleet_pipeline.prometheus.steps import Step, no_data, requested_times, steps_of
from steadyfleet_pipeline.reading.batch import Batch, Note, empty
from steadyfleet_pipeline.reading.fields import Field
from steadyfleet_pipeline.reading.records import Record, RecordDecoder
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.prometheus_options import OBSERVATION_DELAY_MS, PrometheusOptions

BATCH_ROWS = 50_000
SPAN_HEADER = "row-span-ms"
"""The Kafka header in which `follow` says how long a record sums."""


@dataclass(frozen=True, slots=True)
class DemandQuery:
    server: Prometheus
    query: str
    span: int
    """The milliseconds that a row sums, and so the time between two steps."""
    value_span: int
    """The milliseconds whose work one of the query's values counts."""
    node: Field
    time_field: str
    weight_field: str
    repeats_absent_series: bool = False

    @classmethod
    def from_config(cls, config: Config, url: str, rules: Rules, span: int) -> Self:
        server, query = Prometheus.from_config(config, url), config.require("query")
        if span < 1000 or span % 1000:
            raise UsageError("with --query, --row-span is the step. Give whole seconds.")
        if [factor for factor, _ in rules.weight] != [1]:
            raise UsageError(
                "with --query, --weight-field only names the sums, as `tokens` does."
                " Put factors and further terms in the query."
            )
        weight, time = rules.weight[0][1], rules.time
        if time is None or not (rules.node.in_value and time.in_value and weight.in_value):
            raise UsageError("with --query, give the node, time and weight fields plain names.")
        per = value_span(query, config.read(PrometheusOptions).query_per)
        repeats = not drops_by_value(query)
        return cls(server, query, span, per, rules.node, time.name, weight.name, repeats)

    @property
    def meaning(self) -> str:
        """A sentence on how values become sums."""
        per, span = show_duration(self.value_span), show_duration(self.span)
        if self.value_span == self.span:
            return f"each value of the query is the work in {per}, and is one row."
        return (
            f"each value of the query is the work in {per}, so a row of {span} is"
            f" {self.span / self.value_span:.4g} times the value."
        )

    def steps(
        self, times: range, last: Step | None = None, progress: Progress | None = None
    ) -> Iterator[Step]:
        """The sums for every span since `last`, up to the latest of these times that has data."""
        pages, factor = self.server.pages(self.query, times, progress), self.span / self.value_span
        found = (step for page in pages for step in steps_of(page, self.node, factor))
        window_steps = math.ceil(longest_window(self.query) / self.span) or 1
        absent = AbsentSeries(self.server, self.query, self.node.name, window_steps)
        return without_gaps(found, self.span, last, absent if self.repeats_absent_series else None)

    def records(self, step: Step) -> Iterator[bytes]:
        """One JSON object for each series: its labels, the end of the span, and the sum."""
        time = iso(step.time)
        for labels, value in step.values.items():
            record = dict(labels) | {self.time_field: time, self.weight_field: round(value, 6)}
            if labels in step.repeated:
                record["held"] = True
            if labels in step.absent_steps:
                record["absent_steps"] = step.absent_steps[labels]
            yield msgspec.json.encode(record)


def decoded(values: Iterable[bytes], rules: Rules) -> Iterator[Batch]:
    """JSON records as batches. Their origins count from 1."""
    decoder = RecordDecoder(rules)
    records = (Record(value, offset=row) for row, value in enumerate(values, 1))
    while part := list(islice(records, BATCH_ROWS)):
        yield decoder.decode(part)


def read_demand(
    config: Config, url: str, rules: Rules, span: int, progress: Progress | None = None
) -> Iterator[Batch]:
    """The rows from --query-start to --query-end in time order, and last the notes on them.

    They are the sums of --query, or else observations.
    """
    if "query" in config.given:
        yield from _read_sums(config, url, rules, span, progress)
        return
    require_work_as_weight(config)
    observer = Observer(config, url)
    times = requested_times(config.read(PrometheusOptions), STEP_MS, OBSERVATION_DELAY_MS)
    yield from decoded(map(msgspec.json.encode, observer.history(times, progress)), rules)
    yield replace(empty(), notes=[Note(text, warning=True) for text in observer.warnings.values()])


def _read_sums(
    config: Config, url: str, rules: Rules, span: int, progress: Progress | None
) -> Iterator[Batch]:
    query = DemandQuery.from_config(config, url, rules, span)
    times = requested_times(config.read(PrometheusOptions), span)
    incomplete: list[int] = []
    nodes: set[str] = set()
    count = 0

    def values() -> Iterator[bytes]:
        nonlocal count
        for step in query.steps(times, progress=progress):
            count += 1
            if step.repeated:
                incomplete.append(step.time)
                nodes.update(repeated_nodes(step, rules.node.name))
            yield from query.records(step)

    yield from decoded(values(), rules)
    if not count:
        raise no_data(query.server.url, "--query", times)
    last = empty()
    last.notes = [Note(query.meaning)]
    if incomplete:
        text = (
            f"data is missing in {len(incomplete):,} of {count:,} steps, first at"
            f" {iso(incomplete[0])}, for {listed(sorted(nodes))}. The last known sums were repeated"
            " there, also in the scores."
        )
        last.notes.append(Note(text))
    yield last

"""Looking at files or at a topic."""

import asyncio
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from aiokafka import ConsumerRecord

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.driver.fleet_set import with_aliases_resolved
from steadyfleet_pipeline.driver.ledger import Ledger
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.event_time.outliers import JUMP_MS
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.fields import choose_fields
from steadyfleet_pipeline.init.names import join_names, routes_in
from steadyfleet_pipeline.init.traffic import WORK, Traffic
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.summary import left_out_text
from steadyfleet_pipeline.output.text import plain, roughly
from steadyfleet_pipeline.prometheus.demand import SPAN_HEADER
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.files import read_files
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.sample import Sample, sample_file, sample_records
from steadyfleet_pipeline.recording.topic import latest_records
from steadyfleet_pipeline.settings.fleets import node_aliases
from steadyfleet_pipeline.settings.kafka_options import parse_url
from steadyfleet_pipeline.settings.prometheus_options import row_span_ms

SAMPLE_EVENTS = 5000
_SERIES = {"Prometheus result", "Grafana CSV"}
_OUT_OF_ORDER = "behind an earlier row"


def survey_files(draft: Draft, paths: Sequence[str], progress: Progress | None) -> Traffic:
    """Choose the fields by the start of the first file, and then measure all of them."""
    if any(path == "-" or (os.path.exists(path) and not os.path.isfile(path)) for path in paths):
        raise UsageError("init reads its source twice, so it takes only files. Save it as one.")

    def take_sample() -> Sample:
        rules = Rules.from_config(draft.config())
        return _usable(sample_file(paths[0], rules, SAMPLE_EVENTS), paths[0])

    sample, has_cached = take_sample(), False
    if _SERIES & set(sample.formats):
        draft.findings["Format"] = ", ".join(sample.formats)
        _choose_row_span(draft, read_files(paths[:1], _rules(draft)))
    else:
        has_cached = _choose(draft, sample, take_sample, "Kafka dump" in sample.formats)
    traffic = _measure(draft, read_files(paths, _rules(draft), progress), paths[0], "line")
    traffic.has_cached = has_cached
    late = [note for note in draft.notes if _OUT_OF_ORDER in note]
    draft.notes = [note for note in draft.notes if note not in late]
    draft.findings["Lag"] = " ".join(late) or "no row is behind an earlier one"
    return traffic


def survey_topic(draft: Draft, url: str) -> Traffic:
    """Choose the fields by the topic's latest records, and measure those."""
    broker, topic = parse_url(url)
    draft.set("broker", broker)
    draft.set("topic", topic, "The topic that `run` reads.")
    connection = Connection.from_config(draft.config(), broker)
    partitions, cut = asyncio.run(latest_records(connection, topic))
    if not any(partitions):
        raise Failure(f"{topic} has no records yet. Send some requests, and run this again.")
    records = sorted((one for part in partitions for one in part), key=lambda one: -one.timestamp)
    if (span := dict(records[0].headers).get(SPAN_HEADER)) and span.isdigit():
        draft.set("row-span", show_duration(int(span)), "`follow` wrote sums over this long.")

    def take_sample() -> Sample:
        rules = Rules.from_config(draft.config())
        return _usable(sample_records(records, rules, SAMPLE_EVENTS), topic)

    has_cached = _choose(draft, take_sample(), take_sample, has_record_times=True)
    rules = _rules(draft)
    batches = [RecordDecoder(rules, topic).decode(part).requests() for part in partitions]
    lags = np.concatenate(list(map(_lags, partitions, batches)))
    # A rate is right only for the time that the sample covers in every partition.
    starts = [
        np.quantile(_times(b), 0.01) for b, c in zip(batches, cut, strict=True) if c and len(b)
    ]
    since = max(starts, default=0)
    covered = (batch.take(_times(batch) >= since).with_report_of(batch) for batch in batches)
    traffic = _measure(draft, covered, topic, "offset")
    traffic.has_cached = has_cached
    if any(cut):
        draft.findings["Period"] += ", the latest on the topic"
    _describe_lag(draft, lags, traffic)
    return traffic


def _choose(
    draft: Draft, sample: Sample, take_sample: Callable[[], Sample], has_record_times: bool
) -> bool:
    """Choose the fields, and join a deployment's names. True if cached tokens are logged."""
    if choose_fields(draft, sample, has_record_times):
        # Events inside an envelope are found only once the node's field is known.
        requests = sample.requests or take_sample().requests
        if Rules.from_config(draft.config()).node_is_model:
            join_names(draft, routes_in(requests))
        return any(event.cached_tokens for event in requests)
    return len(Rules.from_config(draft.config()).known.cached) == 1


def _usable(sample: Sample, name: str) -> Sample:
    if not sample.events:
        raise Failure("\n  ".join([f"{plain(name)} holds no event.", *sample.rejections.lines()]))
    return sample


def _rules(draft: Draft) -> Rules:
    """A request with no weight counts as 0 here, until the usual weight is known."""
    rules = Rules.from_config(draft.config(), needs_time=True)
    is_weighted = rules.weight and "weight-field" in draft
    return replace(rules, default_weight=rules.default_weight or 0) if is_weighted else rules


def _times(batch: Batch) -> np.ndarray:
    return np.empty(0, np.int64) if batch.times is None else batch.times


def _choose_row_span(draft: Draft, batches: Iterable[Batch]) -> None:
    steps = np.diff(np.unique(np.concatenate([_times(batch) for batch in batches])))
    span = show_duration(int(np.median(steps)) if len(steps) else 60_000)
    comment = "Each value is taken as the sum for its step. For a rate, give weight-field a factor."
    draft.set("row-span", span, comment, True)
    draft.set("weight-field", "value")


def _measure(draft: Draft, batches: Iterable[Batch], name: str, unit: str) -> Traffic:
    """Count the requests as a fleet would."""
    config, rejections, ledger = draft.config(), Rejections(unit), Ledger()
    span, weight, aliases = row_span_ms(config), draft.value("weight-field"), node_aliases(config)
    traffic, has_outcomes = Traffic(None if weight == "none" else weight, span), False
    for batch in batches:
        rejections.add(batch)
        ledger.note_left_out(batch)
        rows = batch.requests()
        traffic.add(
            rows if span else ledger.review(with_aliases_resolved(rows, aliases)).requests()
        )
        has_outcomes |= rows.outcomes is not None and bool(rows.outcomes.any())
    rejections.require_usable(name)
    if not traffic.rows:
        raise Failure(f"{plain(name)} holds only observations. Give init a log of requests too.")
    draft.notes[:0] = rejections.lines()
    traffic.describe(draft)
    if ledger.left_out:
        draft.findings["Left out"] = left_out_text(dict(sorted(ledger.left_out.items())))
    if traffic.weights and not span and (traffic.unit in ("tokens", WORK) or traffic.weightless):
        light, usual = (float(f"{w:.3g}") for w in np.quantile(traffic.weights, [0.1, 0.5]))
        if traffic.unit != WORK or not has_outcomes:
            draft.set("default-weight", usual, "For a request that logs no weight: the median.")
        if traffic.unit != WORK and not has_outcomes:
            comment = "A failed request logs 0, and must still wake its model: the 10th percentile."
            draft.set("min-weight", light, comment)
    return traffic


def _lags(records: Sequence[ConsumerRecord], batch: Batch) -> np.ndarray:
    """How old each event was when its record was written, in milliseconds."""
    offsets = np.array([record.offset for record in records], np.int64)
    written = np.array([record.timestamp for record in records], np.int64)
    lags: np.ndarray = written[offsets.searchsorted(batch.origins)] - _times(batch)
    return lags


def _describe_lag(draft: Draft, lags: np.ndarray, traffic: Traffic) -> None:
    usual, slow = np.quantile(lags, [0.5, 0.99]).tolist()
    age = time.time() * 1000 - traffic.last
    draft.findings["Lag"] = (
        f"stamps are {_roughly(usual)} behind Kafka's own, and 99% within {_roughly(slow)}."
        f" The newest is {_roughly(age)} old"
    )
    if abs(usual) > JUMP_MS:
        draft.notes.append(
            "The stamps are far from the times at which the records were written. Unless this is"
            " old data, check --input-timezone and the sender's clock."
        )


def _roughly(milliseconds: float) -> str:
    units = ((86_400_000, "days"), (3_600_000, "h"), (60_000, "min"))
    size, word = next((unit for unit in units if abs(milliseconds) >= 2 * unit[0]), (1000, "s"))
    return f"{roughly(milliseconds / size)} {word}"

"""A file's complete rows, for `send`. Read back from a topic, they give the same requests."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import timedelta
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from steadyfleet import NO_TIME
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.chunk import Chunk, RowErrors, WholeRecord
from steadyfleet_pipeline.reading.convert import Converter
from steadyfleet_pipeline.reading.fields import TIMESTAMP, lookup, matches
from steadyfleet_pipeline.reading.files.ordering import SpillFile
from steadyfleet_pipeline.reading.files.reader import AMBIGUOUS_REASONS, in_time_order
from steadyfleet_pipeline.reading.records.payload import document_of, encoded, search_scopes
from steadyfleet_pipeline.reading.rejections import Rejections, Unusable
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.numbers import number
from steadyfleet_pipeline.reading.values.times import EPOCH

_UNPACK = msgspec.msgpack.Decoder(tuple[bytes, bytes | None, list[tuple[str, bytes | None]]]).decode


class Row(NamedTuple):
    """A Kafka record to write, and when it is due."""

    value: bytes
    key: bytes | None
    headers: list[tuple[str, bytes | None]]
    time: int | None
    """Epoch milliseconds."""
    stamp: int | None
    """The timestamp to give the record, where the rules read the time from there."""


def read_rows(
    sources: Sequence[str], rules: Rules, rejections: Rejections, progress: Progress | None = None
) -> Iterator[Row]:
    """Every row that can be read at all, as JSON, in the order of `read_files`.

    A row is not checked as a request. The topic's reader does that.
    """
    rules = rules.without_default_node()
    stamped = rules.time is not None and rules.time.name == TIMESTAMP
    with closing(SpillFile()) as spill:
        # Only each row's offset and size in the spill file are sorted, as weight and duration.
        def convert(converter: Converter, chunk: Chunk) -> Batch:
            return _spilled(converter, chunk, spill)

        for batch in in_time_order(sources, rules, convert, True, progress):
            rejections.add(batch)
            if batch.weights is None or batch.durations is None or batch.times is None:
                continue
            places = zip(batch.weights.astype(int).tolist(), batch.durations.tolist(), strict=True)
            for (place, size), time in zip(places, batch.times.tolist(), strict=True):
                time = None if time == NO_TIME else time
                value, key, headers = _UNPACK(spill.read(place, size))
                yield Row(value, key, headers, time, time if stamped else None)


def _spilled(converter: Converter, chunk: Chunk, spill: SpillFile) -> Batch:
    timing, weighing, unsent = (RowErrors(chunk, converter.rules.show_content) for _ in range(3))
    times = converter.times(timing)
    observed = list(unsent.observations)
    usable = timing.good.copy()
    usable[observed] = True
    times = np.full(len(chunk), NO_TIME) if times is None else np.where(usable, times, NO_TIME)
    converter.weights(weighing)
    converter.durations(weighing)
    converter.filter(unsent)
    for row, problem in (timing.problems | weighing.problems).items():
        if problem.reason in AMBIGUOUS_REASONS and unsent.good[row]:
            unsent.problems[row], unsent.good[row] = problem, False
    unsent.good[observed] = True
    rows = np.flatnonzero(unsent.good)
    whole_records = [chunk.whole_records[row] for row in rows.tolist()]
    if chunk.record_times is not None or converter.hints.has_observations():
        whole_records = list(
            map(_with_file_context, whole_records, times[rows].tolist(), repeat(converter))
        )
    packed = list(map(msgspec.msgpack.encode, whole_records))
    sizes = np.fromiter(map(len, packed), np.int64, len(packed))
    places = spill.write(b"".join(packed)) + np.cumsum(sizes) - sizes
    return Batch(
        [""],
        np.zeros(len(rows), np.int32),
        chunk.origins[rows],
        places.astype(np.float64),
        times[rows],
        sizes,
        rejections=unsent.rejections(),
        skipped=unsent.skipped(),
        notes=timing.notes,
    )


def _with_file_context(whole: WholeRecord, time: int, converter: Converter) -> WholeRecord:
    """Write into a row what needs the rest of its file: a dump's time, and ambiguous values."""
    rules, hints = converter.rules, converter.hints
    try:
        document = document_of(whole[0])
    except Unusable:
        return whole
    changes: dict[str, Any] = {}
    if rules.time and rules.time.in_value and time != NO_TIME:
        name = rules.time.name
        has_own = any(
            lookup(layer, name, True) not in (None, "") for layer in search_scopes(document)
        )
        if not has_own or hints.dates.seen:
            moment = EPOCH + timedelta(milliseconds=time)
            changes[name] = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    for _, field in (*rules.duration, *rules.weight):
        if hints.comma.seen and isinstance(text := lookup(document, field.name, True), str):
            with suppress(Unusable):
                if np.isfinite(amount := number(text, hints)):
                    changes[field.name] = amount
    for name, value in changes.items():
        document[next(iter(matches(name, document)), name)] = value
    return (encoded(document), *whole[1:]) if changes else whole

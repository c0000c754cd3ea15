"""Reading files to their ends, with the checks that need a whole file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from steadyfleet import NO_TIME
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.reading.batch import Batch, Note, empty
from steadyfleet_pipeline.reading.chunk import EVENTS, Chunk
from steadyfleet_pipeline.reading.convert import SMALL_TIMES, Converter
from steadyfleet_pipeline.reading.files.formats import recognise
from steadyfleet_pipeline.reading.files.input_file import InputFile, name_of, opened, size_of
from steadyfleet_pipeline.reading.files.ordering import SpillFile, TimeSorter
from steadyfleet_pipeline.reading.missing import missing_message
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules

Convert = Callable[[Converter, Chunk], Batch]

GIVE_UP_AFTER = 100_000
"""A file whose first records, up to this many, are all rejected is not read further."""
MAX_AMBIGUOUS_SHARE = 0.01
"""Up to this share, ambiguous values are rejected. Above it, the whole file fails."""

AMBIGUOUS_REASONS = ("ambiguous_time", "ambiguous_number")
_NOT_SECONDS = (
    (30_000, 60_000, "a spreadsheet's days", "excel"),
    (19_700_101, 21_001_231, "dates such as 20260105", "%Y%m%d"),
)


def in_time_order(
    paths: Sequence[str], rules: Rules, convert: Convert, whole: bool, progress: Progress | None
) -> Iterator[Batch]:
    """First empty batches that carry the rejections and notes, then all rows in time order."""
    if list(paths).count("-") > 1:
        raise UsageError("standard input can be read only once. Give `-` once.")
    sizes = [size_of(path) for path in paths]
    total = None if None in sizes else 2 * sum(filter(None, sizes))
    everything, done = Rejections(), 0
    with closing(SpillFile()) as spill:
        sorter = TimeSorter(spill)
        for path in paths:
            with opened(path) as source:
                for batch in _read_checked(source, rules, convert, whole):
                    everything.add(batch, source.name)
                    sorter.add(batch.take(slice(None)))
                    if batch.has_report:
                        yield replace(empty().with_report_of(batch), source=source.name)
                    if progress:
                        progress(done + source.consumed, total)
            done += source.consumed
        everything.require_usable(name_of(paths[0]) if len(paths) == 1 else "the input")
        rows = 0
        for batch in sorter.batches():
            yield batch
            rows += len(batch)
            if progress:  # Reading was the first half of the work.
                progress(done + done * rows // everything.accepted, 2 * done)


def _read_checked(
    source: InputFile, rules: Rules, convert: Convert, whole: bool
) -> Iterator[Batch]:
    """One file's batches as they come, and last an empty one with the notes on the file."""
    recording = recognise(source, rules, whole)
    converter = Converter(rules, learns=True, default_mark=recording.default_mark)
    tally, out_of_order = Rejections(), _OutOfOrderCounter()
    unseen = [field for field in rules.fields if field.named]
    example: Mapping[str, object] = {}
    ambiguous, observations = None, 0
    for chunk, batch in _convert_in_order(recording.chunks, converter, convert):
        if not tally.accepted:
            _refuse_ambiguous_seconds(source, batch)
        tally.add(batch, source.name)
        out_of_order.add(batch)
        observations += len(chunk.observations())
        seen = {*chunk.columns} - {EVENTS}
        seen |= {rules.node.name} if EVENTS in chunk.columns and rules.node_is_model else set()
        unseen = [one for one in unseen if not seen & {one.name, one.part_of}]
        example = example or next(iter(chunk.found.values()), chunk.header)
        ambiguous = ambiguous or next(
            (one for one in batch.rejections if one.reason in AMBIGUOUS_REASONS), None
        )
        if tally.total >= GIVE_UP_AFTER and not tally.passed_over:
            tally.require_usable(f"the start of {source.name}")
        yield batch
    records = tally.accepted + tally.total
    if (
        ambiguous
        and sum(tally.counts.get(one, 0) for one in AMBIGUOUS_REASONS)
        > MAX_AMBIGUOUS_SHARE * records
    ):
        raise source.failure(ambiguous.detail, ambiguous.origin)
    if tally.total and not tally.passed_over:
        tally.require_usable(source.name)
    if unseen and records + tally.passed_over > observations:
        raise source.failure(missing_message(unseen[0], example, rules.show_content))
    last = empty()
    last.notes = source.notes + out_of_order.notes()
    if not (records or tally.passed_over or observations):
        last.notes.append(Note("it has no records."))
    yield last


def _convert_in_order(
    chunks: Iterator[Chunk], converter: Converter, convert: Convert
) -> Iterator[tuple[Chunk, Batch]]:
    """Convert chunks. After an ambiguous value, hold them until a later value resolves it."""
    with closing(SpillFile()) as spill:
        waiting: list[int] = []

        def attempt(chunk: Chunk) -> Iterator[tuple[Chunk, Batch]]:
            before = converter.hints.state()
            batch = convert(converter, chunk)
            if converter.hints.state() != before:  # This happens a few times at most.
                places = waiting.copy()
                waiting.clear()
                for place in places:
                    yield from attempt(spill.get(place))
                yield from attempt(chunk)
            elif waiting or any(one.reason in AMBIGUOUS_REASONS for one in batch.rejections):
                waiting.append(spill.put(chunk))
            else:
                yield chunk, batch

        for chunk in chunks:
            yield from attempt(chunk)
        for chunk in map(spill.get, waiting):
            yield chunk, convert(converter, chunk)


def _refuse_ambiguous_seconds(source: InputFile, batch: Batch) -> None:
    note = next((note for note in batch.notes if note.text == SMALL_TIMES), None)
    if note and batch.times is not None and len(times := batch.times[batch.times >= 0]):
        for least, most, what, form in _NOT_SECONDS:
            if least <= times.min() // 1000 and times.max() // 1000 <= most:
                raise source.failure(
                    f"the times could be {what}, or seconds."
                    f" Give --time-format {form} or --time-format s.",
                    note.origin,
                )


class _OutOfOrderCounter:
    """Counts the rows of a file that are behind an earlier one."""

    def __init__(self) -> None:
        self._latest, self._count, self._first, self._worst = NO_TIME, 0, 0, 0

    def add(self, batch: Batch) -> None:
        times = batch.times
        if times is None or not len(times):
            return
        if times[0] < self._latest or (times[1:] < times[:-1]).any():
            latest = np.maximum(np.maximum.accumulate(times), self._latest)
            behind = np.flatnonzero((times < latest) & (times != NO_TIME))
            if len(behind):
                self._first = self._first or int(batch.origins[behind[0]])
                self._count += len(behind)
                self._worst = max(self._worst, int((latest[behind] - times[behind]).max()))
        self._latest = max(self._latest, int(times.max()))

    def notes(self) -> list[Note]:
        if not self._count:
            return []
        units: tuple[tuple[int, int, str], ...]
        units = ((172_800_000, 86_400_000, "days"), (7_200_000, 3_600_000, "h"))
        units += ((120_000, 60_000, "min"), (1000, 1000, "s"), (0, 1, "ms"))
        size, word = next((size, word) for least, size, word in units if self._worst >= least)
        text = f"behind an earlier row, by up to {self._worst / size:,.4g} {word}"
        return [Note(f"{text}, and put in time order.", self._count, self._first)]


def read_files(
    sources: Sequence[str], rules: Rules, progress: Progress | None = None
) -> Iterator[Batch]:
    """The requests of these files (`-` is standard input), in time order, with ties as they came.

    Batches with no rows come first, and carry the rejections, notes and skips.
    """
    return in_time_order(sources, rules, Converter.convert, False, progress)

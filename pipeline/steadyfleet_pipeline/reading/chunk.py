"""The step between a format and a batch: raw values in columns, and which rows are unusable."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import count
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import LeftOut, Note, Rejection
from steadyfleet_pipeline.reading.fields import Field
from steadyfleet_pipeline.reading.gateway import RequestEvent
from steadyfleet_pipeline.reading.missing import missing_message
from steadyfleet_pipeline.reading.observation import ObservationRecord
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.iso import MIN_ROWS, Times, iso_column
from steadyfleet_pipeline.reading.values.names import FILTERED
from steadyfleet_pipeline.reading.values.times import epoch_column

Rows = NDArray[np.intp]


class Column(Protocol):
    """One field's raw values.

    `distinct` is enough to read any column. `numbers` and `times` are fast paths for the common
    spellings, and may leave any row, or all of them, unread.
    """

    def distinct(self, rows: Rows | None = None) -> tuple[list[object], NDArray[np.int32]]:
        """The distinct values, and for each row (or each of `rows`) the index of its value."""

    def numbers(self, points: bool) -> NDArray[np.float64] | None:
        """The values as numbers, with NaN where unread. `points`: the decimal mark is a point."""

    def times(self, unit: str | None, zone: tzinfo) -> Times | None:
        """The values as epoch milliseconds, and which rows were read."""


@dataclass(frozen=True, slots=True)
class ValueColumn:
    """A column of Python values, as JSON has them. An absent one is None."""

    items: Sequence[Any]
    no_booleans: bool = False
    """Known to hold neither True nor False, which Python would take for 1 and 0."""

    def distinct(self, rows: Rows | None = None) -> tuple[list[object], NDArray[np.int32]]:
        items = self.items if rows is None else [self.items[row] for row in rows.tolist()]
        index: defaultdict[object, int] = defaultdict(count().__next__)
        try:
            codes = _codes(index, items)
            if not (0 in index or 1 in index) or self._has_no_booleans():
                return list(index), codes
        except TypeError:  # A list or an object.
            pass
        return list(items), np.arange(len(items), dtype=np.int32)

    def numbers(self, points: bool) -> NDArray[np.float64] | None:
        for with_nans in (False, True):
            items = [math.nan if x is None else x for x in self.items] if with_nans else self.items
            with suppress(TypeError, OverflowError):
                numbers = np.frombuffer(array("d", items))
                return numbers if self._has_no_booleans() else None
        return None

    def times(self, unit: str | None, zone: tzinfo) -> Times | None:
        with suppress(TypeError, OverflowError):
            whole = np.frombuffer(array("q", self.items), np.int64)
            return epoch_column(whole, unit) if self._has_no_booleans() else None
        if len(self.items) < MIN_ROWS:
            return None
        with suppress(TypeError):
            return _iso(self.items, zone)
        if (numbers := self.numbers(points=False)) is not None:
            return epoch_column(numbers, unit)
        return _iso([item if type(item) is str else "" for item in self.items], zone)

    def _has_no_booleans(self) -> bool:
        return self.no_booleans or bool not in set(map(type, self.items))


def _codes(index: defaultdict[object, int], items: Sequence[Any]) -> NDArray[np.int32]:
    with suppress(ValueError):  # Up to 256 distinct values, `bytes` collects them fastest.
        return np.frombuffer(bytes(map(index.__getitem__, items)), np.uint8).astype(np.int32)
    return np.fromiter(map(index.__getitem__, items), np.int32, len(items))


def _iso(texts: Sequence[str], zone: tzinfo) -> Times | None:
    data = np.frombuffer(("\n".join(texts) + "\n").encode("ascii", "replace"), np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    if len(ends) != len(texts):
        return None
    lengths = np.diff(ends, prepend=-1) - 1
    return iso_column(data, ends - lengths, lengths, zone)


WholeRecord = tuple[bytes, bytes | None, Sequence[tuple[str, bytes | None]]]
"""A complete record, for `send`: its value, key and headers."""

IGNORED = Unusable("", "")
"""Marks a line that is not a record, such as an empty line. It is not counted."""
EVENTS = "\0event"
"""The name of the column that holds each row's `OwnRecord`, or None. No field has this name."""


def values_of(column: Column) -> Sequence[Any]:
    if isinstance(column, ValueColumn):
        return column.items
    values, codes = column.distinct()
    return [values[code] for code in codes.tolist()]


@dataclass(slots=True)
class Chunk:
    """Consecutive records of one file or partition, before the rules are applied."""

    origins: NDArray[np.int64]
    """Each row's line in a file, or offset in a partition. A record's events share it."""
    columns: dict[str, Column] = field(default_factory=dict)
    """By field name. A field that no record has may be left out."""
    unreadable: dict[int, Unusable] = field(default_factory=dict)
    """The rows that could not be parsed, with the error. The columns hold placeholders there."""
    record_times: Column | None = None
    """The Kafka records' timestamps, for the rows that have no time field."""
    header: Mapping[str, object] = field(default_factory=dict)
    """The columns' names, each with an example of its values."""
    found: dict[int, Mapping[str, object]] = field(default_factory=dict)
    """The fields of each row that lacks an expected one, where there is no header."""
    notes: list[Note] = field(default_factory=list)
    whole_records: list[WholeRecord] = field(default_factory=list)
    """One for each row, but only for `send`."""
    owners: NDArray[np.intp] | None = None
    """For each row, the position of its record in the chunk. None if each row is a record."""
    formats: list[str] = field(default_factory=list)
    """The names of the formats that the rows came in, the outermost first."""

    def __len__(self) -> int:
        return len(self.origins)

    def events(self) -> dict[int, RequestEvent]:
        """The rows that are a gateway's events."""
        return {row: one for row, one in self._records() if type(one) is RequestEvent}

    def observations(self) -> dict[int, ObservationRecord]:
        return {row: one for row, one in self._records() if type(one) is ObservationRecord}

    def _records(self) -> Iterable[tuple[int, Any]]:
        return enumerate(values_of(self.columns[EVENTS]) if EVENTS in self.columns else ())

    def fields_of(self, row: int) -> Mapping[str, object]:
        return self.found.get(row, self.header)


Mask = NDArray[np.bool_]


class RowErrors:
    """Tracks a chunk's conversion: the rows that are still good, and each other's first error.

    The rules for requests do not apply to observations, so those are not among the good rows.
    """

    def __init__(self, chunk: Chunk, show_content: bool) -> None:
        self.chunk, self._show_content = chunk, show_content
        self.left_out: list[LeftOut] = []
        self.observations = chunk.observations()
        self.problems = dict.fromkeys(self.observations, IGNORED) | chunk.unreadable
        self.good = np.ones(len(chunk), np.bool_)
        self.good[list(self.problems)] = False
        self.notes = list(chunk.notes)

    def reject(self, rows: Mask, why: Callable[[int], Unusable]) -> None:
        if rows.any():
            for row in np.flatnonzero(rows & self.good).tolist():
                self.problems[row] = why(row)
            self.good &= ~rows

    def reject_missing(self, rows: Mask, field: Field, reason: str, advice: str = "") -> None:
        """Reject rows that lack a field, with a message that lists the fields they have."""
        by_fields: dict[tuple[str, ...], Unusable] = {}

        def why(row: int) -> Unusable:
            names = tuple(found := self.chunk.fields_of(row))
            if names not in by_fields:
                by_fields[names] = Unusable(
                    reason, missing_message(field, found, self._show_content) + advice
                )
            return by_fields[names]

        self.reject(rows, why)

    def note(self, rows: Mask, text: str) -> None:
        if count := int(np.count_nonzero(rows := rows & self.good)):
            self.notes.append(Note(text, count, int(self.chunk.origins[rows.argmax()])))

    def parse_rows(
        self, column: Column, rows: Mask, parse: Callable[[object], Any], into: NDArray[Any]
    ) -> None:
        """Parse these rows into `into`, each distinct value once, and reject those that fail."""
        chosen = np.flatnonzero(rows & self.good)
        if not len(chosen):
            return
        values, codes = column.distinct(None if len(chosen) == len(into) else chosen)
        results = np.zeros(len(values), into.dtype)
        failed = np.zeros(len(values), np.bool_)
        errors = {}
        for code, value in enumerate(values):
            try:
                results[code] = parse(value)
            except Unusable as error:
                errors[code], failed[code] = error.with_traceback(None), True
        into[chosen] = results[codes]
        if errors:
            bad = failed[codes]
            for row, code in zip(chosen[bad].tolist(), codes[bad].tolist(), strict=True):
                self.problems[row] = errors[code]
            self.good[chosen[bad]] = False

    def skipped(self) -> int:
        return sum(problem is FILTERED for problem in self.problems.values())

    def rejections(self) -> list[Rejection]:
        return [
            Rejection(
                problem.reason,
                int(self.chunk.origins[row]),
                self._place(row) + problem.message(self._show_content),
            )
            for row, problem in sorted(self.problems.items())
            if problem.reason
        ]

    def _place(self, row: int) -> str:
        """Which event of its record the row is, if the record has several."""
        if (owners := self.chunk.owners) is None:
            return ""
        first, end = owners.searchsorted([owners[row], owners[row] + 1])
        return f"event {row - first + 1} of {end - first}: " if end - first > 1 else ""

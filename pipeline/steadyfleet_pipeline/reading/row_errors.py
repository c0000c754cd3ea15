"""Tracking which rows of a chunk have been rejected during its conversion, and why."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import LeftOut, Note, Rejection
from steadyfleet_pipeline.reading.chunk import Chunk, Column
from steadyfleet_pipeline.reading.fields import Field
from steadyfleet_pipeline.reading.missing import missing_message
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.names import FILTERED

Mask = NDArray[np.bool_]


class RowErrors:
    """The rows of a chunk that are still good, and the first error of each other row."""

    def __init__(self, chunk: Chunk, show_content: bool) -> None:
        self.chunk, self._show_content = chunk, show_content
        self.left_out: list[LeftOut] = []
        self.problems = dict(chunk.unreadable)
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

"""CSV and TSV.

pyarrow reads each block in which every line is one well-formed row, on other threads. Any other
block is read line by line, which is the way that defines what a table means.
"""

import csv
from collections.abc import Iterator

import numpy as np

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.chunk import IGNORED, Chunk, Values
from steadyfleet_pipeline.reading.files import ahead
from steadyfleet_pipeline.reading.files.source import Block, Source
from steadyfleet_pipeline.reading.files.table.columns import keys_for, positions, whole_rows
from steadyfleet_pipeline.reading.files.table.header import find_header
from steadyfleet_pipeline.reading.records.payload import MAX_RECORD_BYTES, TOO_LARGE
from steadyfleet_pipeline.reading.rejections import Unusable, shown
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.text import decoded

_SHORT = "the row has fewer cells than the header, and the last ones were taken as empty."
_TOTALS = frozenset({"Total", "Totals", "TOTAL", "Grand Total", "Grand total", "Subtotal", "Sum"})
_TOTAL = Unusable("bad_row", "this looks like a row of totals, which would count everything twice.")
_UNCLOSED = Unusable("bad_row", "a quote opens here and is not closed where a cell ends.")


class Table:
    def __init__(self, source: Source, rules: Rules, whole: bool) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD_BYTES))
        self._source, self._rules, self._whole = source, rules, whole
        self._header = header = find_header(source.head, rules)
        self.delimiter = header.delimiter
        self._found = positions(source, rules, header.names, whole, header.line)
        self._keys = keys_for(header.names, rules, self._found)
        self._spaced = f'{self.delimiter} "'.encode() in source.head
        if any(line.strip() for line in source.head.splitlines()[: header.line - 1]):
            source.notes.append(Note(f"what is above the header, line {header.line}, was skipped."))

    def chunks(self) -> Iterator[Chunk]:
        able = not self._whole and not self._spaced and self.delimiter.isascii()
        open_row: list[str] = []
        last = 0
        for block, chunk in ahead.attempted(self._blocks(), self._quickly if able else None):
            if chunk is None or open_row:
                lines = open_row + decoded(block.data).split("\n")[: block.height]
                ends = not block.data.endswith(b"\n")
                chunk, open_row = self._slowly(lines, block.line - len(open_row), ends, ends)
            last = block.line + block.height
            if len(chunk):
                yield chunk
        if open_row:
            yield self._slowly(open_row, last - len(open_row), final=True, cut=False)[0]

    def _blocks(self) -> Iterator[Block]:
        """The lines below the header."""
        for block in self._source.blocks(ahead.BLOCK_BYTES):
            above = self._header.last_line + 1 - block.line
            if above <= 0:
                yield block
            elif above < block.height:
                rest = block.data.split(b"\n", above)[above]
                yield Block(rest, block.line + above, block.height - above)

    def _quickly(self, block: Block) -> Chunk | None:
        from steadyfleet_pipeline.reading.files.arrow.blocks import csv_block

        if self._cells(decoded(block.data[block.data.rfind(b"\n", 0, -1) + 1 :])) is None:
            return None
        chunk = csv_block(block, self.delimiter, self._header.names, self._found)
        if chunk is None:
            return None
        # A row that is no request shows in the node's column.
        values, codes = chunk.columns[self._rules.node.name].distinct()
        signs = {"", self._header.names[self._found[self._rules.node.name]], *_TOTALS}
        odd = [code for code, value in enumerate(values) if _bare(str(value)) in signs]
        if odd:
            lines = block.lines()
            for row in np.flatnonzero(np.isin(codes, odd)).tolist():
                if problem := self._not_a_request(self._cells(decoded(lines[row])) or []):
                    chunk.unreadable[row] = problem
        return chunk

    def _slowly(
        self, lines: list[str], first: int, final: bool, cut: bool
    ) -> tuple[Chunk, list[str]]:
        """Read lines into a chunk, and give back those of a last row whose quote is still open."""
        width = len(self._keys)
        rows: list[list[str]] = []
        origins, short = [], []
        problems: dict[int, Unusable] = {}
        at, overlong = 0, max(map(len, lines), default=0) > MAX_RECORD_BYTES
        while at < len(lines):
            cells, used = self._cells(lines[at]), 1
            if cells and len(cells) == width and not self._not_a_request(cells) and not overlong:
                rows.append(cells)
                origins.append(first + at)
                at += 1
                continue
            if cells is None:
                cells, used = self._across_lines(lines, at)
                if not used and not final:
                    break
            if len(lines[at]) > MAX_RECORD_BYTES:
                problem: Unusable | None = TOO_LARGE
            elif cells is None:
                problem = _UNCLOSED
            else:
                problem = self._misfit(cells, cut and at + used == len(lines))
            if problem:
                problems[len(rows)] = problem
            elif cells and len(cells) < width:
                short.append(first + at)
            rows.append(
                [""] * width if problem or not cells else cells + [""] * (width - len(cells))
            )
            origins.append(first + at)
            at += used or 1
        chunk = Chunk(np.array(origins, np.int64), unreadable=problems, header=self._header.names)
        for name, position in self._found.items():
            chunk.columns[name] = Values([row[position] for row in rows])
        chunk.notes = [Note(_SHORT, len(short), short[0])] if short else []
        chunk.wholes = whole_rows(self._keys, rows) if self._whole else []
        return chunk, lines[at:]

    def _cells(self, line: str) -> list[str] | None:
        """The cells of a line, or None if it ends inside quotes."""
        line = line.rstrip("\r\n")
        if '"' not in line or len(line) > MAX_RECORD_BYTES:
            return line.split(self.delimiter, len(self._keys) + 1000)
        reader = csv.reader((line, ""), delimiter=self.delimiter, skipinitialspace=self._spaced)
        try:
            cells = next(reader)
        except csv.Error:
            return None
        return cells if reader.line_num == 1 else None

    def _across_lines(self, lines: list[str], at: int) -> tuple[list[str] | None, int]:
        """A row with line breaks in a cell, and its number of lines: 0 if it may yet go on.

        Only a flawless one is believed, so that a stray quote costs its own line and no more.
        """
        size, ran_out = 0, False

        def following() -> Iterator[str]:
            nonlocal size, ran_out
            for position in range(at, len(lines)):
                if (size := size + len(lines[position]) + 1) > MAX_RECORD_BYTES:
                    return
                yield lines[position] + "\n"
            ran_out = True

        reader = csv.reader(
            following(), delimiter=self.delimiter, skipinitialspace=self._spaced, strict=True
        )
        try:
            cells = next(reader)
        except (csv.Error, StopIteration):
            return None, 0 if ran_out else 1
        return (cells, reader.line_num) if len(cells) == len(self._keys) else (None, 1)

    def _misfit(self, cells: list[str], unfinished: bool) -> Unusable | None:
        width = len(self._keys)
        if problem := self._not_a_request(cells):
            return problem
        if len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
            return None
        if len(cells) > width:
            advice = f"A cell that holds {shown(self.delimiter)} needs quotes."
        elif unfinished or len(cells) == 1:
            advice = "It is cut off, or is not a row of this table."
        else:
            return None
        return Unusable(
            "bad_row",
            f"{shown(self.delimiter.join(cells))} has {len(cells)} of the header's {width} cells."
            f" {advice}",
        )

    def _not_a_request(self, cells: list[str]) -> Unusable | None:
        """Tell an empty row, the header again (as when files were joined), or a row of totals."""
        first = _bare(cells[0]) if cells else ""
        if first and first != self._header.names[0] and first not in _TOTALS:
            return None
        bare = list(map(_bare, cells))
        if not any(bare) or bare == self._header.names:
            return IGNORED
        node, time = (
            "".join(bare[self._found[field.name] :][:1])
            if field and field.name in self._found
            else ""
            for field in (self._rules.node, self._rules.time)
        )
        return _TOTAL if first in _TOTALS and node in ("", first) and not time else None


def _bare(cell: str) -> str:
    return cell.strip().strip("\ufeff\x1a")

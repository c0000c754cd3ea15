"""CSV and TSV.

pyarrow reads each block in which every line is one well-formed row, on other threads. Any other
block is read line by line with the `csv` module, and that reading defines what a table means.
"""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import chain, count

import numpy as np

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.chunk import IGNORED, Chunk, ValueColumn
from steadyfleet_pipeline.reading.files import parallel
from steadyfleet_pipeline.reading.files.columns import Columns, whole_rows
from steadyfleet_pipeline.reading.files.header import find_header, grafana_reshaping, looks_wide
from steadyfleet_pipeline.reading.files.input_file import InputFile, LineBlock
from steadyfleet_pipeline.reading.records.payload import MAX_RECORD_BYTES, TOO_LARGE
from steadyfleet_pipeline.reading.rejections import Unusable, described, quoted
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.text import escaped, value_text

_TRIAL_BYTES = 1 << 20
"""How much of a quoted cell is kept in memory before its closing quote has been found."""
_SHORT = "the row has fewer cells than the header, and the last ones were taken as empty."
_WIDE_ADVICE = " If the first column is the time and each other is a node, give --node-field '*'."
_UNUSED_VALUE = "each row weighs 1. If 'Value' is its weight, give --weight-field Value."
_TOTALS = frozenset({"Total", "Totals", "TOTAL", "Grand Total", "Grand total", "Subtotal", "Sum"})
_TOTAL = Unusable("bad_row", "this looks like a row of totals, which would count everything twice.")
_UNCLOSED = Unusable("bad_row", "a quote opens here and is not closed where a cell ends.")


class DelimitedTable:
    """Reads the rows below a file's header. A malformed row is rejected, and the next is read."""

    def __init__(self, source: InputFile, rules: Rules, whole: bool) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD_BYTES))
        self._source, self._rules, self._whole = source, rules, whole
        self._header = header = find_header(source.head, rules)
        self.delimiter = header.delimiter
        self._width = len(header.names)
        self.reshaping = reshaping = grafana_reshaping(header, rules)
        names = reshaping.names if reshaping else header.names
        example = () if reshaping else next(iter(header.examples), ())
        advice = _WIDE_ADVICE * (not reshaping and self._width > 2 and looks_wide(header))
        self._columns = Columns(source, rules, names, whole, header.line, example, advice)
        self._positions = self._columns.positions
        if reshaping:
            source.notes.append(reshaping.note)
        elif (
            "Value" in names
            and rules.weight
            and rules.value_name not in self._positions
            and not rules.weight[0][1].named
        ):
            source.notes.append(Note(_UNUSED_VALUE))
        self._spaced = f'{self.delimiter} "' in escaped(source.head)
        """True where a space may stand between a delimiter and an opening quote."""
        if any(line.strip() for line in source.head.splitlines()[: header.line - 1]):
            source.notes.append(Note(f"what is above the header, line {header.line}, was skipped."))
        supported = self.delimiter.isascii() and not (
            whole or self._spaced or reshaping or self._columns.nested or self._columns.of_events
        )
        fast_path = self._read_with_pyarrow if supported else None
        self._unread = parallel.parse_ahead(self._blocks(), fast_path)
        self._peeked: deque[tuple[LineBlock, Chunk | None]] = deque()
        self._next_line = 0
        """The first line that is not part of a row already read."""

    def chunks(self) -> Iterator[Chunk]:
        while self._peeked or self._peek():
            block, chunk = self._peeked.popleft()
            if chunk is None or self._next_line > block.line:
                chunk = self._read_lines(block)
            if len(chunk):
                yield chunk

    def _peek(self) -> bool:
        """Read one more block into `_peeked`. False at the end of the file."""
        if following := next(self._unread, None):
            self._peeked.append(following)
        return following is not None

    def _blocks(self) -> Iterator[LineBlock]:
        """The lines below the header."""
        for block in self._source.blocks(parallel.BLOCK_BYTES):
            above = self._header.last_line + 1 - block.line
            if above <= 0:
                yield block
            elif above < block.height:
                rest = block.data.split(b"\n", above)[above]
                yield LineBlock(rest, block.line + above, block.height - above)

    def _read_with_pyarrow(self, block: LineBlock) -> Chunk | None:
        from steadyfleet_pipeline.reading.files.arrow import csv_block

        if self._cells(escaped(block.data[block.data.rfind(b"\n", 0, -1) + 1 :])) is None:
            return None
        chunk = csv_block(block, self.delimiter, self._width, self._columns)
        if chunk is None:
            return None
        # An empty row, a repeated header and a row of totals all show in the node's column.
        values, codes = chunk.columns[self._rules.node.name].distinct()
        signs = {"", self._header.names[self._positions[self._rules.node.name]], *_TOTALS}
        suspect = [code for code, value in enumerate(values) if _stripped(str(value)) in signs]
        if suspect:
            rows = np.flatnonzero(np.isin(codes, suspect))
            if len(rows) > len(codes) // 2:  # `_read_lines` skips empty rows much faster.
                return None
            lines = block.lines()
            for row in rows.tolist():
                if problem := self._not_a_request(self._cells(escaped(lines[row])) or []):
                    chunk.unreadable[row] = problem
        return chunk

    def _read_lines(self, block: LineBlock) -> Chunk:
        lines, width = _lines_of(block), self._width
        padding = " \t\r\x1a" + self.delimiter
        rows: list[list[str]] = []
        origins, short = [], []
        problems: dict[int, Unusable] = {}
        for number, line in enumerate(lines, block.line):
            if number < self._next_line or not line.strip(padding):
                continue
            cells = self._cells(line)
            if len(line) > MAX_RECORD_BYTES:
                problem: Unusable | None = TOO_LARGE
            elif cells is None:
                cells, height = self._multiline_row(lines, number - block.line, _TRIAL_BYTES)
                self._next_line = number + height
                problem = self._not_a_request(cells) if cells else _UNCLOSED
            elif not (problem := self._not_a_request(cells)) and len(cells) != width:
                is_last = number == block.line + block.height - 1
                problem = self._width_error(cells, is_last and not block.data.endswith(b"\n"))
            if problem is IGNORED:
                if self.reshaping and cells and len(cells) == width:
                    self.reshaping.rows_of(cells)  # A header says whose the next columns are.
                continue
            if problem or not cells:
                problems[len(rows)], cells = problem or _UNCLOSED, [""] * width
            elif len(cells) < width:
                short.append(number)
                cells += [""] * (width - len(cells))
            if self.reshaping:
                blank = [[""] * len(self.reshaping.names)]
                more = blank if len(rows) in problems else self.reshaping.rows_of(cells[:width])
                rows += more
                origins += [number] * len(more)
            else:
                rows.append(cells)
                origins.append(number)
        chunk = Chunk(np.array(origins, np.int64), unreadable=problems, header=self._columns.header)
        chunk.columns = self._columns.picked(lambda at: ValueColumn([row[at] for row in rows]))
        chunk.notes = [Note(_SHORT, len(short), short[0])] if short else []
        chunk.whole_records = whole_rows(self._columns.keys(), rows) if self._whole else []
        return chunk

    def _cells(self, line: str) -> list[str] | None:
        """The cells of a line, or None if the line ends inside quotes."""
        line = line.rstrip("\r\n")
        if '"' not in line or len(line) > MAX_RECORD_BYTES:
            cells = line.split(self.delimiter, self._width + 1000)
        else:
            reader = csv.reader((line, ""), delimiter=self.delimiter, skipinitialspace=self._spaced)
            try:
                cells = next(reader)
            except csv.Error:
                return None
            if reader.line_num > 1:
                return None
        return cells if line.isascii() else list(map(value_text, cells))

    def _multiline_row(self, lines: list[str], start: int, keep: int) -> tuple[list[str], int]:
        """The cells and the number of lines of a row that has line breaks inside quotes.

        Unless the row is well-formed and as wide as the header, it has no cells and one line. So a
        stray quote costs only its own line. After `keep` bytes, the parser is given only the lines
        that can close a quote, and a row that proves good is then parsed again in full.
        """
        size = height = 0

        def parser_input() -> Iterator[str]:
            nonlocal size, height
            closings = 0
            for line in chain(
                map(lines.__getitem__, range(start, len(lines))), self._later_lines()
            ):
                closes = '"' in line and '"' in line.replace('""', "")
                size, height, closings = size + len(line) + 1, height + 1, closings + closes
                if size > MAX_RECORD_BYTES or closings > self._width + 1:
                    return
                if closes or size <= keep:
                    yield line + "\n"

        reader = csv.reader(
            parser_input(), delimiter=self.delimiter, skipinitialspace=self._spaced, strict=True
        )
        try:
            cells = next(reader, [])
        except csv.Error:
            cells = []
        if len(cells) != self._width:
            return [], 1
        if size > keep:
            return self._multiline_row(lines, start, MAX_RECORD_BYTES)
        return list(map(value_text, cells)), height

    def _later_lines(self) -> Iterator[str]:
        """The lines after the current block, which stay to be read."""
        for at in count():
            if at == len(self._peeked) and not self._peek():
                return
            yield from _lines_of(self._peeked[at][0])

    def _width_error(self, cells: list[str], cut_off: bool) -> Unusable | None:
        """What is wrong with a row whose width is not the header's, unless that is harmless."""
        width = self._width
        if len(cells) > width and "".join(cells[width:]).strip():
            advice = f"A cell that holds {quoted(self.delimiter)} needs quotes."
        elif len(cells) < width and (cut_off or len(cells) == 1):
            advice = "It is cut off, or is not a row of this table."
        else:
            return None
        row = self.delimiter.join(cells)
        return Unusable(
            "bad_row",
            f"{described(row)} has {len(cells)} of the header's {width} cells. {advice}",
            row,
        )

    def _not_a_request(self, cells: list[str]) -> Unusable | None:
        """Recognise an empty row, a repeated header (as in joined files), or a row of totals."""
        first = _stripped(cells[0]) if cells else ""
        if first and first != self._header.names[0] and first not in _TOTALS:
            return None
        stripped = list(map(_stripped, cells))
        if not any(stripped) or stripped == self._header.names:
            return IGNORED
        node, time = (
            "".join(stripped[self._positions[field.name] :][:1])
            if field and field.name in self._positions
            else ""
            for field in (self._rules.node, self._rules.time)
        )
        return _TOTAL if first in _TOTALS and node in ("", first) and not time else None


def _lines_of(block: LineBlock) -> list[str]:
    return escaped(block.data).split("\n")[: block.height]


def _stripped(cell: str) -> str:
    return cell.strip().strip("\ufeff\x1a")

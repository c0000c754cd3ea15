"""Finding a table's delimiter and header, and telling from them what its columns mean."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.fields import matches, normalized
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.hints import FormatHint, FormatHints
from steadyfleet_pipeline.reading.values.numbers import scaled_number
from steadyfleet_pipeline.reading.values.text import escaped, is_blank, value_text

DELIMITERS = ",\t;|"
MAX_HEADER_ROW = 100

_SAMPLE_ROWS = 2 * MAX_HEADER_ROW


class TableHeader(NamedTuple):
    delimiter: str
    names: list[str]
    line: int
    last_line: int
    """A name in quotes may hold a line break."""
    examples: Sequence[list[str]] = ()
    """The first rows below the header."""
    by_grafana: bool = False
    """Grafana starts with a column `Time`, and quotes the header but not the times."""


def find_header(head: bytes, rules: Rules) -> TableHeader:
    """The row that names the most fields in use, or else the first that is as wide as the rest."""
    head = re.sub(rb"\r\r*\n|\r", b"\n", head)
    lines = [line + "\n" for line in escaped(head).split("\n")]
    declared = re.fullmatch(r'"?sep=([^"\0])"?\W*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    wanted = {normalized(field.name) for field in rules.fields}
    best: tuple[tuple[int, ...], TableHeader] = (), TableHeader(",", [], 1, 1)
    for delimiter in declared[1] if declared else DELIMITERS:
        rows = list(_rows(lines, delimiter))
        widths = Counter(len(row.names) for row in rows)
        usual = max(widths, key=lambda width: (widths[width], width), default=0)
        filled = sorted(sum(map(bool, row.names)) for row in rows)
        for at, row in enumerate(rows[:MAX_HEADER_ROW]):
            named = len(wanted.intersection(map(normalized, row.names)))
            is_full = sum(map(bool, row.names)) > filled[len(rows) // 2] // 2
            score = (
                named,
                is_full and len(row.names) >= usual and usual > 1,
                -row.line if len(row.names) > 1 else -MAX_HEADER_ROW * 1000 - row.line,
                widths[usual],
                usual,
            )
            if score > best[0]:
                best = score, row._replace(examples=[one.names for one in rows[at + 1 :][:20]])
    header = best[1]
    top, *rest = lines[header.line - 1 :][:2] or [""]
    quoted = top.startswith(f'"Time"{header.delimiter}"')
    return header._replace(by_grafana=quoted and not "".join(rest).startswith('"'))


def _rows(lines: list[str], delimiter: str) -> Iterator[TableHeader]:
    """The first rows that are not empty, each as a candidate for the header."""
    at = count = 0
    while at < len(lines) and count < _SAMPLE_ROWS:
        if not lines[at].strip(" \n" + delimiter):
            at += 1
            continue
        following = lines[at : at + 10]
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            cells, used = [cell.strip().strip('"') for cell in lines[at].split(delimiter)], 1
        names = [value_text(cell).replace("\ufeff", "").strip() for cell in cells]
        if any(names):
            names[0] = names[0].removeprefix("# ")
            count += 1
            yield TableHeader(delimiter, names, at + 1, at + used)
        at += used


EVERY_COLUMN = "*"
"""As `--node-field`, it says that a table is wide."""

_SUMS = "If these are sums over a step, give the step as --row-span."
_VALUE = re.compile(r"Value(?: #\w+)?")
_HINTS = FormatHints(FormatHint(), FormatHint("point"), FormatHint("point"))


class Reshaping(NamedTuple):
    """Turns Grafana's export, with a column or a row for each node, into rows of requests."""

    names: list[str]
    rows_of: Callable[[list[str]], list[list[str]]]
    """The rows, with the columns `names`, that one row of the file gives."""
    note: Note


def grafana_reshaping(header: TableHeader, rules: Rules) -> Reshaping | None:
    """How to give the table the node and the weight that it lacks, if Grafana wrote it."""
    if rules.node.name == EVERY_COLUMN:
        return _wide(header.names, rules, EVERY_COLUMN)
    if not header.by_grafana:
        return None
    names, node, weight = header.names, rules.node.name, rules.value_name
    has_node, has_weight = matches(node, names), matches(weight, names)
    if not has_node and not has_weight and looks_wide(header):
        return _wide(names, rules, node)
    values = [at for at, name in enumerate(names) if _VALUE.fullmatch(name)]
    if len(values) != 1:
        return None
    copied = {} if has_weight or len(rules.weight) != 1 else {weight: values[0]}
    if not has_node and len(names) == 3:
        copied[node] = 3 - values[0]
    return Reshaping(
        [*names, *copied],
        lambda row: [] if _is_gap(row[values[0]]) else [row + [row[at] for at in copied.values()]],
        Note(f"this is Grafana's long CSV, with a value for each time and node. {_SUMS}"),
    )


def looks_wide(header: TableHeader) -> bool:
    """True if all columns but the first hold numbers."""
    rows = [row for row in header.examples if row[0] != header.names[0]]
    cells = [cell for row in rows for cell in row[1:] if not _is_gap(cell)]
    numbers = sum(math.isfinite(scaled_number(cell, _HINTS)) for cell in cells)
    return bool(cells) and numbers >= 0.9 * len(cells)


def _wide(names: list[str], rules: Rules, node: str) -> Reshaping:
    nodes = names[1:]

    def rows_of(row: list[str]) -> list[list[str]]:
        if row[0].strip('\ufeff" ') == names[0]:  # Another export follows, with its own nodes.
            nodes[:] = row[1:]
            return []
        cells = zip(nodes, row[1:], strict=False)
        return [[row[0], name, cell] for name, cell in cells if not _is_gap(cell)]

    return Reshaping(
        [rules.time.name if rules.time else "time", node, rules.value_name],
        rows_of,
        Note(f"each column after the first is a node, and its cells are weights. {_SUMS}"),
    )


def _is_gap(cell: str) -> bool:
    return is_blank(cell) or cell in ("NaN", "undefined")

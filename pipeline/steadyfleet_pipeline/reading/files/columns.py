"""What the formats with a header share: finding fields among columns, and writing rows as JSON."""

import re
from collections.abc import Callable, Sequence
from itertools import chain, islice, repeat

import msgspec

from steadyfleet_pipeline.reading.chunk import EVENTS, Column, ValueColumn, WholeRecord, values_of
from steadyfleet_pipeline.reading.fields import flattened, key_paths, lookup, matches
from steadyfleet_pipeline.reading.files.input_file import InputFile
from steadyfleet_pipeline.reading.gateway import EVENT_KEYS, MARKS, RequestEvent, event_of
from steadyfleet_pipeline.reading.missing import UNKNOWN, may_be_a_record, missing_message
from steadyfleet_pipeline.reading.records.events import Unpacker
from steadyfleet_pipeline.reading.rejections import Unusable, quoted
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.text import as_text

_NUMBER = re.compile(r"(?:0|-?[1-9][0-9]{0,14}|-0(?=\.))(\.[0-9]+)?")


def refuse_kafka_fields(source: InputFile, rules: Rules) -> None:
    for field in rules.fields:
        if not field.in_value:
            raise source.failure(
                f"--{field.flag} {field.name} needs a topic or a dump of one, and this file has"
                " only values. Name a field of the values."
            )


class Columns:
    """Where each field in use is in a table. Fails if a required column is missing."""

    def __init__(
        self,
        source: InputFile,
        rules: Rules,
        names: list[str],
        whole: bool,
        line: int | None = None,
        example: Sequence[object] = (),
        advice: str = "",
    ) -> None:
        """`example` is a row of the table, and `advice` ends the message about a missing column."""
        refuse_kafka_fields(source, rules)
        self._rules, self._names, self._opened = rules, names, Unpacker(rules, ()).opened
        cells = dict(zip(names, chain(example, repeat(UNKNOWN)), strict=False))
        self.header = flattened(cells, self._opened)
        self.positions: dict[str, int] = {}
        self.nested: set[str] = set()
        """The fields that are inside a cell, which may be a struct, or JSON or a log's line."""
        is_gateway = {"model_group", "startTime"} <= {*names} or not {*MARKS[2:]}.isdisjoint(names)
        self.of_events = [at for at, name in enumerate(names) if name in EVENT_KEYS or "." in name]
        """The columns that make up a gateway's event, if the rows are such events."""
        self.of_events *= is_gateway
        self._find_known_fields()
        for field in rules.fields:
            columns = matches(field.name, names)
            if len(columns) > 1:
                problem = f"{len(columns)} columns are called {quoted(field.name)}."
                raise source.failure(f"{problem} Rename all but one.", line)
            if self._find(field.name) or (field.part_of and matches(field.part_of, names)):
                continue
            if field.named or (
                not (whole or is_gateway)
                and (field.expected or (field == rules.time and rules.needs_time))
            ):
                advice = _header_advice(names) or advice * (field == rules.node)
                problem = missing_message(field, self.header, rules.show_content)
                raise source.failure(problem + advice, line)

    def _find(self, name: str) -> bool:
        """Note the field's column, or else the column that the field lies inside."""
        columns = matches(name, self._names)
        outer = [top for path in key_paths(name) for top in matches(path[0], self._names)]
        if outer:
            self.positions[name] = self._names.index((columns or outer)[0])
            self.nested.update([] if columns else [name])
        return bool(outer)

    def _find_known_fields(self) -> None:
        if any(map(self._find, self._rules.known.leading)):
            for name in self._rules.unnamed:
                self._find(name)

    def picked(self, column_at: Callable[[int], Column]) -> dict[str, Column]:
        """The fields' columns, given the table's."""
        columns = {name: column_at(at) for name, at in self.positions.items()}
        for name in self.nested:
            top, (cells, codes) = self._names[self.positions[name]], columns.pop(name).distinct()
            inside = [lookup({top: cell}, name, True, self._opened) for cell in cells]
            if inside.count(None) < len(inside):
                columns[name] = ValueColumn([inside[code] for code in codes.tolist()])
        if self.of_events:
            keys = [self._names[at] for at in self.of_events]
            rows = zip(*(values_of(column_at(at)) for at in self.of_events), strict=True)
            columns[EVENTS] = ValueColumn([_event(keys, row) for row in rows])
        return columns

    def keys(self) -> list[str]:
        """The columns' names as JSON keys: the file's own, each once, and none empty."""
        keys = list(self._names)
        # A field that a record may lack is read fastest, or only, in its exact spelling.
        for name in [*self._rules.unnamed, *(f.name for f in self._rules.fields if not f.expected)]:
            if name in self.positions.keys() - self.nested:
                keys[self.positions[name]] = name
        taken: set[str] = set()
        for position, key in enumerate(keys):
            if not key or key in taken:
                keys[position] = f"{key or 'column'}_{position + 1}"
            taken.add(keys[position])
        return keys


def _event(keys: Sequence[str], cells: Sequence[object]) -> RequestEvent | None:
    try:
        return event_of(dict(zip(keys, cells, strict=True)))
    except Unusable:
        return None


def whole_rows(keys: Sequence[str], rows: Sequence[Sequence[str]]) -> list[WholeRecord]:
    """Each row as a JSON object."""
    columns = []
    for column in islice(zip(*rows, strict=False), len(keys)):
        typed = {cell: _typed(cell) for cell in set(column)}
        columns.append(map(typed.__getitem__, column))
    objects = map(dict, map(zip, repeat(keys), zip(*columns, strict=True)))
    return [(value, None, ()) for value in map(msgspec.json.encode, objects)]


def _typed(cell: str) -> object:
    """A number, where that reads back as the same text: 7 and 1.5, but not 007, 1.50 or 1.234."""
    if len(cell) < 20 and (match := _NUMBER.fullmatch(cell)):
        if not match[1]:
            return int(cell)
        if len(match[1]) != 4 and as_text(float(cell)) == cell:
            return float(cell)
    return cell


def _header_advice(header: list[str]) -> str:
    if matches("offset", header) and any(name.lower().startswith("value") for name in header):
        return " If this is a Kafka console's CSV export, which breaks JSON values, export JSON."
    if may_be_a_record(header):
        return " If that line is already a request, add a header line above it."
    return ""

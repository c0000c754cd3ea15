"""Finding the fields in use in Kafka records, or in the JSON records of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.chunk import EVENTS, Chunk, ValueColumn, WholeRecord
from steadyfleet_pipeline.reading.fields import HEADER, KEY, find, flattened, picks_from_events
from steadyfleet_pipeline.reading.gateway import MARKS
from steadyfleet_pipeline.reading.missing import UNKNOWN
from steadyfleet_pipeline.reading.observation import ObservationRecord
from steadyfleet_pipeline.reading.records.avro import AvroDecoder
from steadyfleet_pipeline.reading.records.events import Event, Unpacked, Unpacker, with_first_items
from steadyfleet_pipeline.reading.records.gateway_fields import GatewayFields
from steadyfleet_pipeline.reading.records.metadata import (
    Record,
    header_of,
    metadata_value,
    record_times,
)
from steadyfleet_pipeline.reading.records.payload import (
    as_object,
    document_of,
    encoded,
    parsed,
    search_scopes,
)
from steadyfleet_pipeline.reading.rejections import Unusable, quoted
from steadyfleet_pipeline.reading.rules import Rules

MAX_EVENTS = 20_000
"""In one Kafka record. All of a record's events must fit in one entry of the journal."""
MAX_UNPACKED_BYTES = 256 << 20
"""For one record's events. Each event repeats the fields that they share."""
MAX_LEVELS = 4
"""How often a record is unpacked, as lines that hold arrays of pages would be three times."""

_SCHEMA_HEADER = "__value_schema_id"
_MAY_HOLD_EVENTS = re.compile(rb'\[\s*\{|"metric"')
_NOT_UNPACKED = (
    "the value is a list, but counts as one request, because no field comes from it."
    " To count its items, name one of their fields, as with --time-field."
)
_NO_EVENTS = Unusable("empty", "the record is a batch with no events.")
_TOO_MANY = Unusable(
    "too_large",
    f"the record has over {MAX_EVENTS:,} events, or they take over {MAX_UNPACKED_BYTES >> 20} MiB."
    " Send smaller batches.",
)


class FieldExtractor:
    """Makes a row of each event. With `whole`, it also keeps each event as a record.

    A record that has the node's field is one event. Any other may be a batch, and is unpacked.
    """

    def __init__(self, rules: Rules, whole: bool = False, topic: str | None = None) -> None:
        self._rules, self._whole = rules, whole
        inside = [field for field in rules.fields if field.in_value]
        self._names = [field.name for field in inside]
        self._expected = [field.name for field in inside if field.expected]
        self._metadata = [field.name for field in rules.fields if not field.in_value]
        self._indexed = [name for name in self._names if re.search(r"\.\d+\.", name)]
        self._signs = [rules.node.name] if rules.node.in_value else self._expected[:1]
        marks = MARKS if rules.node_is_model else ()
        self._unpacker = Unpacker(rules, [*self._signs, *marks, *rules.other_nodes])
        self._gateway = GatewayFields(rules, self._unpacker.opened)
        self._avro = AvroDecoder(rules.registry, topic) if rules.registry else None

    def from_records(self, records: Sequence[Any]) -> Chunk:
        first, last = records[0].offset, records[-1].offset
        if last - first + 1 == len(records):  # Offsets only rise, so there is no gap.
            origins = np.arange(first, last + 1, dtype=np.int64)
        else:
            origins = np.array([record.offset for record in records], np.int64)
        return self.from_values([record.value for record in records], origins, records)

    def from_values(
        self, values: Sequence[Any], origins: NDArray[np.int64], records: Sequence[Any] = ()
    ) -> Chunk:
        """A value is bytes, None, or an error. `records` are the values' Kafka records, if any."""
        self._unpacker.lines.start_batch()
        chunk = Chunk(origins)
        owners = np.arange(len(values))
        """Each row's position among the original values."""
        for level in range(MAX_LEVELS + 1):
            batches: dict[int, Unpacked] | None = {} if level < MAX_LEVELS else None
            columns, slow = self._columns(values, records, chunk, batches)
            if not batches:
                break
            values, parents = self._unpack(values, batches, owners, bool(records), chunk)
            owners, chunk.origins = owners[parents], chunk.origins[parents]
            records = [records[row] for row in parents.tolist()] if records else ()
            chunk.unreadable, chunk.found, chunk.owners = {}, {}, owners
        for name in self._metadata if records else ():
            columns[name] = [metadata_value(record, name) for record in records]
        no_booleans = not (slow or self._metadata or self._rules.filters)
        chunk.columns = {
            name: ValueColumn(column, no_booleans and name in self._names)
            for name, column in columns.items()
            if any(column) or column.count(None) < len(column)
        }
        if time := self._rules.time:
            timed = all(columns.get(time.name, [None]))
            if records and not timed and not time.named:
                chunk.record_times = ValueColumn(record_times(records), no_booleans=True)
            elif not records and not timed and self._rules.needs_time:
                self._list_fields(values, columns.get(time.name, []), chunk)
        if self._metadata and records:
            self._list_metadata(records, columns, chunk)
        for name in self._indexed:
            self._warn_of_index(values, records, name, chunk)
        if self._whole:
            chunk.whole_records = [
                self._whole_record(value, records[row] if records else Record(value), chunk, row)
                for row, value in enumerate(values)
            ]
        return chunk

    def _columns(
        self,
        values: Sequence[Any],
        records: Sequence[Any],
        chunk: Chunk,
        batches: dict[int, Unpacked] | None,
    ) -> tuple[dict[str, list[Any]], bool]:
        """The fields' values, and whether any row took the slow path. It fills `batches`."""
        columns, slow_rows = self._picked(values)
        if self._rules.events_field:
            slow_rows.update(row for row, value in enumerate(values) if type(value) is not Event)
        elif self._whole:  # The node's field is not expected, so its absence says nothing.
            texts = ((row, value) for row, value in enumerate(values) if type(value) is bytes)
            slow_rows.update(row for row, text in texts if _MAY_HOLD_EVENTS.search(text))
        for row in slow_rows:
            value, record = values[row], records[row] if records else None
            found: dict[str, Any] | Unpacked = {}
            try:
                unpacks = batches is not None and type(value) is not Event
                if isinstance(value, Unusable):
                    chunk.unreadable[row] = value
                else:
                    found = self._parse_in_full(value, record, unpacks, chunk, row)
            except Unusable as error:
                # A record's value may be in any format, as long as no field has to come from it.
                if self._expected or not record or error.reason in ("empty", "too_large"):
                    chunk.unreadable[row] = error.with_traceback(None)
            if isinstance(found, Unpacked):
                assert batches is not None
                batches[row] = found
                continue
            for name in found.keys() - columns.keys():
                columns[name] = [None] * len(values)
            for name, column in columns.items():
                column[row] = found.get(name)
        return columns, bool(slow_rows)

    def _picked(self, values: Sequence[Any]) -> tuple[dict[str, list[Any]], set[int]]:
        """What the fast path reads, and the rows that it leaves to the slow path."""
        columns, left = self._gateway.picker.pick(values)
        for row in left[:: len(left) // 3 + 1]:
            with suppress(Unusable):
                if isinstance(values[row], bytes) and self._gateway.widen(document_of(values[row])):
                    return self._picked(values)
        slow_rows = set(left)
        self._gateway.add_events(values, columns, slow_rows)
        for name in self._expected:
            column = columns[name]
            if EVENTS in columns and name == self._rules.node.name and self._rules.node_is_model:
                column = [
                    event or item for event, item in zip(columns[EVENTS], column, strict=True)
                ]
            if not all(column):
                slow_rows.update(row for row, value in enumerate(column) if value is None)
        return columns, slow_rows

    def _parse_in_full(
        self, value: Any, record: Any, unpacks: bool, chunk: Chunk, row: int
    ) -> dict[str, Any] | Unpacked:
        unpacker = self._unpacker
        unpacks = unpacks and bool(value and (self._signs or self._rules.events_field))
        schema = _schema_header(record)
        if unpacks and not schema and (batch := unpacker.from_bytes(value)):
            return batch
        try:
            document = parsed(value, schema, self._avro)
        except Unusable:
            if unpacks and (batch := unpacker.json_lines(value)):
                return batch
            raise
        scopes = search_scopes(document) if isinstance(document, dict) else []
        pairs = ((name, find(scopes, name, unpacker.opened)) for name in self._names)
        found = {name: item for name, item in pairs if item is not None}
        found |= self._gateway.in_record(scopes, self._rules.node.name in found)
        if isinstance(found.get(EVENTS), ObservationRecord):
            return found
        is_event = not self._rules.events_field and any(n in found for n in (*self._signs, EVENTS))
        if unpacks and not is_event and (batch := unpacker.from_document(document)):
            return batch
        if isinstance(document, list) and len(document) > 1 and not self._signs:
            chunk.notes.append(Note(_NOT_UNPACKED, 1, int(chunk.origins[row]), warning=True))
        as_object(document)
        if any(name not in found for name in self._expected) or "" in found.values():
            listed = scopes[0] if is_event or not unpacks else with_first_items(scopes[0])
            chunk.found[row] = flattened(listed, unpacker.opened)
        return found

    def _unpack(
        self,
        values: Sequence[Any],
        batches: dict[int, Unpacked],
        owners: NDArray[np.intp],
        on_topic: bool,
        chunk: Chunk,
    ) -> tuple[list[Any], NDArray[np.intp]]:
        """The values with each batch replaced by its events, and the row that each comes from.

        A record over a limit is replaced by the error, so that none of its events counts.
        """
        parts: list[list[Any]] = [[value] for value in values]
        counts, sizes = np.bincount(owners).tolist(), Counter[int]()
        most = MAX_EVENTS if on_topic else MAX_UNPACKED_BYTES
        notes: dict[str, list[int]] = {}
        over = set()
        for row, batch in sorted(batches.items()):
            owner, events = int(owners[row]), list[Any]()
            size, room = sizes[owner], most - counts[owner] + 1
            for event in batch.values:
                events.append(event)
                size += len(event)
                if size > MAX_UNPACKED_BYTES or len(events) > room:
                    over.add(owner)
                    break
            parts[row] = events or [_NO_EVENTS]
            sizes[owner], counts[owner] = size, counts[owner] + len(parts[row]) - 1
            if batch.note and events:
                notes.setdefault(batch.note, []).append(int(chunk.origins[row]))
            if batch.format and batch.format not in chunk.formats:
                chunk.formats.append(batch.format)
        for owner in over:
            first, end = owners.searchsorted([owner, owner + 1]).tolist()
            parts[first:end] = [[_TOO_MANY], *[[]] * (end - first - 1)]
        chunk.formats += [name for name in self._unpacker.formats if name not in chunk.formats]
        chunk.notes += [Note(text, len(at), at[0]) for text, at in notes.items()]
        return [*chain.from_iterable(parts)], np.repeat(np.arange(len(parts)), [*map(len, parts)])

    def _document(self, value: bytes | None, record: Any) -> dict[str, Any]:
        return as_object(parsed(value, _schema_header(record), self._avro))

    def _list_fields(self, values: Sequence[Any], column: list[Any], chunk: Chunk) -> None:
        """List the fields of the rows that will be rejected for lacking this field."""
        events = chunk.events().keys() | chunk.observations().keys()
        for row, item in enumerate(column):
            if item is None and row not in chunk.unreadable and row not in events:
                with suppress(Unusable):
                    scopes = search_scopes(self._document(values[row], None))
                    chunk.found[row] = flattened(scopes[0], self._unpacker.opened)

    def _list_metadata(
        self, records: Sequence[Any], columns: dict[str, list[Any]], chunk: Chunk
    ) -> None:
        for name in self._metadata:
            for row, item in enumerate(() if all(columns[name]) else columns[name]):
                if item is None:
                    parts = [KEY] if records[row].key else []
                    parts += [HEADER + header for header, _ in records[row].headers]
                    chunk.found[row] = {**dict.fromkeys(parts, UNKNOWN), **chunk.fields_of(row)}

    def _warn_of_index(
        self, values: Sequence[Any], records: Sequence[Any], name: str, chunk: Chunk
    ) -> None:
        rows = []
        for row, value in enumerate(values):
            with suppress(Unusable):
                if row not in chunk.unreadable and isinstance(value, bytes):
                    scopes = search_scopes(self._document(value, records and records[row]))
                    rows += [row] * picks_from_events(scopes, name, self._unpacker.opened)
        if rows:
            chunk.notes.append(index_warning(name, len(rows), int(chunk.origins[rows[0]])))

    def _whole_record(self, value: Any, record: Any, chunk: Chunk, row: int) -> WholeRecord:
        if row in chunk.unreadable or value is None:
            return b"", None, ()
        headers = [header for header in record.headers if header[0] != _SCHEMA_HEADER]
        try:
            msgspec.json.decode(value.decode(), type=msgspec.Raw)
        except (ValueError, RecursionError):
            with suppress(Unusable):
                value = encoded(self._document(value, record))
        return value.strip() if value[:1] == b"{" else bytes(value), record.key, headers


def index_warning(name: str, count: int, origin: int) -> Note:
    text = (
        f"{quoted(name)} reads one item of a list of like items, and ignores the others."
        " If each item is a request, name the field as it is called inside an item."
    )
    return Note(text, count, origin, warning=True)


def _schema_header(record: Any) -> bytes | None:
    return header_of(record, _SCHEMA_HEADER) if record and record.headers else None

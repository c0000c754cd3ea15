"""Unpacking a value that is not one JSON event: a batch of events, or a line of text.

Each event becomes a JSON object of its own, which is then read exactly as a plain record is.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from steadyfleet_pipeline.reading.fields import find, normalized
from steadyfleet_pipeline.reading.log_lines import CONTAINER, FORMATS, LineParser
from steadyfleet_pipeline.reading.missing import listed_fields
from steadyfleet_pipeline.reading.records import otlp, series
from steadyfleet_pipeline.reading.records.payload import (
    MAX_RECORD_BYTES,
    PREFIX_BYTES,
    encoded,
    over_limits,
    parse_json,
    search_scopes,
)
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.text import escaped, unescaped

MAX_LIST_DEPTH = 3
"""How deep in a record a list of events is looked for."""
MAX_LINES_TRIED = 100

_ITEMS = msgspec.json.Decoder(list[msgspec.Raw]).decode
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\{|\[\s*[{\[\]"]|\[?\s*$)')
_NEXT_OBJECT = re.compile(rb"\}[ \r]*\n\s*\{")
_OBJECT = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class Event(bytes):
    """One event as JSON. Plain bytes, unlike this, may hold several events in turn."""

    __slots__ = ()


class Unpacked(NamedTuple):
    """The values inside one record, with the name of its format and a note for the user."""

    format: str
    values: Iterable[bytes]
    note: str = ""


class Unpacker:
    """Finds the events inside a record, and the fields inside a string."""

    def __init__(self, rules: Rules, signs: Sequence[str]) -> None:
        """A list holds events if its items have one of the fields `signs`."""
        self._rules, self._signs = rules, signs
        self._names = [field.name for field in rules.fields if field.in_value]
        self.lines = LineParser(rules.line_pattern)
        self._opened: tuple[str, object] = "", None
        self.formats: dict[str, None] = {}
        """The formats of the lines that were found inside strings."""

    def from_bytes(self, value: bytes) -> Unpacked | None:
        """Unpack what can be told from the bytes. JSON of any other shape gives None."""
        if len(value) > MAX_RECORD_BYTES or value[:1] in PREFIX_BYTES:
            return None
        if otlp.may_be_protobuf(value):
            found = otlp.from_protobuf(value)
            return found and Unpacked(found[0], _events(found[1]))
        if not _JSON.match(value):
            return self._text(value)
        if _NEXT_OBJECT.search(value):  # No valid JSON document holds this.
            return self.json_lines(value)
        with suppress(ValueError, RecursionError):
            if value[:1] == b"[" and b"{" in value:
                return Unpacked("JSON array", map(bytes, _ITEMS(value)))
        return None

    def json_lines(self, value: bytes) -> Unpacked | None:
        """The lines of a value that is not one JSON document, if some line is a whole one."""
        lines = _lines(value) if len(value) <= MAX_RECORD_BYTES else []
        for line in lines[:MAX_LINES_TRIED] if len(lines) > 1 else ():
            with suppress(ValueError, RecursionError):
                if line[:1] in b"{[" and (_ITEMS if line[:1] == b"[" else _OBJECT)(line):
                    return Unpacked("JSON Lines", lines)
        return None

    def from_document(self, document: object) -> Unpacked | None:
        """Unpack parsed JSON or Avro that is not an event itself."""
        if isinstance(document, list) and any(isinstance(item, dict) for item in document):
            return Unpacked("JSON array", map(encoded, document))
        if not isinstance(document, dict):
            return None
        if path := self._rules.events_field:
            items = find([document], path, self.opened)
            return self._listed(document, path, items) if isinstance(items, list) else None
        if found := otlp.from_json(document):
            return Unpacked(found[0], _events(found[1]))
        if (result := series.series_in(document)) is not None:
            samples = _events(series.samples(result, self._rules))
            return Unpacked(series.PROMETHEUS, samples, series.step_advice(result))
        if any(sign in document for sign in self._signs):
            return None  # An event whose field is null, and whose lists are something else.
        lists = {path: items for path, items in _lists(document) if self._has_events(path, items)}
        if len(lists) > 1:
            raise Unusable(
                "missing_node",
                f"the events could be those in any of {self._listed_names(lists)}."
                " Name their list with --events-field.",
            )
        return self._listed(document, *lists.popitem()) if lists else None

    def opened(self, text: str) -> object:
        """What a string holds, if that is JSON or a line of a log. A path goes on into it."""
        if text is not self._opened[0]:  # Several fields usually lie in one string.
            inside = None
            data = unescaped(text)
            with suppress(Unusable):
                if _JSON.match(data):
                    inside = None if over_limits(data) else parse_json(data)
                elif line := self._line(text):
                    inside, self.formats[line[0]] = line[1], None
            self._opened = text, inside
        return self._opened[1]

    def _text(self, value: bytes) -> Unpacked | None:
        if len(lines := _lines(value)) > 1:
            fits = any(self._line(escaped(line)) for line in lines[:MAX_LINES_TRIED])
            return Unpacked("", lines) if fits else None
        text = escaped(value)
        if parsed := self._line(text):
            return Unpacked(parsed[0], [encoded(parsed[1])])
        if self._rules.line_pattern:
            raise self.lines.mismatch(text.strip())
        return None

    def _line(self, text: str) -> tuple[str, dict[str, Any]] | None:
        parsed = self.lines.parse(text.strip())
        if parsed and parsed[0] == CONTAINER:
            fields = parsed[1]
            if not FORMATS[CONTAINER].match(message := fields["message"]):
                inside = self.opened(message)
                if isinstance(inside, dict):
                    del fields["message"]
                    return CONTAINER, fields | inside
                if isinstance(inside, list):
                    fields["message"] = inside
        return parsed

    def _listed_names(self, paths: Collection[str]) -> str:
        return listed_fields(paths, self._rules.show_content)

    def _has_events(self, path: str, items: list[Any]) -> bool:
        names = [sign.removeprefix(path + ".") for sign in self._signs]
        objects = (item for item in items if isinstance(item, dict))
        return any(
            find(search_scopes(item), name, self.opened) is not None
            for item in objects
            for name in names
        )

    def _listed(self, document: dict[str, Any], path: str, items: list[Any]) -> Unpacked:
        """Each item with the record's other fields. `data.model` is an item's `model` too."""
        shared = _without(document, normalized(path))
        inner = [name for name in self._names if name.startswith(path + ".")]

        def event(item: object) -> object:
            if isinstance(item, str):
                item = self.opened(item) or item
            if not isinstance(item, dict):
                return item
            by_path = {name: find([item], name[len(path) + 1 :], self.opened) for name in inner}
            return shared | item | {name: at for name, at in by_path.items() if at is not None}

        note = f"each item of {self._listed_names([path])} counts as an event."
        note = "" if self._rules.events_field else note
        return Unpacked("list of events", _events(map(event, items)), note)


def with_first_items(document: dict[str, Any]) -> dict[str, Any]:
    """For a message: each list of objects as its first item, since `data.model` is a field."""
    lists = ((path, items[0]) for path, items in _lists(document) if items)
    return document | {path: first for path, first in lists if isinstance(first, dict)}


def _lines(value: bytes) -> list[bytes]:
    return [line for line in value.split(b"\n") if line.strip()]


def _events(documents: Iterable[object]) -> Iterator[Event]:
    return map(Event, map(encoded, documents))


def _lists(document: dict[str, Any], depth: int = 1) -> Iterator[tuple[str, list[Any]]]:
    for key, value in document.items():
        if isinstance(value, list):
            yield key, value
        elif isinstance(value, dict) and depth < MAX_LIST_DEPTH:
            yield from ((f"{key}.{path}", items) for path, items in _lists(value, depth + 1))


def _without(document: dict[str, Any], path: str) -> dict[str, Any]:
    """The record without whatever holds the list at this path."""
    rest = dict(document)
    for key, value in document.items():
        if f"{path}.".startswith(start := f"{normalized(key)}."):
            del rest[key]
            if isinstance(value, dict):
                rest[key] = _without(value, path.removeprefix(start))
    return rest

"""Topics that a Kafka tool saved or printed, turned back into the records that they were."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.files.input_file import InputFile
from steadyfleet_pipeline.reading.files.json_text import BLOCK_BYTES, is_noise
from steadyfleet_pipeline.reading.records.extractor import FieldExtractor
from steadyfleet_pipeline.reading.records.metadata import Record
from steadyfleet_pipeline.reading.records.payload import (
    LENIENT,
    MAX_RECORD_BYTES,
    document_of,
    encoded,
    over_limits,
)
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.hints import FormatHint
from steadyfleet_pipeline.reading.values.text import escaped, value_text
from steadyfleet_pipeline.reading.values.times import time_ms

SavedRecord = dict[str, Any]
Unwrap = Callable[[SavedRecord], Record]


def tool_of(values: list[bytes]) -> Unwrap | None:
    """How to unwrap the records, if most of these values were written by one known tool."""
    votes: Counter[Unwrap | None] = Counter()
    for value in values:
        with suppress(Unusable):
            keys = _saved(value).keys()
            tools = (
                unwrap
                for unwrap, always, optional in _TOOLS
                if always <= keys and (optional is None or keys <= always | optional)
            )
            votes[next(tools, None)] += 1
    return votes.most_common(1)[0][0] if votes else None


def _saved(text: bytes) -> SavedRecord:
    if not over_limits(text):
        try:
            saved = msgspec.json.decode(text)
        except ValueError:
            saved = None
            with suppress(ValueError, RecursionError):  # kcat writes a value's high bytes raw.
                saved = LENIENT.decode(escaped(text))
        if isinstance(saved, dict):
            return saved
    return document_of(text)


def unwrapped(text: bytes, unwrap: Unwrap) -> Record:
    saved = _saved(text)
    try:
        return unwrap(saved)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Unusable("bad_row", "this is not a saved Kafka record like the others.") from None


def _bytes(value: object) -> bytes | None:
    """What a tool wrote as a string, or as nested JSON."""
    if isinstance(value, str):
        return value.encode("utf-8", "surrogateescape")
    return None if value is None else encoded(value)


def _headers(pairs: Any) -> list[tuple[str, bytes | None]]:
    return [(value_text(escaped(_bytes(name) or b"")), _bytes(value)) for name, value in pairs]


def stamp_of(value: object) -> int | None:
    if isinstance(value, str):
        with suppress(Unusable):
            return time_ms(value, None, UTC, FormatHint())
    return value if type(value) is int and value > 0 else None


def _kcat(saved: SavedRecord) -> Record:
    if saved.get("payload_error"):
        raise Unusable(
            "bad_avro",
            "kcat could not decode the value, and saved its error.",
            saved["payload_error"],
        )
    flat = saved.get("headers") or []
    pairs = flat.items() if isinstance(flat, dict) else zip(flat[::2], flat[1::2], strict=True)
    key, stamp = _bytes(saved.get("key")), stamp_of(saved.get("ts"))
    return Record(_bytes(saved["payload"]), key, _headers(pairs), stamp)


def _rpk(saved: SavedRecord) -> Record:
    if "value_size" in saved:
        raise Unusable("empty", "rpk saved no value. Save the topic without --meta-only.")
    pairs = [(header["key"], header.get("value")) for header in saved.get("headers") or []]
    key, stamp = _bytes(saved.get("key")), stamp_of(saved.get("timestamp"))
    return Record(_bytes(saved.get("value")), key, _headers(pairs), stamp)


def _redpanda_console(saved: SavedRecord) -> Record:
    def inside(wrapper: SavedRecord | None) -> bytes | None:
        if not wrapper or wrapper.get("isPayloadNull") or wrapper.get("encoding") == "null":
            return None
        return _bytes(wrapper.get("payload"))

    # A header's text is quoted once more, which the decoder undoes as it does for any header.
    headers = [(str(one["key"]), inside(one.get("value"))) for one in saved.get("headers") or []]
    stamp = stamp_of(saved.get("timestamp"))
    return Record(inside(saved["value"]), inside(saved.get("key")), headers, stamp)


def _kafka_ui(saved: SavedRecord) -> Record:
    headers = _headers((saved.get("Headers") or {}).items())
    key, stamp = _bytes(saved.get("Key")), stamp_of(saved.get("Timestamp"))
    return Record(_bytes(saved.get("Value")), key, headers, stamp)


_TOOLS: list[tuple[Unwrap, set[str], set[str] | None]] = [
    # Each tool's required keys. If a request could have those too, also its optional keys.
    (_kcat, {"topic", "partition", "offset", "payload"}, None),
    (_redpanda_console, {"partitionID", "offset", "value"}, None),
    (
        _rpk,
        {"topic", "partition", "offset"},
        {"key", "value", "value_size", "headers", "timestamp"},
    ),
    (_kafka_ui, {"Offset", "Partition"}, {"Key", "Value", "Headers", "Timestamp"}),
]


_LABELLED = re.compile(
    rb"(?:(?:Create|LogAppend)Time:(-?\d{1,18})|NO_TIMESTAMP"
    rb"|(?:Partition|Offset|Epoch|Delivery):(?:\d+|NOT_PRESENT))"
    rb'(\t|[^\w{"\0]+)'
)
_KEYED = re.compile(
    rb'(?:[^\t]*[^\t:,{\[]|)(\t)(?:\{|\0|null\s*$)|[\w.-]{1,200}?( ?[:|;=-]{1,4} ?)\{"'
)
_WITH_HEADERS = re.compile(rb"(?:NO_HEADERS|[^\t:{]+:[^\t]*)(\t)[^\t]*\t(?:\{|\0|null\s*$)")


@dataclass(frozen=True, slots=True)
class ConsoleColumns:
    """The columns that kafka-console-consumer prints in front of each value."""

    separator: bytes
    labelled: bool
    unlabelled: int
    """The number of columns without a label: 0, 1 (the headers or the key) or 2 (both)."""

    @classmethod
    def of(cls, lines: list[bytes]) -> "ConsoleColumns | None":
        labelled = next(filter(None, map(_LABELLED.match, lines[:5])), None)
        if labelled:
            separator = labelled[2]
            rests = [_after_labels(line, separator)[1] for line in lines if _LABELLED.match(line)]
        else:
            keyed = [_KEYED.match(line) or _WITH_HEADERS.match(line) for line in lines]
            if not keyed[0] or 2 * sum(map(bool, keyed)) <= len(lines):
                return None
            separator, rests = keyed[0][1] or keyed[0][2], lines
        start = rb"\0" if separator == b"\t" else rb"[\0{]"
        counts = Counter(re.split(start, rest)[0].count(separator) for rest in rests)
        return cls(separator, bool(labelled), min(counts.most_common(1)[0][0], 2))

    def chunks(self, source: InputFile, extractor: FieldExtractor) -> Iterator[Chunk]:
        # Nothing is escaped, so a value with line feeds continues up to the next label.
        held: list[tuple[int, bytearray]] = []
        for block in source.blocks(BLOCK_BYTES):
            for origin, line in enumerate(block.lines(), block.line):
                continues = bool(held) and self._continues(held[-1][1], line)
                if continues and len(held[-1][1]) <= MAX_RECORD_BYTES:
                    held[-1][1].extend(b"\n" + line)
                elif not continues and not is_noise(line):
                    held.append((origin, bytearray(line)))
            if len(held) > 1:
                yield extractor.from_records([self._record(*one) for one in held[:-1]])
                del held[:-1]
        if held:
            yield extractor.from_records([self._record(*held[0])])

    def _continues(self, text: bytearray, line: bytes) -> bool:
        if re.search(rb"\t\0[\0-\x02].{0,2}\Z", text[-5:], re.DOTALL) or text.endswith(b"\t\0"):
            return True  # Inside a Schema Registry prefix.
        if not self.labelled or _LABELLED.match(line):
            return False
        return not line or not is_noise(line)

    def _record(self, origin: int, text: bytearray) -> Record:
        stamp, rest = _after_labels(bytes(text), self.separator)
        *columns, value = rest.split(self.separator, self.unlabelled)
        # One column alone may be the headers or the key, and `a:1` can be either.
        key = columns[-1] if columns and columns[-1] not in (b"null", b"NO_HEADERS") else None
        pairs = [pair.partition(b":") for pair in columns[0].split(b",")] if columns else []
        headers = [
            (value_text(escaped(name)), None if content == b"null" else content)
            for name, colon, content in pairs
            if colon and not name.startswith(b"{")
        ]
        return Record(value, key, headers, stamp, origin)


def _after_labels(line: bytes, separator: bytes) -> tuple[int | None, bytes]:
    """The record's time, and the line from its first column that has no label."""
    stamp, at = None, 0
    while (label := _LABELLED.match(line, at)) and label[2].startswith(separator):
        stamp = stamp_of(int(label[1])) if label[1] else stamp
        at = label.start(2) + len(separator)
    return stamp, line[at:]

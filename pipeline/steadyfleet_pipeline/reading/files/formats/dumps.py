"""Topics saved to files, turned back into the Kafka records that they were."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from itertools import chain
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.chunk import IGNORED, Chunk
from steadyfleet_pipeline.reading.files.formats.columns import refuse_kafka_fields
from steadyfleet_pipeline.reading.files.formats.json_text import BLOCK_BYTES, Piece, is_noise
from steadyfleet_pipeline.reading.files.source import Source
from steadyfleet_pipeline.reading.records.decoder import Extractor, Record, encoded
from steadyfleet_pipeline.reading.records.payload import (
    LENIENT,
    MAX_RECORD_BYTES,
    document_of,
    over_limits,
)
from steadyfleet_pipeline.reading.rejections import Unusable, shown
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.habits import Habit
from steadyfleet_pipeline.reading.values.text import decoded
from steadyfleet_pipeline.reading.values.times import time_ms

Saved = dict[str, Any]
Unwrap = Callable[[Saved], Record]


def json_chunks(
    source: Source, pieces: Iterator[Piece], rules: Rules, extractor: Extractor
) -> Iterator[Chunk]:
    """Read JSON records, each of which is a request, or a dump's wrapper around one."""
    first = next(pieces)
    unwrap = _tool_of(first.values[:20])
    if unwrap is None:
        refuse_kafka_fields(source, rules)
    for values, origins in chain([first], pieces):
        if not values:
            continue
        problems: dict[int, Unusable] = {}
        if unwrap is None:
            chunk = extractor.from_values(values, origins)
        else:
            records = []
            for row, value in enumerate(values):
                try:
                    records.append(_unwrapped(value, unwrap))
                except Unusable as error:
                    problems[row] = error.with_traceback(None)
                    records.append(Record(None))
            chunk = extractor.from_values([one.value for one in records], origins, records)
        chunk.unreadable |= problems
        chunk.unreadable |= {row: IGNORED for row in chunk.unreadable if is_noise(values[row])}
        yield chunk


def _tool_of(values: list[bytes]) -> Unwrap | None:
    """How to unwrap the records, if most of the first ones are one tool's."""
    votes: Counter[Unwrap | None] = Counter()
    for value in values:
        with suppress(Unusable):
            keys = _saved(value).keys()
            tools = (
                unwrap
                for unwrap, always, at_times in _TOOLS
                if always <= keys and (at_times is None or keys <= always | at_times)
            )
            votes[next(tools, None)] += 1
    return votes.most_common(1)[0][0] if votes else None


def _saved(text: bytes) -> Saved:
    if not over_limits(text):
        try:
            saved = msgspec.json.decode(text)
        except ValueError:
            saved = None
            with suppress(ValueError, RecursionError):  # kcat writes a value's high bytes raw.
                saved = LENIENT.decode(text.decode("utf-8", "surrogateescape"))
        if isinstance(saved, dict):
            return saved
    return document_of(text, None, None)


def _unwrapped(text: bytes, unwrap: Unwrap) -> Record:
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
    return [(decoded(_bytes(name) or b""), _bytes(value)) for name, value in pairs]


def _stamp(value: object) -> int | None:
    if isinstance(value, str):
        with suppress(Unusable):
            return time_ms(value, None, UTC, Habit())
    return value if type(value) is int and value > 0 else None


def _kcat(saved: Saved) -> Record:
    if saved.get("payload_error"):
        raise Unusable("bad_avro", f"kcat could not decode it: {shown(saved['payload_error'])}.")
    flat = saved.get("headers") or []
    pairs = flat.items() if isinstance(flat, dict) else zip(flat[::2], flat[1::2], strict=True)
    key, stamp = _bytes(saved.get("key")), _stamp(saved.get("ts"))
    return Record(_bytes(saved["payload"]), key, _headers(pairs), stamp)


def _rpk(saved: Saved) -> Record:
    if "value_size" in saved:
        raise Unusable("empty", "rpk saved no value. Save the topic without --meta-only.")
    pairs = [(header["key"], header.get("value")) for header in saved.get("headers") or []]
    key, stamp = _bytes(saved.get("key")), _stamp(saved.get("timestamp"))
    return Record(_bytes(saved.get("value")), key, _headers(pairs), stamp)


def _redpanda_console(saved: Saved) -> Record:
    def inside(wrapper: Saved | None) -> bytes | None:
        if not wrapper or wrapper.get("isPayloadNull") or wrapper.get("encoding") == "null":
            return None
        return _bytes(wrapper.get("payload"))

    # A header's text is quoted once more, which the decoder undoes as it does for any header.
    headers = [(str(one["key"]), inside(one.get("value"))) for one in saved.get("headers") or []]
    stamp = _stamp(saved.get("timestamp"))
    return Record(inside(saved["value"]), inside(saved.get("key")), headers, stamp)


def _kafka_ui(saved: Saved) -> Record:
    headers = _headers((saved.get("Headers") or {}).items())
    key, stamp = _bytes(saved.get("Key")), _stamp(saved.get("Timestamp"))
    return Record(_bytes(saved.get("Value")), key, headers, stamp)


_TOOLS: list[tuple[Unwrap, set[str], set[str] | None]] = [
    # Each with the keys that it always writes and, where those could be a request's, its others.
    (_kcat, {"topic", "partition", "offset", "payload"}, None),
    (_redpanda_console, {"partitionID", "offset", "value"}, None),
    (
        _rpk,
        {"topic", "partition", "offset"},
        {"key", "value", "value_size", "headers", "timestamp"},
    ),
    (_kafka_ui, {"Offset", "Partition"}, {"Key", "Value", "Headers", "Timestamp"}),
]

_LABEL = rb"(?:(?:Create|LogAppend)Time:(-?\d{1,18})|NO_TIMESTAMP|(?:Partition|Offset|Epoch|Delivery):(?:\d+|NOT_PRESENT))"  # noqa: E501
_LABELLED = re.compile(_LABEL + rb'(\t|[^\w{"\0]+)')
_KEYED = re.compile(rb'(?:[^\t]*[^\t:,{\[]|)(\t)(?:\{|\0|null\s*$)|[\w.-]+?( ?[:|;=-]+ ?)\{"')


@dataclass(frozen=True, slots=True)
class ConsoleColumns:
    """The columns that kafka-console-consumer prints in front of each value."""

    separator: bytes
    labelled: bool
    unlabelled: int
    """How many of the headers and the key are there."""

    @classmethod
    def of(cls, lines: list[bytes]) -> "ConsoleColumns | None":
        labelled = next(filter(None, map(_LABELLED.match, lines[:5])), None)
        keyed = _KEYED.match(lines[0])
        if labelled:
            separator = labelled[2]
            rests = [_after_labels(line, separator)[1] for line in lines if _LABELLED.match(line)]
        elif keyed and 2 * sum(1 for line in lines if _KEYED.match(line)) > len(lines):
            separator, rests = keyed[1] or keyed[2], lines
        elif 2 * sum(bool(re.match(rb"[^\t]+\t[^\t]*\t[{\0]", x)) for x in lines) > len(lines) and (
            re.match(rb"(?:NO_HEADERS|[^\t:{]+:[^\t]*)\t[^\t]*\t", lines[0])
        ):
            separator, rests = b"\t", lines
        else:
            return None
        start = rb"\0" if separator == b"\t" else rb"[\0{]"
        counts = Counter(re.split(start, rest)[0].count(separator) for rest in rests)
        return cls(separator, bool(labelled), min(counts.most_common(1)[0][0], 2))

    def chunks(self, source: Source, extractor: Extractor) -> Iterator[Chunk]:
        # Nothing is escaped, so a value with line feeds runs on up to the next label.
        held: list[tuple[int, bytearray]] = []
        for block in source.blocks(BLOCK_BYTES):
            for origin, line in enumerate(block.lines(), block.line):
                runs_on = bool(held) and self._runs_on(held[-1][1], line)
                if runs_on and len(held[-1][1]) <= MAX_RECORD_BYTES:
                    held[-1][1].extend(b"\n" + line)
                elif not runs_on and not is_noise(line):
                    held.append((origin, bytearray(line)))
            if len(held) > 1:
                yield extractor.from_records([self._record(*one) for one in held[:-1]])
                del held[:-1]
        if held:
            yield extractor.from_records([self._record(*held[0])])

    def _runs_on(self, text: bytearray, line: bytes) -> bool:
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
            (decoded(name), None if content == b"null" else content)
            for name, colon, content in pairs
            if colon and not name.startswith(b"{")
        ]
        return Record(value, key, headers, stamp, origin)


def _after_labels(line: bytes, separator: bytes) -> tuple[int | None, bytes]:
    """The record's time, and the line from its first column that has no label."""
    stamp, at = None, 0
    while (label := _LABELLED.match(line, at)) and label[2].startswith(separator):
        stamp = _stamp(int(label[1])) if label[1] else stamp
        at = label.start(2) + len(separator)
    return stamp, line[at:]

"""Topics saved to files, turned back into the Kafka records that they were."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.records.metadata import Record
from steadyfleet_pipeline.reading.records.payload import (
    LENIENT,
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

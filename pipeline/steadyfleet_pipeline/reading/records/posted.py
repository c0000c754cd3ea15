"""The body of an HTTP request to `collect`, as the records to store. No error quotes the body."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC
from typing import Any, TypedDict

import msgspec

from steadyfleet_pipeline.reading.gateway import MARKS, VERSION, RequestEvent, event_of
from steadyfleet_pipeline.reading.observation import KEYS, OwnRecord, record_of
from steadyfleet_pipeline.reading.records import otlp
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.hints import FormatHint
from steadyfleet_pipeline.reading.values.numbers import plain_number
from steadyfleet_pipeline.reading.values.times import time_ms

MAX_EVENTS = 50_000
MAX_OBJECTS = 1_000_000
"""Counted before parsing, since a small JSON object takes 20 times its text's size in memory."""

Posted = tuple[list[OwnRecord], Counter[str]]
"""The records, and how many items could not be used, by reason."""

_Item: Any = TypedDict(  # type: ignore[misc]
    "_Item", dict.fromkeys((*KEYS, "node"), Any), total=False
)
"""Decoding into this type skips every other key, and so the prompt and the answer."""
_DOCUMENTS = msgspec.json.Decoder(_Item | list[_Item]).decode_lines
_NOT_BLANK = re.compile(r"\S")


def too_large(limit: str) -> Unusable:
    return Unusable("too_large", f"The batch is over {limit}. Send smaller ones.")


def posted_events(body: bytes | bytearray) -> Posted:
    """Read LiteLLM's events or our own records: an array, one object, or JSON Lines.

    Raises Unusable if the body is not JSON, or is over a limit.
    """
    _count_objects(body)
    try:
        documents = _DOCUMENTS(body)
    except (ValueError, RecursionError):
        documents = list(_lenient_documents(body))
    items = [item for each in documents for item in (each if isinstance(each, list) else [each])]
    return _events(items, body)


def posted_telemetry(body: bytes | bytearray, is_json: bool) -> Posted:
    """Read an OTLP export of spans or log records. Those that are no call of a model are dropped.

    Raises Unusable if the body is no such export, or is over a limit. An empty export is one.
    """
    if is_json:
        _count_objects(body)
    try:
        if is_json:
            found = otlp.from_json(msgspec.json.decode(body, type=dict))
        elif not (found := otlp.from_protobuf(data := bytes(body))) and not otlp.is_export(data):
            raise ValueError
    except (Unusable, ValueError, RecursionError):
        encoding = "JSON" if is_json else "protobuf"
        raise Unusable(
            "unsupported_format", f"The body is no OTLP export in {encoding}. Check Content-Type."
        ) from None
    documents = found[1] if found else iter(())
    events, unusable = _events((one for one in documents if any(map(one.get, MARKS))), body)
    return [e for e in events if getattr(e, "outcome", None) != "not_inference"], unusable


def _count_objects(body: bytes | bytearray) -> None:
    if len(body) > 2 * MAX_OBJECTS and body.count(b"{") > MAX_OBJECTS:
        raise too_large(f"{MAX_OBJECTS:,} JSON objects")


def _lenient_documents(body: bytes | bytearray) -> Iterator[Any]:
    """Python, and so LiteLLM, also writes NaN and halves of surrogate pairs, which are not JSON."""

    def without_content(found: dict[str, Any]) -> dict[str, Any]:
        return found | {"messages": None, "response": None} if "messages" in found else found

    decoder = json.JSONDecoder(object_hook=without_content)
    text, at = body.decode("utf-8-sig", "replace"), 0
    try:
        while start := _NOT_BLANK.search(text, at):
            document, at = decoder.raw_decode(text, start.start())
            yield document
    except (ValueError, RecursionError) as error:
        where = f" at character {error.pos + 1}" if isinstance(error, json.JSONDecodeError) else ""
        raise Unusable("bad_json", f"The body is not valid JSON{where}.") from None


def _events(items: Iterable[object], body: bytes | bytearray) -> Posted:
    """One bad item does not cost a batch its other items."""
    events, unusable = [], Counter[str]()
    for number, item in enumerate(items):
        if number == MAX_EVENTS:
            raise too_large(f"{MAX_EVENTS:,} events")
        try:
            if not isinstance(item, dict):
                unusable["not_object"] += 1
            elif event := record_of(item) or _plain_request(item):
                events.append(event)
            else:
                unusable["unsupported_format"] += 1
        except Unusable as error:
            unusable[error.reason] += 1
    # An event with no id is named after its batch, so that it counts once if that comes again.
    # But two equal batches with no times may well be different requests.
    requests = (each for each in events if isinstance(each, RequestEvent))
    if unnamed := [each for each in requests if not each.id and (each.arrived or each.ended)]:
        digest = hashlib.blake2b(body, digest_size=12).hexdigest()
        for number, each in enumerate(unnamed):
            each.id = f"{digest}/{number}"
    return events, unusable


def _plain_request(record: Mapping[str, Any]) -> RequestEvent | None:
    """A record with a `node`, and perhaps a `time`, a `weight` and an `id`."""
    node, time, weight, id_ = map(record.get, ("node", "time", "weight", "id"))
    if node is None:
        return None
    amount = 1.0 if weight is None else plain_number(weight)
    if not amount >= 0:
        raise Unusable("bad_weight", "the weight is not a number of 0 or more.")
    return event_of(
        {
            "steadyfleet": VERSION,
            "id": "" if id_ is None else str(id_),
            "outcome": "served",
            "model": str(node) if type(node) is int else node,
            "ended": None if time is None else time_ms(time, None, UTC, FormatHint()),
            "weight": amount,
        }
    )

"""The body of an HTTP request to `collect`, as the records to store."""

from collections import Counter
from collections.abc import Iterable

import msgspec

from steadyfleet_pipeline.reading.gateway import MARKS, Fields, RequestEvent, event_of
from steadyfleet_pipeline.reading.records import otlp
from steadyfleet_pipeline.reading.records.payload import as_object, parse_json
from steadyfleet_pipeline.reading.rejections import Unusable

Posted = tuple[list[RequestEvent], Counter[str]]
"""The events, and how many items could not be used, by reason."""

_ARRAY = msgspec.json.Decoder(list[Fields]).decode
_LINES = msgspec.json.Decoder(Fields).decode_lines


def posted_events(body: bytes) -> Posted:
    """Read LiteLLM's events or our own: an array, one object, or JSON Lines.

    Raises Unusable if the body is not JSON.
    """
    is_array = body[:64].lstrip().startswith(b"[")
    try:
        return _events((_ARRAY if is_array else _LINES)(body))
    except (ValueError, RecursionError):  # Python writes NaN, and half of a surrogate pair.
        pass
    try:
        document = parse_json(body)
    except Unusable:
        if is_array:
            raise
        return _events([parse_json(line) for line in body.split(b"\n") if line.strip()])
    return _events(document if is_array else [document])


def posted_telemetry(body: bytes, is_json: bool) -> Posted:
    """Read an OTLP export of spans or log records. Those that are no call of a model are dropped.

    Raises Unusable if the body is no such export. An empty export is one.
    """
    found = otlp.from_json(as_object(parse_json(body))) if is_json else otlp.from_protobuf(body)
    if not found and not is_json and not otlp.is_export(body):
        raise Unusable("unsupported_format", "the body is not an OTLP export in protobuf.")
    documents = found[1] if found else iter(())
    events, unusable = _events(one for one in documents if any(map(one.get, MARKS)))
    return [event for event in events if event.outcome != "not_inference"], unusable


def _events(documents: Iterable[object]) -> Posted:
    events, unusable = [], Counter[str]()
    for document in documents:
        try:
            if event := event_of(as_object(document)):
                events.append(event)
            else:
                unusable["unsupported_format"] += 1
        except Unusable as error:
            unusable[error.reason] += 1
    return events, unusable

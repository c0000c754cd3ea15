"""OpenTelemetry logs and spans (OTLP), in JSON or protobuf, as one flat object for each event."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.rejections import Unusable

LOGS, SPANS = "OpenTelemetry logs", "OpenTelemetry spans"

_PROTOBUF = re.compile(rb"\n[\x80-\xff]{0,3}[\0-\x7f][\n\x12]")


# The JSON is read into classes with the attributes of the protobuf ones, so one walk serves both.
class _Message(msgspec.Struct, rename="camel", frozen=True, gc=False):
    pass


class _Values(_Message, frozen=True):
    values: tuple["_Value", ...] = ()


class _Pairs(_Message, frozen=True):
    values: tuple["_Pair", ...] = ()


class _Value(_Message, frozen=True):
    string_value: str | None = None
    int_value: int | None = None
    double_value: float | None = None
    bool_value: bool | None = None
    array_value: _Values | None = None
    kvlist_value: _Pairs | None = None

    def WhichOneof(self, _: str) -> str | None:
        for kind in self.__struct_fields__:
            if getattr(self, kind) is not None:
                return kind
        return None


class _Pair(_Message, frozen=True):
    key: str = ""
    value: _Value = _Value()


class _Status(_Message, frozen=True):
    code: int | str = 0


class _Attributed(_Message, frozen=True):
    """A resource, a scope, a log record or a span."""

    attributes: tuple[_Pair, ...] = ()
    name: str = ""
    time_unix_nano: int = 0
    observed_time_unix_nano: int = 0
    severity_text: str = ""
    event_name: str = ""
    body: _Value = _Value()
    start_time_unix_nano: int = 0
    end_time_unix_nano: int = 0
    kind: int | str = 0
    trace_id: str = ""
    span_id: str = ""
    status: _Status = _Status()


class _Scope(_Message, frozen=True):
    scope: _Attributed = _Attributed()
    log_records: tuple[_Attributed, ...] = ()
    spans: tuple[_Attributed, ...] = ()


class _Resource(_Message, frozen=True):
    resource: _Attributed = _Attributed()
    scope_logs: tuple[_Scope, ...] = ()
    scope_spans: tuple[_Scope, ...] = ()


class _Export(_Message, frozen=True):
    resource_logs: tuple[_Resource, ...] = ()
    resource_spans: tuple[_Resource, ...] = ()


Events = tuple[str, Iterator[dict[str, Any]]]


def from_json(document: dict[str, Any]) -> Events | None:
    if "resourceLogs" not in document and "resourceSpans" not in document:
        return None
    try:
        # Whole numbers come as text, and protobuf's JSON allows a null for any absent field.
        export = msgspec.convert(document, _Export, strict=False)
    except (msgspec.ValidationError, UnicodeError, RecursionError) as error:
        if "got `null`" in str(error) and (rest := _without_nulls(document)) != document:
            return from_json(rest)
        # The library's own message may quote the value.
        place = re.search(r" at `[\w$.\[\]]+`$", str(error))
        raise Unusable("bad_json", f"not valid OTLP{place[0] if place else ''}.") from None
    return (SPANS, _spans(export)) if export.resource_spans else (LOGS, _logs(export))


def _without_nulls(value: Any, depth: int = 50) -> Any:
    if isinstance(value, dict) and depth:
        return {k: _without_nulls(v, depth - 1) for k, v in value.items() if v is not None}
    if isinstance(value, list) and depth:
        return [_without_nulls(item, depth - 1) for item in value]
    return value


def may_be_protobuf(data: bytes) -> bool:
    """True if the data starts as an export does. Text never holds the byte 0x12, a scope's tag."""
    return bool(_PROTOBUF.match(data)) and b"\x12" in data


def is_export(data: bytes) -> bool:
    """True if the protobuf is an export of spans or of log records, even one that has none."""
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
    from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

    for kind in (TracesData, LogsData):
        with suppress(DecodeError):
            kind.FromString(data)
            return True
    return False


def from_protobuf(data: bytes) -> Events | None:
    """Nothing in the bytes names the signal, but a span and a log record have different fields."""
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
    from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

    def parsed(kind: Any) -> Any:
        try:
            return kind.FromString(data)
        except DecodeError:
            return kind()

    traces = parsed(TracesData)
    spans = (s for r in traces.resource_spans for c in r.scope_spans for s in c.spans)
    if any(span.end_time_unix_nano for span in spans):
        return SPANS, _spans(traces)
    logs = parsed(LogsData)
    records = (s for r in logs.resource_logs for c in r.scope_logs for s in c.log_records)
    if any(one.time_unix_nano or one.observed_time_unix_nano or one.attributes for one in records):
        return LOGS, _logs(logs)
    return None


def _logs(export: Any) -> Iterator[dict[str, Any]]:
    for resource in export.resource_logs:
        for scope in resource.scope_logs:
            shared = _attributes(resource.resource.attributes) | _attributes(scope.scope.attributes)
            for record in scope.log_records:
                body = _value(record.body)
                own = {
                    "time": record.time_unix_nano or record.observed_time_unix_nano or None,
                    "timeUnixNano": record.time_unix_nano or None,
                    "observedTimeUnixNano": record.observed_time_unix_nano or None,
                    "severityText": record.severity_text or None,
                    "eventName": record.event_name or None,
                    "traceId": _hex(record.trace_id),
                    "body": body,
                }
                in_body = body if isinstance(body, dict) else {}
                yield {**shared, **own, **in_body, **_attributes(record.attributes)}


def _spans(export: Any) -> Iterator[dict[str, Any]]:
    for resource in export.resource_spans:
        for scope in resource.scope_spans:
            shared = _attributes(resource.resource.attributes) | _attributes(scope.scope.attributes)
            for span in scope.spans:
                start, end = span.start_time_unix_nano, span.end_time_unix_nano
                own = {
                    "name": span.name,
                    "kind": span.kind,
                    "time": start or None,
                    "duration": f"{end - start}ns" if start and end else None,
                    "startTimeUnixNano": start or None,
                    "endTimeUnixNano": end or None,
                    "traceId": _hex(span.trace_id),
                    "spanId": _hex(span.span_id),
                    "statusCode": span.status.code or None,
                }
                yield {**shared, **own, **_attributes(span.attributes)}


def _hex(id_: str | bytes) -> str | None:
    return (id_.hex() if isinstance(id_, bytes) else id_.lower()) or None


def _attributes(pairs: Iterable[Any]) -> dict[str, Any]:
    return {pair.key: pair.value.string_value or _value(pair.value) for pair in pairs}


def _value(value: Any) -> Any:
    kind = value.WhichOneof("value")
    if kind == "kvlist_value":
        return _attributes(value.kvlist_value.values)
    if kind == "array_value":
        return list(map(_value, value.array_value.values))
    return None if kind in (None, "bytes_value") else getattr(value, kind)

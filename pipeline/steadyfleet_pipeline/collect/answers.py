"""The answers of `collect`, as OTLP prescribes them: in the encoding of the request."""

from aiohttp import web
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTracePartialSuccess,
    ExportTraceServiceResponse,
)

PROTOBUF = "application/x-protobuf"
RETRY_AFTER_SECONDS = 2
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    503: {"Retry-After": str(RETRY_AFTER_SECONDS)},
}
_REJECTED_KEYS = {"traces": "rejectedSpans", "logs": "rejectedLogRecords"}


def is_protobuf(request: web.BaseRequest) -> bool:
    return request.content_type in (PROTOBUF, "application/protobuf")


def refusal(request: web.BaseRequest, status: int, message: str) -> web.Response:
    """The body is a `google.rpc.Status`."""
    headers = _HEADERS.get(status)
    if not is_protobuf(request):
        return web.json_response({"message": message}, status=status, headers=headers)
    # Both messages have their text in field 2, which saves depending on Google's package.
    body = ExportTracePartialSuccess(error_message=message).SerializeToString()
    return web.Response(status=status, body=body, content_type=PROTOBUF, headers=headers)


def exported(request: web.BaseRequest, signal: str, rejected: int, why: str) -> web.Response:
    """The answer to an OTLP export. In protobuf, those for traces and for logs are alike."""
    if is_protobuf(request):
        partial = ExportTracePartialSuccess(rejected_spans=rejected, error_message=why)
        answer = ExportTraceServiceResponse(partial_success=partial if rejected else None)
        return web.Response(body=answer.SerializeToString(), content_type=PROTOBUF)
    details = {_REJECTED_KEYS[signal]: rejected, "errorMessage": why}
    return web.json_response({"partialSuccess": details} if rejected else {})

"""What a model gateway says about a request, reduced to a record that holds no prompt or key.

`event_of` reads LiteLLM's events and spend logs, OpenTelemetry's spans and log records, and our
own records. `collect` stores its result, and `run` and `replay` apply it to what they read.
"""

import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Struct

from steadyfleet.internal import MAX_NAME, MAX_WEIGHT
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.hints import FormatHint
from steadyfleet_pipeline.reading.values.names import CONTROL
from steadyfleet_pipeline.reading.values.times import LATEST_MS, SMALL_TIMES_MS, time_ms

VERSION = 1
MAX_ID = 128
"""A longer id is replaced by its digest."""
MAX_TOKENS = 10**9

Demand = Literal["held", "served", "failed", "cancelled"]
"""The request waits for a replica, was answered, failed for want of replicas, or was given up."""
Reason = Literal[
    "bad_key",
    "over_budget",
    "rate_limited",
    "unknown_model",
    "invalid_request",
    "health_check",
    "cache_hit",
    "not_inference",
]
"""Why an event is no demand for a replica."""
Outcome = Literal[Demand, Reason]
REASONS: tuple[Reason, ...] = get_args(Reason)

_Time = Annotated[int, Meta(ge=SMALL_TIMES_MS, lt=LATEST_MS)]
_Tokens = Annotated[int, Meta(ge=0, le=MAX_TOKENS)]


class RequestEvent(Struct, kw_only=True, omit_defaults=True, gc=False):
    """The hold or the end of one client request. Its JSON is the record that `collect` writes."""

    version: int = msgspec.field(name="steadyfleet")
    id: str = ""
    """The same in every event of the request, across retries and fallbacks. Empty if unknown."""
    outcome: Outcome
    model: str = ""
    """The model that the client asked for. Empty in an event that is no demand."""
    answered_by: str = ""
    """The gateway's name for the model that answered, where a fallback made that another one."""
    backend: str = ""
    """The model server's own name for the model that was tried."""
    endpoint: str = ""
    """A digest of that server's host and port. With `backend`, it identifies a deployment."""
    arrived: _Time | None = None
    """Epoch milliseconds, as are the next two."""
    first_token: _Time | None = None
    ended: _Time | None = None
    prompt_tokens: _Tokens | None = None
    output_tokens: _Tokens | None = None
    cached_tokens: _Tokens | None = None
    """How many of the prompt's tokens the server's prefix cache held."""
    weight: Annotated[float, Meta(ge=0, le=MAX_WEIGHT)] | None = None
    """The request's work, where its sender gives that and no tokens."""


_LITELLM_KEYS = (
    *("litellm_call_id", "request_id", "call_type", "status", "cache_hit", "stream"),
    *("model_group", "api_base", "startTime", "completionStartTime", "endTime"),
    *("completion_tokens", "request_tags", "metadata", "error_information"),
    *("asked", "arrivalTime"),  # Our callback adds these, from before any hold, retry or fallback.
)
EVENT_KEYS = (*RequestEvent.__struct_encode_fields__, *_LITELLM_KEYS)
"""All that `event_of` reads of our own record and of a LiteLLM event."""

GEN_AI_MODELS = ("litellm.model_group", "gen_ai.request.model", "gen_ai.response.model")
MARKS = ("steadyfleet", "model_group", *GEN_AI_MODELS[1:])
"""An object that has none of these keys is no gateway's event."""

_PROBE = "litellm-internal-health-check"
_NOT_INFERENCE = re.compile(
    r"agent|workflow|tool|mcp|retriev|search|vector_store|file|batch|skill|send_message"
    r"|management|pass_through"
)
"""Matches LiteLLM's call types and OpenTelemetry's operations that no replica serves."""
_BY_STATUS: dict[int, Outcome] = {
    **dict.fromkeys((401, 403, 407), "bad_key"),
    402: "over_budget",
    404: "unknown_model",
    408: "failed",
    429: "failed",
    **dict.fromkeys((460, 499), "cancelled"),  # As AWS ALB and nginx log a client that has left.
}
_NO_FREE_DEPLOYMENT = re.compile(
    r"No deployments available|Deployment (?:has all|over)|\w+Exception - "
)
_HOST = re.compile(r"(?:\w+://)?(?:[^/]*@)?([^/?#]*)")
_INTERNAL_SPAN = (1, "SPAN_KIND_INTERNAL")
_FAILED_SPAN = (2, "STATUS_CODE_ERROR")


def event_of(document: Mapping[str, Any]) -> RequestEvent | None:
    """The event that a JSON object describes, or None if it is of no known gateway.

    A span or a log record must first be made one flat object, by `records.otlp`.
    Raises Unusable for a record of ours that is malformed, or of a newer version.

    >>> event_of({"model_group": "chat", "startTime": 1767600000.5, "messages": ["Hello"]})
    ... # doctest: +ELLIPSIS
    RequestEvent(version=1, id='', outcome='served', model='chat', ...arrived=1767600000500, ...)
    """
    if type(document.get("steadyfleet")) is int:
        event = _own(document)
    elif document.get("model_group") is not None and document.get("startTime") is not None:
        event = _litellm(document)
    elif any(map(document.get, MARKS[2:])):
        event = _telemetry(document)
    else:
        return None
    if len(event.id) > MAX_ID or not event.id.isprintable():
        event.id = _digest(event.id, 16)
    if event.outcome not in REASONS and not _is_name(event.model):
        event.outcome = "unknown_model"
    if event.outcome in REASONS:  # Any caller, even without a key, can put any text in the name.
        event.model = event.answered_by = event.backend = event.endpoint = ""
    if event.answered_by == event.model or not _is_name(event.answered_by):
        event.answered_by = ""
    if not _is_name(event.backend):
        event.backend = ""
    if event.endpoint and not re.fullmatch("[0-9a-f]{8}", event.endpoint):
        event.endpoint = endpoint_of(event.endpoint)
    return event


def outcome_of_status(status: int) -> Outcome:
    """What an HTTP status says of a request, where nothing else is known."""
    if status < 400:
        return "served"
    return _BY_STATUS.get(status, "failed" if status >= 500 else "invalid_request")


def endpoint_of(address: str) -> str:
    """A digest of an address's host and port. The rest of an address may hold a password."""
    host = _HOST.match(address)
    return _digest(host[1].lower(), 4) if host and host[1] else ""


def without_provider(model: str) -> str:
    """The name that LiteLLM sends to the server: `hosted_vllm/acme/x` is `acme/x`."""
    provider, slash, name = model.partition("/")
    return name if slash and provider in _PROVIDERS else model


_PROVIDERS = (
    *("hosted_vllm", "vllm", "openai", "openai_like", "custom_openai", "text-completion-openai"),
    *("litellm_proxy", "ollama", "ollama_chat", "lm_studio", "llamafile", "nvidia_nim", "triton"),
    *("infinity", "xinference", "huggingface"),
)
"""LiteLLM's prefixes for servers that one runs oneself."""


def _own(document: Mapping[str, Any]) -> RequestEvent:
    if document["steadyfleet"] != VERSION:
        raise Unusable(
            "unsupported_format",
            f"the record is not of version {VERSION}, which this steadyfleet reads. Upgrade it.",
        )
    try:
        event = msgspec.convert(document, RequestEvent)
    except (msgspec.ValidationError, UnicodeError) as error:
        # The library's own message may quote the value.
        key = re.search(r"(?:at `\$\.|field `)(\w+)`$", str(error))
        raise Unusable(
            "bad_json", f"the record's {key[1] if key else 'text'} is absent or not valid."
        ) from None
    return event


def _litellm(document: Mapping[str, Any]) -> RequestEvent:
    """An event of a logging callback, or a row of the spend logs, in which objects may be text."""
    metadata = _object(document.get("metadata"))
    group, model = _text(document.get("model_group")), _text(document.get("model"))
    address = _text(document.get("api_base"))
    marks = (metadata.get("user_api_key_alias"), metadata.get("user_api_key_team_id"))
    outcome: Outcome = "served"
    # A client can set tags, but its requests have a group, which a health check lacks.
    if _PROBE in marks or (not group and _PROBE in str(document.get("request_tags"))):
        outcome = "health_check"
    elif _NOT_INFERENCE.search(_text(document.get("call_type"))):
        outcome = "not_inference"
    elif (document.get("status") or metadata.get("status")) == "failure":
        details = _object(document.get("error_information") or metadata.get("error_information"))
        outcome = _litellm_failure(details, is_routed=bool(group or address))
    elif document.get("cache_hit") in (True, "True", "true"):
        outcome = "cache_hit"
    usage = _object(metadata.get("usage_object"))
    event = RequestEvent(
        version=VERSION,
        id=_text(_first(document, "litellm_call_id", "request_id", "id")),
        outcome=outcome,
        model=_text(document.get("asked")) or group or model,
        answered_by=group if outcome == "served" else "",
        backend=without_provider(model) if address else "",
        endpoint=endpoint_of(address),
        arrived=time_of(_first(document, "arrivalTime", "startTime")),
        ended=time_of(document.get("endTime")),
    )
    if outcome == "served":
        event.prompt_tokens = _count(document.get("prompt_tokens"))
        event.output_tokens = _count(document.get("completion_tokens"))
        details = _object(usage.get("prompt_tokens_details"))
        event.cached_tokens = _count(details.get("cached_tokens"))
    # Unless it streams, LiteLLM gives the end as the first token.
    if outcome in ("served", "cancelled") and document.get("stream") is True:
        event.first_token = time_of(document.get("completionStartTime"))
    return event


def _litellm_failure(details: Mapping[str, Any], is_routed: bool) -> Outcome:
    """Tell a lack of replicas from a refusal of the caller. Both may have the status 429."""
    kind, message = _text(details.get("error_class")), _text(details.get("error_message"))[:500]
    status = _count(details.get("error_code")) or 0
    if "ModelNotFound" in kind or (status == 400 and "Invalid model name" in message):
        return "unknown_model"
    if "Budget" in kind or "BUDGET" in _text(details.get("normalized_error")):
        return "over_budget"
    if status < 500 and "Budget has been exceeded" in message:
        return "over_budget"
    if kind.startswith("RouterRateLimit"):
        return "failed"
    if status == 429 and not _NO_FREE_DEPLOYMENT.search(message):
        by_gateway = _text(details.get("error_rate_limit_category")).startswith("litellm")
        if by_gateway or kind.startswith("Proxy") or kind == "HTTPException":
            return "rate_limited"
    if status >= 400:
        return outcome_of_status(status)
    return "failed" if is_routed else "invalid_request"


def _telemetry(document: Mapping[str, Any]) -> RequestEvent:
    """A span or a log record, with the attributes of the GenAI conventions or of LiteLLM."""
    start, end = (
        time_of(document.get("startTimeUnixNano")),
        time_of(document.get("endTimeUnixNano")),
    )
    event = RequestEvent(
        version=VERSION,
        outcome="not_inference",
        model=_text(_first(document, *GEN_AI_MODELS)),
        arrived=start,
        ended=end or time_of(document.get("time")),
        prompt_tokens=_usage(document, "input_tokens", "prompt_tokens"),
        output_tokens=_usage(document, "output_tokens", "completion_tokens"),
        cached_tokens=_usage(document, "cache_read.input_tokens", "cache_read_input_tokens"),
    )
    event.outcome = _telemetry_outcome(document, event)
    if event.outcome == "not_inference":
        return event
    # One trace may hold many calls, so its id alone names none.
    part = _text(_first(document, "gen_ai.response.id", "spanId" if start else "gen_ai.request.id"))
    trace = _text(document.get("traceId"))
    event.id = _text(document.get("litellm.call_id")) or (f"{trace}/{part}" if part else "")
    event.backend = without_provider(_text(document.get("litellm.provider.model")))
    if host := _text(document.get("server.address")):
        event.endpoint = endpoint_of(f"{host}:{_count(document.get('server.port'))}")
    wait = document.get("gen_ai.response.time_to_first_chunk")
    if start and end and isinstance(wait, int | float) and 0 <= wait * 1000 <= end - start:
        event.first_token = start + round(wait * 1000)
    return event


def _telemetry_outcome(document: Mapping[str, Any], event: RequestEvent) -> Outcome:
    """LiteLLM puts the model's name on every span of a request, and only one is the call."""
    operation = _text(_first(document, "gen_ai.operation.name", "llm.request.type"))
    if _NOT_INFERENCE.search(operation) or _first(document, "db.system.name", "db.system"):
        return "not_inference"
    owners = ("litellm.team.id", "litellm.metadata.user_api_key_alias")
    if _PROBE in map(document.get, (*owners, "metadata.user_api_key_team_id")):
        return "health_check"
    codes = ("litellm.provider.error.code", "error.code", "http.response.status_code")
    status = _count(_first(document, *codes, "http.status_code", "error.type")) or 0
    is_call = bool(operation) or event.prompt_tokens is not None
    of_litellm = any(key.startswith("litellm.") for key in document)
    if not is_call and (document.get("kind") in _INTERNAL_SPAN or (of_litellm and status < 400)):
        return "not_inference"
    kind = _text(document.get("error.type"))
    if status < 400 and not kind and document.get("statusCode") not in _FAILED_SPAN:
        return "served"
    details = {
        "error_code": status or _STATUS_OF_ERROR.get(kind.rpartition(".")[2]),
        "error_class": kind,
        "error_message": document.get("error.message"),
    }
    outcome = _litellm_failure(details, is_routed=True)
    # A 400 with no call of a model is how LiteLLM's server span shows an unknown model.
    return "unknown_model" if status == 400 and of_litellm and not is_call else outcome


_STATUS_OF_ERROR = {
    "BadRequestError": 400,
    "AuthenticationError": 401,
    "PermissionDeniedError": 403,
    "NotFoundError": 404,
    "UnprocessableEntityError": 422,
}
"""For a client's span, which names the exception of OpenAI's library and no status."""


def _first(document: Mapping[str, Any], *keys: str) -> object:
    return next(filter(None, map(document.get, keys)), None)


def _usage(document: Mapping[str, Any], name: str, older_name: str) -> int | None:
    return _count(document.get(f"gen_ai.usage.{name}", document.get(f"gen_ai.usage.{older_name}")))


def _text(value: object) -> str:
    return value if isinstance(value, str) else ""


def _object(value: object) -> Mapping[str, Any]:
    if value and isinstance(value, str):
        with suppress(ValueError, RecursionError):
            value = msgspec.json.decode(value)
    return value if isinstance(value, dict) else {}


def _count(value: Any) -> int | None:
    with suppress(TypeError, ValueError, OverflowError):
        if value is not None and 0 <= (count := int(float(value))) <= MAX_TOKENS:
            return count
    return None


def time_of(value: object) -> int | None:
    """LiteLLM's spend logs write UTC with no zone."""
    with suppress(Unusable):
        if type(value) is float and SMALL_TIMES_MS <= value * 1000 < LATEST_MS:
            return round(value * 1e6) // 1000
        if value and (time := time_ms(value, None, UTC, FormatHint())) >= SMALL_TIMES_MS:
            return time
    return None


def _is_name(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and (text.isprintable() or not CONTROL.search(text))


def _digest(text: str, size: int) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=size).hexdigest()

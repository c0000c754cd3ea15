"""Tells steadyfleet of LiteLLM's requests, and holds a request until its model has a replica.

Put this file beside LiteLLM's config file, and add to that:

    litellm_settings:
      callbacks: ["steadyfleet_callback.handler"]

LiteLLM's environment may set STEADYFLEET_COLLECT_URL (default: http://127.0.0.1:9466) and
STEADYFLEET_COLLECT_TOKEN. This file needs LiteLLM 1.80 or later, and nothing else.

No request ever waits for the network here. Two threads talk to `steadyfleet collect`, and the
hooks only read and write memory.
"""

import asyncio
import atexit
import http.client
import inspect
import json
import logging
import os
import sys
import threading
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import litellm
from fastapi import HTTPException, Request
from litellm.integrations.custom_logger import CustomLogger

log = logging.getLogger("LiteLLM Proxy")

DEFAULT_URL = "http://127.0.0.1:9466"
SEND_SECONDS = 0.5
SEND_TIMEOUT_SECONDS = 15
MAX_BATCH = 2000
MAX_UNSENT = 100_000
"""While `collect` is away this many events are kept, and then the oldest are dropped."""
MAX_NAME = 1025
"""One more than `collect` takes for the name of a model."""
ANSWER_SECONDS = 3
"""`collect` says every second which models are cold. After this long a silence, none is."""
RELEASE_SECONDS = 0.25
RETRY_AFTER_SECONDS = 15
CLIENT_LEFT = 499
LOG_WAIT_SECONDS = 5
"""A request that LiteLLM has not logged this long after its end was given up by its client."""
WARN_SECONDS = 60
BUSY_SECONDS, IDLE_SECONDS = 2, 6
"""How often the open requests are reported: of the models that have some, and of all."""
PROMPT_SECONDS = 1
"""A stream counts as waiting once it has had no first token for this long."""

MODEL_CALLS = frozenset(
    prefix + name
    for prefix in ("", "a")
    for name in (
        *("completion", "text_completion", "responses", "anthropic_messages", "generate_content"),
        *("generate_content_stream", "embedding", "embeddings", "rerank", "moderation", "ocr"),
        *("image_generation", "image_edit", "transcription", "audio_transcription", "speech"),
        *("video_generation", "llm_passthrough_route"),
    )
)
"""LiteLLM's call types that need a replica, unlike those for files, batches or tools."""
HEALTH_CHECK = "litellm-internal-health-check"
SUCCESS_KEYS = (
    *("litellm_call_id", "call_type", "status", "cache_hit", "stream", "model", "model_group"),
    *("startTime", "completionStartTime", "endTime", "prompt_tokens", "completion_tokens"),
)

Event = dict[str, Any]


class Refused(OSError):
    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"it answers {status}, {body[:200]!r}")
        self.status = status


class Collect:
    """One connection to `steadyfleet collect`, for one thread."""

    def __init__(self, seconds: float) -> None:
        url = urlsplit(os.environ.get("STEADYFLEET_COLLECT_URL", "").strip() or DEFAULT_URL)
        kinds = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}
        if url.scheme not in kinds or not url.hostname:
            raise ValueError(f"STEADYFLEET_COLLECT_URL must be a URL such as {DEFAULT_URL}.")
        self._connection = kinds[url.scheme](url.netloc.rpartition("@")[2], timeout=seconds)
        self._prefix = url.path.rstrip("/").removesuffix("/v1/events")
        self._headers = {"Content-Type": "application/json"}
        if token := os.environ.get("STEADYFLEET_COLLECT_TOKEN", "").strip():
            if not (token.isascii() and token.isprintable()):
                raise ValueError("STEADYFLEET_COLLECT_TOKEN must be one line of ASCII.")
            self._headers["Authorization"] = f"Bearer {token}"

    def ask(self, path: str, body: bytes | None = None) -> Any:
        """GET, or POST a body, and return the answer's JSON. Raises OSError."""
        try:
            method = "GET" if body is None else "POST"
            self._connection.request(method, self._prefix + path, body, self._headers)
            response = self._connection.getresponse()
            answer = response.read()
            if response.status != 200:
                raise Refused(response.status, answer)
            return json.loads(answer)
        except (OSError, http.client.HTTPException, ValueError) as error:
            self._connection.close()
            raise error if isinstance(error, OSError) else OSError(repr(error)) from None


class Outbox:
    """Events stay here until `collect` has confirmed them. One that is sent twice counts once."""

    def __init__(self) -> None:
        self._collect = Collect(SEND_TIMEOUT_SECONDS)
        self._events: deque[Event] = deque(maxlen=MAX_UNSENT)
        self._batch: list[Event] = []
        self.is_urgent = threading.Event()
        self._sending = threading.Lock()

    def add(self, event: Event) -> None:
        self._events.append(event)

    def send(self) -> None:
        """Raises OSError."""
        with self._sending:
            while self._batch or self._events:
                while self._events and len(self._batch) < MAX_BATCH:
                    self._batch.append(self._events.popleft())
                # A client's text may hold half of a surrogate pair, which is not valid JSON.
                text = json.dumps(self._batch, ensure_ascii=False, default=str)
                try:
                    self._collect.ask("/v1/events", text.encode(errors="replace"))
                except Refused as error:
                    if error.status in (400, 413):  # Sending it again would not help.
                        self._batch = []
                    raise
                was_full, self._batch = len(self._batch) == MAX_BATCH, []
                if not was_full:
                    return


class ColdModels:
    """The models that steadyfleet manages and that have no ready replica, as `collect` says."""

    def __init__(self) -> None:
        self._collect = Collect(ANSWER_SECONDS)
        self._names: frozenset[str] = frozenset()
        self._tag, self._valid_until = "", 0.0
        self.hold_seconds, self.hold_requests = 0.0, 0

    def __contains__(self, model: str) -> bool:
        return model in self._names and time.monotonic() < self._valid_until

    def refresh(self) -> None:
        """`collect` answers as soon as the models differ from those that we know, or after 1 s."""
        answer = self._collect.ask(f"/v1/cold?known={self._tag}")
        self.hold_seconds = float(answer["hold_seconds"])
        self.hold_requests = int(answer["hold_requests"])
        self._names, self._tag = frozenset(answer["models"]), answer["tag"]
        self._valid_until = time.monotonic() + ANSWER_SECONDS


class OpenRequest:
    """A client's request, from its arrival to its end, across retries and fallbacks."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.id, self.model = str(data["litellm_call_id"]), data["model"][:MAX_NAME]
        self.arrived = time.time()
        self.is_held = False
        self.done_at: float | None = None
        self.task = asyncio.current_task()
        self._logged: Any = data.get("litellm_logging_obj")
        self._is_stream = bool(data.get("stream"))

    def held(self) -> Event:
        arrived = int(self.arrived * 1000)
        return {
            "steadyfleet": 1,
            "id": self.id,
            "outcome": "held",
            "model": self.model,
            "arrived": arrived,
        }

    def state(self, now: float) -> str:
        if self.is_held:
            return "held"
        if not self._is_stream:
            return "unstreamed"
        has_begun = self._first_token() or now - self.arrived <= PROMPT_SECONDS
        return "running" if has_begun else "waiting"

    def _first_token(self) -> float | None:
        """LiteLLM notes the first chunk's time. A hook of ours would run for every chunk."""
        at = getattr(self._logged, "completion_start_time", None)
        return at and at.timestamp()

    def success(self, payload: dict[str, Any]) -> Event:
        return _without_content(payload) | self._as_asked()

    def failure(self, error: Any) -> Event:
        """`collect` tells from the details whether replicas were lacking. It stores none."""
        return self._failure(time.time(), _details(error))

    def refusal(self, error: Any) -> Event:
        """For a request that never came to our hook, and so cannot have lacked a replica."""
        details = _details(error) | {"error_rate_limit_category": "litellm_rate_limit"}
        if str(details["error_code"]) not in ("400", "403", "422", "429"):
            details["error_code"] = 401  # A missing key is a plain exception with no status.
        return self._failure(time.time(), details)

    def unlogged_end(self) -> Event:
        """LiteLLM calls no hook for a request with `no-log`, nor for some whose client has left."""
        payload = getattr(self._logged, "model_call_details", {}).get("standard_logging_object")
        if payload and payload.get("status") == "success":
            return self.success(payload)
        return self._failure(self.done_at, {"error_code": CLIENT_LEFT})

    def _failure(self, at: float | None, details: Event) -> Event:
        times = {"startTime": self.arrived, "endTime": at}
        stream = {"stream": self._is_stream, "completionStartTime": self._first_token()}
        failure = {"status": "failure", "model_group": self.model, "error_information": details}
        return times | stream | failure | self._as_asked()

    def _as_asked(self) -> Event:
        """What the client asked for and when, whatever holds, retries and fallbacks followed."""
        return {"litellm_call_id": self.id, "asked": self.model, "arrivalTime": self.arrived}


class Steadyfleet(CustomLogger):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self._start()
        os.register_at_fork(after_in_child=self._start)
        atexit.register(lambda: _attempt(self._outbox.send))

    def _start(self) -> None:
        self._outbox, self._cold = Outbox(), ColdModels()
        self._open: dict[str, OpenRequest] = {}
        self._held = 0
        self._name = uuid.uuid4().hex[:12]
        self._busy: set[str] = set()
        self._busy_at = self._idle_at = 0.0
        for work, trouble in (
            (self._report, "events are kept for later"),
            (self._cold.refresh, "no request is held"),
        ):
            threading.Thread(target=_repeat, args=(work, trouble), daemon=True).start()

    async def async_pre_call_hook(
        self, user_api_key_dict: Any, cache: Any, data: dict[str, Any], call_type: Any
    ) -> None:
        if litellm.callbacks[-1] is not self:
            # LiteLLM adds its rate limits after us, and a request that they refuse must not wait.
            litellm.callbacks = [*(each for each in litellm.callbacks if each is not self), self]
        if getattr(call_type, "value", call_type) not in MODEL_CALLS or not _is_request(data):
            return
        request = OpenRequest(data)
        self._open[request.id] = request
        if request.model in self._cold:
            await self._hold(request, data)

    async def _hold(self, request: OpenRequest, data: dict[str, Any]) -> None:
        """Also a request that finds no place to wait is reported as held, to wake its model."""
        self._outbox.add(request.held())
        self._outbox.is_urgent.set()
        has_place, client = self._held < self._cold.hold_requests, _http_request()
        deadline = time.monotonic() + self._cold.hold_seconds
        self._held, request.is_held = self._held + 1, True
        try:
            while has_place and request.model in self._cold and time.monotonic() < deadline:
                await asyncio.sleep(RELEASE_SECONDS)
                if client is not None and await client.is_disconnected():
                    raise HTTPException(CLIENT_LEFT, "The client left while its request was held.")
        finally:
            self._held, request.is_held = self._held - 1, False
        if request.model in self._cold and not _has_fallback(data):
            why = "none became ready in time" if has_place else "too many requests wait for one"
            raise HTTPException(
                503,
                f"The model {request.model} has no ready replica, and {why}. Try again later.",
                {"Retry-After": str(RETRY_AFTER_SECONDS)},
            )

    async def async_log_success_event(
        self, kwargs: dict[str, Any], response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        if payload := kwargs.get("standard_logging_object"):
            # Older versions lack this key, by which the same event from `generic_api` counts once.
            call_id = payload.setdefault("litellm_call_id", kwargs.get("litellm_call_id"))
            request = self._open.pop(str(call_id), None)
            self._outbox.add(request.success(payload) if request else _without_content(payload))

    async def async_post_call_failure_hook(
        self, request_data: dict[str, Any], original_exception: Exception, *_: Any, **__: Any
    ) -> None:
        """Unlike the hook for logging, this runs once, after the last retry and fallback."""
        if request := self._open.pop(str(request_data.get("litellm_call_id")), None):
            self._outbox.add(request.failure(original_exception))
        elif _is_request(request_data):
            self._outbox.add(OpenRequest(request_data).refusal(original_exception))

    def _report(self) -> None:
        self._outbox.is_urgent.wait(SEND_SECONDS)
        self._outbox.is_urgent.clear()
        for request in list(self._open.values()):
            if request.task and request.task.done():
                request.done_at = request.done_at or time.time()
                is_overdue = time.time() - request.done_at > LOG_WAIT_SECONDS
                if is_overdue and self._open.pop(request.id, None) is not None:
                    self._outbox.add(request.unlogged_end())
        self._outbox.send()
        # While `collect` is away this is not reached, so old reports push no event out.
        if time.monotonic() >= self._busy_at:
            self._report_open()
            self._outbox.send()

    def _report_open(self) -> None:
        """These reports also tell an idle gateway from a silent one, whose requests have ended."""
        now, models = time.time(), _configured_models()
        states: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for request in list(self._open.values()):
            # A request for no such model, whose name may be any text, ends at once.
            is_real = request.model in models or now - request.arrived > PROMPT_SECONDS
            if is_real and not request.done_at:
                states[request.model][request.state(now)] += 1
        names, self._busy = self._busy | states.keys(), set(states)
        self._busy_at = time.monotonic() + BUSY_SECONDS
        if time.monotonic() >= self._idle_at:
            names, self._idle_at = names | models, time.monotonic() + IDLE_SECONDS
        head = {"steadyfleet": 1, "gateway": self._name, "time": int(now * 1000)}
        for name in sorted(names):
            self._outbox.add({**head, "observed": name, **states[name]})


def _configured_models() -> set[str]:
    router = getattr(sys.modules.get("litellm.proxy.proxy_server"), "llm_router", None)
    return set(getattr(router, "model_names", ()))


def _http_request() -> Any:
    """The HTTP request that this task is answering, or None.

    LiteLLM does not give it to hooks, so it is taken from FastAPI's handler among our callers.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        is_handler = frame.f_globals.get("__name__") == "fastapi.routing"
        if is_handler and isinstance(request := frame.f_locals.get("request"), Request):
            return request
    return None


def _is_request(data: dict[str, Any]) -> bool:
    return isinstance(data.get("model"), str) and bool(data.get("litellm_call_id"))


def _has_fallback(data: dict[str, Any]) -> bool:
    """True if LiteLLM would try another model, which is better than our 503."""
    from litellm.proxy.proxy_server import llm_router

    rules = data.get("fallbacks") or getattr(llm_router, "fallbacks", None)
    if data.get("disable_fallbacks") or not isinstance(rules, list):
        return False
    return any(not isinstance(r, dict) or r.keys() & {data["model"], "*", "model"} for r in rules)


def _details(error: Any) -> Event:
    category = getattr(error, "category", None)
    return {
        "error_class": type(error).__name__,
        "error_code": getattr(error, "status_code", None) or getattr(error, "code", None),
        "error_message": str(getattr(error, "message", None) or error)[:200],
        "error_rate_limit_category": getattr(category, "value", category),
    }


def _without_content(payload: dict[str, Any]) -> Event:
    """LiteLLM's event of a success, with no prompt, answer, key or header."""
    event = {key: payload.get(key) for key in SUCCESS_KEYS}
    event["api_base"] = urlsplit(payload.get("api_base") or "").netloc.rpartition("@")[2]
    event["request_tags"] = [t for t in payload.get("request_tags") or () if t == HEALTH_CHECK]
    usage = (payload.get("metadata") or {}).get("usage_object") or {}
    cached = {"cached_tokens": (usage.get("prompt_tokens_details") or {}).get("cached_tokens")}
    event["metadata"] = {"usage_object": {"prompt_tokens_details": cached}}
    return event


def _attempt(work: Callable[[], None]) -> Exception | None:
    try:
        work()
    except Exception as error:
        return error
    return None


def _repeat(work: Callable[[], None], trouble: str) -> None:
    warn_at = 0.0
    while True:
        if error := _attempt(work):
            if time.monotonic() >= warn_at:
                warn_at = time.monotonic() + WARN_SECONDS
                log.warning(
                    "steadyfleet collect cannot be used (%s), so %s. Check that it runs, and"
                    " STEADYFLEET_COLLECT_URL and STEADYFLEET_COLLECT_TOKEN.",
                    error,
                    trouble,
                )
            time.sleep(SEND_SECONDS)


handler = Steadyfleet()

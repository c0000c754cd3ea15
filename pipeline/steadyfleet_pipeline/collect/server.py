"""The HTTP interface of `collect`: who may ask, and what each path does."""

import asyncio
import collections
import hashlib
import hmac
import logging
import time

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Counter, generate_latest

from steadyfleet_pipeline.collect import answers
from steadyfleet_pipeline.collect.bodies import READ_SECONDS, BodyReader
from steadyfleet_pipeline.collect.readiness import Readiness
from steadyfleet_pipeline.collect.sink import NotWritten, Sink
from steadyfleet_pipeline.output.http import PROMETHEUS
from steadyfleet_pipeline.reading.gateway import RequestEvent
from steadyfleet_pipeline.reading.observation import OwnRecord
from steadyfleet_pipeline.reading.records.posted import Posted, posted_events, posted_telemetry
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.settings.collect_options import CollectOptions

log = logging.getLogger(__name__)

MAX_BYTES = {"events": 48 << 20, "traces": 20 << 20, "logs": 20 << 20}
"""A batch of LiteLLM has up to 512 events with their prompts. OTLP recommends its own limit."""
MAX_BATCHES = 128
"""How many batches may be under way at once."""
COLD_WAIT_SECONDS = 1
COLD_CHECK_SECONDS = 0.1
WARN_SECONDS = 60

_PATHS = "POST to /v1/events, /v1/traces or /v1/logs, or GET /healthz, /readyz or /metrics."


class Server:
    def __init__(self, sink: Sink, readiness: Readiness, options: CollectOptions) -> None:
        self._sink, self._readiness, self._options = sink, readiness, options
        self._bodies, self._batches = BodyReader(), 0
        self._cold: tuple[float, list[str], str] = 0, [], ""
        """When the cold models were last worked out, their names, and a digest of those."""
        self._warn_at: dict[int, float] = {}
        self._registry = CollectorRegistry()
        self._events = self._counter("events", "Events that Kafka has confirmed.", "outcome")
        self._rejected = self._counter("rejected", "Items that could not be read.", "reason")
        self._refused = self._counter("refused", "Requests that were refused.", "status")

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard])
        app.router.add_post("/v1/{signal:events|traces|logs}{slash:/?}", self._take_batch)
        app.router.add_get("/v1/cold", self._cold_models)
        app.router.add_get("/{check:healthz|readyz}", self._health)
        app.router.add_get("/metrics", self._metrics)
        return app

    def _counter(self, name: str, text: str, label: str) -> Counter:
        return Counter(f"steadyfleet_collect_{name}", text, [label], registry=self._registry)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if unknown := request.match_info.http_exception:
            return answers.refusal(request, unknown.status, _PATHS)
        if request.path.startswith("/v1/"):
            if token := self._options.collect_token:
                scheme, _, given = request.headers.get("Authorization", "").partition(" ")
                is_right = hmac.compare_digest(
                    given.strip().encode(errors="replace"), token.encode()
                )
                if scheme.lower() != "bearer" or not is_right:
                    return self._refuse(
                        request, 401, "Send STEADYFLEET_COLLECT_TOKEN as a bearer token."
                    )
            elif "Origin" in request.headers:  # Any web page can make a browser post to loopback.
                return self._refuse(request, 403, "A web page may not send events.")
        return await handler(request)

    async def _take_batch(self, request: web.Request) -> web.Response:
        if self._batches >= MAX_BATCHES:
            return self._refuse(
                request, 503, f"{MAX_BATCHES} batches are under way. Send it again."
            )
        signal = request.match_info["signal"]
        self._batches += 1
        try:
            events, rejected = await self._read(request, signal)
            newest = max(map(_time_of, events), default=0)
            await self._sink.write(
                (_key_of(each).encode() or None, msgspec.json.encode(each))
                for each in (*events, *self._readiness.ready_records(time.time(), newest))
            )
        except Unusable as error:
            return self._refuse(request, 413 if error.reason == "too_large" else 400, error.detail)
        except (web.RequestPayloadError, ConnectionError):
            return self._refuse(request, 400, "The body is cut off, or is not as its headers say.")
        except TimeoutError:
            return self._refuse(
                request, 503, f"The body took over {READ_SECONDS} s. Send it again."
            )
        except NotWritten:
            return self._refuse(
                request, 503, "Kafka has not confirmed the events. Send them again."
            )
        finally:
            self._batches -= 1
        return self._confirm(request, signal, (events, rejected))

    async def _read(self, request: web.Request, signal: str) -> Posted:
        """The body is freed on return, so that a wait for Kafka holds only the small records."""
        body = await self._bodies.read(request, MAX_BYTES[signal])
        if signal == "events":
            return posted_events(body)
        return posted_telemetry(body, is_json=not answers.is_protobuf(request))

    def _confirm(self, request: web.Request, signal: str, posted: Posted) -> web.Response:
        events, rejected = posted
        outcomes = (getattr(each, "outcome", "observation") for each in events)
        for outcome, count in collections.Counter(outcomes).items():
            self._events.labels(outcome).inc(count)
        for reason, count in rejected.items():
            self._rejected.labels(reason).inc(count)
        why = ", ".join(f"{count:,} rejected as {name}" for name, count in rejected.items())
        if why and not events and signal == "events":
            return self._refuse(
                request, 400, f"No item is an event of LiteLLM or a record of steadyfleet: {why}."
            )
        if why:
            self._warn(request, 200, f"Not every item could be read: {why}.")
        if signal == "events":
            return web.json_response({"accepted": len(events), "rejected": rejected})
        return answers.exported(request, signal, rejected.total(), why)

    def _refuse(self, request: web.Request, status: int, message: str) -> web.Response:
        self._refused.labels(status).inc()
        self._warn(request, status, message)
        return answers.refusal(request, status, message)

    def _warn(self, request: web.Request, status: int, message: str) -> None:
        """Senders seldom show our answers, so each status is also logged once a minute."""
        if time.monotonic() >= self._warn_at.get(status, 0):
            self._warn_at[status] = time.monotonic() + WARN_SECONDS
            log.warning("collect answered %s with %d: %s", request.remote, status, message)

    async def _cold_models(self, request: web.Request) -> web.Response:
        """Answer as soon as the cold models differ from those whose tag the callback has sent."""
        deadline = time.monotonic() + COLD_WAIT_SECONDS
        while True:
            names, tag = self._cold_now()
            if tag != request.query.get("known") or time.monotonic() >= deadline:
                break
            await asyncio.sleep(COLD_CHECK_SECONDS)
        options = self._options
        limits = {"hold_seconds": options.hold_time / 1000, "hold_requests": options.hold_requests}
        return web.json_response({"models": names, "tag": tag, **limits})

    def _cold_now(self) -> tuple[list[str], str]:
        """While Kafka takes no events no request can wake a model, so none should wait."""
        if time.monotonic() - self._cold[0] >= COLD_CHECK_SECONDS:
            holds = self._sink.is_connected and self._options.hold_requests
            names = self._readiness.cold(time.time()) if holds else []
            tag = hashlib.blake2b(msgspec.json.encode(names), digest_size=8).hexdigest()
            self._cold = time.monotonic(), names, tag
        return self._cold[1:]

    async def _health(self, request: web.Request) -> web.Response:
        """A restart would not bring Kafka back, so only /readyz depends on it."""
        if request.match_info["check"] == "readyz" and not self._sink.is_connected:
            return web.Response(status=503, text="is not connected to Kafka\n")
        return web.Response(text="ok\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        page = generate_latest(self._registry)
        return web.Response(body=page, headers={"Content-Type": PROMETHEUS})


def _key_of(record: OwnRecord) -> str:
    """One request's events, and one node's observations, keep their order on the topic."""
    return record.id if isinstance(record, RequestEvent) else record.observed


def _time_of(record: OwnRecord) -> int:
    return (record.ended or 0) if isinstance(record, RequestEvent) else record.time

"""Simulated model servers: OpenAI's API, a start time, a limited batch, a queue and vLLM's metrics.

One HTTP server on a thread of its own stands for a whole cluster:

- `/MODEL/v1` is a model's Service. It gives a request to the ready replica with the fewest, and
  drops the connection if there is none.
- `/scale` and `/observe` are the `--webhook` and `--observe` of `apply`.
- `/targets` lists each ready replica's metrics for Prometheus's `http_sd_configs`.

A word of the prompt is a token, and an answer has `max_tokens` tokens. The first of several
messages is a prefix, which a replica caches.
"""

import asyncio
import contextlib
import itertools
import json
import threading
import time
import uuid
from dataclasses import dataclass, field

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from steadyfleet_pipeline.kafka.embedded import HOST, free_port

ANSWER_WORD = "ANSWER-TEXT"
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80)


@dataclass
class Model:
    """A test may change these settings while the replicas run."""

    served_name: str
    """The name in the metrics, as vLLM's `--served-model-name`."""
    replicas: int = 0
    """How many are ready at the start."""
    start_seconds: float = 1
    """With `math.inf`, new replicas never become ready."""
    batch: int = 8
    """How many requests a new replica runs at once. The others wait in its queue."""
    prompt_token_seconds: float = 0
    token_seconds: float = 0
    running: list["Replica"] = field(default_factory=list)
    answered: int = 0
    """Requests that were answered to their end."""
    dropped: int = 0
    """Requests that found no ready replica."""

    def ready(self):
        now = time.monotonic()
        return [each for each in self.running if each.ready_at <= now and not each.stopping]

    def servers(self):
        """A replica that was told to stop counts until its last request has ended."""
        self.running = [each for each in self.running if each.requests or not each.stopping]
        return len(self.running)

    def scale(self, count):
        wanted = [each for each in self.running if not each.stopping]
        for replica in wanted[count:]:
            replica.stopping = True
        self.running += [Replica(self, self.start_seconds) for _ in range(count - len(wanted))]


class Replica:
    _numbers = itertools.count()

    def __init__(self, model, start_seconds):
        self.model, self.name = model, f"replica-{next(self._numbers)}"
        self.ready_at, self.stopping = time.monotonic() + start_seconds, False
        self.requests = 0
        self.registry = CollectorRegistry()
        self._batch_size, self._batch = model.batch, asyncio.Semaphore(model.batch)
        self._prefixes = set()

        def metric(kind, name, more=(), **options):
            labels = {"model_name": model.served_name, "engine": "0", **dict(more)}
            made = kind(f"vllm:{name}", name, labels, registry=self.registry, **options)
            return made.labels(**labels)

        self._waiting = metric(Gauge, "num_requests_waiting")
        self._running = metric(Gauge, "num_requests_running")
        self._cache_use = metric(Gauge, "kv_cache_usage_perc")
        self._prompt = metric(Counter, "prompt_tokens")
        self._output = metric(Counter, "generation_tokens")
        self._queries = metric(Counter, "prefix_cache_queries")
        self._hits = metric(Counter, "prefix_cache_hits")
        self._finished = metric(Counter, "request_success", {"finished_reason": "length"})
        self._queue_time = metric(Histogram, "request_queue_time_seconds", buckets=_SECONDS)
        self._first_token = metric(Histogram, "time_to_first_token_seconds", buckets=_SECONDS)
        self._token = metric(Histogram, "inter_token_latency_seconds", buckets=_SECONDS)
        self._latency = metric(Histogram, "e2e_request_latency_seconds", buckets=_SECONDS)

    @contextlib.asynccontextmanager
    async def _place_in_batch(self):
        self.requests += 1
        try:
            with self._waiting.track_inprogress(), self._queue_time.time():
                await self._batch.acquire()
            self._cache_use.inc(1 / self._batch_size)
            try:
                with self._running.track_inprogress():
                    yield
            finally:
                self._cache_use.dec(1 / self._batch_size)
                self._batch.release()
        finally:
            self.requests -= 1

    async def generate(self, texts, output, on_token):
        """Await `on_token()` for each token, and return the usage."""
        arrival, prompt = time.monotonic(), sum(len(text.split()) for text in texts)
        async with self._place_in_batch():
            cached = len(texts[0].split()) if texts[1:] and texts[0] in self._prefixes else 0
            self._prefixes.update(texts[:-1][:1])
            await asyncio.sleep((prompt - cached) * self.model.prompt_token_seconds)
            self._prompt.inc(prompt)
            self._queries.inc(prompt)
            self._hits.inc(cached)
            self._first_token.observe(time.monotonic() - arrival)
            for number in range(output):
                if number:
                    with self._token.time():
                        await asyncio.sleep(self.model.token_seconds)
                self._output.inc()
                await on_token()
        self._finished.inc()
        self._latency.observe(time.monotonic() - arrival)
        self.model.answered += 1
        return {
            "prompt_tokens": prompt,
            "completion_tokens": output,
            "total_tokens": prompt + output,
            "prompt_tokens_details": {"cached_tokens": cached},
        }


class Replicas(contextlib.AbstractContextManager):
    """`Replicas(chat=Model("acme/chat-8b"))`. Each keyword is a name that `apply` scales."""

    def __init__(self, **models):
        self.models, self._port = models, free_port()
        self.url = f"http://{HOST}:{self._port}"
        self.apply_flags = ["--webhook", f"{self.url}/scale", "--observe", f"{self.url}/observe"]
        self.most_servers = 0
        """The most replicas that ever ran at once, over all models."""
        for model in models.values():
            model.running = [Replica(model, 0) for _ in range(model.replicas)]

    def api_base(self, name):
        return f"{self.url}/{name}/v1"

    def __enter__(self):
        app = web.Application(client_max_size=64 << 20)
        app.router.add_post("/{model}/v1/chat/completions", self._complete)
        app.router.add_get("/{model}/{replica}/metrics", self._metrics)
        app.router.add_post("/scale", self._scale)
        app.router.add_get("/observe", self._observe)
        app.router.add_get("/targets", self._targets)
        # As in vLLM, a request ends when its client goes away.
        self._runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
        self._loop = asyncio.new_event_loop()
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.TCPSite(self._runner, HOST, self._port).start())
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _scale(self, request):
        call = await request.json()
        self.models[call["node"]].scale(call["servers"])
        self.most_servers = max(self.most_servers, sum(m.servers() for m in self.models.values()))
        return web.Response(status=204)

    async def _observe(self, _):
        nodes = {
            name: {"servers": model.servers(), "ready": len(model.ready())}
            for name, model in self.models.items()
        }
        return web.json_response({"nodes": nodes})

    async def _targets(self, request):
        labels = [
            {"__metrics_path__": f"/{name}/{replica.name}/metrics", "instance": replica.name}
            for name, model in self.models.items()
            for replica in model.ready()
        ]
        return web.json_response([{"targets": [request.host], "labels": each} for each in labels])

    async def _metrics(self, request):
        for replica in self.models[request.match_info["model"]].running:
            if replica.name == request.match_info["replica"]:
                return web.Response(text=generate_latest(replica.registry).decode())
        raise web.HTTPNotFound

    async def _complete(self, request):
        model, asked = self.models[request.match_info["model"]], await request.json()
        if not (ready := model.ready()):
            model.dropped += 1
            request.transport.abort()
            raise web.HTTPServiceUnavailable
        replica = min(ready, key=lambda each: each.requests)
        texts, output = [each["content"] for each in asked["messages"]], asked.get("max_tokens", 4)
        head = {"id": f"chatcmpl-{uuid.uuid4().hex}", "created": int(time.time())}
        head["model"] = model.served_name
        if asked.get("stream"):
            return await _stream(request, head, lambda emit: replica.generate(texts, output, emit))
        usage = await replica.generate(texts, output, lambda: asyncio.sleep(0))
        message = {"role": "assistant", "content": f"{ANSWER_WORD} " * output}
        choices = [{"index": 0, "message": message, "finish_reason": "length"}]
        return web.json_response(
            {**head, "object": "chat.completion", "choices": choices, "usage": usage}
        )


async def _stream(request, head, generate):
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)

    async def send(choices, **more):
        chunk = {**head, "object": "chat.completion.chunk", "choices": choices, **more}
        await response.write(f"data: {json.dumps(chunk)}\n\n".encode())

    usage = await generate(lambda: send([{"index": 0, "delta": {"content": f"{ANSWER_WORD} "}}]))
    await send([{"index": 0, "delta": {}, "finish_reason": "length"}])
    if (await request.json()).get("stream_options", {}).get("include_usage"):
        await send([], usage=usage)
    await response.write_eof(b"data: [DONE]\n\n")
    return response

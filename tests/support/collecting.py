"""Running `collect` and `up`, and events of LiteLLM to send them."""

import asyncio
import contextlib
import json
import threading
import time
import uuid

import psutil
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from steadyfleet_pipeline.collect.server import Server
from steadyfleet_pipeline.collect.sink import NotWritten
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.settings.collect_options import CollectOptions
from support.command import COMMAND, environment
from support.kafka import PATIENCE, wait_until
from support.litellm import KEY, PROMPT_WORD, ask
from support.replicas import ANSWER_WORD

CONTENT = tuple(word.encode() for word in (PROMPT_WORD, ANSWER_WORD, KEY))
"""What must be on no topic and in no log."""


def litellm_event(model="chat", prompt=900, output=100, cached=0, **more):
    """A success as `generic_api` posts it. With the default prompt it has about 15 kB."""
    usage = {"prompt_tokens": prompt, "completion_tokens": output}
    usage["prompt_tokens_details"] = {"cached_tokens": cached, "audio_tokens": None}
    headers = {"authorization": f"Bearer {KEY}", "user-agent": "test", "host": "gateway"}
    now = time.time()
    return {
        "id": f"chatcmpl-{uuid.uuid4().hex}",
        "litellm_call_id": str(uuid.uuid4()),
        "call_type": "acompletion",
        "status": "success",
        "stream": True,
        "startTime": now - 2,
        "completionStartTime": now - 1.5,
        "endTime": now,
        "model": f"hosted_vllm/acme/{model}",
        "model_group": model,
        "api_base": f"http://{model}.invalid:8000/v1",
        "prompt_tokens": prompt,
        "completion_tokens": output,
        "metadata": {
            "usage_object": usage,
            "requester_metadata": {"headers": headers},
            **{f"user_api_key_field_{number}": None for number in range(30)},
        },
        "messages": [{"role": "user", "content": f"{PROMPT_WORD} " * prompt}],
        "response": {"choices": [{"message": {"content": f"{ANSWER_WORD} " * output}}]},
        "hidden_params": {f"field_{number}": number / 7 for number in range(60)},
        **more,
    }


class Service(Child, contextlib.AbstractContextManager):
    """A `collect` or an `up`. `url` is where it serves /readyz and /metrics."""

    def __init__(self, words, url, log, **env):
        self.url = url
        super().__init__([*COMMAND, *map(str, words)], log, env=environment(**env))

    def __exit__(self, error, *_):
        self.kill()
        if error:
            print(f"--- {self.log.name}\n{self.output()[-6000:]}")

    def wait_for(self, condition, what, seconds=PATIENCE):
        def met():
            assert self.status() is None, f"ended with {self.status()}:\n{self.output()[-4000:]}"
            return condition()

        return wait_until(met, what, seconds, pause=0.25)

    def ready(self):
        self.wait_for(lambda: ask(f"{self.url}/readyz").status == 200, "readiness", 2 * PATIENCE)
        return self

    def metric(self, name, **labels):
        families = text_string_to_metric_families(ask(f"{self.url}/metrics").body.decode())
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def summary(self):
        reply = ask(f"{self.url}/status")
        return json.loads(reply.body) if reply.status == 200 else {}

    def processes(self):
        return psutil.Process(self.pid).children(recursive=True)

    def part(self, word):
        """The process, not its guard, whose command line has this word."""
        guards = psutil.Process(self.pid).children()
        (found,) = (p for guard in guards for p in guard.children() if word in p.cmdline())
        return found


def collect(broker, topic, log, *words, **env):
    address = f"{HOST}:{free_port()}"
    words = ["collect", "--listen", address, "--broker", broker, "--topic", topic, *words]
    return Service(words, f"http://{address}", log, **env)


class CollectInMemory(contextlib.AbstractContextManager):
    """The real server of `collect` on a thread, with a list for Kafka and a set for the heads."""

    def __init__(self, token=None):
        self.options = CollectOptions()
        self.options.collect_token, self.options.hold_time = token, 300_000
        self.options.hold_requests = 1000
        self.records, self.observations, self.cold_models = [], [], set()
        self.is_connected = self.confirms = True
        self._port = free_port()
        self.url = f"http://{HOST}:{self._port}"

    async def write(self, records):
        for record in (json.loads(value) for _, value in records):
            (self.observations if "observed" in record else self.records).append(record)
        if not self.confirms:
            raise NotWritten

    def ready_records(self, *_):
        return []

    def cold(self, _):
        return sorted(self.cold_models)

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def start(self):
        app = Server(self, self, self.options).application()
        self._runner = web.AppRunner(app, shutdown_timeout=0.1, access_log=None)
        self._finish(self._runner.setup())
        self._finish(web.TCPSite(self._runner, HOST, self._port).start())

    def stop(self):
        async def close():
            await self._runner.cleanup()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self._finish(close())

    @contextlib.contextmanager
    def frozen(self):
        """It takes connections, and answers none."""
        thawed = threading.Event()
        self._loop.call_soon_threadsafe(thawed.wait)
        try:
            yield
        finally:
            thawed.set()

    def _finish(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

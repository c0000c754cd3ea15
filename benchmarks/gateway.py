"""The speed of `collect`, and the CPU that the callback adds to LiteLLM.

python -m benchmarks.gateway [collect] [callback] [--rounds 5]
"""

import argparse
import asyncio
import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import aiohttp
import msgspec
import psutil
from aiohttp import web

from benchmarks.speed.measure import report
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, Broker, free_port
from support.collecting import CollectInMemory, collect, litellm_event
from support.kafka import wait_until
from support.litellm import HANDLER, LiteLLM, ask, config_for
from support.replicas import Model, Replicas

BATCH, BATCHES, SENDERS = 512, 40, 4
PARSERS = {"json": json.loads, "msgspec": msgspec.json.decode}
REQUESTS, CLIENTS = 200, 4


def serve_parser(name: str, port: int) -> None:
    """The peer: the same HTTP server, which parses a batch and keeps nothing."""

    async def parse(request: web.Request) -> web.Response:
        return web.json_response(len(PARSERS[name](await request.read())))  # type: ignore[operator]

    app = web.Application(client_max_size=64 << 20)
    app.router.add_post("/v1/events", parse)
    web.run_app(app, host=HOST, port=port, access_log=None)


@contextlib.contextmanager
def parser(name: str, log: Path) -> Iterator[str]:
    port = free_port()
    child = Child([sys.executable, "-m", "benchmarks.gateway", "--peer", name, str(port)], log)
    try:
        wait_until(lambda: ask(f"http://{HOST}:{port}").status, "the peer")
        yield f"http://{HOST}:{port}"
    finally:
        child.kill()


async def post_all(url: str, bodies: Sequence[bytes], senders: int) -> float:
    """Seconds until all bodies are confirmed."""
    connector = aiohttp.TCPConnector(limit=senders)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as session:

        async def post(body: bytes) -> None:
            async with session.post(f"{url}/v1/events", data=memoryview(body)) as response:
                await response.read()

        start = time.perf_counter()
        await asyncio.gather(*map(post, bodies))
        return time.perf_counter() - start


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def collect_speed(folder: Path, rounds: int) -> None:
    body = json.dumps([litellm_event() for _ in range(BATCH)]).encode()
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Broker())
        ours = stack.enter_context(collect(broker.address, "requests", folder / "collect")).ready()
        urls = {name: stack.enter_context(parser(name, folder / name)) for name in PARSERS}
        rates: dict[str, list[float]] = {name: [] for name in ("ours", *urls)}
        for _ in range(1 + rounds):  # The first round warms the broker up.
            for name, url in {"ours": ours.url, **urls}.items():
                seconds = asyncio.run(post_all(url, [body] * BATCHES, SENDERS))
                rates[name].append(BATCH * BATCHES / seconds)
        for name in PARSERS:
            work = f"`collect`, events of {len(body) / BATCH / 1000:.0f} kB, against {name}"
            report(work, rates["ours"][1:], rates[name][1:], "/s", least=0.5)
        report("Its peak memory", [peak_megabytes(ours.pid)], [200], "MB", most=1)
        asyncio.run(post_all(ours.url, [body] * 64, 64))
        largest = json.dumps([litellm_event(prompt=7_500) for _ in range(BATCH)]).encode()
        asyncio.run(post_all(ours.url, [largest] * 4, 4))
        work = f"After 64 senders at once, and 4 with {len(largest) / 1e6:.0f} MB each"
        report(work, [peak_megabytes(ours.pid)], [200], "MB", most=1)


def callback_cost(folder: Path, rounds: int) -> None:
    """Both proxies get their requests at the same time, so that both see the same machine."""
    with contextlib.ExitStack() as stack:
        replicas = stack.enter_context(Replicas(chat=Model("acme/chat-8b", replicas=1)))
        server = stack.enter_context(CollectInMemory())
        gateways = [
            stack.enter_context(
                LiteLLM(folder / name, config_for(replicas, on), STEADYFLEET_COLLECT_URL=server.url)
            )
            for name, on in (("with", [HANDLER]), ("without", []))
        ]

        def milliseconds(gateway: LiteLLM, stream: bool) -> float:
            process = psutil.Process(gateway.ready().pid)
            before = sum(process.cpu_times()[:2])
            with ThreadPoolExecutor(CLIENTS) as clients:
                asked = {"prompt": 500, "output": 20, "stream": stream}
                replies = clients.map(lambda _: gateway.complete("chat", **asked), range(REQUESTS))
                assert all(reply.status == 200 for reply in replies)
            return float(sum(process.cpu_times()[:2]) - before) * 1000 / REQUESTS

        with ThreadPoolExecutor(2) as pool:
            for stream in (False, True):
                figures = [
                    list(pool.map(milliseconds, gateways, [stream] * 2)) for _ in range(1 + rounds)
                ]
                ours, peer = zip(*figures[1:], strict=True)
                work = f"LiteLLM's CPU for a {'streamed' if stream else 'plain'} request"
                report(f"{work}, with the callback and without", ours, peer, "ms", most=1.02)
        assert sum(record["outcome"] == "served" for record in server.records) > rounds * REQUESTS


def main() -> None:
    parts = {"collect": collect_speed, "callback": callback_cost}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", default=list(parts), help="collect or callback")
    options.add_argument("--rounds", type=int, default=5)
    options.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    args = options.parse_args()
    if args.peer:
        return serve_parser(args.peer[0], int(args.peer[1]))
    print("| Work | Ours | Peer | Ratio | Target | |\n|---|--:|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.parts:
            parts[name](Path(folder), args.rounds)
    return None


if __name__ == "__main__":
    main()

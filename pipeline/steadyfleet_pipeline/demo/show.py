"""Running the demo: the broker, a real worker, the simulation and the view."""

import asyncio
import contextlib
import os
import shlex
import sys
import time
from collections.abc import AsyncGenerator, AsyncIterator

from rich.console import Console
from rich.live import Live

from steadyfleet_pipeline.demo import scenario
from steadyfleet_pipeline.demo.loop import FLEET, SPEED, TOPIC, summaries
from steadyfleet_pipeline.demo.view import SHOWN_MOVES, JsonObject, LiveView, PlainLines
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import HOST, START_SECONDS, Broker, free_port
from steadyfleet_pipeline.kafka.writer import ensure_topic
from steadyfleet_pipeline.live.client import Client
from steadyfleet_pipeline.output.text import plain

SummaryAndMoves = tuple[JsonObject, list[JsonObject]]


def run_demo(seconds: float | None, listen: tuple[str, int] | None) -> None:
    """Run until the view has been up for `seconds`, or until Ctrl-C."""
    host, port = listen or (HOST, 0)
    http = f"{f'[{host}]' if ':' in host else host}:{port or free_port()}"
    print("Starting Apache Kafka...", file=sys.stderr)
    with Broker() as broker:
        print(f"Kafka is ready at {broker.address}", flush=True)
        connection = Connection(broker.address)
        asyncio.run(ensure_topic(connection, TOPIC))
        words = ["run", "--broker", broker.address, "--topic", TOPIC]
        words += ["--config", str(scenario.CONFIG), "--http", http]
        print("$ steadyfleet", shlex.join(words), flush=True)
        worker = Child(
            [sys.executable, "-P", "-m", "steadyfleet_pipeline", *words],
            broker.scratch / "worker.log",
            # The user's STEADYFLEET_ variables are meant for another cluster.
            env={k: v for k, v in os.environ.items() if not k.startswith("STEADYFLEET_")},
        )
        footer = f"{SPEED}× speed · Try: steadyfleet explain chat --broker {broker.address}"
        try:
            asyncio.run(_show(_states(connection, worker, seconds), f"{footer} · Ctrl-C"))
        finally:
            worker.kill()


async def _show(states: AsyncGenerator[SummaryAndMoves, None], footer: str) -> None:
    console = Console()
    async with contextlib.aclosing(states):
        if console.is_interactive and console.encoding.startswith("utf"):
            await _draw(states, console, footer)
        else:
            lines = PlainLines()
            async for summary, moves in states:
                for line in lines.after(summary, moves):
                    print(line, flush=True)


async def _states(
    connection: Connection, worker: Child, seconds: float | None
) -> AsyncGenerator[SummaryAndMoves, None]:
    """Each new summary, with the moves since the last one and a few before those."""
    shown_at, began = None, time.monotonic()
    moves: list[JsonObject] = []

    def check_worker() -> None:
        if worker.status() is not None:
            words = worker.output().strip().rpartition("\n")[2].removeprefix("steadyfleet: ")
            raise Failure(f"the worker ended: {plain(words) or 'it was killed.'}")
        if shown_at is None and time.monotonic() - began > START_SECONDS:
            log = plain(worker.output()[-300:])
            raise Failure(f"the worker decided nothing in {START_SECONDS} s. Its log ends: {log}")

    async with (
        Client(connection) as client,
        contextlib.aclosing(summaries(connection, client, check_worker)) as stream,
    ):
        async for summary in stream:
            shown_at = shown_at or time.monotonic()
            if new := summary["moves"] - (moves[-1]["seq"] if moves else 0):
                found = await client.moves(FLEET, new + 4 * SHOWN_MOVES)
                moves = [move for move in found if move["seq"] <= summary["moves"]]
            yield summary, moves
            if seconds is not None and time.monotonic() - shown_at >= seconds:
                return


async def _draw(states: AsyncIterator[SummaryAndMoves], console: Console, footer: str) -> None:
    view = LiveView(footer)
    view.update(*await anext(states))
    with Live(view, console=console, auto_refresh=False, vertical_overflow="crop") as live:
        async for summary, moves in states:
            view.update(summary, moves)
            live.refresh()

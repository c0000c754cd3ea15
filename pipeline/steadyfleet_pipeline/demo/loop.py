"""Closing the demo's loop: the simulation writes to Kafka, and follows what a worker decides."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator, Callable
from dataclasses import asdict
from datetime import datetime
from typing import Any

from steadyfleet_pipeline.demo.replicas import Simulation
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.writer import writing
from steadyfleet_pipeline.live.client import Client

FLEET, TOPIC = "default", "requests"
SPEED = 30
"""Simulated seconds in a real one."""
STEP_SECONDS = 10
"""The simulated time between two observations."""
MOST_AHEAD_SECONDS = 30
"""The simulation waits for the worker when it is this far ahead, so that a slow machine makes the
demo slower, and not the decisions later."""
POLL_SECONDS = 0.1


async def summaries(
    connection: Connection, client: Client, check_worker: Callable[[], None]
) -> AsyncGenerator[dict[str, Any], None]:
    """Simulate for ever, and yield the fleet's summary after each step that has changed it."""

    async def latest(since: int | None) -> dict[str, Any]:
        while True:
            check_worker()
            if (found := await client.summary(FLEET)) and (not since or _time(found) >= since):
                return found
            await asyncio.sleep(POLL_SECONDS)

    summary = await latest(None)
    simulation = Simulation(summary["placement"])
    started = simulation.time
    async with writing(connection, TOPIC) as writer:
        while True:
            next_step = time.monotonic() + STEP_SECONDS / SPEED
            for record in step(simulation):
                while not writer.offer(record):
                    await writer.send()
            await writer.flush()
            await asyncio.sleep(next_step - time.monotonic())
            since, before = simulation.time - 1000 * MOST_AHEAD_SECONDS, summary
            summary = await latest(since if since > started else None)
            simulation.follow(summary["placement"])
            if summary["observed"] and summary != before:
                yield summary


def step(simulation: Simulation) -> list[bytes]:
    """The next step's records: its requests, and then an observation of each node."""
    requests, reports = simulation.run(STEP_SECONDS)
    records = [{"node": node, "time": at, "tokens": tokens} for node, at, tokens in requests]
    records += (
        {"steadyfleet": 1, "observed": node, "time": simulation.time, **asdict(report)}
        for node, report in reports.items()
    )
    return [json.dumps(record).encode() for record in records]


def _time(summary: dict[str, Any]) -> float:
    return 1000 * datetime.fromisoformat(summary["time"]).timestamp() if summary["time"] else 0

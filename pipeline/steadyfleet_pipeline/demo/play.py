"""Writing the generated traffic to a topic as it happens, or to a file with its settings."""

import asyncio
import itertools
import json
import time
from datetime import datetime
from pathlib import Path

from aiokafka import TopicPartition

from steadyfleet_pipeline.demo import traffic
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import CONNECT_SECONDS, Connection
from steadyfleet_pipeline.kafka.writer import ensure_topic, writing
from steadyfleet_pipeline.output.destination import replacing

STEP_SECONDS = 0.05


async def play(connection: Connection, topic: str) -> None:
    """Send an hour of traffic a second, for ever, after what the topic already holds.

    Once event time reaches the wall clock, the traffic continues in real time.
    """
    await ensure_topic(connection, topic)
    last = await _last_time(connection, topic)
    after = traffic.EARLY_HOUR * traffic.HOUR_MS - 1 if last is None else last
    start = after + traffic.HISTORY_HOURS * traffic.HOUR_MS if last is None else after
    began = time.monotonic()

    def clock() -> float:
        return min(start + (time.monotonic() - began) * traffic.HOUR_MS, time.time() * 1000)

    async with writing(connection, topic) as writer:
        for hour in itertools.count((after + 1) // traffic.HOUR_MS):
            for when, value in traffic.requests(hour):
                while when > clock():
                    await writer.flush()
                    await asyncio.sleep(STEP_SECONDS)
                while when > after and not writer.offer(value):
                    await writer.send()


async def _last_time(connection: Connection, topic: str) -> int | None:
    """The time of the topic's latest request. Refuses a topic that ends with other records."""
    partitions = [TopicPartition(topic, n) for n in range(await connection.partitions(topic))]
    times = []
    async with connection.started(connection.consumer()) as consumer:
        consumer.assign(partitions)
        starts = await consumer.beginning_offsets(partitions)
        for partition, end in (await consumer.end_offsets(partitions)).items():
            if end == starts[partition]:
                continue
            consumer.seek(partition, end - 1)
            try:
                record = await asyncio.wait_for(consumer.getone(partition), CONNECT_SECONDS)
                when = round(
                    datetime.fromisoformat(json.loads(record.value)["time"]).timestamp() * 1e3
                )
                if (when, record.value) not in traffic.requests(when // traffic.HOUR_MS):
                    raise ValueError
            except (ValueError, TypeError, KeyError, TimeoutError):
                raise Failure(
                    f"{topic} holds records that are not the demo's. Name another with --topic."
                ) from None
            times.append(when)
    return max(times, default=None)


def write_file(path: Path, days: int) -> int:
    """Write the first days as JSON Lines. Returns the number of requests."""
    count = 0
    _refuse_other_content("--traffic-file", path, traffic.requests(traffic.FIRST_HOUR)[0][1])
    with replacing("--traffic-file", str(path)) as write:
        for hour in range(traffic.FIRST_HOUR, traffic.FIRST_HOUR + 24 * days):
            lines = [value + b"\n" for _, value in traffic.requests(hour)]
            write(b"".join(lines))
            count += len(lines)
    return count


def write_settings(path: Path) -> None:
    """Write the config file that suits the traffic. A copy that the user has edited is kept."""
    text = traffic.CONFIG.read_bytes()
    _refuse_other_content("--settings-file", path, text, whole=True)
    with replacing("--settings-file", str(path)) as write:
        write(text)


def _refuse_other_content(flag: str, path: Path, ours: bytes, whole: bool = False) -> None:
    """Pass if the file is absent or empty, or starts with `ours`. With `whole`, nothing follows."""
    try:
        if path.is_file():
            with path.open("rb") as old:
                if old.read(len(ours) + whole) not in (b"", ours):
                    raise Failure(f"{path} holds something else. Remove it, or name another file.")
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}. Check {flag}.") from None

"""From the requests topic to the moves topic, on the embedded broker."""

import asyncio
import contextlib
import itertools
import json
import re
import time
import uuid
from collections.abc import AsyncGenerator, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil
import tomli_w
from aiokafka import ConsumerRecord, TopicPartition

from benchmarks.speed import programs
from benchmarks.speed.measure import Bench, Run, report, report_memory, values
from benchmarks.speed.traffic import Traffic
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import Broker
from steadyfleet_pipeline.kafka.writer import ensure_topic, writing

PARTITIONS = 4
_PATIENCE = 300
_START, _END = 0.05, 0.9
"""A rate is taken between these shares of the requests."""
_FLEET, _REPORT = b"default", b"report/0/default"
"""The keys of a move, and of the first piece of a report."""

Marks = list[tuple[int, float]]
"""How many requests had been dealt with, and when."""


class Rig:
    """A broker, and ways to run us and the peers against it."""

    def __init__(self, bench: Bench, broker: Broker) -> None:
        self.bench, self.address = bench, broker.address
        self.connection = Connection(broker.address)

    def topic(self, rows: Iterable[list[bytes]]) -> str:
        """A new topic, with these records in it."""
        name = uuid.uuid4().hex

        async def fill() -> None:
            await ensure_topic(self.connection, name, PARTITIONS)
            async with writing(self.connection, name) as writer:
                for value in itertools.chain.from_iterable(rows):
                    while not writer.offer(value):
                        await writer.send()

        asyncio.run(fill())
        return name

    @contextlib.contextmanager
    def child(self, *command: str) -> Iterator[Child]:
        with contextlib.chdir(self.bench.folder):
            child = Child(command, self.bench.folder / f"{uuid.uuid4().hex}.log")
        try:
            yield child
        finally:
            child.kill()

    def worker(
        self, program: list[str], topic: str, group: str, *flags: str
    ) -> contextlib.AbstractContextManager[Child]:
        where = [f"--broker={self.address}", f"--topic={topic}", f"--group={group}"]
        return self.child(*program, "run", *where, "--http=127.0.0.1:0", *flags)

    def config(self, settings: dict[str, Any]) -> str:
        """The flag for a config file with these settings."""
        path = self.bench.folder / f"{uuid.uuid4().hex}.toml"
        path.write_text(tomli_w.dumps(settings))
        return f"--config={path}"

    def full_flags(self, traffic: Traffic) -> list[str]:
        """The settings with a deadline and sizes."""
        units, sizes = traffic.with_sizes()
        config = self.config({"nodes": {key: {"size": size} for key, size in sizes.items()}})
        pool = f"--servers={units}", f"--capacity={traffic.capacity}"
        return [config, *pool, "--deadline=2m", "--move-time=30s"]

    async def fetches(self, child: Child, *names: str) -> AsyncGenerator[list[ConsumerRecord]]:
        """The committed records of these topics, as they become visible."""
        deadline = time.monotonic() + _PATIENCE
        while not set(names) <= (topics := await self.connection.topics()).keys():
            _check(child, deadline)
            await asyncio.sleep(0.05)
        consumer = self.connection.consumer(auto_offset_reset="earliest")
        async with self.connection.started(consumer):
            consumer.assign([TopicPartition(t, n) for t in names for n in range(topics[t])])
            while True:
                _check(child, deadline)
                found = await consumer.getmany(timeout_ms=100)
                yield list(itertools.chain.from_iterable(found.values()))

    def worker_rate(self, program: list[str], topic: str, flags: list[str], size: int) -> Run:
        """Requests a second, by the counts in what the worker commits.

        A report has the count at its commit, and a move only that at its own request. So the clock
        starts at a report: starting at a move would count work that was done before.
        """
        marks: Marks = []

        async def watch(child: Child) -> Run:
            process, peak = psutil.Process(child.pid), 0
            fetches = self.fetches(child, f"{group}.moves", f"{group}.heads")
            async with contextlib.aclosing(fetches):
                while not marks or marks[-1][0] < _END * size:
                    records, now = await anext(fetches), time.monotonic()
                    peak = max(peak, process.memory_info().rss)
                    counts = [_requests(each) for each in records if each.key == _REPORT]
                    if marks:
                        counts += [_requests(each) for each in records if each.key == _FLEET]
                    if max(counts, default=0) >= _START * size:
                        marks.append((max(counts), now))
            return Run(_rate(marks, size), peak)

        with self.worker(program, topic, group := uuid.uuid4().hex, *flags) as child:
            return asyncio.run(watch(child))

    def reader_rate(self, topic: str, size: int) -> Run:
        program, deadline = programs.confluent_kafka(), time.monotonic() + _PATIENCE
        with self.child(*program, self.address, topic) as child:
            while not (marks := _printed_marks(child)) or marks[-1][0] < _END * size:
                _check(child, deadline)
                time.sleep(0.25)
            return Run(_rate(marks, size), psutil.Process(child.pid).memory_info().rss)


def throughput(bench: Bench) -> None:
    size = bench.size(4_000_000)
    small, large = Traffic(size, 100, 40), Traffic(size, 10_000, 1000)
    releases = programs.OURS, programs.release_2()
    with Broker() as broker:
        rig = Rig(bench, broker)
        topics = {traffic: rig.topic(traffic.rows()) for traffic in (small, large)}
        read = partial(rig.reader_rate, topics[small], size)
        read()  # warms the broker up
        workers = [
            partial(rig.worker_rate, program, topic, rig.full_flags(traffic), size)
            for traffic, topic in topics.items()
            for program in releases
        ]
        reader, ours, peer, ours_wide, peer_wide = bench.in_turn(read, *workers)
    work = "Topic to moves, 100 nodes / confluent-kafka and msgspec reading the node"
    report(work, values(ours), values(reader), "/s", least=0.75)
    report("The same / release 2", values(ours), values(peer), "/s", least=1)
    report_memory(ours, peer)
    work = "Topic to moves, 10,000 nodes / 100 nodes"
    report(work, values(ours_wide), values(ours), "/s", least=0.5)
    report("The same / release 2", values(ours_wide), values(peer_wide), "/s")
    report_memory(ours_wide, peer_wide)


def idle(bench: Bench) -> None:
    _idle(bench, "a minute", 0)
    if not bench.quick:
        _idle(bench, "an hour", 3_600_000)


def _idle(bench: Bench, silence: str, age_ms: int) -> None:
    """Both releases run at once. Each fleet has one request, and then nothing happens."""
    count, span = bench.size(1000), 20 if bench.quick else 60
    releases = programs.OURS, programs.release_2()
    names = ["default", *(f"fleet-{number}" for number in range(1, count))]
    with Broker() as broker, contextlib.ExitStack() as stack:
        rig, now = Rig(bench, broker), int(time.time() * 1000)
        # The last request shows that the topic is live, so that the fleets' clocks go on.
        times = [*((name, now - age_ms) for name in names), *[("default", now)] * 8]
        rows = [json.dumps({"node": "chat", "fleet": n, "time": t}).encode() for n, t in times]
        topic = rig.topic([rows])
        config = rig.config({"fleets": {name: {"servers": 2} for name in names[1:]}})
        flags = config, "--fleet-field=fleet", "--servers=2", "--capacity=4/1s"
        workers = [
            stack.enter_context(rig.worker(program, topic, uuid.uuid4().hex, *flags))
            for program in releases
        ]
        deadline = time.monotonic() + 3 * _PATIENCE

        def cpu_after(seconds: float) -> list[float]:
            time.sleep(seconds)
            for worker in workers:
                _check(worker, deadline)
            return [sum(psutil.Process(worker.pid).cpu_times()[:2]) for worker in workers]

        before, started = cpu_after(20), cpu_after(10)
        while max(np.subtract(started, before)) > 5:  # Still starting, or catching up.
            started, before = cpu_after(10), started
        ours, peer = np.subtract(cpu_after(span), started) / span
        ours_held, peer_held = (
            psutil.Process(each.pid).memory_info().rss / 1e6 for each in workers
        )
    work = f"CPU of {count:,} fleets that have been idle for {silence} / release 2"
    report(work, [ours], [peer], "cores", most=0.25)
    report("Their memory / release 2", [ours_held], [peer_held], "MB", most=1)


def _requests(record: ConsumerRecord) -> int:
    """It is searched for, because a piece of a large report is not whole JSON."""
    return int(re.findall(rb'"requests": ?(\d+)', record.value)[0])


def _rate(marks: Marks, size: int) -> float:
    first, last = (next(m for m in marks if m[0] >= share * size) for share in (_START, _END))
    if first[1] == last[1]:
        raise SystemExit("The input is too small to measure a rate. Raise --scale.")
    return (last[0] - first[0]) / (last[1] - first[1])


def _printed_marks(child: Child) -> Marks:
    lines = (line.split() for line in child.output().splitlines()[:-1])
    return [(int(w[0]), float(w[1])) for w in lines if len(w) == 2 and w[0].isdigit()]


def _check(child: Child, deadline: float) -> None:
    if child.status() is not None or time.monotonic() > deadline:
        raise SystemExit(f"a program ended or stalled:\n{child.output()[-3000:]}")

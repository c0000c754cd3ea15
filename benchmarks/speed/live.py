"""From the requests topic to the moves topic, on the embedded broker."""

import asyncio
import contextlib
import itertools
import json
import statistics
import subprocess
import sys
import time
import uuid
from collections.abc import AsyncIterator, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from aiokafka import TopicPartition

from benchmarks.speed.measure import ROOT, STEADYFLEET, Bench, figure, report
from benchmarks.speed.traffic import SHAPES, Traffic
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import Broker
from steadyfleet_pipeline.kafka.writer import ensure_topic, writing

_PEERS = Path(__file__).parent / "peers"
PARTITIONS = 4
_TICK = 0.01
_PATIENCE = 300

Marks = list[tuple[int, float]]
"""How many requests had been dealt with, and when."""


class Rig:
    """A broker, and ways to run us and the peers against it."""

    def __init__(self, bench: Bench, broker: Broker) -> None:
        self.bench, self.address = bench, broker.address
        self.connection = Connection(broker.address)

    def topic(self, traffic: Traffic | None = None) -> str:
        """A new topic, with these requests in it."""
        name = uuid.uuid4().hex

        async def fill() -> None:
            await ensure_topic(self.connection, name, PARTITIONS)
            async with writing(self.connection, name) as writer:
                for value in itertools.chain.from_iterable(traffic.rows() if traffic else ()):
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
        self, topic: str, group: str, *flags: str
    ) -> contextlib.AbstractContextManager[Child]:
        where = [f"--broker={self.address}", f"--topic={topic}", f"--group={group}"]
        return self.child(STEADYFLEET, "run", *where, "--http=127.0.0.1:0", *flags)

    def peer(self, name: str, topic: str) -> contextlib.AbstractContextManager[Child]:
        return self.child(_peers_python(), str(_PEERS / "count.py"), name, self.address, topic)

    async def moves(self, topic: str, child: Child) -> AsyncIterator[tuple[int, float]]:
        """As each committed move becomes visible: its `requests`, and the time. 0 is no move."""
        deadline = time.monotonic() + _PATIENCE
        while topic not in (topics := await self.connection.topics()):
            _check(child, deadline)
            await asyncio.sleep(0.05)
        consumer = self.connection.consumer(auto_offset_reset="earliest")
        async with self.connection.started(consumer):
            consumer.assign([TopicPartition(topic, number) for number in range(topics[topic])])
            while True:
                _check(child, deadline)
                found, now = await consumer.getmany(timeout_ms=100), time.monotonic()
                for record in itertools.chain.from_iterable(found.values()):
                    yield json.loads(record.value)["requests"], now
                yield 0, now

    def our_marks(self, topic: str, traffic: Traffic, until: float) -> tuple[Marks, list[int]]:
        """Run a worker until it has moved for this share of the requests. Also gives its memory."""
        marks: Marks = []
        resident: list[int] = []

        async def watch(child: Child) -> None:
            async for requests, now in self.moves(f"{group}.moves", child):
                if requests:
                    marks.append((requests, now))
                    resident.append(psutil.Process(child.pid).memory_info().rss)
                if requests >= until * traffic.size:
                    return

        with self.worker(topic, group := uuid.uuid4().hex, *traffic.flags) as child:
            asyncio.run(watch(child))
        return marks, resident

    def our_rate(self, topic: str, traffic: Traffic) -> float:
        """Between the moves that follow the first and the last shift of the hot spots."""
        marks, _ = self.our_marks(topic, traffic, until=0.75)
        return _rate(marks, traffic.size // 4)

    def peer_rate(self, name: str, topic: str, size: int) -> float:
        deadline = time.monotonic() + _PATIENCE
        with self.peer(name, topic) as child:
            while not (marks := _printed_marks(child)) or marks[-1][0] < 0.75 * size:
                _check(child, deadline)
                time.sleep(0.25)
        return _rate(marks, size // 4)

    def p99(self, name: str, rate: float, span: float) -> float:
        """Milliseconds from sending a request to seeing its move, under a steady load."""
        per_tick = int(rate * _TICK) // PARTITIONS * PARTITIONS
        ticks = int(span / _TICK)
        traffic = Traffic(
            per_tick * ticks,
            100,
            40,
            int(2 * span),
            start=int(time.time() * 1000),
            per_second=int(rate),
        )
        topic = self.topic()
        sent: list[float] = []
        seen: dict[int, float] = {}

        async def play(child: Child) -> None:
            producer = self.connection.producer(compression_type="snappy", max_batch_size=1 << 20)
            async with self.connection.started(producer):
                values, batches = itertools.chain.from_iterable(traffic.rows()), []
                for _ in range(ticks):  # built beforehand, so that the load takes little CPU
                    batches.append([producer.create_batch() for _ in range(PARTITIONS)])
                    for i, value in enumerate(itertools.islice(values, per_tick)):
                        batches[-1][i % PARTITIONS].append(timestamp=None, key=None, value=value)
                    await asyncio.sleep(0)
                watcher = asyncio.create_task(watch(child))
                await asyncio.sleep(5)
                start = time.monotonic()
                for tick, parts in enumerate(batches):
                    await asyncio.sleep(start + tick * _TICK - time.monotonic())
                    sent.append(time.monotonic())
                    for partition, batch in enumerate(parts):
                        await producer.send_batch(batch, topic, partition=partition)
                await asyncio.sleep(2)
                watcher.cancel()

        async def watch(child: Child) -> None:
            async for requests, now in self.moves(f"{topic}.moves", child):
                if name == "relay":  # It answers for every request, and we only for some.
                    seen.update(dict.fromkeys(range(len(seen), requests // per_tick), now))
                elif requests:
                    seen.setdefault((requests - 1) // per_tick, now)

        if name == "relay":
            asyncio.run(ensure_topic(self.connection, f"{topic}.moves"))
        ours = partial(self.worker, topic, topic, *traffic.flags, "--demand=decay:1s")
        with self.peer(name, topic) if name == "relay" else ours() as child:
            asyncio.run(play(child))
        # The first third warms both sides up.
        waits = [now - sent[tick] for tick, now in seen.items() if tick >= ticks // 3]
        assert len(waits) >= ticks // 50, f"{name} gave {len(waits)} samples: is the machine idle?"
        return float(np.percentile(waits, 99)) * 1000


def throughput(bench: Bench) -> None:
    small, large = (Traffic(bench.size(4_000_000), *shape) for shape in SHAPES)
    with Broker() as broker:
        rig = Rig(bench, broker)
        topic, wide = rig.topic(small), rig.topic(large)
        rig.peer_rate("aiokafka", topic, small.size)  # warms the broker up
        rates = bench.in_turn(
            {
                "ours": partial(rig.our_rate, topic, small),
                "wide": partial(rig.our_rate, wide, large),
                "aiokafka": partial(rig.peer_rate, "aiokafka", topic, small.size),
                "quix": partial(rig.peer_rate, "quix", topic, small.size // 4),
                "bytewax": partial(rig.peer_rate, "bytewax", topic, small.size // 4),
                "faust": partial(rig.peer_rate, "faust", topic, max(small.size // 40, 60_000)),
            }
        )
    for peer, name, least in (
        ("faust", "a Faust agent counting", 10),
        ("quix", "Quix Streams counting", 3),
        ("bytewax", "Bytewax counting", 3),
        ("aiokafka", "aiokafka and msgspec reading", 0.7),
    ):
        report(f"Topic to topic, 100 nodes / {name}", rates["ours"], rates[peer], "/s", least=least)
    work = "Topic to topic, 10,000 nodes and k=1,000 / 100 nodes"
    report(work, rates["wide"], rates["ours"], "/s", least=0.5)


def latency(bench: Bench) -> None:
    traffic = Traffic(bench.size(4_000_000), 100, 40)
    with Broker() as broker:
        rig = Rig(bench, broker)
        topic = rig.topic(traffic)
        top = statistics.median(rig.our_rate(topic, traffic) for _ in range(3))
        for rate in (top / 2, top / 10):
            ours, relay = (partial(rig.p99, name, rate, 15) for name in ("ours", "relay"))
            work = f"Request to move, p99 at {figure(rate)} a second / a relay with transactions"
            bench.against(work, ours, relay, "ms", most=5)


def memory(bench: Bench) -> None:
    traffic = Traffic(bench.size(20_500_000), 100, 40, phases=41)
    with Broker() as broker:
        rig = Rig(bench, broker)
        topic = rig.topic(traffic)
        early, late = [], []
        for _ in range(bench.rounds):
            marks, resident = rig.our_marks(topic, traffic, until=40 / 41)
            first = next(i for i, mark in enumerate(marks) if mark[0] >= traffic.size * 4 / 41)
            early.append(max(resident[: first + 1]) / 1e6)
            late.append(max(resident) / 1e6)
    report("A worker's peak memory by 20 million requests / by 2 million", late, early, "MB")
    report("A worker's peak memory / 300 MB", late, [300] * len(late), "MB", most=1)


def _rate(marks: Marks, skip: int) -> float:
    """Requests a second, leaving out the start."""
    first, last = next(mark for mark in marks if mark[0] >= skip), marks[-1]
    return (last[0] - first[0]) / (last[1] - first[1])


def _printed_marks(child: Child) -> Marks:
    lines = (line.split() for line in child.output().splitlines()[:-1])
    return [(int(w[0]), float(w[1])) for w in lines if len(w) == 2 and w[0].isdigit()]


def _check(child: Child, deadline: float) -> None:
    if child.status() is not None or time.monotonic() > deadline:
        raise SystemExit(f"a program ended or stalled:\n{child.output()[-3000:]}")


def _peers_python() -> str:
    """The peers live in an environment of their own."""
    home = ROOT / ".tools" / "peers"
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = ["-m", "pip", "install", "--quiet", "-r", str(_PEERS / "requirements.txt")]
        subprocess.run([home / "bin" / "python", *install], check=True)
        (home / "ready").touch()
    return str(home / "bin" / "python")

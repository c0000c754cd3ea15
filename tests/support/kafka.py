"""Talking to a real broker from plain, blocking tests, and running workers against it.

Wherever a helper takes `broker`, an address or a `Connection` will do.
"""

import asyncio
import contextlib
import json
import os
import signal
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor

import psutil
from aiokafka import TopicPartition
from aiokafka.admin import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.command import COMMAND, environment

PATIENCE = 90
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def unique(prefix="t"):
    """A name for a topic or a group that no other test uses."""
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def wait_until(condition, what="the condition", seconds=PATIENCE, pause=0.1):
    """Call `condition` until it gives something true, and return that.

    A costly condition is called less often, to leave the processor to what it waits for.
    """
    deadline = (began := time.monotonic()) + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(max(pause, min(3 * (time.monotonic() - began), 1)))
        began = time.monotonic()
    return result


def gone(processes):
    """Whether all of these psutil processes have ended."""
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def connect(broker):
    return broker if isinstance(broker, Connection) else Connection(broker)


def finish(coroutine):
    """Run a coroutine to its end, also from inside an async test."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, asyncio.wait_for(coroutine, 3 * PATIENCE)).result()


def with_admin(broker, action):
    """The result of `await action(admin)`."""

    async def act():
        connection = connect(broker)
        async with connection.started(connection.admin()) as admin:
            return await action(admin)

    return finish(act())


def topics(broker):
    """Each topic's number of partitions."""
    return finish(connect(broker).topics())


def create_topic(broker, partitions=1, name=None, config=None, replicas=1):
    """Create a topic, and return its name."""
    name = name or unique()
    topic = NewTopic(name, partitions, replicas, topic_configs=config or {})
    answer = with_admin(broker, lambda admin: admin.create_topics([topic]))
    assert answer.topic_errors[0][1] == 0, answer
    wait_until(lambda: topics(broker).get(name) == partitions, f"the topic {name}")
    return name


def encode(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def produce(broker, topic, values, partition=None, key=None, headers=None, **options):
    """Write values: bytes and None as they are, anything else as JSON.

    With no `partition`, they go to the partitions in turn. `options` are the producer's.
    """

    async def write():
        connection = connect(broker)
        async with connection.started(connection.producer(**options)) as producer:
            count = len(await producer.partitions_for(topic))
            sent = [
                await producer.send(
                    topic,
                    encode(value),
                    # aiokafka refuses a record with neither key nor value.
                    key or (b"" if value is None else None),
                    index % count if partition is None else partition,
                    headers=headers,
                )
                for index, value in enumerate(values)
            ]
            await asyncio.gather(*sent)

    finish(write())


def transact(broker, topic, values, commit=True, partition=0):
    """Write values in one transaction, and commit or abort it."""

    async def write():
        connection = connect(broker)
        async with connection.started(connection.producer(transactional_id=unique())) as producer:
            await producer.begin_transaction()
            for value in values:
                await producer.send_and_wait(topic, encode(value), partition=partition)
            await (producer.commit_transaction() if commit else producer.abort_transaction())

    finish(write())


def read_committed(broker, topic):
    """The committed records that a topic now holds, in each partition's order."""

    async def read():
        connection = connect(broker)
        count = (await connection.topics()).get(topic, 0)
        if not count:
            return []
        records = []
        consumer = connection.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=50)
        async with connection.started(consumer):
            partitions = [TopicPartition(topic, number) for number in range(count)]
            consumer.assign(partitions)
            for partition, end in (await consumer.end_offsets(partitions)).items():
                while await consumer.position(partition) < end:
                    found = await consumer.getmany(partition, timeout_ms=50)
                    records += found.get(partition, [])
        return records

    return finish(read())


def read_json(broker, topic):
    """The committed values that a topic now holds, decoded."""
    return [json.loads(record.value) for record in read_committed(broker, topic) if record.value]


class Worker(Child):
    """A `steadyfleet run` with an HTTP port of its own. See `Child` for stop, kill and output."""

    def __init__(self, words, log, env=None, command=COMMAND):
        self.http = f"{HOST}:{free_port()}"
        words = [*command, "run", *map(str, words), "--http", self.http]
        super().__init__(words, log, env=environment(**(env or {})))

    def get(self, path, seconds=10):
        """The status and the body of a page, or (None, "") if the worker does not answer."""
        try:
            with _HTTP.open(f"http://{self.http}{path}", timeout=seconds) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def summary(self, fleet="default"):
        """The fleet's summary, or {} unless this worker has one."""
        status, body = self.get("/status?" + urllib.parse.urlencode({"fleet": fleet}))
        return json.loads(body) if status == 200 else {}

    def samples(self, name, **labels):
        """The samples of one metric that have these labels."""
        lines = (line for line in self.get("/metrics")[1].splitlines() if line.startswith(name))
        return [
            sample
            for family in text_string_to_metric_families("\n".join(lines) + "\n")
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def metric(self, name, **labels):
        """The sum of those samples."""
        return sum(sample.value for sample in self.samples(name, **labels))

    def wait_for(self, condition, what="the condition", seconds=PATIENCE):
        """As `wait_until`, but fails at once, with the log, if the worker ends."""

        def met():
            assert self.status() is None, f"ended with {self.status()}:\n{self.output()[-4000:]}"
            return condition()

        return wait_until(met, what, seconds)

    def ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def counted(self, requests, fleet="default"):
        """Wait until the fleet has counted this many requests or more. Returns its summary."""

        def summary():
            found = self.summary(fleet)
            return found.get("requests", -1) >= requests and found

        return self.wait_for(summary, f"{requests} requests")

    def freeze(self):
        os.kill(self.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.pid, signal.SIGCONT)


class Workers(contextlib.AbstractContextManager):
    """Starts workers. At the end it kills them, and prints their logs for a failed test."""

    def __init__(self, folder):
        self.folder = folder
        self.all = []

    def start(self, *words, **options):
        """Start `steadyfleet run` with these words. It does not wait: see `Worker.ready`."""
        self.all.append(Worker(words, self.folder / f"worker-{len(self.all)}.log", **options))
        return self.all[-1]

    def __exit__(self, *_):
        for worker in self.all:
            worker.kill()
            print(f"--- {worker.log.name}\n{worker.output()[-6000:]}")

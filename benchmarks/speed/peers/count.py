"""Each peer merely reads a topic, or counts its requests by node: `count.py PEER BROKER TOPIC`.

Counts are kept in a dict and not in the framework's durable state, which would be slower.
This file runs in the peers' own environment, so it imports nothing of ours.
"""

import asyncio
import gc
import sys
import time
import uuid
from collections import Counter
from typing import Any

import msgspec

MARK_EVERY = 10_000


class Request(msgspec.Struct, gc=False):
    node: str
    time: str


decode = msgspec.json.Decoder(Request).decode
counts: Counter[str] = Counter()
total = 0


def mark() -> None:
    print(total, time.monotonic(), flush=True)


def count(node: str) -> None:
    global total
    counts[node] += 1
    total += 1
    if total % MARK_EVERY == 0:
        mark()


def aiokafka(broker: str, topic: str) -> None:
    from aiokafka import AIOKafkaConsumer

    async def read() -> None:
        global total
        async with AIOKafkaConsumer(
            topic, bootstrap_servers=broker, auto_offset_reset="earliest"
        ) as consumer:
            while True:
                for records in (
                    await consumer.getmany(timeout_ms=100, max_records=20_000)
                ).values():
                    total += len([decode(record.value) for record in records])
                    mark()

    asyncio.run(read())


def faust(broker: str, topic: str) -> None:
    import faust
    import uvloop

    asyncio.set_event_loop(uvloop.new_event_loop())
    app = faust.App(
        str(uuid.uuid4()),
        broker=f"kafka://{broker}",
        web_enabled=False,
        topic_disable_leader=True,
        topic_allow_declare=False,
        stream_recovery_delay=0,
        stream_buffer_maxsize=20_000,
        broker_max_poll_records=20_000,
        consumer_auto_offset_reset="earliest",
    )

    async def counter(stream: Any) -> None:
        async for value in stream:
            count(decode(value).node)

    app.agent(app.topic(topic, value_serializer="raw"))(counter)
    faust.Worker(
        app, loglevel="error", quiet=True, redirect_stdouts=False
    ).execute_from_commandline()


def quix(broker: str, topic: str) -> None:
    from quixstreams import Application

    app = Application(
        broker_address=broker,
        consumer_group=str(uuid.uuid4()),
        auto_offset_reset="earliest",
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        loglevel="ERROR",
        broker_availability_timeout=0,
    )
    requests = app.dataframe(app.topic(topic, value_deserializer="bytes"))
    requests.update(lambda value: count(decode(value).node))
    app.run()


def bytewax(broker: str, topic: str) -> None:
    from bytewax import operators
    from bytewax.connectors.kafka import KafkaSource
    from bytewax.dataflow import Dataflow
    from bytewax.testing import TestingSink, run_main

    def count_all(messages: list[Any]) -> list[None]:
        global total
        counts.update([decode(message.value).node for message in messages])
        total += len(messages)
        mark()
        return []

    flow = Dataflow("count")
    config = {"fetch.queue.backoff.ms": "10"}
    source = KafkaSource([broker], [topic], batch_size=10_000, add_config=config)
    counted = operators.flat_map_batch("count", operators.input("in", flow, source), count_all)
    operators.output("out", counted, TestingSink([]))
    run_main(flow)


def relay(broker: str, topic: str) -> None:
    """For each fetch, one transaction that tells how many were read. It decodes nothing.

    It is built on librdkafka, since aiokafka's consumer falls behind at half of our rate.
    """
    from confluent_kafka import Consumer, Producer

    common = {"bootstrap.servers": broker, "socket.nagle.disable": True}
    reading = {"group.id": topic, "auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 1}
    consumer = Consumer(common | reading)
    producer = Producer(
        common | {"transactional.id": topic, "linger.ms": 0, "retry.backoff.ms": 10}
    )
    consumer.subscribe([topic])
    producer.init_transactions()
    total = 0
    while True:
        if found := len(consumer.consume(100_000, timeout=0.001)):
            total += found
            producer.begin_transaction()
            producer.produce(f"{topic}.moves", b'{"requests":%d}' % total)
            producer.commit_transaction()


if __name__ == "__main__":
    # The collector's passes over short-lived records cost every Python consumer dearly.
    gc.set_threshold(200_000, 50, 50)
    {peer.__name__: peer for peer in (aiokafka, faust, quix, bytewax, relay)}[sys.argv[1]](
        *sys.argv[2:]
    )

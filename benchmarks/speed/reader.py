"""confluent-kafka reads a topic and decodes each record's node: `reader.py BROKER TOPIC`.

It prints `COUNT SECONDS` lines as it goes. It runs in an environment of its own, so it imports
nothing of ours.
"""

import gc
import sys
import time
import uuid

import msgspec
from confluent_kafka import Consumer


class Request(msgspec.Struct, gc=False):
    node: str


def read(broker: str, topic: str) -> None:
    decode, total = msgspec.json.Decoder(Request).decode, 0
    reading = {"auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": broker, "group.id": uuid.uuid4().hex} | reading)
    consumer.subscribe([topic])
    while True:
        records = consumer.consume(10_000, timeout=0.1)
        if nodes := [decode(record.value() or b"").node for record in records]:
            total += len(nodes)
            print(total, time.monotonic(), flush=True)


if __name__ == "__main__":
    # The collector's passes over short-lived records cost every Python consumer dearly.
    gc.set_threshold(200_000, 50, 50)
    read(*sys.argv[1:])

"""Long-running clients: their options, their errors, and starting and closing them safely."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from steadyfleet_pipeline.kafka.aiokafka_internals import close_client as close_client
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable

TIMEOUT_SECONDS = 20
"""aiokafka retries for ever. After this long without an answer, we make a new client instead."""

IDLE_FETCH_MS = 500
"""How long the broker keeps a fetch waiting for records. It answers at once when some arrive."""
FOLLOW_MS = 2000
"""The same for `follow_topic`, whose callers draw no conclusion from an empty answer."""

CLIENT_OPTIONS = {"request_timeout_ms": 15_000, "metadata_max_age_ms": 30_000}
PRODUCER_OPTIONS = CLIENT_OPTIONS | {
    "compression_type": "snappy",  # aiokafka runs lz4 at its slow level 9
    "max_batch_size": 256 << 10,
    "retry_backoff_ms": 50,
}
GROUP_OPTIONS = CLIENT_OPTIONS | {
    "session_timeout_ms": 6000,  # the least that a broker allows by default
    "heartbeat_interval_ms": 500,
    "rebalance_timeout_ms": 10_000,
    "auto_offset_reset": "none",
    "metadata_max_age_ms": 5000,  # how soon the group reads partitions that were added
    "fetch_max_wait_ms": IDLE_FETCH_MS,
    "fetch_max_bytes": 4 << 20,
}


@contextlib.asynccontextmanager
async def opened(client: Any) -> AsyncIterator[Any]:
    """Start a consumer or a producer, and close it after the block, even if the broker is down."""
    try:
        with client_cancellation_as_error():
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await client.start()
            yield client
    finally:
        await close_client(client)


@contextlib.contextmanager
def client_cancellation_as_error() -> Iterator[None]:
    """Raise a connection error for a `CancelledError` that was not aimed at the current task.

    aiokafka passes the cancellation of its own tasks on to callers, which would end them silently.
    """
    try:
        yield
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) is None or task.cancelling():
            raise
        raise errors.KafkaConnectionError("the client cancelled its request") from None


def is_transient(error: BaseException) -> bool:
    """True if the error is transient and worth retrying."""
    if isinstance(error, errors.KafkaError):
        permanent = isinstance(error, errors.UnsupportedCodecError)
        return not permanent and "AuthorizationFailed" not in type(error).__name__
    return isinstance(error, Unreachable | OSError)  # TimeoutError is an OSError.


def short_reason(error: BaseException) -> str:
    """A few words for the log. For Kafka's errors, whose texts are long, this is the class name."""
    if isinstance(error, errors.KafkaError | TimeoutError):
        return type(error).__name__
    return str(error).rstrip(".") or type(error).__name__


def fetched_recently(consumer: AIOKafkaConsumer, where: TopicPartition, seconds: float) -> bool:
    """True if the broker answered a fetch of the partition in the last `seconds`, even if empty.

    A consumer can stop fetching without raising an error. This tells that case from an idle topic.
    """
    return abs(time.time() - (consumer.last_poll_timestamp(where) or 0) / 1000) < seconds


async def read_range(
    consumer: AIOKafkaConsumer, where: TopicPartition, start: int, end: int
) -> list[Any]:
    """The records of an assigned partition from the offset `start` to just before `end`."""
    consumer.seek(where, start)
    records, deadline = [], time.monotonic() + TIMEOUT_SECONDS
    while await consumer.position(where) < end:
        if found := (await consumer.getmany(where, timeout_ms=50)).get(where):
            records += [record for record in found if record.offset < end]
            deadline = time.monotonic() + TIMEOUT_SECONDS
        elif time.monotonic() > deadline:
            raise errors.KafkaTimeoutError
    return records


async def follow_topic(
    connection: Connection, topic: str, offsets: dict[int, int], **options: Any
) -> AsyncGenerator[tuple[int, Sequence[Any]], None]:
    """Yield each partition's records as they arrive, and advance `offsets` past them."""
    consumer = connection.consumer(
        auto_offset_reset="earliest",
        fetch_max_wait_ms=FOLLOW_MS,
        **CLIENT_OPTIONS | options,
    )
    async with opened(consumer):
        partitions = [TopicPartition(topic, partition) for partition in offsets]
        consumer.assign(partitions)
        for where in partitions:
            consumer.seek(where, offsets[where.partition])
        began = time.monotonic()
        while True:
            for where, records in (await consumer.getmany(timeout_ms=FOLLOW_MS)).items():
                yield where.partition, records
                offsets[where.partition] = records[-1].offset + 1
            if time.monotonic() - began > TIMEOUT_SECONDS and not all(
                fetched_recently(consumer, where, TIMEOUT_SECONDS) for where in partitions
            ):
                raise TimeoutError

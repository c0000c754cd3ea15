"""Clients that run for a long time: their options, their errors, and closing them in any state."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors

from steadyfleet_pipeline.kafka.connection import Connection, Unreachable

CLOSE_SECONDS = 2
MAX_CANCELS = 10
PATIENCE_SECONDS = 20
"""aiokafka retries for ever. After this long without an answer, we start again instead."""

CLIENT = {"request_timeout_ms": 15_000, "metadata_max_age_ms": 30_000}
PRODUCER = CLIENT | {
    "compression_type": "snappy",  # aiokafka runs lz4 at its slow level 9
    "max_batch_size": 256 << 10,
    "retry_backoff_ms": 50,
}
GROUP = CLIENT | {
    "session_timeout_ms": 6000,  # the least that a broker allows by default
    "heartbeat_interval_ms": 500,
    "rebalance_timeout_ms": 10_000,
    "auto_offset_reset": "none",
    "fetch_max_wait_ms": 100,
    "fetch_max_bytes": 4 << 20,
}


@contextlib.asynccontextmanager
async def opened(client: Any) -> AsyncIterator[Any]:
    try:
        with own_cancels_only():
            async with asyncio.timeout(PATIENCE_SECONDS):
                await client.start()
            yield client
    finally:
        await discard(client)


async def discard(client: AIOKafkaConsumer | AIOKafkaProducer) -> None:
    """Close politely if that is quick. Either way, leave nothing that retries in the background.

    With the broker away, aiokafka's `stop` can wait for good, raise, or leave tasks behind.
    """
    if isinstance(client, AIOKafkaProducer):
        link, parts = client.client, [client._sender, client._message_accumulator]
    else:
        link, parts = client._client, [client._coordinator, client._fetcher]
    owners = {id(part) for part in (link, *parts) if part is not None}
    stopping = asyncio.create_task(client.stop())
    stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([stopping], timeout=CLOSE_SECONDS)
    stopping.cancel()
    for _ in range(MAX_CANCELS):  # Some of its tasks swallow one.
        if not (left := [task for task in asyncio.all_tasks() if _owner_of(task) in owners]):
            break
        for task in left:
            task.cancel()
        await asyncio.wait(left, timeout=0.05)
    link._sync_task = None
    with contextlib.suppress(Exception), own_cancels_only():
        await asyncio.wait_for(link.close(), CLOSE_SECONDS)


def _owner_of(task: asyncio.Task[Any]) -> int | None:
    frame = getattr(task.get_coro(), "cr_frame", None)
    if frame is None or not frame.f_globals["__name__"].startswith("aiokafka"):
        return None
    return id(frame.f_locals.get("self"))


@contextlib.contextmanager
def own_cancels_only() -> Iterator[None]:
    """aiokafka passes its own tasks' cancellations on. Taken for ours, they end a task unseen."""
    try:
        yield
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) is None or task.cancelling():
            raise
        raise errors.KafkaConnectionError("the client gave up") from None


def may_pass(error: BaseException) -> bool:
    """Whether an error is Kafka's weather, so that trying again is right."""
    if isinstance(error, errors.KafkaError):
        return "AuthorizationFailed" not in type(error).__name__
    return isinstance(error, Unreachable | OSError)  # TimeoutError is an OSError.


def cause(error: BaseException) -> str:
    """For the log. Kafka's own errors come with a paragraph each, and their names say enough."""
    if isinstance(error, errors.KafkaError | TimeoutError):
        return type(error).__name__
    return str(error).rstrip(".") or type(error).__name__


def heard_lately(consumer: AIOKafkaConsumer, where: TopicPartition, seconds: float) -> bool:
    """A consumer can fall silent with no error. This tells that from a silent topic."""
    return abs(time.time() - (consumer.last_poll_timestamp(where) or 0) / 1000) < seconds


async def following(
    connection: Connection, topic: str, offsets: dict[int, int]
) -> AsyncGenerator[tuple[int, Sequence[Any]], None]:
    """Each partition's records as they come. `offsets` is kept up to date, to resume from."""
    consumer = connection.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=250, **CLIENT)
    async with opened(consumer):
        places = [TopicPartition(topic, partition) for partition in offsets]
        consumer.assign(places)
        for where in places:
            consumer.seek(where, offsets[where.partition])
        began = time.monotonic()
        while True:
            for where, records in (await consumer.getmany(timeout_ms=1000)).items():
                yield where.partition, records
                offsets[where.partition] = records[-1].offset + 1
            if time.monotonic() - began > PATIENCE_SECONDS and not all(
                heard_lately(consumer, where, PATIENCE_SECONDS) for where in places
            ):
                raise TimeoutError

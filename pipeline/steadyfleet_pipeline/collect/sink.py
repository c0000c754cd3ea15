"""The topic that `collect` writes to, with one producer for all requests."""

import asyncio
import logging
from collections.abc import Iterable

from aiokafka import AIOKafkaProducer, errors

from steadyfleet_pipeline.kafka.clients import (
    PRODUCER_OPTIONS,
    client_cancellation_as_error,
    is_transient,
    opened,
    short_reason,
)
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.kafka.writer import TopicWriter, ensure_topic

log = logging.getLogger(__name__)

WRITE_SECONDS = 8
"""Less than the 10 s after which OpenTelemetry's exporters stop waiting for an answer."""
RETRY_SECONDS = 0.5


class NotWritten(Exception):
    """Kafka has not confirmed the records, though it may have some of them."""


class Sink:
    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self._topic = connection, topic
        self._producer: AIOKafkaProducer = None
        self._partitions = 1
        self._connected, self._failed = asyncio.Event(), asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return self._connected.is_set()

    async def write(self, records: Iterable[tuple[bytes | None, bytes]]) -> None:
        """Return once Kafka has all of these keys and values. A short outage is waited out."""
        producer = None
        try:
            with client_cancellation_as_error():
                async with asyncio.timeout(WRITE_SECONDS):
                    await self._connected.wait()
                    producer = self._producer
                    writer = TopicWriter(producer, self._topic, self._partitions)
                    for key, value in records:
                        while not writer.offer(value, key):
                            await writer.send()
                    await writer.flush()
        except (errors.KafkaError, TimeoutError) as error:
            if producer is self._producer and self.is_connected:
                log.error("Kafka takes no events (%s). Senders get 503.", short_reason(error))
                self._connected.clear()
                self._failed.set()
            raise NotWritten from None

    async def keep_connected(self) -> None:
        """Make a new producer after each failed write, since the old one may retry for ever.

        Raises Failure if the first connection fails, or if a later one is refused.
        """
        while True:
            try:
                await self._connect_until_failure()
            except (Unreachable, OSError, errors.KafkaError) as error:
                if self._producer is None or not is_transient(error):
                    raise self._connection.failure(error) from None
            await asyncio.sleep(RETRY_SECONDS)

    async def _connect_until_failure(self) -> None:
        await ensure_topic(self._connection, self._topic)
        self._partitions = await self._connection.partitions(self._topic)
        async with opened(self._connection.producer(**PRODUCER_OPTIONS)) as producer:
            if self._producer is not None:
                log.info("Kafka answers again.")
            self._producer = producer
            self._failed.clear()
            self._connected.set()
            await self._failed.wait()

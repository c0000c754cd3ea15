"""The topic that `follow` writes. Its last committed step is the only state that `follow` has."""

import asyncio
from collections.abc import Sequence
from datetime import datetime

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.clients import (
    CLIENT_OPTIONS,
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    opened,
    read_range,
)
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.writer import ensure_topic
from steadyfleet_pipeline.prometheus.demand import SPAN_HEADER, DemandQuery
from steadyfleet_pipeline.prometheus.steps import Labels, Step

FORMAT = b"1"
FIRST_LOOK_BACK = 256


class SumsTopic:
    """Writes whole steps to partition 0, each exactly once, however many writers there are."""

    def __init__(self, connection: Connection, topic: str, query: DemandQuery) -> None:
        self._connection, self._query = connection, query
        self._where = TopicPartition(topic, 0)
        self._headers = [("steadyfleet-sums", FORMAT), (SPAN_HEADER, b"%d" % query.span)]

    async def open(self) -> tuple[Step | None, bool]:
        """Create the topic if it is missing. Returns its last step, and whether records expired."""
        await ensure_topic(self._connection, self._where.topic)
        return await self._last_step()

    async def append(self, steps: Sequence[Step], after: Step | None) -> Step | None:
        """Write these steps, unless the topic has gone on since `after`. Returns its last step.

        1. Starting the producer fences every other writer, and ends its open transaction.
        2. So the last step that is then read stays the last, unless we are fenced in turn.
        3. The steps are committed together. After a crash, the topic has all of them or none.
        """
        topic = self._where.topic
        producer = self._connection.producer(transactional_id=f"{topic}.follow", **PRODUCER_OPTIONS)
        async with opened(producer):
            last, _ = await self._last_step()
            if last and (after is None or last.time != after.time):
                return last
            async with asyncio.timeout(2 * TIMEOUT_SECONDS):
                await producer.begin_transaction()
                sent = [
                    await producer.send(topic, value, partition=0, headers=self._headers)
                    for step in steps
                    for value in self._query.records(step)
                ]
                await asyncio.gather(*sent)
                await producer.commit_transaction()
        return steps[-1]

    async def _last_step(self) -> tuple[Step | None, bool]:
        where = self._where
        consumer = self._connection.consumer(fetch_max_wait_ms=50, **CLIENT_OPTIONS)
        async with opened(consumer), asyncio.timeout(2 * TIMEOUT_SECONDS):
            consumer.assign([where])
            first = (await consumer.beginning_offsets([where]))[where]
            end = (await consumer.end_offsets([where]))[where]
            look_back = FIRST_LOOK_BACK
            while True:
                start = max(first, end - look_back)
                steps = self._steps(await read_range(consumer, where, start, end))
                if len(steps) > 1 or start == first:  # Then the last step was read whole.
                    return (steps[-1] if steps else None), first > 0
                look_back *= 4

    def _steps(self, records: Sequence[ConsumerRecord]) -> list[Step]:
        by_time: dict[str, dict[Labels, float]] = {}
        absent_steps: dict[str, dict[Labels, int]] = {}
        try:
            for record in records:
                if list(record.headers) != self._headers:
                    raise ValueError
                fields = msgspec.json.decode(record.value)
                time, value = map(fields.pop, (self._query.time_field, self._query.weight_field))
                fields.pop("held", None)
                absent = fields.pop("absent_steps", None)
                by_time.setdefault(time, {})[labels := tuple(sorted(fields.items()))] = value
                if absent is not None:
                    absent_steps.setdefault(time, {})[labels] = absent
        except (ValueError, KeyError):
            raise Failure(
                f"{self._where.topic} holds records that `follow` did not write with this"
                " --row-span, --time-field and --weight-field. Name a new topic with --topic."
            ) from None
        return [
            Step(
                round(datetime.fromisoformat(time).timestamp() * 1000),
                values,
                absent_steps=absent_steps.get(time, {}),
            )
            for time, values in by_time.items()
        ]

"""Reading a topic up to its present end: all of it for `replay`, its latest part for `init`."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, errors

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.event_time.watermarks import source_name
from steadyfleet_pipeline.kafka.clients import read_range
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.recording.timeline import Timeline

MAX_RECORDS = 50_000
STALL_SECONDS = 60
SAMPLE_RECORDS = 50_000
SAMPLE_BYTES = 128 << 20


def read_topic(
    connection: Connection,
    topic: str,
    rules: Rules,
    uses_time: bool,
    progress: Progress | None = None,
    row_span: int = 0,
    offsets: list[range] | None = None,
) -> Iterator[Batch]:
    """The committed requests, merged by a `Timeline` as in a live run, and ready to be fed.

    It joins no group and commits nothing. What is written after the call begins is left out.
    `offsets` says what to read of each partition. An empty list is filled with all that it has.
    """
    decoder, offsets = RecordDecoder(rules, topic), [] if offsets is None else offsets
    batches = _read(connection, topic, decoder, uses_time, progress, row_span, offsets)

    async def step() -> Batch | None:
        return await anext(batches, None)

    with asyncio.Runner() as runner:
        try:
            while (batch := runner.run(step())) is not None:
                yield batch
        finally:
            runner.run(batches.aclose())


async def _read(
    connection: Connection,
    topic: str,
    decoder: RecordDecoder,
    uses_time: bool,
    progress: Progress | None,
    row_span: int,
    offsets: list[range],
) -> AsyncGenerator[Batch, None]:
    partitions = [TopicPartition(topic, n) for n in range(await connection.partitions(topic))]
    consumer = connection.consumer(auto_offset_reset="none", fetch_max_wait_ms=100)
    async with connection.started(consumer):
        consumer.assign(partitions)
        present_ends = await consumer.end_offsets(partitions)
        if not offsets:
            starts = await consumer.beginning_offsets(partitions)
            offsets += [range(starts[p], present_ends[p]) for p in partitions]
        ranges = dict(zip(partitions, offsets, strict=False))
        if len(ranges) < len(offsets) or any(r.stop > present_ends[p] for p, r in ranges.items()):
            raise Failure(f"{topic} does not have all of those offsets. Leave out ?offsets=...")
        partitions = list(ranges)
        consumer.assign(partitions)
        positions = {partition: each.start for partition, each in ranges.items()}
        ends = {partition: each.stop for partition, each in ranges.items()}
        for partition, start in positions.items():
            consumer.seek(partition, start)
        first = sum(positions.values())
        names = {source_name(*partition): partition for partition in partitions}
        timeline = Timeline(list(names), uses_time, row_span)
        unfinished, progress_at = list(partitions), time.monotonic()
        while unfinished:
            ended = [p for p in unfinished if positions[p] >= ends[p]]
            for partition in ended:
                unfinished.remove(partition)
                consumer.pause(partition)
                yield timeline.close(source_name(*partition))
            if ended:
                continue
            wanted = [names[name] for name in timeline.awaited()] or unfinished
            found = await _fetch(consumer, wanted)
            for partition in wanted:
                if records := found.get(partition):
                    if records[-1].offset >= ends[partition]:
                        records = [r for r in records if r.offset < ends[partition]]
                    yield timeline.add(source_name(*partition), decoder.decode(records))
                # Transaction markers and aborted records may follow the last record.
                position = min(await consumer.position(partition), ends[partition])
                if position > positions[partition]:
                    positions[partition], progress_at = position, time.monotonic()
            if time.monotonic() - progress_at > STALL_SECONDS:
                raise errors.KafkaTimeoutError
            if progress:
                progress(sum(positions.values()) - first, sum(ends.values()) - first)


async def latest_records(
    connection: Connection, topic: str
) -> tuple[list[list[ConsumerRecord]], list[bool]]:
    """Each partition's latest committed records, and whether it has earlier ones too."""
    partitions = [TopicPartition(topic, n) for n in range(await connection.partitions(topic))]
    consumer = connection.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=50)
    async with connection.started(consumer):
        consumer.assign(partitions)
        firsts = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
        samples, cut = [], []
        for partition in partitions:
            records: list[ConsumerRecord] = []
            start, size, step = ends[partition], 0, 16
            # Go back in growing steps, since records with prompts in them can be very large.
            while start > firsts[partition] and (
                max(len(records) / SAMPLE_RECORDS, size / SAMPLE_BYTES) * len(partitions) < 0.5
            ):
                end, start, step = start, max(firsts[partition], start - step), step * 2
                earlier = await read_range(consumer, partition, start, end)
                size += sum(len(record.value or b"") for record in earlier)
                records = earlier + records
            samples.append(records)
            cut.append(start > firsts[partition])
    return samples, cut


async def _fetch(
    consumer: AIOKafkaConsumer, partitions: list[TopicPartition]
) -> dict[TopicPartition, list[ConsumerRecord]]:
    try:
        return dict(await consumer.getmany(*partitions, timeout_ms=100, max_records=MAX_RECORDS))
    except errors.OffsetOutOfRangeError:
        raise Failure(
            f"{partitions[0].topic}: records were deleted before they could be read."
            " Run it again with no ?offsets=..., or give the topic a longer retention."
        ) from None

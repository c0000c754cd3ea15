"""Intake's consumer group: fetch from the request topics, decode, and write to the journal."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition, errors

from steadyfleet_pipeline.event_time.idle import IdleDetector
from steadyfleet_pipeline.event_time.outliers import JUMP_MS
from steadyfleet_pipeline.event_time.watermarks import source_name
from steadyfleet_pipeline.kafka.aiokafka_internals import MAX_RECORDS, RawFetcher
from steadyfleet_pipeline.kafka.clients import (
    GROUP_OPTIONS,
    IDLE_FETCH_MS,
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    client_cancellation_as_error,
    opened,
)
from steadyfleet_pipeline.kafka.clock import NO_TIMESTAMP
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.intake.encoder import JournalEncoder, JournalWrite
from steadyfleet_pipeline.live.intake.feedback import PlacerFeedback
from steadyfleet_pipeline.live.intake.input_topics import InputTopics
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.live.intake.rejected_topic import RejectedRecords
from steadyfleet_pipeline.live.intake.startup import StartupSettings
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.reading.batch import Batch, empty
from steadyfleet_pipeline.reading.records import RecordDecoder

log = logging.getLogger(__name__)

FETCH_MS, HEARTBEAT_MS = 100, 500
SILENT_SECONDS, SILENT_HEARTBEAT_MS = 5, 2000
"""Once no worker of the group has had a request for this long, heartbeats are this far apart."""
DISCONNECTED_MS = 5000
MAINTENANCE_SECONDS, SILENT_MAINTENANCE_SECONDS = 1, 2
PLACER_WAIT_SECONDS = 0.02

_Decoded = dict[TopicPartition, tuple[list[Any], Batch]]


@dataclass(slots=True)
class _AssignedPartition:
    source: str
    start: Position
    read: int
    """The consumer's position."""
    idle: IdleDetector = field(default_factory=IdleDetector)
    lag: int | None = None
    paused: bool = False


_Assignment = dict[TopicPartition, _AssignedPartition]


class IntakeService(ConsumerRebalanceListener):  # type: ignore[misc]
    """After any error, `run` may be called again, and goes on from the committed offsets."""

    def __init__(
        self, config: WorkerConfig, partitions: int, placer_idle: asyncio.Event, health: Health
    ) -> None:
        updates = config.settings_updates(partitions)
        self.feedback = PlacerFeedback(config, updates)
        self.rejected = RejectedRecords(
            config.connection, config.topics.rejected, health, config.rules.show_content
        )
        self.stopping = False
        self.has_broker = True
        self._config, self._placer_idle, self._health = config, placer_idle, health
        self._startup = StartupSettings(updates, self.feedback)
        self._inputs = InputTopics(config, self.feedback.backpressure, health)
        self._decoders = {topic: RecordDecoder(config.rules, topic) for topic in config.inputs}
        self._encoder = JournalEncoder(config.input_group, config.fleets, list(updates), partitions)
        self._consumer: Any = None
        self._producer: Any = None
        self._assigned: list[TopicPartition] | None = None
        """None during a rebalance."""
        self._reading: _Assignment | None = None
        """None until the starting offsets of the assigned partitions are committed."""
        self._journaled: dict[TopicPartition, Position] = {}
        self._committed: dict[TopicPartition, Position] = {}
        self._clock = config.connection.clock
        self._heartbeat_at, self._traffic_at = 0, 0.0

    async def run(self) -> None:
        config, connection, health = self._config, self._config.connection, self._health
        self._assigned, self._reading, self._journaled = None, None, {}
        health.intake.waiting = "is joining its group"
        consumer = self._consumer = connection.consumer(
            group_id=config.intake_group, **GROUP_OPTIONS
        )
        try:
            async with (
                opened(connection.producer(**PRODUCER_OPTIONS)) as self._producer,
                opened(consumer),
                asyncio.TaskGroup() as tasks,
            ):
                fetcher = RawFetcher(consumer)
                await self._inputs.describe(consumer)
                await self._inputs.check(consumer)
                maintenance = tasks.create_task(self._maintain())
                write_settings = partial(self._write, timestamp=NO_TIMESTAMP)
                # No record may be read by the input rules of settings that are then refused.
                while not (self.stopping or await self._startup.advance(write_settings)):
                    health.intake.blocked_at = time.monotonic()
                if not self.stopping:
                    health.settings_accepted = True
                    # A broker may create a missing topic that is subscribed to by name.
                    pattern = f"^({'|'.join(map(re.escape, config.inputs))})$"
                    consumer.subscribe(pattern=pattern, listener=self)
                    await self._poll(fetcher)
                maintenance.cancel()
                await self._commit_offsets()
        finally:
            health.input_lag, health.intake.waiting = {}, "is reconnecting"

    async def on_partitions_revoked(self, revoked: object) -> None:
        self._assigned = self._reading = None
        self._health.input_lag, self._health.intake.waiting = {}, "is rejoining its group"
        await self._commit_offsets()
        self._journaled = {}

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._assigned, self._reading = sorted(assigned), None
        for partition in assigned:
            # A placeholder, so that aiokafka looks up no offset. `_start_reading` seeks properly.
            self._consumer.seek(partition, 0)
            self._consumer.pause(partition)

    async def _poll(self, fetcher: RawFetcher) -> None:
        loop, stage = asyncio.get_running_loop(), self._health.intake
        async with asyncio.timeout(TIMEOUT_SECONDS) as timeout:
            while not self.stopping:
                if self._assigned is None:
                    await fetcher.fetch(20)  # This waits for the group, and raises its errors.
                    continue
                if self._reading is None:
                    await self._start_reading(self._assigned)
                    continue
                found = await fetcher.fetch(IDLE_FETCH_MS if self._is_silent() else FETCH_MS)
                if found:
                    self._traffic_at = time.monotonic()
                await self._wait_for_placer()
                if found and self._config.rules.registry:
                    # Decoding may wait for the registry, and the groups' heartbeats cannot wait.
                    decoded = await asyncio.to_thread(self._decode, found)
                else:
                    decoded = self._decode(found)
                if (reading := self._reading) is None:
                    continue
                if (wall := self._clock.now()) < self._heartbeat_at - JUMP_MS:
                    # The clock was set back, so the partitions' watermarks are in the future.
                    self._reading, self._journaled = None, {}
                    continue
                await self._journal(reading, decoded, wall)
                active = [each for each in reading.values() if not each.paused]
                if all(wall - each.idle.answered_at < DISCONNECTED_MS for each in active):
                    if len(active) < len(reading) and not found:
                        stage.blocked_at = time.monotonic()
                    else:
                        stage.progress_at = time.monotonic()
                    timeout.reschedule(loop.time() + TIMEOUT_SECONDS)
                del found, decoded  # Otherwise the next fetch would double the memory.

    def _is_silent(self) -> bool:
        return time.monotonic() - max(self._traffic_at, self.feedback.traffic_at) > SILENT_SECONDS

    async def _wait_for_placer(self) -> None:
        """Unless we are behind, wait up to 20 ms so that decoding does not delay a commit."""
        lag = sum(each.lag or 0 for each in (self._reading or {}).values())
        if lag < MAX_RECORDS and not self._placer_idle.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(PLACER_WAIT_SECONDS):
                    await self._placer_idle.wait()

    def _decode(self, found: dict[TopicPartition, list[Any]]) -> _Decoded:
        return {key: (some, self._decoders[key.topic].decode(some)) for key, some in found.items()}

    async def _journal(self, reading: _Assignment, found: _Decoded, wall: int) -> None:
        """Write what was fetched to the journal, and a heartbeat if one is due."""
        consumer, encoder = self._consumer, self._encoder
        writes: list[JournalWrite] = []
        error = round(self._clock.machine_error())
        # `consumer.position` returns at once for a partition that has a position. So this loop
        # never yields, and no rebalance can change the positions while it runs.
        for partition, each in reading.items():
            position, end = await consumer.position(partition), consumer.highwater(partition)
            records, batch = found.get(partition) or ([], empty())
            each.lag = None if end is None else max(0, end - position)
            polled_at = consumer.last_poll_timestamp(partition)  # by this machine's clock
            answered_at = polled_at - error if polled_at else 0
            each.idle.fetched(answered_at, len(batch), position, end)
            if each.idle.has_no_backlog(wall):
                self._health.clocks.measure(partition, each.source, batch, wall)
                encoder.note_no_backlog(each.source, wall)
            ranges, first = [], encoder.position(each.source).offset
            if position > each.read:
                ranges.append(encoder.add(each.source, records, batch, position, wall))
                each.read = position
            if each.idle.is_idle(wall) or encoder.must_flush(each.source):
                ranges += filter(None, [encoder.flush(each.source, wall)])
            for encoded in ranges:
                writes += encoded.writes
                self.rejected.add(partition.topic, partition.partition, encoded)
            journaled = encoder.position(each.source).offset, sum(len(one.batch) for one in ranges)
            self.feedback.backpressure.journaled(each.source, first, *journaled)
        interval = SILENT_HEARTBEAT_MS if self._is_silent() else HEARTBEAT_MS
        if reading and abs(wall - self._heartbeat_at) >= interval:
            self._heartbeat_at = wall
            writes += self._heartbeat(reading.values(), wall)
        positions = {key: encoder.position(each.source) for key, each in reading.items()}
        self._health.input_lag = {
            k: each.lag for k, each in reading.items() if each.lag is not None
        }
        self._apply_backpressure(reading)
        await self._write(writes)
        if reading is self._reading:
            self._journaled = positions

    def _heartbeat(
        self, partitions: Collection[_AssignedPartition], wall: int
    ) -> list[JournalWrite]:
        caught_up = {each.source: each.idle for each in partitions if each.idle.is_caught_up(wall)}
        idle = [source for source, detector in caught_up.items() if detector.is_idle(wall)]
        return self._encoder.heartbeat(
            self._inputs.sizes(),
            idle,
            stable=all(each.has_stable_connection() for each in caught_up.values()),
            wall=min((each.answered_at for each in caught_up.values()), default=wall),
            caught_up=[source for source in caught_up if source not in idle],
            backlogged=[each.source for each in partitions if each.source not in caught_up],
        )

    def _apply_backpressure(self, reading: _Assignment) -> None:
        read = {it.source: (it.start.log, it.start.offset, it.read) for it in reading.values()}
        to_pause = self.feedback.backpressure.to_pause(read, sum(self._inputs.sizes().values()))
        for partition, each in reading.items():
            if each.paused != (each.source in to_pause):
                each.paused = not each.paused
                (self._consumer.pause if each.paused else self._consumer.resume)(partition)

    async def _write(self, writes: Iterable[JournalWrite], timestamp: int | None = None) -> None:
        send = partial(self._producer.send, self._config.topics.journal)
        timestamp = timestamp or self._clock.now()
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await asyncio.gather(*[await send(value, None, n, timestamp) for n, value in writes])

    async def _start_reading(self, assigned: list[TopicPartition]) -> None:
        """Find where to start in newly assigned partitions, and commit that before reading."""
        consumer = self._consumer
        starts = await self._inputs.starting_positions(consumer, assigned)
        try:
            if starts and assigned is self._assigned:
                await consumer.commit({key: (p.offset, p.metadata()) for key, p in starts.items()})
        except (errors.CommitFailedError, errors.IllegalStateError):
            await asyncio.sleep(0.1)
            return
        if assigned is not self._assigned:
            return
        wall = self._heartbeat_at = self._clock.now()
        reading, writes = {}, self._heartbeat([], wall) if starts else []
        for partition, start in starts.items():
            source = source_name(*partition)
            reading[partition] = _AssignedPartition(source, start, start.offset)
            writes += self._encoder.start(source, start.credible_at(wall), wall)
            consumer.seek(partition, start.offset)
            consumer.resume(partition)
        self._reading, self._health.intake.waiting = reading, None
        self._committed, self._traffic_at = starts, time.monotonic()
        await self._write(writes)
        named = [f"{each.source} from offset {each.start.offset}" for each in reading.values()]
        more = f" and {len(named) - 8} more" if len(named) > 8 else ""
        log.info("Reading %s%s.", ", ".join(named[:8]) or "nothing, as a standby", more)

    async def _maintain(self) -> None:
        with client_cancellation_as_error():
            while True:
                is_calm = self.has_broker and self._is_silent()
                await asyncio.sleep(SILENT_MAINTENANCE_SECONDS if is_calm else MAINTENANCE_SECONDS)
                self.rejected.alarm.check()
                self._clock.check()
                self._health.clocks.check(self._clock.now())
                self.has_broker = await self._inputs.check(self._consumer)
                self._health.report_broker(up=self.has_broker)
                if self.has_broker:
                    await self._commit_offsets()

    async def _commit_offsets(self) -> None:
        """If this fails, some requests are written twice, and the placer drops the repeats."""
        positions = self._journaled
        if positions and positions != self._committed:
            offsets = {key: (p.offset, p.metadata()) for key, p in positions.items()}
            with (
                contextlib.suppress(errors.KafkaError, TimeoutError),
                client_cancellation_as_error(),
            ):
                await asyncio.wait_for(self._consumer.commit(offsets), 2)
                self._committed = positions

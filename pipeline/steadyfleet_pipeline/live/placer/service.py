"""The placer's consumer group, which runs a `PartitionProcessor` for each assigned partition."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable
from functools import partial
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition, errors

from steadyfleet_pipeline.event_time.watermarks import source_name
from steadyfleet_pipeline.kafka.clients import (
    GROUP_OPTIONS,
    IDLE_FETCH_MS,
    TIMEOUT_SECONDS,
    client_cancellation_as_error,
    is_transient,
    opened,
)
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.live.monitor.partition import PartitionMonitor
from steadyfleet_pipeline.live.placer.context import ProcessorContext
from steadyfleet_pipeline.live.placer.processor import MAX_ENTRIES, PartitionProcessor
from steadyfleet_pipeline.live.placer.record_queue import PartitionRevoked, RecordQueue
from steadyfleet_pipeline.live.placer.recovery import Superseded
from steadyfleet_pipeline.live.storage.kafka import KafkaReader, KafkaWriter, clock_setter

log = logging.getLogger(__name__)

CHECK_SECONDS = 0.04
DRAIN_SECONDS = 2
MAX_RETRY_SECONDS = 2
GROUP_OFFSET_SECONDS = 5
JOURNAL_FETCH_MS = 1000
"""How long a fetch waits at the broker. While requests come, intake's heartbeats end it sooner."""


class PlacerService(ConsumerRebalanceListener):  # type: ignore[misc]
    """After any error, `run` may be called again, and restores the partitions anew."""

    def __init__(self, config: WorkerConfig, context: ProcessorContext, health: Health) -> None:
        self.stopping = False
        self.idle = asyncio.Event()
        """Set while no processor is processing or committing."""
        self.idle.set()
        self._config, self._context, self._health = config, context, health
        self._consumer: Any = None
        self._queues: dict[TopicPartition, RecordQueue] = {}
        self._tasks: dict[TopicPartition, asyncio.Task[None]] = {}
        self._monitors: dict[TopicPartition, PartitionMonitor] = {}
        self._busy: set[TopicPartition] = set()
        self._task_group: asyncio.TaskGroup | None = None
        self._rebalancing = True

    async def run(self) -> None:
        """Be a member of the group until `stopping` is set, or until Kafka fails."""
        topics, self._rebalancing = self._config.topics, True
        self._health.placer.waiting = "is joining its group"
        group = f"{topics.group}.placer"
        options = GROUP_OPTIONS | {"fetch_max_wait_ms": JOURNAL_FETCH_MS}
        consumer = self._consumer = self._config.connection.consumer(group_id=group, **options)
        try:
            async with opened(consumer), asyncio.TaskGroup() as self._task_group:
                try:
                    consumer.subscribe([topics.journal], listener=self)
                    offsets = self._task_group.create_task(self._commit_group_offsets())
                    await self._poll()
                    offsets.cancel()
                    for queue in self._queues.values():
                        if queue.next_offset is not None:
                            queue.close()
                finally:
                    self._task_group = None
                    self._revoke(queue for queue in self._queues.values() if not queue.closed)
        finally:
            self._queues, self._tasks, self._monitors, self._health.partitions = {}, {}, {}, {}
            self._health.placer.waiting = "is reconnecting"

    def on_partitions_revoked(self, revoked: object) -> None:
        # The processors go on, since most partitions come back to us. If one does not come back,
        # its new processor fences ours.
        self._rebalancing = True
        for queue in self._queues.values():
            queue.assigned = False
        self._report_health()

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        if self._task_group is None:
            return
        self._rebalancing = False
        self._revoke(self._queues[partition] for partition in self._queues.keys() - assigned)
        for partition in sorted(assigned):
            if partition not in self._queues:
                queue = self._queues[partition] = RecordQueue(
                    self._consumer, partition, self._set_busy
                )
                monitor = self._monitors[partition] = PartitionMonitor(self._config, self._health)
                self._tasks[partition] = self._task_group.create_task(self._process(queue, monitor))
            queue = self._queues[partition]
            queue.assigned = True
            queue.reset(queue.next_offset)
        self._report_health()

    def _revoke(self, queues: Iterable[RecordQueue]) -> None:
        # Cancelling is not enough: a timeout that expires at the same moment swallows it, and the
        # task would go on fencing the partition's new processor.
        for queue in list(queues):
            queue.close(revoked=True)
            self._tasks.pop(queue.partition).cancel()
            del self._queues[queue.partition], self._monitors[queue.partition]

    async def _poll(self) -> None:
        """Hand the consumer's records to the partitions' queues."""
        loop, consumer = asyncio.get_running_loop(), self._consumer
        stop_at, checked_at = None, 0.0
        async with asyncio.timeout(TIMEOUT_SECONDS) as timeout:
            while True:
                # While nothing is about to change, an idle worker has no reason to wake often.
                is_steady = not (self.stopping or self._health.placer.waiting)
                wait = IDLE_FETCH_MS if is_steady else 50
                found = await consumer.getmany(timeout_ms=wait, max_records=MAX_ENTRIES)
                for partition in found.keys() & self._queues.keys():
                    self._queues[partition].add(found[partition])
                if loop.time() - checked_at < CHECK_SECONDS:
                    continue
                checked_at, queues = loop.time(), self._queues.values()
                self._report_health()
                if not self._rebalancing and all(queue.is_connected(5) for queue in queues):
                    timeout.reschedule(checked_at + TIMEOUT_SECONDS)
                if self.stopping:
                    stop_at = stop_at or checked_at + DRAIN_SECONDS
                    if checked_at > stop_at or not any(queue.lag() for queue in queues):
                        return

    async def _process(self, queue: RecordQueue, monitor: PartitionMonitor) -> None:
        """Run the partition's processor, and after a transient error a new one."""
        connection, topics, delay = self._config.connection, self._config.topics, 0.1
        name, number = source_name(*queue.partition), queue.partition.partition
        while not queue.closed:
            # The reader first reads the marker of the writer's fence.
            reader = KafkaReader(connection, topics, number, clock_setter(connection, topics))
            writer = KafkaWriter(
                connection, topics, number, partial(self._confirm, queue.partition)
            )
            processor = PartitionProcessor(name, reader, writer, self._context, monitor)
            try:
                with client_cancellation_as_error():
                    await processor.run(queue)
            except PartitionRevoked:
                pass
            except Exception as error:
                if not (is_transient(error) or isinstance(error, Superseded)):
                    raise
                was_restored = queue.next_offset is not None
                monitor.failed(name, error, was_restored)
                delay = 0.1 if was_restored else min(2 * delay, MAX_RETRY_SECONDS)
            finally:
                queue.reset(None)
                monitor.forget_fleets()
                await asyncio.gather(reader.close(), writer.close())
            if not queue.closed:
                await asyncio.sleep(delay)

    async def _confirm(self, partition: TopicPartition) -> None:
        """Raise unless we are a member of the group's present generation, which a commit needs."""
        offset = await self._consumer.committed(partition)
        await self._consumer.commit({partition: offset or 0})

    async def _commit_group_offsets(self) -> None:
        """We never resume from the group's offsets. They are for tools that watch consumer lag."""
        while True:
            await asyncio.sleep(GROUP_OFFSET_SECONDS)
            offsets = {p: q.next_offset for p, q in self._queues.items() if q.next_offset}
            if offsets and not self._rebalancing:
                with (
                    contextlib.suppress(errors.KafkaError, TimeoutError),
                    client_cancellation_as_error(),
                ):
                    await asyncio.wait_for(self._consumer.commit(offsets), GROUP_OFFSET_SECONDS)

    def _set_busy(self, partition: TopicPartition, busy: bool) -> None:
        (self._busy.add if busy else self._busy.discard)(partition)
        (self.idle.clear if self._busy else self.idle.set)()

    def _report_health(self) -> None:
        health, monitors = self._health, self._monitors
        for partition, queue in self._queues.items():
            waits_for_input = partition not in self._busy and queue.is_connected(2)
            monitors[partition].update(queue.lag() or 0, waits_for_input and queue.lag() == 0)
        health.partitions = {p.partition: m.health for p, m in monitors.items() if m.restored}
        if self._rebalancing:
            health.placer.waiting = "is joining its group"
            return
        restored = len(health.partitions) == len(monitors)
        health.placer.waiting = None if restored else "is restoring a fleet"
        progress = (monitor.progress_at for monitor in monitors.values())
        health.placer.progress_at = min(progress, default=time.monotonic())

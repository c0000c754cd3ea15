"""The request topics: their ids and sizes, and where to start reading their partitions."""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import Any

from aiokafka import TopicPartition, errors

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.event_time.watermarks import source_name
from steadyfleet_pipeline.kafka.aiokafka_internals import describe_topics
from steadyfleet_pipeline.kafka.clients import CLIENT_OPTIONS
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.intake.backpressure import Backpressure
from steadyfleet_pipeline.live.intake.position import (
    LogExtent,
    Position,
    choose_start,
    saved_position,
)
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.live.storage.topics import PARTITIONED_BY_FLEET

log = logging.getLogger(__name__)

MISSING_SECONDS = 10
"""How long a request topic may be absent, as while it is being recreated."""


class InputChanged(Exception):
    """A topic was deleted or recreated. Intake restarts, and finds out what was lost."""


class InputTopics:
    """Asks the broker about the request topics, through intake's consumer."""

    def __init__(self, config: WorkerConfig, backpressure: Backpressure, health: Health) -> None:
        self._config, self._backpressure, self._health = config, backpressure, health
        self._topics: dict[str, tuple[str, int]] = {}
        """Each topic's id and partition count."""
        self._own_ids: dict[str, str] = {}
        self._has_started = False

    def sizes(self) -> dict[str, int]:
        return {topic: count for topic, (_, count) in self._topics.items()}

    async def describe(self, consumer: Any) -> None:
        names, began = self._config.inputs, time.monotonic()
        while len(found := await describe_topics(consumer, names)) < len(names):
            if time.monotonic() - began > MISSING_SECONDS:
                gone = next(topic for topic in names if topic not in found)
                if self._config.accept_loss:
                    raise InputChanged(f"the topic {gone} is gone")
                raise Failure(f"the topic {gone} was deleted. Create it, or change --topic.")
            await asyncio.sleep(0.2)
        self._topics = found

    async def check(self, consumer: Any) -> bool:
        """Notice topics, ours included, that were deleted or recreated.

        Returns False if the broker does not answer.
        """
        own = [self._config.topics[kind] for kind in PARTITIONED_BY_FLEET]
        try:
            found = await describe_topics(consumer, (*self._config.inputs, *own))
        except errors.KafkaError:
            return False
        for topic in own:
            if topic not in found:  # The worker checks again before it stops.
                raise InputChanged(f"the topic {topic} is gone")
            # A broker may create a missing topic as soon as we write to it, with wrong settings.
            if self._own_ids.setdefault(topic, id_ := found.pop(topic)[0]) != id_:
                raise Failure(
                    f"the topic {topic} was deleted, and then created anew. If the broker did that"
                    " by itself, delete it once more. Start again, to recover what can be."
                )
        for topic, (id_, _) in self._topics.items():
            if topic not in found or found[topic][0] != id_:
                raise InputChanged(f"the topic {topic} was deleted or recreated")
        return True

    async def starting_positions(
        self, consumer: Any, assigned: Sequence[TopicPartition]
    ) -> dict[TopicPartition, Position]:
        await self.describe(consumer)
        if not assigned:
            return {}
        config, processed = self._config, self._backpressure.processed
        saved = await self._committed_offsets()
        firsts = await consumer.beginning_offsets(assigned)
        ends = await consumer.end_offsets(assigned)
        sizes = [(k.topic, p.partitions) for k, it in saved.items() if (p := saved_position(*it))]
        if saved and config.start_was_given and not self._has_started:
            log.info("Resuming: --from is for a group's first run. A new --group starts over.")
        starts, self._has_started = {}, True
        for key in assigned:
            source = source_name(*key)
            extent = LogExtent(*self._topics[key.topic], firsts[key], ends[key])
            # A partition that was added after the group's first run is read from its start.
            is_new = any(topic == key.topic and count <= key.partition for topic, count in sizes)
            is_new |= processed(source_name(key.topic, 0)) is not None and not sizes
            latest = config.options.from_ == "latest" and not is_new
            start = choose_start(saved.get(key), processed(source), extent, latest)
            if start.loss:
                resume = f"from offset {start.position.offset}"
                if not config.accept_loss:
                    raise Failure(
                        f"{source}: {start.loss}. Start with --on-loss continue to go on {resume}."
                    )
                log.error("%s: %s. Going on %s.", source, start.loss, resume)
                self._health.lost_records += start.lost
            starts[key] = start.position
        return starts

    async def _committed_offsets(self) -> dict[TopicPartition, Any]:
        """The group's offsets with their metadata, which `consumer.committed` leaves out."""
        connection, group = self._config.connection, self._config.intake_group
        every = [TopicPartition(t, p) for t, count in self.sizes().items() for p in range(count)]
        admin = connection.admin(**CLIENT_OPTIONS)
        try:
            await admin.start()
            found = await admin.list_consumer_group_offsets(group, partitions=every)
        finally:
            await admin.close()
        if len(found) < len(every):  # aiokafka ignores an error that concerns the whole group.
            raise errors.GroupLoadInProgressError
        return {partition: saved for partition, saved in found.items() if saved.offset >= 0}

"""What intake reads from the heads topic: the placers' checkpoints, and their replies."""

import asyncio
import contextlib
import time
from collections.abc import Iterable

from steadyfleet_pipeline.kafka.clients import follow_topic
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.intake.backpressure import Backpressure
from steadyfleet_pipeline.live.records import CHECKPOINT, REPLY, Checkpoint, Reply
from steadyfleet_pipeline.live.storage.documents import (
    ChunkAssembler,
    DamagedDocument,
    DocumentKey,
    read_latest,
)
from steadyfleet_pipeline.live.storage.kafka import KafkaReader, clock_setter


class PlacerFeedback:
    """Follows the heads topic, whichever workers write it."""

    def __init__(self, config: WorkerConfig, partitions: Iterable[int]) -> None:
        self._config, self._partitions = config, list(partitions)
        self.backpressure = Backpressure(config.input_group, self._partitions)
        self.following = asyncio.Event()
        """Set once no later reply can be missed."""
        self.traffic_at = 0.0
        """The monotonic time of the last checkpoint that showed requests, from any worker."""
        self._offsets: dict[int, int] = {}
        self._replies: dict[str, asyncio.Future[Reply]] = {}

    def reply_to(self, id_: str) -> asyncio.Future[Reply]:
        """The reply to a journal entry. Call this before the entry is written."""
        return self._replies.setdefault(id_, asyncio.get_running_loop().create_future())

    async def run(self) -> None:
        config = self._config
        new = [partition for partition in self._partitions if partition not in self._offsets]
        await asyncio.gather(*map(self._read_last_checkpoint, new))
        self.following.set()
        documents = {n: ChunkAssembler((CHECKPOINT, REPLY).__contains__) for n in self._partitions}
        on_marker = clock_setter(config.connection, config.topics)
        stream = follow_topic(
            config.connection, config.topics.heads, self._offsets, on_marker=on_marker
        )
        async with contextlib.aclosing(stream):
            async for partition, records in stream:
                for record in records:
                    if key := documents[partition].add(record):
                        self._take(partition, documents[partition], key)

    async def _read_last_checkpoint(self, partition: int) -> None:
        reader = KafkaReader(self._config.connection, self._config.topics, partition)
        try:
            _, end = await reader.bounds("heads")
            documents = await read_latest(
                reader, "heads", CHECKPOINT.__eq__, lambda found: CHECKPOINT in found, end
            )
        finally:
            await reader.close()
        self._take(partition, documents, CHECKPOINT)
        self._offsets[partition] = end

    def _take(self, partition: int, documents: ChunkAssembler, key: DocumentKey) -> None:
        with contextlib.suppress(DamagedDocument):  # The partition's processor reports that.
            if key == CHECKPOINT and (checkpoint := documents.get(key, Checkpoint)):
                if self.backpressure.update(partition, checkpoint):
                    self.traffic_at = time.monotonic()
            elif key == REPLY and (reply := documents.get(key, Reply)):
                awaited = self._replies.get(reply.id)
                if awaited and not awaited.done():
                    awaited.set_result(reply)

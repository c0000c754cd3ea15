"""What aiokafka 0.14 does not offer, built on its insides. Recheck this when its pin moves."""

import asyncio
import functools
import weakref
from collections import OrderedDict
from io import BytesIO
from typing import Any

import aiokafka.client
from aiokafka import AIOKafkaConsumer, errors
from aiokafka.consumer.fetcher import FetchResult, PartitionRecords
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Schema,
    TaggedFields,
)
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

ANSWER_SECONDS = 3
MAX_RECORDS, RECORD_BYTES = 50_000, 256
"""The most of a round, give or take a batch. A record counts once more for each RECORD_BYTES."""
_GATHER = 256 << 10, 20
"""The broker holds an answer until it has this many bytes, or for this many milliseconds."""
_NO_ID = bytes(16)
_TEXT, _NUMBERS = CompactString("utf-8"), CompactArray(Int32)


def mend_aiokafka() -> None:
    """Change two things, in this whole process, for which aiokafka has no option.

    It lets a broker create any topic that it names, so a deleted one of ours would come back with
    settings that lose state. And it fails on a transaction marker that compaction has emptied.
    """
    aiokafka.client.MetadataRequest = _metadata_request
    PartitionRecords._contains_abort_marker = _contains_abort_marker


def _contains_abort_marker(_: object, batch: Any) -> bool:
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


def _metadata_request(topics: list[str] | None = None) -> MetadataRequest:
    return MetadataRequest(topics, False if topics else None)


class _Id:
    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_ID))


class _MetadataResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        (
            "brokers",
            CompactArray(
                ("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT),
                ("tags", TaggedFields),
            ),
        ),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        (
            "topics",
            CompactArray(
                ("error_code", Int16), ("name", _TEXT), ("id", _Id), ("internal", Boolean),
                (
                    "partitions",
                    CompactArray(
                        ("error_code", Int16), ("index", Int32), ("leader", Int32),
                        ("epoch", Int32), ("replicas", _NUMBERS), ("in_sync", _NUMBERS),
                        ("offline", _NUMBERS), ("tags", TaggedFields),
                    ),
                ),
                ("operations", Int32), ("tags", TaggedFields),
            ),
        ),
        ("operations", Int32),
        ("tags", TaggedFields),
    )  # fmt: skip


class _MetadataStruct(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _MetadataResponse
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _Id), ("name", _TEXT), ("tags", TaggedFields))),
        ("create", Boolean),
        ("cluster_operations", Boolean),
        ("topic_operations", Boolean),
        ("tags", TaggedFields),
    )


class _MetadataWithIds(Request[_MetadataStruct]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: tuple[str, ...]) -> None:
        self._topics = topics

    def build(self, struct: Any) -> Any:
        return struct([(_NO_ID, name, {}) for name in self._topics], False, False, False, {})


async def describe(
    consumer: AIOKafkaConsumer, topics: tuple[str, ...]
) -> dict[str, tuple[str, int]]:
    """The id and partition count of those topics that exist. It creates none."""
    client, problem = consumer._client, Exception()
    for broker in sorted(client.cluster.brokers()) * 2:  # One dropped connection is no outage.
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                try:
                    answer = await client.send(broker.nodeId, _MetadataWithIds(topics))
                    found = [(t[1], t[2].lstrip(b"\0").hex(), t[4]) for t in answer.topics]
                except NotImplementedError:
                    answer = await client.send(broker.nodeId, MetadataRequest(list(topics), False))
                    found = [(t[1], "", t[3]) for t in answer.topics]
            return {name: (id_, len(partitions)) for name, id_, partitions in found if partitions}
        except (errors.KafkaError, TimeoutError) as error:
            problem = error
    raise errors.KafkaConnectionError(repr(problem))


async def committed(consumer: AIOKafkaConsumer, partitions: list[Any]) -> dict[Any, Any]:
    """The group's offsets with their metadata, which `consumer.committed` leaves out."""
    return dict(await consumer._coordinator.fetch_committed_offsets(partitions))


async def refresh_metadata(consumer: AIOKafkaConsumer) -> None:
    await consumer._client.force_metadata_update()


def check_group(consumer: AIOKafkaConsumer) -> None:
    """Raise what the group's background work has run into, as a fetch would."""
    consumer._coordinator.check_errors()


class RawRecords(OrderedDict[Any, Any]):
    """Takes the place of a started, read_committed consumer's buffer of fetched partitions.

    It gives records as the C decoder leaves them: wrapping each in a `ConsumerRecord` costs more
    than all the rest of the pipeline.
    """

    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        super().__init__()
        self._consumer, self._room = consumer, 0
        consumer._fetcher._records = self
        # Fetch again only when all is read, so that memory does not grow with the partitions.
        consumer._fetcher._prefetch_backoff = 5

    async def fetch(self, timeout_ms: int) -> dict[Any, list[Any]]:
        """As `getmany`. While records flow, the broker gathers them for a moment before it answers.

        A round has a fixed cost of milliseconds in both stages. Without that moment, any steady
        trickle would take a whole core, and hold commits up.
        """
        self._room = MAX_RECORDS
        found: dict[Any, list[Any]] = await self._consumer.getmany(timeout_ms=timeout_ms)
        fetcher, wish = self._consumer._fetcher, _GATHER if found else (1, timeout_ms)
        fetcher._fetch_min_bytes, fetcher._fetch_max_wait_ms = wish
        return found

    def __setitem__(self, partition: Any, result: Any) -> None:
        if type(result) is FetchResult:
            result.getall = functools.partial(self._records_of, weakref.proxy(result))
        super().__setitem__(partition, result)

    def _records_of(self, result: Any, _: None) -> list[Any]:
        if not result.check_assignment(result._topic_partition) or not result.has_more():
            return []
        fetched, records = result._partition_records, list[Any]()
        while fetched._records.has_next() and self._room > 0:
            batch, before = fetched._records.next_batch(), len(records)
            if not batch.validate_crc():
                raise errors.CorruptRecordException(f"Invalid CRC - {result._topic_partition}")
            fetched._consume_aborted_up_to(batch.base_offset)
            if batch.is_control_batch:
                if fetched._contains_abort_marker(batch):
                    fetched._aborted_producers.discard(batch.producer_id)
            elif not (batch.is_transactional and batch.producer_id in fetched._aborted_producers):
                if batch.base_offset >= fetched.next_fetch_offset:
                    records += batch
                else:
                    records += (one for one in batch if one.offset >= fetched.next_fetch_offset)
            fetched.next_fetch_offset = max(fetched.next_fetch_offset, batch.next_offset)
            if records:
                # Large values fill a round sooner, however well they were compressed.
                weight = 1 + len(records[-1].value or b"") / RECORD_BYTES
                self._room -= int((len(records) - before) * weight)
        result._update_position()
        if not fetched._records.has_next():
            result._partition_records = None
        return records

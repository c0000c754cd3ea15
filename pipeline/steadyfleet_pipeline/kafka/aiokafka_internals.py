"""Every use of aiokafka's private parts, for what its public API does not offer.

Importing this module changes nothing. The changes apply only to clients that are made by
`new_consumer`, `new_producer` and `new_admin`, which refuse an untested version of aiokafka.
To allow another version, check each private name below against its source, and run
`pytest --slow tests/kafka tests/live tests/faults`.
"""

import asyncio
import functools
import struct
import time
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from io import BytesIO
from typing import Any

import aiokafka
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import AIOKafkaConnection, CloseReason, OAuthAuthenticator, get_ip_port_afi
from aiokafka.consumer.fetcher import FetchResult, PartitionRecords
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.fetch import FetchRequest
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
from aiokafka.record.memory_records import MemoryRecords

from steadyfleet_pipeline.errors import Failure

TESTED_VERSIONS = ("0.14.0",)
METADATA_TIMEOUT_SECONDS = 3
CLOSE_TIMEOUT_SECONDS = 2
MAX_CANCELLATIONS = 10
MIN_SESSION_SECONDS = 1.1
"""A broker closes a connection that logs in again within a second."""
MAX_RECORDS, RECORD_BYTES = 50_000, 256
"""A raw fetch ends with the batch that reaches MAX_RECORDS.

A record counts once more for each RECORD_BYTES of its value.
"""
_BUSY_FETCH_MIN_BYTES, _BUSY_FETCH_MAX_WAIT_MS = 256 << 10, 20
_BATCH_HEADER = struct.Struct(">8xI4xB")
"""A batch's length and format, which all three formats keep at the same place."""
_OFFSET_AND_LENGTH_BYTES = 12
_NO_ID = bytes(16)
_TEXT, _NUMBERS = CompactString("utf-8"), CompactArray(Int32)
_CONNECTION_OPTIONS = (
    "client_id", "request_timeout_ms", "ssl_context", "security_protocol", "sasl_mechanism",
    "sasl_plain_username", "sasl_plain_password", "sasl_oauth_token_provider",
)  # fmt: skip

MarkerListener = Callable[[str, int], None]
"""Is given a topic, and the broker's timestamp of the transaction marker that ends a partition."""


def require_tested_version() -> None:
    if aiokafka.__version__ not in TESTED_VERSIONS:
        raise Failure(
            f"aiokafka {aiokafka.__version__} is installed, but steadyfleet uses its private parts"
            f" and is tested only with {', '.join(TESTED_VERSIONS)}."
            f" Run `pip install aiokafka=={TESTED_VERSIONS[-1]}`."
        )


# Making and closing clients


def new_consumer(
    *topics: str, on_marker: MarkerListener | None = None, **options: Any
) -> AIOKafkaConsumer:
    """A consumer that also reads emptied markers, and logs of mixed formats."""
    require_tested_version()
    consumer = _Consumer(*topics, **options)
    _ClusterClient.adopt(consumer._client, on_marker)
    return consumer


def new_producer(**options: Any) -> AIOKafkaProducer:
    require_tested_version()
    producer = AIOKafkaProducer(**options)
    _ClusterClient.adopt(producer.client)
    return producer


def new_admin(**options: Any) -> AIOKafkaAdminClient:
    require_tested_version()
    admin = AIOKafkaAdminClient(**options)
    _ClusterClient.adopt(admin._client)
    return admin


async def close_client(client: AIOKafkaConsumer | AIOKafkaProducer) -> None:
    """Close a client within a few seconds, and leave no task that retries in the background.

    While the broker is down, aiokafka's `stop` can wait for ever, raise, or leave tasks behind.
    """
    if isinstance(client, AIOKafkaProducer):
        cluster_client, parts = client.client, [client._sender, client._message_accumulator]
    else:
        cluster_client, parts = client._client, [client._coordinator, client._fetcher]
    owners = {id(part) for part in (cluster_client, *parts) if part is not None}
    stopping = asyncio.create_task(client.stop())
    stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([stopping], timeout=CLOSE_TIMEOUT_SECONDS)
    stopping.cancel()
    for _ in range(MAX_CANCELLATIONS):  # Some of aiokafka's tasks ignore a first cancellation.
        if not (left := [task for task in asyncio.all_tasks() if _owner_of(task) in owners]):
            break
        for task in left:
            task.cancel()
        await asyncio.wait(left, timeout=0.05)
    cluster_client._sync_task = None
    closing = asyncio.gather(cluster_client.close(), return_exceptions=True)
    await asyncio.wait([closing], timeout=CLOSE_TIMEOUT_SECONDS)
    closing.cancel()


def _owner_of(task: asyncio.Task[Any]) -> int | None:
    """The id of the aiokafka object whose method the task runs."""
    frame = getattr(task.get_coro(), "cr_frame", None)
    if frame is None or not frame.f_globals["__name__"].startswith("aiokafka"):
        return None
    return id(frame.f_locals.get("self"))


class _ClusterClient(AIOKafkaClient):  # type: ignore[misc]
    """Creates no topic unasked, and renews its SASL sessions."""

    _on_marker: MarkerListener | None
    _locks: defaultdict[tuple[int, int], asyncio.Lock]

    @classmethod
    def adopt(cls, client: Any, on_marker: MarkerListener | None = None) -> None:
        client.__class__ = cls
        client._on_marker, client._locks = on_marker, defaultdict(asyncio.Lock)

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        """Every request passes here first, so the lock keeps requests out of a renewed login."""
        key = node_id, group
        async with self._locks[key]:
            try:
                connection = self._conns.get(key)
                if connection is None or not connection.connected():
                    self._conns[key] = await self._connect(node_id)
                elif isinstance(connection, _BrokerConnection):
                    await connection.renew_session()
            except (OSError, errors.KafkaError):
                self.force_metadata_update()
                return None
            return self._conns[key]

    async def _connect(self, node_id: int) -> "_BrokerConnection":
        if (broker := self.cluster.broker_metadata(node_id)) is None:
            raise errors.StaleMetadata(node_id)
        connection = _BrokerConnection(
            broker.host,
            broker.port,
            on_close=self._on_connection_closed,
            max_idle_ms=self._connections_max_idle_ms,
            **{name: getattr(self, f"_{name}") for name in _CONNECTION_OPTIONS},
        )
        await connection.connect()
        return connection

    async def send(self, node_id: int, request: Any, **options: Any) -> Any:
        response = await super().send(node_id, request, **options)
        if isinstance(request, FetchRequest):
            for topic, partitions in response.topics:
                partitions[:] = [(*row[:-1], _up_to_format_change(row[-1])) for row in partitions]
                for _, _, _, stable_end, *_, data in partitions if self._on_marker else ():
                    if self._on_marker and data and (stamp := _marker_time(data, stable_end)):
                        self._on_marker(topic, stamp)
        return response


def _marker_time(data: bytes, end: int) -> int | None:
    """The timestamp of the transaction marker just before the offset `end`, if it was fetched."""
    batches = MemoryRecords(data)
    while batches.has_next():
        if (batch := batches.next_batch()).is_control_batch and batch.next_offset == end:
            return int(batch.max_timestamp)
    return None


def _up_to_format_change(data: bytes | None) -> bytes | None:
    """The leading batches that share one record format. The consumer fetches the rest again.

    aiokafka decodes every batch of a response in the format of the first. In a log that was
    written across a Kafka upgrade, it would skip records or report them as corrupt.
    """
    if not data:
        return data
    position, last_header = 0, len(data) - _BATCH_HEADER.size
    while position <= last_header:
        length, record_format = _BATCH_HEADER.unpack_from(data, position)
        if record_format != data[_BATCH_HEADER.size - 1]:
            return data[:position]
        position += _OFFSET_AND_LENGTH_BYTES + length
    return data


class _BrokerConnection(AIOKafkaConnection):  # type: ignore[misc]
    _renew_at: float | None = None

    async def renew_session(self) -> None:
        """Log in again once half of the SASL session has passed (KIP-368).

        The broker closes a connection that sends any other request after its session has ended.
        """
        if self._renew_at is not None and time.monotonic() >= self._renew_at:
            try:
                await self._do_sasl_handshake()
            except BaseException:
                self.close(CloseReason.AUTH_FAILURE)  # Half a login leaves the connection unusable.
                raise

    def send(self, request: Any, expect_response: bool = True) -> Any:
        # aiokafka lets the broker create any topic that a client names. A deleted topic of ours
        # would then come back with the broker's default settings, which lose state.
        if isinstance(request, MetadataRequest) and request._topics:
            request._allow_auto_topic_creation = False
        answer = super().send(request, expect_response)
        return (
            self._note_session(answer) if isinstance(request, SaslAuthenticateRequest) else answer
        )

    async def _note_session(self, answer: Any) -> Any:
        response = await answer
        seconds = getattr(response, "session_lifetime_ms", 0) / 1000  # 0 means that it never ends.
        self._renew_at = (
            time.monotonic() + max(seconds / 2, MIN_SESSION_SECONDS) if seconds else None
        )
        return response

    def authenticator_oauth(self) -> Any:
        return _OAuthLogin(sasl_oauth_token_provider=self._sasl_oauth_token_provider)


class _OAuthLogin(OAuthAuthenticator):  # type: ignore[misc]
    async def step(self, payload: bytes | None) -> Any:
        # A broker refuses a token by answering with a JSON error (RFC 7628, section 3.2.2).
        # aiokafka takes any answer for success.
        if payload and payload.startswith(b"{") and b'"status"' in payload:
            raise errors.SaslAuthenticationFailed
        return await super().step(payload)


class _Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    def __setattr__(self, name: str, value: Any) -> None:
        # `start` makes the fetcher, which may have fetched records by the time `start` returns.
        if name == "_fetcher" and value is not None:
            value._records = _FetchBuffer()
        super().__setattr__(name, value)


class _FetchBuffer(OrderedDict[Any, Any]):
    """A consumer's fetched but unread data, by partition."""

    def __setitem__(self, partition: Any, result: Any) -> None:
        if type(result) is FetchResult:
            result._partition_records.__class__ = _PartitionRecords
        super().__setitem__(partition, result)


class _PartitionRecords(PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        # Compaction can empty a control batch, on which aiokafka raises an error.
        marker = next(batch, None)
        return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


# Metadata


async def list_topics(address: str, **options: Any) -> dict[str, int]:
    """Each topic's partition count, from one broker. Raises the error that a client would hide."""
    require_tested_version()
    host, port, _ = get_ip_port_afi(address)
    connection = _BrokerConnection(host, port, **options)
    await connection.connect()
    try:
        answer = await connection.send(MetadataRequest(None))
    finally:
        connection.close()
    return {name: len(partitions) for _, name, _, partitions in answer.topics}


# Version 10 of the Metadata request is the first with topic ids, and aiokafka lacks it.
class _TopicId:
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
                ("error_code", Int16), ("name", _TEXT), ("id", _TopicId), ("internal", Boolean),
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
        ("topics", CompactArray(("id", _TopicId), ("name", _TEXT), ("tags", TaggedFields))),
        ("create", Boolean),
        ("cluster_operations", Boolean),
        ("topic_operations", Boolean),
        ("tags", TaggedFields),
    )


class _MetadataWithIds(Request[_MetadataStruct]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: tuple[str, ...]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        return version([(_NO_ID, name, {}) for name in self._topics], False, False, False, {})


async def describe_topics(
    consumer: AIOKafkaConsumer, topics: tuple[str, ...]
) -> dict[str, tuple[str, int]]:
    """The id and partition count of each topic that exists. Before Kafka 2.8, ids are empty."""
    client, problem = consumer._client, Exception()
    for broker in sorted(client.cluster.brokers()) * 2:  # Retry after a dropped connection.
        try:
            async with asyncio.timeout(METADATA_TIMEOUT_SECONDS):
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


# Fetching without wrapping each record


class RawFetcher(_FetchBuffer):
    """Fetches from a started, read_committed consumer, and returns the C decoder's own records.

    `getmany` wraps each record in a `ConsumerRecord`, which costs more than the rest of the
    pipeline. This class replaces the consumer's fetch buffer to avoid that.
    """

    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        super().__init__()
        self._consumer, self._room = consumer, 0
        consumer._fetcher._records = self
        # Fetch again only when all is read, so that memory does not grow with the partitions.
        consumer._fetcher._prefetch_backoff = 5

    async def fetch(self, timeout_ms: int) -> dict[Any, list[Any]]:
        """Like `getmany`. While records keep coming, the broker collects them for up to 20 ms.

        Each fetch costs a few milliseconds to journal and process, whatever its size. Without the
        wait, a low but steady rate would use a whole core and delay commits.
        """
        self._room = MAX_RECORDS
        found: dict[Any, list[Any]] = await self._consumer.getmany(timeout_ms=timeout_ms)
        fetcher = self._consumer._fetcher
        fetcher._fetch_min_bytes = _BUSY_FETCH_MIN_BYTES if found else 1
        fetcher._fetch_max_wait_ms = _BUSY_FETCH_MAX_WAIT_MS if found else timeout_ms
        return found

    def __setitem__(self, partition: Any, result: Any) -> None:
        if type(result) is FetchResult:
            result.getall = functools.partial(self._records_of, weakref.proxy(result))
        super().__setitem__(partition, result)

    def _records_of(self, result: Any, _max_records: None) -> list[Any]:
        if not result.check_assignment(result._topic_partition) or not result.has_more():
            return []
        fetched, records = result._partition_records, list[Any]()
        while fetched._records.has_next() and self._room > 0:
            batch, before = fetched._records.next_batch(), len(records)
            if not batch.validate_crc():
                raise errors.CorruptRecordException(f"Invalid CRC - {result._topic_partition}")
            # The formats before Kafka 0.11 have no producer id, base offset or transactions.
            old_format = batch.producer_id is None
            if not old_format:
                fetched._consume_aborted_up_to(batch.base_offset)
            if batch.is_control_batch:
                if fetched._contains_abort_marker(batch):
                    fetched._aborted_producers.discard(batch.producer_id)
            elif not (batch.is_transactional and batch.producer_id in fetched._aborted_producers):
                if old_format or batch.base_offset < fetched.next_fetch_offset:
                    records += (one for one in batch if one.offset >= fetched.next_fetch_offset)
                else:
                    records += batch
            fetched.next_fetch_offset = max(fetched.next_fetch_offset, batch.next_offset)
            if records:
                # Large values reach the limit sooner, however well they were compressed.
                weight = 1 + len(records[-1].value or b"") / RECORD_BYTES
                self._room -= int((len(records) - before) * weight)
        result._update_position()
        if not fetched._records.has_next():
            result._partition_records = None
        return records

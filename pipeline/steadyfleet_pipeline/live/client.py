"""Looking at a running fleet and giving it commands, through Kafka alone."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from typing import Any, Self, TypeVar

import msgspec
from aiokafka import AIOKafkaProducer, errors

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.clients import (
    PRODUCER_OPTIONS,
    TIMEOUT_SECONDS,
    client_cancellation_as_error,
    close_client,
    follow_topic,
    is_transient,
)
from steadyfleet_pipeline.kafka.clock import NO_TIMESTAMP
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.live.records import (
    CHECKPOINT,
    REPLY,
    Checkpoint,
    FleetReport,
    Head,
    Reply,
)
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.documents import ChunkAssembler, DocumentKey, read_latest
from steadyfleet_pipeline.live.storage.journal import Action, Command, Entry
from steadyfleet_pipeline.live.storage.kafka import KafkaReader
from steadyfleet_pipeline.live.storage.log import read_backwards
from steadyfleet_pipeline.live.storage.topics import Topics, partition_of
from steadyfleet_pipeline.settings.options import suggestion

MAX_MOVES_SEARCHED = 200_000
"""How far back, among other fleets' moves, a fleet's latest ones are looked for."""
RETRY_SECONDS = 0.5

Document = TypeVar("Document")


def _command(id_: str, fleet: str, action: Action, **arguments: Any) -> Command:
    return Command(id=id_, fleet=fleet, action=action, wall=int(time.time() * 1000), **arguments)


class Client:
    """Reads and commands a group's fleets, inside `async with`. It needs no worker to read."""

    def __init__(self, connection: Connection, group: str = "steadyfleet") -> None:
        self._connection, self._topics = connection, Topics(group)
        self._partitions: int | None = None
        self._readers: dict[int, KafkaReader] = {}
        self._reader_lock, self._producer_lock = asyncio.Lock(), asyncio.Lock()
        self._producer: AIOKafkaProducer | None = None

    async def __aenter__(self) -> Self:
        await self._partition_count()
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(self._close_readers(), self._close_producer())

    async def head(self, fleet: str) -> Head | None:
        found, _ = await self._find(("head", fleet))
        return found.get(("head", fleet), Head)

    async def report(self, fleet: str) -> FleetReport | None:
        found, _ = await self._find(("report", fleet))
        report = found.get(("report", fleet), FleetReport)
        return report and report.as_of(found.get(CHECKPOINT, Checkpoint))

    async def summary(self, fleet: str) -> dict[str, Any] | None:
        report = await self.report(fleet)
        return report.summary if report else None

    async def fleets(self) -> list[str]:
        names = []
        for partition in range(await self._partition_count() or 0):
            if checkpoint := await self._checkpoint(partition):
                names += checkpoint.fleets
        return sorted(names)

    async def missing(self, fleet: str) -> Failure:
        """What to tell someone who asked for a fleet that is not there."""
        fleets, where = await self.fleets(), f"in group {self._topics.group!r}"
        if not fleets:
            return Failure(
                f"there is no fleet {where} at {self._connection.broker} yet."
                " Start `steadyfleet run`, or check --group."
            )
        listed = ", ".join(map(repr, fleets[:10])) + (" and more" if len(fleets) > 10 else "")
        hint = suggestion(repr(fleet), map(repr, fleets)) or f" Give --fleet one of {listed}."
        return Failure(f"there is no fleet {fleet!r} {where}.{hint}")

    async def moves(self, fleet: str, count: int = 10) -> list[dict[str, Any]]:
        """A fleet's latest moves, oldest first."""
        found: dict[int, dict[str, Any]] = {}
        key, searched = fleet.encode(), 0
        if not count or not (partitions := await self._partition_count()):
            return []
        async with self._reader(partition_of(fleet, partitions)) as reader:
            async for records, whole in read_backwards(reader, "moves"):
                searched += len(records)
                for record in records:
                    if record.key == key and record.value:
                        move = msgspec.json.decode(record.value)
                        found[move["seq"]] = move
                if whole and (len(found) >= count or 1 in found or searched > MAX_MOVES_SEARCHED):
                    break
        return [found[seq] for seq in sorted(found)[-count:]]

    async def follow(self, fleet: str) -> AsyncIterator[Head]:
        """The present head, once there is one, and then the latest. It retries through outages."""
        name = ("head", fleet)
        while True:
            try:
                found, offsets = await self._find(name)
                if head := found.get(name, Head):
                    yield head
                if offsets:
                    async with contextlib.aclosing(self._watch(name, Head, offsets)) as stream:
                        async for heads in stream:
                            yield heads[-1]
            except Exception as error:
                if not is_transient(error):
                    raise
                await self._close_readers()
            await asyncio.sleep(RETRY_SECONDS)

    async def report_ready(self, fleet: str, ready: Mapping[str, int]) -> None:
        """Report the ready servers of all nodes, without waiting for a worker."""
        await self.append(fleet, _command("", fleet, "ready", placement=dict(ready)))

    async def command(
        self, fleet: str, action: Action, timeout: float = 30, **arguments: Any
    ) -> Reply:
        """Put a command in the journal, and wait for its effect."""
        command = _command(uuid.uuid4().hex, fleet, action, **arguments)
        found, offsets = await self._find(("head", fleet))
        if ("head", fleet) not in found:
            raise await self.missing(fleet)
        deadline = asyncio.get_running_loop().time() + timeout
        await self.append(fleet, command, timeout)
        try:
            async with asyncio.timeout_at(deadline):
                reply = await self._reply(command.id, offsets)
        except errors.KafkaError as error:
            raise self._connection.failure(error) from None
        except TimeoutError:
            outcome = "The command is in the journal, and takes effect when one runs."
            if command.dry_run:
                outcome = "Only a worker can answer this."
            raise Failure(
                f"no worker answered in {timeout:g} s. {outcome}"
                " Check that `steadyfleet run` is up."
            ) from None
        if reply.refusal:
            raise Failure(f"refused: {reply.reason()}")
        return reply

    async def append(self, fleet: str, entry: Entry, timeout: float = TIMEOUT_SECONDS) -> None:
        """Write an entry to a fleet's journal partition, and wait until Kafka has it."""
        if len(value := journal.encode(entry)) > journal.MAX_BYTES:
            raise Failure(f"the command is over {journal.MAX_BYTES:,} bytes. Name fewer nodes.")
        if not (partitions := await self._partition_count()):
            raise await self.missing(fleet)
        try:
            async with asyncio.timeout(timeout), self._producer_lock:
                await self._send(value, partition_of(fleet, partitions))
        except errors.KafkaError as error:
            raise self._connection.failure(error) from None
        except TimeoutError:
            raise Unreachable(
                f"Kafka did not confirm the command in {timeout:g} s. It may still take effect:"
                " check with `steadyfleet status`."
            ) from None

    async def _send(self, value: bytes, partition: int) -> None:
        try:
            with client_cancellation_as_error():
                if self._producer is None:
                    self._producer = self._connection.producer(**PRODUCER_OPTIONS)
                    await self._producer.start()
                topic = self._topics.journal
                await self._producer.send_and_wait(topic, value, None, partition, NO_TIMESTAMP)
        except BaseException:
            await self._close_producer()  # It would go on trying, and might succeed hours later.
            raise

    async def _close_producer(self) -> None:
        producer, self._producer = self._producer, None
        if producer:
            await close_client(producer)

    async def _checkpoint(self, partition: int) -> Checkpoint | None:
        async with self._reader(partition) as reader:
            found = await read_latest(reader, "heads", CHECKPOINT.__eq__, lambda s: CHECKPOINT in s)
        return found.get(CHECKPOINT, Checkpoint)

    async def _reply(self, id_: str, offsets: dict[int, int]) -> Reply:
        async with contextlib.aclosing(self._watch(REPLY, Reply, offsets)) as stream:
            async for replies in stream:
                for reply in replies:
                    if reply.id == id_:
                        return reply
        raise TimeoutError

    async def _watch(
        self, name: DocumentKey, kind: type[Document], offsets: dict[int, int]
    ) -> AsyncGenerator[list[Document], None]:
        documents = ChunkAssembler(name.__eq__)
        source = follow_topic(self._connection, self._topics.heads, offsets)
        async with contextlib.aclosing(source) as stream:
            async for _, records in stream:
                found = (documents.get(name, kind) for record in records if documents.add(record))
                if complete := [document for document in found if document]:
                    yield complete

    async def _find(self, name: DocumentKey) -> tuple[ChunkAssembler, dict[int, int]]:
        """A fleet's latest document and checkpoint, and the partition and offset that follow."""
        if not (partitions := await self._partition_count()):
            return ChunkAssembler(name.__eq__), {}

        def enough(documents: ChunkAssembler) -> bool:
            checkpoint = documents.get(CHECKPOINT, Checkpoint)
            return name in documents or (
                checkpoint is not None and name[1] not in checkpoint.fleets
            )

        partition = partition_of(name[1], partitions)
        async with self._reader(partition) as reader:
            _, end = await reader.bounds("heads")
            documents = await read_latest(
                reader, "heads", (name, CHECKPOINT).__contains__, enough, end
            )
        return documents, {partition: end}

    async def _partition_count(self) -> int | None:
        if self._partitions is None:
            existing = await self._connection.topics()
            if self._topics.moves in existing:
                self._partitions = existing.get(self._topics.heads)
        return self._partitions

    @contextlib.asynccontextmanager
    async def _reader(self, partition: int) -> AsyncIterator[KafkaReader]:
        async with self._reader_lock:
            if partition not in self._readers:
                self._readers[partition] = KafkaReader(self._connection, self._topics, partition)
            try:
                with client_cancellation_as_error():
                    yield self._readers[partition]
            except (errors.KafkaError, TimeoutError) as error:
                await self._close_readers()
                raise self._connection.failure(error) from None

    async def _close_readers(self) -> None:
        readers, self._readers, self._partitions = self._readers, {}, None
        await asyncio.gather(*(reader.close() for reader in readers.values()))

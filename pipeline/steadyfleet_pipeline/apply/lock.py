"""Lets one `apply` act for a fleet, while any others stand by.

The lock is one partition, which the fleet's consumer group gives to one member. Kafka accepts an
offset commit only from a present member, and keeps a member for a session after each commit. So
the holder commits every second, and counts the lock as lost before that session can have ended.

The commit's text is the `handover` note. Each call is noted before it is made, so the next holder
also knows of a call that a frozen or killed process has begun.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.coordinator.protocol import ConsumerProtocol

from steadyfleet_pipeline.apply import handover
from steadyfleet_pipeline.apply.handover import Note
from steadyfleet_pipeline.kafka.clients import GROUP_OPTIONS, TIMEOUT_SECONDS, is_transient, opened
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.storage.topics import Topics

RENEW_S = 1.0
SESSION_S = 6
VALID_S = SESSION_S - 1
_OPTIONS = GROUP_OPTIONS | {
    "session_timeout_ms": 1000 * SESSION_S,
    "auto_offset_reset": "latest",
    "fetch_max_wait_ms": 1000,
}


@dataclass(frozen=True, eq=False)
class Term:
    """A time in which no other process has acted."""

    inherited: Note


class GroupLock:
    def __init__(
        self, connection: Connection, group: str, fleet: str, on_change: Callable[[], None]
    ) -> None:
        self._connection, self._on_change = connection, on_change
        self._group, self._where = f"{group}.apply.{fleet}", TopicPartition(Topics(group).moves, 0)
        self._consumer: Any = None
        self._committing = asyncio.Lock()
        self._term, self._valid_until = Term({}), 0.0
        self._stored: str | None = None
        self._note: Note = {}
        self.other_acts = self.unreachable = False

    @property
    def term(self) -> Term | None:
        """None unless this process has the lock now."""
        return self._term if time.monotonic() < self._valid_until else None

    def keep(self, term: Term, note: Note) -> None:
        """Store this note within a second, unless another process has acted since `term`."""
        if term is self._term:
            self._note = note

    async def store(self, term: Term) -> bool:
        """Store the note now. True if Kafka has it, and we may still act in `term`."""
        with contextlib.suppress(errors.KafkaError, TimeoutError):
            async with asyncio.timeout(VALID_S), self._committing:
                if self.term is term and handover.encode(self._note) != self._stored:
                    await self._commit()
                return self.term is term
        return False

    async def run(self) -> None:
        """Stay in the group until cancelled, and join it again after an outage."""
        while True:
            consumer = self._connection.consumer(
                self._where.topic,
                group_id=self._group,
                partition_assignment_strategy=[_Assignor(self._where, lambda: bool(self.term))],
                **_OPTIONS,
            )
            try:
                async with opened(consumer) as self._consumer:
                    await self._take_part()
            except errors.KafkaError as error:
                if not is_transient(error):
                    raise self._connection.failure(error) from None
            except Exception as error:
                if not is_transient(error):
                    raise
            self.other_acts, self.unreachable = False, True
            self._on_change()
            await asyncio.sleep(RENEW_S)

    async def _take_part(self) -> None:
        try:
            while True:
                before = self.term, self.other_acts, self.unreachable
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    # The moves are of no use here. Reading them keeps the group's lag at 0.
                    await self._consumer.getmany()
                    self.other_acts = self._where not in self._consumer.assignment()
                    # A commit fails during a rebalance, which a standby causes when it joins.
                    with contextlib.suppress(errors.CommitFailedError, errors.IllegalStateError):
                        await self._renew()
                self.unreachable = False
                if before != (self.term, self.other_acts, self.unreachable):
                    self._on_change()
                await asyncio.sleep(RENEW_S)
        finally:
            self._valid_until = 0.0  # Closing the consumer frees the lock at once.

    async def _renew(self) -> None:
        if self.other_acts:
            self._valid_until = 0.0
            return
        async with self._committing:
            if self.term is None and (text := await self._read()) != self._stored:
                self._term = Term(handover.decode(text))
                self._note = self._term.inherited
            async with asyncio.timeout(VALID_S):
                await self._commit()

    async def _read(self) -> str:
        async with self._connection.started(self._connection.admin()) as admin:
            found = await admin.list_consumer_group_offsets(self._group, partitions=[self._where])
        return found[self._where].metadata or ""

    async def _commit(self) -> None:
        began, text = time.monotonic(), handover.encode(self._note)
        offset = await self._consumer.position(self._where)
        await self._consumer.commit({self._where: (offset, text)})
        self._stored, self._valid_until = text, began + VALID_S


class _Assignor:
    """Gives the partition to one member, and leaves it with a member that has it."""

    name = "steadyfleet-apply"

    def __init__(self, where: TopicPartition, is_acting: Callable[[], bool]) -> None:
        self._where, self._is_acting, self._is_assigned = where, is_acting, False

    def metadata(self, topics: Collection[str]) -> Any:
        # A member that was frozen believes that it is assigned, but knows that it is not acting.
        claim = bytes([self._is_acting(), self._is_assigned])
        return ConsumerProtocol.METADATA(0, list(topics), claim)

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        holder = max(members, key=lambda member: (members[member].user_data, member))
        partition = [(self._where.topic, [self._where.partition])]
        return {
            member: ConsumerProtocol.ASSIGNMENT(0, partition if member == holder else [], b"")
            for member in members
        }

    def on_assignment(self, assignment: Any) -> None:
        self._is_assigned = bool(assignment.partitions())

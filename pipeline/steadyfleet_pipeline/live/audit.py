"""Deciding everything again from the journal, and comparing that with the published moves."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiokafka import errors

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.placer.recovery import all_snapshots, published
from steadyfleet_pipeline.live.placer.state import Changes, PartitionState
from steadyfleet_pipeline.live.records import Checkpoint, Head
from steadyfleet_pipeline.live.storage.kafka import KafkaReader
from steadyfleet_pipeline.live.storage.log import LogReader, StoredRecord
from steadyfleet_pipeline.live.storage.topics import Topics, partition_of
from steadyfleet_pipeline.output.records import move_record
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.settings.fleets import Costs

MAX_DIFFERENCES = 100

MoveRecord = dict[str, Any]
_UNWORDED = {"explanation": None}


@dataclass(slots=True)
class Audit:
    summaries: dict[str, dict[str, Any]] = field(default_factory=dict)
    compared: int = 0
    differences: list[str] = field(default_factory=list)
    """The first difference of each fleet. The audit has passed if there is none."""
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        fleets = "1 fleet" if len(self.summaries) == 1 else f"{len(self.summaries):,} fleets"
        verdict = (
            "The audit FAILED: the published moves are not those that the journal gives."
            " Audit with the version of steadyfleet that the workers run."
            if self.differences
            else f"The audit passed: {self.compared:,} published moves of {fleets} are exactly"
            " those that the journal gives."
        )
        return "\n".join(map(plain, [*self.notes, *self.differences, verdict]))


def audit(
    connection: Connection,
    group: str,
    costs: Costs,
    fleet: str | None = None,
    on_move: Callable[[MoveRecord], object] | None = None,
) -> Audit:
    """Audit a group's fleets, or one of them, up to the last checkpoint. Workers may be running."""

    async def every_partition() -> Audit:
        topics, result = Topics(group), Audit()
        count = await connection.partitions(topics.journal)
        for name in (topics.heads, topics.moves, topics.state):
            await connection.partitions(name)
        for partition in range(count) if fleet is None else [partition_of(fleet, count)]:
            reader = KafkaReader(connection, topics, partition)
            try:
                await audit_partition(reader, costs, result, fleet, on_move)
            except (errors.KafkaError, TimeoutError) as error:
                raise connection.failure(error) from None
            finally:
                await reader.close()
        if not result.summaries:
            which = "no fleet" if fleet is None else f"no fleet {fleet!r}"
            raise Failure(f"{topics.journal} has {which} to audit. Check the topic and --fleet.")
        return result

    return asyncio.run(every_partition())


async def audit_partition(
    reader: LogReader,
    costs: Costs,
    result: Audit,
    fleet: str | None = None,
    on_move: Callable[[MoveRecord], object] | None = None,
) -> None:
    checkpoint, documents = await published(reader)
    if checkpoint is None:
        return
    state = await _earliest_state(reader, costs, checkpoint, result)
    heads = {n: h for n in checkpoint.fleets if (h := documents.get(("head", n), Head))}
    spans = {
        name: range(state.fleets[name].moves + 1 if name in state.fleets else 1, head.seq + 1)
        for name, head in heads.items()
        if fleet in (None, name)
    }
    first, end = await reader.bounds("moves")
    check = _MoveComparison(result, spans, trimmed=first > 0)
    stream = reader.read("moves", first, end)
    async for records in reader.read("journal", state.offset, checkpoint.offset):
        state.process(records)
        moves, state.changes = state.changes.moves, Changes()
        for move in (move_record(move) for move in moves if move.fleet in spans):
            if on_move:
                on_move(move)
            while check.lacks(move["fleet"]) and (more := await anext(stream, None)) is not None:
                check.take(more)
            check.compare(move)
    async for more in stream:
        check.take(more)
    for name in spans:
        replayed = state.fleets.get(name)
        if replayed is None:
            check.differ(name, "the journal does not create it.")
            continue
        check.finish(name, heads[name], replayed.moves, replayed.placement)
        _, result.summaries[name], _ = state.fleet_set.describe(name)


async def _earliest_state(
    reader: LogReader, costs: Costs, checkpoint: Checkpoint, result: Audit
) -> PartitionState:
    """The earliest state from which the journal is complete, and was decided by one version."""
    first, _ = await reader.bounds("journal")
    start = max(first, checkpoint.upgraded_at)
    if start == 0:
        return PartitionState(costs)
    best = None
    async for state in all_snapshots(reader, costs):
        if start <= state.offset <= checkpoint.offset and (not best or state.offset < best.offset):
            best = state
    why = "has expired" if start == first else "was decided by another version"
    if best is None:
        raise Failure(f"the journal {why} below offset {start}, and no later snapshot is left.")
    result.notes.append(
        f"A journal partition {why} below offset {start}, so its audit starts from the"
        f" snapshot at {best.offset}."
    )
    return best


class _MoveComparison:
    """Compares each fleet's moves in order. It keeps only the moves that it has read ahead."""

    def __init__(self, result: Audit, spans: dict[str, range], trimmed: bool) -> None:
        self._result, self._spans, self._trimmed = result, spans, trimmed
        self._waiting: defaultdict[str, deque[MoveRecord]] = defaultdict(deque)
        self._begun: set[str] = set()
        self._failed: set[str] = set()

    def lacks(self, fleet: str) -> bool:
        return fleet not in self._failed and not self._waiting[fleet]

    def take(self, records: Sequence[StoredRecord]) -> None:
        for record in records:
            fleet = (record.key or b"").decode(errors="replace")
            if fleet not in self._spans or fleet in self._failed:
                continue
            try:
                move = msgspec.json.decode(record.value or b"")
                if move["seq"] in self._spans[fleet]:
                    self._waiting[fleet].append(move)
            except (msgspec.DecodeError, KeyError, TypeError):
                self.differ(fleet, f"offset {record.offset} of the moves topic holds no move.")

    def compare(self, decided: MoveRecord) -> None:
        fleet, waiting = decided["fleet"], self._waiting[decided["fleet"]]
        expired = not waiting or waiting[0]["seq"] > decided["seq"]
        if fleet in self._failed or (self._trimmed and expired and fleet not in self._begun):
            return
        self._begun.add(fleet)
        seen = waiting.popleft() if waiting else None
        # An explanation's words may differ between versions that decide alike.
        if seen is not None and seen | _UNWORDED == decided | _UNWORDED:
            self._result.compared += 1
        else:
            shown = msgspec.json.encode(decided).decode(), msgspec.json.encode(seen).decode()
            self.differ(fleet, "the journal gives {}, but {} was published.".format(*shown))

    def finish(self, fleet: str, head: Head, moves: int, placement: dict[str, int]) -> None:
        if self._waiting[fleet]:
            extra = self._waiting[fleet][0]["seq"]
            self.differ(fleet, f"move {extra} was published twice, or without cause.")
        elif (head.seq, head.placement) != (moves, placement):
            self.differ(fleet, f"its head, at move {head.seq}, is not where {moves} moves lead.")

    def differ(self, fleet: str, how: str) -> None:
        if fleet not in self._failed and len(self._result.differences) < MAX_DIFFERENCES:
            self._result.differences.append(f"Fleet {fleet!r}: {how}")
        self._failed.add(fleet)
        self._waiting[fleet].clear()

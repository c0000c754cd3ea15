"""Restoring a partition's state up to the offset whose results were last published."""

import logging
import math
from collections.abc import AsyncIterator, Callable
from functools import partial

import msgspec

from steadyfleet.internal import restate
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.placer import commands, snapshot
from steadyfleet_pipeline.live.placer.context import ProcessorContext
from steadyfleet_pipeline.live.placer.snapshot import LATEST
from steadyfleet_pipeline.live.placer.state import Changes, FleetOrigin, PartitionState
from steadyfleet_pipeline.live.records import (
    CHECKPOINT,
    DECISION_VERSION,
    Checkpoint,
    FleetReport,
    Head,
)
from steadyfleet_pipeline.live.storage.documents import ChunkAssembler, DamagedDocument, read_latest
from steadyfleet_pipeline.live.storage.log import LogReader, read_backwards
from steadyfleet_pipeline.settings.fleets import Costs

log = logging.getLogger(__name__)

MAX_END_QUERIES = 1000
ENTRIES_PER_JOB = 16
LOSS_CONSEQUENCE = "the requests or the command in that part of the journal stay uncounted"


class _NumberedMove(msgspec.Struct):
    fleet: str
    seq: int


class Superseded(Exception):
    """Another worker's processor has written to the partition since we began to restore it."""


async def published(
    reader: LogReader, end: int | None = None
) -> tuple[Checkpoint | None, ChunkAssembler]:
    """The last checkpoint, and the head and the report of each of its fleets."""

    def enough(documents: ChunkAssembler) -> bool:
        checkpoint = documents.get(CHECKPOINT, Checkpoint)
        return checkpoint is not None and all(
            (kind, name) in documents for name in checkpoint.fleets for kind in ("head", "report")
        )

    documents = await read_latest(
        reader, "heads", lambda key: key[0] not in ("reply", "fence"), enough, end
    )
    return documents.get(CHECKPOINT, Checkpoint), documents


async def all_snapshots(reader: LogReader, costs: Costs) -> AsyncIterator[PartitionState]:
    """Every snapshot that can be read, one at a time."""
    found = await read_latest(reader, "state", lambda key: key[0] == "snapshot", lambda _: False)
    for key in found.names():
        try:
            yield snapshot.load(found.data(key), costs)
        except DamagedDocument:
            continue


class RecoveryManager:
    """One attempt to restore. It never mistakes state that was lost for a new, empty partition."""

    def __init__(
        self,
        name: str,
        reader: LogReader,
        context: ProcessorContext,
        on_progress: Callable[[], None],
    ) -> None:
        self.needs_snapshot = False
        """The latest snapshot and the journal alone would not give the restored state."""
        self.found_torn_transaction = False
        self._name, self._reader, self._on_progress = name, reader, on_progress
        self._context, self._costs = context, context.costs

    async def restore(self, fence_offset: int) -> tuple[PartitionState, Checkpoint]:
        """The state, and the checkpoint from which the next transaction goes on."""
        # A deposed leader can report an old end offset, and an old checkpoint would repeat moves.
        # An end past our own fence record is safe: all earlier transactions have ended before it.
        for _ in range(MAX_END_QUERIES):
            if (end := (await self._reader.bounds("heads"))[1]) > fence_offset:
                break
        else:
            raise TimeoutError
        try:
            return await self._restore(end)
        except Failure:
            # A document that a later processor is writing can look damaged to us.
            if (await self._reader.bounds("heads"))[1] != end:
                raise Superseded from None
            raise

    async def _restore(self, heads_end: int) -> tuple[PartitionState, Checkpoint]:
        checkpoint, documents = None, ChunkAssembler(lambda _: False)
        try:
            checkpoint, documents = await published(self._reader, heads_end)
        except DamagedDocument as damage:
            self._loss(f"in the heads topic, {damage}", "moves may be published again")
        first, end = await self._reader.bounds("journal")
        state = await self._load_snapshot(checkpoint, first)
        if checkpoint is None:
            if state or await self._has_moves():
                self._loss("the heads topic has lost its records", "moves may be published again")
            state = state or PartitionState(self._costs)
        elif state is None:
            self._loss("no usable snapshot is left", "the placement stays and demand starts anew")
            state = self._without_fleets(checkpoint)
        target = checkpoint.offset if checkpoint else state.offset
        if end < target or first > state.offset:
            cause = "was recreated" if end < target else "expired past the last snapshot"
            self._loss(f"the journal {cause}", "the requests that it held stay uncounted")
            state.offset, target = first, first if end < target else target
            state.allow_gaps()
        await self._replay_journal(state, target)
        if checkpoint:
            await self._context.compute(partial(self._match_heads, state, checkpoint, documents))
            await self._find_moves_after(checkpoint, state)
        else:
            checkpoint = Checkpoint(offset=0, fleets=[], inputs={}, period=-1, decision_version=0)
        if checkpoint.decision_version != DECISION_VERSION or checkpoint.upgraded_at > state.offset:
            checkpoint.decision_version, checkpoint.upgraded_at = DECISION_VERSION, state.offset
            self.needs_snapshot = True
        if self.needs_snapshot:
            checkpoint.period = -1
        state.changes = Changes(configured=set(state.fleets))
        return state, checkpoint

    async def _load_snapshot(
        self, checkpoint: Checkpoint | None, journal_start: int
    ) -> PartitionState | None:
        found = await read_latest(self._reader, "state", LATEST.__eq__, lambda it: LATEST in it)
        limit = checkpoint.offset if checkpoint else math.inf
        try:
            if LATEST in found:
                load = partial(snapshot.load, found.data(LATEST), self._costs)
                if (state := await self._context.compute(load)).offset <= limit:
                    return state
            elif checkpoint is None:
                return None
            problem = "the checkpoint's snapshot is missing"
        except DamagedDocument as damage:
            problem = str(damage)
        log.error("%s: %s. Rebuilding from what is older.", self._name, problem)
        self.needs_snapshot = True
        best = PartitionState(self._costs) if journal_start == 0 else None
        async for state in all_snapshots(self._reader, self._costs):
            if state.offset <= limit and (best is None or state.offset > best.offset):
                best = state
        return best

    async def _replay_journal(self, state: PartitionState, end: int) -> None:
        async for records in self._reader.read("journal", state.offset, end):
            for start in range(0, len(records), ENTRIES_PER_JOB):
                some = records[start : start + ENTRIES_PER_JOB]
                await self._context.compute(partial(state.process, some))
                for loss in state.changes.losses:
                    self._loss(loss, LOSS_CONSEQUENCE)
                state.changes = Changes()  # All of this has been published.
                self._on_progress()
        state.offset = max(state.offset, end)

    async def _find_moves_after(self, checkpoint: Checkpoint, state: PartitionState) -> None:
        """Add to the checkpoint the moves that were committed without it, at the topic's end."""
        ahead = checkpoint.published_ahead
        known = {name: fleet.moves for name, fleet in state.fleets.items()}
        known |= {name: max(seq, known.get(name, 0)) for name, seq in ahead.items()}
        reached_known = False
        async for records, span_ended in read_backwards(self._reader, "moves"):
            for record in records:
                try:
                    move = msgspec.json.decode(record.value or b"", type=_NumberedMove)
                except msgspec.DecodeError:
                    continue
                if move.seq <= known.get(move.fleet, 0):
                    reached_known = True
                else:
                    ahead[move.fleet] = max(move.seq, ahead.get(move.fleet, 0))
                    self.found_torn_transaction = True
            if span_ended and reached_known:
                break

    async def _has_moves(self) -> bool:
        async for records, _ in read_backwards(self._reader, "moves"):
            if records:
                return True
        return False

    def _without_fleets(self, checkpoint: Checkpoint) -> PartitionState:
        """A state that knows only the checkpoint's offsets."""
        state = PartitionState(self._costs)
        state.offset = checkpoint.offset
        for group, offsets in checkpoint.inputs.items():
            for source, known in offsets.items():
                state.watermarks[group].register(source)
                state.deduplicators[group].sources[source].next_offsets[known.log] = known.offset
        state.allow_gaps()
        return state

    def _match_heads(
        self, state: PartitionState, checkpoint: Checkpoint, documents: ChunkAssembler
    ) -> None:
        """Keep the published placements, even where this version or processor decides otherwise."""
        for name in checkpoint.fleets:
            if (head := documents.get(("head", name), Head)) is None:
                continue
            if name not in state.fleets:
                if (report := documents.get(("report", name), FleetReport)) is None:
                    continue
                _recreate(state, head, report, next(iter(checkpoint.inputs), name))
            fleet = state.fleets[name]
            if (head.seq, head.placement) != (fleet.moves, fleet.placement):
                log.warning("Fleet %r goes on from its published move %d.", name, head.seq)
                restate(fleet, head.placement, head.moves_by_reason)
                self.needs_snapshot = True

    def _loss(self, what: str, consequence: str) -> None:
        self._context.report_loss(f"{self._name}: {what}", consequence)
        self.needs_snapshot = True


def _recreate(state: PartitionState, head: Head, report: FleetReport, input_group: str) -> None:
    """Create a fleet that only the heads topic still knows, with its settings and controls."""
    origin = FleetOrigin(input_group, report.settings, head.restricted)
    state.create(head.fleet, report.settings, origin)
    commands.restore_controls(state.fleets[head.fleet], origin.commands, head)

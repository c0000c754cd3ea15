"""Bringing a shard back to the point up to which its results were published."""

import logging
import math
from collections.abc import AsyncIterator, Callable
from functools import partial

import msgspec

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.placer import orders
from steadyfleet_pipeline.live.placer.shard import Ledger, Outbox, Shard
from steadyfleet_pipeline.live.placer.terms import Terms
from steadyfleet_pipeline.live.records import CHECKPOINT, Checkpoint, Head, Report
from steadyfleet_pipeline.live.storage.journal import Command
from steadyfleet_pipeline.live.storage.log import Reader, backwards
from steadyfleet_pipeline.live.storage.pieces import Damaged, Shelf, latest
from steadyfleet_pipeline.settings.fleets import Costs

log = logging.getLogger(__name__)

MAX_END_QUERIES = 1000
REFOLD_ENTRIES = 16
LATEST = ("snapshot", "latest")


class _Numbered(msgspec.Struct):
    fleet: str
    seq: int


class Superseded(Exception):
    """Another owner has written since we began to read."""


async def published(reader: Reader, end: int | None = None) -> tuple[Checkpoint | None, Shelf]:
    """The last checkpoint, and a shelf with the head and the report of each of its fleets."""

    def enough(shelf: Shelf) -> bool:
        checkpoint = shelf.get(CHECKPOINT, Checkpoint)
        return checkpoint is not None and all(
            (kind, name) in shelf for name in checkpoint.fleets for kind in ("head", "report")
        )

    shelf = await latest(
        reader, "heads", lambda name: name[0] not in ("reply", "fence"), enough, end
    )
    return shelf.get(CHECKPOINT, Checkpoint), shelf


async def older_snapshots(reader: Reader, costs: Costs) -> AsyncIterator[Shard]:
    """Every snapshot that can be read, one at a time."""
    shelf = await latest(reader, "state", lambda name: name[0] == "snapshot", lambda _: False)
    for name in shelf.names():
        try:
            yield Shard.load(shelf.data(name), costs)
        except Damaged:
            continue


class Recovery:
    """One attempt, by an owner that has fenced the others. It never takes lost state for none."""

    def __init__(
        self, reader: Reader, terms: Terms, where: str, on_progress: Callable[[], None]
    ) -> None:
        self._reader, self._where, self._on_progress = reader, where, on_progress
        self._costs, self._compute = terms.costs, terms.compute
        self._accept_loss = terms.accept_loss
        self.checkpoint: Checkpoint | None = None
        self.ahead: dict[str, int] = {}
        self.altered = False
        """The shard is not what its latest snapshot and the journal give."""

    async def run(self, fence: int) -> Shard:
        # A broker's idea of the end can be stale, and an old checkpoint would repeat moves. An end
        # past our own record is not: every earlier owner's transaction is decided before it.
        for _ in range(MAX_END_QUERIES):
            if (end := (await self._reader.bounds("heads"))[1]) > fence:
                break
        else:
            raise TimeoutError
        try:
            return await self._recover(end)
        except Failure:
            # What a later owner is writing can look like damage to us.
            if (await self._reader.bounds("heads"))[1] != end:
                raise Superseded from None
            raise

    async def _recover(self, heads_end: int) -> Shard:
        shelf = Shelf(lambda _: False)
        try:
            self.checkpoint, shelf = await published(self._reader, heads_end)
        except Damaged as damage:
            self._lose(f"in the heads topic, {damage}", "moves may be published again")
        checkpoint = self.checkpoint
        first, end = await self._reader.bounds("journal")
        shard = await self._snapshot(first)
        if checkpoint is None:
            if shard or await self._has_moves():
                self._lose("the heads topic has lost its records", "moves may be published again")
            shard = shard or Shard(self._costs)
        elif shard is None:
            self._lose("no usable snapshot is left", "the placement stays and demand starts anew")
            shard = self._from_heads(checkpoint, shelf)
        target = checkpoint.offset if checkpoint else shard.offset
        if end < target or first > shard.offset:
            cause = "was recreated" if end < target else "expired past the last snapshot"
            self._lose(f"the journal {cause}", "the requests that it held stay uncounted")
            shard.offset, target = first, first if end < target else target
            for lane in shard.lanes.values():
                lane.skip_to({})
        async for records in self._reader.read("journal", shard.offset, target):
            for start in range(0, len(records), REFOLD_ENTRIES):
                await self._compute(partial(shard.fold, records[start : start + REFOLD_ENTRIES]))
                shard.outbox = Outbox()  # All of this has been published.
                self._on_progress()
        shard.offset = max(shard.offset, target)
        if checkpoint:
            await self._compute(partial(self._restate, shard, checkpoint, shelf))
            await self._look_ahead(shard, checkpoint)
        shard.outbox = Outbox(ordered=set(shard.fleets))
        return shard

    async def _snapshot(self, journal_start: int) -> Shard | None:
        shelf = await latest(self._reader, "state", LATEST.__eq__, lambda it: LATEST in it)
        limit = self.checkpoint.offset if self.checkpoint else math.inf
        try:
            if LATEST in shelf:
                shard = await self._compute(lambda: Shard.load(shelf.data(LATEST), self._costs))
                if shard.offset <= limit:
                    return shard
            elif self.checkpoint is None:
                return None
            problem = "the checkpoint's snapshot is missing"
        except Damaged as damage:
            problem = str(damage)
        log.error("%s: %s. Rebuilding from what is older.", self._where, problem)
        self.altered = True
        best = Shard(self._costs) if journal_start == 0 else None
        async for shard in older_snapshots(self._reader, self._costs):
            if shard.offset <= limit and (best is None or shard.offset > best.offset):
                best = shard
        return best

    async def _look_ahead(self, shard: Shard, checkpoint: Checkpoint) -> None:
        """Find moves that were committed without their checkpoint. They are the topic's last."""
        known = {name: fleet.moves for name, fleet in shard.fleets.items()}
        known |= {name: max(seq, known.get(name, 0)) for name, seq in checkpoint.ahead.items()}
        self.ahead, far_enough = dict(checkpoint.ahead), False
        async for records, whole in backwards(self._reader, "moves"):
            for record in records:
                try:
                    move = msgspec.json.decode(record.value or b"", type=_Numbered)
                except msgspec.DecodeError:
                    continue
                if move.seq <= known.get(move.fleet, 0):
                    far_enough = True
                else:
                    self.ahead[move.fleet] = max(move.seq, self.ahead.get(move.fleet, 0))
            if whole and far_enough:
                break

    async def _has_moves(self) -> bool:
        async for records, _ in backwards(self._reader, "moves"):
            if records:
                return True
        return False

    def _from_heads(self, checkpoint: Checkpoint, shelf: Shelf) -> Shard:
        shard = Shard(self._costs)
        shard.offset = checkpoint.offset
        for reader, marks in checkpoint.marks.items():
            shard.lane(reader).skip_to(marks)
        return shard

    def _revive(self, shard: Shard, checkpoint: Checkpoint, shelf: Shelf) -> None:
        """Make the fleets that only the heads topic still knows."""
        for name in checkpoint.fleets:
            if name in shard.fleets:
                continue
            head, report = shelf.get(("head", name), Head), shelf.get(("report", name), Report)
            if head is None or report is None:
                continue
            ledger = Ledger(next(iter(checkpoint.marks), name), report.settings)
            ledger.restricted = head.restricted
            shard.create(name, report.settings, ledger)
            for command in (
                Command(id="", fleet=name, action="pause" if head.paused else "resume"),
                Command(id="", fleet=name, action="restrict", names=head.restricted),
                *(Command(id="", fleet=name, action="drain", node=n) for n in head.drained),
                *(
                    Command(id="", fleet=name, action="pin", node=node, count=count)
                    for node, count in head.pinned.items()
                ),
            ):
                orders.obey(shard.fleets[name], command)

    def _restate(self, shard: Shard, checkpoint: Checkpoint, shelf: Shelf) -> None:
        """Published moves are facts, even where this version or processor decides otherwise."""
        self._revive(shard, checkpoint, shelf)
        for name, fleet in shard.fleets.items():
            head = shelf.get(("head", name), Head)
            if head and (head.seq, head.placement) != (fleet.moves, fleet.placement):
                log.warning("Fleet %r goes on from its published move %d.", name, head.seq)
                fleet._restate(head.placement, head.moves_by_reason)
                self.altered = True

    def _lose(self, what: str, consequence: str) -> None:
        if not self._accept_loss:
            raise Failure(
                f"{self._where}: {what}. Start with --on-loss continue to go on, in which case"
                f" {consequence}; or start afresh under another --group."
            )
        log.error("%s: %s. Going on, so %s.", self._where, what, consequence)
        self.altered = True

"""When a partition's next transaction is due, and which records it holds."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from msgspec import json, structs

from steadyfleet.internal import clock_of
from steadyfleet_pipeline.live.placer import snapshot
from steadyfleet_pipeline.live.placer.context import ProcessorContext
from steadyfleet_pipeline.live.placer.published import head_of, report_of
from steadyfleet_pipeline.live.placer.state import Changes, PartitionState
from steadyfleet_pipeline.live.records import CHECKPOINT, REPLY, Checkpoint, FleetReport, Head
from steadyfleet_pipeline.live.storage.documents import DocumentKey, to_chunks
from steadyfleet_pipeline.live.storage.log import OutgoingRecord
from steadyfleet_pipeline.output.records import move_record

PROGRESS_SECONDS = 0.2
"""Moves and replies are committed at once. Other progress waits this long..."""
PROGRESS_OFFSETS = 400_000
"""...or until it covers this many input offsets."""
IDLE_CHECKPOINT_SECONDS = 10
"""A checkpoint is written this often even if nothing has changed."""
REWRITE_BYTES, REWRITE_FACTOR = 256 << 10, 4
"""Readers search the heads topic backwards. To keep that short, unchanged documents are written
again once the topic has grown by this many bytes, plus this many times the size of all of them."""
SNAPSHOT_SECONDS = 5
MAX_SNAPSHOT_SECONDS = 600
PERIODS = 7
"""The journal's retention has this many periods. One snapshot of each is kept for audits."""


@dataclass(slots=True)
class _LastRun:
    """When a task last ended, and how long it took. A slow task is run less often."""

    ended_at: float = 0
    seconds: float = 0


@dataclass(slots=True)
class Transaction:
    """The records of one commit, and what the monitor needs to know about them."""

    changes: Changes
    checkpoint: Checkpoint
    moves: Iterable[OutgoingRecord] = ()
    documents: Iterable[OutgoingRecord] = ()
    """A snapshot if one is due, heads, reports and replies, and last the checkpoint."""
    reports: dict[str, FleetReport] = field(default_factory=dict)
    """Those that have changed."""
    snapshot_bytes: int | None = None


class TransactionBuilder:
    """Decides when a partition publishes, and builds the records from its state."""

    def __init__(
        self,
        state: PartitionState,
        checkpoint: Checkpoint,
        needs_snapshot: bool,
        context: ProcessorContext,
    ) -> None:
        self.processing_seconds = 0.0
        """The time spent on entries since the last snapshot, which a restore would spend again."""
        self._state, self._checkpoint, self._context = state, checkpoint, context
        self._reports: dict[str, FleetReport] = {}
        self._unreported: set[str] = set()
        """The fleets that have changed since their last report."""
        self._moves_by_reason: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._built_at = self._starved_checked_at = 0.0
        self._documents: dict[DocumentKey, bytes] = {}
        """Each fleet's latest head and report."""
        self._old_documents: set[DocumentKey] = set()
        self._bytes_until_rewrite = REWRITE_BYTES
        self._reporting, self._saving = _LastRun(), _LastRun(context.now())
        self._saved_offset = None if needs_snapshot else -1

    def require_snapshot(self) -> None:
        self._saved_offset = None

    def has_changes(self) -> bool:
        """True if something waits to be published, so that a commit may soon be due."""
        return bool(self._unreported) or self._state.changes != Changes()

    def is_due(self) -> bool:
        changes = self._state.changes
        if changes.moves or changes.replies or changes.configured:
            return True
        waited = self._context.since(self._built_at) >= PROGRESS_SECONDS
        if changes.offsets >= PROGRESS_OFFSETS or (waited and (changes.offsets or changes.foreign)):
            return True
        if (changes.counted or changes.ticked or self._unreported) and self._reports_are_due():
            return True
        if self._state.fleets:
            return self._context.since(self._built_at) >= IDLE_CHECKPOINT_SECONDS
        # Heartbeats alone fill this journal partition, and must not expire past its snapshot.
        overdue = self._context.since(self._saving.ended_at) >= self._longest_without_snapshot()
        return overdue and self._state.offset not in (0, self._saved_offset)

    def build(self, with_snapshot: bool) -> Transaction:
        """Take the state's changes, and turn them into records."""
        state, now = self._state, self._context.now()
        changes, state.changes, self._built_at = state.changes, Changes(), now
        transaction = Transaction(changes, self._checkpoint)
        moved = {move.fleet for move in changes.moves}
        for move in changes.moves:
            self._moves_by_reason[move.fleet][move.reason] += 1
        self._unreported |= changes.counted | changes.ticked | changes.configured | moved
        if self._context.since(self._starved_checked_at) >= IDLE_CHECKPOINT_SECONDS:
            # A node stops being starved when its last request is no longer recent.
            self._unreported |= {n for n, it in self._reports.items() if it.summary["starved"]}
            self._starved_checked_at = now
        if with_snapshot or changes.configured or self._reports_are_due():
            transaction.reports = self._report()
        saved: Iterable[OutgoingRecord] = ()
        if with_snapshot or self._snapshot_is_due():
            transaction.snapshot_bytes, saved = self._snapshot()
        ahead = self._checkpoint.published_ahead
        transaction.moves = (
            OutgoingRecord("moves", move.fleet.encode(), json.encode(move_record(move)))
            for move in changes.moves
            if move.seq > ahead.get(move.fleet, 0)
        )
        self._checkpoint = transaction.checkpoint = structs.replace(
            self._checkpoint,
            offset=state.offset,
            fleets=list(state.fleets),
            inputs=state.input_offsets(),
            published_ahead={
                name: seq
                for name, seq in ahead.items()
                if name not in state.fleets or seq > state.fleets[name].moves
            },
            written=int(now * 1000),
            clocks={
                name: clock
                for name, report in self._reports.items()
                if name not in self._unreported
                and (clock := clock_of(state.fleets[name])) is not None
                and clock != report.clock
            },
        )
        documents = self._documents_of(transaction, heads=moved | changes.configured)
        chunks = (to_chunks("heads", *key, data) for key, data in documents)
        transaction.documents = itertools.chain(saved, *chunks)
        return transaction

    def _documents_of(
        self, transaction: Transaction, heads: set[str]
    ) -> list[tuple[DocumentKey, bytes]]:
        """What goes to the heads topic, with the checkpoint last."""
        checkpoint = transaction.checkpoint
        changed = {
            ("head", n): json.encode(self._head(n, checkpoint.written)) for n in sorted(heads)
        }
        changed |= {("report", n): json.encode(it) for n, it in transaction.reports.items()}
        self._documents |= changed
        self._old_documents.difference_update(changed)
        documents = [
            *changed.items(),
            *((REPLY, json.encode(reply)) for reply in transaction.changes.replies),
            (CHECKPOINT, json.encode(checkpoint)),
        ]
        self._bytes_until_rewrite -= sum(len(data) for _, data in documents)
        if self._bytes_until_rewrite < 0:
            documents[:0] = [(key, self._documents[key]) for key in sorted(self._old_documents)]
            self._old_documents = set(self._documents)
            size = sum(map(len, self._documents.values()))
            self._bytes_until_rewrite = REWRITE_BYTES + REWRITE_FACTOR * size
        return documents

    def _head(self, name: str, wall: int) -> Head:
        return head_of(self._state, self._reports[name], dict(self._moves_by_reason[name]), wall)

    def _report(self) -> dict[str, FleetReport]:
        """New reports for the fleets that have changed."""
        context, began = self._context, self._context.now()
        reports = {
            name: report_of(self._state, name, context.weight_field, int(began * 1000))
            for name in sorted(self._unreported)
        }
        for name, report in reports.items():
            self._moves_by_reason[name] = Counter(report.summary["moves_by_reason"])
        self._reports |= reports
        self._unreported.clear()
        self._reporting = _LastRun(context.now(), context.since(began))
        return reports

    def _snapshot(self) -> tuple[int, Iterator[OutgoingRecord]]:
        context, offset, checkpoint = self._context, self._state.offset, self._checkpoint
        began, (kind, latest) = context.now(), snapshot.LATEST
        data, names = snapshot.save(self._state), [latest]
        if (period := int(began * PERIODS // context.retention_seconds)) != checkpoint.period:
            checkpoint.period = period
            # Two more names than periods, so that the oldest snapshot outlives the journal's start.
            names.insert(0, f"era-{period % (PERIODS + 2)}")
        self._saving = _LastRun(context.now(), context.since(began))
        self._saved_offset, self.processing_seconds = offset, 0
        return len(data), (it for name in names for it in to_chunks("state", kind, name, data))

    def _reports_are_due(self) -> bool:
        wait = max(PROGRESS_SECONDS, min(100 * self._reporting.seconds, 3))
        return self._context.since(self._reporting.ended_at) >= wait

    def _snapshot_is_due(self) -> bool:
        """A large snapshot waits until a restore would cost much more than the snapshot does."""
        if self._saved_offset is None:
            return True
        age = self._context.since(self._saving.ended_at)
        if self._saved_offset == self._state.offset or age < SNAPSHOT_SECONDS:
            return False
        is_cheap = self.processing_seconds >= 8 * self._saving.seconds
        return is_cheap or age >= self._longest_without_snapshot()

    def _longest_without_snapshot(self) -> float:
        return min(MAX_SNAPSHOT_SECONDS, self._context.retention_seconds / 10)

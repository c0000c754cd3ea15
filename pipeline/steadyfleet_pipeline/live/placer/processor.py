"""The processor of one journal partition: restore, and then fetch, process and commit."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Protocol

from steadyfleet_pipeline.live.placer.context import ProcessorContext
from steadyfleet_pipeline.live.placer.recovery import LOSS_CONSEQUENCE, RecoveryManager
from steadyfleet_pipeline.live.placer.state import Changes
from steadyfleet_pipeline.live.placer.transaction import Transaction, TransactionBuilder
from steadyfleet_pipeline.live.records import Checkpoint, FleetReport
from steadyfleet_pipeline.live.storage.log import LogReader, StoredRecord, TransactionalWriter
from steadyfleet_pipeline.output.text import listed, rough_duration

log = logging.getLogger(__name__)

MAX_ENTRIES = 64
PROCESS_SECONDS = 0.1
"""A fetch takes about as many entries as can be processed in this time, so that commits go on."""
BUSY_WAIT_SECONDS, IDLE_WAIT_SECONDS = 0.1, 2.5
"""How long a fetch waits for records, with and without changes that are not yet published."""
WAITING_WARNING_SECONDS = 30


class JournalFeed(Protocol):
    """Where a processor gets its partition's new records."""

    def seek(self, offset: int) -> None:
        """Start to deliver the journal's records from this offset."""

    async def fetch(self, limit: int, seconds: float) -> Sequence[StoredRecord] | None:
        """The next records, or none after `seconds`. Returns None when it is time to stop."""


class ProcessorListener(Protocol):
    """What a processor tells the health checks, the metrics and the log."""

    def on_restore_progress(self) -> None: ...

    def on_restored_empty(self) -> None:
        """The partition has no fleet, so no commit follows the restore."""

    def on_processed(self, waiting: int, needs_commit: bool) -> None:
        """`waiting` requests wait for a slower input partition."""

    def on_committed(
        self,
        checkpoint: Checkpoint,
        reports: dict[str, FleetReport],
        snapshot_bytes: int | None,
        read_at: int | None,
    ) -> None: ...


class PartitionProcessor:
    """Decides for one journal partition's fleets. After any error, run a new processor."""

    def __init__(
        self,
        name: str,
        reader: LogReader,
        writer: TransactionalWriter,
        context: ProcessorContext,
        listener: ProcessorListener,
    ) -> None:
        self._name, self._reader, self._writer, self._context = name, reader, writer, context
        self._listener = listener
        self._fetch_limit, self._released_at = 4, context.now()

    async def run(self, feed: JournalFeed) -> None:
        await self.restore()
        feed.seek(self.state.offset)
        while (records := await feed.fetch(self._fetch_limit, self._wait_seconds())) is not None:
            await self.process(records)
            if self._transactions.is_due():
                await self.commit()
        if self.state.offset:
            await self.commit(with_snapshot=True)

    async def restore(self) -> None:
        """Fence the previous processor, and only then read what it has published.

        Kafka favours the producer that fenced last. Confirming the assignment first keeps a worker
        that has lost the partition from fencing its successor more than once.
        """
        await self._writer.confirm()
        fence_offset = await self._writer.fence()
        progress = self._listener.on_restore_progress
        recovery = RecoveryManager(self._name, self._reader, self._context, progress)
        self.state, checkpoint = await recovery.restore(fence_offset)
        self._found_torn_transaction = recovery.found_torn_transaction
        self._transactions = TransactionBuilder(
            self.state, checkpoint, recovery.needs_snapshot, self._context
        )
        await self._reader.close()
        if not self.state.fleets:
            self._listener.on_restored_empty()

    async def process(self, records: Sequence[StoredRecord]) -> None:
        if not records:
            return
        seconds = await self._context.compute(partial(self._process_and_time, records))
        while self.state.changes.losses:
            what = f"{self._name}: {self.state.changes.losses.pop(0)}"
            self._context.report_loss(what, LOSS_CONSEQUENCE)
            self._transactions.require_snapshot()  # A later restore must not meet this loss again.
        self._transactions.processing_seconds += seconds
        if seconds < PROCESS_SECONDS:
            self._fetch_limit = min(2 * self._fetch_limit, MAX_ENTRIES)
        else:
            self._fetch_limit = max(1, len(records) // 2)
        self._warn_if_waiting()

    async def commit(self, with_snapshot: bool = False) -> Transaction:
        """Publish all that has been processed. This is the pipeline's one commit order.

        Before it, intake has (a) written requests to the journal and awaited every write, and later
        (b) committed its input offsets. A crash between the two writes requests again, and the
        `Deduplicator` drops them by offset. Then, here:

        1. Build the moves, heads, snapshot and checkpoint from the present state.
        2. Begin a transaction.
        3. Send the moves, and await every send: aiokafka would commit past a send that failed.
        4. Send the other records in the same way, the checkpoint last.
        5. Commit. Only then do the metrics show the new figures.

        After a crash before 5, the next processor's fence aborts the transaction. It restores up to
        the previous checkpoint and decides the rest again, and no consumer saw the first attempt.
        After a crash during 5, the fence waits for the outcome, which the checkpoint then shows.
        After 5, the next processor restores up to this checkpoint without publishing.

        aiokafka predates KIP-890, so a delayed copy of the previous commit can end this transaction
        early. Since 3 precedes 4, such a torn transaction leaves moves without a checkpoint, and
        never the reverse. The next processor finds those moves, and does not publish them again.
        """
        build = partial(self._transactions.build, with_snapshot)
        transaction = await self._context.compute(build)  # 1
        await self._writer.begin()  # 2
        await self._writer.send(transaction.moves)  # 3
        await self._writer.send(transaction.documents)  # 4
        await self._writer.commit()  # 5
        self._warn_about(transaction.changes)
        self._listener.on_committed(
            transaction.checkpoint,
            transaction.reports,
            transaction.snapshot_bytes,
            transaction.changes.read_at,
        )
        return transaction

    def _wait_seconds(self) -> float:
        return BUSY_WAIT_SECONDS if self._transactions.has_changes() else IDLE_WAIT_SECONDS

    def _process_and_time(self, records: Sequence[StoredRecord]) -> float:
        began = self._context.now()
        self.state.process(records)
        return self._context.since(began)

    def _warn_if_waiting(self) -> None:
        watermarks = self.state.watermarks.values()
        waiting = sum(each.waiting for each in watermarks)
        self._listener.on_processed(waiting, self._transactions.has_changes())
        overdue = self._context.since(self._released_at) > WAITING_WARNING_SECONDS
        if not waiting or self.state.changes.counted:
            self._released_at = self._context.now()
        elif overdue:
            self._released_at = self._context.now()
            log.warning(
                "%d requests are waiting for %s. Check that a worker reads it, that no transaction"
                " is open on it, and that its times move on.",
                waiting,
                ", ".join(filter(None, (each.slowest() for each in watermarks))),
            )

    def _warn_about(self, changes: Changes) -> None:
        if self._found_torn_transaction:  # Only a commit proves that the moves were no successor's.
            self._found_torn_transaction = False
            log.warning("%s: a transaction was torn. Its moves are not repeated.", self._name)
        if changes.rewound:
            log.error(
                "A wrong wall clock had put the clock of %s %s into the future. The placement"
                " stays, and the demand is learned anew.",
                listed(sorted(changes.rewound)),
                rough_duration(max(changes.rewound.values()) / 1000),
            )
        if changes.foreign:
            log.warning("%s: skipped %d records that are not ours.", self._name, changes.foreign)
        for source, (count, skipped) in changes.gaps.items():
            outcome = "They stay uncounted" if skipped else "Waiting for intake to send them again"
            log.warning("The journal lacks %d offsets of %s. %s.", count, source, outcome)

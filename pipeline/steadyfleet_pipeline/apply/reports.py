"""Tells the fleet what `apply` sees: its workloads, the pool, and what is ready or cannot start.

Commands are sent in the background, so that moves go on while no worker answers.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from steadyfleet_pipeline.apply.desired import DesiredState, PlacementSource
from steadyfleet_pipeline.apply.workloads import Workload
from steadyfleet_pipeline.errors import Failure

log = logging.getLogger(__name__)

RESEND_S = 5.0
EFFECT_S = 1.0
"""The head record with a command's effect may arrive a little later than the reply."""
READY_GAP_S = 0.1
READY_REFRESH_S = 5.0
"""Unchanged counts are sent again this often, which shows that `apply` is acting."""
FIRST_HOLD_FACTOR = 4
"""A node's first hold lasts this many schedule timeouts. Each further hold is twice as long."""
MAX_HOLD_S = 1800.0


class Report(StrEnum):
    WORKLOADS = "which nodes have a workload"
    POOL = "the size of the pool"
    READY = "which servers are ready"
    HOLDS = "which replicas cannot be scheduled"


@dataclass(frozen=True, slots=True)
class _Hold:
    servers: int
    seconds: float
    until: float


class Reporter:
    """Has at most one command of each kind under way. Call its methods on every round."""

    def __init__(
        self,
        source: PlacementSource,
        schedule_timeout: float,
        on_change: Callable[[], None],
        clock: Callable[[], float],
    ) -> None:
        self._source, self._schedule_timeout = source, schedule_timeout
        self._on_change, self._clock = on_change, clock
        self._tasks: dict[Report, asyncio.Task[None]] = {}
        self._not_before: dict[Report, float] = {}
        self._ready: Mapping[str, int] | None = None
        self._ready_sent: Mapping[str, int] | None = None
        self._ready_sent_at = 0.0
        self._stuck_since: dict[str, float] = {}
        self._holds: dict[str, _Hold] = {}
        self._pool = 0
        self.errors: dict[Report, str] = {}
        """Why the last command of a kind failed, until one succeeds or none is needed."""
        self.counts: Counter[str] = Counter()

    @property
    def waits_for_scheduler(self) -> bool:
        return bool(self._stuck_since)

    def workloads(self, nodes: Iterable[str], running: Mapping[str, int] | None) -> None:
        names = sorted(nodes)

        async def send() -> None:
            await self._source.restrict(names, running)
            if running is not None:
                log.info(f"adopted the {sum(running.values())} replicas that were running.")
            log.info(f"servers now go only to the {len(names)} nodes that have a workload.")

        self._send(Report.WORKLOADS, send)

    def pool(
        self, units: int | None, desired: DesiredState, running: Mapping[str, int] | None = None
    ) -> None:
        """Report the pool if the fleet has another, and have it adopt `running` in that pool."""
        if units is None or units == desired.pool:
            self.errors.pop(Report.POOL, None)
            return
        before, known = desired.goal.servers, sorted(desired.restricted or ())

        async def send() -> None:
            await self._source.report_pool(units)
            level = logging.WARNING if units < before else logging.INFO
            log.log(level, f"the pool now has {units} units. The fleet had planned with {before}.")
            if running is not None:
                await self._source.restrict(known, {n: running[n] for n in known if n in running})

        self._send(Report.POOL, send)

    def see_ready(self, workloads: Sequence[Workload]) -> None:
        """Requests are held for a node with 0, so one that will not be woken is left out."""
        ready = {each.node: each.ready for each in workloads if each.ready or not each.on_hold}
        self._ready = ready if workloads else None

    def ready(self) -> None:
        """Report the ready servers that were last seen, if they have changed or a report is due."""
        if (ready := self._ready) is None:
            return

        async def send() -> None:
            await self._source.report_ready(ready)
            self._ready_sent, self._ready_sent_at = ready, self._clock()

        if ready != self._ready_sent or self._clock() - self._ready_sent_at >= READY_REFRESH_S:
            self._send(Report.READY, send, READY_GAP_S)

    def unschedulable(
        self, limits: Mapping[str, int], workloads: Sequence[Workload], pool: int
    ) -> None:
        """Hold each node of `limits` at that many servers, once it has been there long enough."""
        now = self._clock()
        self._stuck_since = {node: self._stuck_since.get(node, now) for node in limits}
        # Once a node has got past its hold, its next hold is a short one again.
        self._holds = {
            each.node: self._holds[each.node]
            for each in workloads
            if each.node in self._holds
            and (each.ready <= self._holds[each.node].servers or now < self._holds[each.node].until)
        }
        if pool <= self._pool or not self._holds:
            self._pool = pool
        else:
            self._send(Report.HOLDS, lambda: self._lift_holds(pool))
        due = [
            w
            for w in workloads
            if now - self._stuck_since.get(w.node, now) >= self._schedule_timeout
        ]
        if due:
            self._send(Report.HOLDS, lambda: self._hold(due, limits))
        else:
            self.errors.pop(Report.HOLDS, None)

    async def _hold(self, workloads: Sequence[Workload], limits: Mapping[str, int]) -> None:
        for each in workloads:
            first = FIRST_HOLD_FACTOR * self._schedule_timeout
            last, servers = self._holds.get(each.node), limits[each.node]
            seconds = max(first, min(2 * last.seconds, MAX_HOLD_S)) if last else first
            await self._source.hold(each.node, servers, seconds)
            self._holds[each.node] = _Hold(servers, seconds, self._clock() + seconds)
            self._stuck_since.pop(each.node, None)
            self.counts["holds"] += 1
            reason = each.scheduler_message.rstrip(".") or "no host has room, or can be given room"
            log.warning(
                f"{each.name}: only {servers} replicas can be scheduled: {reason}. The fleet gives"
                f" its other units to other nodes, and tries again in {seconds:g} s."
            )

    async def _lift_holds(self, pool: int) -> None:
        for node, hold in list(self._holds.items()):
            if self._clock() < hold.until:
                await self._source.unhold(node)
                log.info(f"the pool has grown, so {node} is tried again.")
            self._holds.pop(node, None)
        self._pool = pool

    def _send(
        self, kind: Report, send: Callable[[], Awaitable[None]], gap: float = EFFECT_S
    ) -> None:
        async def attempt() -> None:
            try:
                await send()
            except Failure as failure:
                # No move depends on the report of ready servers.
                self.counts["failures"] += kind is not Report.READY
                self.errors[kind] = f"cannot tell the fleet {kind}: {failure}"
                self._not_before[kind] = self._clock() + RESEND_S
            else:
                self.errors.pop(kind, None)
                self._not_before[kind] = self._clock() + gap

        if kind in self._tasks and self._tasks[kind].done():
            self._tasks.pop(kind).result()
        if kind not in self._tasks and self._clock() >= self._not_before.get(kind, 0.0):
            self._tasks[kind] = asyncio.create_task(attempt())
            if kind is not Report.READY:
                self._tasks[kind].add_done_callback(lambda _: self._on_change())

    def is_sending(self, kind: Report) -> bool:
        return kind in self._tasks and not self._tasks[kind].done()

    @property
    def is_behind(self) -> bool:
        """Whether the ready servers have changed since their last report, and it can be sent."""
        return self._ready not in (None, self._ready_sent) and Report.READY not in self.errors

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

"""Tells the fleet what `apply` sees: its workloads, the pool, and what is ready or cannot start.

Commands are sent in the background, so that moves go on while no worker answers.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from enum import StrEnum

from steadyfleet_pipeline.apply import workload_settings
from steadyfleet_pipeline.apply.desired import DesiredState, PlacementSource
from steadyfleet_pipeline.apply.holds import Holds
from steadyfleet_pipeline.apply.workloads import PlacementGoal, Workload
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.records import WorkloadSettings

log = logging.getLogger(__name__)

RESEND_S = 5.0
EFFECT_S = 1.0
"""The head record with a command's effect may arrive a little later than the reply."""
READY_GAP_S = 0.1
READY_REFRESH_S = 5.0
"""Unchanged counts are sent again this often, which shows that `apply` is acting."""
REFUSED_RESEND_S = 60.0
"""What the fleet has refused may fit later, as after `ctl unpin` or `ctl resize`."""


class Report(StrEnum):
    WORKLOADS = "which nodes have a workload"
    SETTINGS = "the workloads' sizes and annotations"
    POOL = "the size of the pool"
    READY = "which servers are ready"
    HOLDS = "which replicas cannot be scheduled"


class Reporter:
    """Has at most one command of each kind under way. Call its methods on every round."""

    def __init__(
        self,
        source: PlacementSource,
        schedule_timeout: float,
        counts: Counter[str],
        on_change: Callable[[], None],
        clock: Callable[[], float],
    ) -> None:
        self._source, self._counts, self._on_change, self._clock = source, counts, on_change, clock
        self._tasks: dict[Report, asyncio.Task[None]] = {}
        self._not_before: dict[Report, float] = {}
        self._ready: Mapping[str, int] | None = None
        self._ready_sent: Mapping[str, int] | None = None
        self._ready_sent_at = 0.0
        self._settings_sent_at = clock()
        self.holds = Holds(source, schedule_timeout, counts, clock)
        self.errors: dict[Report, str] = {}
        """Why the last command of a kind failed, until one succeeds or none is needed."""

    def settings(self, settings: Mapping[str, WorkloadSettings], goal: PlacementGoal) -> bool:
        """Report the workloads' sizes and annotations. True while that is worth waiting for."""

        async def send() -> None:
            self._settings_sent_at = self._clock()
            await self._source.report_settings(settings)
            for line in workload_settings.changes(goal, settings):
                log.info(line)

        is_old = self._clock() - self._settings_sent_at >= REFUSED_RESEND_S
        if (is_new := settings != goal.workloads.reported) or (goal.workloads.refused and is_old):
            self._send(Report.SETTINGS, send)
        else:
            self.errors.pop(Report.SETTINGS, None)
        return is_new and Report.SETTINGS not in self.errors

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
        async def send() -> None:
            for command in commands:
                await command()

        if commands := self.holds.due(limits, workloads, pool):
            self._send(Report.HOLDS, send)
        else:
            self.errors.pop(Report.HOLDS, None)

    def _send(
        self, kind: Report, send: Callable[[], Awaitable[None]], gap: float = EFFECT_S
    ) -> None:
        async def attempt() -> None:
            try:
                await send()
            except Failure as failure:
                # No move depends on the report of ready servers.
                self._counts["failures"] += kind is not Report.READY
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

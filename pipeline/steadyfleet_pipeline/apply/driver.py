"""One round of `apply`: look at the world, compare it with the latest placement, and act."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Protocol

from steadyfleet_pipeline.apply.plan import Goal, Step, Workload, plan
from steadyfleet_pipeline.apply.progress import Progress
from steadyfleet_pipeline.apply.targets.base import (
    MAX_WORKLOADS,
    Outdated,
    Refused,
    Sight,
    Target,
    Unavailable,
)
from steadyfleet_pipeline.errors import Failure

log = logging.getLogger(__name__)

RESEND_S = 5.0
GRACE_S = 10.0
NO_GOAL = Goal(0, {})


@dataclass(frozen=True, slots=True)
class Orders:
    """What the fleet's latest head record asks for."""

    goal: Goal
    paused: bool = False
    restricted: frozenset[str] | None = None
    """The nodes that may hold servers. None until `apply` has gone live with this fleet."""


class Source(Protocol):
    """The fleet, as `apply` sees it."""

    @property
    def orders(self) -> Orders | None:
        """None while there is no placement."""

    async def restrict(self, nodes: Sequence[str], running: Mapping[str, int] | None) -> None:
        """Keep servers to these nodes and, in the same step, adopt `running`. Raises Failure."""


class State(StrEnum):
    WAITING = "waiting"
    DRY_RUN = "dry_run"
    PAUSED = "paused"
    LIVE = "live"
    BLOCKED = "blocked"


@dataclass(frozen=True, slots=True)
class Report:
    """How a round ended."""

    state: State
    why: str = ""
    goal: Goal = NO_GOAL
    workloads: Sequence[Workload] = ()
    warnings: Sequence[str] = ()
    active: bool = False
    """A call is open or due, or a move is under way."""
    stalled: float = 0.0
    counts: Mapping[str, int] = field(default_factory=dict)
    """Since the start: `grown`, `shrunk`, `failures` and `timeouts`."""


class Driver:
    def __init__(
        self,
        source: Source,
        target: Target,
        *,
        max_moves: int | None,
        timeout: float,
        dry_run: bool = False,
        wake: Callable[[], None] = lambda: None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._source, self._target = source, target
        self._max_moves, self._timeout, self._dry_run = max_moves, timeout, dry_run
        self._wake, self._clock = wake, clock
        self._progress = Progress(timeout)
        self._calls: dict[asyncio.Task[None], Step] = {}
        self._command: asyncio.Task[None] | None = None
        self._command_at = 0.0
        self._command_error = ""
        self._counts: Counter[str] = Counter()
        self._said: set[str] = set()
        self._started = False

    async def round(self) -> Report:
        """Never waits for a change that it asks for. Only the first round raises a Failure."""
        # Before the look, so that a call counts as open unless the look can show its effect.
        self._collect()
        try:
            sight = await self._look()
        except (Refused, Unavailable) as failure:
            if not self._started:
                raise
            self._counts["failures"] += isinstance(failure, Unavailable)
            report = Report(State.BLOCKED, str(failure))
        else:
            self._started = True
            report = replace(self._act(sight), warnings=sight.warnings)
        if report.state not in (State.LIVE, State.BLOCKED):
            self._progress.rest()
        self._say(report)
        return replace(report, counts=dict(self._counts))

    async def _look(self) -> Sight:
        orders = self._source.orders
        sight = await self._target.observe(orders.goal if orders else NO_GOAL)
        if len(sight.workloads) > MAX_WORKLOADS:
            raise Refused(f"a fleet can have {MAX_WORKLOADS:,} workloads. Split this one.")
        return sight

    def _act(self, sight: Sight) -> Report:
        orders = self._source.orders  # Again: a pause may have come during the look.
        if orders is None:
            why = "the fleet has no placement yet. Is `steadyfleet run` up, with this --group?"
            return Report(State.WAITING, why)
        goal, seen = orders.goal, sight.workloads
        if self._dry_run:
            return Report(State.DRY_RUN, "", goal, seen)
        if orders.paused:
            why = "the fleet is paused. `steadyfleet ctl resume` goes on."
            return Report(State.PAUSED, why, goal, seen)
        if not seen:
            return Report(State.BLOCKED, "there is no workload to scale.", goal)
        if orders.restricted is None:
            return self._go_live(goal, sight)
        nodes = frozenset(each.node for each in seen)
        if nodes != orders.restricted:
            self._restrict(nodes, None)
        # A workload that the fleet has not heard of is placed at 0, which is no decision yet.
        seen = [w if w.node in orders.restricted else replace(w, hold=True) for w in seen]
        report = self._carry_out(goal, seen)
        if nodes == orders.restricted:
            return report
        if self._command_error:
            return replace(report, state=State.BLOCKED, why=self._command_error)
        return replace(report, active=True)

    def _go_live(self, goal: Goal, sight: Sight) -> Report:
        running = {each.node: each.wanted for each in sight.workloads if each.wanted}
        why = overfull(goal, sight.workloads)
        if not why:
            nodes = (each.node for each in sight.workloads)
            self._restrict(nodes, running if sight.measured else None)
        if why := why or self._command_error:
            return Report(State.BLOCKED, why, goal, sight.workloads)
        return Report(State.WAITING, "going live.", goal, sight.workloads, active=True)

    def _carry_out(self, goal: Goal, seen: Sequence[Workload]) -> Report:
        now = self._clock()
        workloads, timed_out = self._progress.review(seen, now)
        for each in timed_out:
            self._counts["timeouts"] += 1
            log.warning(
                f"{each.name}: after {self._timeout:g} s, {each.ready} of {each.wanted} are ready"
                f" and {each.held - each.wanted} more have not stopped. Other moves go on."
            )
        # Unless told otherwise, a tenth of the pool may be on the move.
        steps = plan(goal, workloads, self._max_moves or -(-goal.servers // 10))
        for step in steps:
            self._progress.began(step)
            self._calls[self._start(self._target.scale(step))] = step
        active = self._progress.open or any(each.under_way for each in workloads)
        # A node that rests after a failure is not on hold: it must show as stalled.
        shown = [replace(w, hold=s.hold) for w, s in zip(workloads, seen, strict=True)]
        stalled = self._progress.stalled(goal, shown, now)
        return Report(State.LIVE, "", goal, shown, active=active, stalled=stalled)

    def _restrict(self, nodes: Iterable[str], running: Mapping[str, int] | None) -> None:
        # In the background: with Kafka down, drift is still put right.
        if self._command is None and self._clock() >= self._command_at:
            self._command = self._start(self._send(sorted(nodes), running))

    async def _send(self, nodes: Sequence[str], running: Mapping[str, int] | None) -> None:
        await self._source.restrict(nodes, running)
        if running is not None:
            log.info(f"adopted the {sum(running.values())} replicas that were running.")
        log.info(f"servers now go only to the {len(nodes)} nodes that have a workload.")

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        task.add_done_callback(lambda _: self._wake())
        return task

    def _collect(self) -> None:
        for task in [task for task in self._calls if task.done()]:
            self._finish(task, self._calls.pop(task))
        if self._command and self._command.done():
            command, self._command = self._command, None
            try:
                command.result()
            except Failure as failure:
                self._counts["failures"] += 1
                self._command_error = f"the fleet did not take our workloads: {failure}"
                self._command_at = self._clock() + RESEND_S
            else:
                # The head that shows it may still be on its way to us.
                self._command_error, self._command_at = "", self._clock() + RESEND_S / 5

    def _finish(self, task: asyncio.Task[None], step: Step) -> None:
        name = step.workload.name
        try:
            task.result()
        except Outdated:
            self._progress.ended(step)
        except (Refused, Unavailable) as failure:
            self._counts["failures"] += 1
            rest = self._progress.failed(step, self._clock())
            log.error(f"{name}: not scaled to {step.servers}, next try in {rest:g} s: {failure}")
        else:
            self._progress.ended(step)
            self._counts["grown" if step.change > 0 else "shrunk"] += abs(step.change)
            before = f" from {step.workload.wanted}" if step.change else ""
            log.info(f"{name}: scaled{before} to {step.servers}.")

    def _say(self, report: Report) -> None:
        """Log each standing condition when it begins, not on every round."""
        level = logging.ERROR if report.state is State.BLOCKED else logging.INFO
        lines = dict.fromkeys(report.warnings, logging.WARNING)
        if report.state is not State.DRY_RUN:
            lines[f"{report.state}: {report.why or 'following the placement.'}"] = level
        for line, level in lines.items():
            if line not in self._said:
                log.log(level, line)
        self._said = set(lines)

    async def close(self) -> None:
        """Give open calls a moment to return, and then end them."""
        if self._calls:
            await asyncio.wait(self._calls, timeout=GRACE_S)
        self._collect()
        tasks = [*self._calls, *filter(None, [self._command])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def overfull(goal: Goal, workloads: Sequence[Workload]) -> str:
    """Why what runs cannot be adopted, or nothing where it can."""
    total = sum(each.wanted for each in workloads if not each.unsure)
    if total <= goal.servers:
        return ""
    return (
        f"the workloads run {total} replicas, but the fleet has {goal.servers} servers."
        f" Scale them down, or run `steadyfleet ctl resize {total}`."
    )

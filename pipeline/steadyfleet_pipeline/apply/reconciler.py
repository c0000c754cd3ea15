"""One round of `apply`: observe what runs, compare it with the latest placement, and scale."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from steadyfleet_pipeline.apply import adoption, workload_settings
from steadyfleet_pipeline.apply.desired import DesiredState, PlacementSource
from steadyfleet_pipeline.apply.drift import DriftDetector
from steadyfleet_pipeline.apply.events import EventWriter
from steadyfleet_pipeline.apply.handover import NodeNote
from steadyfleet_pipeline.apply.lock import Term
from steadyfleet_pipeline.apply.packing.layout import Layout
from steadyfleet_pipeline.apply.planner import Planner
from steadyfleet_pipeline.apply.recent import Recent, is_gap, lasting
from steadyfleet_pipeline.apply.reports import Report, Reporter
from steadyfleet_pipeline.apply.result import ApplyState, RoundResult
from steadyfleet_pipeline.apply.targets.base import (
    MAX_WORKLOADS,
    CallDeferred,
    CallFailed,
    Observation,
    ScaleTarget,
    SetupProblem,
    WorkloadChanged,
)
from steadyfleet_pipeline.apply.workloads import NO_GOAL, PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.settings.apply_options import CONFIRM_S, SCHEDULE_TIMEOUT_S

log = logging.getLogger(__name__)

SHUTDOWN_WAIT_S = 10.0


class Reconciler:
    """Scales a target's workloads towards the placement, a round at a time."""

    def __init__(
        self,
        source: PlacementSource,
        target: ScaleTarget,
        *,
        max_moves: int | None,
        timeout: float,
        schedule_timeout: float = SCHEDULE_TIMEOUT_S,
        confirm: float = CONFIRM_S,
        dry_run: bool = False,
        on_change: Callable[[], None] = lambda: None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._source, self._lock, self._target = source, source.lock, target
        self._timeout, self._confirm, self._dry_run = timeout, confirm, dry_run
        self._on_change, self._clock = on_change, clock
        self._counts: Counter[str] = Counter()
        self._planner, self._drift = Planner(max_moves, timeout), DriftDetector(self._counts)
        self._term: Term | None = None
        self._pools: Recent[int] | None = None
        self._pool_seen_at = clock()
        self._pauses = 0
        self._calls: dict[asyncio.Task[None], ScaleStep] = {}
        self._reporter = Reporter(source, schedule_timeout, self._counts, on_change, clock)
        self._events = EventWriter(source, target.post_event, clock)
        self._logged: set[str] = set()
        self._started = False

    @property
    def _has_lock(self) -> bool:
        return self._term is not None and self._lock.term is self._term

    @property
    def _speaks_for_workloads(self) -> bool:
        """A shadow placement needs our reports too. But a dry run leaves a live fleet alone."""
        desired = self._source.desired
        return self._has_lock or bool(self._dry_run and desired and desired.restricted is None)

    async def run_round(self) -> RoundResult:
        """Start the next calls, and return without waiting for them.

        The first round raises a Failure if it cannot observe the target. Later ones are `blocked`.
        """
        # Collect first: a call counts as open until an observation starts after its end.
        self._collect_finished()
        term = None if self._dry_run else self._lock.term
        if term and term is not self._term and self._source.desired:
            await self._take_over(term, self._source.desired)
        if is_gap(self._clock() - self._pool_seen_at, self._confirm):
            self._pools = None
        checked = self._source.desired.goal if self._source.desired else NO_GOAL
        try:
            observation = await self._target.observe(checked)
            if len(observation.workloads) > MAX_WORKLOADS:
                raise SetupProblem(f"a fleet can have {MAX_WORKLOADS:,} workloads. Split this one.")
        except (SetupProblem, CallFailed) as failure:
            if not self._started:
                raise
            if isinstance(failure, CallFailed) and not isinstance(failure, CallDeferred):
                self._counts["failures"] += 1
            result, measured = RoundResult(ApplyState.BLOCKED, str(failure)), False
        else:
            self._started, measured = True, observation.measured
            result = self._act(observation, checked)
            result = replace(result, warnings=self._warnings(observation, checked))
        self._update_note()
        desired = self._source.desired
        reports = measured if self._dry_run else desired and desired.restricted is not None
        is_blocked = result.state is ApplyState.BLOCKED
        self._reporter.see_ready(result.workloads if reports and not is_blocked else ())
        if self._has_lock:
            self._reporter.ready()
        if result.state not in (ApplyState.LIVE, ApplyState.BLOCKED):
            self._planner.moves.reset_stall_timers()
        self._log_conditions(result)
        return replace(
            result,
            contested=self._drift.contested,
            counts=dict(+self._counts),
            unreported=self._has_lock and self._reporter.is_behind,
        )

    def _warnings(self, observation: Observation, goal: PlacementGoal) -> list[str]:
        problems = workload_settings.problems(goal, observation)
        if self._speaks_for_workloads:
            self._events.warn(problems)
        errors = map(self._reporter.errors.get, (Report.SETTINGS, Report.POOL, Report.HOLDS))
        return [*observation.warnings, *map(": ".join, problems), *filter(None, errors)]

    def report_ready(self) -> None:
        """Call this between rounds too. The reports show the gateway that `apply` is acting."""
        if self._speaks_for_workloads:
            self._reporter.ready()

    async def _take_over(self, term: Term, desired: DesiredState) -> None:
        """Go on from the last holder's note. A node that it lacks is taken to be as placed."""
        if desired.restricted is not None:
            goal = desired.goal
            others = desired.restricted - set(map(goal.node_named, term.inherited))
            placed = {n: NodeNote(goal.servers_for(n), goal.servers_for(n)) for n in sorted(others)}
            await self._target.take_over({**placed, **term.inherited})
        self._drift.reset()
        self._term, self._pools = term, None

    def _update_note(self) -> None:
        if self._term:
            self._lock.keep(self._term, self._target.note(self._planner.moves.running_steps))

    def _act(self, observation: Observation, checked: PlacementGoal) -> RoundResult:
        """The target has compared its workloads with the names and sizes of `checked`."""
        desired = self._source.desired  # It may have changed during the observation.
        if desired is None:
            reason = "the fleet has no placement yet. Is `steadyfleet run` up, with this --group?"
            return RoundResult(ApplyState.WAITING, reason)
        goal, seen = desired.goal, observation.workloads
        resized = any(goal.size_of(w.node) != checked.size_of(w.node) for w in seen)
        if checked is NO_GOAL or resized or goal.aliases != checked.aliases:
            return RoundResult(ApplyState.WAITING, "checking the sizes.", goal, active=True)
        if desired.paused or desired.pauses != self._pauses:
            # Replicas may be set by hand in a pause. It is also how contested workloads resume.
            self._drift.reset()
            self._pauses = desired.pauses
        if observation.settings and self._speaks_for_workloads:
            if self._reporter.settings(observation.settings, goal):
                reason = "telling the fleet the workloads' settings."
                return RoundResult(ApplyState.WAITING, reason, goal, seen, active=True)
            if reason := workload_settings.wrong_size(goal, observation):
                return RoundResult(ApplyState.BLOCKED, reason, goal, seen)
        if self._dry_run:
            changes = workload_settings.changes(goal, observation.settings or {})
            goal = replace(goal, servers=observation.pool or goal.servers)
            layout = observation.layout
            return RoundResult(ApplyState.DRY_RUN, "", goal, seen, layout=layout, untold=changes)
        if not self._has_lock:
            return self._without_lock()
        if desired.paused:
            reason = "the fleet is paused. Run `steadyfleet ctl resume` to continue."
            return RoundResult(ApplyState.PAUSED, reason, goal, seen)
        if not seen:
            return RoundResult(ApplyState.BLOCKED, "there is no workload to scale.", goal)
        if observation.pool == 0:
            self._pools = None
            reason = "the pool is reported as 0, which is taken for a fault. Nothing is scaled."
            return RoundResult(ApplyState.BLOCKED, reason, goal, seen)
        act = self._go_live if desired.restricted is None else self._follow
        return act(desired, observation)

    def _without_lock(self) -> RoundResult:
        if self._lock.other_acts:
            reason = "another `apply` acts for this fleet. This one takes over if that one stops."
            return RoundResult(ApplyState.STANDBY, reason)
        if self._lock.unreachable:
            reason = "the fleet's lock is in Kafka, which does not answer. Nothing is scaled."
            return RoundResult(ApplyState.BLOCKED, reason)
        return RoundResult(ApplyState.WAITING, "asking Kafka for the fleet's lock.", active=True)

    def _go_live(self, desired: DesiredState, observation: Observation) -> RoundResult:
        goal, seen, pool = desired.goal, observation.workloads, observation.pool
        reason = adoption.overfull_reason(replace(goal, servers=pool or goal.servers), seen, pool)
        if not reason and pool not in (None, desired.pool):
            self._reporter.pool(pool, desired)
            reason = self._reporter.errors.get(Report.POOL, "")
        elif not reason and not observation.confirming:
            running = {each.node: each.requested for each in seen if each.requested}
            nodes = (each.node for each in seen)
            self._reporter.workloads(nodes, running if observation.measured else None)
            reason = self._reporter.errors.get(Report.WORKLOADS, "")
        if reason:
            return RoundResult(ApplyState.BLOCKED, reason, goal, seen)
        return RoundResult(ApplyState.WAITING, "going live.", goal, seen, active=True)

    def _follow(self, desired: DesiredState, observation: Observation) -> RoundResult:
        goal, known, errors = desired.goal, desired.restricted or frozenset(), self._reporter.errors
        if (pool := observation.pool) is not None:
            self._pools = self._pools or Recent(self._confirm, goal.servers)
            self._pool_seen_at = self._clock()
            confirmed = lasting(goal.servers, self._pools.update(pool, self._pool_seen_at))
            survivors = adoption.survivors(goal, observation.workloads, confirmed)
            self._reporter.pool(confirmed, desired, survivors)
            if pool < goal.servers or self._reporter.is_sending(Report.POOL):
                if error := errors.get(Report.POOL):
                    return RoundResult(ApplyState.BLOCKED, error, goal, observation.workloads)
                reason = f"confirming a pool of {pool} units."
                return RoundResult(
                    ApplyState.WAITING, reason, goal, observation.workloads, active=True
                )
        nodes = frozenset(each.node for each in observation.workloads)
        pool_is_known = pool in (None, desired.pool)
        if nodes != known and pool_is_known:
            running = adoption.with_newcomers(goal, observation.workloads, known)
            self._reporter.workloads(nodes, running if observation.measured else None)
        # The fleet gives a new workload 0 servers until it learns of it. Do not act on that 0.
        seen = [w if w.node in known else replace(w, on_hold=True) for w in observation.workloads]
        if observation.measured:
            self._drift.review(goal, seen, self._clock(), observation.drift_window)
        result = self._carry_out(goal, seen, observation.layout)
        if nodes != known and (error := errors.get(Report.WORKLOADS)):
            return replace(result, state=ApplyState.BLOCKED, reason=error)
        waits = nodes != known or not pool_is_known or observation.confirming
        return replace(result, active=result.active or waits)

    def _carry_out(
        self, goal: PlacementGoal, seen: Sequence[Workload], layout: Layout | None
    ) -> RoundResult:
        now = self._clock()
        planned = [
            replace(w, on_hold=True) if w.disputed or self._drift.is_contested(w) else w
            for w in seen
        ]
        self._events.see(goal, seen)
        plan = self._planner.plan(goal, planned, now, layout)
        for step in plan.slow_calls:
            log.warning(
                f"{step.workload.name}: the call to scale it to {step.servers} is slow to return."
                " Other moves go on."
            )
        for each in plan.timed_out:
            self._counts["timeouts"] += 1
            log.warning(
                f"{each.name}: after {self._timeout:g} s, {each.ready} of {each.requested} are"
                f" ready and {each.occupied - each.requested} more have not stopped."
                " Other moves go on."
            )
        for step in plan.steps:
            self._drift.call_started(step)
            call = asyncio.create_task(self._call(step, self._term, self._events.own_reason(step)))
            call.add_done_callback(lambda _: self._on_change())
            self._calls[call] = step
        if plan.cannot_start is not None:
            self._reporter.unschedulable(plan.cannot_start, plan.workloads, goal.servers)
        # The plan sees contested workloads, and slow and failed calls, as on hold. The user has
        # not asked for that, so they are shown as stalled.
        shown = [replace(w, on_hold=s.on_hold) for w, s in zip(plan.workloads, seen, strict=True)]
        return RoundResult(
            ApplyState.LIVE,
            "",
            goal,
            shown,
            active=plan.active or bool(self._reporter.holds.stuck_since),
            stalled_seconds=self._planner.moves.stalled_seconds(goal, shown, now),
        )

    async def _call(self, step: ScaleStep, term: Term | None, own_reason: str) -> None:
        """This runs after the round has put the step in the note."""
        if not (term and await self._lock.store(term)):
            raise CallDeferred("Kafka has not confirmed that this process has the fleet's lock.")
        self._on_change()  # A replica that is told to stop is reported as not ready at once.
        await self._target.scale(step)
        self._events.scaled(step, own_reason)

    def _collect_finished(self) -> None:
        for task in [task for task in self._calls if task.done()]:
            self._record_call(task, self._calls.pop(task))

    def _record_call(self, task: asyncio.Task[None], step: ScaleStep) -> None:
        name, now, moves = step.workload.name, self._clock(), self._planner.moves
        try:
            task.result()
        except WorkloadChanged:
            moves.call_ended(step, now)
        except (SetupProblem, CallFailed) as failure:
            self._counts["failures"] += not isinstance(failure, CallDeferred)
            at_least = failure.retry_after if isinstance(failure, CallFailed) else 0.0
            delay = moves.call_failed(step, now, at_least)
            log.error(f"{name}: not scaled to {step.servers}, next try in {delay:.0f} s: {failure}")
        else:
            moves.call_ended(step, now)
            self._drift.call_succeeded(step)
            self._counts["grown" if step.change > 0 else "shrunk"] += abs(step.change)
            before = f" from {step.workload.requested}" if step.change else ""
            why = ", to clear a host or to replace a lost replica" if step.temporary else ""
            log.info(f"{name}: scaled{before} to {step.servers}{why}.")

    def _log_conditions(self, result: RoundResult) -> None:
        """Log the state and each warning when they first appear, not on every round."""
        level = logging.ERROR if result.state is ApplyState.BLOCKED else logging.INFO
        lines = dict.fromkeys(result.warnings, logging.WARNING)
        if error := self._reporter.errors.get(Report.READY):
            lines[error] = logging.WARNING
        if result.state is not ApplyState.DRY_RUN:
            lines[f"{result.state}: {result.reason or 'following the placement.'}"] = level
        for line, level in lines.items():
            if line not in self._logged:
                log.log(level, line)
        self._logged = set(lines)

    async def close(self) -> None:
        """Wait up to SHUTDOWN_WAIT_S for open calls, cancel the rest, and store the note."""
        if self._calls:
            await asyncio.wait(self._calls, timeout=SHUTDOWN_WAIT_S)
        self._collect_finished()
        self._update_note()
        for task in self._calls:
            task.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        await asyncio.gather(self._reporter.close(), self._events.close())
        if self._term:
            await self._lock.store(self._term)

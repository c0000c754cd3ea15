"""Tracks what an observation does not show: open calls, retries and time-outs. Time is passed in.

After a restart the timers start again.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload, distance

FIRST_RETRY_S = 1.0
MAX_RETRY_S = 60.0
SLOW_CALL_S = 10.0
"""A call is slow after this long, or after twice the longest recent call if that is more."""
RECENT_CALLS = 20
LATE_FACTOR = 1.25
"""A server that is pending for this many move times no longer counts against --parallel."""
MAX_SLOW_CALLS = 3
"""How many slow calls the other moves may pass. Any more count against --parallel as usual."""


@dataclass(slots=True)
class _NodeMoves:
    step: ScaleStep | None = None
    """The call that is open, or that failed and may have had its effect all the same."""
    called_at: float = 0.0
    slow: bool = False
    """The open call may have hung, so other nodes' moves do not wait for it."""
    retry_at: float | None = None
    retry_delay: float = 0.0
    requested: int | None = None
    moving_since: float = 0.0
    late: int = 0
    overdue: int = 0
    target: int | None = None
    least_distance: int = 0
    """From `target`, so far. A replica that keeps turning ready and unready is then no progress."""
    progress_at: float | None = None


class MoveTracker:
    """Follows each node's moves from one observation to the next."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._nodes: dict[str, _NodeMoves] = {}
        self._durations: deque[float] = deque(maxlen=RECENT_CALLS)

    @property
    def open_steps(self) -> list[ScaleStep]:
        """The calls that have not returned, or wait for their next try."""
        return [node.step for node in self._nodes.values() if node.step]

    @property
    def running_steps(self) -> list[ScaleStep]:
        """The calls that have not returned."""
        return [node.step for node in self._nodes.values() if node.step and node.retry_at is None]

    def call_started(self, step: ScaleStep, now: float) -> None:
        node = self._nodes.setdefault(step.workload.node, _NodeMoves())
        node.step, node.called_at = step, now

    def call_ended(self, step: ScaleStep, now: float) -> None:
        """Record that the call has returned. Call this before an observation, never during one."""
        node = self._nodes[step.workload.node]
        node.step, node.slow, node.retry_delay = None, False, 0.0
        self._durations.append(now - node.called_at)

    def call_failed(self, step: ScaleStep, now: float, at_least: float = 0.0) -> float:
        """Schedule a retry, no sooner than in `at_least` seconds, and return its delay."""
        node = self._nodes[step.workload.node]
        node.retry_delay = min(max(FIRST_RETRY_S, 2 * node.retry_delay), MAX_RETRY_S)
        delay = max(node.retry_delay, at_least)
        node.retry_at, node.slow = now + delay, False
        return delay

    def find_slow_calls(self, now: float) -> list[ScaleStep]:
        """Mark the calls that have become slow, and return them.

        A hook may take minutes by design, and --parallel must then limit it. So a call is
        compared with the recent calls that succeeded.
        """
        limit = max(SLOW_CALL_S, 2 * max(self._durations, default=0.0))
        room = MAX_SLOW_CALLS - sum(node.slow for node in self._nodes.values())
        steps: list[ScaleStep] = []
        for node in sorted(self._nodes.values(), key=lambda node: node.called_at):
            is_open = node.retry_at is None and not node.slow
            if node.step and is_open and now - node.called_at >= limit and len(steps) < room:
                node.slow = True
                steps.append(node.step)
        return steps

    def review(
        self, goal: PlacementGoal, seen: Sequence[Workload], now: float
    ) -> tuple[list[Workload], list[Workload]]:
        """The workloads as a plan must see them, and those whose move has just timed out."""
        present = {each.node for each in seen}
        self._nodes = {
            name: node
            for name, node in self._nodes.items()
            if name in present or (node.step and node.retry_at is None)
        }
        workloads, timed_out = [], []
        for each in seen:
            node = self._nodes.setdefault(each.node, _NodeMoves())
            workload = _with_open_call(each, node, now)
            node.overdue = min(node.overdue, workload.pending)
            if (
                workload.requested != node.requested
                or workload.on_hold
                or workload.pending == node.overdue
            ):
                node.requested, node.moving_since = workload.requested, now
            elif now - node.moving_since >= self._timeout:
                node.overdue = workload.pending
                timed_out.append(workload)
            patience = LATE_FACTOR * goal.settings_of(each.node).move_time_ms / 1000
            is_late = 0 < patience <= now - node.moving_since
            node.late = workload.pending if is_late else min(node.late, workload.pending)
            workloads.append(replace(workload, late=node.late, overdue=node.overdue))
        return workloads, timed_out

    def stalled_seconds(self, goal: PlacementGoal, seen: Sequence[Workload], now: float) -> float:
        """The longest time that a node has differed from its placement without progress."""
        longest = 0.0
        for workload in seen:
            node = self._nodes.setdefault(workload.node, _NodeMoves())
            target, remaining = goal.servers_for(workload.node), distance(goal, workload)
            if target != node.target or node.least_distance == 0:
                node.target, node.least_distance = target, remaining
            if remaining == 0 or workload.on_hold:
                node.progress_at, node.least_distance = None, 0
                continue
            if node.progress_at is None or remaining < node.least_distance:
                node.progress_at, node.least_distance = now, remaining
            longest = max(longest, now - node.progress_at)
        return longest

    def reset_stall_timers(self) -> None:
        """Time spent paused, waiting or in a dry run does not count as stalled."""
        for node in self._nodes.values():
            node.progress_at = None


def _with_open_call(workload: Workload, node: _NodeMoves, now: float) -> Workload:
    """While a call's effect is unknown, the workload occupies the larger of its two counts."""
    if node.retry_at is not None and now >= node.retry_at:
        node.step, node.retry_at = None, None
    step = node.step
    if step is None:
        return workload
    occupied = max(workload.occupied, step.workload.occupied + max(0, step.change))
    if node.retry_at is not None:
        return replace(workload, occupied=occupied, on_hold=True)
    ready = min(workload.ready, step.workload.ready, step.servers)
    return replace(
        workload,
        requested=step.servers,
        occupied=occupied,
        ready=ready,
        call_open=True,
        on_hold=workload.on_hold or node.slow,
    )

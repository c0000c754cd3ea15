"""What a look at the world does not show: open calls, retries and time-outs. Time is passed in.

Losing all this in a crash only restarts the timers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from steadyfleet_pipeline.apply.plan import Goal, Step, Workload, distance

FIRST_RETRY_S = 1.0
LAST_RETRY_S = 60.0


@dataclass(slots=True)
class _Node:
    step: Step | None = None
    """The call that is open, or that failed and may have had its effect all the same."""
    retry_at: float | None = None
    retry_after: float = 0.0
    wanted: int | None = None
    moving_since: float = 0.0
    overdue: int = 0
    target: int | None = None
    nearest: int = 0
    """The least distance from `target` so far: a replica that flaps makes no progress."""
    progress_at: float | None = None


class Progress:
    """Follows each node's moves from one look at the world to the next."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._nodes: dict[str, _Node] = {}

    @property
    def open(self) -> bool:
        """Whether a call has not returned, or waits for its next try."""
        return any(node.step for node in self._nodes.values())

    def began(self, step: Step) -> None:
        self._nodes.setdefault(step.workload.node, _Node()).step = step

    def ended(self, step: Step) -> None:
        """The call has returned. Say so only before a look at the world, never during one."""
        node = self._nodes[step.workload.node]
        node.step, node.retry_after = None, 0.0

    def failed(self, step: Step, now: float) -> float:
        """Rest the node, and return for how many seconds."""
        node = self._nodes[step.workload.node]
        node.retry_after = min(max(FIRST_RETRY_S, 2 * node.retry_after), LAST_RETRY_S)
        node.retry_at = now + node.retry_after
        return node.retry_after

    def review(self, seen: Sequence[Workload], now: float) -> tuple[list[Workload], list[Workload]]:
        """The workloads as a plan must see them, and those whose move has just timed out."""
        present = {each.node for each in seen}
        self._nodes = {
            name: node
            for name, node in self._nodes.items()
            if name in present or (node.step and node.retry_at is None)
        }
        workloads, timed_out = [], []
        for each in seen:
            node = self._nodes.setdefault(each.node, _Node())
            workload = _with_open_call(each, node, now)
            node.overdue = min(node.overdue, workload.pending)
            if workload.wanted != node.wanted or workload.hold or workload.pending == node.overdue:
                node.wanted, node.moving_since = workload.wanted, now
            elif now - node.moving_since >= self._timeout:
                node.overdue = workload.pending
                timed_out.append(workload)
            workloads.append(replace(workload, overdue=node.overdue))
        return workloads, timed_out

    def stalled(self, goal: Goal, seen: Sequence[Workload], now: float) -> float:
        """The longest time that a node has been off its placement without getting nearer."""
        longest = 0.0
        for workload in seen:
            node = self._nodes.setdefault(workload.node, _Node())
            target, apart = goal.of(workload.node), distance(goal, workload)
            if target != node.target or node.nearest == 0:
                node.target, node.nearest = target, apart
            if apart == 0 or workload.hold:
                node.progress_at, node.nearest = None, 0
                continue
            if node.progress_at is None or apart < node.nearest:
                node.progress_at, node.nearest = now, apart
            longest = max(longest, now - node.progress_at)
        return longest

    def rest(self) -> None:
        """Nothing is being carried out, so this time does not count as stalled."""
        for node in self._nodes.values():
            node.progress_at = None


def _with_open_call(workload: Workload, node: _Node, now: float) -> Workload:
    """Assume the worst of a call whose effect is not known: that both counts are in force."""
    if node.retry_at is not None and now >= node.retry_at:
        node.step, node.retry_at = None, None
    step = node.step
    if step is None:
        return workload
    held = max(workload.held, step.workload.held + max(0, step.change))
    if node.retry_at is not None:
        return replace(workload, held=held, hold=True)
    ready = min(workload.ready, step.workload.ready, step.servers)
    return replace(workload, wanted=step.servers, held=held, ready=ready, busy=True)

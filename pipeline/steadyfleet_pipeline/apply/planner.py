"""Plans one round after another. It has no I/O and no clock, so a simulator can drive it.

>>> planner, goal = Planner(), PlacementGoal(4, {"us": 1, "eu": 3})
>>> us, eu = Workload("us", "us", 3, 3, 3), Workload("eu", "eu", 1, 1, 1)
>>> (step,) = planner.plan(goal, [us, eu], now=0).steps
>>> step.workload.node, step.servers
('us', 1)
>>> planner.moves.call_ended(step, now=0)
>>> (step,) = planner.plan(goal, [Workload("us", "us", 1, 1, 1), eu], now=30).steps
>>> step.workload.node, step.servers
('eu', 3)
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from steadyfleet_pipeline.apply.moves import MoveTracker
from steadyfleet_pipeline.apply.packing.layout import Layout
from steadyfleet_pipeline.apply.packing.pack import pack
from steadyfleet_pipeline.apply.plan import cannot_start, plan
from steadyfleet_pipeline.apply.recent import Recent, lasting
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.settings.apply_options import MOVE_TIMEOUT_S

SETTLE_S = 1.0
"""A move that the fleet takes back within this time starts and stops no replica."""
MAX_OPEN_CALLS = 32


@dataclass(frozen=True, slots=True)
class Plan:
    steps: Sequence[ScaleStep]
    """Make a call for each, and tell `Planner.moves` when it has ended or failed."""
    workloads: Sequence[Workload]
    """Those that were seen, with the effect of open calls and time-outs."""
    cannot_start: Mapping[str, int] | None
    """For each node that cannot have all of its servers, how many it can. None if not known."""
    timed_out: Sequence[Workload]
    slow_calls: Sequence[ScaleStep]
    active: bool
    """Something is under way, so plan again within a second."""


class Planner:
    def __init__(self, parallel: int | None = None, timeout: float = MOVE_TIMEOUT_S) -> None:
        """With no `parallel`, all of the fleet's moves may be under way together."""
        self._parallel = parallel or sys.maxsize
        self._placements: Recent[Mapping[str, int]] | None = None
        self.moves = MoveTracker(timeout)

    def plan(
        self,
        goal: PlacementGoal,
        seen: Sequence[Workload],
        now: float,
        layout: Layout | None = None,
    ) -> Plan:
        """The steps to begin at `now`, which is in seconds."""
        slow_calls = self.moves.find_slow_calls(now)
        workloads, timed_out = self.moves.review(goal, seen, now)
        self._placements = self._placements or Recent(SETTLE_S, goal.placement)
        recent = self._placements.update(goal.placement, now)
        counts = {each.node: _count_to_reach(goal, each, recent) for each in workloads}
        settled = replace(goal, placement={**goal.placement, **counts})
        packing = pack(settled, workloads, layout) if layout else None
        room = max(0, MAX_OPEN_CALLS - sum(each.call_open for each in workloads))
        steps = plan(settled, workloads, self._parallel, packing)[:room]
        for step in steps:
            self.moves.call_started(step, now)
        limits = None
        if not (packing and packing.postponed):
            found = cannot_start(settled, workloads, packing)
            limits = {node: most for node, most in found.items() if most < goal.servers_for(node)}
        moving = bool(self.moves.open_steps) or any(each.moves_under_way for each in workloads)
        return Plan(steps, workloads, limits, timed_out, slow_calls, moving or len(recent) > 1)


def _count_to_reach(
    goal: PlacementGoal, workload: Workload, recent: Sequence[Mapping[str, int]]
) -> int:
    """As much of its placement as has lasted. A woken node's first server does not wait."""
    count = lasting(workload.requested, [each.get(workload.node, 0) for each in recent])
    is_woken = workload.node in goal.woken and goal.servers_for(workload.node) > 0
    return max(count, int(is_woken), workload.least)

"""What to scale next, from the latest placement and what runs now. No I/O and no clock.

A plan remembers nothing. Moves that were skipped, a kill half-way through one, and somebody
else's change all look alike: a difference between the placement and the world.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Goal:
    """Where the fleet's servers should be."""

    servers: int
    placement: Mapping[str, int]
    ordered: frozenset[str] = frozenset()
    """The nodes whose count an operator has set, by a drain or a pin."""

    def of(self, node: str) -> int:
        return self.placement.get(node, 0)


@dataclass(frozen=True, slots=True)
class Workload:
    """What runs for one node. Always `ready <= wanted <= held`."""

    node: str
    name: str
    wanted: int
    """How many servers it has been asked to run."""
    held: int
    """How many it may occupy: those asked for, and those that it has not let go of yet."""
    ready: int
    hold: bool = False
    """Leave it alone. Its servers still count against the pool."""
    busy: bool = False
    """A call to scale it has not returned."""
    unsure: bool = False
    """`wanted` is only assumed, so it must be said again."""
    overdue: int = 0
    """How many of its pending servers have timed out."""

    @property
    def pending(self) -> int:
        """Servers that are starting or stopping."""
        return self.held - self.ready

    @property
    def under_way(self) -> int:
        return 0 if self.hold else max(self.pending - self.overdue, int(self.busy))


@dataclass(frozen=True, slots=True)
class Step:
    """Ask a workload to run this many servers."""

    workload: Workload
    servers: int

    @property
    def change(self) -> int:
        return self.servers - self.workload.wanted


def plan(goal: Goal, workloads: Sequence[Workload], max_moves: int) -> list[Step]:
    """The steps that are safe now, in any order or all at once. At most one for a workload.

    A receiver grows only into servers that nobody holds, so its donor has let go by then.
    Receivers come first to the budget of `max_moves`: a move is finished before another begins.
    """
    budget = max(0, max_moves - sum(each.under_way for each in workloads))
    free = goal.servers - sum(each.held for each in workloads)
    movable = [each for each in workloads if not each.hold and not each.busy]
    steps = []

    unsure = [each for each in movable if each.unsure and each.wanted == goal.of(each.node)]
    # Which of them would shrink is unknown. The smallest counts are the likeliest to.
    for workload in sorted(unsure, key=lambda each: (each.wanted, each.node))[:budget]:
        steps.append(Step(workload, workload.wanted))
        budget -= 1

    receivers = [each for each in movable if each.wanted < goal.of(each.node)]
    receivers.sort(key=lambda each: (each.wanted / goal.of(each.node), each.node))
    for workload in receivers:
        count = min(goal.of(workload.node) - workload.wanted, free, budget)
        if count > 0:
            steps.append(Step(workload, workload.wanted + count))
            free -= count
            budget -= count

    return steps + _shrink(goal, workloads, movable, budget)


def _shrink(
    goal: Goal, workloads: Sequence[Workload], movable: Sequence[Workload], budget: int
) -> list[Step]:
    # An overfull pool is put right at once, whatever else is under way.
    budget = max(budget, sum(each.wanted for each in workloads) - goal.servers)
    useful = _useful_to_release(goal, workloads)
    donors = [each for each in movable if each.wanted > goal.of(each.node)]
    donors.sort(key=lambda d: (d.node not in goal.ordered, goal.of(d.node) / d.wanted, d.node))
    steps = []
    for workload in donors:
        # Calling off a server that is still starting begins no new move.
        starting = workload.wanted - workload.ready
        count = min(workload.wanted - goal.of(workload.node), starting + budget)
        if workload.node not in goal.ordered:
            count = min(count, useful)
        if count > 0:
            steps.append(Step(workload, workload.wanted - count))
            budget -= max(0, count - starting)
            useful -= count
    return steps


def _useful_to_release(goal: Goal, workloads: Sequence[Workload]) -> int:
    """The donors' surplus, less what is meant for nodes that cannot take it.

    A server does more good with its donor than idle, waiting for a workload that is on hold.
    """
    driven = [each for each in workloads if not each.hold]
    surplus = sum(max(0, each.wanted - goal.of(each.node)) for each in driven)
    meant_for_others = sum(goal.placement.values()) - sum(goal.of(each.node) for each in driven)
    held_by_others = sum(each.held for each in workloads if each.hold)
    return surplus - max(0, meant_for_others - held_by_others)


def distance(goal: Goal, workload: Workload) -> int:
    """How many servers must still become ready, or be let go, for the node to be as placed."""
    target = goal.of(workload.node)
    apart = max(0, target - workload.ready) + max(0, workload.held - target)
    return max(apart, int(workload.unsure or workload.busy))

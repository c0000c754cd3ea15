"""The placements that the fleet adopts, so that replicas which already run are not stopped."""

from collections.abc import Collection, Sequence

from steadyfleet_pipeline.apply.workloads import PlacementGoal, Workload


def overfull_reason(goal: PlacementGoal, workloads: Sequence[Workload], pool: int | None) -> str:
    """Why the replicas cannot be adopted, or nothing. `pool` is what the target reports."""
    counts = {each.node: each.requested for each in workloads if not each.unconfirmed}
    replicas, units = sum(counts.values()), goal.units(counts.items())
    if units <= goal.servers:
        return ""
    if units == replicas:
        problem = f"{replicas} replicas, but the fleet has {goal.servers} servers"
    else:
        problem = f"{replicas} replicas that take {units} units, but the pool has {goal.servers}"
    resize = "" if pool else f", or run `steadyfleet ctl resize {units}`"
    return f"the workloads run {problem}. Scale them down{resize}."


def survivors(
    goal: PlacementGoal, workloads: Sequence[Workload], pool: int
) -> dict[str, int] | None:
    """The replicas that still run, if the pool has shrunk to `pool` and they fit in it."""
    counts = {
        w.node: w.ready if w.disputed else max(0, w.requested - w.lost - w.unschedulable)
        for w in workloads
    }
    return counts if goal.units(counts.items()) <= pool < goal.servers else None


def with_newcomers(
    goal: PlacementGoal, workloads: Sequence[Workload], known: Collection[str]
) -> dict[str, int] | None:
    """The placement with the ready replicas of the nodes that are not `known`, if there are any.

    Where the pool is too small for them, the nodes with the most replicas give way.
    """
    counts = {w.node: goal.servers_for(w.node) if w.node in known else w.ready for w in workloads}
    if not any(count for node, count in counts.items() if node not in known):
        return None
    excess = goal.units(counts.items()) - goal.servers
    while excess > 0:
        largest = max(counts, key=lambda node: (counts[node], node not in known))
        counts[largest] -= 1
        excess -= goal.size_of(largest)
    return counts

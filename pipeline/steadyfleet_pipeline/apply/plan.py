"""Decides what to scale next, from the latest placement and what runs now. No I/O and no clock.

A plan keeps no state. Skipped moves, a crash half-way through a move and a change made by hand all
show as a difference between the placement and the workloads, and are handled alike.

A donor is a workload that runs more servers than it is placed at, and a receiver runs fewer.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from steadyfleet_pipeline.apply.packing.pack import Packing
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload


def plan(
    goal: PlacementGoal,
    workloads: Sequence[Workload],
    max_moves: int,
    packing: Packing | None = None,
) -> list[ScaleStep]:
    """The steps that are safe now, in any order or all at once. At most one for a workload.

    A receiver grows only into units that no workload occupies, so the pool is never exceeded.
    A server begins to start or stop only while fewer than `max_moves` units are doing so.
    Receivers use that budget before donors do, so that a move that has begun is finished before
    another begins. A woken node's first server is outside the budget, and so is a late one.
    """
    if packing and packing.postponed:
        return []
    used: Counter[int] = Counter()  # Units under way, by the size of their servers.
    for each in workloads:
        used[goal.size_of(each.node)] += goal.size_of(each.node) * _budget_used(goal, each)
    free = goal.servers - goal.units((each.node, each.occupied) for each in workloads)
    movable = [each for each in workloads if not each.on_hold and not each.call_open]
    steps = []
    coming = _servers_to_come(goal, workloads, packing)
    startable = coming if packing is None else _startable(goal, movable, packing)
    receivers = [each for each in movable if startable.get(each.node)]
    receivers.sort(key=lambda w: (bool(w.late), w.requested / goal.servers_for(w.node), w.node))
    woken_now, still_waking = set(), 0
    for each in sorted(movable, key=lambda each: each.node):
        size = goal.size_of(each.node)
        if each.node in goal.woken and not each.requested:
            if startable.get(each.node) and size <= free:
                woken_now.add(each.node)
                free -= size
            elif coming.get(each.node):
                still_waking += size
    for each in receivers:
        first, size = int(each.node in woken_now), goal.size_of(each.node)
        # One large server can use the whole budget. Smaller ones need not leave units idle for it.
        budget = max_moves - sum(units for other, units in used.items() if other <= size)
        count = max(0, min(startable[each.node] - first, free // size, _begun(budget, size)))
        if first + count:
            steps.append(ScaleStep(each, each.requested + first + count))
            free -= count * size
            used[size] += count * size

    budget = max(0, max_moves - used.total())
    if still_waking:
        # Donors stop servers for these at once, unless enough are stopping already.
        stopping = goal.units((each.node, each.stopping_in_time) for each in workloads)
        budget = max(budget, still_waking - free - stopping)
    steps += _shrink(goal, workloads, movable, budget, coming, packing)
    return steps + _resend(goal, workloads, steps)


def _resend(
    goal: PlacementGoal, workloads: Sequence[Workload], steps: Sequence[ScaleStep]
) -> list[ScaleStep]:
    """Send one unconfirmed count again. Small counts most likely scale down, so they go first."""
    scaled = {step.workload.node for step in steps}
    due = [w for w in workloads if w.unconfirmed and not w.on_hold and w.node not in scaled]
    if not due or any(each.call_open for each in due):
        return []
    first = min(due, key=lambda w: (goal.size_of(w.node) * w.requested, w.node))
    return [ScaleStep(first, first.requested)]


def _begun(units: int, size: int) -> int:
    """How many servers it takes to reach this many units."""
    return max(0, -(-units // size))


def _budget_used(goal: PlacementGoal, workload: Workload) -> int:
    first_is_starting = workload.node in goal.woken and workload.requested and not workload.ready
    in_time = min(workload.moves_under_way, workload.pending - workload.late)
    return max(0, in_time - bool(first_is_starting))


def _servers_to_come(
    goal: PlacementGoal, workloads: Sequence[Workload], packing: Packing | None
) -> Mapping[str, int]:
    """The receivers' missing servers that can start once donors have stopped theirs."""
    if packing:
        return packing.start_later
    return {
        each.node: max(0, goal.servers_for(each.node) - each.requested)
        for each in workloads
        if not each.on_hold and not each.unschedulable
    }


def _startable(
    goal: PlacementGoal, movable: Sequence[Workload], packing: Packing
) -> Mapping[str, int]:
    if packing.start_later or packing.removals:
        shrinking = {node for node, _ in packing.removals}
        return {node: n for node, n in packing.start_now.items() if node not in shrinking}
    # No other replica wants the free units. Asking for one that seems to have no room costs
    # nothing then, and the scheduler may know better, or a cluster autoscaler may add a host.
    return {
        each.node: 1
        for each in movable
        if packing.no_room.get(each.node)
        and not each.pending
        and each.requested < goal.servers_for(each.node)
    }


def _shrink(
    goal: PlacementGoal,
    workloads: Sequence[Workload],
    movable: Sequence[Workload],
    budget: int,
    coming: Mapping[str, int],
    packing: Packing | None,
) -> list[ScaleStep]:
    by_node = {each.node: each for each in movable}
    asked = goal.units((each.node, each.requested) for each in workloads)
    # Replicas beyond the pool's size are scaled down at once, whatever else is under way.
    budget = max(budget, asked - goal.servers)
    counts: Counter[str] = Counter()
    removals = packing.removals if packing else ()
    for number, (node, _) in enumerate(removals):
        # Cancelling a server that is still starting begins no new move.
        if counts[node] >= by_node[node].requested - by_node[node].ready:
            if budget <= 0 and packing and number >= packing.urgent:
                break
            budget -= goal.size_of(node)
        counts[node] += 1

    planned = Counter(node for node, _ in removals)
    surplus = {node: each.requested - goal.servers_for(node) for node, each in by_node.items()}
    released = goal.units((n, max(0, min(count, surplus[n]))) for n, count in planned.items())
    useful = _useful_to_release(goal, workloads, coming) - released
    needed = asked + goal.units(coming.items()) - goal.servers - goal.units(planned.items())
    donors = [each for each in movable if surplus[each.node] > planned[each.node]]
    donors.sort(
        key=lambda d: (
            d.node not in goal.pinned_or_drained,
            goal.servers_for(d.node) / d.requested,
            d.node,
        )
    )
    for each in donors:
        node, size = each.node, goal.size_of(each.node)
        if counts[node] < planned[node]:
            continue
        starting = max(0, each.requested - each.ready - counts[node])
        count = min(surplus[node] - counts[node], starting + _begun(budget, size))
        if node not in goal.pinned_or_drained:
            count = min(count, max(useful // size, _begun(needed, size)))
        counts[node] += count
        budget -= max(0, count - starting) * size
        useful, needed = useful - count * size, needed - count * size
    return [
        ScaleStep(
            by_node[node],
            by_node[node].requested - count,
            remove=_leaving(packing, node)[:count],
            temporary=count > surplus[node],
        )
        for node, count in counts.items()
        if count
    ]


def _leaving(packing: Packing | None, node: str) -> tuple[str, ...]:
    """The node's replicas, in the order in which they should stop."""
    if packing is None:
        return ()
    chosen = [replica for owner, replica in packing.removals if owner == node]
    chosen.sort(key=lambda replica: replica.rank)
    return tuple(replica.name for replica in (*chosen, *packing.remaining.get(node, ())))


def _useful_to_release(
    goal: PlacementGoal, workloads: Sequence[Workload], coming: Mapping[str, int]
) -> int:
    """The units of the donors' surplus, less those that are placed where no server can start now.

    Such units would be idle if they were released, so their donor keeps them.
    """
    scalable = [(each, goal.servers_for(each.node)) for each in workloads if not each.on_hold]
    surplus = goal.units((w.node, max(0, w.requested - target)) for w, target in scalable)
    reachable = goal.units(
        (w.node, min(target, w.requested + coming.get(w.node, 0))) for w, target in scalable
    )
    occupied_by_others = goal.units((w.node, w.occupied) for w in workloads if w.on_hold)
    return surplus - max(0, goal.units(goal.placement.items()) - reachable - occupied_by_others)


def cannot_start(
    goal: PlacementGoal, workloads: Sequence[Workload], packing: Packing | None
) -> dict[str, int]:
    """The nodes that are placed at more servers than can be scheduled, with how many can."""
    limits = {}
    for each in workloads:
        target = limit = goal.servers_for(each.node)
        if each.unschedulable and not (packing and each.node in packing.clearing_for):
            limit = each.requested - each.unschedulable
        elif packing and (short := packing.no_room.get(each.node, 0)):
            limit = min(target - short, each.requested + packing.start_later.get(each.node, 0))
        if limit < target and not each.on_hold:
            limits[each.node] = max(0, limit)
    return limits

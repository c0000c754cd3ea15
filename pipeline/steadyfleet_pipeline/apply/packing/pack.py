"""Simulates all moves to the placement, and says what may happen now.

The scheduler chooses hosts, not we. It would put a small pod on the host that is being cleared for
a large one. So the large pod starts first, and smaller ones wait while that could happen.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

from steadyfleet_pipeline.apply.packing.layout import (
    BoundPod,
    Layout,
    PodNeed,
    Replica,
    WorkloadLayout,
)
from steadyfleet_pipeline.apply.packing.room import Removals, Room, RoomFinder
from steadyfleet_pipeline.apply.workloads import PlacementGoal, Workload

MAX_STARTS = 64
"""How many replicas one round finds hosts for. The others wait for a later round."""


@dataclass(frozen=True, slots=True)
class Packing:
    """What the hosts allow. Counts are replicas, by node."""

    start_now: Mapping[str, int] = field(default_factory=dict)
    """New replicas that may be asked for now."""
    start_later: Mapping[str, int] = field(default_factory=dict)
    """New replicas that will have a host, including those of `start_now`."""
    no_room: Mapping[str, int] = field(default_factory=dict)
    """Replicas, new or already asked for, for which no host can be cleared."""
    clearing_for: frozenset[str] = frozenset()
    """Nodes that wait for other replicas to stop."""
    removals: Removals = ()
    urgent: int = 0
    """How many of the first `removals` do not wait for other moves."""
    remaining: Mapping[str, Sequence[Replica]] = field(default_factory=dict)
    """The other replicas, in the order in which further surplus should stop."""
    postponed: bool = False
    """Nothing may happen, because the layout may or may not show the effect of an open call."""


@dataclass(frozen=True, slots=True)
class _Start:
    """A replica that needs a host."""

    node: str
    needs: tuple[PodNeed, ...]
    replica: Replica | None = None
    """None if it has not been asked for yet."""
    woken: bool = False
    hosts: tuple[str, ...] = ()
    removals: Removals = ()

    @property
    def gpus(self) -> int:
        return max(need.resources.gpus for need in self.needs)


@dataclass(frozen=True, slots=True)
class _Outcome:
    room: Room
    placed: list[_Start]
    no_room: list[_Start]


def pack(goal: PlacementGoal, workloads: Sequence[Workload], layout: Layout) -> Packing:
    if any(each.call_open and not each.on_hold for each in workloads):
        return Packing(postponed=True)
    room, starts = _starting_point(goal, workloads, layout)

    def priority(node: str) -> float:
        return goal.settings_of(node).priority

    def losses(outcome: _Outcome) -> list[float]:
        nodes = [*(start.node for start in outcome.no_room), *outcome.room.evicted]
        return sorted(map(priority, nodes), reverse=True)

    # Largest first packs best. Where that leaves a replica out, priorities decide which.
    starts.sort(key=lambda s: (-s.gpus, -priority(s.node), s.replica is None, not s.woken))
    finder = RoomFinder(goal, layout, {each.node: each.least for each in workloads})
    units = _units_to_come(goal, workloads)
    outcome = _simulate(goal, finder, room, starts, units)
    if losses(outcome):
        starts.sort(key=lambda start: -priority(start.node))
        outcome = min(outcome, _simulate(goal, finder, room, starts, units), key=losses)
    overfull = goal.units((each.node, each.requested) for each in workloads) > goal.servers
    return _next_moves(layout, room, outcome, overfull)


def _starting_point(
    goal: PlacementGoal, workloads: Sequence[Workload], layout: Layout
) -> tuple[Room, list[_Start]]:
    """The hosts once all that is stopping has stopped, and the replicas that need a host."""
    remaining = {}
    freed: list[BoundPod] = []
    cancelled: list[tuple[str, Replica]] = []
    starts: list[_Start] = []
    for workload in workloads:
        node, found = workload.node, layout.workloads[workload.node]
        if workload.on_hold:
            continue
        target, replicas = goal.servers_for(node), found.replicas
        count = workload.requested
        if workload.stopping_in_time:
            freed += found.stopping
        if not found.updating:
            # Its controller has not yet acted on a lower count, if there are more than that.
            leaving, replicas = replicas[: len(replicas) - count], replicas[len(replicas) - count :]
            if workload.stopping_in_time:
                freed += [pod for replica in leaving for pod in replica.pods]
            remaining[node] = replicas
            useless = _useless(found, replicas, count - target)
            cancelled += [(node, replica) for replica in replicas[:useless]]
            count -= useless
            starts += [
                _Start(node, replica.missing, replica)
                for replica in replicas[useless:]
                if replica.missing and (replica.unschedulable or not workload.overdue)
            ]
        if not workload.unschedulable:
            woken = node in goal.woken and not count
            new = min(target - count, MAX_STARTS)
            starts += [_Start(node, found.needs, woken=woken and not n) for n in range(new)]
    room = Room(layout.free, remaining).with_freed(freed).without(tuple(cancelled))
    return room, starts


def _useless(found: WorkloadLayout, replicas: Sequence[Replica], surplus: int) -> int:
    """How many of the first replicas should go: surplus ones with no host, and lost ones.

    Kubernetes replaces a lost pod only after five minutes. Scaling down and up does it now.
    """
    idle = list(takewhile(lambda each: each.missing or each.lost, replicas))
    lost = [number for number, each in enumerate(idle, 1) if each.lost and not found.ordered]
    return max(0, min(surplus, len(idle)), *lost)


def _units_to_come(goal: PlacementGoal, workloads: Sequence[Workload]) -> int:
    """The units that will be free for new replicas once the surplus has stopped."""

    def kept(each: Workload) -> int:
        surplus = 0 if each.on_hold else max(0, each.requested - goal.servers_for(each.node))
        return each.occupied - each.stopping_in_time - surplus

    return goal.servers - goal.units((each.node, kept(each)) for each in workloads)


def _simulate(
    goal: PlacementGoal, finder: RoomFinder, room: Room, starts: Sequence[_Start], units: int
) -> _Outcome:
    placed: list[_Start] = []
    no_room: list[_Start] = []
    failed: set[tuple[str, tuple[PodNeed, ...]]] = set()
    for start in starts:
        size = 0 if start.replica else goal.size_of(start.node)
        if size > units or len(placed) == MAX_STARTS:
            continue
        if start.replica and start.replica not in room.remaining[start.node]:
            continue  # It is being removed for the sake of a larger one.
        kind = (start.node, start.needs)
        after = None if kind in failed else finder.place(room, start.node, start.needs)
        if after is None:
            failed.add(kind)
            no_room.append(start)
            continue
        hosts, removals = after.reserved[len(room.reserved) :], after.removals[len(room.removals) :]
        placed.append(replace(start, hosts=hosts, removals=removals))
        room, units = after, units - size
    return _Outcome(room, placed, no_room)


def _next_moves(layout: Layout, before: Room, outcome: _Outcome, overfull: bool) -> Packing:
    free_now = dict(layout.free)
    start_now: Counter[str] = Counter()
    clearing: list[_Start] = []
    # Rather than stop a donor for a replica that has no host, give up that replica.
    to_cancel = [start for start in outcome.no_room if overfull]
    for start in sorted(outcome.placed, key=lambda start: -start.gpus):
        fits = True
        needs = sorted(start.needs, key=lambda need: -need.resources.gpus)
        for host, need in zip(start.hosts, needs, strict=True):
            fits &= free_now[host].covers(need.resources)
            free_now[host] -= need.resources
        if any(other.gpus > start.gpus for other in clearing):
            to_cancel.append(start)  # It would take the first GPUs that become free.
        if not fits:
            clearing.append(start)
        elif not start.replica and not _is_in_the_way(start, outcome.placed, layout, before):
            start_now[start.node] += 1

    cancelled = _first_unschedulable(outcome.room, to_cancel)
    urgent = [*before.removals, *cancelled]
    urgent += [each for start in outcome.placed if start.woken for each in start.removals]
    later = [each for start in outcome.placed if not start.woken for each in start.removals]
    room = outcome.room.without(cancelled)
    return Packing(
        start_now,
        Counter(start.node for start in outcome.placed if not start.replica),
        Counter(start.node for start in outcome.no_room),
        frozenset(start.node for start in clearing),
        (*urgent, *later),
        len(urgent),
        {node: _emptiest_first(replicas, room) for node, replicas in room.remaining.items()},
    )


def _is_in_the_way(start: _Start, placed: Sequence[_Start], layout: Layout, before: Room) -> bool:
    """Whether the scheduler could put it on a host that is meant for a larger replica."""
    # Requests are waiting for a woken node, so it takes the chance that a pod stops meanwhile.
    free = layout.free if start.woken else before.free
    return any(
        host in need.hosts and free[host].covers(need.resources)
        for other in placed
        if other.gpus > start.gpus
        for host in other.hosts
        for need in start.needs
    )


def _first_unschedulable(room: Room, starts: Sequence[_Start]) -> Removals:
    """For each start that the scheduler has refused, a refused replica that is removed first."""
    counts = Counter(each.node for each in starts if each.replica and each.replica.unschedulable)
    return tuple(
        (node, replica)
        for node, count in counts.items()
        for replica in takewhile(lambda each: each.unschedulable, room.remaining[node][:count])
    )


def _emptiest_first(replicas: Sequence[Replica], room: Room) -> list[Replica]:
    """Stop surplus on cordoned hosts first, and then where that leaves the most room."""

    def order(replica: Replica) -> tuple[int, int, bool, int]:
        free = [room.free[pod.host].gpus for pod in replica.pods if pod.host in room.free]
        return replica.rank, replica.deletion_cost, bool(free), -max(free, default=0)

    return sorted(replicas, key=order)

"""Simulates making room on the hosts for one replica at a time.

A pod gets room that is free, or that surplus replicas free. Failing that, replicas that are not
surplus are displaced: they stop, and start again on another host once the pod has its own.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from steadyfleet_pipeline.apply.packing.layout import (
    BoundPod,
    Layout,
    PodNeed,
    Replica,
    Resources,
)
from steadyfleet_pipeline.apply.workloads import PlacementGoal

MAX_HOSTS_TRIED = 8
"""For how many hosts, cheapest first, we check that the displaced replicas fit elsewhere."""

Removals = tuple[tuple[str, Replica], ...]
"""Replicas with their nodes, in the order in which they should stop."""


@dataclass(frozen=True, slots=True)
class Room:
    """The hosts as they will be once the moves chosen so far are done."""

    free: Mapping[str, Resources]
    remaining: Mapping[str, tuple[Replica, ...]]
    """By node, in the order of removal. Only nodes whose replicas we may remove are here."""
    removals: Removals = ()
    reserved: tuple[str, ...] = ()
    """The host of each pod that was given room, apart from displaced ones."""
    evicted: tuple[str, ...] = ()
    """The node of each displaced replica that fits on no other host."""

    def with_freed(self, pods: Iterable[BoundPod]) -> "Room":
        free = dict(self.free)
        for pod in pods:
            if pod.host in free:
                free[pod.host] += pod.resources
        return replace(self, free=free)

    def without(self, removals: Removals) -> "Room":
        remaining = dict(self.remaining)
        for node, replica in removals:
            remaining[node] = tuple(each for each in remaining[node] if each is not replica)
        room = self.with_freed(pod for _, replica in removals for pod in replica.pods)
        return replace(room, remaining=remaining, removals=self.removals + removals)

    def with_pod(self, host: str, need: PodNeed) -> "Room":
        free = {**self.free, host: self.free[host] - need.resources}
        return replace(self, free=free, reserved=(*self.reserved, host))


@dataclass(frozen=True, slots=True)
class _Clearing:
    """The replicas that must stop for a pod to fit on one host."""

    host: str
    removals: Removals = ()
    displaced: tuple[str, ...] = ()
    """The node of each of them that is not surplus."""


class RoomFinder:
    def __init__(self, goal: PlacementGoal, layout: Layout, least: Mapping[str, int]) -> None:
        """No node is taken below `least`, not even for a while."""
        self._goal, self._layout, self._least = goal, layout, least

    def place(
        self, room: Room, node: str, needs: Sequence[PodNeed], may_displace: bool = True
    ) -> Room | None:
        """The room after all of these pods have been given a host, or None if one gets none."""
        for need in sorted(needs, key=lambda need: -need.resources.gpus):
            after = self._place_pod(room, node, need, may_displace)
            if after is None:
                return None
            room = after
        return room

    def _place_pod(self, room: Room, node: str, need: PodNeed, may_displace: bool) -> Room | None:
        if fitting := [host for host in need.hosts if room.free[host].covers(need.resources)]:
            free_now = self._layout.free
            best = min(
                fitting,
                key=lambda h: (not free_now[h].covers(need.resources), room.free[h].gpus, h),
            )
            return room.with_pod(best, need)
        last_resort = None
        for clearing in self._clearings(room, node, need, may_displace)[:MAX_HOSTS_TRIED]:
            cleared = room.without(clearing.removals).with_pod(clearing.host, need)
            after = self._rehouse(cleared, node, clearing.displaced)
            if after and after.evicted == room.evicted:
                return after
            last_resort = last_resort or after
        return last_resort

    def _rehouse(self, room: Room, receiver: str, displaced: Sequence[str]) -> Room | None:
        """Find hosts for displaced replicas. Only those of a lower priority may get none."""
        workloads, reserved = self._layout.workloads, room.reserved
        for node in sorted(
            displaced, key=lambda n: (-self._priority(n), -workloads[n].largest_pod)
        ):
            after = self.place(room, node, workloads[node].needs, may_displace=False)
            if after is None and self._priority(node) >= self._priority(receiver):
                return None
            room = after or replace(room, evicted=(*room.evicted, node))
        return replace(room, reserved=reserved)

    def _clearings(
        self, room: Room, receiver: str, need: PodNeed, may_displace: bool
    ) -> list[_Clearing]:
        """The ways to make room for a pod, cheapest first.

        A host becomes cheaper with each replica that stops on it. So the next round, or a new
        process, goes on with the host that this round began to clear.
        """
        on_host: dict[str, list[tuple[str, Replica]]] = defaultdict(list)
        for node, replicas in room.remaining.items():
            has_surplus = len(replicas) > self._goal.servers_for(node)
            if node != receiver and (has_surplus or may_displace):
                for replica in replicas:
                    for host in need.hosts.intersection(pod.host for pod in replica.pods):
                        on_host[host].append((node, replica))
        found = (
            self._clear(room, host, candidates, receiver, need, may_displace)
            for host, candidates in on_host.items()
        )
        return sorted(filter(None, found), key=lambda each: (*self._cost(each), each.host))

    def _clear(
        self,
        room: Room,
        host: str,
        candidates: list[tuple[str, Replica]],
        receiver: str,
        need: PodNeed,
        may_displace: bool,
    ) -> _Clearing | None:
        """Add the cheapest replica on the host to those that stop, until the pod fits."""
        clearing = _Clearing(host)
        while not _free_after(room, clearing).covers(need.resources):
            options = [
                option
                for node, replica in candidates
                if (option := self._also_stopping(room, clearing, node, replica))
                and (
                    option.displaced == clearing.displaced
                    or (may_displace and self._may_displace(room, option, node, receiver, need))
                )
            ]
            if not options:
                return None
            clearing = min(
                options,
                key=lambda option: (
                    option.displaced != clearing.displaced,
                    abs(_free_after(room, option).gpus - need.resources.gpus),
                    self._cost(option),
                ),
            )
        return clearing

    def _also_stopping(
        self, room: Room, clearing: _Clearing, node: str, replica: Replica
    ) -> _Clearing | None:
        """Add a replica, and those that its controller removes before it. None if it cannot be."""
        stopping = {each.name for owner, each in clearing.removals if owner == node}
        if replica.name in stopping:
            return None
        replicas = room.remaining[node]
        earlier = takewhile(lambda each: each.rank < replica.rank, replicas)
        added = [each for each in (*earlier, replica) if each.name not in stopping]
        if len(replicas) - len(stopping) - len(added) < self._least[node]:
            return None
        surplus = max(0, len(replicas) - len(stopping) - self._goal.servers_for(node))
        return _Clearing(
            clearing.host,
            (*clearing.removals, *((node, each) for each in added)),
            clearing.displaced + (node,) * max(0, len(added) - surplus),
        )

    def _may_displace(
        self, room: Room, clearing: _Clearing, node: str, receiver: str, need: PodNeed
    ) -> bool:
        """Either the priority is lower or the pods are smaller, so no two displace each other."""
        if self._priority(node) < self._priority(receiver):
            return True
        if self._layout.workloads[node].largest_pod >= need.resources.gpus:
            return False
        stopping = {each.name for owner, each in clearing.removals if owner == node}
        left = (each for each in room.remaining[node] if each.name not in stopping)
        return not self._below_minimum(node, left) or (
            self._priority(node) == self._priority(receiver)
            and self._below_minimum(receiver, self._layout.workloads[receiver].replicas)
        )

    def _below_minimum(self, node: str, replicas: Iterable[Replica]) -> bool:
        """Whether these replicas are fewer than one, than the node's `min`, or than its pin."""
        goal, least = self._goal, self._goal.servers_for(node)
        if node not in goal.pinned_or_drained:
            least = min(least, max(1, goal.settings_of(node).min))
        return sum(not each.missing and not each.lost for each in replicas) < least

    def _cost(self, clearing: _Clearing) -> tuple[float, int, int]:
        goal = self._goal
        return (
            sum(goal.size_of(node) * self._priority(node) for node in clearing.displaced),
            goal.units((node, 1) for node, _ in clearing.removals),
            sum(replica.deletion_cost for _, replica in clearing.removals),
        )

    def _priority(self, node: str) -> float:
        return self._goal.settings_of(node).priority


def _free_after(room: Room, clearing: _Clearing) -> Resources:
    pods = (pod for _, replica in clearing.removals for pod in replica.pods)
    freed = (pod.resources for pod in pods if pod.host == clearing.host)
    return sum(freed, room.free[clearing.host])

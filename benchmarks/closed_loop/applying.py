"""Carries out a fleet's placement on the simulated cluster, by `apply`'s planning and defaults.

The cluster has no hosts and no call fails, so `apply` never has a reason to hold a node.
"""

from collections.abc import Iterable

from benchmarks.closed_loop.cluster import Cluster
from steadyfleet import Fleet, Move
from steadyfleet_pipeline.apply.planner import SETTLE_S, Planner
from steadyfleet_pipeline.apply.workloads import PlacementGoal, Workload
from steadyfleet_pipeline.live.records import NodeSettings


class Apply:
    def __init__(self, fleet: Fleet, cluster: Cluster) -> None:
        self._fleet, self._cluster, self._planner = fleet, cluster, Planner()
        self._settings = {n: NodeSettings(d.model.size) for n, d in cluster.deployments.items()}
        self._woken = frozenset[str]()
        self._is_active = True

    def moved(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self._is_active = True
            if move.reason == "wake" and move.target:
                self._woken |= {move.target}

    def run_rounds(self, now: float) -> None:
        """One round that sees the placement, and one when that has lasted long enough to act on.

        Rounds are skipped while nothing moves, since only `apply` changes the simulated cluster.
        """
        if not self._is_active:
            return
        placement = self._fleet.placement
        self._woken = self._woken.intersection(placement)
        goal = PlacementGoal(
            self._fleet.servers,
            placement,
            woken=self._woken,
            settings_of=self._settings.__getitem__,
        )
        for time in (now, now + SETTLE_S):
            plan = self._planner.plan(goal, self._workloads(), time)
            for step in plan.steps:
                self._cluster.scale(step.workload.node, step.servers)
                self._planner.moves.call_ended(step, time)
            self._is_active = plan.active

    def _workloads(self) -> list[Workload]:
        return [
            Workload(name, name, d.requested, d.requested + len(d.draining), len(d.ready))
            for name, d in self._cluster.deployments.items()
        ]

"""Runs the real rounds of `apply`, with its defaults, between a fleet and the simulated cluster."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.closed_loop.cluster import Cluster
from steadyfleet import Fleet, Move
from steadyfleet_pipeline.apply.desired import DesiredState
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import Observation
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.live.records import NodeSettings
from steadyfleet_pipeline.settings.apply_options import MOVE_TIMEOUT_S


class FleetSource:
    """Gives `apply` the fleet's placement and takes its commands, without Kafka."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._woken = fleet, frozenset[str]()
        self._settings = {n: NodeSettings(s.size or 1) for n, s in fleet.settings.nodes.items()}
        self._publish()

    def moved(self, moves: Iterable[Move]) -> None:
        for move in moves:
            if move.reason == "wake" and move.target:
                self._woken |= {move.target}
            self._publish()

    def _publish(self) -> None:
        placement = self._fleet.placement
        self._woken &= placement.keys()
        goal = PlacementGoal(
            self._fleet.servers,
            placement,
            woken=self._woken,
            settings_of=self._settings.__getitem__,
        )
        self.desired = DesiredState(goal, restricted=frozenset(self._settings))

    async def restrict(self, nodes: Sequence[str], running: Mapping[str, int] | None) -> None:
        self.moved(self._fleet.restrict(nodes))

    async def report_pool(self, units: int) -> None:
        self.moved(self._fleet.set_pool(units))

    async def report_ready(self, ready: Mapping[str, int]) -> None:
        """The observations have the ready replicas already."""

    async def hold(self, node: str, servers: int, seconds: float) -> None:
        self.moved(self._fleet.hold(node, servers, round(1000 * seconds)))

    async def unhold(self, node: str) -> None:
        self.moved(self._fleet.release(node))


class ClusterTarget:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    async def open(self) -> str:
        return "a simulated cluster"

    async def observe(self, goal: PlacementGoal) -> Observation:
        return Observation(
            [
                Workload(
                    name,
                    name,
                    requested=each.requested,
                    occupied=each.requested + len(each.draining),
                    ready=len(each.ready),
                    unschedulable=each.unscheduled,
                )
                for name, each in self._cluster.deployments.items()
            ]
        )

    async def scale(self, step: ScaleStep) -> None:
        self._cluster.scale(step.workload.node, step.servers)

    async def check_scale(self, step: ScaleStep) -> None:
        """No call fails."""

    async def close(self) -> None:
        """Nothing is open."""


class Apply:
    def __init__(self, fleet: Fleet, cluster: Cluster) -> None:
        self.source, self._target = FleetSource(fleet), ClusterTarget(cluster)
        self._reconciler = Reconciler(
            self.source,
            self._target,
            max_moves=None,
            timeout=MOVE_TIMEOUT_S,
            clock=lambda: cluster.now,
        )
        self._settled_at: DesiredState | None = None

    async def run_rounds(self) -> None:
        """Run rounds until one scales nothing, as `apply` starts a round when a call returns.

        Rounds are skipped while nothing moves, since only `apply` changes the simulated cluster.
        """
        while (desired := self.source.desired) is not self._settled_at:
            result = await self._reconciler.run_round()
            self._settled_at = None if result.active else desired
            if len(asyncio.all_tasks()) == 1:
                return
            await asyncio.sleep(0)  # The calls and reports that the round has started run now.

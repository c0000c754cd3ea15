"""Kubernetes workloads that have opted in, scaled through `/scale`."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from steadyfleet_pipeline.apply.handover import NodeNote, Note
from steadyfleet_pipeline.apply.packing.layout import Layout
from steadyfleet_pipeline.apply.targets.api import (
    SERVER_TIMEOUT_S,
    TIMEOUT_S,
    Forbidden,
    NotFound,
    Object,
)
from steadyfleet_pipeline.apply.targets.base import (
    CallFailed,
    Event,
    Observation,
    SetupProblem,
    WorkloadChanged,
)
from steadyfleet_pipeline.apply.targets.cluster import annotations, conflicts, events
from steadyfleet_pipeline.apply.targets.cluster.budgets import least_replicas
from steadyfleet_pipeline.apply.targets.cluster.claims import ClaimReader
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload, WorkloadFinder
from steadyfleet_pipeline.apply.targets.cluster.hosts import Hosts, read_hosts, read_pool
from steadyfleet_pipeline.apply.targets.cluster.pods import (
    DELETION_COST,
    Pod,
    pods_by_node,
    pods_path,
    watched_pods,
)
from steadyfleet_pipeline.apply.targets.cluster.replicas import ReplicaGroups
from steadyfleet_pipeline.apply.targets.cluster.sizes import Sizes, gpus_by_node, read_sizes
from steadyfleet_pipeline.apply.targets.watch import WatchingApi
from steadyfleet_pipeline.apply.workloads import NO_GOAL, PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.live.records import WorkloadSettings
from steadyfleet_pipeline.settings.apply_options import LABEL_VALUE, KubernetesOptions

log = logging.getLogger(__name__)

SETTLE_S = 2.0
REMOVE_FIRST = 1 - 2**31
"""The deletion cost that we give to the pods that should stop."""
COST_SEEN_S = 0.5
"""Controllers watch pods and workloads separately, so they need time to see a new cost first."""


class KubernetesTarget:
    """The workloads that carry the fleet's label, and those that are listed."""

    def __init__(
        self,
        api: WatchingApi,
        fleet: str,
        options: KubernetesOptions,
        count_gpus: bool,
        pools: dict[str, Sequence[str]],
    ) -> None:
        """`pools` is shared by the targets of all fleets, which note their hosts in it."""
        if not LABEL_VALUE.fullmatch(fleet) and not options.workload:
            raise UsageError(
                f"the fleet's name {fleet!r} cannot be the value of a Kubernetes label."
                " Name its workloads with --workload."
            )
        self._api, self._fleet, self._options, self._pools = api, fleet, options, pools
        self._pool_selector = options.pool_selector
        self._finder = WorkloadFinder(api, fleet, options.workload, options.kind)
        self._seen: dict[str, ReplicaGroups] = {}
        self._pod_uids: set[str] = set()
        self._count_gpus, self._counts_replicas, self._steers = count_gpus, False, False
        self._uncreated: dict[str, tuple[int, float]] = {}

    async def open(self, on_change: Callable[[], None]) -> str:
        access = await self._api.open()
        self._api.listeners.append(lambda uid: on_change() if uid in self._pod_uids else None)
        listed = [each.namespace for each in self._options.workload if each.namespace]
        namespaces = dict.fromkeys(
            [*(self._options.namespace or [access.config.namespace]), *listed]
        )
        return (
            f"Kubernetes at {self._api.server}, with {access.name},"
            f" in the namespace{'s' * (len(namespaces) > 1)} {', '.join(namespaces)}"
        )

    def note(self, steps: Sequence[ScaleStep]) -> Note:
        return {
            step.workload.name: NodeNote(
                step.servers, step.workload.occupied, True, step.servers, SERVER_TIMEOUT_S
            )
            for step in steps
        }

    async def take_over(self, note: Note) -> None:
        """The cluster shows everything but the writes that are on their way, so wait for those."""
        if any(each.call_seconds for each in note.values()):
            await asyncio.sleep(SERVER_TIMEOUT_S)

    async def observe(self, goal: PlacementGoal) -> Observation:
        access, claims = await self._api.open(), ClaimReader(self._api)
        searched = list(dict.fromkeys(self._options.namespace or [access.config.namespace]))
        found, warnings = await self._finder.find(searched, goal.node_named)
        namespaces = sorted({each.ref.namespace for each in found})
        pods = await watched_pods(self._api, namespaces)
        own = pods_by_node(found, pods)
        found = [_with_template(each, own[each.node]) for each in found]
        sizes = await read_sizes(found, claims, self._options.server_resource)
        warnings += [*sizes.warnings, *conflicts.owner_warnings(found)]
        warnings += await conflicts.autoscaler_warnings(self._api, found)
        hosts = pool = None
        gpus: dict[str, int] = {}
        if goal is not NO_GOAL and found:
            gpus = self._gpus(goal, found, sizes, own)
            has_sizes = any(goal.size_of(each.node) != 1 for each in found)
            try:
                if sizes.unit.is_device and (has_sizes or self._pool_selector):
                    hosts = await read_hosts(self._api, goal, sizes, own, pods, namespaces)
            except Forbidden as error:
                if self._pool_selector:
                    raise
                warnings.append(f"donors are stopped with no check for room on a host: {error}")
            if self._pool_selector:
                pool = await self._pool(hosts, self._pool_selector, warnings)
        groups = [
            ReplicaGroups(each, own[each.node], hosts.lost if hosts else ()) for each in found
        ]
        warnings += [warning for each in groups for warning in each.warnings()]
        least, blocked = await least_replicas(self._api, goal, groups, pods)
        warnings += [*(() if goal is NO_GOAL else blocked), *self._api.warnings()]
        self._pod_uids = {pod.uid for each in groups for pod in each.pods}
        self._seen, self._steers = {str(each.found.ref): each for each in groups}, bool(hosts)
        return Observation(
            self._workloads(goal, groups, least),
            warnings=warnings,
            pool=pool,
            layout=_layout(hosts, groups) if hosts else None,
            settings={
                each.node: WorkloadSettings(gpus.get(each.node), annotations.settings(each.object))
                for each in found
            },
            problems={each.node: annotations.problems(each.object) for each in found},
        )

    def _gpus(
        self,
        goal: PlacementGoal,
        found: Sequence[FoundWorkload],
        sizes: Sizes,
        pods: Mapping[str, Sequence[Pod]],
    ) -> dict[str, int]:
        if self._pool_selector and not sizes.unit.is_device:
            raise SetupProblem("--pool-selector counts GPUs, but no workload of the fleet has any.")
        gpus = gpus_by_node(found, sizes, pods, goal, self._count_gpus or bool(self._pool_selector))
        counts_replicas = sizes.unit.is_device and not gpus
        if counts_replicas and not self._counts_replicas:
            log.warning(
                "all replicas take the same GPUs, so `servers` counts replicas."
                " If it is a number of GPUs, set `count-gpus = true`."
            )
        self._counts_replicas = counts_replicas
        # A size that cannot be read now, as of a kind with no template and no pod, stays as it was.
        before = goal.workloads.reported.items()
        return gpus | {node: it.size for node, it in before if it.size and node not in sizes.pods}

    async def _pool(self, hosts: Hosts | None, selector: str, warnings: list[str]) -> int:
        pool = await read_pool(self._api, hosts, selector)
        names = self._pools[self._fleet] = list(pool)
        assert hosts
        warnings += [
            f"the host {min(shared)} is also in the pool of the fleet {fleet!r}, so both plan with"
            " its free GPUs. Give each fleet a pool-selector of its own."
            for fleet, theirs in self._pools.items()
            if fleet != self._fleet and (shared := set(names) & set(theirs))
        ]
        if outside := hosts.available.keys() - names:
            warnings.append(
                f"the fleet's pods may also run on {min(outside)}, which --pool-selector does not"
                " match. Give them a nodeSelector for the same hosts."
            )
        return sum(pool.values())

    def _workloads(
        self, goal: PlacementGoal, groups: Sequence[ReplicaGroups], least: Mapping[str, int]
    ) -> list[Workload]:
        """Keep counting replicas that were cancelled before their pods existed.

        A controller that is still acting on the earlier count may yet create them. Their servers
        are free SETTLE_S after the controller has acknowledged the new count.
        """
        now, uncreated, workloads = time.monotonic(), {}, []
        for each in groups:
            kept = each.kept_for_update(goal.servers_for(each.found.node))
            workload = replace(each.workload(), least=max(kept, least[each.found.node]))
            count, until = self._uncreated.get(workload.name, (0, now))
            if until == math.inf and count > workload.requested:
                self._api.list_again(pods_path(each.found.ref.namespace))
            if until == math.inf or not each.found.acknowledged:
                until = now + SETTLE_S
            if count > workload.requested and now < until:
                uncreated[workload.name] = (count, until)
                workload = replace(workload, occupied=max(workload.occupied, count))
            elif each.created < workload.requested:
                uncreated[workload.name] = (workload.requested, math.inf)
            workloads.append(workload)
        self._uncreated = uncreated
        return workloads

    async def scale(self, step: ScaleStep) -> None:
        seen = self._observed(step)
        # The version makes the write fail if the workload has changed since it was observed,
        # for example because it has been put on hold.
        version = {"resourceVersion": seen.found.object["metadata"]["resourceVersion"]}
        body = {"metadata": version, "spec": {"replicas": step.servers}}
        try:
            # No write may begin once a process that has taken over has stopped waiting for it.
            async with asyncio.timeout(TIMEOUT_S):
                if step.remove and not seen.ordered:
                    await self._steer(seen, step.remove)
                await self._patch(f"{seen.found.ref.path}/scale", body)
        except TimeoutError:
            message = f"Kubernetes at {self._api.server} did not answer in {TIMEOUT_S} s."
            raise CallFailed(message, SERVER_TIMEOUT_S) from None

    async def check_scale(self, step: ScaleStep) -> None:
        seen = self._observed(step)
        body = {"spec": {"replicas": step.servers}}
        await self._patch(f"{seen.found.ref.path}/scale", body, dryRun="All")
        if self._steers and not seen.ordered and seen.pods:
            await self._set_cost(seen.pods[0], REMOVE_FIRST, dryRun="All")

    async def post_event(self, event: Event) -> None:
        if seen := self._seen.get(event.workload):
            await events.post(self._api, seen.found, event)

    def _observed(self, step: ScaleStep) -> ReplicaGroups:
        if step.workload.name not in self._seen:
            raise WorkloadChanged
        return self._seen[step.workload.name]

    async def _steer(self, seen: ReplicaGroups, remove: Sequence[str]) -> None:
        """Mark the replicas that should stop, and unmark any that an unfinished step has marked."""
        leaders = seen.leaders()
        changes = [
            (pod, REMOVE_FIRST if name in remove else None)
            for name, pod in leaders.items()
            if (name in remove) != (pod.deletion_cost == REMOVE_FIRST) and pod.host
        ]
        if changes and not leaders.keys() <= set(remove):
            for pod, cost in changes:
                await self._set_cost(pod, cost)
            await asyncio.sleep(COST_SEEN_S)

    async def _set_cost(self, pod: Pod, cost: int | None, **query: str) -> None:
        body = {"metadata": {"annotations": {DELETION_COST: cost and str(cost)}}}
        try:
            await self._patch(f"{pods_path(pod.namespace)}/{pod.name}", body, **query)
        except NotFound:
            raise WorkloadChanged from None

    async def _patch(self, path: str, body: Object, **query: str) -> None:
        await self._api.call("PATCH", path, query | {"fieldManager": conflicts.FIELD_MANAGER}, body)

    async def close(self) -> None:
        await self._api.close()


def _with_template(found: FoundWorkload, pods: Sequence[Pod]) -> FoundWorkload:
    """Where a kind has no pod template, one of its pods shows what a replica asks for."""
    if found.pod_specs or not pods:
        return found
    spec = {key: value for key, value in pods[0].spec.items() if key != "nodeName"}
    return replace(found, pod_specs=(spec,))


def _layout(hosts: Hosts, groups: Sequence[ReplicaGroups]) -> Layout:
    by_node = {each.found.node: each for each in groups}
    return Layout(
        hosts.free,
        {node: each.layout(hosts.needs[node], hosts.taken) for node, each in by_node.items()},
    )

"""Reads the hosts, which Kubernetes calls Nodes: what is free on each, and the pool's size."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from steadyfleet_pipeline.apply.packing.layout import PodNeed, Resources
from steadyfleet_pipeline.apply.targets.api import NotFound, Object
from steadyfleet_pipeline.apply.targets.base import SetupProblem
from steadyfleet_pipeline.apply.targets.cluster import constraints
from steadyfleet_pipeline.apply.targets.cluster.claims import ClaimReader
from steadyfleet_pipeline.apply.targets.cluster.pods import UNFINISHED, Pod
from steadyfleet_pipeline.apply.targets.cluster.requests import (
    Amounts,
    amounts,
    as_resources,
    pod_requests,
)
from steadyfleet_pipeline.apply.targets.cluster.sizes import PodAsk, Sizes
from steadyfleet_pipeline.apply.targets.watch import WatchingApi
from steadyfleet_pipeline.apply.workloads import PlacementGoal

NODES = "/api/v1/nodes"


class _Host(NamedTuple):
    name: str
    labels: Mapping[str, str]
    spec: Object
    allocatable: Amounts
    ready: bool


class _OtherPod(NamedTuple):
    """The little that is kept of each pod in the cluster."""

    namespace: str
    uid: str
    host: str
    requests: Amounts


@dataclass(frozen=True, slots=True)
class Hosts:
    """The hosts at one moment, as one fleet sees them."""

    free: Mapping[str, Resources]
    """For each ready, schedulable host with GPUs on which one of the fleet's pods may run."""
    available: Mapping[str, int]
    """The GPUs of each of them, less those that other pods than the fleet's have."""
    in_use: Counter[str]
    """The GPUs that the fleet's pods have on each ready host, even if it takes no new pod."""
    lost: frozenset[str]
    """Hosts of the fleet's pods that are not ready, or no longer exist."""
    needs: Mapping[str, Sequence[PodNeed]]
    """The pods of one replica that take GPUs, by node."""
    gpu_resource: str
    claimed: Counter[str]
    """Devices allocated through claims, by the pod's uid."""

    def taken(self, pod: Pod | _OtherPod) -> Resources:
        # A request that a driver serves is also a claim, which the scheduler makes for it.
        return as_resources(pod.requests, self.gpu_resource, self.claimed[pod.uid])


async def read_hosts(
    api: WatchingApi,
    goal: PlacementGoal,
    sizes: Sizes,
    own: Mapping[str, Sequence[Pod]],
    neighbours: Sequence[Pod],
    namespaces: Sequence[str],
) -> Hosts | None:
    """None if no host has the fleet's kind of GPU.

    `own` has the fleet's pods by node, and `neighbours` all pods of its `namespaces`.
    """
    resource, all_hosts = sizes.unit.resources[0], await api.watched(NODES, _host)
    asks = [pod for pods in sizes.pods.values() for pod in pods if sizes.unit.need(pod).gpus]
    offered, claimed = await ClaimReader(api).devices(
        sizes.unit.classes, resource, [pod.claimed for pod in asks]
    )
    # A host can offer the same GPUs both as a resource and through a driver.
    capacity = {h.name: as_resources(h.allocatable, resource, offered[h.name]) for h in all_hosts}
    if not any(each.gpus for each in capacity.values()):
        return None
    ready = {host.name for host in all_hosts if host.ready}
    usable = [
        host
        for host in all_hosts
        if host.ready and capacity[host.name].gpus and not host.spec.get("unschedulable")
    ]
    classes = await _runtime_classes(api, asks)
    needs = {node: _needs(node, goal, sizes, usable, classes) for node in own}
    names = sorted({host for each in needs.values() for need in each for host in need.hosts})
    free = {name: capacity[name] for name in names}
    available = {name: capacity[name].gpus for name in names}
    ours = {pod.uid: pod for pods in own.values() for pod in pods}
    lost = frozenset(pod.host for pod in ours.values() if pod.host and pod.host not in ready)
    hosts = Hosts(free, available, Counter(), lost, needs, resource, claimed)
    bound = f"{UNFINISHED},spec.nodeName!="
    everywhere = await api.watched("/api/v1/pods", _other_pod, fieldSelector=bound)
    others = [pod for pod in everywhere if pod.host in free and pod.namespace not in namespaces]
    for pod in list[Pod | _OtherPod]((*neighbours, *others)):
        if pod.host in free:
            free[pod.host] -= (taken := hosts.taken(pod))
            if pod.uid not in ours:
                available[pod.host] = max(0, available[pod.host] - taken.gpus)
    for each in ours.values():
        if each.host in ready and not each.stopping:
            hosts.in_use[each.host] += hosts.taken(each).gpus
    return hosts


async def read_pool(api: WatchingApi, hosts: Hosts | None, selector: str) -> dict[str, int]:
    """The pool's GPUs on each host. An empty pool is far more likely a fault than a fact.

    A cordon or a taint evicts nothing. So the fleet's pods on such a host stay in the pool.
    """
    names = {host.name for host in await api.watched(NODES, _host, labelSelector=selector)}
    if not names:
        raise SetupProblem(f"no host matches --pool-selector {selector}. Check its labels.")
    pool = {}
    if hosts:
        pool = {name: gpus for name, gpus in hosts.in_use.items() if name not in hosts.available}
        for name in names & hosts.available.keys():
            pool[name] = max(hosts.available[name], hosts.in_use[name])
    if not pool:
        raise SetupProblem(
            f"none of the {len(names)} hosts that match --pool-selector {selector} is ready and"
            " schedulable, and has GPUs that the fleet's pods may use. The pool stays as it is."
        )
    return pool


def _host(found: Object) -> _Host:
    meta, status = found["metadata"], found.get("status") or {}
    conditions = {each["type"]: each["status"] for each in status.get("conditions") or ()}
    allocatable, is_ready = amounts(status.get("allocatable")), conditions.get("Ready") == "True"
    return _Host(meta["name"], meta.get("labels") or {}, found["spec"], allocatable, is_ready)


def _other_pod(found: Object) -> _OtherPod:
    meta, spec = found["metadata"], found["spec"]
    return _OtherPod(meta["namespace"], meta["uid"], spec["nodeName"], pod_requests(spec))


async def _runtime_classes(api: WatchingApi, pods: Sequence[PodAsk]) -> dict[str, Object]:
    classes = {}
    for name in {name for pod in pods if (name := pod.spec.get("runtimeClassName"))}:
        with contextlib.suppress(NotFound):  # The workload's status then says that it is missing.
            classes[name] = await api.call("GET", f"/apis/node.k8s.io/v1/runtimeclasses/{name}")
    return classes


def _admitted(pod: PodAsk, runtime: Object) -> PodAsk:
    """The pod with what its RuntimeClass adds when it is created."""
    added, spec = runtime.get("scheduling") or {}, dict(pod.spec)
    spec["nodeSelector"] = (spec.get("nodeSelector") or {}) | (added.get("nodeSelector") or {})
    spec["tolerations"] = [*(spec.get("tolerations") or ()), *(added.get("tolerations") or ())]
    spec["overhead"] = (runtime.get("overhead") or {}).get("podFixed")
    return replace(pod, spec=spec, requests=pod_requests(spec))


def _needs(
    node: str,
    goal: PlacementGoal,
    sizes: Sizes,
    hosts: Sequence[_Host],
    classes: Mapping[str, Object],
) -> list[PodNeed]:
    needs = []
    for pod in sizes.pods.get(node, ()):
        if runtime := classes.get(pod.spec.get("runtimeClassName", "")):
            pod = _admitted(pod, runtime)
        if (resources := sizes.unit.need(pod)).gpus:
            allowed = (
                host.name
                for host in hosts
                if constraints.allows(
                    pod.spec, pod.requests, host.name, host.labels, host.spec.get("taints") or ()
                )
            )
            needs.append(PodNeed(resources, frozenset(allowed)))
    # Where the requests cannot be read, a replica is taken to be one pod of the node's size.
    return needs or [PodNeed(Resources(goal.size_of(node)), frozenset(h.name for h in hosts))]

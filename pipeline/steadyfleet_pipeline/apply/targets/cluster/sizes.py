"""Reads how much of the pool each workload's replicas take."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise, product

from steadyfleet_pipeline.apply.packing.layout import Resources
from steadyfleet_pipeline.apply.targets.api import Object
from steadyfleet_pipeline.apply.targets.base import SetupProblem, quoted
from steadyfleet_pipeline.apply.targets.cluster import constraints
from steadyfleet_pipeline.apply.targets.cluster.claims import Claimed, ClaimReader, UnknownCount
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload
from steadyfleet_pipeline.apply.targets.cluster.pods import Pod
from steadyfleet_pipeline.apply.targets.cluster.requests import (
    Amounts,
    as_resources,
    pod_requests,
    total,
)
from steadyfleet_pipeline.apply.workloads import PlacementGoal

CLAIMED = "claimed devices"
_GPU = re.compile(r"(^|[./])gpu([./]|$)")
"""Matches nvidia.com/gpu and gpu.nvidia.com, but not rdma/hca or nvidia.com/gpumem."""


@dataclass(frozen=True, slots=True)
class PodAsk:
    """What one pod of a replica asks for."""

    spec: Object
    requests: Amounts
    claimed: Claimed


@dataclass(frozen=True, slots=True)
class PoolUnit:
    """What the pool is made of."""

    resources: tuple[str, ...]
    classes: tuple[str, ...]
    """Device classes. A claimed device counts as one of the first resource."""

    @property
    def is_device(self) -> bool:
        return bool(self.classes) or "/" in self.resources[0]

    def amounts(self, pod: PodAsk) -> Amounts:
        devices = pod.claimed.devices
        claimed = sum((devices[name] for name in self.classes if name in devices), Decimal(0))
        return total([pod.requests, {self.resources[0]: claimed}])

    def need(self, pod: PodAsk) -> Resources:
        return as_resources(self.amounts(pod), self.resources[0])


@dataclass(frozen=True, slots=True)
class Sizes:
    unit: PoolUnit
    pods: Mapping[str, Sequence[PodAsk]]
    """The pods of one replica, by node. Nodes whose size cannot be read are left out."""
    warnings: Sequence[str]


async def read_sizes(
    found: Sequence[FoundWorkload], claims: ClaimReader, chosen: Sequence[str]
) -> Sizes:
    """`chosen` is what --server-resource names."""
    pods, warnings = {}, []
    for each in found:
        try:
            asks = [
                PodAsk(spec, pod_requests(spec), await claims.claimed(each.ref.namespace, spec))
                for spec in each.pod_specs
            ]
        except SetupProblem as problem:
            raise SetupProblem(f"{each.ref}: {problem}") from None
        except UnknownCount as reason:
            warnings.append(f"the size of {each.ref} is not checked: {reason}")
            continue
        if asks:
            pods[each.node] = asks
    unit = _unit([pod for asks in pods.values() for pod in asks], chosen)
    known = [each for each in found if each.node in pods]
    warnings += _shared_claim_warnings(known, pods, unit) + _host_warnings(known, pods, unit)
    return Sizes(unit, pods, warnings)


def _unit(pods: Sequence[PodAsk], chosen: Sequence[str]) -> PoolUnit:
    """Unless it is chosen, it is the GPUs, or else any devices, or else CPU and memory."""
    resources = {name for pod in pods for name in pod.requests}
    classes = {name for pod in pods for name in pod.claimed.devices}
    for name in chosen:
        if pods and name not in resources | classes:
            raise SetupProblem(
                f"no workload of the fleet requests {name!r}"
                f" (they request: {', '.join(sorted(resources | classes)) or 'nothing'})."
                " Check --server-resource."
            )
    devices = sorted(classes | {name for name in resources if "/" in name})
    names = chosen or list(filter(_GPU.search, devices)) or devices or ("cpu", "memory")
    return PoolUnit(
        tuple(name for name in names if name not in classes) or (CLAIMED,),
        tuple(name for name in names if name in classes),
    )


def gpus_by_node(
    found: Sequence[FoundWorkload],
    sizes: Sizes,
    pods: Mapping[str, Sequence[Pod]],
    goal: PlacementGoal,
    count_gpus: bool,
) -> dict[str, int]:
    """The GPUs of each node's replicas. Empty where the pool does not count GPUs.

    It counts replicas where all are equal and nothing says otherwise. If the fleet is live and they
    no longer are, then to count GPUs in their place would shrink the pool, so that is refused.
    """
    unit, resource = sizes.unit, sizes.unit.resources[0]
    known = [each for each in found if each.node in sizes.pods]
    asked = {each.node: total(map(unit.amounts, sizes.pods[each.node])) for each in known}
    gpus = {node: int(amounts.get(resource, 0)) for node, amounts in asked.items()}
    counts = set(gpus.values())
    if not unit.is_device or not (
        count_gpus
        or any(goal.size_of(each.node) != 1 for each in found)
        or any(each.size for each in goal.workloads.reported.values())
        or (counts == {1} and len(unit.resources) == 1)
        or (len(counts) > 1 and not goal.is_live)
    ):
        _check_shares(known, asked, unit, goal)
        return {}
    if len(unit.resources) > 1:
        raise SetupProblem(
            f"the workloads request {' and '.join(unit.resources)}, but a pool has one kind of GPU."
            " Give each kind its own fleet, or name the one that counts with --server-resource."
        )
    for each in known:
        if not gpus[each.node]:
            raise SetupProblem(
                f"a replica of {each.ref} requests no {resource}, of which the pool is made."
                " Take it out of the fleet, or change its pods."
            )
        # Pods of an earlier template keep their GPUs until they have stopped.
        largest = max((pod.requests.get(resource, 0) for pod in pods[each.node]), default=0)
        gpus[each.node] = max(gpus[each.node], int(largest))
    return gpus


def _check_shares(
    found: Sequence[FoundWorkload],
    asked: Mapping[str, Amounts],
    unit: PoolUnit,
    goal: PlacementGoal,
) -> None:
    """Refuse replicas whose requests are not in proportion to their nodes' sizes."""
    advice = "Set each node's `size` in the config file to its share"
    if unit.is_device:
        advice = "Set `count-gpus = true` in the config file, and `servers` to the GPUs of the pool"
    for name, (first, each) in product(unit.resources, pairwise(found)):
        a, b = (asked[workload.node].get(name, Decimal(0)) for workload in (first, each))
        a_size, b_size = goal.size_of(first.node), goal.size_of(each.node)
        if a * b_size != b * a_size:
            raise SetupProblem(
                f"a replica of {first.ref} requests {a.normalize():f} {name} and one of {each.ref}"
                f" requests {b.normalize():f}, but their nodes have the sizes {a_size} and"
                f" {b_size}. {advice}, or name the one resource that counts with --server-resource."
            )


def _shared_claim_warnings(
    found: Sequence[FoundWorkload], pods: Mapping[str, Sequence[PodAsk]], unit: PoolUnit
) -> list[str]:
    return [
        f"all replicas of {each.ref} share the claim {pod.claimed.shared[0]}, so scaling it takes"
        " and frees none of those devices. Use a ResourceClaimTemplate."
        for each in found
        for pod in pods[each.node][:1]
        if pod.claimed.shared and pod.claimed.devices.keys() & unit.classes
    ]


def _host_warnings(
    found: Sequence[FoundWorkload], pods: Mapping[str, Sequence[PodAsk]], unit: PoolUnit
) -> list[str]:
    kinds: dict[str, FoundWorkload] = {}
    for each in found:
        for pod in pods[each.node]:
            if unit.amounts(pod).get(unit.resources[0]) or not unit.is_device:
                classes = sorted(pod.claimed.devices.keys() & unit.classes)
                terms = [*constraints.describe(pod.spec), *classes, *sorted(pod.claimed.selectors)]
                kinds.setdefault(", ".join(terms) or "any host", each)
    if len(kinds) < 2:
        return []
    examples = [f"{each.ref} for {quoted(kind)}" for kind, each in list(kinds.items())[:3]]
    return [
        f"the fleet's pods ask for different kinds of host: {'; '.join(examples)}. A GPU that one"
        " gives up may be of no use to another. Give each kind of host its own fleet."
    ]

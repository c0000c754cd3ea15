"""Reads how large each workload's replicas are, and refuses sizes that the settings do not give."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from steadyfleet_pipeline.apply.packing.layout import Resources
from steadyfleet_pipeline.apply.targets.api import Object
from steadyfleet_pipeline.apply.targets.base import SetupProblem, quoted
from steadyfleet_pipeline.apply.targets.cluster import constraints
from steadyfleet_pipeline.apply.targets.cluster.claims import Claimed, ClaimReader, UnknownCount
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload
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


def check_sizes(
    found: Sequence[FoundWorkload], sizes: Sizes, goal: PlacementGoal, unit_is_a_gpu: bool
) -> None:
    """Refuse replicas that take more or less of the pool than the fleet believes.

    Unless `unit_is_a_gpu`, a unit may be any amount, if it is the same for all workloads.
    """
    unit = sizes.unit
    replicas = [
        (each, total(map(unit.amounts, sizes.pods[each.node])), goal.size_of(each.node))
        for each in found
        if each.node in sizes.pods
    ]
    if unit_is_a_gpu and len(unit.resources) > 1:
        raise SetupProblem(
            f"the workloads request {' and '.join(unit.resources)}, but a pool has one kind of GPU."
            " Give each kind its own fleet, or name the one that counts with --server-resource."
        )
    for name in unit.resources:
        asked = [(each, given.get(name, Decimal(0)), size) for each, given, size in replicas]
        if unit_is_a_gpu:
            _check_gpus([(each, gpus, size) for each, gpus, size in asked if gpus != size], name)
            continue
        for each, amount, size in asked[1:]:
            first, first_amount, first_size = asked[0]
            if amount * first_size != first_amount * size:
                advice = "Set each node's `size` in the config file to " + (
                    "the GPUs of a replica, and `servers` to the GPUs of the pool"
                    if unit.is_device
                    else "its share"
                )
                raise SetupProblem(
                    f"a replica of {first.ref} requests {first_amount.normalize():f} {name} and one"
                    f" of {each.ref} requests {amount.normalize():f}, but their nodes have the"
                    f" sizes {first_size} and {size}. {advice}, or name the one resource that"
                    " counts with --server-resource."
                )


def _check_gpus(wrong: Sequence[tuple[FoundWorkload, Decimal, int]], name: str) -> None:
    if not wrong:
        return
    each, gpus, size = wrong[0]
    advice = f"Set size = {gpus.normalize():f} under [nodes.{json.dumps(each.node)}]"
    others = ", ".join(f"{other.node} ({count.normalize():f})" for other, count, _ in wrong[1:10])
    raise SetupProblem(
        f"a replica of {each.ref} requests {gpus.normalize():f} {name}, but the node {each.node!r}"
        f" has size {size}. {advice if gpus else 'Take it out of the fleet'}, or change the pods."
        + (f" Others that differ from their size: {others}." if others else "")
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

"""How far PodDisruptionBudgets let each workload be scaled down.

Kubernetes enforces a budget only against evictions. It is worked out here from its spec and the
pods, as Kubernetes does, because its status lags behind our own changes.
"""

from collections.abc import Sequence

from steadyfleet_pipeline.apply.targets.api import KubernetesApi, Object
from steadyfleet_pipeline.apply.targets.cluster.constraints import selects
from steadyfleet_pipeline.apply.targets.cluster.pods import Pod
from steadyfleet_pipeline.apply.targets.cluster.replicas import ReplicaGroups
from steadyfleet_pipeline.apply.workloads import PlacementGoal


async def least_replicas(
    api: KubernetesApi, goal: PlacementGoal, workloads: Sequence[ReplicaGroups], pods: Sequence[Pod]
) -> tuple[dict[str, int], list[str]]:
    """The fewest replicas that each node may have now, and a warning for each blocked move."""
    least, warnings = dict.fromkeys((each.found.node for each in workloads), 0), []
    for namespace in sorted({each.found.ref.namespace for each in workloads}):
        live = [pod for pod in pods if pod.namespace == namespace and not pod.stopping]
        path = f"/apis/policy/v1/namespaces/{namespace}/poddisruptionbudgets"
        for budget in await api.items(path):
            covered = [pod for pod in live if selects(budget["spec"].get("selector"), pod.labels)]
            for each, count in _share(budget["spec"], covered, goal, workloads).items():
                found, placed = each.found, goal.servers_for(each.found.node)
                least[found.node] = max(least[found.node], count)
                if placed < count == found.requested:
                    warnings.append(
                        f"the PodDisruptionBudget {budget['metadata']['name']} keeps {found.ref} at"
                        f" {count} replicas, though it is placed at {placed}, so other nodes wait"
                        f" for them. Loosen the budget, or give {found.node!r} min = {count}."
                    )
    return least, warnings


def _share(
    spec: Object, covered: Sequence[Pod], goal: PlacementGoal, workloads: Sequence[ReplicaGroups]
) -> dict[ReplicaGroups, int]:
    """The replicas that each workload keeps, once the budget's disruptions are shared out."""
    uids, ready = {pod.uid for pod in covered}, {pod.uid for pod in covered if pod.ready}
    expected, healthy = len(uids), len(ready)
    costs: dict[ReplicaGroups, list[int]] = {}
    for each in workloads:
        if own := uids.intersection(pod.uid for pod in each.pods):
            # Count the replicas that are asked for, in place of the pods that exist.
            replicas = [{pod.uid for pod in group.pods} for group in each.asked_for]
            cost = [len(replica & ready) for replica in replicas]
            size = max((len(replica & uids) for replica in replicas), default=0)
            expected += size * len(replicas) - len(own)
            healthy += sum(cost) - len(own & ready)
            if not each.found.on_hold:
                costs[each] = cost[::-1]
    if "maxUnavailable" in spec:
        spare = healthy - max(0, expected - _pods(spec["maxUnavailable"], expected))
    else:
        spare = healthy - _pods(spec.get("minAvailable", 0), expected)
    # Donors come first. What they leave can be used to clear a host.
    for donors_only in (True, False):
        for each, cost in costs.items():
            kept = goal.servers_for(each.found.node) if donors_only else 0
            while len(cost) > kept and cost[-1] <= max(0, spare):
                spare -= cost.pop()
    return {each: len(cost) for each, cost in costs.items()}


def _pods(amount: int | str, expected: int) -> int:
    """A number of pods, or a percentage of those expected, which is rounded up."""
    return amount if isinstance(amount, int) else -(-int(amount.rstrip("%")) * expected // 100)

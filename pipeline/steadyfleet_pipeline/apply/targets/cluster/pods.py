"""Reads pods, and tells which workload each belongs to.

A workload's status leaves out a pod as soon as it is told to stop, though the pod keeps its GPUs
until it has. So only the pods themselves tell when a server is free.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from steadyfleet_pipeline.apply.targets.api import Object
from steadyfleet_pipeline.apply.targets.base import quoted
from steadyfleet_pipeline.apply.targets.cluster.constraints import selects
from steadyfleet_pipeline.apply.targets.cluster.finder import LWS_NAME_LABEL, FoundWorkload
from steadyfleet_pipeline.apply.targets.cluster.kinds import BUILT_IN
from steadyfleet_pipeline.apply.targets.cluster.requests import Amounts, pod_requests
from steadyfleet_pipeline.apply.targets.watch import WatchingApi

DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"
UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_REVISION_LABELS = (
    "leaderworkerset.sigs.k8s.io/template-revision-hash",
    "rollouts-pod-template-hash",
    "pod-template-hash",
    "controller-revision-hash",
)


@dataclass(frozen=True)
class Pod:
    namespace: str
    name: str
    uid: str
    spec: Object
    labels: Object
    owner: Object
    """Its first owner reference, or nothing."""
    stopping: bool
    running: bool
    ready: bool
    refusal: str
    """Why the scheduler found no host for it. Empty if it has one, or may still get one."""
    deletion_cost: int

    @classmethod
    def read(cls, found: Object) -> "Pod":
        meta, status = found["metadata"], found.get("status") or {}
        conditions = {each["type"]: each for each in status.get("conditions") or ()}
        scheduled = conditions.get("PodScheduled", {})
        # A nominated pod has a host, and waits only for the pods that it preempts there.
        refused = scheduled.get("reason") == "Unschedulable" and not status.get("nominatedNodeName")
        return cls(
            meta["namespace"],
            meta["name"],
            meta["uid"],
            found["spec"],
            meta.get("labels") or {},
            next(iter(meta.get("ownerReferences") or ()), {}),
            stopping=bool(meta.get("deletionTimestamp")),
            running=status.get("phase") == "Running",
            ready=conditions.get("Ready", {}).get("status") == "True",
            refusal=quoted(scheduled.get("message") or "Unschedulable") if refused else "",
            deletion_cost=int((meta.get("annotations") or {}).get(DELETION_COST, 0)),
        )

    @property
    def host(self) -> str | None:
        return self.spec.get("nodeName")

    @property
    def revision(self) -> str | None:
        # The leader and the workers of a group come from different StatefulSets.
        names = _REVISION_LABELS[:1] if LWS_NAME_LABEL in self.labels else _REVISION_LABELS
        return next((self.labels[name] for name in names if name in self.labels), None)

    @cached_property
    def requests(self) -> Amounts:
        return pod_requests(self.spec)


def pods_path(namespace: str) -> str:
    return f"/api/v1/namespaces/{namespace}/pods"


async def watched_pods(api: WatchingApi, namespaces: Iterable[str]) -> list[Pod]:
    return [
        pod
        for namespace in namespaces
        for pod in await api.watched(pods_path(namespace), Pod.read, fieldSelector=UNFINISHED)
    ]


def pods_by_node(found: Sequence[FoundWorkload], pods: Sequence[Pod]) -> dict[str, list[Pod]]:
    owners = {}
    for each in found:
        namespace, kind, name = each.ref.namespace, each.ref.kind, each.ref.name
        owners[namespace, "uid", each.object["metadata"]["uid"]] = each.node
        if each.selector:
            selected = (pod for pod in pods if selects(each.selector, pod.labels))
            owners |= {
                (namespace, "pod", p.name): each.node for p in selected if p.namespace == namespace
            }
        if kind in BUILT_IN or each.has_groups:
            owners[namespace, "group" if each.has_groups else kind.name, name] = each.node
    by_node = defaultdict(list)
    for pod in pods:
        keys = [("uid", pod.owner.get("uid")), ("pod", pod.name)]
        keys.append(("group", pod.labels.get(LWS_NAME_LABEL)))
        if pod.owner.get("kind") == "ReplicaSet":
            # A Deployment calls its ReplicaSets NAME-HASH.
            keys.append(("deployment", pod.owner["name"].rpartition("-")[0]))
        if node := next(filter(None, (owners.get((pod.namespace, *key)) for key in keys)), None):
            by_node[node].append(pod)
    return {each.node: by_node[each.node] for each in found}

"""Groups a workload's pods into replicas, in the order in which scaling down removes them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from steadyfleet_pipeline.apply.packing.layout import (
    BoundPod,
    PodNeed,
    Replica,
    Resources,
    WorkloadLayout,
)
from steadyfleet_pipeline.apply.targets.base import quoted
from steadyfleet_pipeline.apply.targets.cluster.conflicts import other_replica_managers
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload
from steadyfleet_pipeline.apply.targets.cluster.kinds import BUILT_IN, STATEFULSET
from steadyfleet_pipeline.apply.targets.cluster.pods import Pod
from steadyfleet_pipeline.apply.workloads import Workload

_GROUP_INDEX_LABEL = "leaderworkerset.sigs.k8s.io/group-index"
_WORKER_INDEX_LABEL = "leaderworkerset.sigs.k8s.io/worker-index"


@dataclass(frozen=True, slots=True)
class _Group:
    """The pods of one replica that are not stopping. It has none if they do not exist yet."""

    name: str
    rank: int
    pods: Sequence[Pod] = ()
    refusal: str = ""
    lost: bool = False


class ReplicaGroups:
    """One workload's replicas. `lost_hosts` is empty where hosts are not read."""

    def __init__(
        self, found: FoundWorkload, pods: Sequence[Pod], lost_hosts: Collection[str]
    ) -> None:
        self.found, self.pods = found, pods
        self._lost_hosts = lost_hosts
        self._stopping = [pod for pod in pods if pod.stopping and pod.host not in lost_hosts]
        self._live: dict[str, list[Pod]] = defaultdict(list)
        for pod in pods:
            if not pod.stopping:
                self._live[self._replica_name(pod)].append(pod)
        self.ordered = (
            found.ref.kind == STATEFULSET
            or (found.has_groups and found.object["spec"].get("groupIdentity") != "Hash")
            or any(pod.owner.get("kind") == "StatefulSet" for pod in pods if not found.has_groups)
        ) and all(name.isdecimal() for name in self._live)
        self.updating = len({pod.revision for pod in pods if not pod.stopping}) > 1
        groups = self._by_number() if self.ordered else self._by_state()
        self._groups = sorted(groups, key=lambda each: (each.rank, _deletion_cost(each), each.name))

    @property
    def created(self) -> int:
        """How many of its replicas have been seen to exist."""
        return len(self._live)

    @property
    def asked_for(self) -> Sequence[_Group]:
        """Its replicas, without those that its controller has yet to remove."""
        return self._groups[len(self._groups) - self.found.requested :]

    def _replica_name(self, pod: Pod) -> str:
        if self.found.has_groups and _GROUP_INDEX_LABEL in pod.labels:
            return str(pod.labels[_GROUP_INDEX_LABEL])
        return pod.name.rpartition("-")[2] if pod.owner.get("kind") == "StatefulSet" else pod.name

    def _group(self, name: str, rank: int) -> _Group:
        pods = self._live.get(name, ())
        refusal = next((pod.refusal for pod in pods if pod.refusal and not pod.host), "")
        return _Group(name, rank, pods, refusal, any(p.host in self._lost_hosts for p in pods))

    def _by_number(self) -> list[_Group]:
        """The highest number goes first. A pod that stops on a lost host keeps its number."""
        first = (self.found.object["spec"].get("ordinals") or {}).get("start", 0)
        numbers = {*range(first, first + self.found.requested), *map(int, self._live)}
        stuck = {self._replica_name(pod) for pod in self.pods if pod.host in self._lost_hosts}
        groups = (self._group(str(number), -number) for number in numbers)
        return [replace(each, lost=each.name in stuck) for each in groups]

    def _by_state(self) -> list[_Group]:
        """A ReplicaSet removes pods with no host, then pending ones, then unready ones."""
        groups = []
        for name, pods in self._live.items():
            rank = min(1 + bool(pod.host) + pod.running + pod.ready for pod in pods)
            groups.append(self._group(name, rank))
        # A quota, for example, can keep pods from being created at all.
        failures = [
            quoted(each.get("message") or "ReplicaFailure")
            for each in self.found.status.get("conditions") or ()
            if (each.get("type"), each.get("status")) == ("ReplicaFailure", "True")
        ]
        uncreated = range(self.found.requested - len(groups))
        return groups + [_Group(f"({n})", 0, refusal="".join(failures[:1])) for n in uncreated]

    def workload(self) -> Workload:
        found, requested = self.found, self.found.requested
        stopping = {self._replica_name(pod) for pod in self._stopping}
        if self.ordered or found.has_groups:
            # A replica that is being recreated has one name for its old pods and its new ones.
            stopping -= {each.name for each in self._groups}
        asked_for = self.asked_for
        lost = sum(each.lost for each in asked_for)
        # During an update, a lower count makes the controller replace one more working pod.
        hostless = () if self.updating else takewhile(lambda each: not _is_placed(each), asked_for)
        refusals = [each.refusal for each in hostless if each.refusal]
        return Workload(
            node=found.node,
            name=str(found.ref),
            requested=requested,
            occupied=max(len(self._groups) + len(stopping), found.created),
            ready=min(requested - lost, self._ready()),
            on_hold=found.on_hold,
            scaled_by=other_replica_managers(found),
            unschedulable=len(refusals),
            scheduler_message="".join(refusals[:1]),
            lost=lost,
        )

    def _ready(self) -> int:
        found = self.found
        if "readyReplicas" in found.status or found.ref.kind in BUILT_IN:
            return int(found.status.get("readyReplicas", 0))
        if not self.pods and not found.pod_specs:
            return found.created  # Its count is all that can be seen of it.
        size = max(1, len(found.pod_specs))
        return sum(sum(pod.ready for pod in pods) >= size for pods in self._live.values())

    def kept_for_update(self, placed: int) -> int:
        """The replicas to keep during a rolling update, unless ready ones are meant to stop.

        The fleet takes back a replica that never becomes ready. But after a lower count, the
        controller would replace one more working pod with such a replica, and so on down to none.
        """
        spec, ready, requested = self.found.object["spec"], self._ready(), self.found.requested
        if not self.updating or not 0 < ready <= placed:
            return 0
        strategy = spec.get("strategy") or spec.get("updateStrategy") or {}
        amount = (strategy.get("rollingUpdate") or {}).get("maxUnavailable", 1)
        unavailable = amount if isinstance(amount, int) else int(amount[:-1]) * requested // 100
        return min(requested, ready + max(1, unavailable))

    def warnings(self) -> list[str]:
        if not self.ordered:
            return []
        hosts = sorted({pod.host for pod in self.pods if pod.host and pod.host in self._lost_hosts})
        return [
            f"{self.found.ref} has a pod on the failed host {host}, which Kubernetes does not"
            " replace. Delete that Node, or taint it node.kubernetes.io/out-of-service."
            for host in hosts
        ]

    def layout(self, needs: Sequence[PodNeed], taken: Callable[[Pod], Resources]) -> WorkloadLayout:
        """`needs` has a replica's pods that take GPUs, and `taken` gives what a pod has."""

        def bound(pods: Sequence[Pod]) -> tuple[BoundPod, ...]:
            return tuple(BoundPod(p.host, taken(p)) for p in pods if p.host and taken(p).gpus)

        def replica(group: _Group) -> Replica:
            pods = bound(group.pods)
            missing = () if group.lost else tuple(needs[len(pods) :])
            cost, refused = _deletion_cost(group), bool(group.refusal and missing)
            return Replica(group.name, pods, missing, group.rank, cost, refused, group.lost)

        replicas = tuple(map(replica, self._groups))
        return WorkloadLayout(
            tuple(needs), replicas, bound(self._stopping), self.ordered, self.updating
        )

    def leaders(self) -> dict[str, Pod]:
        """For each replica, the pod whose deletion cost its controller reads."""
        return {each.name: _leader(each.pods) for each in self._groups if each.pods}


def _leader(pods: Sequence[Pod]) -> Pod:
    return min(pods, key=lambda pod: pod.labels.get(_WORKER_INDEX_LABEL) != "0")


def _deletion_cost(group: _Group) -> int:
    return _leader(group.pods).deletion_cost if group.pods else 0


def _is_placed(group: _Group) -> bool:
    return bool(group.pods) and all(pod.host for pod in group.pods)

"""Finds a fleet's workloads, and reads what differs from one kind of workload to another."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from steadyfleet_pipeline.apply.targets.api import Forbidden, KubernetesApi, NotFound, Object
from steadyfleet_pipeline.apply.targets.base import SetupProblem
from steadyfleet_pipeline.apply.targets.cluster import annotations, kinds
from steadyfleet_pipeline.apply.targets.cluster.annotations import FLEET_LABEL
from steadyfleet_pipeline.apply.targets.cluster.constraints import parse_selector
from steadyfleet_pipeline.apply.targets.cluster.kinds import Kind
from steadyfleet_pipeline.settings.apply_options import LABEL_VALUE, ListedWorkload

log = logging.getLogger(__name__)

LWS_NAME_LABEL = "leaderworkerset.sigs.k8s.io/name"


@dataclass(frozen=True, slots=True, order=True)
class WorkloadRef:
    namespace: str
    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.kind.name}/{self.name}"

    @property
    def path(self) -> str:
        return f"{self.kind.path(self.namespace)}/{self.name}"


@dataclass(frozen=True, slots=True)
class FoundWorkload:
    ref: WorkloadRef
    node: str
    object: Object
    requested: int
    created: int
    """The replicas that its controller reports."""
    pod_specs: tuple[Object, ...]
    """One for each pod of a replica, the leader first. Empty if it has no pod template."""
    selector: Object | None = None
    """For a kind that is not built in, the LabelSelector of its pods."""

    @property
    def status(self) -> Object:
        return self.object.get("status") or {}

    @property
    def has_groups(self) -> bool:
        """Whether a replica is a group of pods, as in a LeaderWorkerSet."""
        return "leaderWorkerTemplate" in self.object["spec"]

    @property
    def acknowledged(self) -> bool:
        """Whether its controller, if it says so, has seen its present spec."""
        seen = str(self.status.get("observedGeneration"))  # A Rollout has it as text.
        return not seen.isdecimal() or int(seen) >= self.object["metadata"].get("generation", 0)

    @property
    def on_hold(self) -> bool:
        return annotations.is_set(self.object, annotations.HOLD)


class WorkloadFinder:
    """Finds the workloads that carry the fleet's label, and those that are listed."""

    def __init__(
        self,
        api: KubernetesApi,
        fleet: str,
        listed: Sequence[ListedWorkload],
        further_kinds: Sequence[str],
    ) -> None:
        self._api, self._fleet, self._listed = api, fleet, listed
        self._further_kinds = further_kinds
        self._kinds: dict[str, Kind] = {}
        self._told: set[tuple[str, Kind]] = set()

    async def find(
        self, namespaces: Sequence[str], node_named: Callable[[str], str]
    ) -> tuple[list[FoundWorkload], list[str]]:
        """The workloads and any warnings. The first namespace is the default for listed ones."""
        objects = await self._labelled(namespaces) if LABEL_VALUE.fullmatch(self._fleet) else {}
        nodes, warnings = await self._add_listed(objects, namespaces[0])
        if not objects:
            warnings.append(
                f"no workload in {', '.join(namespaces)} has the label {FLEET_LABEL}={self._fleet}."
                " Label them, or check --namespace, --kind and --fleet."
            )
        found: dict[str, FoundWorkload] = {}
        for ref in sorted(objects):
            node = node_named(nodes.get(ref) or annotations.node(objects[ref]) or ref.name)
            if node in found:
                raise SetupProblem(
                    f"{found[node].ref} and {ref} both serve the node {node!r}."
                    f" Give one of them another name with the annotation {annotations.NODE}."
                )
            found[node] = await self._read(ref, node, objects[ref])
        return list(found.values()), warnings

    async def _kind(self, word: str) -> Kind:
        if word not in self._kinds:
            self._kinds[word] = await kinds.resolve(self._api, word)
        return self._kinds[word]

    async def _labelled(self, namespaces: Sequence[str]) -> dict[WorkloadRef, Object]:
        required = [*kinds.BUILT_IN, *[await self._kind(word) for word in self._further_kinds]]
        selector = {"labelSelector": f"{FLEET_LABEL}={self._fleet}"}
        objects = {}
        for namespace in namespaces:
            for kind in dict.fromkeys([*required, *kinds.WELL_KNOWN]):
                try:
                    for each in await self._api.items(kind.path(namespace), selector):
                        objects[WorkloadRef(namespace, kind, each["metadata"]["name"])] = each
                except (NotFound, Forbidden) as error:
                    if kind in required:
                        raise
                    if isinstance(error, Forbidden) and (namespace, kind) not in self._told:
                        self._told.add((namespace, kind))
                        log.info(f"not looking for {kind.plural} in {namespace}: {error}")
        # A controller may copy the label to the workloads through which it runs its pods.
        uids = {each["metadata"]["uid"] for each in objects.values()}
        return {
            ref: each
            for ref, each in objects.items()
            if not any(o["uid"] in uids for o in each["metadata"].get("ownerReferences") or ())
            and not (ref.kind in kinds.BUILT_IN and LWS_NAME_LABEL in each["metadata"]["labels"])
        }

    async def _add_listed(
        self, objects: dict[WorkloadRef, Object], namespace: str
    ) -> tuple[dict[WorkloadRef, str | None], list[str]]:
        nodes: dict[WorkloadRef, str | None] = {}
        warnings = []
        for listed in self._listed:
            kind = await self._kind(listed.kind)
            ref = WorkloadRef(listed.namespace or namespace, kind, listed.name)
            if nodes.setdefault(ref, listed.node) != listed.node:
                raise SetupProblem(f"--workload gives {ref} to two nodes. Keep one.")
            try:
                objects[ref] = objects.get(ref) or await self._api.call("GET", ref.path)
            except NotFound:
                warnings.append(f"{ref} does not exist, so it gets no servers. Check --workload.")
                continue
            fleet = (objects[ref]["metadata"].get("labels") or {}).get(FLEET_LABEL, self._fleet)
            if fleet != self._fleet:
                raise SetupProblem(
                    f"{ref} is labelled for the fleet {fleet!r}, not {self._fleet!r}."
                    " Change its label, or take it out of --workload."
                )
        return nodes, warnings

    async def _read(self, ref: WorkloadRef, node: str, found: Object) -> FoundWorkload:
        found = {"spec": {}, **found}
        spec, status = found["spec"], found.get("status") or {}
        if ref.kind in kinds.BUILT_IN:
            counts = spec.get("replicas", 1), status.get("replicas", 0)
            return FoundWorkload(ref, node, found, *counts, _pod_specs(spec))
        # Only /scale says where a custom kind keeps its counts. It leaves out a count of 0.
        scale = await self._api.call("GET", f"{ref.path}/scale")
        spec, status = await self._with_referenced_template(ref, spec), scale.get("status") or {}
        counts = (scale.get("spec") or {}).get("replicas", 0), status.get("replicas", 0)
        # The selector of /scale has only the leaders of groups, and only some pods of a Rollout.
        selector = spec.get("selector")
        if not isinstance(selector, dict) or not selector.keys() & {
            "matchLabels",
            "matchExpressions",
        }:
            selector = parse_selector(status["selector"]) if status.get("selector") else None
        return FoundWorkload(ref, node, found, *counts, _pod_specs(spec), selector)

    async def _with_referenced_template(self, ref: WorkloadRef, spec: Object) -> Object:
        """A Rollout may take its pod template and selector from a Deployment."""
        reference = spec.get("workloadRef")
        if not isinstance(reference, dict) or reference.get("kind") != "Deployment":
            return spec
        source = WorkloadRef(ref.namespace, kinds.DEPLOYMENT, reference["name"])
        theirs = (await self._api.call("GET", source.path))["spec"]
        selector = spec.get("selector") or theirs["selector"]
        return {"template": theirs["template"], "selector": selector}


def _pod_specs(spec: Object) -> tuple[Object, ...]:
    if group := spec.get("leaderWorkerTemplate"):
        worker = group["workerTemplate"]["spec"]
        leader = (group.get("leaderTemplate") or {}).get("spec") or worker
        return (leader, *[worker] * (group.get("size", 1) - 1))
    template = spec.get("template")
    pod = template.get("spec") if isinstance(template, dict) else None
    return (pod,) if isinstance(pod, dict) and pod.get("containers") else ()

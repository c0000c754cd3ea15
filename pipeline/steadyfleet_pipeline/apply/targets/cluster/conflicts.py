"""Finds other programs that set, or may set, a workload's replicas."""

from collections.abc import Sequence

from steadyfleet_pipeline.apply.targets.api import Forbidden, KubernetesApi, NotFound, Object
from steadyfleet_pipeline.apply.targets.base import quoted
from steadyfleet_pipeline.apply.targets.cluster.annotations import HOLD, IGNORE_OWNER, is_set
from steadyfleet_pipeline.apply.targets.cluster.finder import FoundWorkload

FIELD_MANAGER = "steadyfleet"
_AUTOSCALERS = {
    "HorizontalPodAutoscaler": "/apis/autoscaling/v2/namespaces/{}/horizontalpodautoscalers",
    "ScaledObject": "/apis/keda.sh/v1alpha1/namespaces/{}/scaledobjects",
}


def other_replica_managers(found: FoundWorkload) -> str:
    """The programs other than us that Kubernetes lists as having last set `spec.replicas`."""
    managers = {
        entry.get("manager", "")
        for entry in found.object["metadata"].get("managedFields") or ()
        if "f:replicas" in (entry.get("fieldsV1") or {}).get("f:spec", ())
    }
    return quoted(", ".join(sorted(managers - {FIELD_MANAGER, ""})))


def owner_warnings(found: Sequence[FoundWorkload]) -> list[str]:
    """A warning for each workload that a controller, such as an operator, owns."""
    return [
        f"{each.ref} is controlled by the {quoted(owner['kind'])} {quoted(owner['name'])}"
        f" ({quoted(owner['apiVersion'])}), which may reset its replicas. Set that owner to leave"
        f" the replicas alone, and then annotate the workload {IGNORE_OWNER}=true."
        for each in found
        if not each.on_hold and not is_set(each.object, IGNORE_OWNER)
        for owner in each.object["metadata"].get("ownerReferences") or ()
        if owner.get("controller")
    ]


async def autoscaler_warnings(api: KubernetesApi, found: Sequence[FoundWorkload]) -> list[str]:
    """A warning for each HPA, and each ScaledObject of KEDA, that scales one of the workloads."""
    ours = {str(each.ref) for each in found if not each.on_hold}
    warnings = []
    for namespace in sorted({each.ref.namespace for each in found}):
        for kind, path in _AUTOSCALERS.items():
            try:
                autoscalers = await api.items(path.format(namespace))
            except NotFound:
                continue
            except Forbidden as error:
                warnings.append(f"cannot look for other autoscalers: {error}")
                continue
            for each in autoscalers:
                target = each["spec"]["scaleTargetRef"]
                ref = f"{namespace}/{(target.get('kind') or 'Deployment').lower()}/{target['name']}"
                owners = {owner["kind"] for owner in each["metadata"].get("ownerReferences") or ()}
                # KEDA would make its HPA again, so only the ScaledObject is named.
                if ref in ours and "ScaledObject" not in owners:
                    warnings.append(
                        f"the {kind} {each['metadata']['name']} also scales {ref}, and each will"
                        f" undo the other's work. {_how_to_delete(each)}, or annotate the workload"
                        f" {HOLD}=true."
                    )
    return warnings


def _how_to_delete(autoscaler: Object) -> str:
    if (autoscaler["spec"].get("advanced") or {}).get("restoreToOriginalReplicaCount"):
        return "Delete it, with restoreToOriginalReplicaCount off so that the replicas stay"
    return "Delete it"

"""Label selectors and taints, and with them the hosts that a pod may run on."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping

from steadyfleet_pipeline.apply.targets.api import Object

_SELECTOR_PART = re.compile(r"(!?)([\w./-]+)(?:\s*(!=|==?)\s*([\w.-]*)|\s+(in|notin)\s*\((.*?)\))?")


def selects(selector: Object | None, labels: Mapping[str, str]) -> bool:
    """Whether a LabelSelector matches. An empty one matches everything, and None nothing."""
    return (
        selector is not None
        and (selector.get("matchLabels") or {}).items() <= labels.items()
        and all(_meets(each, labels.get(each["key"])) for each in _conditions(selector))
    )


def parse_selector(text: str) -> Object:
    """The LabelSelector for a text such as the one in a /scale.

    >>> selects(parse_selector("app=chat,tier in (a, b),!old"), {"app": "chat", "tier": "b"})
    True
    """
    conditions = []
    for absent, key, sign, value, word, values in _SELECTOR_PART.findall(text):
        kind = "NotIn" if sign == "!=" or word == "notin" else "In"
        if not sign and not word:
            kind = "DoesNotExist" if absent else "Exists"
        listed = [each.strip() for each in (value or values).split(",")]
        conditions.append({"key": key, "operator": kind, "values": listed})
    return {"matchExpressions": conditions}


def tolerates(tolerations: Collection[Object], taints: Iterable[Object]) -> bool:
    """Whether no taint of a host or a device keeps a new pod from it."""
    return all(
        any(_tolerates(each, taint) for each in tolerations)
        for taint in taints
        if taint["effect"] in ("NoSchedule", "NoExecute")
    )


def allows(
    pod: Object,
    resources: Collection[str],
    name: str,
    labels: Mapping[str, str],
    taints: Iterable[Object],
) -> bool:
    """Whether the pod, which requests `resources`, may run on the host of this name."""
    terms = _affinity_terms(pod)
    # Managed clusters add a toleration for each device that a pod requests, on admission.
    implied = [{"key": each, "operator": "Exists", "effect": "NoSchedule"} for each in resources]
    tolerations = [*(pod.get("tolerations") or ()), *implied]
    return (
        pod.get("nodeName", name) == name
        and (pod.get("nodeSelector") or {}).items() <= labels.items()
        and (not terms or any(_meets_term(term, name, labels) for term in terms))
        and tolerates(tolerations, taints)
    )


def describe(pod: Object) -> list[str]:
    """The pod's demands on a host's labels, in one form however they were written."""
    demands = [f"{key}={value}" for key, value in (pod.get("nodeSelector") or {}).items()]
    terms = [sorted(map(_describe, _conditions(term))) for term in _affinity_terms(pod)]
    if len(terms) == 1:
        demands += terms[0]
    elif terms:
        demands.append(" or ".join(sorted(" and ".join(term) for term in terms)))
    return sorted(set(demands))


def _describe(condition: Object) -> str:
    key, values = condition["key"], ",".join(sorted(condition.get("values") or ()))
    if condition["operator"] == "In":
        return f"{key}={values}"
    return f"{key} {condition['operator']} {values}".strip()


def _affinity_terms(pod: Object) -> list[Object]:
    affinity = (pod.get("affinity") or {}).get("nodeAffinity") or {}
    required = affinity.get("requiredDuringSchedulingIgnoredDuringExecution") or {}
    return required.get("nodeSelectorTerms") or []


def _conditions(term: Object) -> list[Object]:
    return [*(term.get("matchExpressions") or ()), *(term.get("matchFields") or ())]


def _meets_term(term: Object, name: str, labels: Mapping[str, str]) -> bool:
    values = {**labels, "metadata.name": name}
    conditions = _conditions(term)
    return bool(conditions) and all(_meets(each, values.get(each["key"])) for each in conditions)


def _meets(condition: Object, value: str | None) -> bool:
    kind: str = condition["operator"]
    values: list[str] = condition.get("values") or []
    if kind in ("In", "NotIn"):
        return (value in values) == (kind == "In")
    if kind in ("Exists", "DoesNotExist"):
        return (value is not None) == (kind == "Exists")
    try:
        return bool(
            (operator.gt if kind == "Gt" else operator.lt)(int(value or ""), int(values[0]))
        )
    except ValueError:
        return False


def _tolerates(toleration: Object, taint: Object) -> bool:
    return (
        toleration.get("effect") in (None, "", taint["effect"])
        and toleration.get("key") in (None, "", taint["key"])
        and (
            toleration.get("operator") == "Exists"
            or toleration.get("value", "") == taint.get("value", "")
        )
    )

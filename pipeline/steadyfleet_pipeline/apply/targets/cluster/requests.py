"""What a pod requests, as the scheduler adds it up."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal

from steadyfleet_pipeline.apply.packing.layout import Resources
from steadyfleet_pipeline.apply.targets.api import Object
from steadyfleet_pipeline.apply.targets.base import SetupProblem, quoted

Amounts = Mapping[str, Decimal]

_QUANTITY = re.compile(r"(\+?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][+-]?\d{1,3})?)([A-Za-z]*)")
_SUFFIXES = (
    {"n": Decimal("1e-9"), "u": Decimal("1e-6"), "m": Decimal("1e-3"), "": Decimal(1)}
    | {letter: Decimal(1000) ** power for power, letter in enumerate("kMGTPE", 1)}
    | {f"{letter}i": Decimal(1024) ** power for power, letter in enumerate("KMGTPE", 1)}
)


def quantity(text: object) -> Decimal:
    """Read an amount such as 500m, 2Gi or 1e3. A custom kind may have it as a number."""
    match = _QUANTITY.fullmatch(str(text).strip())
    if not match or match[2] not in _SUFFIXES:
        raise SetupProblem(
            f"cannot read the resource amount {quoted(repr(text))}. Write it like 2, 500m or 80Gi."
        )
    return Decimal(match[1]) * _SUFFIXES[match[2]]


def amounts(quantities: Object | None) -> Amounts:
    return {name: quantity(text) for name, text in (quantities or {}).items()}


def total(parts: Iterable[Amounts]) -> dict[str, Decimal]:
    sums: dict[str, Decimal] = defaultdict(Decimal)
    for part in parts:
        for name, amount in part.items():
            sums[name] += amount
    return {name: amount for name, amount in sums.items() if amount}


def pod_requests(pod: Object) -> Amounts:
    """The containers and sidecars together, or an init container where that takes more.

    An init container runs beside the sidecars that come before it.
    """
    sidecars: Amounts = {}
    stages = []
    for each in pod.get("initContainers") or ():
        stages.append(total([sidecars, _requests(each)]))
        if each.get("restartPolicy") == "Always":
            sidecars = stages[-1]
    requests = total([sidecars, *map(_requests, pod["containers"])])
    for name, amount in (item for stage in stages for item in stage.items()):
        requests[name] = max(amount, requests.get(name, amount))
    # The pod's own request replaces the sum. Its own limit counts only where there is neither.
    own = amounts((pod.get("resources") or {}).get("requests"))
    return total([{**_requests(pod), **requests, **own}, amounts(pod.get("overhead"))])


def _requests(spec: Object) -> Amounts:
    resources = spec.get("resources") or {}
    # Kubernetes takes a limit for the request where there is none.
    return amounts((resources.get("limits") or {}) | (resources.get("requests") or {}))


def as_resources(given: Amounts, gpu_resource: str, least_gpus: int = 0) -> Resources:
    return Resources(
        max(int(given.get(gpu_resource, 0)), least_gpus),
        math.ceil(1000 * given.get("cpu", Decimal(0))),
        math.ceil(given.get("memory", Decimal(0))),
    )

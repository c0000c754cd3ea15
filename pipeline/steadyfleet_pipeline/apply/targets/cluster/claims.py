"""Dynamic resource allocation: the devices that claims ask for, and those that hosts offer."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from steadyfleet_pipeline.apply.targets.api import Forbidden, NotFound, Object
from steadyfleet_pipeline.apply.targets.cluster.constraints import tolerates
from steadyfleet_pipeline.apply.targets.cluster.requests import Amounts, total
from steadyfleet_pipeline.apply.targets.watch import WatchingApi

GROUP = "resource.k8s.io"
CLASS_RESOURCE = "deviceclass.resource.kubernetes.io/"
"""With a device class's name after it, this is a resource that a container can request."""
_DRIVER = re.compile(r"""device\.driver\s*==\s*["']([^"']+)["']""")


class UnknownCount(Exception):
    """A claim does not say how many devices it takes. The message says why."""


@dataclass(frozen=True, slots=True)
class Claimed:
    """What one pod's claims ask for."""

    devices: Amounts = field(default_factory=dict)
    """By device class."""
    selectors: frozenset[str] = frozenset()
    """The conditions that the devices must meet."""
    shared: tuple[str, ...] = ()
    """The claims that all replicas share."""
    tolerations: tuple[Object, ...] = ()


class ClaimReader:
    """Reads each claim and claim template once. Make a new one for each round."""

    def __init__(self, api: WatchingApi) -> None:
        self._api = api
        self._objects: dict[str, Object] = {}

    async def _bases(self) -> dict[str, str]:
        """For each of the group's collections, the path of the best version that serves it."""
        if GROUP not in self._api.discovered:
            try:
                versions = (await self._api.call("GET", f"/apis/{GROUP}"))["versions"]
            except NotFound:
                versions = []
            bases: dict[str, str] = {}
            for path in (f"/apis/{each['groupVersion']}" for each in reversed(versions)):
                listed = (await self._api.call("GET", path))["resources"]
                bases |= {each["name"]: path for each in listed}
            self._api.discovered[GROUP] = bases
        return self._api.discovered[GROUP]

    async def _get(self, namespace: str, plural: str, name: str) -> Object:
        base = (await self._bases()).get(plural, f"/apis/{GROUP}/v1")
        if (path := f"{base}/namespaces/{namespace}/{plural}/{name}") not in self._objects:
            self._objects[path] = await self._api.call("GET", path)
        return self._objects[path]

    async def _all(self, plural: str) -> list[Object]:
        base = (await self._bases()).get(plural)
        return await self._api.watched(f"{base}/{plural}", _without_metadata) if base else []

    async def claimed(self, namespace: str, pod: Object) -> Claimed:
        """Raises UnknownCount."""
        requests: list[Object] = []
        shared = []
        for claim in pod.get("resourceClaims") or ():
            try:
                if name := claim.get("resourceClaimTemplateName"):
                    found = await self._get(namespace, "resourceclaimtemplates", name)
                    found = found["spec"]
                else:
                    shared.append(name := claim.get("resourceClaimName"))
                    found = await self._get(namespace, "resourceclaims", name)
            except (Forbidden, NotFound) as error:
                raise UnknownCount(str(error)) from None
            devices = found["spec"].get("devices") or {}
            requests += [_exact(each, name) for each in devices.get("requests") or ()]
        # A claim for monitoring takes no device from others.
        requests = [each for each in requests if not each.get("adminAccess")]
        return Claimed(
            total({each["deviceClassName"]: Decimal(each.get("count", 1))} for each in requests),
            frozenset(text for each in requests for text in _expressions(each)),
            tuple(shared),
            tuple(one for each in requests for one in each.get("tolerations") or ()),
        )

    async def devices(
        self, classes: Collection[str], resource: str, users: Sequence[Claimed]
    ) -> tuple[Counter[str], Counter[str]]:
        """How many devices each host has, and how many each pod has, by its uid.

        They are those of these classes, and of any class that serves the extended `resource`.
        A free device does not count if it has a taint that one of the `users` does not tolerate.
        """
        drivers: set[str] = set()
        for each in await self._all("deviceclasses"):
            name, spec = each["name"], each["spec"]
            served = spec.get("extendedResourceName"), CLASS_RESOURCE + name
            if name in classes or resource in served:
                # By custom, a class has its driver's name.
                drivers |= set(_DRIVER.findall(" ".join(_expressions(spec)))) or {name}
        if not drivers:
            return Counter(), Counter()
        holders = await self._holders(drivers)
        rules = [each["spec"] for each in await self._all("devicetaintrules")]
        hosts = {}  # By device, since one is in two slices while its driver replaces them.
        for spec in (each["spec"] for each in await self._all("resourceslices")):
            if spec["driver"] not in drivers or not spec.get("nodeName"):
                continue
            for device in spec.get("devices") or ():
                key = spec["driver"], spec["pool"]["name"], device["name"]
                taints = [rule["taint"] for rule in rules if _applies(rule, key)]
                taints += device.get("basic", device).get("taints") or ()  # v1beta1 has `basic`.
                if key in holders or all(tolerates(user.tolerations, taints) for user in users):
                    hosts[key] = spec["nodeName"]
        return Counter(hosts.values()), Counter(holders.values())

    async def _holders(self, drivers: set[str]) -> dict[tuple[str, ...], str]:
        """For each allocated device, the uid of the first pod that has it."""
        holders: dict[tuple[str, ...], str] = {}
        for status in (claim["status"] for claim in await self._all("resourceclaims")):
            results = ((status.get("allocation") or {}).get("devices") or {}).get("results") or ()
            for pod in (status.get("reservedFor") or ())[:1]:
                for each in results:
                    if each["driver"] in drivers and not each.get("adminAccess"):
                        holders[each["driver"], each["pool"], each["device"]] = pod["uid"]
        return holders


def _without_metadata(found: Object) -> Object:
    name, status = found["metadata"]["name"], found.get("status") or {}
    return {"name": name, "spec": found["spec"], "status": status}


def _applies(rule: Object, device: tuple[str, ...]) -> bool:
    """Whether a DeviceTaintRule selects the device with this driver, pool and name."""
    selector = rule.get("deviceSelector")
    parts = zip(("driver", "pool", "device"), device, strict=True)
    return selector is not None and all(selector.get(key, name) == name for key, name in parts)


def _exact(request: Object, claim: str) -> Object:
    """A request's class and count. Before Kubernetes 1.34 they are in the request itself."""
    choices: list[Object] = request.get("firstAvailable") or [request.get("exactly") or request]
    if any(each.get("allocationMode") == "All" for each in choices):
        raise UnknownCount(f"the claim {claim} takes all devices of its host.")
    if len({each.get("count", 1) for each in choices}) > 1:
        raise UnknownCount(f"the claim {claim} has alternatives with different counts.")
    return choices[0]


def _expressions(spec: Object) -> list[str]:
    return [each["cel"]["expression"] for each in spec.get("selectors") or () if "cel" in each]

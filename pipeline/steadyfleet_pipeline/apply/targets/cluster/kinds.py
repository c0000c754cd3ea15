"""The kinds of workload, and finding one through the API's discovery by a name as kubectl takes."""

import asyncio
import contextlib
from dataclasses import dataclass

from steadyfleet_pipeline.apply.targets.api import KubernetesApi, Object
from steadyfleet_pipeline.apply.targets.base import CallFailed, SetupProblem


@dataclass(frozen=True, slots=True, order=True)
class Kind:
    title: str
    """Such as `StatefulSet`."""
    api: str
    """The group and version, such as `apps/v1`."""
    plural: str

    @property
    def name(self) -> str:
        return self.title.lower()

    def path(self, namespace: str) -> str:
        return f"{api_path(self.api)}/namespaces/{namespace}/{self.plural}"


DEPLOYMENT = Kind("Deployment", "apps/v1", "deployments")
STATEFULSET = Kind("StatefulSet", "apps/v1", "statefulsets")
BUILT_IN = (DEPLOYMENT, STATEFULSET)
WELL_KNOWN = (
    Kind("LeaderWorkerSet", "leaderworkerset.x-k8s.io/v1", "leaderworkersets"),
    Kind("Rollout", "argoproj.io/v1alpha1", "rollouts"),
)
"""Labelled workloads of these kinds are found too, where the cluster has them."""

_SHORT_NAMES = {"deploy": DEPLOYMENT, "sts": STATEFULSET}


def api_path(api: str) -> str:
    return f"/apis/{api}" if "/" in api else f"/api/{api}"


async def resolve(api: KubernetesApi, word: str) -> Kind:
    """The kind that `lws`, `Rollout` or `rollouts.argoproj.io` stands for. It must have /scale."""
    name, _, group = word.lower().partition(".")
    built_in = _SHORT_NAMES | {n: kind for kind in BUILT_IN for n in (kind.name, kind.plural)}
    if name in built_in and group in ("", "apps"):
        return built_in[name]
    versions = [
        version["groupVersion"]
        for each in (await api.call("GET", "/apis"))["groups"]
        if group in ("", each["name"])
        for version in (each["preferredVersion"], *each["versions"])
    ]
    versions = list(dict.fromkeys(versions if group else ["v1", *versions]))
    lists = await asyncio.gather(*(_resources(api, version) for version in versions))
    scalable: dict[str, Kind] = {}
    exists = False
    for version, resources in zip(versions, lists, strict=True):
        for plural, each in resources.items():
            names = (plural, each["kind"].lower(), *(each.get("shortNames") or ()))
            if "/" not in plural and name in names:
                exists = True
                if f"{plural}/scale" in resources and each["namespaced"]:
                    kind = Kind(each["kind"], version, plural)
                    scalable.setdefault(f"{plural}.{version.partition('/')[0]}", kind)
    if len(scalable) == 1:
        return next(iter(scalable.values()))
    if scalable:
        raise SetupProblem(f"the kind {word!r} can be {' or '.join(scalable)}. Write one of those.")
    if exists:
        raise SetupProblem(
            f"the kind {word!r} has no /scale in a namespace, so it cannot be scaled."
        )
    raise SetupProblem(f"the cluster has no kind {word!r}. See `kubectl api-resources`.")


async def _resources(api: KubernetesApi, version: str) -> dict[str, Object]:
    # An add-on that serves its own API, such as the metrics server, can be down at any time.
    with contextlib.suppress(CallFailed):
        listed = await api.call("GET", api_path(version))
        return {each["name"]: each for each in listed["resources"]}
    return {}

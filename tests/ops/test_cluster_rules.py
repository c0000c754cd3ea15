"""Cordons, disruption budgets, RuntimeClasses, devices and watches, on a real API server."""

import asyncio
from decimal import Decimal

import pytest

from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.api import KubernetesApi
from steadyfleet_pipeline.apply.targets.base import SetupProblem
from steadyfleet_pipeline.apply.targets.cluster.requests import pod_requests, quantity
from steadyfleet_pipeline.apply.workloads import NO_GOAL
from support import custom_kinds
from support.kafka import wait_until
from support.reconciling import FakeFleet, goal_of, is_idle, run_until, seen

DRA = "/apis/resource.k8s.io"


@pytest.fixture
def observed(namespace, connect):
    """Observes the pool of the namespace's hosts with a new target, which has seen every change."""
    namespace.allow_hosts()

    async def observe(**sizes):
        return await connect(pool_selector=f"pool={namespace.name}").observe(
            goal_of(8, {}, **sizes)
        )

    return observe


@pytest.mark.parametrize(
    "change",
    [
        {"spec": {"unschedulable": True}},
        {"spec": {"taints": [{"key": "repair", "effect": "NoSchedule"}]}},
        {"metadata": {"labels": {"pool": None}}},
        {"status": {"allocatable": {"nvidia.com/gpu": "0"}}},
    ],
    ids=["a cordon", "a taint", "a lost label", "a restart of the device plugin"],
)
async def test_replicas_on_a_host_that_takes_no_new_pod_stay_in_the_pool(
    namespace, observed, change
):
    host, _ = namespace.add_host("a"), namespace.add_host("b")
    namespace.add("chat", 3, pod=namespace.pod_spec(2, nodeName=host))
    wait_until(namespace.settled)
    namespace.patch("chat", {"spec": {"paused": True, "template": {"spec": {"nodeName": None}}}})
    namespace.cluster.call(
        "PATCH", f"/api/v1/nodes/{host}" + "/status" * ("status" in change), change
    )
    observation = await observed(chat=2)
    assert (observation.pool, host in observation.layout.free) == (8 + 6, False)


def add_budget(namespace, apps, **spec):
    selector = {"matchExpressions": [{"key": "app", "operator": "In", "values": apps}]}
    body = {"metadata": {"name": "keep"}, "spec": {"selector": selector, **spec}}
    namespace.create("/apis/policy/v1/{}/poddisruptionbudgets", body)


async def test_a_disruption_budget_limits_scaling_down_and_is_named(namespace, connect):
    namespace.add("us", 3)
    namespace.add("eu", 2, "statefulset")
    namespace.add("za", 0)
    add_budget(namespace, ["us", "eu"], minAvailable=3)
    wait_until(namespace.settled)
    source = FakeFleet(5, {"us": 1, "za": 4}, ["us", "eu", "za"])
    reconciler = Reconciler(source, connect(), max_moves=9, timeout=60)
    result = await run_until(reconciler, lambda r: is_idle(r) and namespace.settled())
    assert namespace.replicas() == {"us": 1, "eu": 2, "za": 2}
    (warning,) = result.warnings
    assert f"PodDisruptionBudget keep keeps {namespace.name}/statefulset/eu at 2" in warning
    namespace.kubectl("delete", "pdb", "keep")
    await run_until(reconciler, lambda _: namespace.settled() == {"us": 1, "eu": 0, "za": 4})


@pytest.mark.parametrize(
    ("spec", "least"),
    [({"maxUnavailable": 2}, 3), ({"maxUnavailable": "50%"}, 2), ({"minAvailable": "70%"}, 4)],
)
async def test_a_budget_counts_replicas_that_are_not_ready_and_lets_them_go(
    namespace, connect, spec, least
):
    """Four of five are ready. Two, three or one may be unavailable, and one of those is already."""
    namespace.add("us", 4)
    wait_until(namespace.settled)
    namespace.never_ready = {"us"}
    namespace.patch("us", {"spec": {"replicas": 5}})
    wait_until(lambda: len(namespace.pods()) == 5)
    add_budget(namespace, ["us"], **spec)
    assert (await seen(connect()))["us"].least == least


async def test_a_runtime_class_adds_its_tolerations_selector_and_overhead(namespace, observed):
    taints = [{"key": "sandbox", "effect": "NoSchedule"}]
    host = namespace.add_host("a", labels={"sandbox": "yes"}, taints=taints)
    namespace.add_host("b", gpus=4)
    scheduling = {"nodeSelector": {"sandbox": "yes"}, "tolerations": [{"key": "sandbox"}]}
    runtime = {"handler": "kata", "scheduling": scheduling, "overhead": {"podFixed": {"cpu": "2"}}}
    body = {"metadata": {"name": namespace.name}, **runtime}
    namespace.create("/apis/node.k8s.io/v1/runtimeclasses", body)
    namespace.add("chat", 1, pod=namespace.pod_spec(2, runtimeClassName=namespace.name))
    wait_until(lambda: namespace.serving() == {"chat": [host]}, "the real scheduler to agree")
    observation = await observed(chat=2)
    (need,) = observation.layout.workloads["chat"].needs
    assert (observation.pool, need.hosts, need.resources.millicores) == (8, {host}, 2000)


async def test_devices_that_serve_an_extended_resource_count_unless_they_are_tainted(
    namespace, observed
):
    driver, host = f"{namespace.name}.example.com", namespace.add_host("a", gpus=None)
    spec = {"selectors": [{"cel": {"expression": f'device.driver == "{driver}"'}}]}
    spec["extendedResourceName"] = "nvidia.com/gpu"
    namespace.create(f"{DRA}/v1/deviceclasses", {"metadata": {"name": driver}, "spec": spec})
    taint = {"key": "example.com/broken", "effect": "NoSchedule"}
    devices = [{"name": f"gpu-{n}", "taints": [taint] * (n == 0)} for n in range(6)]
    spec = {"driver": driver, "nodeName": host, "devices": devices}
    spec["pool"] = {"name": host, "generation": 1, "resourceSliceCount": 1}
    namespace.create(f"{DRA}/v1/resourceslices", {"metadata": {"name": host}, "spec": spec})

    def add_rule(name, **selector):
        spec = {"deviceSelector": {"driver": driver, **selector}, "taint": taint}
        body = {"metadata": {"name": f"{namespace.name}-{name}"}, "spec": spec}
        namespace.create(f"{DRA}/v1alpha3/devicetaintrules", body)

    add_rule("one", device="gpu-1")
    namespace.add("chat", 1, pod=namespace.pod_spec(2))
    wait_until(namespace.settled)
    observation = await observed(chat=2)
    assert (observation.pool, observation.layout.free[host].gpus) == (4, 2)
    add_rule("all")
    observation = await observed(chat=2)
    assert (observation.pool, observation.layout.free[host].gpus) == (2, 0)


def test_an_init_container_runs_beside_the_sidecars_before_it():
    def container(cpu, **more):
        return {"resources": {"requests": {"cpu": cpu}}, **more}

    before, after = (container(cpu, restartPolicy="Always") for cpu in ("2", "1"))
    pod = {"containers": [container("1")], "initContainers": [before, container("4"), after]}
    assert pod_requests(pod) == {"cpu": 2 + 4}
    assert pod_requests(pod | {"resources": {"limits": {"cpu": "9"}}}) == {"cpu": 6}
    assert pod_requests(pod | {"resources": {"requests": {"cpu": "7"}}}) == {"cpu": 7}


def test_a_quantity_is_read_in_each_form_or_refused_with_a_message():
    forms = {
        "1.": 1,
        ".5": "0.5",
        "+2Ki": 2048,
        "1E": 10**18,
        "1E3": 1000,
        "5n": "5e-9",
        2.5: "2.5",
    }
    assert {text: quantity(text) for text in forms} == {t: Decimal(n) for t, n in forms.items()}
    for odd in ("1.2.3", ".", "1e99999999", "8GB", "", None, "-1"):
        with pytest.raises(SetupProblem, match="cannot read the resource amount"):
            quantity(odd)


async def test_a_scaled_object_is_named_in_place_of_the_hpa_that_it_makes(
    cluster, namespace, connect
):
    collection = custom_kinds.define(cluster, "keda.sh/v1alpha1", "ScaledObject", "so")
    namespace.add("us", 0)
    spec = {"scaleTargetRef": {"name": "us"}, "advanced": {"restoreToOriginalReplicaCount": True}}
    kind = {"apiVersion": "keda.sh/v1alpha1", "kind": "ScaledObject"}
    made = namespace.create(collection, kind | {"metadata": {"name": "us-keda"}, "spec": spec})
    owner = kind | {"name": "us-keda", "uid": made["metadata"]["uid"]}
    target = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "us"}
    body = {"metadata": {"name": "keda-hpa-us", "ownerReferences": [owner]}}
    body["spec"] = {"scaleTargetRef": target, "maxReplicas": 2}
    namespace.create("/apis/autoscaling/v2/{}/horizontalpodautoscalers", body)
    (warning,) = (await connect().observe(NO_GOAL)).warnings
    assert f"ScaledObject us-keda also scales {namespace.name}/deployment/us" in warning
    assert "restoreToOriginalReplicaCount off" in warning


async def test_pods_and_hosts_are_listed_once_and_then_watched(namespace, connect, monkeypatch):
    async def counted(self, method, path, *more, **options):
        lists.extend([path] * path.endswith(("/pods", "/nodes")))
        return await call(self, method, path, *more, **options)

    lists, call = [], KubernetesApi.call
    monkeypatch.setattr(KubernetesApi, "call", counted)
    namespace.allow_hosts()
    namespace.add_host("a", gpus=4)
    namespace.add("us", 2, pod=namespace.pod_spec(2))
    namespace.add("eu", 0, pod=namespace.pod_spec(2))
    wait_until(namespace.settled)
    source, target = FakeFleet(4, {"eu": 2}, ["us", "eu"], us=2, eu=2), connect()
    reconciler = Reconciler(source, target, max_moves=1, timeout=60)
    await run_until(reconciler, lambda r: is_idle(r) and source.ready == {"us": 0, "eu": 2})
    assert len(lists) == len(set(lists)) == 3

    # A pod that turns unready asks for a round, so that the gateway learns of it at once.
    changed = asyncio.Event()
    await target.open(changed.set)
    namespace.never_ready, name = {"eu"}, namespace.pods()[0]["metadata"]["name"]
    status = {"status": {"conditions": [{"type": "Ready", "status": "False"}]}}
    namespace.cluster.call(
        "PATCH", f"/api/v1/namespaces/{namespace.name}/pods/{name}/status", status
    )
    await asyncio.wait_for(changed.wait(), 30)


async def test_without_the_right_to_watch_each_round_lists_the_pods_and_says_so(namespace, connect):
    text = namespace.kubectl("get", "role", "steadyfleet-apply", "-o", "yaml").stdout
    namespace.kubectl("replace", "-f", "-", stdin=text.replace("- watch", "- list"))
    namespace.add("us", 2)
    reconciler = Reconciler(FakeFleet(2, {"us": 1}, ["us"]), connect(), max_moves=1, timeout=60)
    result = await run_until(reconciler, lambda r: is_idle(r) and namespace.settled())
    assert namespace.replicas() == {"us": 1}
    assert "/pods anew" in result.warnings[0]


async def test_a_workload_may_go_by_an_alias_of_its_node(namespace, connect):
    namespace.add("llama-8b", 1)
    namespace.add("coder", 1, node="acme/code")
    source = FakeFleet(2, {})
    source.alias(**{"llama-8b": "chat", "acme/code": "code"})
    reconciler = Reconciler(source, connect(), max_moves=None, timeout=60)
    await run_until(reconciler, is_idle)
    source.place(chat=2)
    await run_until(reconciler, lambda _: source.ready == {"chat": 2, "code": 0})
    assert namespace.replicas() == {"llama-8b": 2, "coder": 0}

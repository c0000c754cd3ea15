"""`apply`'s rounds against a real control plane, with the rights of deploy/kubernetes/rbac.yaml."""

import json
import shutil

import pytest
import yaml

from steadyfleet_pipeline.apply.metrics import ApplyMonitor
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets import api, kubernetes
from steadyfleet_pipeline.apply.targets.api import Forbidden
from steadyfleet_pipeline.apply.targets.base import CallFailed, SetupProblem, WorkloadChanged
from steadyfleet_pipeline.apply.workloads import NO_GOAL, ScaleStep
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.kafka import wait_until
from support.kubernetes import Namespace
from support.programs import DEPLOY
from support.reconciling import FakeFleet, is_idle, run_until, seen


async def test_a_receiver_waits_until_the_donors_pod_is_gone(namespace, connect):
    namespace.add("us", 2)
    namespace.add("eu", 1, "statefulset")
    wait_until(namespace.settled)
    for placement, meanwhile in (
        ({"us": 1, "eu": 2}, {"us": 1, "eu": 1}),
        ({"us": 3, "eu": 0}, {"us": 1, "eu": 0}),
    ):
        namespace.never_stop = {"us", "eu"}
        reconciler = Reconciler(
            FakeFleet(3, placement, placement), connect(), max_moves=3, timeout=0.5
        )
        await run_until(
            reconciler, lambda result: result.counts.get("timeouts") and is_idle(result)
        )
        assert namespace.replicas() == meanwhile
        namespace.never_stop = set()
        await run_until(reconciler, lambda r, p=placement: is_idle(r) and namespace.settled() == p)
    assert namespace.peak() == (3, 3)


async def test_a_replica_cancelled_before_it_exists_does_not_free_its_server_at_once(
    cluster, namespace, connect, monkeypatch
):
    monkeypatch.setattr(kubernetes, "SETTLE_S", 0.01)
    namespace.add("us", 1)
    namespace.add("eu", 1)
    wait_until(namespace.settled)
    source = FakeFleet(3, {"us": 2, "eu": 1}, live_with=["us", "eu"])
    reconciler = Reconciler(source, connect(), max_moves=3, timeout=0.2)
    with cluster.controllers_frozen():
        await run_until(reconciler, lambda result: result.counts.get("grown"))
        source.place(us=1, eu=2)
        await run_until(reconciler, lambda result: result.counts.get("shrunk") and is_idle(result))
        assert namespace.replicas() == {"us": 1, "eu": 1}
    await run_until(reconciler, lambda r: is_idle(r) and namespace.settled() == {"us": 1, "eu": 2})


async def test_only_workloads_that_opted_in_are_seen(cluster, namespace, connect, monkeypatch):
    monkeypatch.setattr(api, "PAGE", 1)
    namespace.add("plain", 1)
    namespace.add("llama", 2, node="meta/Llama 3")
    namespace.add("listed", 1, "statefulset", fleet=None)
    namespace.add("llama-bystander", 3, fleet=None)
    namespace.add("theirs", 1, fleet="other")
    wait_until(namespace.settled)
    target = connect("db=sts/listed", "deploy/absent")
    observation = await target.observe(NO_GOAL)
    assert {w.node: (w.requested, w.occupied, w.ready) for w in observation.workloads} == {
        "plain": (1, 1, 1),
        "meta/Llama 3": (2, 2, 2),
        "db": (1, 1, 1),
    }
    assert [f"{namespace.name}/deployment/absent" in each for each in observation.warnings] == [
        True
    ]
    with pytest.raises(SetupProblem, match="labelled for the fleet 'other'"):
        await seen(connect("deployment/theirs"))
    with pytest.raises(SetupProblem, match="both serve the node 'plain'"):
        await seen(connect("plain=sts/listed"))
    with Namespace(cluster) as second:
        second.add("far", 0)
        both = connect(namespace=[namespace.name, second.name])
        with pytest.raises(Forbidden, match=r"rbac\.yaml"):
            await seen(both)
        account = f"--serviceaccount={namespace.name}:steadyfleet-apply"
        second.kubectl("create", "rolebinding", "also", "--role=steadyfleet-apply", account)
        assert set(await seen(both)) == {"plain", "meta/Llama 3", "far"}


async def test_drift_is_corrected_unless_the_workload_is_on_hold(namespace, connect):
    namespace.add("us", 1)
    namespace.add("eu", 1)
    target = connect()
    reconciler = Reconciler(
        FakeFleet(4, {"us": 1, "eu": 1}, ["us", "eu"]), target, max_moves=4, timeout=60
    )
    namespace.set_hold("eu", "Yes")
    for name in ("us", "eu"):
        namespace.patch(name, {"spec": {"replicas": 2}})
    await run_until(reconciler, lambda r: is_idle(r) and namespace.settled() == {"us": 1, "eu": 2})
    namespace.set_hold("eu", "false")
    await run_until(reconciler, lambda r: is_idle(r) and namespace.settled() == {"us": 1, "eu": 1})

    # A hold that comes between the observation and the write is respected too.
    step = ScaleStep((await seen(target))["eu"], 0)
    namespace.set_hold("eu")
    with pytest.raises(WorkloadChanged):
        await target.scale(step)
    await target.check_scale(step)
    assert namespace.replicas() == {"us": 1, "eu": 1}


async def test_replicas_with_no_gpus_must_be_of_one_size(namespace, connect):
    def resize(name, **requests):
        limits = {"nvidia.com/gpu": requests.pop("gpu")} if "gpu" in requests else {}
        main = {
            "name": "main",
            "image": "none",
            "resources": {"requests": requests, "limits": limits},
        }
        namespace.patch(name, {"spec": {"template": {"spec": {"containers": [main]}}}})

    namespace.add("a", 0)
    namespace.add("b", 0, "statefulset")
    target = connect()
    resize("b", gpu="1", memory="80Gi")
    assert set(await seen(target)) == {"a", "b"}
    resize("a", cpu="1500m", memory="1Gi")
    resize("b", cpu="1.5", memory="1073741824")
    assert set(await seen(target)) == {"a", "b"}
    resize("b", cpu="1.5", memory="1G")
    with pytest.raises(SetupProblem, match=r"1073741824 memory .* 1000000000"):
        await seen(target)
    assert set(await seen(connect(server_resource=["cpu"]))) == {"a", "b"}
    with pytest.raises(SetupProblem, match="no workload of the fleet requests 'gpu'"):
        await seen(connect(server_resource=["gpu"]))


async def test_an_autoscaler_on_the_same_workload_is_warned_of(namespace, connect):
    namespace.add("us", 0)
    namespace.add("bystander", 0, fleet=None)
    for name in ("us", "bystander"):
        namespace.kubectl("autoscale", "deployment", name, "--max=3", f"--name={name}-hpa")
    target = connect()
    (warning,) = (await target.observe(NO_GOAL)).warnings
    assert f"us-hpa also scales {namespace.name}/deployment/us" in warning
    namespace.set_hold("us")
    assert not (await target.observe(NO_GOAL)).warnings


async def test_a_workload_that_a_controller_owns_is_warned_of(namespace, connect):
    owner = {"apiVersion": "serving.example/v1", "kind": "InferenceService", "uid": "1"}
    for name, is_controller in (("us", True), ("eu", False)):
        namespace.add(name, 0)
        reference = owner | {"name": f"{name}-model", "controller": is_controller}
        namespace.patch(name, {"metadata": {"ownerReferences": [reference]}})
    target = connect()
    (warning,) = (await target.observe(NO_GOAL)).warnings
    assert "deployment/us is controlled by the InferenceService us-model" in warning
    namespace.patch("us", {"metadata": {"annotations": {"steadyfleet/ignore-owner": "true"}}})
    assert not (await target.observe(NO_GOAL)).warnings


async def test_a_tool_that_keeps_resetting_the_replicas_is_named_and_not_fought(
    namespace, connect, caplog
):
    namespace.add("us", 1)
    path = f"/apis/apps/v1/namespaces/{namespace.name}/deployments/us?fieldManager=gitops-sync"
    reconciler = Reconciler(FakeFleet(4, {}, ["us"]), connect(), max_moves=4, timeout=60)
    for done in range(1, 4):
        await run_until(reconciler, lambda result, n=done: result.counts.get("shrunk") == n)
        namespace.cluster.call("PATCH", path, {"spec": {"replicas": 1}})
    result = await run_until(reconciler, is_idle)
    assert (namespace.replicas(), result.contested) == ({"us": 1}, 1)
    assert "deployment/us: gitops-sync set it to 1 after we had scaled it. That has" in caplog.text
    monitor = ApplyMonitor(["default"], poll=1)
    monitor.show("default", result)
    assert b'apply_contested_workloads{fleet="default"} 1.0' in monitor.page("/metrics").body


async def test_a_401_keeps_the_context_and_namespace_of_the_start(
    cluster, namespace, connect, tmp_path
):
    namespace.add("us", 0)
    path = cluster.kubeconfig("expired", namespace.name, tmp_path / "config")
    target = connect(kubeconfig=path)
    assert await target.open(lambda: None) == (
        f"Kubernetes at {cluster.url}, with the context 'test', in the namespace {namespace.name}"
    )
    # The user logs in again, changes the context's namespace, and switches to another context.
    document = json.loads(cluster.kubeconfig(namespace.token(), "default").read_text())
    document["contexts"].append({"name": "other", "context": {"cluster": "test"}})
    path.write_text(json.dumps(document | {"current-context": "other"}))
    assert set(await seen(target)) == {"us"}


async def test_credentials_are_read_again_and_their_faults_are_explained(
    cluster, namespace, connect, tmp_path
):
    namespace.add("us", 0)
    path = cluster.kubeconfig("expired", namespace.name, tmp_path / "config")
    target = connect(kubeconfig=path)
    with pytest.raises(CallFailed, match="does not accept our credentials"):
        await seen(target)
    shutil.copy(namespace.kubeconfig, path)
    assert set(await seen(target)) == {"us"}

    path.write_text(path.read_text().replace(cluster.url, f"https://{HOST}:{free_port()}"))
    with pytest.raises(CallFailed, match="cannot reach Kubernetes at"):
        await seen(connect(kubeconfig=path))
    for text in ("", "{", "[1]", "clusters: 3", "current-context: gone"):
        path.write_text(text)
        with pytest.raises(SetupProblem, match="Check --kubeconfig"):
            await seen(connect(kubeconfig=path))
    with pytest.raises(SetupProblem, match="no such file"):
        await seen(connect(kubeconfig=tmp_path / "absent"))


def test_the_role_allows_scaling_and_reads_no_secret(cluster, namespace):
    def allowed(verb, resource, group="", where=namespace.name):
        resource, _, subresource = resource.partition("/")
        attributes = {"verb": verb, "group": group, "namespace": where}
        spec = {
            "user": f"system:serviceaccount:{namespace.name}:steadyfleet-apply",
            "resourceAttributes": attributes | {"resource": resource, "subresource": subresource},
        }
        path = "/apis/authorization.k8s.io/v1/subjectaccessreviews"
        return cluster.call("POST", path, {"spec": spec})["status"]["allowed"]

    wait_until(lambda: allowed("patch", "deployments/scale", "apps"))
    assert not allowed("patch", "deployments/scale", "apps", where="default")
    for verb in ("create", "update", "patch", "delete"):
        assert not allowed(verb, "deployments", "apps")
        assert not allowed(verb, "statefulsets", "apps")
        assert not allowed(verb, "pods")
        assert not allowed(verb, "horizontalpodautoscalers", "autoscaling")
    assert not allowed("get", "secrets")
    assert not allowed("list", "configmaps")


def test_the_manifests_are_valid_and_meet_the_restricted_pod_standard(namespace, tmp_path):
    folder = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes")
    path = folder / "kustomization.yaml"
    path.write_text(path.read_text().replace("namespace: models", f"namespace: {namespace.name}"))
    namespace.kubectl("delete", "-f", folder / "rbac.yaml")
    flags = ["--dry-run=server", "--validate=strict", "--warnings-as-errors", "-o", "json"]
    made = json.loads(namespace.kubectl("apply", "-k", folder, *flags).stdout)["items"]
    deployments = {m["metadata"]["name"]: m["spec"] for m in made if m["kind"] == "Deployment"}
    # Every pod is closed to all but one namespace, on the one port that it has.
    (policy,) = (each["spec"] for each in made if each["kind"] == "NetworkPolicy")
    (rule,) = policy["ingress"]
    monitoring = {"matchLabels": {"kubernetes.io/metadata.name": "monitoring"}}
    assert rule["from"] == [{"namespaceSelector": monitoring}]
    for pod in (each["template"] for each in deployments.values()):
        assert policy["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        ports = pod["spec"]["containers"][0]["ports"]
        assert [each["name"] for each in ports] == [each["port"] for each in rule["ports"]]
    assert len(deployments) == 2
    bindings = [each for each in made if each["kind"].endswith("RoleBinding")]
    assert [each["subjects"][0]["namespace"] for each in bindings] == [namespace.name] * 3


def test_kubernetes_accepts_the_keda_recipes_behaviour(namespace):
    spec = yaml.safe_load((DEPLOY / "keda" / "scaledobject.yaml").read_text())["spec"]
    # KEDA hands this block to the HPA that it makes.
    behaviour = spec["advanced"]["horizontalPodAutoscalerConfig"]["behavior"]
    target = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "chat"}
    body = {
        "metadata": {"name": "chat"},
        "spec": {"scaleTargetRef": target, "maxReplicas": 24, "behavior": behaviour},
    }
    path = f"/apis/autoscaling/v2/namespaces/{namespace.name}/horizontalpodautoscalers"
    kept = namespace.cluster.call("POST", f"{path}?fieldValidation=Strict", body)["spec"][
        "behavior"
    ]
    assert kept["scaleUp"]["tolerance"] == kept["scaleDown"]["tolerance"] == "0"
    assert kept["scaleDown"]["stabilizationWindowSeconds"] == 0

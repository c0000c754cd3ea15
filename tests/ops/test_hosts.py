"""Sizes, hosts and custom kinds, on a real API server with the real scheduler."""

from dataclasses import replace

import pytest

from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import CallFailed, SetupProblem
from steadyfleet_pipeline.apply.targets.cluster.constraints import allows
from steadyfleet_pipeline.live.records import WorkloadSettings, WorkloadsInEffect
from support import custom_kinds
from support.kafka import wait_until
from support.kubernetes import Namespace
from support.reconciling import FakeFleet, goal_of, is_idle, run_until, seen, sizes_read

DRA = "/apis/resource.k8s.io/v1"


def claiming(namespace, name, **request):
    """A pod that gets its GPUs through a claim template."""
    requests = [{"name": "gpus", "exactly": {"deviceClassName": "gpu.example.com", **request}}]
    body = {"metadata": {"name": name}, "spec": {"spec": {"devices": {"requests": requests}}}}
    namespace.create(DRA + "/{}/resourceclaimtemplates", body)
    claims = [{"name": "gpus", "resourceClaimTemplateName": name}]
    return namespace.pod_spec(0, resourceClaims=claims)


async def warnings(target, **sizes):
    return " ".join((await target.observe(goal_of(8, {}, **sizes))).warnings)


async def test_a_size_is_read_from_requests_and_claims(namespace, connect):
    namespace.add("one", 0, pod=claiming(namespace, "one"))
    namespace.add("eight", 0, pod=claiming(namespace, "eight", count=8))
    target = connect()
    for configured in ({}, {"eight": 4}):
        assert await sizes_read(target, goal_of(8, {}, **configured)) == {"one": 1, "eight": 8}
    assert "rbac-hosts.yaml" in await warnings(target, eight=8)
    namespace.allow_hosts()

    # Network devices do not count, and an init container counts where it takes more.
    pod = namespace.pod_spec(
        1, initContainers=[namespace.pod_spec(2)["containers"][0] | {"name": "i"}]
    )
    pod["containers"][0]["resources"]["limits"]["rdma/hca"] = "4"
    namespace.add("two", 0, pod=pod)
    assert (await sizes_read(target, goal_of(8, {}, eight=8)))["two"] == 2
    namespace.add("all", 0, pod=claiming(namespace, "all", allocationMode="All"))
    text = await warnings(target, eight=8, two=2)
    assert "deployment/all is not checked: the claim all takes all devices" in text
    assert "different kinds of host" in text


async def test_pods_that_ask_for_different_hosts_are_warned_of(namespace, connect):
    def wanting(product):
        term = {"matchExpressions": [{"key": "gpu", "operator": "In", "values": [product]}]}
        required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
        return namespace.pod_spec(1, nodeSelector={}, affinity={"nodeAffinity": required})

    namespace.add("a", 0, pod=namespace.pod_spec(1, nodeSelector={"gpu": "h200"}))
    namespace.add("b", 0, pod=wanting("h200"))
    assert not await warnings(connect())
    namespace.add("c", 0, pod=wanting("l4"))
    assert f"/a for gpu=h200; {namespace.name}/deployment/c for gpu=l4" in await warnings(connect())


@pytest.mark.parametrize(
    ("condition", "toleration", "expected"),
    [
        (("memory", "Gt", "80"), {"operator": "Exists"}, True),
        (("memory", "Lt", "80"), {"operator": "Exists"}, False),
        (("absent", "Gt", "80"), {"operator": "Exists"}, False),
        (("absent", "NotIn", "a"), {"key": "team", "value": "ml"}, True),
        (("memory", "DoesNotExist"), {"key": "team", "value": "ml"}, False),
        (("memory", "Exists"), {"key": "team", "value": "web"}, False),
        (
            ("memory", "In", "141"),
            {"key": "team", "operator": "Exists", "effect": "NoExecute"},
            False,
        ),
    ],
)
def test_affinity_and_taints_decide_which_hosts_count(condition, toleration, expected):
    taints = [
        {"key": "team", "value": "ml", "effect": "NoSchedule"},
        {"key": "nvidia.com/gpu", "value": "present", "effect": "NoSchedule"},
        {"key": "spot", "effect": "PreferNoSchedule"},
    ]
    key, operator, *values = condition
    term = {"matchExpressions": [{"key": key, "operator": operator, "values": values}]}
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
    pod = {"affinity": {"nodeAffinity": required}, "tolerations": [toleration]}
    assert allows(pod, ["nvidia.com/gpu"], "h", {"memory": "141"}, taints) == expected


async def test_the_pool_is_the_gpus_of_usable_hosts_less_what_others_use(
    cluster, namespace, connect
):
    async def observed(selector=f"pool={namespace.name},gpu=h200", **options):
        return await connect(pool_selector=selector, **options).observe(goal_of(8, {}, chat=2))

    h200 = {"gpu": "h200"}
    first, _, lost = (namespace.add_host(name, labels=h200) for name in "abc")
    namespace.add_host("cordoned", labels=h200, unschedulable=True)
    namespace.add_host("tainted", labels=h200, taints=[{"key": "a", "effect": "NoSchedule"}])
    namespace.add_host("other", labels={"gpu": "l4"})
    namespace.set_reachable(lost, False)
    namespace.add("chat", 1, pod=namespace.pod_spec(2, nodeName=first))
    namespace.add("embed", 0, pod=namespace.pod_spec(1))
    namespace.add("notebook", 1, fleet=None, pod=namespace.pod_spec(1, nodeName=first))
    with pytest.raises(CallFailed, match=r"rbac-hosts\.yaml"):
        await observed()
    namespace.allow_hosts()
    with Namespace(cluster) as theirs:
        theirs.add("training", 1, pod=namespace.pod_spec(4, nodeName=first))
        wait_until(lambda: theirs.settled() and namespace.settled())
        observation = await observed(pools={"h100": [first]})
    assert (observation.pool, observation.layout.free[first].gpus) == (8 + 8 - 1 - 4, 1)
    assert "also in the pool of the fleet 'h100'" in observation.warnings[0]
    assert f"may also run on {namespace.name}-other" in observation.warnings[1]
    with pytest.raises(SetupProblem, match="no host matches --pool-selector gpu=typo"):
        await observed("gpu=typo")
    with pytest.raises(CallFailed, match="unable to parse requirement"):
        await observed("gpu in h200")


async def test_claimed_gpus_make_up_the_pool_and_are_cleared_on_one_host(namespace, connect):
    selectors = [{"cel": {"expression": 'device.driver == "gpus.example.com"'}}]
    body = {"metadata": {"name": "gpu.example.com"}, "spec": {"selectors": selectors}}
    namespace.create(f"{DRA}/deviceclasses", body)
    for host in (namespace.add_host(name, gpus=0) for name in "ab"):
        spec = {"driver": "gpus.example.com", "nodeName": host}
        spec["pool"] = {"name": host, "generation": 1, "resourceSliceCount": 1}
        spec["devices"] = [{"name": f"gpu-{number}"} for number in range(4)]
        namespace.create(f"{DRA}/resourceslices", {"metadata": {"name": host}, "spec": spec})
    namespace.allow_hosts()
    namespace.add("two", 2, pod=claiming(namespace, "two", count=2))
    namespace.add("four", 0, pod=claiming(namespace, "four", count=4))
    wait_until(namespace.settled)
    assert len(set(namespace.serving()["two"])) == 2
    source = FakeFleet(99, {"two": 2, "four": 1}, ["two", "four"], two=2, four=(4, 2))
    target = connect(pool_selector=f"pool={namespace.name}")
    await source.report_pool(8)
    assert (await target.observe(source.desired.goal)).pool == 8
    reconciler = Reconciler(source, target, max_moves=8, timeout=60)
    await run_until(
        reconciler, lambda r: is_idle(r) and namespace.running() == {"two": 2, "four": 1}
    )
    assert (source.desired.pool, source.holds) == (8, [])


async def test_a_leaderworkerset_takes_two_hosts_from_rollouts(namespace, connect):
    for name in "abc":
        namespace.add_host(name)
    namespace.allow_hosts()
    pod = namespace.pod_spec
    custom_kinds.add_rollout(namespace, "chat", 3, pod(4))
    wait_until(lambda: namespace.running() == {"chat": 3})
    custom_kinds.add_rollout(namespace, "code", 3, pod(4), by_reference=True)
    custom_kinds.add_leader_worker_set(namespace, "huge", 0, 3, leader=pod(0), worker=pod(8))
    wait_until(lambda: namespace.running() == {"chat": 3, "code": 3})
    assert await sizes_read(connect(), goal_of(24, {})) == {"chat": 4, "code": 4, "huge": 16}

    placement = {"chat": 1, "code": 1, "huge": 1}
    source = FakeFleet(24, placement, placement, chat=4, code=4, huge=16)
    reconciler = Reconciler(source, connect(), max_moves=24, timeout=60)
    result = await run_until(reconciler, lambda r: is_idle(r) and source.ready == placement)
    # Each host had a pod of both Rollouts. Those of one host were kept, so none was restarted.
    assert (result.counts["shrunk"], result.counts["grown"], result.warnings) == (4, 1, [])
    assert namespace.running() == {"chat": 1, "code": 1, "huge": 3}

    # The group's GPUs are free only once its workers have gone.
    namespace.never_stop = {"huge"}
    source.place(chat=2, code=1)
    await run_until(reconciler, lambda _: source.ready["huge"] == 0)
    assert (await seen(connect(), chat=4, code=4, huge=16))["huge"].occupied == 1
    namespace.never_stop = set()
    await run_until(reconciler, lambda _: namespace.running() == {"chat": 2, "code": 1})


async def test_any_kind_with_a_scale_can_be_driven(cluster, namespace, connect):
    api, count = "serving.example/v1beta1", ".status.HPAReplicas"
    collection = custom_kinds.define(cluster, api, "Model", "mdl", ".spec.copies", count)
    namespace.add_host("a")
    pod = namespace.pod_spec(2)
    reconcile = custom_kinds.through_a_replica_set(
        namespace, "m", pod, lambda m: m["spec"]["copies"]
    )
    custom_kinds.add(namespace, collection, "Model", "m", {"copies": 1}, reconcile)
    rights = (
        "--verb=get,list,patch",
        "--resource=models.serving.example,models.serving.example/scale",
    )
    namespace.kubectl("create", "role", "models", *rights)
    account = f"--serviceaccount={namespace.name}:steadyfleet-apply"
    namespace.kubectl("create", "rolebinding", "models", "--role=models", account)
    wait_until(namespace.running)
    assert not await seen(connect())
    assert list(await seen(connect("chat=mdl/m"))) == ["chat"]
    target = connect(kind=["models.serving.example"])
    assert await sizes_read(target, goal_of(8, {}, m=4)) == {"m": 2}
    reconciler = Reconciler(FakeFleet(4, {"m": 3}, ["m"]), target, max_moves=4, timeout=60)
    await run_until(reconciler, lambda r: is_idle(r) and namespace.running() == {"m": 3})
    await reconciler.close()
    assert "Scaled from 1 to 3" in namespace.kubectl("describe", "mdl", "m").stdout
    # With no pod to measure, it keeps the size that was last read.
    namespace.kubectl("scale", "mdl/m", "--replicas=0")
    wait_until(lambda: not namespace.pods())
    last = replace(goal_of(8, {}, m=2), workloads=WorkloadsInEffect({"m": WorkloadSettings(2)}))
    assert await sizes_read(connect("mdl/m"), last) == {"m": 2}
    for kind, problem in (("daemonset", "has no /scale"), ("modle", "has no kind 'modle'")):
        with pytest.raises(SetupProblem, match=problem):
            await seen(connect(f"{kind}/m"))


async def test_the_schedulers_refusal_is_reported_but_not_during_an_update(
    namespace, connect, caplog
):
    namespace.add_host("a", gpus=2)
    namespace.add("chat", 1, pod=namespace.pod_spec(1))
    source = FakeFleet(4, {"chat": 3}, ["chat"])
    reconciler = Reconciler(source, connect(), max_moves=4, timeout=60, schedule_timeout=0.2)
    await run_until(reconciler, lambda r: is_idle(r) and namespace.settled() == {"chat": 2})
    assert source.holds[0] == ("chat", 2, 60.8)
    assert (
        "only 2 replicas can be scheduled: 0/1 nodes are available: 1 Insufficient" in caplog.text
    )

    # To give up the new pod that fits nowhere would only make the update stop the last good one.
    strategy = {"rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}}
    template = {"spec": namespace.pod_spec(1, memory="1Ti")}
    namespace.patch("chat", {"spec": {"strategy": strategy, "template": template}})
    wait_until(lambda: "Unschedulable" in str(namespace.pods()))
    assert (await seen(connect()))["chat"].unschedulable == 0


async def test_a_statefulsets_pod_on_a_lost_host_is_warned_of_and_not_scaled_away(
    namespace, connect
):
    namespace.allow_hosts()
    first = namespace.add_host("a")
    namespace.add_host("b")
    namespace.add("big", 2, "statefulset", pod=namespace.pod_spec(8))
    wait_until(namespace.settled)
    namespace.set_reachable(first, False)
    source = FakeFleet(16, {"big": 2}, ["big"], big=8)
    reconciler = Reconciler(source, connect(), max_moves=4, timeout=60, schedule_timeout=0.01)
    result = await run_until(reconciler, lambda _: source.ready)
    assert f"has a pod on the failed host {first}" in result.warnings[0]
    assert (source.ready, source.holds, result.counts) == ({"big": 1}, [], {})

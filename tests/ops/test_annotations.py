"""Settings on workloads, sizes from their pods, and Events, on a real API server."""

from dataclasses import replace

import pytest

from steadyfleet_pipeline.apply import events
from steadyfleet_pipeline.apply.dry_run import describe
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import SetupProblem
from steadyfleet_pipeline.live.records import WorkloadSettings, WorkloadsInEffect
from support.command import COMMAND, in_process
from support.kafka import create_topic, produce, read_json, unique, wait_until
from support.reconciling import FakeFleet, goal_of, is_idle, run_until, sizes_read

CONFIG = """
broker = "{broker}"
topic = "{topic}"
group = "{group}"
kubernetes = true
poll = "200ms"
servers = 8
cost = "overflow"
capacity = 1
demand = "permanent"
alpha = 1
beta = 1
nodes.code.min = 1
"""


def gpus(namespace, count, **more):
    return namespace.pod_spec(count, nodeName="machine", **more)


def test_an_owner_changes_a_running_fleet(namespace, broker, workers, start, tmp_path):
    def runs(**expected):
        wait_until(lambda: namespace.settled() == expected, str(expected))

    def event(name, text):
        return wait_until(lambda: [each for each in namespace.events(name) if text in each], text)

    topic, group, config = create_topic(broker), unique(), tmp_path / "fleet.toml"
    config.write_text(CONFIG.format(broker=broker, topic=topic, group=group))
    namespace.add("chat", 2, pod=gpus(namespace, 1))
    namespace.add("code", 1, "statefulset", pod=gpus(namespace, 2))
    namespace.annotate("chat", aliases="llama")
    worker = workers.start("--config", config)
    applier = start(*COMMAND, "apply", "--config", config, KUBECONFIG=str(namespace.kubeconfig))
    wait_until(lambda: "adopted the 3 replicas" in applier.output(), "the adoption")
    produce(broker, topic, [{"node": "llama", "weight": 99}])
    runs(chat=6, code=1)

    namespace.annotate("code", min="3", **{"first-token-target": "2s", "token-target": "80ms"})
    runs(chat=2, code=3)
    moves = [move for move in read_json(broker, f"{group}.moves") if move["to"] == "code"]
    why = moves[-1]["explanation"]
    event("code", f" to 3. {why}")
    event("chat", "Normal ScaledDown Scaled from 6 to 2. ")

    # None of these changes anything, and the good value outlasts the worker.
    for value, words in (("many", "min must be a whole number"), ("5", "add up to 10")):
        namespace.annotate("code", min=value, mni="1")
        assert event("code", words)[0].startswith("Warning SettingRefused ")
    assert len(event("code", "there is no annotation steadyfleet/mni")) == 1
    assert "add up to 10" in namespace.kubectl("describe", "statefulset", "code").stdout
    worker.kill()
    worker = workers.start("--config", config)
    wait_until(lambda: (worker.summary() or {}).get("placement") == {"chat": 2, "code": 3})
    assert namespace.replicas() == {"chat": 2, "code": 3}
    assert worker.metric("steadyfleet_settings_differ") == 0
    assert not [each for each in namespace.events("code") if "target is refused" in each]

    namespace.annotate("code", min=None, mni=None)
    runs(chat=6, code=1)
    assert max(asked["chat"] + 2 * asked.get("code", 0) for asked, _ in namespace.history()) == 8
    audit = in_process("replay", f"kafka://{broker}/{group}.journal")
    assert "The audit passed" in audit.stdout + audit.stderr

    # Replicas that are larger than the pool stop all scaling, and their owner is told.
    namespace.patch("code", {"spec": {"template": {"spec": gpus(namespace, 16)}}})
    event("code", "a size of 16 cannot be met")
    wait_until(lambda: "takes 16 GPUs, but the fleet plans with 2" in applier.output())
    assert applier.stop() == 0
    in_process("apply", "--config", config, "--release")
    wait_until(lambda: not worker.summary().get("sizes"), "the sizes of the config file")


async def test_the_targets_and_the_other_settings_are_read_and_mistakes_are_named(
    namespace, connect
):
    given = {"max": "4", "priority": "2", "idle-after": "1h", "first-token-target": "2s"}
    given["token-target"] = "80ms"
    namespace.add("chat", 0)
    namespace.annotate("chat", **given, size="2", aliases=" ", idle_after="1h")
    template = {"metadata": {"annotations": {"steadyfleet/min": "1", "steadyfleet/max": "4"}}}
    labels = {"steadyfleet/hold": "true"}
    namespace.patch("chat", {"metadata": {"labels": labels}, "spec": {"template": template}})
    observation = await connect().observe(goal_of(8, {}))
    assert observation.settings == {"chat": WorkloadSettings(1, given)}
    assert [each.split(".")[0] for each in observation.problems["chat"]] == [
        "there is no annotation steadyfleet/idle_after",
        "steadyfleet/size has no effect, since the size is read from the pods",
        "steadyfleet/hold has no effect as a label",
        "steadyfleet/min has no effect on the pod template",
    ]


async def test_a_pool_of_equal_replicas_never_turns_into_one_of_gpus_by_itself(
    namespace, connect, caplog
):
    shadow, target = goal_of(8, {}), connect()
    live = replace(shadow, is_live=True)
    namespace.add("a", 0, pod=gpus(namespace, 4))
    assert await sizes_read(target, shadow) == await sizes_read(target, live) == {"a": None}
    assert caplog.text.count("`servers` counts replicas") == 1
    assert await sizes_read(connect(count_gpus=True), live) == {"a": 4}
    namespace.add("b", 0, pod=gpus(namespace, 1))
    assert await sizes_read(target, shadow) == {"a": 4, "b": 1}
    with pytest.raises(SetupProblem, match="Set `count-gpus = true`"):
        await sizes_read(target, live)
    # Here the pool has counted GPUs all along.
    counted = replace(live, workloads=WorkloadsInEffect({"b": WorkloadSettings(1)}))
    assert await sizes_read(target, counted) == {"a": 4, "b": 1}
    namespace.add("none", 0, pod=gpus(namespace, 0))
    with pytest.raises(SetupProblem, match=r"deployment/none requests no nvidia\.com/gpu"):
        await sizes_read(target, counted)


async def test_a_size_shrinks_only_once_the_larger_pods_have_stopped(namespace, connect):
    namespace.add("a", 1, pod=gpus(namespace, 4))
    wait_until(namespace.settled)
    namespace.never_stop = {"a"}
    namespace.patch("a", {"spec": {"template": {"spec": gpus(namespace, 2)}}})
    wait_until(lambda: "deletionTimestamp" in str(namespace.pods()))
    assert await sizes_read(connect(count_gpus=True), goal_of(8, {})) == {"a": 4}
    namespace.never_stop = set()
    wait_until(namespace.settled)
    assert await sizes_read(connect(count_gpus=True), goal_of(8, {})) == {"a": 2}


@pytest.mark.parametrize("live_with", [None, ["chat"]], ids=["shadow", "live"])
async def test_a_dry_run_reports_to_a_fleet_only_until_that_is_live(namespace, connect, live_with):
    namespace.add("chat", 1)
    namespace.annotate("chat", min="2", mni="2")
    wait_until(namespace.settled)
    source = FakeFleet(4, {"chat": 1}, live_with)
    reconciler = Reconciler(source, connect(), max_moves=None, timeout=60, dry_run=True)
    result = await run_until(reconciler, lambda result: result.state == "dry_run")
    reconciler.report_ready()
    await reconciler.run_round()
    await reconciler.close()
    told = bool(source.desired.goal.workloads.reported), source.ready, len(namespace.events("chat"))
    assert told == ((False, None, 0) if live_with else (True, {"chat": 1}, 1))
    line = "Would tell the fleet that the workload of chat sets size = 1, min = 2."
    assert (line in describe(result, source.desired)) == bool(live_with)
    assert "deployment/chat: there is no annotation" in result.warnings[0]


async def test_each_scaling_has_an_event_with_its_own_reason(
    namespace, connect, caplog, monkeypatch
):
    monkeypatch.setattr(events, "REPEAT_S", 0)
    namespace.add("us", 2)
    namespace.add("eu", 0)
    namespace.annotate("eu", typo="1")
    source = FakeFleet(2, {"us": 1, "eu": 1}, ["us", "eu"])
    source.moves = [
        {"from": "us", "to": "eu", "explanation": "An earlier move."},
        {"from": "us", "to": "eu", "explanation": "eu had requests waiting."},
    ]
    reconciler = Reconciler(source, connect(), max_moves=None, timeout=60)
    await run_until(reconciler, lambda r: is_idle(r) and namespace.settled() == {"us": 1, "eu": 1})
    path = f"/apis/apps/v1/namespaces/{namespace.name}/deployments/us?fieldManager=by-hand"
    namespace.cluster.call("PATCH", path, {"spec": {"replicas": 0}})
    await run_until(reconciler, lambda _: len(namespace.events("us")) == 2)
    assert namespace.events("us") == [
        "Normal ScaledDown Scaled from 2 to 1. eu had requests waiting.",
        "Normal ScaledUp Scaled from 0 to 1. It returns to its placement of 1, which by-hand had"
        " changed.",
    ]
    warning, scaled = namespace.events("eu")
    assert scaled == "Normal ScaledUp Scaled from 0 to 1. eu had requests waiting."
    assert ("steadyfleet/typo" in warning, "not written" in caplog.text) == (True, False)

    # Without the right to write Events, moves go on.
    text = namespace.kubectl("get", "role", "steadyfleet-apply", "-o", "yaml").stdout
    namespace.kubectl("replace", "-f", "-", stdin=text.replace("- create", "- get"))
    source.place(us=2)
    await run_until(reconciler, lambda _: namespace.settled() == {"us": 2, "eu": 0})
    await reconciler.close()
    assert "Events were not written: events is forbidden" in caplog.text


async def test_a_broken_update_does_not_lose_its_working_replicas_one_by_one(namespace, connect):
    """The fleet holds a node at its ready replicas when one never becomes ready."""
    namespace.add("chat", 4)
    wait_until(namespace.settled)
    namespace.never_ready = {"chat"}
    strategy = {"rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}}
    template = {"metadata": {"annotations": {"version": "2"}}}
    namespace.patch("chat", {"spec": {"strategy": strategy, "template": template}})
    wait_until(lambda: namespace.running() == {"chat": 3})
    source = FakeFleet(8, {"chat": 6}, ["chat"])
    reconciler = Reconciler(source, connect(), max_moves=None, timeout=0.5)
    await run_until(reconciler, lambda r: r.counts.get("grown") and is_idle(r))
    source.place(chat=3)
    await run_until(reconciler, lambda r: r.counts.get("shrunk") and is_idle(r))
    assert namespace.replicas() == {"chat": 4}
    source.place(chat=0)
    await run_until(reconciler, lambda _: namespace.replicas() == {"chat": 0})

"""The whole `apply` command, from shadow mode to live and back, as docs/going-live.md has it."""

import json
import re
import sys
import tomllib

import pytest
import yaml

from steadyfleet_pipeline.demo import traffic
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import prometheus
from support.command import COMMAND, steadyfleet
from support.deployed import run_container
from support.kafka import create_topic, produce, unique, wait_until
from support.programs import DEPLOY, program

SERVERS = 24
"""Of deploy/kubernetes/steadyfleet.toml."""


def as_deployed(start, component, **env):
    """Run a manifest's container here, with its arguments and config, until its probes pass."""
    folder = DEPLOY / "kubernetes"
    deployment = next(yaml.safe_load_all((folder / f"{component}.yaml").read_text()))
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    return run_container(start, container, {"/etc/steadyfleet": folder}, **env)


def state(applier):
    return (prometheus.get(applier.http, "/readyz") or "?").split()[0]


def placement(worker):
    return json.loads(prometheus.get(worker, "/status") or "{}").get("placement", {})


def running(namespace):
    return {name: count for name, count in (namespace.settled() or {}).items() if count}


def scrape(start, folder, *targets):
    address = f"{HOST}:{free_port()}"
    settings = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    settings["rule_files"] = [str(DEPLOY / "prometheus" / "alerts.yml")]
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = list(targets)
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    start(
        program("prometheus"),
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        f"--web.listen-address={address}",
    )
    return address


@pytest.mark.slow
def test_replicas_follow_the_demo_within_the_pool_across_kills(namespace, start, tmp_path):
    program("prometheus")
    worker = f"{HOST}:{free_port()}"
    broker = f"{HOST}:{free_port()}"
    kafka = start(*COMMAND, "broker", "--port", broker.rpartition(":")[2])
    wait_until(lambda: "Kafka is ready" in kafka.output(), "Kafka")
    where = ("--broker", broker, "--topic", create_topic(broker))
    start(*COMMAND, "demo", "--traffic-only", *where)
    start(*COMMAND, "run", *where, "--config", str(traffic.CONFIG), "--http", worker)
    # The traffic also names "batch", for which there is no workload.
    before = dict.fromkeys(["code", "search", "translate", "speech", "images", "embed"], 1)
    for name in before:
        namespace.add(name, 1, "statefulset" if name == "search" else "deployment")
    namespace.add("chat", SERVERS - len(before))
    wait_until(lambda: placement(worker), "the demo's first placement")

    def ctl(*words):
        steadyfleet("ctl", "--broker", broker, *words)

    # These workloads take one GPU each, so the demo's models get one size and no limits.
    tables = tomllib.loads(traffic.CONFIG.read_text())["nodes"]
    ctl("set", f"servers={SERVERS}", *(f"nodes.{n}.{key}=" for n in tables for key in tables[n]))

    def apply():
        return as_deployed(
            start,
            "apply",
            KUBECONFIG=str(namespace.kubeconfig),
            STEADYFLEET_BROKER=broker,
            STEADYFLEET_DRY_RUN="false",
            STEADYFLEET_PARALLEL="6",
            STEADYFLEET_POLL="300ms",
        )

    # Kill it in the middle of a move: a donor has been scaled down, and its pod cannot stop.
    namespace.never_stop = {"chat"}
    applier = apply()
    wait_until(lambda: namespace.replicas()["chat"] < SERVERS - len(before), "a first move")
    wait_until(lambda: f"adopted the {SERVERS} replicas" in applier.output(), "the adoption")
    applier.kill()
    namespace.never_stop = set()
    # And once more at whatever moment, while the placement keeps changing.
    applier = apply()
    wait_until(lambda: applier.output().count("scaled from") >= 8, "more moves")
    applier.kill()
    applier = apply()
    server = scrape(start, tmp_path, worker, applier.http)

    ctl("drain", "chat")
    wait_until(lambda: all(p["metadata"]["labels"]["app"] != "chat" for p in namespace.pods()))
    ctl("set", "deadline=2h")
    # demo/test_dashboard.py checks the panels and the alerts on observations and on the gateway.
    absent = ("Are requests served?", "Gateway")
    prometheus.wait_for_panels(
        server, [q for q in prometheus.panel_queries() if q[0] not in absent]
    )
    exported = set(prometheus.api(server, "label/__name__/values"))
    alerted = re.findall(r"steadyfleet_\w+", (DEPLOY / "prometheus" / "alerts.yml").read_text())
    elsewhere = re.compile(rf"{prometheus.LIVE_ONLY}|_collect_|_up_|_trouble|node_\w+_requests")
    assert {name for name in alerted if not elsewhere.search(name)} <= exported

    # With a bound this loose the placement stops changing, so the replicas can be seen to reach it.
    ctl("set", "beta=1000000000000", "wake=never")
    wait_until(lambda: running(namespace) == placement(worker), "replicas to match the placement")
    final = running(namespace)
    assert sum(final.values()) == SERVERS
    assert not {"chat", "batch"} & set(final)
    assert "adopted" not in applier.output()
    same = "steadyfleet_apply_node_ready == on (node) steadyfleet_node_servers > 0"
    wait_until(lambda: prometheus.query(server, same, by="node") == final, "Prometheus to agree")
    assert namespace.peak() == (SERVERS, SERVERS)

    # With Kafka gone, another process may have the lock, so drift is no longer corrected.
    kafka.stop()
    wait_until(lambda: "the fleet's lock is in Kafka" in applier.output(), "the lock to be lost")
    namespace.patch(drifted := min(final), {"spec": {"replicas": 0}})
    del final[drifted]
    wait_until(lambda: running(namespace) == final, "its pods to stop")
    assert applier.stop() == 0
    assert "Traceback" not in applier.output()


def test_from_shadow_mode_to_live_and_back_out(broker, namespace, start):
    topic = create_topic(broker)
    env = {
        "KUBECONFIG": str(namespace.kubeconfig),
        "STEADYFLEET_BROKER": broker,
        "STEADYFLEET_TOPIC": topic,
        "STEADYFLEET_GROUP": unique(),
        "STEADYFLEET_SERVERS": "4",
        "STEADYFLEET_POLL": "200ms",
    }
    namespace.add("us", 3)
    namespace.add("eu", 1)
    namespace.kubectl("autoscale", "deployment", "us", "--max=4")

    def command(*words, status=0):
        return steadyfleet(*words, env=env, status=status)

    # Shadow mode, which is how the manifests start.
    shadow = as_deployed(start, "apply", **env)
    assert state(shadow) == "waiting"
    worker = as_deployed(start, "run", **env).http
    wait_until(lambda: "Nothing to scale among 2" in shadow.output(), "a dry run with no traffic")
    assert "Would scale" not in shadow.output()
    produce(broker, topic, [{"node": node} for node in ("eu", "typo") * 200])
    wait_until(lambda: placement(worker) == {"eu": 2, "typo": 2}, "the shadow placement")
    wait_until(lambda: "No workload serves typo" in shadow.output(), "the dry run")
    # It shows what going live does below, and not the shadow placement.
    wait_until(lambda: "deployment/eu from 1 to 4" in shadow.output(), "the counts")
    for text in ("deployment/us from 3 to 0", "HorizontalPodAutoscaler"):
        assert text in shadow.output()
    assert f"{namespace.cluster.url}, with the context 'test', in the namespace" in shadow.output()
    assert (state(shadow), shadow.stop()) == ("dry_run", 0)
    assert namespace.replicas() == {"us": 3, "eu": 1}

    # Live: the name with no workload gives its servers up.
    backup = namespace.kubectl("get", "hpa", "us", "-o", "yaml").stdout
    namespace.kubectl("delete", "hpa", "us")
    applier = as_deployed(start, "apply", **env, STEADYFLEET_DRY_RUN="false")
    wait_until(lambda: running(namespace) == placement(worker) == {"eu": 4}, "the move")
    assert namespace.peak() == (4, 4)

    # Backing out: in a pause, replicas that are set by hand stay.
    command("ctl", "pause")
    wait_until(lambda: state(applier) == "paused")
    namespace.patch("eu", {"spec": {"replicas": 1}})
    gap = 'steadyfleet_apply_gap_servers{fleet="default"} 3.0'
    wait_until(lambda: gap in prometheus.get(applier.http, "/metrics"), "apply to see the change")
    assert applier.stop() == 0
    assert namespace.replicas() == {"us": 0, "eu": 1}
    namespace.kubectl("create", "-f", "-", stdin=backup)
    command("apply", "--release")
    command("ctl", "resume")
    command("ctl", "pin", "eu", 1)
    wait_until(lambda: placement(worker) == {"eu": 1, "typo": 3}, "shadow mode again")

    namespace.patch("us", {"spec": {"replicas": 4}})
    refusal = command("apply", "--kubernetes", "--dry-run", "--once", status=1)
    assert "run 5 replicas, but the fleet has 4 servers" in refusal.stderr


SCALE = """
import fcntl, json, pathlib, sys
path = pathlib.Path(sys.argv[1])
fcntl.flock(lock := open(f"{path}.lock", "w"), fcntl.LOCK_EX)
counts = json.loads(path.read_text()) | {sys.argv[2]: int(sys.argv[3])}
assert sum(counts.values()) <= 4
path.with_suffix(".new").write_text(json.dumps(counts))
path.with_suffix(".new").replace(path)
"""


def test_once_carries_a_placement_out_through_a_command(broker, workers, tmp_path):
    topic, where = create_topic(broker), ["--broker", broker, "--group", unique()]
    counts, script = tmp_path / "counts.json", tmp_path / "scale me.py"
    counts.write_text('{"us": 3, "eu": 1}')
    script.write_text(SCALE)
    apply = ["apply", *where, "--once", "--poll", "100ms", "--observe", f"cat '{counts}'"]
    apply += ["--confirm-time", "200ms"]
    scale = ["--command", f"'{sys.executable}' -I -S '{script}' '{counts}' {{node}} {{servers}}"]
    assert "no placement yet" in steadyfleet(*apply, *scale, status=1).stderr

    produce(broker, topic, [{"node": "eu"}] * 100)
    workers.start(*where, "--topic", topic, "--servers", 4).counted(100)
    failing = steadyfleet(*apply, "--command", "false", "--move-timeout", "500ms", status=1)
    assert "false exited with 1" in failing.stderr
    assert "not carried out" in failing.stderr.splitlines()[-1]
    done = steadyfleet(*apply, *scale)
    assert json.loads(counts.read_text()) == {"us": 0, "eu": 4}
    assert "exited" not in done.stderr

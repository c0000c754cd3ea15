"""The whole `apply` command over simulated hosts of 8 GPUs, with Kafka and the real scheduler."""

import json
import random
import sys
from itertools import pairwise

import pytest

from support.command import COMMAND, in_process, steadyfleet
from support.kafka import create_topic, produce, unique, wait_until

SIZES = {"big": 8, "code": 4, "chat": 2, "embed": 1, "wide": 2}
CONFIG = """
broker = "{broker}"
topic = "{topic}"
group = "{group}"
poll = "300ms"
confirm-time = "500ms"
schedule-timeout = "{patience}s"

[fleets.h2]
match = "*"
servers = 64
cost = "overflow"
capacity = 1
demand = "permanent"
alpha = 1
beta = 1
parallel = 16
pool-selector = "pool={pool}"
nodes.big = {{ size = 8, priority = 100, min = 1 }}
nodes.code = {{ size = 4, priority = 10, min = 1 }}
nodes.chat = {{ size = 2, priority = 2, min = 1 }}
nodes.embed = {{ min = 1 }}
nodes."wi*" = {{ size = 2 }}
"""


class LiveCluster:
    """Four full hosts, a worker and `apply`. `wide` asks for more memory than any host has."""

    def __init__(self, namespace, broker, workers, start, folder, patience):
        self.namespace, self.broker, self._start = namespace, broker, start
        self.topic, self.config = create_topic(broker), folder / "fleet.toml"
        values = {"broker": broker, "topic": self.topic, "group": unique(), "pool": namespace.name}
        self.config.write_text(CONFIG.format(**values, patience=patience))
        self.worker = workers.start("--config", self.config)
        self.hosts = [namespace.add_host(name) for name in "abcd"]
        namespace.allow_hosts()
        # Started in this order, the smaller replicas are spread over three hosts.
        for name, replicas in {"big": 1, "code": 3, "chat": 3, "embed": 6, "wide": 0}.items():
            pod = namespace.pod_spec(SIZES[name], memory="1Ti" if name == "wide" else "8Gi")
            namespace.add(name, replicas, fleet="h2", pod=pod)
            wait_until(namespace.settled)
        self.log = ""
        self.applier = self._apply()
        self.worker.wait_for(lambda: "adopted the 13 replicas" in self.applier.output())

    def _apply(self):
        words = "apply", "--config", self.config
        return self._start(*COMMAND, *words, KUBECONFIG=str(self.namespace.kubeconfig))

    def kill_apply(self):
        self.applier.kill()
        self.log += self.applier.output()
        self.applier = self._apply()

    def ctl(self, *words):
        in_process("ctl", "--config", self.config, "--fleet", "h2", *words)

    def summary(self):
        return self.worker.summary("h2")

    def settled(self, pool, **expected):
        """Wait until the fleet has this pool, and the pods run as it has placed them."""

        def matches():
            summary = self.summary()
            placement = summary["placement"]
            is_expected = summary["servers"] == pool and expected.items() <= placement.items()
            return is_expected and self.namespace.running() == placement and placement

        return wait_until(matches, f"{expected} on {pool} GPUs")

    def gpus_asked_for(self):
        """After each write that raised it, from the time when `apply` went live."""
        totals = [
            sum(SIZES[name] * count for name, count in asked.items())
            for asked, _ in self.namespace.history()
        ]
        return [after for before, after in pairwise(totals) if after > before]


def test_replicas_of_all_sizes_follow_the_placement_and_the_hosts(
    namespace, broker, workers, start, tmp_path
):
    live = LiveCluster(namespace, broker, workers, start, tmp_path, patience=4)

    # Demand asks for a second large replica. `apply` is killed while it clears a host for it.
    namespace.never_stop = set(SIZES)
    demand = {"big": 2, "code": 2, "chat": 2, "embed": 4}
    produce(broker, live.topic, [{"node": node, "weight": count} for node, count in demand.items()])
    wait_until(lambda: "scaled from" in live.applier.output(), "the first donor")
    live.kill_apply()
    namespace.never_stop = set()
    assert live.settled(32, **demand) == demand
    assert max(live.gpus_asked_for()) == 32

    # A replica that no host can take stops no donor, and its GPUs go back to the others.
    pods = {pod["metadata"]["uid"] for pod in namespace.pods()}
    live.ctl("pin", "wide", 1)
    wait_until(lambda: live.summary()["held"] == {"wide": 0}, "the hold")
    live.ctl("unpin", "wide")
    live.settled(32, **demand)
    assert {pod["metadata"]["uid"] for pod in namespace.pods()} == pods

    # The host of a large replica fails. It gets one of the two hosts that the others share.
    lost, raises = namespace.serving()["big"][0], len(live.gpus_asked_for())
    namespace.set_reachable(lost, False)
    assert live.settled(24, big=2) == {"big": 2, "code": 1, "chat": 1, "embed": 2}
    assert lost not in namespace.serving()["big"]
    assert max(live.gpus_asked_for()[raises:]) <= 24
    namespace.set_reachable(lost, True)
    live.settled(32, **demand)

    def shown():
        return json.loads(in_process("status", "--config", live.config, "--json").stdout)

    wait_until(lambda: shown()["ready"] == demand | {"wide": 0}, "status to show what is ready")
    log = live.log + live.applier.output()
    assert (log.count("can be scheduled"), live.applier.stop()) == (1, 0)
    assert "deployment/wide: only 0 replicas can be scheduled: no host has room" in log


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", range(2))
def test_random_pins_kills_and_losses(seed, namespace, broker, workers, start, tmp_path):
    chance, pool = random.Random(seed), 32
    live = LiveCluster(namespace, broker, workers, start, tmp_path, patience=20)
    produce(broker, live.topic, [{"node": "embed", "weight": 99}])
    for _ in range(6):
        # The smallest replicas take whatever the pins leave.
        pins = {"big": chance.randint(1, 2), "code": 1, "chat": chance.randint(1, 3)}
        pins["code"] += chance.randint(0, 2) * (pins["big"] == 1)
        for node in sorted(pins, key=lambda node: pins[node] - live.summary()["placement"][node]):
            live.ctl("pin", node, pins[node])
        if chance.random() < 0.5:
            live.kill_apply()
        live.settled(pool, **pins)
        namespace.set_reachable(lost := chance.choice(live.hosts), False)
        live.settled(pool - 8, big=pins["big"])
        namespace.set_reachable(lost, True)
        live.settled(pool, **pins)
    assert max(live.gpus_asked_for()) == pool
    assert "can be scheduled" not in live.log + live.applier.output()


SCALE = """
import fcntl, json, pathlib, sys
path = pathlib.Path(sys.argv[1])
fcntl.flock(lock := open(f"{path}.lock", "w"), fcntl.LOCK_EX)
report = json.loads(path.read_text())
report["nodes"][sys.argv[2]] = int(sys.argv[3])
path.with_suffix(".new").write_text(json.dumps(report))
path.with_suffix(".new").replace(path)
"""


def test_one_apply_serves_all_the_fleets_of_a_config_file(broker, workers, tmp_path):
    topic, config = create_topic(broker), tmp_path / "fleets.toml"
    (script := tmp_path / "scale.py").write_text(SCALE)
    (tmp_path / "h2").write_text('{"pool": 16, "nodes": {"llama-a": 2, "llama-b": 0}}')
    (tmp_path / "l4").write_text('{"nodes": {"embed": 0, "rank": 2}}')
    config.write_text(f"""
        broker = "{broker}"
        topic = "{topic}"
        group = "{unique()}"
        command = "{sys.executable} -IS {script} {tmp_path}/{{fleet}} {{node}} {{servers}}"
        observe = "cat {tmp_path}/{{fleet}}"
        [fleets.h2]
        match = "llama-*"
        servers = 8
        nodes."llama-*".size = 8
        [fleets.l4]
        match = "embed,rank"
        servers = 2
    """)
    produce(broker, topic, [{"node": node} for node in ("llama-b", "embed") * 100])
    worker = workers.start("--config", config)
    for fleet in ("h2", "l4"):
        worker.counted(100, fleet)
    done = steadyfleet("apply", "--config", config, "--once", "--poll", "100ms")
    assert "fleet h2: llama-b: scaled from 0 to 2" in done.stderr
    reports = [json.loads((tmp_path / fleet).read_text())["nodes"] for fleet in ("h2", "l4")]
    assert reports == [{"llama-a": 0, "llama-b": 2}, {"embed": 2, "rank": 0}]
    assert "servers of l4 again" in steadyfleet("apply", "--config", config, "--release").stdout
    wait_until(lambda: worker.summary("h2")["servers"] == 8, "the pool of the settings")

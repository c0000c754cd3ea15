"""The README's first commands: a real LiteLLM, `up` with its own broker, and `apply` on hooks."""

import json
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.collecting import CONTENT, Service
from support.command import steadyfleet
from support.kafka import gone, read_committed, read_json, topics, wait_until
from support.litellm import CALLBACK, HANDLER, LiteLLM, ask, config_for
from support.manual import commands
from support.replicas import ANSWER_WORD, Model, Replicas
from support.traces import ROOT

POOL = 4
REQUESTS = "steadyfleet.requests"


class Clients:
    """Each request must be answered. `sent` has the ids that LiteLLM gave them."""

    def __init__(self, gateway):
        self._gateway, self.sent = gateway, []

    def send(self, model, **more):
        reply = self._gateway.complete(model, prompt=40, **more)
        assert reply.status == 200 and ANSWER_WORD.encode() in reply.body, reply
        self.sent.append(reply.headers["x-litellm-call-id"])

    def send_until(self, stop):
        while not stop.wait(0.2):
            self.send("chat", stream=len(self.sent) % 2 == 0)

    def wait_for_more(self, count):
        goal = len(self.sent) + count
        wait_until(lambda: len(self.sent) >= goal, f"{count} more answers")


@pytest.fixture
def replicas():
    models = {
        "chat": Model("acme/chat-8b", replicas=3),
        "code": Model("acme/code-8b", replicas=1),
        "rare": Model("acme/rare-8b", start_seconds=2),
        "late": Model("acme/late-8b", start_seconds=2),
    }
    with Replicas(**models) as running:
        yield running


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_from_the_readme_to_exact_counts_after_kill_9(replicas, tmp_path):
    init, up_words = commands(ROOT / "README.md", gateway=True)
    (tmp_path / "litellm.yaml").write_text(yaml.safe_dump(config_for(replicas, callbacks=[])))
    init[init.index("--servers") + 1] = POOL
    assert HANDLER in steadyfleet(*init, cwd=tmp_path).stdout
    assert (tmp_path / CALLBACK.name).read_bytes() == CALLBACK.read_bytes()

    listen, http, broker = (f"{HOST}:{free_port()}" for _ in range(3))
    words = [tmp_path / word if word.endswith(".toml") else word for word in up_words]
    words += ["--listen", listen, "--http", http, "--broker-port", broker.partition(":")[2]]
    words += ["--data-dir", tmp_path / "data", *replicas.apply_flags]
    env = {"STEADYFLEET_COLLECT_URL": f"http://{listen}"}
    env["GENERIC_LOGGER_ENDPOINT"] = f"http://{listen}/v1/events"
    config, models = config_for(replicas, [HANDLER, "generic_api"]), replicas.models

    def start_up():
        return Service(words, f"http://{http}", tmp_path / "up.log", TMPDIR=str(tmp_path))

    def wait_until_cold(up, *names):
        def is_cold():
            reply = ask(f"http://{listen}/v1/cold")
            return reply.status == 200 and set(names) <= set(json.loads(reply.body)["models"])

        up.ready().wait_for(is_cold, f"{names} to be cold")
        clients.wait_for_more(5)  # The callback has heard of it by then.

    with LiteLLM(tmp_path, config, **env) as gateway, ThreadPoolExecutor() as pool:
        clients, stop = Clients(gateway), threading.Event()
        try:
            with start_up() as up:
                gateway.ready()
                steady = pool.submit(clients.send_until, stop)
                wait_until_cold(up, "rare", "acme/rare-8b")
                clients.send("rare")
                assert models["chat"].servers() + models["code"].servers() < POOL
                assert gateway.complete("misspelt").status == 400
                assert gateway.complete("chat", key="").status != 200

                processes = up.processes()
                up.kill()
                wait_until(lambda: gone(processes), "every part to end with `up`")
                clients.wait_for_more(5)

            with start_up() as up:
                wait_until_cold(up, "late")
                clients.send("late", stream=True)

                for word in ("run", "kafka.Kafka"):
                    up.part(word).kill()
                    up.wait_for(lambda: ask(f"{up.url}/readyz").status == 503, "it to be noticed")
                    up.ready()
                assert up.metric("steadyfleet_up_restarts_total", part="kafka") == 1
                assert (
                    ask(f"{up.url}/healthz").body == b"collect: ok\napply: ok\nrun: ok\nkafka: ok\n"
                )
                stop.set()
                steady.result()
                clients.send("chat")
                check_counts(up, broker, f"http://{listen}", clients.sent)

                stored = [
                    r for topic in topics(broker) for r in read_committed_if_ours(broker, topic)
                ]
                processes = up.processes()
                assert up.stop(60) == 0 and gone(processes)
        finally:
            stop.set()

    assert replicas.most_servers == POOL
    assert [model.dropped for model in models.values()] == [0, 0, 0, 0]
    assert sum(model.answered for model in models.values()) == len(clients.sent)
    files = [tmp_path / "up.log", *(tmp_path / "data").rglob("*.log")]
    for data in [*stored, *(path.read_bytes() for path in files)]:
        assert not any(word in data for word in CONTENT)
    assert not re.search("Traceback|Task was destroyed", (tmp_path / "up.log").read_text())


def read_committed_if_ours(broker, topic):
    """The records' bytes, decompressed. Kafka's own topics are searched in its files."""
    records = [] if topic.startswith("__") else read_committed(broker, topic)
    return [(record.key or b"") + (record.value or b"") for record in records]


def check_counts(up, broker, collect_url, sent):
    def served():
        return Counter(r["id"] for r in read_json(broker, REQUESTS) if r.get("outcome") == "served")

    def all_arrived():
        """The last request has come from the callback and from `generic_api`."""
        found = served()
        return found[sent[-1]] >= 2 and found.keys() >= set(sent)

    wait_until(all_arrived, "every request's events", pause=2)
    assert served().keys() == set(sent)
    held = {r["model"] for r in read_json(broker, REQUESTS) if r.get("outcome") == "held"}
    assert held == {"rare", "late"}
    # Once the fleet has counted this last record, it has counted all before it.
    assert ask(f"{collect_url}/v1/events", {"node": "the-last", "weight": 9}).status == 200
    summary = up.wait_for(lambda: "the-last" in (s := up.summary()).get("demand", {}) and s, "it")
    assert (summary["requests"], summary["rejected"]) == (len(sent) + 1, 0)

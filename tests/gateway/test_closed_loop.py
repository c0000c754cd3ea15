"""A real LiteLLM and no capacity given: the replicas follow the load, and nothing counts twice."""

import contextlib
import json

import pytest
import yaml

from steadyfleet import llm_work
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import closed_loop, vllm
from support.closed_loop import OUTPUT, POOL, PROMPT, TIMEOUT_SECONDS, USUAL_RATE, Load, two_models
from support.collecting import Service
from support.command import in_process
from support.kafka import read_json, unique
from support.litellm import LiteLLM, config_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
WORK = llm_work(PROMPT, OUTPUT)


@contextlib.contextmanager
def loaded(replicas, folder, *words):
    """The README's commands. Yields `up`, and the load on the gateway."""
    listen, http = f"{HOST}:{free_port()}", f"{HOST}:{free_port()}"
    settings, litellm = folder / "steadyfleet.toml", folder / "litellm.yaml"
    config = config_for(replicas, timeout=TIMEOUT_SECONDS, disable_cooldowns=True)
    litellm.write_text(yaml.safe_dump(config))
    in_process("init", litellm, "--servers", POOL, "--out", settings)
    words = ["up", "--config", settings, "--listen", listen, "--http", http, *words]

    def send(model, number):
        """Half of chat's requests are streamed, and none of code's."""
        stream = model == "chat" and number % 2 == 0
        reply = gateway.complete(model, PROMPT, OUTPUT, seconds=TIMEOUT_SECONDS + 2, stream=stream)
        return reply.status == 200 and b'"error"' not in reply.body

    with (
        LiteLLM(folder, config, STEADYFLEET_COLLECT_URL=f"http://{listen}") as gateway,
        Service([*words, *replicas.apply_flags], f"http://{http}", folder / "up.log") as up,
    ):
        assert up.ready() and gateway.ready().complete("chat").status == 200
        with Load(send) as load:
            yield up, load
        assert up.stop(60) == 0


def test_replicas_follow_the_load_with_no_capacity_given(broker, tmp_path):
    kafka = ["--broker", broker, "--group", group := unique("loop")]
    with two_models() as replicas, loaded(replicas, tmp_path, *kafka) as (up, load):
        closed_loop.check_that_replicas_follow_the_load(up, replicas, load)
        summary = up.summary()
    assert not summary["rejections"]
    assert all(move["explanation"] for move in read_json(broker, f"{group}.moves"))
    closed_loop.check_audit(broker, group)

    # The topic alone has the ready replicas too, so a replay learns the same capacities.
    words = [f"kafka://{broker}/{group}.requests", "--config", tmp_path / "steadyfleet.toml"]
    replayed = json.loads(in_process("replay", *words, "--json").stdout)["observed"]
    for name, seen in summary["observed"].items():
        assert replayed[name]["capacity"] == pytest.approx(seen["capacity"], rel=0.2)
        assert 0 < seen["start_time"] < closed_loop.START_SECONDS + 15
    capacities = {name: seen["capacity"] for name, seen in summary["observed"].items()}
    assert capacities == pytest.approx({"chat": WORK, "code": WORK}, rel=0.4)


def test_with_the_servers_metrics_too_nothing_counts_twice(broker, tmp_path):
    def enough():
        summary = up.summary()
        seen = summary.get("observed", {}).values()
        return len(seen) == 2 and all(each["finished"] >= 60 for each in seen) and summary

    kafka = ["--broker", broker, "--group", group := unique("both")]
    with (
        two_models() as replicas,
        vllm.Server(tmp_path, samples=None).scraping(f"{replicas.url}/targets").serve() as server,
        loaded(replicas, tmp_path, *kafka, "--prometheus", server.url) as (up, _),
    ):
        summary = up.wait_for(enough, "over a minute of requests", 240)
        answered = {name: model.answered for name, model in replicas.models.items()}
    records = read_json(broker, f"{group}.requests.observations")
    for name, seen in summary["observed"].items():
        assert answered[name] - 30 <= seen["finished"] <= answered[name] + 3
        assert 0.5 < summary["demand"][name] / (60 * USUAL_RATE * WORK) < 1.3
        assert sum(each.get("finished", 0) for each in records if each["observed"] == name) >= 30
    assert not summary["rejections"] and not summary["rejected_observations"]
    closed_loop.check_audit(broker, group)

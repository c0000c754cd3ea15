"""With a real LiteLLM as the only source and no capacity given, the replicas follow the load."""

import json

import pytest
import yaml

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import closed_loop
from support.closed_loop import OUTPUT, POOL, PROMPT, TIMEOUT_SECONDS, Load, two_models
from support.collecting import Service
from support.command import in_process
from support.kafka import read_json, unique
from support.litellm import LiteLLM, config_for


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_replicas_follow_the_load_with_no_capacity_given(broker, tmp_path):
    listen, http, group = f"{HOST}:{free_port()}", f"{HOST}:{free_port()}", unique("loop")
    settings, litellm = tmp_path / "steadyfleet.toml", tmp_path / "litellm.yaml"

    def send(model, number):
        """Half of chat's requests are streamed, and none of code's."""
        stream = model == "chat" and number % 2 == 0
        reply = gateway.complete(model, PROMPT, OUTPUT, seconds=TIMEOUT_SECONDS + 2, stream=stream)
        return reply.status == 200 and b'"error"' not in reply.body

    with two_models() as replicas:
        config = config_for(replicas, timeout=TIMEOUT_SECONDS, disable_cooldowns=True)
        litellm.write_text(yaml.safe_dump(config))
        in_process("init", litellm, "--servers", POOL, "--out", settings)
        words = ["up", "--config", settings, "--listen", listen, "--http", http]
        words += ["--broker", broker, "--group", group, *replicas.apply_flags]
        with (
            LiteLLM(tmp_path, config, STEADYFLEET_COLLECT_URL=f"http://{listen}") as gateway,
            Service(words, f"http://{http}", tmp_path / "up.log") as up,
        ):
            assert up.ready() and gateway.ready().complete("chat").status == 200
            with Load(send) as load:
                closed_loop.check_that_replicas_follow_the_load(up, replicas, load)
            summary = up.summary()
            assert up.stop(60) == 0

    work = PROMPT + 1.8 * OUTPUT + 0.003 * OUTPUT * (PROMPT + OUTPUT / 2)
    for seen in summary["observed"].values():
        assert seen["capacity"] == pytest.approx(work, rel=0.3)
        assert 0 < seen["start_time"] < closed_loop.START_SECONDS + 15
    assert not summary["rejections"]
    assert all(move["explanation"] for move in read_json(broker, f"{group}.moves"))
    closed_loop.check_audit(broker, group)

    # The topic alone has the ready replicas too, so a replay learns the same capacities.
    topic = f"kafka://{broker}/{group}.requests"
    replayed = json.loads(in_process("replay", topic, "--config", settings, "--json").stdout)
    for name, seen in summary["observed"].items():
        assert replayed["observed"][name]["capacity"] == pytest.approx(seen["capacity"], rel=0.2)

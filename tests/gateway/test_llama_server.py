"""Real model servers: `apply` starts `llama-server` for a request that LiteLLM holds."""

import json
import re

import pytest
import yaml

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.collecting import Service
from support.command import in_process
from support.kafka import read_json, unique
from support.litellm import LiteLLM, ask, config_for
from support.llama import LlamaServers

OUTPUT = 12


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_real_model_server_is_woken_from_zero(broker, tmp_path):
    listen, http, group = f"{HOST}:{free_port()}", f"{HOST}:{free_port()}", unique("llama")
    settings, litellm = tmp_path / "steadyfleet.toml", tmp_path / "litellm.yaml"
    (tmp_path / "own.toml").write_text('nodes."*".max = 1')

    def is_cold():
        reply = ask(f"http://{listen}/v1/cold")
        return reply.status == 200 and {"chat", "code"} <= set(json.loads(reply.body)["models"])

    def finished():
        observed = up.summary().get("observed", {})
        return {name: seen["finished"] for name, seen in observed.items()}

    with LlamaServers(tmp_path, "chat", "code") as servers:
        litellm.write_text(yaml.safe_dump(config := config_for(servers)))
        own = ["--config", tmp_path / "own.toml", "--servers=2"]
        in_process("init", litellm, *own, "--out", settings)
        words = ["up", "--config", settings, "--listen", listen, "--http", http]
        words += ["--broker", broker, "--group", group, *servers.apply_flags]
        with Service(words, f"http://{http}", tmp_path / "up.log") as up:
            up.ready().wait_for(is_cold, "both models to be cold")
            with LiteLLM(tmp_path, config, STEADYFLEET_COLLECT_URL=f"http://{listen}") as gateway:
                gateway.ready()
                assert not servers.running
                plain = gateway.complete("chat", 3, OUTPUT, temperature=0)
                assert plain.status == 200 and list(servers.running) == ["chat"], plain
                streamed = gateway.complete("code", 3, OUTPUT, temperature=0, stream=True)
                assert streamed.status == 200 and b"[DONE]" in streamed.body, streamed
                up.wait_for(lambda: finished() == {"chat": 1, "code": 1}, "both to be observed")
            summary = up.summary()
            assert up.stop(60) == 0

    answer = json.loads(plain.body)
    text = answer["choices"][0]["message"]["content"]
    assert re.fullmatch(f"[a-z]{{{OUTPUT}}}", text)
    assert b"".join(re.findall(rb'"content": ?"(\w+)"', streamed.body)).decode() == text
    assert servers.calls == [("chat", 1), ("code", 1)]
    events = read_json(broker, f"{group}.requests")
    assert [each["model"] for each in events if each.get("outcome") == "held"] == ["chat", "code"]
    served = [each for each in events if each.get("outcome") == "served"]
    tokens = answer["usage"]["prompt_tokens"], OUTPUT
    assert [(each["prompt_tokens"], each["output_tokens"]) for each in served] == [tokens] * 2
    assert [(seen["ready"], seen["failed"]) for seen in summary["observed"].values()] == [
        (1, 0)
    ] * 2

"""With a real Prometheus as the only source and no capacity given, the replicas follow the load."""

import json

import pytest

from steadyfleet import llm_work
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import closed_loop, prometheus, vllm
from support.closed_loop import OUTPUT, POOL, PROMPT, TIMEOUT_SECONDS, Load, two_models
from support.collecting import Service
from support.command import in_process
from support.kafka import unique, wait_until
from support.litellm import ask

ALIASES = """
nodes.chat.aliases = ["acme/chat-8b"]
nodes.code.aliases = ["acme/code-8b"]
"""


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_replicas_follow_the_load_with_no_query_and_no_capacity(broker, tmp_path):
    http, group, settings = f"{HOST}:{free_port()}", unique("loop"), tmp_path / "steadyfleet.toml"
    (tmp_path / "own.toml").write_text(ALIASES)

    def send(model, _):
        """There is no gateway, so nothing counts the requests whose clients give up."""
        body = {"messages": [{"content": "word " * PROMPT}], "max_tokens": OUTPUT}
        url = f"{replicas.api_base(model)}/chat/completions"
        return ask(url, body, seconds=TIMEOUT_SECONDS).status == 200

    with (
        two_models() as replicas,
        vllm.Server(tmp_path, samples=None).scraping(f"{replicas.url}/targets").serve() as server,
        Load(send) as load,
    ):
        scraped = "count(vllm:prompt_tokens_total offset 20s > 0)"
        wait_until(lambda: prometheus.query(server.address, scraped), "scrapes", pause=1)
        own = ["--config", tmp_path / "own.toml", "--servers", POOL]
        in_process("init", server.url, *own, "--out", settings)
        words = ["up", "--config", settings, "--http", http, "--broker", broker, "--group", group]
        words += ["--topic", f"{group}.observations", *replicas.apply_flags]
        with Service(words, f"http://{http}", tmp_path / "up.log") as up:
            closed_loop.check_that_replicas_follow_the_load(up.ready(), replicas, load)
            summary = up.summary()
            assert up.stop(60) == 0
        done = in_process("replay", server.url, "--config", settings, "--query-start=1h", "--json")

    true = llm_work(PROMPT, OUTPUT)
    for observed in (summary["observed"], json.loads(done.stdout)["observed"]):
        assert observed.keys() == replicas.models.keys()
        assert all(abs(seen["capacity"] / true - 1) < 0.3 for seen in observed.values()), observed
        assert all(seen["failed"] for seen in observed.values())
    assert not summary["rejections"]
    closed_loop.check_audit(broker, group)

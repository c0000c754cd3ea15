"""Observations and `init`'s query on what a real LiteLLM exports as requests fail."""

import json
import re
import time
import tomllib

import pytest

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.prometheus.observed.observer import Observer
from steadyfleet_pipeline.settings.config import load
from support import prometheus, vllm
from support.collecting import CollectInMemory
from support.command import in_process, parsed
from support.kafka import wait_until
from support.litellm import HANDLER, KEY, LiteLLM, ask
from support.raw_http import answering

COMPLETION = {
    "choices": [{"finish_reason": "stop", "message": {"role": "assistant", "content": "hi"}}],
    "usage": {"prompt_tokens": 450, "completion_tokens": 150, "total_tokens": 600},
}


def backend(request):
    """Answers with the status that its path begins with."""
    status, body = request.split("/")[1], json.dumps(COMPLETION)
    time.sleep(0.05)  # Closing before the request's body has come would reset the connection.
    head = f"HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Type: application/json"
    return [f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()]


def exported(folder, rounds):
    """LiteLLM's metrics after each of these lists of (model, key)."""
    with answering(backend) as server, CollectInMemory() as collect:
        collect.cold_models, collect.options.hold_requests = {"held"}, 0
        bases = {"chat": "200", "busy": "429", "down": "503", "misused": "400"}
        bases = {name: f"{server.url}/{status}" for name, status in bases.items()}
        bases["cold"] = bases["held"] = f"http://{HOST}:{free_port()}"
        models = [
            {
                "model_name": name,
                "litellm_params": {"model": f"hosted_vllm/a/{name}", "api_base": at},
            }
            for name, at in bases.items()
        ]
        settings = {
            "callbacks": ["prometheus", HANDLER],
            "require_auth_for_metrics_endpoint": False,
        }
        config = {"model_list": models, "litellm_settings": settings}
        config |= {"router_settings": {"num_retries": 0}, "general_settings": {"master_key": KEY}}

        def metrics():
            return ask(f"{gateway.url}/metrics/").body.decode()

        def counted():
            total = r"^litellm_proxy_total_requests_metric_total.* (\S+)$"
            return sum(map(float, re.findall(total, metrics(), re.M))) == asked

        with LiteLLM(folder, config, STEADYFLEET_COLLECT_URL=collect.url) as gateway:
            gateway.ready()
            asked = 0
            for requests in rounds:
                for model, key in requests:
                    gateway.complete(model, key=key)
                asked += len(requests)
                wait_until(counted, "the counts")
                yield metrics()


@pytest.mark.slow
def test_each_failure_for_want_of_replicas_counts_and_no_other(tmp_path):
    chat = ("chat", KEY)
    models = ("cold", "held", "busy", "down", "down", "misused", "unknown")
    others = [(model, KEY) for model in models]
    rounds = [[chat], [chat, *others, ("chat", "sk-wrong")], [chat, ("cold", KEY)]]
    pages = list(exported(tmp_path, rounds))

    def samples(start):
        for scrape in range(60):  # Each page is scraped for ten minutes.
            for line in pages[scrape // 20].splitlines():
                if re.match(r"litellm_\w+_total\b", line):
                    yield f"{line} {start + 30 * scrape}\n"

    with vllm.Server(tmp_path, samples=samples).serve() as server:
        in_process("init", server.url, *server.between(5, 25), "--out", out := tmp_path / "a.toml")
        query = tomllib.loads(out.read_text())["query"]
        bounds = {"start": server.at(5), "end": server.at(25), "step": 60}
        found = prometheus.api(server.address, "query_range", query=query, **bounds)["result"]
        observer = Observer(load(parsed("follow")), server.url)
        observer.resume(1000 * (server.start + 300), {})
        records = list(observer.read(1000 * (server.start + 1500)))
    failed = {
        (series["metric"]["requested_model"], (at - server.start) // 60): 60 * float(value)
        for series in found
        for at, value in series["values"]
        if "failed" in series["metric"] and float(value)
    }
    expected = {("cold", 10): 1, ("held", 10): 1, ("busy", 10): 1, ("down", 10): 2, ("cold", 20): 1}
    assert failed == {key: 600 * count for key, count in expected.items()}
    minutes = ((each, (each.time // 1000 - server.start) // 60) for each in records)
    assert {(each.observed, at): each.failed for each, at in minutes if each.failed} == expected

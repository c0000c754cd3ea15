"""`init`'s query on what a real LiteLLM exports, as it serves and fails requests."""

import json
import re
import time
import tomllib

import pytest

from steadyfleet_pipeline.http_client import Request
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import prometheus, vllm
from support.command import in_process
from support.kafka import wait_until
from support.programs import isolated, program
from support.raw_http import answering

KEY = "sk-only-for-this-test-0123456789"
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
    with answering(backend) as server:
        bases = {"chat": "200", "busy": "429", "down": "503", "misused": "400"}
        bases = {name: f"{server.url}/{status}" for name, status in bases.items()}
        bases["cold"] = f"http://{HOST}:{free_port()}"
        models = [
            {
                "model_name": name,
                "litellm_params": {"model": f"hosted_vllm/a/{name}", "api_base": at},
            }
            for name, at in bases.items()
        ]
        settings = {"callbacks": ["prometheus"], "require_auth_for_metrics_endpoint": False}
        config = {"model_list": models, "litellm_settings": settings}
        config |= {"router_settings": {"num_retries": 0}, "general_settings": {"master_key": KEY}}
        (folder / "litellm.yaml").write_text(json.dumps(config))
        words = ["--config", f"{folder}/litellm.yaml", "--host", HOST, "--port", str(free_port())]
        child = Child([program("litellm"), *words], folder / "litellm.log", env=isolated())
        address, asked = f"{HOST}:{words[-1]}", 0

        def counted():
            text = prometheus.get(address, "/metrics/")
            counts = re.findall(r"^litellm_proxy_total_requests_metric_total.* (\S+)$", text, re.M)
            return sum(map(float, counts)) == asked

        try:
            wait_until(lambda: prometheus.get(address, "/metrics/"), "LiteLLM", seconds=180)
            for requests in rounds:
                for model, key in requests:
                    body = {"model": model, "messages": [{"role": "user", "content": "a"}]}
                    headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
                    url = f"http://{address}/v1/chat/completions"
                    Request(url, 60, 1 << 20, headers, json.dumps(body).encode()).send_blocking()
                asked += len(requests)
                wait_until(counted, "the counts")
                yield prometheus.get(address, "/metrics/")
        finally:
            child.kill()


@pytest.mark.slow
def test_the_query_counts_each_failure_for_want_of_replicas_and_no_other(tmp_path):
    chat = ("chat", KEY)
    others = [(model, KEY) for model in ("cold", "busy", "down", "down", "misused", "unknown")]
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
    failed = {
        (series["metric"]["requested_model"], (at - server.start) // 60): 60 * float(value)
        for series in found
        for at, value in series["values"]
        if "failed" in series["metric"] and float(value)
    }
    assert failed == {("cold", 10): 600, ("busy", 10): 600, ("down", 10): 1200, ("cold", 20): 600}

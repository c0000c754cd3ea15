"""The simulated replicas, on which other tests rely."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

from prometheus_client.parser import text_string_to_metric_families

from support.kafka import wait_until
from support.litellm import ask
from support.replicas import Model, Replicas

REQUEST = {"messages": [{"role": "user", "content": "one two three"}], "max_tokens": 2}


def test_a_full_batch_makes_requests_wait_and_the_metrics_show_it():
    chat = Model("acme/chat-8b", replicas=1, batch=2, token_seconds=1)
    with Replicas(chat=chat) as replicas, ThreadPoolExecutor(3) as pool:
        (target,) = json.loads(ask(f"{replicas.url}/targets").body)

        def metrics(*names):
            page = ask(replicas.url + target["labels"]["__metrics_path__"]).body.decode()
            samples = [s for family in text_string_to_metric_families(page) for s in family.samples]
            assert {sample.labels["model_name"] for sample in samples} == {"acme/chat-8b"}
            return [next(s.value for s in samples if s.name == f"vllm:{name}") for name in names]

        url = f"{replicas.api_base('chat')}/chat/completions"
        replies = pool.map(lambda _: ask(url, REQUEST).status, range(3))
        wait_until(lambda: metrics("num_requests_running", "num_requests_waiting") == [2, 1])
        assert list(replies) == [200] * 3
        assert metrics("prompt_tokens_total", "generation_tokens_total") == [9, 6]


def test_a_replica_serves_only_once_it_has_started():
    with Replicas(chat=Model("acme/chat-8b", start_seconds=math.inf)) as replicas:
        ask(f"{replicas.url}/scale", {"node": "chat", "servers": 2})
        observed = json.loads(ask(f"{replicas.url}/observe").body)
        assert observed == {"nodes": {"chat": {"servers": 2, "ready": 0}}}
        assert ask(f"{replicas.api_base('chat')}/chat/completions", REQUEST).status is None

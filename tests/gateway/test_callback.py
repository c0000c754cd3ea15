"""The callback in a real LiteLLM, with the server of `collect` and no Kafka."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.collecting import CONTENT, CollectInMemory
from support.kafka import wait_until
from support.litellm import HANDLER, KEY, LiteLLM, ask, config_for
from support.replicas import ANSWER_WORD, Model, Replicas

TOKEN = "a-token"
STATES = {"held", "waiting", "running", "unstreamed"}
LIMITER = """
from fastapi import HTTPException
import litellm
from litellm.integrations.custom_logger import CustomLogger

class Limiter(CustomLogger):
    async def async_pre_call_hook(self, user_api_key_dict, cache, data, call_type):
        if data.get("user") == "over-its-limit":
            raise HTTPException(429, "Rate limit exceeded")

handler = Limiter()
"""
"""It comes after our callback, as LiteLLM's own limits do, which need a database."""


@pytest.fixture(scope="module")
def replicas():
    models = {
        "chat": Model("acme/chat-8b", replicas=1),
        "slow": Model("acme/slow-8b", replicas=1, token_seconds=0.5),
        "down": Model("acme/down-8b"),
        "primary": Model("acme/primary-70b"),
    }
    with Replicas(**models) as running:
        yield running


@pytest.fixture(scope="module")
def server():
    with CollectInMemory(TOKEN) as running:
        yield running


@pytest.fixture(scope="module")
def gateway(replicas, server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("litellm")
    (folder / "limiter.py").write_text(LIMITER)
    config = config_for(replicas, [HANDLER, "limiter.handler"], fallbacks=[{"primary": ["chat"]}])
    env = {"STEADYFLEET_COLLECT_URL": server.url, "STEADYFLEET_COLLECT_TOKEN": TOKEN}
    with LiteLLM(folder, config, **env) as running:
        assert running.ready().complete("chat").status == 200
        wait_until(lambda: ends(server), "the first request's end")
        yield running


@pytest.fixture
def collect(server, gateway):
    server.records, server.observations = [], []
    yield server
    server.options.hold_time, server.options.hold_requests = 300_000, 1000
    make_cold(server, gateway)
    assert not any(word in json.dumps(vars(server), default=repr).encode() for word in CONTENT)


def make_cold(collect, gateway, *models):
    """The callback asks again once it has taken an answer in, so two answers prove that it has."""
    asked, collect.cold_models = [], set(models)
    tell = type(collect).cold
    collect.cold = lambda now: asked.append(time.monotonic()) or tell(collect, now)
    wait_until(lambda: len(asked) >= 4, "the callback to ask", pause=0.05)
    del collect.cold


def ends(collect):
    return [record for record in collect.records if record["outcome"] != "held"]


def life(collect, requests=1):
    """The outcomes so far, once this many requests have ended."""
    wait_until(lambda: len(ends(collect)) >= requests, f"{requests} ends", 40)
    return [record["outcome"] for record in collect.records]


def held(collect):
    return sum(record["outcome"] == "held" for record in collect.records)


def wait_for_open(collect, model, **counts):
    def last():
        reports = [each for each in collect.observations if each["observed"] == model]
        return reports and {key: reports[-1][key] for key in reports[-1].keys() & STATES}

    wait_until(lambda: last() == counts, f"{model} to have {counts}")


def test_open_requests_are_reported_and_so_are_idle_models(gateway, collect, replicas, monkeypatch):
    monkeypatch.setattr(replicas.models["slow"], "prompt_token_seconds", 0.6)
    before = time.time() * 1000
    with ThreadPoolExecutor() as pool:
        stream = {"stream": True, "stream_options": {"include_usage": True}}
        reply = pool.submit(gateway.complete, "slow", prompt=7, output=9, **stream)
        pool.submit(gateway.complete, "slow", prompt=7, output=9)
        wait_for_open(collect, "slow", waiting=1, unstreamed=1)
        wait_for_open(collect, "slow", running=1, unstreamed=1)
        assert reply.result().body.count(ANSWER_WORD.encode()) == 9
    wait_for_open(collect, "slow")
    wait_for_open(collect, "down")
    assert len({each["gateway"] for each in collect.observations}) == 1
    assert life(collect, 2) == ["served", "served"]
    (end,) = (each for each in collect.records if "first_token" in each)
    assert end["id"] == reply.result().headers["x-litellm-call-id"]
    assert before <= end["arrived"] <= end["first_token"] - 4000 <= end["ended"] - 7000
    assert (end["model"], end["backend"]) == ("slow", "acme/slow-8b")
    assert (end["prompt_tokens"], end["output_tokens"]) == (7, 9)


def test_cached_tokens_are_reported(gateway, collect):
    messages = [{"role": "system", "content": "be very brief"}, {"role": "user", "content": "hi"}]
    for _ in range(2):
        assert gateway.complete("chat", messages=messages).status == 200
    life(collect, 2)
    assert [(e["prompt_tokens"], e["cached_tokens"]) for e in ends(collect)] == [(4, 0), (4, 3)]
    assert not any("first_token" in record for record in collect.records)


def test_retries_end_once(gateway, collect, replicas):
    before = replicas.models["down"].dropped
    assert gateway.complete("down", num_retries=1).status == 500
    assert replicas.models["down"].dropped >= before + 2
    assert life(collect) == ["failed"]


def test_a_fallback_names_both_models(gateway, collect):
    assert gateway.complete("primary").status == 200
    assert life(collect) == ["served"]
    assert (ends(collect)[0]["model"], ends(collect)[0]["answered_by"]) == ("primary", "chat")


@pytest.mark.parametrize(
    ("asked", "outcome"),
    [
        ({"model": "misspelt"}, "unknown_model"),
        ({"model": "chat", "key": ""}, "bad_key"),
        ({"model": "slow", "timeout": 0.2}, "failed"),
        ({"model": "chat", "no-log": True}, "served"),
    ],
)
def test_each_kind_of_end(gateway, collect, asked, outcome):
    gateway.complete(**asked)
    assert life(collect)[-1] == outcome
    assert len(ends(collect)) == 1


def test_a_request_ends_when_its_client_has_left(gateway, collect, replicas):
    replicas.models["slow"].prompt_token_seconds = 1
    try:
        assert gateway.complete("slow", prompt=3, stream=True, seconds=1).status is None
        assert life(collect)[-1] in ("cancelled", "served")
    finally:
        replicas.models["slow"].prompt_token_seconds = 0


def test_a_health_check_is_no_demand(gateway, collect):
    ask(f"{gateway.url}/health?model=chat", headers={"Authorization": f"Bearer {KEY}"})
    assert life(collect) == ["health_check"]


def test_a_request_waits_until_its_model_is_ready_and_others_do_not(gateway, collect):
    make_cold(collect, gateway, "chat")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(gateway.complete, "chat")
        wait_until(lambda: held(collect), "the request to be held")
        assert gateway.complete("slow", output=2).status == 200
        wait_for_open(collect, "chat", held=1)
        assert not waiting.done()
        collect.cold_models = set()
        assert waiting.result().status == 200
    life(collect, 2)
    assert [r["outcome"] for r in collect.records if r["model"] == "chat"] == ["held", "served"]


@pytest.mark.parametrize("stream", [False, True])
def test_a_held_request_ends_when_its_client_has_left(gateway, collect, stream):
    make_cold(collect, gateway, "chat")
    assert gateway.complete("chat", stream=stream, seconds=1).status is None
    assert life(collect) == ["held", "cancelled"]


def test_a_wait_that_is_too_long_ends_in_503(gateway, collect):
    collect.options.hold_time = 1000
    make_cold(collect, gateway, "chat")
    began, reply = time.monotonic(), gateway.complete("chat", stream=True)
    assert time.monotonic() - began >= 1
    assert (reply.status, reply.headers["Retry-After"]) == (503, "15")
    assert b"none became ready in time" in reply.body
    assert life(collect) == ["held", "failed"]


def test_beyond_the_limit_a_request_gets_503_or_its_fallback(gateway, collect):
    collect.options.hold_requests = 2
    make_cold(collect, gateway, "slow", "primary")
    with ThreadPoolExecutor() as pool:
        waiting = [pool.submit(gateway.complete, "slow", output=1) for _ in range(2)]
        wait_until(lambda: held(collect) == 2, "two requests to be held")
        reply = gateway.complete("slow")
        assert (reply.status, reply.headers["Retry-After"]) == (503, "15")
        assert gateway.complete("primary").status == 200
        assert not any(each.done() for each in waiting)
        collect.cold_models = set()
        assert [each.result().status for each in waiting] == [200, 200]
    life(collect, 4)


def test_a_caller_over_its_rate_limit_is_not_held_and_wakes_nothing(gateway, collect):
    make_cold(collect, gateway, "chat")
    assert gateway.complete("chat", user="over-its-limit").status == 429
    assert life(collect) == ["rate_limited"]


def test_while_collect_is_down_requests_pass_and_their_events_are_kept(gateway, collect):
    make_cold(collect, gateway, "chat")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(gateway.complete, "chat")
        wait_until(lambda: held(collect), "the request to be held")
        collect.stop()
        try:
            assert waiting.result().status == gateway.complete("chat").status == 200
        finally:
            collect.start()
    life(collect, 2)
    assert [record["outcome"] for record in ends(collect)] == ["served", "served"]


def test_while_collect_hangs_requests_pass(gateway, collect):
    make_cold(collect, gateway, "chat")
    with collect.frozen():
        assert gateway.complete("chat", seconds=30).status == 200
    assert life(collect)[-1] == "served"


def test_events_are_sent_again_until_kafka_confirms_them(gateway, collect):
    collect.confirms = False
    try:
        assert gateway.complete("chat").status == 200
        wait_until(lambda: len(collect.records) >= 2, "a batch to come again")
    finally:
        collect.confirms = True
    life(collect)
    assert len({record["id"] for record in collect.records}) == 1
    assert TOKEN not in gateway.output()

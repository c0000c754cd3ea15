"""Metrics as vLLM, SGLang and LiteLLM export them, in episodes that one Prometheus holds in turn.

Names and labels are those of vLLM 0.11 and 0.36, SGLang 0.5 and 1.0, and LiteLLM 1.108. Each
episode lasts 40 minutes, with a scrape every 30 s. A value may be a function of the minute.
"""

import json
import random

MINUTES = 40
SLOT = 60
"""The minutes from one episode's start to the next."""
SCRAPES = range(2 * MINUTES + 1)


def gauge(name, labels, value, absent=()):
    """(name, labels, samples by scrape). It has no samples in the minutes of `absent`."""
    values = {n: value(n / 2) if callable(value) else value for n in SCRAPES}
    return name, labels, {n: each for n, each in values.items() if n // 2 not in absent}


def counter(name, labels, per_second, absent=()):
    return gauge(name, labels, lambda minute: 1e6 + 60 * per_second * minute, absent)


def vllm(model, pod, prompt, output, waiting=0, deferred=None, received=0, absent=(), **more):
    """With `deferred`, it is of a version that has the reasons and the sources."""
    labels = {"model_name": model, "engine": "0", "instance": pod, **more}
    yield counter("vllm:prompt_tokens_total", labels, prompt, absent)
    yield counter("vllm:generation_tokens_total", labels, output, absent)
    finished = labels | {"finished_reason": "stop"}
    yield counter("vllm:request_success_total", finished, (prompt + output) / 600, absent)
    yield counter("vllm:prefix_cache_hits_total", labels, prompt / 3, absent)
    yield gauge("vllm:num_requests_waiting", labels, waiting + (deferred or 0), absent)
    yield gauge("vllm:num_requests_running", labels, 8, absent)
    if deferred is not None:
        for reason, count in (("capacity", waiting), ("deferred", deferred)):
            yield gauge("vllm:num_requests_waiting_by_reason", labels | {"reason": reason}, count)
        sources = {"local_compute": prompt - received, "external_kv_transfer": received}
        for source, rate in (sources | {"local_cache_hit": 0}).items():
            yield counter("vllm:prompt_tokens_by_source_total", labels | {"source": source}, rate)


def sglang(model, pod, prompt, output, waiting=0, role="unified", **more):
    """A replica with two data-parallel ranks and priority scheduling."""
    labels = {"model_name": model, "engine_type": role, "instance": pod, **more}
    for streaming in ("true", "false"):
        own = labels | {"is_streaming": streaming, "priority": "1"}
        yield counter("sglang:prompt_tokens_total", own, prompt / 2)
        yield counter("sglang:generation_tokens_total", own, output / 2)
        yield counter("sglang:num_requests_total", own, (prompt + output) / 1200)
    for rank in "01":
        own = labels | {"dp_rank": rank, "tp_rank": "0", "pp_rank": "0", "moe_ep_rank": "0"}
        for priority, count in (
            ({}, waiting),
            ({"priority": "1"}, waiting),
            ({"priority": "2"}, 0),
        ):
            yield gauge("sglang:num_queue_reqs", own | priority, count)


def litellm(asked, model, per_second, **more):
    labels = {"requested_model": asked, "model": model, "instance": "gateway:4000", **more}
    yield counter("litellm_total_tokens_metric_total", labels, per_second)


def failed(asked, status, kind, times, instance="gateway:4000"):
    """A series that begins with its first failure. `times` are the minutes of the failures."""
    labels = {"requested_model": asked, "exception_status": status, "exception_class": kind}
    yield gauge(
        "litellm_proxy_failed_requests_metric_total",
        labels | {"instance": instance},
        lambda minute: sum(time <= minute for time in times),
        absent=range(min(times)),
    )


def ha_pair():
    """Two clusters with the same pods' names, each scraped by both servers of a pair."""
    for cluster in ("east", "west"):
        for copy in ({"scraper": "a", "prometheus_pod": "p-0"}, {"scraper": "b"}):
            yield from vllm("chat", "chat-0", 700, 300, waiting=4, cluster=cluster, **copy)


def workers_in_turn():
    """Those of the gateway. `code` only restarts, every four minutes."""
    choice = random.Random(1).choice
    labels = {"requested_model": "chat", "instance": "gateway:4000"}
    total = lambda minute: choice([1e6, 3e5]) + 3000 * minute  # noqa: E731
    yield gauge("litellm_total_tokens_metric_total", labels, total)
    for name, labels, samples in vllm("code", "code-0", 75, 25, absent=range(20)):
        yield name, labels, {n: 1000 * (1 + n % 8) for n in samples}


def two_names():
    """`chat` is `acme/chat-8b`. `cold` has no replica, and `gpt` is not in the pool."""
    yield from vllm("acme/chat-8b", "chat-0", 900, 300, waiting=2)
    yield from vllm("code", "code-0", 90, 30)
    yield from litellm("chat", "acme/chat-8b", 1200)
    yield from litellm("code", "code", 120)
    yield from litellm("gpt", "gpt-5", 5000)
    yield from failed("gpt", "429", "Openai.RateLimitError", range(5, 30))
    yield from failed("cold", "500", "Hosted_vllm.InternalServerError", [12])
    yield from failed("chat", "429", "RouterRateLimitError", [15, 15, 16])
    yield from failed("chat", "503", "HTTPException", [18])
    yield from failed("chat", "408", "Timeout", [20] * 900)
    yield gauge("up", {"instance": "gateway:4000"}, 1)
    yield from failed("code", "429", "HTTPException", range(5, 30))
    yield from failed("code", "400", "Hosted_vllm.BadRequestError", range(5, 30))
    yield from failed("other", "500", "Exception", range(5, 30))


def litellm_alone():
    yield from (each for each in two_names() if not each[0].startswith("vllm"))
    # This gateway has run for a long time, and is first scraped now.
    yield from failed("chat", "500", "Timeout", [25] * 900, instance="old:4000")


def names_that_nothing_joins():
    yield from vllm("acme/chat-8b", "chat-0", 900, 300, waiting=2)
    yield from vllm("code", "code-0", 900, 300, waiting=2)


def prefill_and_decode():
    """Only the sources tell `new`'s replicas apart. Requests for `lora` wait for their adapter."""
    yield from vllm("new", "10.0.0.1", 800, 0, deferred=0)
    yield from vllm("new", "10.0.0.2", 800, 200, deferred=3, received=800)
    yield from vllm("lora", "10.0.0.3", 30, 20, deferred=5)
    yield from vllm("full", "10.0.0.4", 300, 200, waiting=1, deferred=5)
    yield from vllm("old", "10.0.0.5", 400, 200, waiting=1)


def both_servers_with_roles():
    yield from vllm("old", "10.0.0.1", 800, 1, llm_d_ai_role="prefill")
    yield from vllm("old", "10.0.0.2", 800, 200, llm_d_ai_role="decode")
    yield from sglang("split", "10.0.0.3", 500, 1, role="prefill")
    yield from sglang("split", "10.0.0.4", 500, 100, role="decode")
    for pod in ("10.0.0.5", "10.0.0.6"):
        for copy in "ab":
            yield from sglang("whole", pod, 300, 100, waiting=3, replica=copy)


def absences():
    """`blip` fails its scrapes for a while, `lost` for good, and `gone` is no target any more."""
    for model, absent in (
        ("blip", range(10, 13)),
        ("lost", range(20, 41)),
        ("gone", range(20, 41)),
    ):
        yield from vllm(model, model, 3, 1, absent=absent)
        up = lambda minute, absent=absent: int(minute // 1 not in absent)  # noqa: E731
        # Prometheus marks a removed target at once. Without the mark, `up` lasts 5 minutes.
        yield gauge("up", {"instance": model}, up, range(15, 41) if model == "gone" else ())
    yield from vllm("steady", "steady", 3, 1)


def other_gateways():
    for kind, rate in (("input", 20), ("output", 20)):
        labels = {"gen_ai_request_model": "m", "gen_ai_token_type": kind}
        yield counter("gen_ai_client_token_usage_sum", labels, rate)
        yield counter("gen_ai_client_token_usage_count", labels, 0.1)
    for error in ("APIConnectionError", "400"):
        labels = {"gen_ai_request_model": "cold", "error_type": error}
        yield gauge("gen_ai_client_operation_duration_seconds_count", labels, 1, range(12))


def envoy():
    yield counter("envoy_cluster_upstream_rq_total", {"envoy_cluster_name": "m"}, 3)
    yield counter("envoy_cluster_upstream_rq_total", {"envoy_cluster_name": "cold"}, 0)
    name = "envoy_cluster_upstream_cx_none_healthy"
    yield gauge(name, {"envoy_cluster_name": "cold"}, lambda minute: 7 + 2 * (minute >= 12))


def replica(model, pod, finished, absent=(), waiting=0, **more):
    """`finished` gives its counter of requests, each with 100 tokens of prompt and 10 of output."""
    labels = {"model_name": model, "instance": pod, **more}
    for name, each in (("prompt_tokens", 100), ("generation_tokens", 10), ("request_success", 1)):
        yield gauge(f"vllm:{name}_total", labels, lambda m, n=each: n * finished(m), absent)
    yield gauge("vllm:num_requests_waiting", labels, waiting, absent)


def comings_and_goings():
    """Each replica finishes 20 requests a minute."""

    def usual(minute):
        return 5000 + 20 * minute

    def restarted(minute):
        return usual(minute) if minute < 15 else 20 * (minute - 14.5)

    yield from replica("reset", "a", restarted)
    yield from replica("pair", "b", restarted, range(25, 41), prometheus_replica="0")
    # This copy is a little behind, and its server is down for a while.
    behind = lambda minute: restarted(minute) - 3 * (minute < 15)  # noqa: E731
    yield from replica("pair", "b", behind, range(8, 11), prometheus_replica="1")
    yield from replica("grows", "c", usual)
    yield from replica("grows", "new", lambda minute: 7 + 20 * (minute - 10), range(10))
    yield from replica("grows", "old", usual, range(20))
    yield from replica("shrinks", "d", usual)
    yield from replica("shrinks", "e", usual, range(20, 41))
    yield from replica("ends", "f", usual, range(20, 41))
    yield from replica("unscraped", "g", usual, range(10, 25))
    yield gauge("up", {"instance": "g"}, lambda minute: int(not 10 <= minute < 25))


def ranks():
    """`wide` spans two hosts. `dp` has two engines of two ranks each, also on two hosts."""
    for model, dp_ranks in (("wide", [{}] * 4), ("dp", [{"dp_rank": n} for n in "0011"])):
        for rank, dp_rank in enumerate(dp_ranks):
            labels = {"model_name": model, "instance": f"{model}-{rank // 2}", **dp_rank}
            for stage in "01":
                own = labels | {"tp_rank": str(rank), "pp_rank": stage}
                yield gauge("sglang:num_queue_reqs", own, 3)
                yield gauge("sglang:num_running_reqs", own, 5)


def histogram(name, labels, a_minute):
    """`a_minute` has how many values fall into each bucket."""
    below = 0
    for bound, count in a_minute.items():
        below += count
        yield counter(f"{name}_seconds_bucket", labels | {"le": bound}, below / 60)


def latencies():
    """Each model finishes 100 requests a minute, and 10 clients leave."""
    for model, waiting in (("first", 4), ("token", 0), ("request", 0), ("none", 0)):
        labels = {"model_name": model, "instance": model}
        yield from replica(model, model, lambda minute: 100 * minute, waiting=waiting)
        yield counter("vllm:request_success_total", labels | {"finished_reason": "abort"}, 1 / 6)
        times = {"1.0": 50, "5.0": 40, "10.0": 6, "+Inf": 4}
        yield from histogram("vllm:time_to_first_token", labels, times)
        yield from histogram("vllm:inter_token_latency", labels, {"0.1": 800, "+Inf": 200})
        if model == "request":
            name = "vllm:request_time_per_output_token"
            yield from histogram(name, labels, {"0.1": 94, "+Inf": 6})


def clients_that_leave():
    """Of 30 requests a minute that get a first token, 20 finish. No counter has the others."""
    for model, waiting in (("queue", 4), ("room", 0)):
        labels = {"model_name": model, "instance": model}
        for name, a_minute in (("prompt_tokens", 3000), ("generation_tokens", 300)):
            yield counter(f"vllm:{name}_total", labels, a_minute / 60)
        yield gauge("vllm:time_to_first_token_seconds_count", labels, lambda minute: 30 * minute)
        yield gauge("vllm:request_success_total", labels, lambda minute: 20 * minute)
        yield gauge("vllm:num_requests_waiting", labels, waiting)
        yield gauge("vllm:num_requests_running", labels, 2)


def a_full_model():
    """From minute 10, the one replica of `chat` serves all that it can, and its queue is long."""
    served = lambda minute: 60 * minute + 60 * max(minute - 10, 0)  # noqa: E731
    waiting = lambda minute: min(240 * max(minute - 10, 0), 240)  # noqa: E731
    yield from replica("chat", "chat-0", served, waiting=waiting)
    for pod in range(3):
        yield from replica("code", f"code-{pod}", lambda minute: 4 * minute)


AWKWARD = ['a"b\\c', "x*", "x[1]", "xy", "] # é"]


def awkward_names():
    for index, model in enumerate(AWKWARD, 1):
        for name, labels, samples in vllm(model, f"pod-{index}", index, index, waiting=1):
            yield name.replace(":", "_"), labels, {n: samples[n] for n in SCRAPES[::2]}


EPISODES = [
    *(ha_pair, workers_in_turn, two_names, names_that_nothing_joins, prefill_and_decode),
    *(both_servers_with_roles, absences, other_gateways, envoy, awkward_names),
    *(litellm_alone, comings_and_goings, ranks, latencies, clients_that_leave, a_full_model),
]


def first_minute(episode):
    return SLOT * EPISODES.index(episode)


def exposition(start):
    lines = {}
    for episode in EPISODES:
        for name, labels, samples in episode():
            pairs = (
                f"{key}={json.dumps(text, ensure_ascii=False)}" for key, text in labels.items()
            )
            series, at = f"{name}{{{','.join(pairs)}}}", start + 60 * first_minute(episode)
            own = lines.setdefault(series, [])
            own += (f"{series} {value} {at + 30 * n}\n" for n, value in samples.items())
    return (line for own in lines.values() for line in own)

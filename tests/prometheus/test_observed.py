"""Observations from a real Prometheus. Each episode is read from its minute 5 to its minute 35."""

import json
import random
from collections import defaultdict
from itertools import pairwise

import msgspec
import pytest

from steadyfleet import llm_work
from steadyfleet_pipeline.prometheus.client import Prometheus, Series
from steadyfleet_pipeline.prometheus.observed.counters import Total
from steadyfleet_pipeline.prometheus.observed.observer import Observer
from steadyfleet_pipeline.settings.config import load
from support import exporters, vllm
from support.command import in_process, parsed
from support.kafka import create_topic, read_json, unique


class Observed:
    """Each node's records, by the minute."""

    def __init__(self, server, episode, *words, first=5, last=35, page=None):
        self.start = 1000 * server.start + 60_000 * (
            exporters.first_minute(episode) if episode else 0
        )
        observer = Observer(load(parsed("follow", *words)), server.url)
        start, end = self.start + 60_000 * first, self.start + 60_000 * last
        observer.resume(start, {})
        self.nodes, self.warnings = defaultdict(dict), observer.warnings
        for self.now in range(start + page, end + 1, page) if page else [end]:
            for record in observer.read(self.now):
                self.nodes[record.observed][(record.time - self.start) / 60_000] = record

    def total(self, key):
        return {
            name: sum(getattr(record, key) or 0 for record in records.values())
            for name, records in self.nodes.items()
        }

    def values(self, node, key):
        return {minute: getattr(record, key) for minute, record in self.nodes[node].items()}

    def always(self, *keys):
        """For each node, the values that all of its records have."""
        found = {
            name: {tuple(getattr(record, key) for key in keys) for record in records.values()}
            for name, records in self.nodes.items()
        }
        assert all(len(values) == 1 for values in found.values()), found
        return {name: values.pop() for name, values in found.items()}


def halves(first, last):
    return [half / 2 for half in range(int(2 * first), int(2 * last) + 1)]


@pytest.fixture(scope="module")
def changing(episodes):
    return Observed(episodes, exporters.comings_and_goings)


def test_counts_are_exact_across_resets_copies_and_replicas_that_come_and_go(changing):
    finished = dict.fromkeys(["reset", "pair", "unscraped"], 600)
    # `new` is first scraped with 7 requests. The 5,400 that `old` then has are its history.
    finished |= {"grows": 600 + (7 + 500) + 300, "shrinks": 600 + 290, "ends": 290}
    assert changing.total("finished") == finished
    served = {name: count * llm_work(100, 10) for name, count in finished.items()}
    assert changing.total("served") == pytest.approx(served)


def test_ready_replicas_are_those_that_are_scraped(changing):
    every = halves(5.5, 35)
    assert changing.values("pair", "ready") == dict.fromkeys(every, 1)
    assert changing.values("grows", "ready") == {m: 1 + (m >= 10) + (m >= 20) for m in every}
    shrinks = changing.values("shrinks", "ready")
    assert shrinks == {minute: 2 if minute < 20 else 1 for minute in shrinks}
    assert max(later - minute for minute, later in pairwise(shrinks)) <= 1.5
    # Nothing marks the end of this series, so Prometheus shows it for five more minutes.
    ends = {
        minute: ready for minute, ready in changing.values("ends", "ready").items() if minute >= 20
    }
    assert set(ends.values()) == {0} and 24.5 <= min(ends) <= 25.5 and max(ends) > 34.5


def test_failing_scrapes_give_no_observation(changing):
    ready = changing.values("unscraped", "ready")
    assert ready == dict.fromkeys([*halves(5.5, 9.5), *halves(25, 35)], 1)


def test_an_outage_of_prometheus_gives_no_observation_and_loses_no_count(metrics):
    first, last = vllm.OUTAGE[0], vllm.OUTAGE[-1] + 1
    observed = Observed(metrics, None, first=first - 10, last=last + 10)
    minutes = [*halves(first - 9.5, first), *halves(last + 0.5, last + 10)]
    assert observed.values("chat", "ready") == dict.fromkeys(minutes, 2)
    assert observed.total("finished") == pytest.approx({"chat": 1.2 * 2400, "code": 0.1 * 2400})


def test_samples_that_arrive_late_are_counted_once(episodes, monkeypatch):
    samples, lateness = Prometheus.samples, random.Random(1)

    def arrived(server, selector, start, end):
        until = end / 1000 - lateness.choice([0, 0, 40]) * (last - 180_000 < end < last)
        found = samples(server, selector, start, end)
        return [Series(one.metric, [v for v in one.values if v[0] <= until]) for one in found]

    last = 1000 * episodes.start + 60_000 * (
        exporters.first_minute(exporters.comings_and_goings) + 17
    )
    monkeypatch.setattr(Prometheus, "samples", arrived)
    observed = Observed(episodes, exporters.comings_and_goings, first=13, last=17, page=30_000)
    assert observed.total("finished") == dict.fromkeys(["reset", "pair", "ends"], 80) | {
        "grows": 160,
        "shrinks": 160,
    }


@pytest.mark.parametrize("seed", range(20))
def test_copies_of_a_counter_that_is_reset_count_what_any_of_them_saw(seed):
    draw, total, gained, expected, time = random.Random(seed), Total(), 0, 0, 0
    for _ in range(4):  # Each life of the process has two scrapes by each copy at least.
        value = 0
        for scrape in range(draw.randint(3, 9)):
            values = [value := value + draw.randint(1, 5) + 20 * (scrape > 0) for _ in "ab"]
            draw.shuffle(values)  # A scrape is stamped with its start, and may be answered later.
            for copy, seen in zip("ab", values, strict=True):
                gained += total.gain(time := time + 1, seen, copy)
        expected += value
    assert gained == expected


def test_both_copies_of_an_ha_pair_count_once_and_two_clusters_twice(episodes):
    observed = Observed(episodes, exporters.ha_pair)
    assert observed.always("ready", "waiting", "running") == {"chat": (2, 8, 16)}
    # Each replica finishes 100 requests a minute, and a third of each prompt is cached.
    assert observed.total("served") == {"chat": pytest.approx(6000 * llm_work(420, 180, 140))}
    east = Observed(episodes, exporters.ha_pair, "--replica-labels=cluster=e.*")
    assert east.always("ready", "finished") == {"chat": (1, 50)}


def test_the_ranks_of_an_engine_count_once(episodes):
    observed = Observed(episodes, exporters.ranks)
    assert observed.always("ready", "waiting", "running") == {"wide": (1, 3, 5), "dp": (1, 6, 10)}


def test_prefill_replicas_are_left_out_and_only_waits_for_capacity_count(episodes):
    observed = Observed(episodes, exporters.both_servers_with_roles)
    expected = {"old": (1, 0, 50), "split": (1, 0, 30), "whole": (2, 12, 40)}
    assert observed.always("ready", "waiting", "finished") == expected
    assert observed.total("served")["split"] == pytest.approx(1800 * llm_work(500, 100))

    observed = Observed(episodes, exporters.prefill_and_decode)
    assert observed.always("waiting") == {"new": (0,), "lora": (0,), "full": (1,), "old": (1,)}
    # No label tells the replicas of `new` apart, but its prompts still count once.
    tokens = Observer(
        load(parsed("follow")), episodes.url, lambda prompt, output, _: prompt + output
    )
    records = tokens.history(range(observed.start + 305_000, observed.start + 360_001, 5000), None)
    assert sum(record.served for record in records if record.observed == "new") == 60 * 1000


def test_each_failure_for_want_of_replicas_counts_for_its_node(episodes, tmp_path):
    (config := tmp_path / "a.toml").write_text('[nodes.chat]\naliases = ["acme/chat-8b"]')
    observed = Observed(episodes, exporters.two_names, "--config", config)
    failed = {minute: n for minute, n in observed.values("chat", "failed").items() if n}
    assert failed == {15: 2, 16: 1, 18: 1, 20: 900}
    assert observed.total("failed") == {"chat": 904, "code": 0, "cold": 1, "gpt": 24}
    # No replica of `cold` was ever seen, so it may run on a server that we do not know.
    assert min(observed.nodes["cold"]) == 12 and set(observed.values("cold", "ready").values()) == {
        None
    }
    with_events = Observed(
        episodes, exporters.two_names, "--config", config, "--listen=127.0.0.1:1"
    )
    assert with_events.total("failed") == {"chat": 0, "code": 0}


TARGETS = """
token-target = "100ms"
[nodes.first]
first-token-target = "2s"
[nodes."no*"]
token-target = "0s"
"""


def test_slow_requests_are_those_above_each_nodes_targets(episodes, tmp_path):
    (config := tmp_path / "a.toml").write_text(TARGETS)
    observed = Observed(episodes, exporters.latencies, "--config", config)
    # Of 100 first tokens, 10 took over 5 s, and three quarters of the 40 from 1 s to 5 s took over
    # 2 s. Clients that leave have failed only where requests wait.
    expected = {"first": (20, 5), "token": (10, 0), "request": (3, 0), "none": (0, 0)}
    assert observed.always("slow", "failed") == expected


def test_requests_that_begin_and_never_end_have_failed_where_others_wait(episodes):
    observed = Observed(episodes, exporters.clients_that_leave)
    # Two of the 300 may be the two that still run.
    assert observed.total("failed") == {"queue": 298, "room": 0}
    work = {"queue": 600 * llm_work(100, 10), "room": 900 * llm_work(100, 10)}
    assert observed.total("served") == pytest.approx(work, rel=0.005)


def test_counters_of_workers_that_answer_in_turn_are_left_out(episodes):
    observed = Observed(episodes, exporters.workers_in_turn)
    assert list(observed.warnings) == ["LiteLLM"] and "gateway:4000" in observed.warnings["LiteLLM"]


def test_a_gateways_failures_alone_are_not_taken_for_the_demand(episodes, broker, caplog):
    first = exporters.first_minute(exporters.litellm_alone)
    words = [episodes.url, *episodes.between(first + 10, first + 15)]
    refused = in_process("replay", *words, "--servers=4", "--capacity=auto", status=1)
    assert "no metrics of vLLM or SGLang" in refused.stderr
    in_process("follow", *words, "--broker", broker, "--topic", unique())
    assert caplog.text.count("no served work is observed") == 1


def test_follow_writes_what_replay_reads_however_often_it_restarts(episodes, broker, changing):
    first, topic = exporters.first_minute(exporters.comings_and_goings), unique()
    for last in (10, 10, 19.75, 20.25, 35):
        between = episodes.between(first + 5, first + last)
        in_process("follow", episodes.url, "--broker", broker, "--topic", topic, *between)
    written = read_json(broker, topic)
    assert [record["time"] for record in written] == sorted(record["time"] for record in written)
    for name in ("reset", "pair", "grows", "shrinks"):
        expected = msgspec.to_builtins([*changing.nodes[name].values()])
        own = [record for record in written if record["observed"] == name]
        assert own == [pytest.approx(record) for record in expected]

    fleet = ["--servers=8", "--capacity=auto", "--json"]
    from_topic, from_server = (
        json.loads(in_process("replay", *source, *fleet).stdout)
        for source in ([f"kafka://{broker}/{topic}"], [episodes.url, *between])
    )
    assert from_topic["placement"] == from_server["placement"] != {}
    words = [episodes.url, "--broker", broker, "--topic", topic, "--query", vllm.TOKENS, "--once"]
    assert "Name a new topic" in in_process("follow", *words, status=1).stderr


def test_follow_takes_the_targets_that_are_in_effect(episodes, broker, workers):
    kafka, topic = ["--broker", broker, "--group", unique()], create_topic(broker)
    workers.start(*kafka, "--topic", create_topic(broker), "--servers=4", "--capacity=auto").ready()
    in_process("ctl", *kafka, "set", "nodes.none.first-token-target=5s", "nodes.a.aliases=token")
    first = exporters.first_minute(exporters.latencies)
    in_process(
        "follow", episodes.url, *kafka, "--topic", topic, *episodes.between(first + 5, first + 6)
    )
    slow = {(record["observed"], record["slow"]) for record in read_json(broker, topic)}
    assert slow == {("none", 5), ("first", 0), ("a", 0), ("request", 0)}

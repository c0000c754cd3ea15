"""`init`, on a real Prometheus that holds what the exporters really write."""

import json
import re
import shlex
import tomllib
from collections import defaultdict
from pathlib import Path

import pytest

from steadyfleet import Fleet
from steadyfleet_pipeline.prometheus.demand import DemandQuery
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_settings
from support import exporters, gateways, vllm
from support.command import in_process, parsed
from support.kafka import read_json, unique

FILE = "steadyfleet.toml"


@pytest.fixture
def server(episodes):
    return episodes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Episode:
    def __init__(self, server, episode):
        self.server, self.first = server, exporters.first_minute(episode)

    def between(self, first=5, last=35):
        return self.server.between(self.first + first, self.first + last)

    def init(self, *words):
        return init(*(words or [self.server.url]), *self.between())

    def sums(self, *words, first=5, last=35):
        """Each node's sum by the minute, for the query in `init`'s file or in `words`."""
        config = load(parsed("replay", self.server.url, *(words or ["--config", FILE])))
        query = DemandQuery.from_config(config, self.server.url, Rules.from_config(config), 60_000)
        start, sums = 1000 * (self.server.start + 60 * self.first), defaultdict(dict)
        times = range(start + 60_000 * (first + 1), start + 60_000 * last + 1, 60_000)
        for step in query.steps(times):
            for labels, value in step.values.items():
                own, minute = sums[dict(labels)[query.node.name]], (step.time - start) // 60_000
                if value:
                    own[minute] = round(own.get(minute, 0) + value)
        return dict(sums)

    def log(self, *models):
        """A gateway's log for these minutes, with 600 tokens a second for each model."""
        start = self.server.start + 60 * self.first
        times = range(start + 300, start + 2100, 10)
        rows = ({"time": at, "model": name, "tokens": 6000} for at in times for name in models)
        Path("log").write_text("\n".join(map(json.dumps, rows)))
        return ["log", "--node-field=model", "--weight-field=tokens", "--vllm", self.server.url]


def init(*words):
    said = in_process("init", *words, "--force").stdout
    return said, tomllib.loads(Path(FILE).read_text("utf-8"))


def replay(said, *more, status=0):
    """The command that `init` printed."""
    return in_process(*shlex.split(said.splitlines()[-1])[1:], *more, status=status)


def recorded(said, *more):
    policies = json.loads(replay(said, "--json", *more).stdout)["policies"]
    return next(each for each in policies if each["name"] == "recorded")


def steady(per_second):
    return dict.fromkeys(range(6, 36), 60 * per_second)


def capacities(config):
    tables = config.get("nodes", {}).items()
    return {name: table["capacity"] for name, table in tables if "capacity" in table}


def test_vllms_metrics_alone_need_no_query_and_no_capacity(metrics):
    said, config = init(metrics.url, *metrics.between(80, 130))
    assert (config["capacity"], capacities(config)) == ("auto", {})
    assert "scraped about every 30 s" in said and "3: chat (" in said
    assert "servers=4" in config["assumed"] and config["prometheus"] == metrics.url
    assert not config.keys() & {"query", "query-end", "row-span"}


def test_a_model_that_is_full_grows(server):
    episode = Episode(server, exporters.a_full_model)
    said, config = episode.init()
    assert config["servers"] == 4
    done = replay(said, "--placement=chat=1,code=3", "--move-time=1m", "--moves=-")
    moves = [json.loads(line) for line in done.stdout.splitlines()]
    assert {(move["from"], move["to"]) for move in moves} == {("code", "chat")}
    assert server.at(episode.first + 10) < moves[0]["time"] < server.at(episode.first + 12)


def test_a_model_that_nothing_could_wake_keeps_a_replica(metrics):
    said, config = init(metrics.url, *metrics.between(280, 330))
    assert [name for name, table in config["nodes"].items() if table.get("min")] == ["chat", "code"]
    said, config = init(metrics.url, *metrics.between(280, 330), "--servers=1")
    assert "never woken" in said and "nodes" not in config


def test_a_larger_minimum_of_the_users_is_not_lowered(metrics):
    Path("own.toml").write_text('servers = 8\n[nodes."ch*"]\nmin = 2\n')
    init(metrics.url, *metrics.between(280, 330), "--config=own.toml")
    fleet = Fleet(fleet_settings(load(parsed("replay", metrics.url, "--config", FILE))))
    fleet.request("chat", time=0)
    assert fleet.placement["chat"] >= 2


def test_a_gateways_log_takes_its_capacities_from_vllm(metrics):
    Path("log").write_text("\n".join(map(json.dumps, gateways.litellm())))
    said, config = init("log", "--vllm", metrics.url, "--servers=64", *metrics.between(80, 260))
    # The log is weighed as work. A request has 1,000 tokens, a quarter of them output:
    # 750 + 1.8 * 250 + 0.003 * 250 * 875 = 1,856 units of work.
    assert vllm.CAPACITY == {"chat": 2000, "code": 500}
    assert capacities(config) == {"chat": "3710/1s", "code": "928/1s"}
    assert "Capacity of search: no evidence" in said
    assert "actual" not in config  # The log is older than the metrics.


def test_both_copies_of_an_ha_pair_count_once_and_two_clusters_twice(server):
    episode = Episode(server, exporters.ha_pair)
    _, config = episode.init()
    assert config["servers"] == 2
    assert episode.sums("--query", config["actual-query"], "--query-per=1s") == {"chat": steady(2)}


def test_workers_that_answer_in_turn_are_found_and_restarts_are_not(server):
    episode = Episode(server, exporters.workers_in_turn)
    own = ["--query", "sum by (requested_model) (rate(litellm_total_tokens_metric_total[2m]))"]
    for words in (episode.between(1, 19), [*own, *episode.between()]):
        said = in_process("init", server.url, *words, status=1).stderr
        assert "gateway:4000" in said and "PROMETHEUS_MULTIPROC_DIR" in said
        assert not Path(FILE).exists()
    said, config = episode.init()
    assert "PROMETHEUS_MULTIPROC_DIR" in said and "code-0" not in said
    assert config["nodes"]["code"]["min"] == 1


def test_the_gateways_names_are_joined_and_its_first_failure_wakes_a_model(server):
    episode = Episode(server, exporters.two_names)
    said, config = episode.init()
    assert config["nodes"]["acme/chat-8b"]["aliases"] == ["chat"] and "leaves out gpt" in said
    assert "Requests for cold only ever failed" in said
    assert not any("min" in table for table in config["nodes"].values())
    moves = replay(said, "--moves=-", "--servers=4").stdout.splitlines()
    woken = {move["to"]: move["time"] for move in reversed([*map(json.loads, moves)])}
    assert set(woken) == {"acme/chat-8b", "code", "cold"}
    assert woken["cold"][:16] == server.at(episode.first + 12)[:16]


def test_a_gateways_query_adds_each_failure_for_want_of_replicas(server):
    episode = Episode(server, exporters.litellm_alone)
    episode.init()
    sums, served = episode.sums(), steady(1200)
    # These metrics count no requests, so a usual one is taken to have 1,000 tokens.
    failed = {15: 2, 16: 1, 18: 1, 20: 900}
    expected = {minute: served[minute] + 1000 * failed.get(minute, 0) for minute in served}
    assert sums["chat"] == pytest.approx(expected, rel=1e-3)
    assert (sums["cold"], sums["code"]) == ({12: 1000}, steady(120)) and "other" not in sums


def test_the_gateways_metrics_join_a_logs_names_to_the_replicas(server):
    episode = Episode(server, exporters.two_names)
    said, config = episode.init(*episode.log("chat"))
    assert config["nodes"] == {"chat": {"aliases": ["acme/chat-8b"], "capacity": "1200/1s"}}
    assert recorded(said)["unserved"] == 0


def test_names_that_are_not_joined_give_no_verdict_until_they_are(server):
    episode = Episode(server, exporters.names_that_nothing_joins)
    said, config = episode.init(*episode.log("chat"))
    assert "the requests (chat) and the replicas (acme/chat-8b, code) share no name" in said
    assert "actual" not in config

    said, _ = episode.init(*episode.log("chat", "code"))
    assert "(chat) and some replicas (acme/chat-8b)" in said
    refused = replay(said, status=1)
    assert re.search(r"no verdict.*\(chat\).*\(acme/chat-8b\).*aliases", refused.stderr)
    assert not refused.stdout and not Path("report.html").exists()

    Path("own.toml").write_text('[nodes.chat]\naliases = ["acme/chat-8b"]')
    said, config = episode.init(*episode.log("chat", "code"), "--config=own.toml")
    assert capacities(config) == {"chat": "1200/1s", "code": "1200/1s"}
    assert recorded(said)["unserved"] == recorded(said, "--only-nodes=chat")["unserved"] == 0


def test_counts_under_several_names_of_a_node_are_added():
    rows = [f"{1_700_000_040 + second},chat" for second in range(0, 600, 2)]
    Path("log.csv").write_text("\n".join(["time,node", *rows]))
    Path("counts.csv").write_text(
        "time,node,replicas\n1700000040,a,1\n1700000040,b,1\n1700000340,a,0"
    )
    Path(FILE).write_text('servers = 2\ncapacity = "15/1m"\n[nodes.chat]\naliases = ["a", "b"]')
    done = in_process("replay", "log.csv", "--config", FILE, "--actual=counts.csv", "--json")
    [score] = [one for one in json.loads(done.stdout)["policies"] if one["name"] == "recorded"]
    assert score["unserved"] == 0.25  # Half of the requests, in the second half of the time.


def test_sglang_beside_vllm_with_prefill_replicas_that_have_a_label(server):
    episode = Episode(server, exporters.both_servers_with_roles)
    said, config = episode.init()
    assert "vLLM's and SGLang's metrics" in said and config["servers"] == 4
    replicas = episode.sums("--query", config["actual-query"], "--query-per=1s")
    assert replicas == {"old": steady(1), "split": steady(1), "whole": steady(2)}


@pytest.mark.parametrize(
    ("episode", "name", "sums"),
    [
        (exporters.other_gateways, "OpenTelemetry GenAI", {"m": steady(40), "cold": {12: 400}}),
        (exporters.envoy, "Envoy", {"m": steady(3), "cold": {12: 2}}),
    ],
)
def test_a_gateway_alone_is_enough(server, episode, name, sums):
    episode = Episode(server, episode)
    assert f"with {name}'s metrics" in episode.init()[0]
    assert episode.sums() == sums


def test_awkward_model_names_and_a_server_with_nothing_known(server):
    episode = Episode(server, exporters.awkward_names)
    said, config = episode.init()
    keys = [name.replace("*", "[*]") for name in exporters.AWKWARD]
    assert sorted(config["nodes"]) == sorted(keys)
    placement = json.loads(replay(said, "--json").stdout)["placement"]
    assert placement == dict.fromkeys(exporters.AWKWARD, 1)
    unknown = in_process("init", server.url, "--force", *episode.between(55, 59), status=1)
    assert "--query" in unknown.stderr


def test_an_absent_series_holds_for_five_steps_unless_its_targets_are_gone(server, broker, caplog):
    episode, query = Episode(server, exporters.absences), ["--query", vllm.TOKENS]
    sums = episode.sums(*query)
    assert sums["blip"] == sums["steady"] == steady(4)
    # The last samples are at 19:30, so minute 20 is the last that has a rate.
    assert sums["lost"] == dict.fromkeys(range(6, 26), 240)
    assert sums["gone"] == dict.fromkeys(range(6, 21), 240)
    # A longer rate fades before it ends, and the value from before that is held.
    faded = episode.sums("--query", vllm.TOKENS.replace("1m", "3m"))["lost"]
    assert faded[21] < 240 and [faded[minute] for minute in range(23, 27)] == [240] * 4
    assert max(episode.sums("--query", f"{vllm.TOKENS} > 0")["lost"]) == 20

    fleet = ["--servers=4", "--capacity=4/1s"]
    said = in_process("replay", server.url, *query, *fleet, *episode.between()).stderr
    assert re.search(r"data is missing in 8 of 30 steps, .* for blip, lost\.", said)

    words = ["follow", "--prometheus", server.url, *query, "--broker", broker, "--once"]
    words += ["--topic", topic := unique()]
    for last in (23, 35):  # A restart does not begin the five steps anew.
        in_process(*words, *episode.between(5, last))
    lost = [record for record in read_json(broker, topic) if record["node"] == "lost"]
    assert [record.get("held", False) for record in lost] == [False] * 15 + [True] * 5
    assert set(re.findall(r"for (\w+)\. The last sums were repeated", caplog.text)) == {
        "blip",
        "lost",
    }

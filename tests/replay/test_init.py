"""`init`, and the command that it prints."""

import json
import re
import shlex
import time
import tomllib
from pathlib import Path

import pytest

from steadyfleet_pipeline.init import traffic
from steadyfleet_pipeline.recording import topic as topic_reader
from support import gateways
from support.command import in_process
from support.gateways import REQUESTS
from support.kafka import create_topic, produce


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(lines, name="log"):
    text = "".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines)
    Path(name).write_text(text, "utf-8")
    return name


def init(*words, out="steadyfleet.toml"):
    """What it says, and the file that it wrote."""
    said = in_process("init", *words).stdout
    return said, tomllib.loads(Path(out).read_text("utf-8"))


def replayed(said, *more):
    """The summary from the printed command, without its report."""
    words = shlex.split(said.splitlines()[-1])
    assert (words[:2], words[-2:]) == (["steadyfleet", "replay"], ["--report", "report.html"])
    return json.loads(in_process(*words[1:-2], "--json", *more).stdout)


def iso(seconds):
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


def envoy(time, model, upstream='"10.0.0.7:8000"', details=""):
    request = f'"POST /v1/models/{model}/infer?n={time} HTTP/1.1" 200 -{details} 9 9 250 249'
    return f'[{iso(time)}] {request} "-" "curl/8" "1-2" "api.test" {upstream}'


SHAPES = {
    "Envoy": envoy,
    "Istio": lambda time, model: envoy(
        time,
        "any",
        f'"10.0.0.7:8000" outbound|80||{model}.models.svc.cluster.local - - - - default',
        ' via_upstream - "-"',
    ),
    "JSON, from Envoy": lambda time, model: {"start_time": iso(time), "upstream_cluster": model},
    "JSON": lambda time, model: {"log": json.dumps({"Model": model, "ts": time}), "pod": "a"},
}


def test_a_column_that_may_be_a_sum_of_requests_is_pointed_out():
    log = saved(["time,model,requests", *(f"{iso(at)},{model},7" for at, model in REQUESTS)])
    assert "--weight-field requests" in init(log)[0]
    assert "one request" not in init(log, "--weight-field=requests", "--row-span=1m", "--force")[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_logs_with_no_tokens(shape):
    said, config = init(saved(SHAPES[shape](*request) for request in REQUESTS))
    assert said.startswith(f"Format: {shape}")
    assert "3: chat (33%), code (33%), search (33%)" in said
    assert (config["servers"], config["capacity"]) == (6, "auto")
    summary = replayed(said)
    assert (summary["requests"], set(summary["placement"])) == (360, set(gateways.TOKENS))


@pytest.mark.parametrize(
    ("gateway", "own"),
    [(gateways.litellm, "id=chat*"), (gateways.opentelemetry, "service.name=app")],
)
def test_each_request_counts_once_with_its_work(gateway, own):
    said, config = init(saved(gateway()), "--where", own)
    works = {model: gateways.work(*tokens) for model, tokens in gateways.TOKENS.items()}
    failed = gateway is gateways.litellm
    rate = (120 * sum(works.values()) + failed * works["search"]) / 1190
    assert f"Rate: {rate:.4g} units of work a second" in said
    assert "3: chat (65%), code (29%), search (" in said
    assert (config["where"], config["weight-field"]) == ([own], "llm_work")
    left_out = {"cache_hit": 1} if failed else {"not_inference": 720}
    assert re.search(rf"^Left out: .*{next(iter(left_out))}", said, re.M)
    summary = replayed(said)
    assert (summary["requests"], summary["left_out"]) == (360 + failed, left_out)


def test_a_log_with_no_status_gets_a_least_weight_for_its_failures():
    rows = [{"model": m, "time": t, "total_tokens": sum(gateways.TOKENS[m])} for t, m in REQUESTS]
    said, config = init(saved(rows))
    assert f"Rate: {120 * 2000 / 1190:.4g} tokens a second" in said
    assert (config["min-weight"], config["default-weight"]) == (200, 600)


def test_names_of_one_deployment_are_joined():
    def event(row, time, name):
        model = {"best": "chat", "any": ("chat", "code")[row % 2]}.get(name, name)
        return gateways.litellm_event(f"{name}{row}", model, time, model_group=name)

    names = ("best", "best", "chat", "code", "any")
    events = [event(row, time, names[row % 5]) for row, (time, _) in enumerate(REQUESTS)]
    elsewhere = event(0, gateways.START, "code") | {"model_group": "eu", "api_base": "http://eu"}
    said, config = init(saved([*events, elsewhere | {"litellm_call_id": "eu"}]))
    assert config["nodes"] == {"chat": {"aliases": ["best", "org/chat-8b"]}}
    assert "several nodes call their model org/code-8b" in said
    demand = replayed(said, "--demand=permanent", "--weight-field=none", "--capacity=9")["demand"]
    assert demand == {"chat": 216, "code": 72, "any": 72, "eu": 1}


@pytest.mark.parametrize(
    "wrapped", [lambda row: row, lambda row: {"http": row}, lambda row: {"log": json.dumps(row)}]
)
def test_junk_names_neither_size_the_pool_nor_win_servers(wrapped, monkeypatch):
    monkeypatch.setattr(traffic, "MAX_NODES", 100)
    rows = [
        {"model": model, "time": time, "status": 200, "input_tokens": 90, "output_tokens": 9}
        for time, model in REQUESTS
    ]
    junk = [rows[at % 360] | {"model": f"x{at}", "status": 404} for at in range(500)]
    said, config = init(saved(map(wrapped, sorted(rows + junk, key=lambda row: row["time"]))))
    assert config["servers"] == 6 and "Left out: 500 (500 unknown_model)" in said
    assert set(replayed(said)["demand"]) == set(gateways.TOKENS)


@pytest.mark.parametrize("prompt", ["prompt_tokens", "input_tokens"])
@pytest.mark.parametrize("output", ["completion_tokens", "output_tokens"])
def test_both_token_counts_are_weighed_under_any_of_their_names(prompt, output):
    rows = (f"{time},{model},90,9" for time, model in REQUESTS)
    _, config = init(saved([f"time,model,{prompt},{output}", *rows]))
    assert config["weight-field"] == f"llm_work({prompt}, {output})"


def test_litellms_events_inside_an_envelope():
    said, config = init(saved({"log": json.dumps(event)} for event in gateways.litellm()))
    assert config["node-field"] == "log.model_group"
    assert config["nodes"]["chat"]["aliases"] == ["org/chat-8b"]
    assert replayed(said)["left_out"] == {"cache_hit": 1}


@pytest.mark.parametrize(("again", "requests"), [({"status": 503}, 360), ({"size": 2}, 720)])
def test_a_logs_id_is_used_only_if_it_names_one_request(again, requests):
    rows = [
        {"model": model, "time": time, "status": 200, "request_id": f"r{row}"} | changes
        for row, (time, model) in enumerate(REQUESTS)
        for changes in (again, {})
    ]
    assert replayed(init(saved(rows))[0])["requests"] == requests


def test_a_call_that_both_its_client_and_litellm_report_counts_once():
    def exports(row, time, model):
        call = {"gen_ai.request.model": model, "gen_ai.operation.name": "chat"}
        call["gen_ai.response.id"] = f"answer-{row}"
        yield gateways.export([gateways.span(time, "chat", call)])
        own = gateways.span(time, "chat", call | {"litellm.call_id": f"call-{row}"})
        yield gateways.export([own], "litellm")

    lines = [line for row, request in enumerate(REQUESTS[:30]) for line in exports(row, *request)]
    assert replayed(init(saved(lines))[0])["requests"] == 30


def test_names_that_are_nearly_equal_get_a_warning():
    names = ["chat", "Chat", "ｃｈａｔ", "code", "code.", "embed"]
    said, _ = init(saved({"model": names[at % 6], "time": t} for at, (t, _) in enumerate(REQUESTS)))
    groups = "separate nodes: Chat, chat, ｃｈａｔ; code, code.."
    assert groups in said
    assert groups in in_process("replay", "log", "--config", "steadyfleet.toml").stderr


def test_rows_out_of_order_and_what_the_user_gives():
    rows = ["when,gpu pool,n", "1767600060,a,30", "1767600000,b,30", "1767600061,b,12"]
    said = in_process("init", saved(rows), status=1).stderr
    assert "--node-field: 'when', 'gpu pool', 'n'." in said
    words = ["log", "--node-field", "gpu pool"]
    assert "--time-field" in in_process("init", *words, status=1).stderr
    said, config = init(*words, "--time-field=when", "--weight-field=n", "--capacity=6/1m")
    assert re.search("^Lag: 1 record.*by up to 60 s", said, re.M)
    assert config["assumed"] == ["move-time=5m", "servers=10"]  # 42 a minute, at 70% of 6 each
    assert replayed(said)["requests"] == 3


def test_a_saved_range_result():
    values = [[gateways.START + 300 * step, "600"] for step in range(12)]
    result = [{"metric": {"model": name}, "values": values} for name in "ab"]
    answer = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    said, config = init(saved([answer]))
    assert config["row-span"] == "5m" and "Rate: 4 units of weight a second" in said
    assert replayed(said)["requests"] == 24


def test_a_file_is_replaced_only_when_asked():
    Path("steadyfleet.toml").write_text("mine")
    assert "--force" in in_process("init", saved(gateways.litellm()), status=2).stderr
    in_process("init", "log", "--out", "log", "--force", status=2)
    in_process("init", "log", "--force", "--beta", "much", status=2)
    assert Path("steadyfleet.toml").read_text() == "mine"
    assert init("log", "--force")[1]["weight-field"] == "llm_work"


def test_the_users_text_stays_text(monkeypatch):
    monkeypatch.setenv("STEADYFLEET_SASL_PASSWORD", "hunter2")
    field, name, out = 'm"\nservers = 1\x1b[2J', "-it's $(a) log", "a b;#.toml"
    saved([{field: "x]", "time": time} for time, _ in REQUESTS], name)
    said, config = init("--node-field", field, "--out", out, "--", name, out=out)
    assert (config["node-field"], config["servers"]) == (field, 2)
    assert "hunter2" not in Path(out).read_text("utf-8")
    assert all(line.isprintable() for line in said.splitlines())
    assert replayed(said)["requests"] == 360


def test_a_report_names_the_guesses_until_they_are_changed():
    init(saved(gateways.litellm()[:30]))

    def guesses(*more):
        said = in_process(
            "replay", "log", "--config", "steadyfleet.toml", "--compare", *more
        ).stdout
        return re.findall(r"(?:guesses:|,) (\S+) \S+?(?=[,.] )", said.splitlines()[-1])

    assert guesses() == ["move-time", "servers"]
    path = Path("steadyfleet.toml")
    path.write_text(path.read_text().replace("servers = 6", "servers = 64"))
    assert guesses() == ["move-time"]


def test_a_long_topic_is_measured_at_its_end(broker, monkeypatch):
    topic, now = create_topic(broker, partitions=2), int(time.time())
    url = f"kafka://{broker}/{topic}"
    assert "has no records yet" in in_process("init", url, status=1).stderr
    monkeypatch.setattr(topic_reader, "SAMPLE_RECORDS", 400)
    # The second partition is ten times as busy, so its sample is shorter.
    for partition, count in enumerate((1, 10)):
        rows = [{"model": "a", "time": now - 7200 - i / count} for i in range(600 * count, 0, -1)]
        produce(broker, topic, rows[-900:], partition)
    said, config = init(url)
    assert (config["broker"], config["topic"]) == (broker, topic)
    assert float(re.search(r"Rate: (\S+)", said)[1]) == pytest.approx(11, rel=0.05)
    assert "Lag: stamps are 2 h behind Kafka's own" in said and "--input-timezone" in said

"""`init`, and the command that it prints."""

import json
import re
import shlex
import time
import tomllib
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("shape", SHAPES)
def test_logs_with_no_tokens(shape):
    said, config = init(saved(SHAPES[shape](*request) for request in REQUESTS))
    assert said.startswith(f"Format: {shape}")
    assert "3: chat (33%), code (33%), search (33%)" in said
    # The busiest minute has 18 requests, which is 70% of what 6 servers handle.
    assert (config["servers"], config["capacity"]) == (6, f"{18 / 6 / 0.7:.3g}/1m")
    summary = replayed(said)
    assert (summary["requests"], set(summary["placement"])) == (360, set(gateways.TOKENS))


@pytest.mark.parametrize(
    ("gateway", "own"),
    [(gateways.litellm, "id=chat*"), (gateways.opentelemetry, "service.name=app")],
)
def test_each_token_is_counted_once(gateway, own):
    said, config = init(saved(gateway()), "--where", own)
    assert f"Rate: {120 * 2000 / 1190:.4g} tokens a second" in said
    assert "3: chat (60%), code (30%), search (10%)" in said
    assert config["where"][-1] == own
    assert (config["min-weight"], config["default-weight"]) == (200, 600)
    assert replayed(said)["requests"] == 360 + (gateway is gateways.litellm)


def test_rows_out_of_order_and_what_the_user_gives():
    rows = ["when,gpu pool,n", "1767600060,a,30", "1767600000,b,30", "1767600061,b,12"]
    said = in_process("init", saved(rows), status=1).stderr
    assert "--node-field: when ('1767600060'), gpu pool ('a')" in said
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
    assert init("log", "--force")[1]["node-field"] == "model_group"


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

    assert guesses() == ["move-time", "servers", "capacity"]
    path = Path("steadyfleet.toml")
    path.write_text(path.read_text().replace("servers = 6", "servers = 64"))
    assert guesses("--move-time", "5m") == ["capacity"]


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

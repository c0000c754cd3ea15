"""Which parts `up` runs and with which flags, and how it ends. test_end_to_end.py has the rest."""

import fcntl
import itertools

import pytest

from steadyfleet_pipeline.cli.up import flags_of_parts
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.up import part
from steadyfleet_pipeline.up.plan import plan
from support.collecting import Service
from support.command import in_process, parsed, steadyfleet
from support.kafka import gone, read_committed, unique
from support.litellm import ask
from support.vllm import TOKENS

FLEET = ["--servers", 4, "--capacity", "4000/1s"]
LISTEN = ["--listen", "127.0.0.1:9466"]
PROMETHEUS = ["--prometheus", "http://prometheus.invalid"]


def settings_of_parts(*words):
    """What each part's own command would make of the flags that it gets."""
    args = parsed("up", *words)
    parts = plan(load(args, {})).parts(flags_of_parts(args), "kafka:1")
    return {each.name: load(parsed(each.name, *each.flags), {}).given for each in parts}


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        (LISTEN, ["collect", "run"]),
        (["--topic", "gateway"], ["run"]),
        (PROMETHEUS, ["follow", "run"]),
        ([*LISTEN, *PROMETHEUS], ["collect", "follow", "run"]),
        ([*LISTEN, "--dry-run"], ["collect", "run"]),
        ([*LISTEN, "--kubernetes"], ["collect", "apply", "run"]),
        ([*LISTEN, "--command", "scale {node}"], ["collect", "apply", "run"]),
    ],
)
def test_it_runs_what_the_settings_call_for(words, parts):
    assert list(settings_of_parts(*FLEET, *words)) == parts


def test_beside_a_gateway_the_metrics_have_a_topic_of_their_own_and_are_no_sums():
    given = settings_of_parts(*FLEET, *LISTEN, *PROMETHEUS, "--topic", "t")
    topics = [given[name]["topic"] for name in ("collect", "follow", "run")]
    assert topics == [("t",), ("t.observations",), ("t", "t.observations")]
    assert "row-span" not in given["run"] | settings_of_parts(*FLEET, *PROMETHEUS)["run"]
    assert "row-span" in settings_of_parts(*FLEET, *PROMETHEUS, "--query", "requests")["run"]


def test_a_target_may_stand_in_a_fleets_table(tmp_path):
    (path := tmp_path / "fleets.toml").write_text('[fleets.a]\nservers = 2\nnamespace = "a"\n')
    assert "apply" in settings_of_parts(*LISTEN, "--config", path)


def test_each_part_gets_its_own_flags_as_they_were_typed():
    words = ["--hold-time", "90s", "--node", "a b", "--node=-c", "--dry-run", "--group", "g"]
    given = settings_of_parts(*FLEET, *LISTEN, *words, "--command", "scale '{node}'", "--http", 1)
    assert given["collect"].items() >= {"listen": (HOST, 9466), "hold-time": 90_000}.items()
    assert given["apply"].items() >= {"node": ("a b", "-c"), "dry-run": True}.items()
    assert given["apply"]["command"] == ("scale", "{node}")
    assert given["collect"]["topic"] == given["run"]["topic"] == ("g.requests",)
    assert {(each["group"], each["broker"]) for each in given.values()} == {("g", "kafka:1")}
    assert given["run"]["servers"] == 4 and given["run"]["http"] != (HOST, 1)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (FLEET, "--listen HOST:PORT"),
        (LISTEN, "--servers"),
        ([*FLEET, *LISTEN, "--once"], "--once: `up` runs until it is stopped"),
        ([*FLEET, *LISTEN, "--topic", "a", "--topic", "b"], "one topic"),
        ([*FLEET, *LISTEN, *PROMETHEUS, "--query", "requests"], "count twice"),
    ],
)
def test_wrong_usage_is_found_before_a_broker_starts(words, advice, tmp_path):
    assert advice in in_process("up", *words, "--data-dir", tmp_path / "data", status=2).stderr
    assert not (tmp_path / "data").exists()


def test_a_data_folder_serves_one_process_at_a_time(tmp_path):
    words = ["up", *FLEET, "--listen", 0, "--http", 0, "--data-dir"]
    with (tmp_path / "up.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another `steadyfleet up`" in in_process(*words, tmp_path, status=1).stderr
    assert "Check --data-dir" in in_process(*words, tmp_path / "up.lock", status=1).stderr


def test_a_part_that_keeps_ending_waits_longer_each_time(monkeypatch):
    now, launches = [100.0], []

    class Ended:
        def __init__(self, *_, **__):
            launches.append(now[0])

        status = wait = staticmethod(lambda: 137)

    monkeypatch.setattr(part, "Child", Ended)
    monkeypatch.setattr(part, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    failing = part.CommandPart("follow", [], None)
    while len(launches) < 8:
        failing.keep_running()
        failing.keep_running()
        assert failing.problem("/healthz") == "is not running"
        now[0] += 1
    assert [b - a for a, b in itertools.pairwise(launches)] == [1, 2, 4, 8, 16, 30, 30]


def test_a_part_that_cannot_start_ends_it_with_that_parts_message(broker):
    words = ["--broker", broker, "--group", unique(), "--http", 0, "--topic", "misspelt"]
    error = steadyfleet("up", *FLEET, *words, status=1).stderr
    assert "there is no topic 'misspelt'" in error and "run did not start" in error


def test_it_follows_prometheus_on_the_users_kafka(broker, metrics, tmp_path):
    address, group = f"{HOST}:{free_port()}", unique()
    source = ["--prometheus", metrics.url, "--query", TOKENS, "--query-start", "30m"]
    words = ["up", *FLEET, *source, "--broker", broker, "--group", group, "--http", address]
    with Service(
        [*words, "--data-dir", tmp_path / "data"], f"http://{address}", tmp_path / "log"
    ) as up:
        up.ready().wait_for(lambda: up.summary().get("placement", {}).get("chat"), "a placement")
        assert ask(f"{up.url}/healthz").body == b"follow: ok\nrun: ok\n"
        assert "--row-span=60s" in up.part("run").cmdline()
        processes = up.processes()
        assert up.stop() == 0
        assert gone(processes)
    assert read_committed(broker, f"{group}.requests") and not (tmp_path / "data").exists()

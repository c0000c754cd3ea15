"""What `status` and `ctl` show in an incident."""

import json
import time

import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.cli import status
from steadyfleet_pipeline.cli.main import main
from steadyfleet_pipeline.live.monitor.fleet_log import FleetLog
from steadyfleet_pipeline.output.node_settings import node_settings_text
from steadyfleet_pipeline.output.text import approximate
from support.kafka import create_topic, produce, wait_until
from support.placer import HOUR, MINUTE, NOW, MemoryPipeline, at


def one_line(text):
    return " ".join(text.split())


def test_ready_servers_controls_and_unmet_minimums(monkeypatch):
    nodes = {"chat": Node(size=4, max=0), "big": Node(size=8, min=1)}
    run = MemoryPipeline(Settings(servers=24, capacity="100/7m", interval="1m", nodes=nodes))
    run.ctl("pin", node="chat", count=3, duration=2 * HOUR)
    run.ctl("hold", node="big", count=0, duration=10 * MINUTE)
    run.ctl("pool", pool=16)
    run.ctl("ready", placement={"chat": 2, "leaving": 1}, wall=NOW)
    run.heartbeat(NOW)
    monkeypatch.setattr(time, "time", lambda: NOW / 1000 + 240)
    text = one_line(status.status_text(run.report(), []))
    for part in (
        "Fleet f: 16 units",
        "Pool 16 units as reported; the settings say 24",
        "BELOW MINIMUM big (1 server short)",
        "Ready 2 of 3 planned servers, as reported 4 minutes ago",
        "Node Planned Ready Size Units Demand in requests a minute",
        "chat 3 2 4 12 0 (pinned for another 2 hours)",
        "big 0 0 8 0 0 (held at 0 for another 6 minutes; 1 below its minimum)",
        "leaving 0 1 1 0",
        "a server handles about 14.3 requests a minute",
        "capacity=14.29/1m",
    ):
        assert part in text
    minimum, hold, stale, _ = status.warnings(run.report())
    assert "The cause is a hold" in minimum and "scheduled: big" in hold and "4 minutes" in stale


@pytest.mark.parametrize("action", ["ready", "adopt"])
def test_requests_and_workloads_that_share_no_name_get_a_warning_and_no_verdict(action, caplog):
    run = MemoryPipeline(Settings(servers=2))
    run.ctl("pause")
    run.read(at(NOW, "chat"))
    run.ctl(action, placement={"acme/chat-8b": 2})
    FleetLog().update([run.report().summary])
    said = "the requests (chat) and the workloads (acme/chat-8b) share no name"
    assert said in caplog.text and said in status.warnings(run.report())[0]
    assert "One more server" not in status.status_text(run.report(), [])
    run.ctl(action, placement={"acme/chat-8b": 1, "chat": 0})
    assert "name_mismatch" not in run.report().summary
    assert "One more server" in status.status_text(run.report(), [])


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0, "0"),
        (2.345678, "2.35"),
        (62_941, "62,900"),
        (999_700, "1 million"),
        (1.169e8, "117 million"),
    ],
)
def test_numbers_are_rounded(value, shown):
    assert approximate(value) == shown


def test_each_node_gets_the_settings_that_reach_it_through_patterns():
    nodes = {
        "ft-*": {"max": 1, "idle_after": "30m", "cost": "mine:cost"},
        "ft-vip": {"min": 1, "priority": 2.5, "capacity": "2000/1s", "utilization": 0.7},
    }
    nodes["ft-vip"]["cost"] = "overflow"
    given = {"servers": 8, "capacity": "1000/1s", "move_time": "5m", "nodes": nodes}
    text = one_line(node_settings_text(given, ["ft-a", "chat", "ft-b", "ft-vip"], "tokens"))
    assert text.startswith("Every node: a server starts in 5m; a new server stays for at least 5m;")
    assert text.endswith(
        "ft-a, ft-b: a server handles 60,000 tokens a minute; at most 1 server;"
        " idle after 30m with no request; the cost is mine:cost."
        " chat: a server handles 60,000 tokens a minute; the cost is shortfall."
        " ft-vip: a server handles 120,000 tokens a minute; plans use 70% of the capacity;"
        " at least 1 server; at most 1 server; priority 2.5; idle after 30m with no request;"
        " the cost is overflow."
    )


CONFIG = """
[fleets.h2]
servers = 4
match = "chat*"
[fleets.a1]
servers = 2
match = "embed*"
"""


def test_an_incident_with_a_config_file_that_has_no_default_fleet(pipeline, tmp_path, capsys):
    (both := tmp_path / "both.toml").write_text(CONFIG)
    (one := tmp_path / "one.toml").write_text(CONFIG.partition("[fleets.a1]")[0])
    topic = create_topic(pipeline.broker)
    produce(pipeline.broker, topic, [{"node": n} for n in ("chat", "chat-old", "embed") * 20])
    worker = pipeline.start("--topic", topic, "--config", both)
    assert worker.counted(40, "h2")["placement"] == {"chat": 2, "chat-old": 2}

    def run(command, *words, config=one, exits=0):
        assert main([command, *pipeline.where, "--config", str(config), *words]) == exits
        printed = capsys.readouterr()
        return printed.err if exits else printed.out

    shown = run("status", config=both)
    assert "Fleet h2: 4 servers" in shown and "Fleet a1: 2 servers" in shown
    found = json.loads(run("status", "--json", config=both))
    assert (found["fleet"], found["fleets"]["a1"]["servers"]) == ("h2", 2)
    assert "fleets" not in json.loads(run("status", "--json", "--fleet", "a1", config=both))
    assert "Give --fleet one of h2, a1" in run("ctl", "pause", config=both, exits=2)

    assert "chat-old would lose 1 server, from 2 to 1" in run(
        "ctl", "pin", "chat", "3", "--dry-run"
    )
    preview = json.loads(run("ctl", "--dry-run", "--json", "pool", "0"))
    assert preview["changes"]["chat"] == {"before": 2, "after": 0}
    assert preview["summary"]["placement"] == {"chat": 2, "chat-old": 2}
    assert "chat is pinned at 1 for 1s" in run("ctl", "pin", "chat", "1", "--for", "1s")
    wait_until(lambda: not worker.summary("h2")["pinned"], "the pin to end")
    assert "Placement: chat=4;" in run("ctl", "forget", "chat-old")
    run("ctl", "ready", "chat=3")
    shown = run("status")
    assert "3 of 4 planned servers" in shown and "chat-old  " not in shown
    pipeline.audit()


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("drain chat --for 2h", "only with `pin` and `hold`"),
        ("pin chat 1 --for 0", "a second or more"),
        ("pool many", "ctl pool K|none"),
    ],
)
def test_wrong_usage(words, said, capsys):
    assert main(["ctl", *words.split()]) == 2
    assert said in capsys.readouterr().err

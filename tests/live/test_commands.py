"""Dry runs, timed controls and reports, through the journal."""

import argparse

import msgspec
import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.records import Head
from steadyfleet_pipeline.live.storage.journal import Command, encode
from steadyfleet_pipeline.settings import config
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.fleets import selected_fleets
from steadyfleet_pipeline.settings.options import add_options
from support.memory_log import finish
from support.placer import HOUR, NOW, MemoryPipeline, at


def head(run):
    return finish(published(run.log))[1].get(("head", "f"), Head)


def snapshot_and_restart(run):
    finish(run.processor.commit(with_snapshot=True))
    run.restart()
    run.send([])


def test_a_dry_run_tells_who_loses_and_changes_nothing():
    run = MemoryPipeline(Settings(servers=4, placement={"chat": 4}))
    run.read(at(NOW, "chat"))
    before = run.processor.state.fleets["f"].snapshot()
    reply = run.ctl("pin", node="code", count=3, duration=HOUR, dry_run=True)
    assert (reply.moves, reply.changed) == (3, {"chat": (4, 1), "code": (0, 3)})
    assert "add up to 5" in run.ctl("pin", node="code", count=5, dry_run=True).refusal
    run.ctl("restrict", names=["code"], dry_run=True)
    assert run.processor.state.fleets["f"].snapshot() == before
    assert (run.moves(), head(run).restricted, head(run).pinned_until) == ([], None, {})
    run.ctl("pin", node="code", count=3)
    assert run.moves() == reply.first_moves


@pytest.mark.parametrize("settings", [{}, {"capacity": "4/1s"}])
def test_a_timed_pin_ends_with_no_request_and_across_a_restart(settings):
    run = MemoryPipeline(Settings(servers=4, **settings))
    run.ctl("pin", node="chat", count=3, duration=2 * HOUR, wall=NOW - 9 * HOUR)  # A wrong clock.
    run.heartbeat(NOW)
    snapshot_and_restart(run)
    run.heartbeat(NOW + 2 * HOUR - 1)
    assert (head(run).pinned, head(run).pinned_until) == ({"chat": 3}, {"chat": NOW + 2 * HOUR})
    run.heartbeat(NOW + 2 * HOUR)
    assert (head(run).pinned, head(run).pinned_until) == ({}, {})
    assert run.audit().differences == []


def test_a_new_pin_replaces_the_timer_and_a_refused_one_does_not():
    run = MemoryPipeline(Settings(servers=4))
    for node in ("chat", "code"):
        run.ctl("pin", node=node, count=1, duration=HOUR)
    run.heartbeat(NOW)
    run.ctl("pin", node="chat", count=2)
    assert run.ctl("pin", node="code", count=9).refusal
    run.heartbeat(NOW + HOUR)
    assert head(run).pinned == {"chat": 2}


def test_a_pin_that_cannot_end_yet_ends_when_it_can():
    run = MemoryPipeline(Settings(servers=4, nodes={"chat": Node(min=3)}))
    run.ctl("pin", node="chat", count=0, duration=HOUR)
    run.ctl("pin", node="code", count=4)
    for wall in (NOW, NOW + HOUR):
        run.heartbeat(wall)
    run.ctl("unpin", node="code")
    run.heartbeat(NOW + HOUR + 500)
    assert (head(run).pinned, head(run).placement["chat"]) == ({}, 3)


@pytest.mark.parametrize("snapshots_lost", [False, True])
def test_ready_servers_and_timers_outlast_a_restart(snapshots_lost):
    run = MemoryPipeline(Settings(servers=4))
    run.ctl("pool", pool=9)
    run.ctl("pin", node="chat", count=6, duration=HOUR)
    run.ctl("hold", node="code", count=1, duration=2 * HOUR)
    run.ctl("pool", pool=5)  # The pin no longer fits.
    run.heartbeat(NOW)
    assert head(run).ready is None
    run.ctl("ready", placement={"chat": 1}, wall=NOW + 5)
    snapshot_and_restart(run)
    if snapshots_lost:
        for log in ("state", "journal"):
            run.log.expire(log, run.log.ends[log])
        run.restart(accept_loss=True)
        run.send([])
    assert (head(run).ready, head(run).ready_at) == ({"chat": 1}, NOW + 5)
    run.heartbeat(NOW + HOUR)
    assert (head(run).pinned, head(run).held, head(run).pool) == ({}, {"code": 1}, 5)
    run.heartbeat(NOW + 2 * HOUR)
    assert head(run).held == {}


def test_minimums_give_way_to_a_reported_loss_and_return_with_the_hardware():
    nodes = {"chat": Node(min=2, priority=5), "code": Node(min=2)}
    run = MemoryPipeline(Settings(servers=4, nodes=nodes))
    assert run.ctl("resize", count=3).refusal
    assert run.ctl("pool", pool=3, dry_run=True).changed == {"code": (2, 1)}
    run.ctl("pool", pool=3)
    assert (head(run).servers, head(run).placement) == (3, {"chat": 2, "code": 1})
    assert run.report().summary["unmet_minimums"] == {"code": 1}
    run.ctl("pool", pool=None)
    assert (head(run).pool, head(run).placement) == (None, {"chat": 2, "code": 2})
    assert run.audit().differences == []


def test_forget_drops_the_history_and_the_timer_of_a_hold():
    run = MemoryPipeline(Settings(servers=2))
    run.read(at(NOW, "old") + at(NOW, "chat"))
    run.ctl("hold", node="old", count=1, duration=HOUR)
    run.ctl("forget", node="old")
    assert (head(run).placement, head(run).held_until) == ({"chat": 2}, {})
    assert run.report().summary["demand"] == {"chat": 5}


@pytest.mark.parametrize("fields", [{"duration": 2**62}, {"duration": -1}, {"wall": 2**62}])
def test_a_time_that_cannot_be_shown_is_refused(fields):
    run = MemoryPipeline(Settings(servers=2))
    assert run.ctl("pin", node="chat", count=1, **fields).refusal
    assert head(run).pinned == {}


def test_the_head_gives_the_settings_of_any_node():
    nodes = {
        "llama-*": Node(size=2, priority=0.5),
        "llama-70b-*": Node(size=8, max=1, move_time="9s"),
        "llama-tiny": Node(size=1, min=1),
        "qwen": Node(size=4, min=1, aliases=["acme/qwen"]),
    }
    found = head(MemoryPipeline(Settings(servers=16, move_time="2s", nodes=nodes)))
    names = ["other", "llama-8b", "llama-70b-chat", "llama-tiny"]
    shown = [msgspec.structs.astuple(found.node(name)) for name in names]
    assert shown == [
        (1, 1, 0, None, 2000),
        (2, 0.5, 0, None, 2000),
        (8, 0.5, 0, 1, 9000),
        (1, 0.5, 1, None, 2000),
    ]
    assert found.aliases == {"acme/qwen": "qwen"}
    assert (found.sizes, found.size_of("qwen")) == ({"qwen": 4}, 4)


def test_a_command_may_name_a_node_by_an_alias():
    run = MemoryPipeline(Settings(servers=4, nodes={"chat": Node(aliases=["acme/chat"])}))
    run.ctl("pin", node="acme/chat", count=3)
    run.ctl("ready", placement={"acme/chat": 2, "chat": 1})
    assert (head(run).pinned, head(run).ready) == ({"chat": 3}, {"chat": 3})


def test_a_report_reaches_the_head_and_gets_no_reply():
    run = MemoryPipeline(Settings(servers=4))
    for ready in (1, 2):
        report = Command(id="", fleet="f", action="ready", placement={"chat": ready})
        assert run.send([(0, encode(report))]).replies == []
        assert head(run).ready == {"chat": ready}


@pytest.mark.parametrize(
    ("text", "words", "fleets"),
    [
        ("", [], ["default"]),
        ('fleet = "gpus"', [], ["gpus"]),
        ("[fleets.h2]", [], ["h2"]),
        ("[fleets.h2]\n[fleets.a1]", ["--fleet", "a1"], ["a1"]),
        ("servers = 4\n[fleets.h2]", [], ["default", "h2"]),
        ('fleet = "a1"\n[fleets.h2]\n[fleets.a1]', [], ["a1", "h2"]),
    ],
)
def test_the_fleets_that_a_command_means(tmp_path, text, words, fleets):
    (path := tmp_path / "a.toml").write_text(text)
    add_options(parser := argparse.ArgumentParser(), FleetNameOptions)
    assert (
        selected_fleets(config.load(parser.parse_args(["--config", str(path), *words]))) == fleets
    )

"""Starved nodes and waiting, missed and expired work, in reports, metrics and the log."""

import logging

import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.live.monitor import fleet_log
from support.fleet_metrics import scrape
from support.memory_log import finish
from support.placer import HOUR, MINUTE, NOW, THEN, MemoryPipeline, at

ONE_SERVER = {"servers": 1, "capacity": "1/1s", "nodes": {"held": Node(min=1)}}


def weighing(weight, node, time=THEN, count=4):
    return [{"node": node, "time": time, "weight": weight}] * count


def tick(pipeline, wall, seconds_later):
    """Process one heartbeat, and commit only if the processor finds a commit due."""
    for _, value in pipeline.encoder.heartbeat(pipeline.layout, ["t[0]"], True, wall):
        pipeline.log.append("journal", value)
    pipeline.time += seconds_later
    processor = pipeline.processor
    finish(
        processor.process(
            pipeline.log.between("journal", processor.state.offset, pipeline.log.ends["journal"])
        )
    )
    if processor._transactions.is_due():
        finish(processor.commit())


def test_starved_nodes_are_named_within_a_limit_also_with_no_node_series():
    pipeline = MemoryPipeline(Settings(**ONE_SERVER))
    pipeline.read(
        [row for n in range(1, 26) for row in weighing(n, f"n{n}")] + weighing(0, "failing")
    )
    pipeline.refresh()
    found = scrape(pipeline, node_series=0)
    assert found["node_starved"] == {f"n{n}": 1 for n in range(6, 26)} | {"(other)": 6}
    assert (found["starved_nodes"], list(found["node_servers"])) == (26, ["(other)"])
    assert "node_waiting_work" not in found and "node_missed_work_total" not in found


def test_ticks_alone_bring_reports_of_the_queue_and_of_the_end_of_starvation():
    pipeline = MemoryPipeline(Settings(**ONE_SERVER, deadline="80s"))
    pipeline.read(weighing(25, "held", NOW) + weighing(2, "none", NOW))

    # Ticks trail the wall clock by 2 s. The server does one unit of work a second.
    tick(pipeline, NOW + 12_000, seconds_later=0.5)
    found = scrape(pipeline)
    assert found["node_waiting_work"] == pytest.approx({"held": 90, "none": 8, "(other)": 0})
    assert (found["waiting_work"], found["work_total"]) == pytest.approx((98, 108))
    assert found["node_missed_work_total"] == {"held": 0, "none": 0}
    capped = scrape(pipeline, node_series=1)["node_waiting_work"]
    assert capped == pytest.approx({"held": 90, "(other)": 8})
    tick(pipeline, NOW + 42_000, seconds_later=0.5)
    assert pipeline.report().summary["waiting"] == pytest.approx({"held": 60, "none": 8})

    # The queue spreads arrivals over its step of 10 s, so the last work is due after 90 s.
    tick(pipeline, NOW + 3 * MINUTE, seconds_later=0.5)
    found = scrape(pipeline)
    assert found["node_missed_work_total"] == pytest.approx({"held": 10, "none": 8})
    assert (found["waiting_work"], found["missed_work_total"]) == pytest.approx((0, 18))
    assert found["node_starved"] == {"none": 1, "(other)": 0}
    tick(pipeline, NOW + HOUR, seconds_later=10)
    assert scrape(pipeline)["node_starved"] == {"(other)": 0}


def test_the_counters_outlast_a_restart():
    pipeline = MemoryPipeline(
        Settings(servers=2, capacity=4, demand="inflight", expire_after="10m")
    )
    pipeline.read(at(THEN, "lost", 7) + weighing(0, "failing") + weighing(-1, "lost", count=2))
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.read(at(THEN + HOUR, "new", 4))
    pipeline.restart()
    pipeline.send([])
    found = scrape(pipeline)
    assert (found["expired_total"], found["work_total"]) == (7 - 2, 7 + 4)
    assert pipeline.report().summary["zero_weight"] == 4


def test_the_pools_capacity_follows_a_pattern():
    nodes = {"fast-*": Node(capacity="5/1m", min=2)}
    pipeline = MemoryPipeline(Settings(servers=3, capacity="1/1m", nodes=nodes))
    pipeline.ctl("pin", node="fast-1", count=2)
    assert scrape(pipeline)["capacity"] == 2 * 5 + 1


class Log:
    """A `FleetLog` with a clock of its own."""

    def __init__(self, caplog):
        caplog.set_level(logging.INFO)
        self.time, self.caplog = 0, caplog
        self.log = fleet_log.FleetLog(lambda: self.time)

    def lines(self, seconds, starved=(), fleets=("f",), **more):
        self.time += seconds
        self.caplog.clear()
        summary = {"starved": starved, "demand": dict.fromkeys(starved, 1), "expired": 0}
        summary |= {"servers": 16, "unmet_minimums": {}, "held": {}} | more
        self.log.update([summary | {"fleet": fleet} for fleet in fleets])
        return self.caplog.messages


def test_the_log_names_a_starved_node_once_and_says_when_that_ends(caplog):
    log = Log(caplog)
    (line,) = log.lines(0, ["a"])
    assert "no ready server: a." in line and "--min-weight" not in line
    assert log.lines(1, ["a", "brief"]) == log.lines(1, ["a", "b"]) == []
    (line,) = log.lines(60, ["a", "b"], demand={"a": 1, "b": 0}, zero_weight=3)
    assert "no ready server: b." in line and "--min-weight" in line
    assert log.lines(600, ["a", "b"]) == []
    assert log.lines(1, ["b"]) == ["Fleet 'f': no longer starved: a."]
    assert log.lines(1) == []
    assert log.lines(60) == ["Fleet 'f': no longer starved: b."]


def test_a_line_that_had_to_wait_needs_no_new_report(caplog):
    log = Log(caplog)
    log.lines(0, ["a"])
    assert log.lines(1, ["a", "b"]) == []
    assert "no ready server: b." in log.lines(60, fleets=())[0]


def test_the_log_warns_once_of_names_that_look_alike(caplog):
    log = Log(caplog)
    assert log.lines(0, demand={"chat": 1}) == log.lines(1, demand={"chat": 1, "Chat": 1}) == []
    assert "Chat, chat" in log.lines(60, fleets=())[0]
    assert log.lines(60, demand={"chat": 1, "Chat": 1, "code": 1}) == []


def test_the_log_warns_of_expired_requests_when_there_are_more(caplog):
    log = Log(caplog)
    (line,) = log.lines(0, expired=3)
    assert "weight of 3" in line and "--expire-after" in line
    assert log.lines(59, expired=4) == []
    assert len(log.lines(1, expired=4)) == 1
    assert log.lines(600, expired=4) == []


def test_the_log_is_loud_about_a_lost_host_and_a_hold_and_says_when_they_end(caplog):
    log = Log(caplog)
    lost = {"servers": 8, "configured_servers": 16, "unmet_minimums": {"big": 1}}
    pool, minimums = log.lines(0, **lost)
    assert "from 16 to 8" in pool and "big (1 server short). The pool of 8" in minimums
    assert [record.levelname for record in caplog.records] == ["WARNING", "ERROR"]
    minimums, line = log.lines(600, **lost, held={"big": 0})
    assert "The cause is a hold" in minimums and "no more servers can be scheduled: big." in line
    ends = ["from 8 to 16.", "All minimums are met again.", "No node is held any more."]
    assert all(map(str.endswith, lines := log.lines(60), ends)) and len(lines) == 3


def test_units_unmet_minimums_and_holds_are_exported():
    nodes = {
        "big": Node(size=8, min=1, max=1, capacity="30/1m"),
        "mid-*": Node(size=2, max=0),
        "small": Node(max=0),
        "mid-a": Node(min=3, max=3, priority=9),
    }
    settings = Settings(servers=14, capacity="10/1m", demand="window:1m", nodes=nodes)
    pipeline = MemoryPipeline(settings)
    pipeline.read(weighing(15, "big") + weighing(5, "mid-b") + weighing(1, "small"))
    pipeline.ctl("ready", placement={"big": 1, "mid-a": 2})
    found = scrape(pipeline, node_series=1)
    assert found["node_units"] == {"big": 8, "(other)": 6}
    assert found["node_ready_servers"] == {"big": 1, "(other)": 2}
    assert found["needed_units"] == pytest.approx(8 * 60 / 30 + 2 * 20 / 10 + 4 / 10)
    assert found["node_unmet_minimum"] == found["node_held"] == {"(other)": 0}
    pipeline.ctl("pool", pool=6)
    pipeline.ctl("hold", node="big", count=0)
    found = scrape(pipeline, node_series=0)
    assert (found["servers"], found["configured_servers"]) == (6, 14)
    assert found["node_unmet_minimum"] == {"big": 1, "(other)": 0}
    assert found["node_held"] == {"big": 1, "(other)": 0}
    assert (found["unmet_minimum_servers"], found["held_nodes"]) == (1, 1)


def test_many_fleets_and_long_names_take_turns_in_a_bounded_log(caplog):
    log, fleets, named = Log(caplog), [f"f{n}" for n in range(50)], set()
    for minute in range(3):
        starved = [f"{n}" + "x" * 1000 for n in range(100 * (minute + 1))]
        lines = log.lines(60, starved, fleets)
        assert len(lines) == 20 and max(map(len, lines)) < 700
        named |= {line.split("'")[1] for line in lines}
    assert named == set(fleets)

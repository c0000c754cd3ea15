"""Observations go through the journal, so recovery and an audit make the same moves."""

import base64
import json
from pathlib import Path

import msgspec
import pytest

from steadyfleet import Settings
from steadyfleet_pipeline.driver.observations import ObservationMerger
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.journal import Command
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.rules import Rules
from support.observing import Sources, ended, observed, opened
from support.placer import NOW, MemoryPipeline
from support.reading import T0

START = (NOW - T0) // 1000


def pipeline_of(**settings):
    pipeline = MemoryPipeline(Settings(servers=4, placement={"chat": 1, "code": 3}, **settings))
    pipeline.decode = RecordDecoder(Rules.of()).decode
    return pipeline


def full_gateway(second):
    """One replica serves a request a second, and three arrive."""
    ends = [ended(at, "chat", at, first_token=0.1) for at in (second - 1, second)]
    return [*ends, opened("chat", second, waiting=2 * (second - START), running=4)]


def test_a_full_model_gets_replicas_across_restarts_and_the_audit_agrees():
    results = []
    for restarts in (False, True):
        pipeline = pipeline_of(capacity="auto")
        for second in range(START + 2, START + 60, 2):
            pipeline.ctl("ready", placement={"chat": 1, "code": 3})
            pipeline.read(full_gateway(second), wall=T0 + second * 1000)
            pipeline.heartbeat(T0 + second * 1000)
            if restarts and second % 14 == 0:
                pipeline.refresh()
                pipeline.restart()
        summary = pipeline.summary()
        assert summary.placement["chat"] >= 3 and not summary.rejected
        chat = summary.observed["chat"]
        assert (round(chat.capacity), chat.capacity_source) == (100, "measured")
        assert not pipeline.audit().differences
        results.append(pipeline.moves())
    assert results[0] == results[1]


def test_on_a_silent_topic_the_ready_replicas_are_still_observed():
    pipeline = pipeline_of(capacity="4/1s")
    pipeline.read([{"node": "chat", "time": NOW}] * 5)
    for wall in range(NOW, NOW + 30_000, 2000):
        pipeline.ctl("ready", placement={"chat": 0, "code": 3})
        pipeline.heartbeat(wall)
    summary = pipeline.summary()
    assert (summary.observed["chat"].time, summary.starved) == (NOW + 20_000, ("chat",))


@pytest.mark.parametrize("is_live", [True, False])
def test_a_replica_that_never_starts_is_stuck_unless_apply_is_a_dry_run(is_live):
    pipeline = pipeline_of(capacity="4/1s")
    if is_live:
        pipeline.ctl("restrict", names=["chat", "code"])
    report = Command(id="", fleet="f", action="ready", placement={"chat": 0, "code": 0})
    for wall in range(NOW, NOW + 420_000, 10_000):
        pipeline.send([(0, journal.encode(report))])
        pipeline.read([{"node": "chat", "time": wall}] * 5, wall=wall)
    assert pipeline.summary().observed["chat"].is_stuck == is_live


def test_observations_from_the_past_advance_a_fleet_by_themselves():
    pipeline = pipeline_of(capacity="auto")
    load = {"ready": 1, "running": 4, "served": 1500, "finished": 15}
    for second in range(0, 90, 15):
        pipeline.read([observed("chat", second, waiting=2 * second, **load)])
        pipeline.flush(NOW)
        pipeline.heartbeat(NOW)
    summary = pipeline.summary()
    assert (summary.time, summary.requests) == (T0 + 75_000, 0)
    assert summary.placement["chat"] >= 3


def test_a_stored_merger_goes_on_with_a_stored_journal_entry():
    """Never rewrite the fixture. Its merger has taken these, and its entry has the next three.

    Taken: the ready replicas chat=1, 3 running requests and 1 held, 1 failed request and 1 served,
    and a record of `code`. Next: a served request, a report at second 11, and a record of `code`.
    """
    stored = json.loads((Path(__file__).parent / "fixtures" / "observations-v1.json").read_text())
    merger, entry = (base64.b64decode(stored[key]) for key in ("merger", "entry"))
    sources = Sources()
    sources.fleet_set.mergers["f"] = msgspec.msgpack.decode(merger, type=ObservationMerger)
    chat = {"ready": 1, "waiting": 1, "running": 3, "served": 200, "finished": 2, "failed": 1}
    assert sources.feed(journal.decode(entry).requests.batch()) == [
        ("chat", 10, chat),
        ("code", 17, {"ready": 2, "served": 50.5, "finished": 1}),
    ]

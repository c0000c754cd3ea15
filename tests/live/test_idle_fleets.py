"""An idle fleet costs little, and its report is still up to date."""

import random
from unittest import mock

import pytest
from msgspec import json

from steadyfleet import Fleet, Settings
from steadyfleet_pipeline.live.placer.published import report_of
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.records import Head
from support.memory_log import finish
from support.placer import HOUR, NOW, MemoryPipeline, at

SETTINGS = [
    {"capacity": "4/1s"},
    {"capacity": "4/1m", "deadline": "2m", "move_time": "30s"},
    {"demand": "window:1m", "wake": "never"},
    {"demand": "decay:10s", "idle_after": "1m"},
    {"demand": "inflight"},
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("given", SETTINGS)
def test_a_refreshed_report_equals_one_that_is_built_anew(given, seed):
    chance, wall = random.Random(seed), NOW
    pipeline = MemoryPipeline(Settings(servers=2, **given))
    for step in range(40):
        if step % 13 == 0:
            rows = [
                {"node": node, "time": wall, "duration": chance.choice([1, 7, 90])}
                for node in chance.choices("uvw", k=8)
            ]
            pipeline.read(rows, wall=wall)
        elif step == 20:
            pipeline.ctl("pin", node="u", count=1, duration=30_000, wall=wall)
        wall += chance.choice([500, 4000, 20_000, 200_000])
        pipeline.heartbeat(wall)
        pipeline.refresh()
        anew = report_of(pipeline.processor.state, "f", "", 1000 * pipeline.time)
        assert json.encode(pipeline.report()) == json.encode(anew)


def test_a_fleet_is_not_summarized_again_while_only_its_clock_moves():
    pipeline = MemoryPipeline(Settings(servers=2, capacity="4/1m"))
    pipeline.read(at(NOW))
    pipeline.heartbeat(NOW + 10 * HOUR + 5000)
    pipeline.refresh()
    with mock.patch.object(Fleet, "summary", side_effect=AssertionError):
        pipeline.heartbeat(NOW + 10 * HOUR + 10_000)
        pipeline.refresh()
    assert pipeline.report().clock == NOW + 10 * HOUR + 8000  # Ticks trail the wall clock by 2 s.


def test_an_idle_fleet_writes_only_checkpoints_which_keep_its_report_fresh():
    pipeline = MemoryPipeline(Settings(servers=2))
    pipeline.read(at(NOW))
    pipeline.refresh()
    start = pipeline.log.ends["heads"]
    for _ in range(60):
        pipeline.refresh()
    assert {record.key for record in pipeline.log.between("heads", start, 10**9)} == {
        b"checkpoint/0/"
    }
    assert pipeline.report().written == 1000 * pipeline.time


def test_an_idle_fleets_documents_stay_near_the_end_of_a_busy_topic(monkeypatch):
    monkeypatch.setattr("steadyfleet_pipeline.live.placer.transaction.REWRITE_BYTES", 0)
    pipeline = MemoryPipeline(Settings(servers=2), by_field=True)
    for _ in range(100):
        pipeline.read([{"fleet": "busy", "node": "u", "time": NOW}] * 5)
        pipeline.refresh()
    pipeline.log.expire("heads", pipeline.log.ends["heads"] - 120)
    _, documents = finish(published(pipeline.log))
    assert documents.get(("head", "f"), Head).servers == pipeline.report().summary["servers"] == 2

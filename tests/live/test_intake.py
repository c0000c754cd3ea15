"""Where intake resumes, when it pauses, and when it calls a partition quiet."""

import asyncio
from types import SimpleNamespace

import pytest

from steadyfleet_pipeline.live.intake import service
from steadyfleet_pipeline.live.intake.flow import BUDGET, Flow
from steadyfleet_pipeline.live.intake.position import Extent, Position, choose_start
from steadyfleet_pipeline.live.intake.quiet import Ear
from steadyfleet_pipeline.live.monitor.vitals import Vitals
from steadyfleet_pipeline.live.records import Checkpoint, Mark

EXTENT = Extent("id", partitions=1, first=200, end=300)


def saved(offset, log="id"):
    return offset, Position(offset=offset, log=log, clock=7).metadata()


@pytest.mark.parametrize(
    ("committed", "mark", "latest", "offset", "log", "loss"),
    [
        (None, None, False, 200, "id", None),
        (None, None, True, 300, "id", None),
        (saved(250), Mark("id", 220), True, 250, "id", None),
        (None, Mark("id", 220), True, 220, "id", None),  # The group's offsets expired.
        ((260, ""), Mark("id+9", 220), False, 260, "id+9", None),  # An operator moved them.
        (saved(100), None, True, 200, "id", "100 records are lost"),
        (None, Mark("other", 250), False, 200, "id", "recreated"),
        (saved(400), None, False, 300, "id+400", "cut short"),
    ],
)
def test_where_intake_resumes(committed, mark, latest, offset, log, loss):
    start = choose_start(committed, mark, EXTENT, latest)
    assert (start.position.offset, start.position.log) == (offset, log)
    assert start.loss is None if loss is None else loss in start.loss


def test_the_clock_outlasts_a_restart():
    assert choose_start(saved(250), None, EXTENT, False).position.clock == 7


def test_without_topic_ids_a_shorter_log_is_a_new_one():
    start = choose_start(saved(400, log=""), None, Extent("", 1, 0, 300), False)
    assert (start.position.offset, start.position.log) == (0, "+400")
    assert "recreated" in start.loss


def checkpoint(**marks):
    return Checkpoint(offset=0, fleets=[], marks={"f": marks}, era=0)


def test_intake_pauses_for_the_slowest_placer():
    flow, read = Flow("f", [0, 1]), {"a": ("id", 0, 2 * BUDGET)}
    flow.hear(0, checkpoint(a=Mark("id", 2 * BUDGET)))
    assert flow.too_far(read, 1) == {"a"}
    flow.hear(1, checkpoint(a=Mark("id", BUDGET)))
    assert flow.too_far(read, 1) == set()


def test_the_partition_that_runs_ahead_pauses_and_the_one_it_waits_for_does_not():
    flow = Flow("f", [0])
    flow.hear(0, checkpoint(a=Mark("id", 5 * BUDGET, held=BUDGET), b=Mark("id", 100)))
    assert flow.too_far({"a": ("id", 0, 5 * BUDGET), "b": ("id", 0, 900)}, 2) == {"a"}
    assert flow.too_far({"b": ("id", 0, 900)}, 2) == set()  # as another worker sees it


def test_silence_counts_only_while_the_broker_is_heard():
    ear = Ear()
    for time in range(100_000, 111_000, 100):
        ear.hear(time, requests=0, caught_up=True)
    assert ear.quiet(111_000) and ear.steady()
    assert not ear.quiet(120_000)
    ear.hear(120_000, requests=0, caught_up=True)  # An answer from before a freeze, read after it.
    assert not ear.quiet(120_000)
    ear.hear(120_600, requests=0, caught_up=True)
    assert ear.quiet(120_600) and not ear.steady()
    ear.hear(120_700, requests=0, caught_up=False)
    assert not ear.quiet(120_700)
    ear.hear(120_800, requests=1, caught_up=True)
    assert not ear.quiet(120_800)


@pytest.mark.parametrize(("lag", "still_in_hand"), [(0, 0), (10**6, 1)])
async def test_intake_gives_way_to_the_placer_unless_it_is_behind(lag, still_in_hand, monkeypatch):
    monkeypatch.setattr(service, "GIVE_WAY_SECONDS", 60)
    vitals = Vitals(60)
    vitals.input_lag = {("t", 0): lag}

    async def commit():
        with vitals.placer.working():
            await asyncio.sleep(0.01)

    committing = asyncio.create_task(commit())
    await asyncio.sleep(0)
    await service.IntakeService._give_way(SimpleNamespace(_vitals=vitals))
    assert vitals.placer.in_hand == still_in_hand
    await committing

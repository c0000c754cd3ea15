"""Where intake resumes, when it pauses, and when it calls a partition idle."""

import asyncio
from types import SimpleNamespace

import pytest

from steadyfleet_pipeline.event_time.idle import IdleDetector
from steadyfleet_pipeline.live.intake import service
from steadyfleet_pipeline.live.intake.backpressure import MAX_IN_FLIGHT, Backpressure
from steadyfleet_pipeline.live.intake.position import LogExtent, Position, choose_start
from steadyfleet_pipeline.live.records import Checkpoint, InputOffset

EXTENT = LogExtent("id", partitions=1, first=200, end=300)


def saved(offset, log="id"):
    return offset, Position(offset=offset, log=log, clock=7).metadata()


@pytest.mark.parametrize(
    ("committed", "mark", "latest", "offset", "log", "loss"),
    [
        (None, None, False, 200, "id", None),
        (None, None, True, 300, "id", None),
        (saved(250), InputOffset("id", 220), True, 250, "id", None),
        (None, InputOffset("id", 220), True, 220, "id", None),  # The group's offsets expired.
        ((260, ""), InputOffset("id+9", 220), False, 260, "id+9", None),  # An operator moved them.
        (saved(100), None, True, 200, "id", "100 records are lost"),
        (None, InputOffset("other", 250), False, 200, "id", "recreated"),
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
    start = choose_start(saved(400, log=""), None, LogExtent("", 1, 0, 300), False)
    assert (start.position.offset, start.position.log) == (0, "+400")
    assert "recreated" in start.loss


def checkpoint(**marks):
    return Checkpoint(offset=0, fleets=[], inputs={"f": marks}, period=0)


def test_intake_pauses_for_the_slowest_placer():
    pressure, read = Backpressure("f", [0, 1]), {"a": ("id", 0, 2 * MAX_IN_FLIGHT)}
    pressure.update(0, checkpoint(a=InputOffset("id", 2 * MAX_IN_FLIGHT)))
    assert pressure.to_pause(read, 1) == {"a"}
    pressure.update(1, checkpoint(a=InputOffset("id", MAX_IN_FLIGHT)))
    assert pressure.to_pause(read, 1) == set()


def test_intake_pauses_for_the_requests_in_few_large_records():
    pressure, read = Backpressure("f", [0]), {"a": ("id", 0, 200)}
    pressure.journaled("a", 0, 100, MAX_IN_FLIGHT)
    pressure.journaled("a", 100, 200, MAX_IN_FLIGHT)
    assert pressure.to_pause(read, 1) == {"a"}
    pressure.update(0, checkpoint(a=InputOffset("id", 100)))
    assert pressure.to_pause(read, 1) == set()


def test_the_partition_that_runs_ahead_pauses_and_the_one_it_waits_for_does_not():
    pressure = Backpressure("f", [0])
    pressure.update(
        0,
        checkpoint(
            a=InputOffset("id", 5 * MAX_IN_FLIGHT, waiting=MAX_IN_FLIGHT), b=InputOffset("id", 100)
        ),
    )
    assert pressure.to_pause({"a": ("id", 0, 5 * MAX_IN_FLIGHT), "b": ("id", 0, 900)}, 2) == {"a"}
    assert pressure.to_pause({"b": ("id", 0, 900)}, 2) == set()  # as another worker sees it


def test_silence_counts_only_while_the_broker_is_heard():
    detector = IdleDetector()
    for time in range(100_000, 111_000, 100):
        detector.fetched(time, requests=0, position=5, end=5)
    assert detector.is_idle(111_000) and detector.has_stable_connection()
    assert not detector.is_idle(120_000)
    # An answer from before a freeze, read after it.
    detector.fetched(120_000, requests=0, position=5, end=5)
    assert not detector.is_idle(120_000)
    detector.fetched(120_600, requests=0, position=5, end=5)
    assert detector.is_idle(120_600) and not detector.has_stable_connection()
    detector.fetched(120_700, requests=0, position=5, end=6)
    assert not detector.is_idle(120_700)
    detector.fetched(120_800, requests=1, position=6, end=6)
    assert not detector.is_idle(120_800)


@pytest.mark.parametrize(("unread", "caught_up"), [(3, True), (100, False)])
def test_a_busy_partition_is_caught_up_unless_its_reader_is_seconds_behind(unread, caught_up):
    """Ten records a second are written, and as many are read."""
    detector = IdleDetector()
    for n in range(200):
        detector.fetched(100_000 + n * 100, requests=1, position=n, end=n + unread)
        assert n < 5 or detector.is_caught_up(100_000 + n * 100) == caught_up


@pytest.mark.parametrize(("lag", "waited"), [(0, True), (10**6, False)])
async def test_intake_waits_for_the_placer_unless_it_is_behind(lag, waited, monkeypatch):
    monkeypatch.setattr(service, "PLACER_WAIT_SECONDS", 60)
    idle = asyncio.Event()
    asyncio.get_running_loop().call_later(0.01, idle.set)
    intake = SimpleNamespace(_placer_idle=idle, _reading={"t": SimpleNamespace(lag=lag)})
    await service.IntakeService._wait_for_placer(intake)
    assert idle.is_set() == waited

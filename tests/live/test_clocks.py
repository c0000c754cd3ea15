"""Senders whose clocks disagree, on topics in memory."""

import numpy as np
import pytest

from steadyfleet import Settings
from steadyfleet_pipeline.event_time.wall_clock import limit_to_wall_clock
from steadyfleet_pipeline.live.monitor.clock_offsets import ClockOffsets
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.records import Record
from support.placer import HOUR, MINUTE, NOW, THEN, MemoryPipeline, at

SECOND, DAY = 1000, 24 * HOUR
WINDOW = Settings(servers=2, demand="window:1m", cost="coverage", alpha=1, beta=1)
TIMED = Settings(servers=2, cost="coverage", alpha=1, beta=1, min_stay="1s")
"""Its partitions are merged by time, and its demand is a count of each node's requests."""


def batch(times, names=("n",)):
    rows = np.arange(len(times))
    return Batch(list(names), (rows % len(names)).astype(np.int32), rows, times=np.array(times))


def second(pipeline, wall, rows, backlog=()):
    """Read each partition's rows, and report those with none as idle."""
    partitions = range(pipeline.layout["t"])
    for partition, some in rows.items():
        pipeline.read(some, partition, wall)
    busy = [n for n in rows if n not in backlog]
    pipeline.heartbeat(wall, [n for n in partitions if n not in rows], caught_up=busy)


def counted(pipeline, node):
    return pipeline.summary().demand.get(node, 0)


def test_one_record_four_minutes_ahead_makes_no_request_late():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(NOW) + at(NOW + 4 * MINUTE, count=1))
    pipeline.read(at(NOW + SECOND), wall=NOW + SECOND)
    summary = pipeline.summary()
    assert (summary.time, summary.demand, summary.rejected) == (NOW + SECOND, {"u": 11}, {})


def test_steps_ahead_do_not_take_the_clock_past_the_wall_clock():
    pipeline = MemoryPipeline(WINDOW)
    for step in range(20):
        pipeline.read(at(NOW + step * 4 * MINUTE), wall=NOW + step * SECOND)
        assert pipeline.summary().time == NOW + step * SECOND


@pytest.mark.parametrize("offset", [10 * MINUTE, 8 * HOUR, -10 * MINUTE])
@pytest.mark.parametrize(("right", "off"), [(9, 1), (1, 9)])
@pytest.mark.parametrize("partition", [0, 1])
def test_two_senders_far_apart_both_count(offset, right, off, partition):
    pipeline = MemoryPipeline(TIMED, partitions=2)
    for wall in range(NOW, NOW + 20 * SECOND, SECOND):
        rows = {0: at(wall, "right", right)}
        rows[partition] = rows.get(partition, []) + at(wall + offset, "off", off)
        second(pipeline, wall, rows)
    # The last second's rows may wait for a heartbeat, and five more in the outlier filter.
    assert counted(pipeline, "right") >= 19 * right - 5
    assert counted(pipeline, "off") >= 19 * off - 5
    assert pipeline.report().summary["rejected"] == 0
    assert pipeline.summary().time <= wall + 2 * SECOND


def test_in_a_backlog_a_row_from_the_future_takes_the_time_of_its_record():
    written = [NOW - 3 * HOUR, NOW - 2 * HOUR, NOW + MINUTE, None, NOW]
    records = [Record(b"", timestamp=time, offset=n) for n, time in enumerate(written)]
    times = [NOW - 3 * HOUR, NOW + 6 * HOUR, NOW + MINUTE, NOW + MINUTE, NOW + 2 * DAY]
    passed = limit_to_wall_clock(batch(times), records, NOW, strict=True)
    assert passed.times.tolist() == [NOW - 3 * HOUR, *[NOW - 2 * HOUR] * 3]
    assert [(one.reason, one.origin) for one in passed.rejections] == [("absurd_time", 4)]


@pytest.mark.parametrize("others", [1, 0], ids=["beside right rows", "alone"])
def test_in_a_backlog_a_wrong_time_zone_shows_although_its_times_have_passed(others):
    written = NOW - 10 * HOUR
    times = [written] * others + [written + 2 * HOUR] * 6
    records = [Record(b"", timestamp=written, offset=n) for n in range(len(times))]
    passed = limit_to_wall_clock(batch(times), records, NOW, strict=True)
    # With no row that agrees, it may as well be the producer's clock that is slow.
    assert passed.times.tolist() == ([written] * 7 if others else times)


@pytest.mark.parametrize(
    ("first", "pace", "backlog"),
    [
        pytest.param(NOW - 10 * MINUTE, 1, [], id="a slow sender"),
        pytest.param(NOW - 20 * SECOND, 1, [], id="a slightly slow sender"),
        pytest.param(THEN, 1000, [], id="a backfill"),
        pytest.param(NOW - DAY, 1000, [1], id="a backfill that is written faster than we read"),
    ],
)
def test_live_requests_do_not_wait_for_old_ones_in_another_partition(first, pace, backlog):
    pipeline = MemoryPipeline(TIMED, partitions=2)
    second(pipeline, NOW, {0: at(NOW, "live")})
    for n in range(1, 30):
        wall = NOW + n * SECOND
        second(pipeline, wall, {0: at(wall, "live"), 1: at(first + n * pace * SECOND)}, backlog)
        assert counted(pipeline, "live") == 5 * (n + 1)


@pytest.mark.parametrize("backlog", [[], [1]])
def test_demand_fades_during_a_backfill(backlog):
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    second(pipeline, NOW, {0: at(NOW, "live")})
    for n in range(1, 30):
        second(pipeline, NOW + n * 5 * SECOND, {1: at(THEN + n * HOUR)}, backlog)
    assert pipeline.summary().time >= NOW + 140 * SECOND


@pytest.mark.parametrize(("first", "pace"), [(NOW - 10 * MINUTE, 1), (THEN, 1000)])
def test_a_sender_that_is_behind_from_the_start_holds_live_requests_for_seconds(first, pace):
    pipeline = MemoryPipeline(TIMED, partitions=2)
    for n in range(30):
        wall = NOW + n * SECOND
        second(pipeline, wall, {0: at(wall, "live"), 1: at(first + n * pace * SECOND)})
        assert n < 3 or counted(pipeline, "live") == 5 * (n + 1)


@pytest.mark.parametrize("backlog", [[], [1]], ids=["in the sender", "in the topic"])
@pytest.mark.parametrize("backfill", [0, 10])
def test_a_real_backlog_after_an_outage_loses_nothing(backlog, backfill):
    """Partition 1 brings three hours, at three minutes a second, while partition 0 is live."""
    backfill = backfill if backlog else 0
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    second(pipeline, NOW, {0: at(NOW), 1: at(NOW)})
    stamps = [THEN] * backfill + [NOW + n * 3 * MINUTE for n in range(1, 61)]
    for n, stamp in enumerate(stamps):
        wall = NOW + 3 * HOUR + n * SECOND
        second(pipeline, wall, {0: at(wall), 1: at(stamp)}, backlog)
    second(pipeline, wall + SECOND, {})
    summary = pipeline.summary()
    assert summary.rejected.get("late", 0) == 5 * backfill
    assert summary.requests == 10 + 10 * len(stamps) - 5 * backfill


def test_a_slow_senders_demand_does_not_dip_after_an_outage():
    def rows(wall):
        return {0: at(wall, "live"), 1: at(wall - 10 * MINUTE, "slow")}

    pipeline, back = MemoryPipeline(WINDOW, partitions=2), NOW + 8 * MINUTE
    for wall in range(NOW, NOW + 3 * MINUTE, 5 * SECOND):
        second(pipeline, wall, rows(wall))
    for partition in (1, 0):
        for written in range(NOW + 3 * MINUTE, back, 5 * SECOND):
            pipeline.read(rows(written)[partition], partition, back)
        pipeline.log.catch_up(pipeline.processor, snapshot=True)
        pipeline.restart()
    demand = pipeline.summary().demand
    assert demand["slow"] == pytest.approx(demand["live"], rel=0.1) and demand["live"] > 0
    assert pipeline.audit().differences == []


def test_a_partition_with_only_absurd_times_holds_live_requests_for_seconds():
    pipeline = MemoryPipeline(TIMED, partitions=2)
    for n in range(10):
        wall = NOW + n * SECOND
        second(pipeline, wall, {0: at(wall, "live"), 1: at(wall + 2 * DAY)})
    assert counted(pipeline, "live") >= 40


@pytest.mark.parametrize("lag", [10 * MINUTE, 40 * MINUTE])
def test_a_sender_that_is_no_longer_slow_loses_nothing_in_a_backlog(lag):
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    for wall in range(NOW, NOW + 10 * SECOND, SECOND):
        second(pipeline, wall, {0: at(wall, "live"), 1: at(wall - lag)})
    before = pipeline.summary().requests
    for partition in (0, 1):
        rows = [row for n in range(1, 21) for row in at(NOW + n * MINUTE)]
        pipeline.read(rows, partition, NOW + 20 * MINUTE)
    second(pipeline, NOW + 21 * MINUTE, {})
    assert pipeline.summary().requests == before + 200


def test_live_requests_keep_their_time_among_a_backfill_in_their_partition():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(NOW, "live"))
    pipeline.encoder.note_no_backlog("t[0]", NOW + HOUR)
    pipeline.read(at(THEN) + at(NOW + HOUR, "live", count=1) + at(THEN), wall=NOW + HOUR)
    assert (pipeline.summary().time, counted(pipeline, "live")) == (NOW + HOUR, 1)


@pytest.mark.parametrize("restarted", [True, False])
def test_a_fleet_that_a_wrong_wall_clock_left_in_the_future_counts_again(restarted, caplog):
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    second(pipeline, NOW, {0: at(NOW)})
    pipeline.ctl("pin", node="kept", count=1)
    second(pipeline, NOW + 6 * HOUR, {1: at(NOW + 6 * HOUR)})
    second(pipeline, NOW + 6 * HOUR + 5 * SECOND, {})
    before, wall = pipeline.summary(), NOW + 20 * SECOND
    if restarted:
        pipeline.start_worker(WINDOW)
    else:
        for earlier in range(wall - 19 * 500, wall, 500):
            second(pipeline, earlier, {})
    second(pipeline, wall, {})
    assert "the clock of f 6 hours into the future" in caplog.text
    assert pipeline.summary().placement == before.placement
    for source in ("t[0]", "t[1]"):
        position = pipeline.encoder.position(source).credible_at(wall)
        pipeline.send(pipeline.encoder.start(source, position, wall))
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.restart()
    second(pipeline, wall + SECOND, {0: at(wall + SECOND, "new")})
    after = pipeline.summary()
    assert (after.time, after.rejected, after.requests) == (wall + SECOND, {}, before.requests + 5)
    assert after.placement == {"kept": 1, "new": 1} and pipeline.audit().differences == []


def test_stale_heartbeats_of_frozen_workers_set_no_clock_back():
    pipeline = MemoryPipeline(WINDOW)
    second(pipeline, NOW, {0: at(NOW)})
    for wall in [*range(NOW - HOUR, NOW - 50 * MINUTE, MINUTE), NOW + SECOND] * 3:
        second(pipeline, wall, {})
    assert (pipeline.summary().time, counted(pipeline, "u")) == (NOW, 5)


def test_the_warning_names_the_node_the_partition_and_the_offset(caplog):
    clocks = ClockOffsets()
    times = [NOW - 300, NOW - 4 * MINUTE, NOW + 8 * HOUR]
    clocks.measure(("t", 3), "t[3]", batch(times * 2, ["right", "slow", "fast"]), NOW)
    clocks.check(NOW)
    clocks.check(NOW + MINUTE)
    assert {node: off.seconds for node, off in clocks.nodes.items()} == {
        "slow": -240,
        "fast": 28800,
    }
    assert clocks.partitions["t", 3].seconds == pytest.approx((28800 - 240 - 0.3) / 3)
    ahead, behind = caplog.messages
    assert "ahead of Kafka's clock: 'fast' in t[3] by 8 hours." in ahead
    assert "behind Kafka's clock: 'slow' in t[3] by 4 minutes." in behind
    clocks.check(NOW + HOUR)
    assert not clocks.nodes and not clocks.partitions


def test_a_recording_is_no_wrong_clock_and_the_named_nodes_are_limited(caplog):
    clocks = ClockOffsets()
    clocks.measure(("t", 0), "t[0]", batch([THEN]), NOW)
    clocks.check(NOW)
    assert not caplog.messages
    names = [f"n{n}" for n in range(100)]
    clocks.measure(("t", 0), "t[0]", batch([NOW + n * MINUTE for n in range(100)], names), NOW)
    assert list(clocks.nodes) == names[:79:-1]

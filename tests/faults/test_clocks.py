"""A worker whose clock is wrong, and a producer that is cut off, on a real broker."""

import subprocess
import sys
import time

import pytest

from support import wrong_clock
from support.faults import accept_any_timestamp
from support.kafka import produce

HOURS_6 = 6 * 3600


@pytest.mark.parametrize(
    ("kafka", "error"),
    [
        (4, HOURS_6),
        pytest.param(3, HOURS_6, marks=pytest.mark.slow),
        pytest.param(4, -HOURS_6, marks=pytest.mark.slow),
    ],
)
def test_a_worker_with_a_wrong_clock_goes_by_kafkas_and_says_so(
    broker, pipeline, tmp_path, kafka, error
):
    run, clock = pipeline(broker), tmp_path / "clock"
    command = [sys.executable, "-P", wrong_clock.__file__, str(clock)]
    if kafka == 3:
        accept_any_timestamp(run)

    def counts_more(worker, total):
        produce(broker, run.topic, [{"node": "a"}] * 5)
        worker.wait_for(lambda: (s := worker.summary()) and s["requests"] + s["rejected"] >= total)
        assert worker.summary()["rejections"] == {}
        assert worker.summary()["demand"] == {"a": pytest.approx(total, rel=0.1)}
        assert worker.metric("steadyfleet_clock_seconds") == pytest.approx(time.time(), abs=120)

    clock.write_text("0")
    settings = ("--demand", "window:1h", "--interval", "1h")
    worker = run.start(*settings, command=command)
    counts_more(worker, 5)
    clock.write_text(str(error))
    began = time.time()
    worker.wait_for(lambda: worker.metric("steadyfleet_clock_seconds") > began, "time to pass")
    clock.write_text("0")
    counts_more(worker, 10)
    worker.wait_for(lambda: "agrees with Kafka's again" in worker.output(), "the all-clear")
    said = f"clock is 6 hours {'ahead of' if error > 0 else 'behind'} the time that Kafka"
    assert said in worker.output()
    assert worker.stop() == 0

    clock.write_text(str(error))
    worker = run.start(*settings, command=command)
    counts_more(worker, 15)
    assert worker.metric("steadyfleet_worker_clock_offset_seconds") == pytest.approx(error, abs=60)
    pause = [*command, "ctl", "--broker", broker, "--group", run.group, "pause"]
    subprocess.run(pause, check=True)
    assert "InvalidTimestamp" not in worker.output()


def test_a_producers_second_backlog_in_a_day_is_no_burst(broker, pipeline):
    """Both nodes get 40 requests a minute. The producer of b is twice cut off for 20 minutes."""
    run, start, rows, unsent = pipeline(broker), 1_700_000_040, [], []
    for step in range(322 * 40):
        minute, now = step // 40, start + 1.5 * step
        rows.append({"node": "a", "time": now})
        unsent.append({"node": "b", "time": now})
        if not (120 <= minute < 140 or 300 <= minute < 320):
            rows += unsent
            unsent = []
    produce(broker, run.topic, rows, linger_ms=50)
    worker = run.start("--servers", 12, "--capacity", "7/1m")
    summary = worker.counted(len(rows))
    assert summary["demand"] == pytest.approx({"a": 40, "b": 40}, rel=0.25)
    assert summary["placement"] == {"a": 6, "b": 6}

"""The time that workers go by, when this machine's clock or the broker's is set."""

import logging
from types import SimpleNamespace

import pytest

from steadyfleet_pipeline.kafka import clock

START, HOURS_6 = 1_800_000_000, 6 * 3600


class Clocks:
    """A `KafkaClock` that gets a reading every 10 s."""

    def __init__(self, monkeypatch):
        self.elapsed = self.machine = 0
        machine = SimpleNamespace(
            time=lambda: START + self.elapsed + self.machine, monotonic=lambda: self.elapsed
        )
        monkeypatch.setattr(clock, "time", machine)
        self.ours = clock.KafkaClock()

    def error_after(self, seconds, machine=0, broker=0):
        """How many seconds our time is ahead, once the two clocks were that wrong for that long."""
        self.machine = machine
        for _ in range(seconds // 10):
            self.elapsed += 10
            self.ours.note((START + self.elapsed + broker) * 1000 - 20)
            self.ours.check()
        return round(self.ours.now() / 1000 - START - self.elapsed)


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)


@pytest.mark.parametrize("error", [HOURS_6, -HOURS_6])
def test_the_machines_clock_never_counts_against_the_brokers(clocks, caplog, error):
    caplog.set_level(logging.INFO)
    assert clocks.error_after(10, machine=error) == clocks.error_after(3600, machine=error) == 0
    assert clocks.error_after(10) == 0
    assert ["6 hours" in line for line in caplog.messages] == [True] * 7 + [False]


@pytest.mark.parametrize("error", [HOURS_6, -HOURS_6])
@pytest.mark.parametrize("same_machine", [True, False])
def test_a_brief_step_of_the_brokers_clock_is_ignored(clocks, error, same_machine):
    for _ in range(50):
        assert clocks.error_after(10) == clocks.error_after(20, error * same_machine, error) == 0


@pytest.mark.parametrize(("error", "seconds"), [(HOURS_6, 900), (-HOURS_6, 30), (40, 0)])
def test_a_lasting_step_of_the_brokers_clock_is_followed(clocks, error, seconds):
    assert clocks.error_after(10) == clocks.error_after(seconds, broker=error) == 0
    assert clocks.error_after(10, broker=error) == error


def test_a_reading_that_waited_while_the_process_was_frozen_is_ignored(clocks, caplog):
    assert clocks.error_after(10) == clocks.error_after(10, broker=-300) == 0
    assert not caplog.messages

"""SIMULATOR_RUNS=100000 runs longer, and SIMULATOR_SEED=17 repeats one run."""

import os
from collections import Counter

import pytest

from steadyfleet_pipeline.event_time.watermarks import EventTimeLag
from steadyfleet_pipeline.live.placer.deduplicator import Deduplicator
from steadyfleet_pipeline.live.placer.recovery import RecoveryManager
from support import memory_log
from support.simulator import simulate

SEED = os.environ.get("SIMULATOR_SEED")
SEEDS = [int(SEED)] if SEED else range(int(os.environ.get("SIMULATOR_RUNS", "300")))


@pytest.mark.timeout(0)
def test_no_run_of_faults_loses_a_request_or_repeats_a_move():
    seen = Counter(each for seed in SEEDS for each in simulate(seed))
    for feature in ("tick", "missed", "wake", "idle", "bound"):
        assert seen[feature] >= len(SEEDS) // 50, f"too few runs show: {feature}"


def caught(symptom):
    with pytest.raises(AssertionError, match=rf"(?s){symptom}.*SIMULATOR_SEED=\d+"):
        for seed in range(300):
            simulate(seed)


def test_it_catches_removing_the_deduplication(monkeypatch):
    admit = Deduplicator.admit
    monkeypatch.setattr(
        Deduplicator,
        "admit",
        lambda self, entry: None if admit(self, entry) is None else entry.first,
    )
    caught("requests miscounted")


def test_it_catches_removing_the_check_for_a_lost_entry(monkeypatch):
    admit = Deduplicator.admit

    def admit_after_a_gap(self, entry):
        entry.resumed = True
        return admit(self, entry)

    monkeypatch.setattr(Deduplicator, "admit", admit_after_a_gap)
    caught("requests miscounted")


def test_it_catches_removing_the_search_for_a_torn_transaction(monkeypatch):
    async def find_nothing(*_):
        pass

    monkeypatch.setattr(RecoveryManager, "_find_moves_after", find_nothing)
    caught("moves repeat")


def test_it_catches_removing_the_fencing(monkeypatch):
    async def skip_the_fence(writer):
        writer.epoch = writer.partition.epoch
        return writer.mark()

    monkeypatch.setattr(memory_log.Writer, "fence", skip_the_fence)
    caught("moves repeat")


def test_it_catches_ticks_that_run_ahead_of_the_requests(monkeypatch):
    monkeypatch.setattr(EventTimeLag, "tick_delay", lambda self, wall: -60_000)
    caught("moves differ")

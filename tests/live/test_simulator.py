"""SIMULATOR_RUNS=100000 runs longer, and SIMULATOR_SEED=17 repeats one run."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

from steadyfleet_pipeline.live.placer.lane import Lane
from steadyfleet_pipeline.live.placer.recovery import Recovery
from support import memory_log
from support.simulator import simulate

SEED = os.environ.get("SIMULATOR_SEED")
SEEDS = [int(SEED)] if SEED else range(int(os.environ.get("SIMULATOR_RUNS", "2000")))


@pytest.mark.timeout(0)
def test_no_run_of_faults_loses_a_request_or_repeats_a_move():
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as cores:
        assert len(list(cores.map(simulate, SEEDS, chunksize=50))) == len(SEEDS)


def caught(symptom):
    with pytest.raises(AssertionError, match=rf"(?s){symptom}.*SIMULATOR_SEED=\d+"):
        for seed in range(300):
            simulate(seed)


def test_it_catches_removing_the_deduplication(monkeypatch):
    admit = Lane.admit
    monkeypatch.setattr(
        Lane, "admit", lambda lane, entry: None if admit(lane, entry) is None else entry.first
    )
    caught("requests miscounted")


def test_it_catches_removing_the_check_for_a_lost_entry(monkeypatch):
    admit = Lane.admit

    def credulous(lane, entry):
        entry.resumed = True
        return admit(lane, entry)

    monkeypatch.setattr(Lane, "admit", credulous)
    caught("requests miscounted")


def test_it_catches_removing_the_search_for_a_torn_transaction(monkeypatch):
    async def blind(*_):
        pass

    monkeypatch.setattr(Recovery, "_look_ahead", blind)
    caught("moves repeat")


def test_it_catches_removing_the_fencing(monkeypatch):
    async def join_in(writer):
        writer.epoch = writer.partition.epoch
        return writer.mark()

    monkeypatch.setattr(memory_log.Writer, "fence", join_in)
    caught("moves repeat")

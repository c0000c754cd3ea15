"""Workers that die, freeze, join and leave under load."""

import time

import pytest

from support.faults import LOAD_SETTINGS, Load, check_exact, counting, sharing


def test_a_standby_takes_over_from_a_killed_worker(broker, pipeline):
    run = pipeline(broker, partitions=4)
    first, second = run.start(*LOAD_SETTINGS), run.start(*LOAD_SETTINGS)
    with Load(broker, run.topic) as load:
        sharing(load, first, second)
        counting(broker, run.group, load)
        first.kill()
        sharing(load, second)
        counting(broker, run.group, load)
    check_exact(broker, run.group, load)


def test_a_worker_frozen_past_its_session_does_no_harm_when_it_wakes(broker, pipeline):
    run = pipeline(broker, partitions=4)
    first, second = run.start(*LOAD_SETTINGS), run.start(*LOAD_SETTINGS)
    with Load(broker, run.topic) as load:
        sharing(load, first, second)
        counting(broker, run.group, load)
        first.freeze()
        sharing(load, second)
        counting(broker, run.group, load)
        first.thaw()
        sharing(load, first, second)
        counting(broker, run.group, load)
    check_exact(broker, run.group, load)


def test_a_worker_that_hands_over_drops_its_series(broker, pipeline):
    run = pipeline(broker, partitions=4)
    first = run.start(*LOAD_SETTINGS)
    with Load(broker, run.topic) as load:
        sharing(load, first)
        second = run.start(*LOAD_SETTINGS)
        sharing(load, first, second)
        counting(broker, run.group, load)
    check_exact(broker, run.group, load)
    for fleet in load.fleets:
        placed = first.metric("steadyfleet_node_servers", fleet=fleet)
        placed += second.metric("steadyfleet_node_servers", fleet=fleet)
        assert placed == 30
    for name, count in (("input", 4), ("journal", 3)):
        series = [s for w in (first, second) for s in w.samples(f"steadyfleet_{name}_lag_records")]
        assert sorted(s.labels["partition"] for s in series) == list(map(str, range(count)))
    assert first.stop() == 0


@pytest.mark.slow
def test_a_second_worker_joins_and_leaves_five_times(broker, pipeline):
    run = pipeline(broker, partitions=4)
    first = run.start(*LOAD_SETTINGS)
    with Load(broker, run.topic) as load:
        for _ in range(5):
            second = run.start(*LOAD_SETTINGS)
            sharing(load, first, second)
            counting(broker, run.group, load)
            assert second.stop() == 0
            sharing(load, first)
            counting(broker, run.group, load)
    check_exact(broker, run.group, load)
    assert first.get("/healthz")[0] == 200


@pytest.mark.slow
@pytest.mark.parametrize("demand", ["permanent", "decay:20s"])
def test_kills_in_the_middle_of_a_rebalance(broker, pipeline, demand):
    run = pipeline(broker, partitions=4)
    settings = (*LOAD_SETTINGS, "--demand", demand)
    old = run.start(*settings)
    with Load(broker, run.topic) as load:
        for delay in (0, 0.3, 0.7, 1.2):
            sharing(load, old)
            counting(broker, run.group, load)
            new = run.start(*settings)
            new.wait_for(lambda new=new: new.get("/healthz")[0], "the worker to come up")
            time.sleep(delay)  # Where in the rebalance the kill lands.
            old.kill()
            old = new
    check_exact(broker, run.group, load, timed=load.fleets if demand != "permanent" else ())

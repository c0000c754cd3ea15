"""Workers that die, freeze, join and leave under load."""

import os
import time

import pytest

from support.faults import LOAD_SETTINGS, Load, check_exact, counting, sharing
from support.kafka import produce, with_admin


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


SLOW_COST = """
import pathlib, time

def cost(x, y):
    if pathlib.Path(__file__).with_name("slow").exists():
        time.sleep(0.004)
    return y * y / (x + 1)
"""


@pytest.mark.slow
def test_a_slow_fold_does_not_cost_a_worker_its_place_in_the_group(broker, pipeline, tmp_path):
    run = pipeline(broker)
    (tmp_path / "sluggish.py").write_text(SLOW_COST)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    settings = ("--cost", "sluggish:cost", "--servers", 100, "--alpha", 1, "--beta", 1)
    worker = run.start(*settings, env={"PYTHONPATH": path}).ready()

    def members():
        group = [f"{run.group}.placer"]
        (answer,) = with_admin(broker, lambda admin: admin.describe_consumer_groups(group))
        return [member[0] for member in answer.groups[0][5]]

    before = members()
    (tmp_path / "slow").touch()
    # One batch with hundreds of moves in it, which takes longer than a session to decide.
    rows = [{"node": f"n{n // 100}", "weight": 1 + n // 100} for n in range(1500)]
    produce(broker, run.topic, rows, linger_ms=500, max_batch_size=1 << 19)
    assert worker.counted(len(rows))["moves"] > 300
    assert members() == before != []

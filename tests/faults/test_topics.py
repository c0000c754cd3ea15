"""Topics that expire, grow or are recreated, and state that is large."""

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import NewPartitions, RecordsToDelete

from support.faults import check_moves
from support.kafka import create_topic, produce, topics, wait_until, with_admin


def requests(node, count):
    return [{"node": node}] * count


def test_expired_input_is_never_skipped_in_silence(broker, pipeline):
    run = pipeline(broker)
    produce(broker, run.topic, requests("a", 100))
    worker = run.start()
    worker.counted(100)
    assert worker.stop() == 0
    produce(broker, run.topic, requests("lost", 100) + requests("b", 100))
    cut = {TopicPartition(run.topic, 0): RecordsToDelete(200)}
    with_admin(broker, lambda admin: admin.delete_records(cut))

    worker = run.start()
    assert worker.wait(90) == 1
    last = worker.output().splitlines()[-1]
    assert "100 " in last
    assert "--on-loss" in last

    worker = run.start("--on-loss", "continue")
    assert worker.counted(200)["demand"] == {"a": 100, "b": 100}
    assert worker.metric("steadyfleet_lost_records_total") == 100


@pytest.mark.slow
@pytest.mark.parametrize("start", ["earliest", "latest"])
def test_new_partitions_are_read_from_their_start(broker, pipeline, start):
    run = pipeline(broker)
    worker = run.start("--from", start).ready()
    produce(broker, run.topic, requests("a", 100))
    worker.counted(100)
    with_admin(broker, lambda admin: admin.create_partitions({run.topic: NewPartitions(3)}))
    wait_until(lambda: topics(broker)[run.topic] == 3)
    produce(broker, run.topic, requests("b", 300))
    worker.counted(400)
    assert worker.stop() == 0
    produce(broker, run.topic, requests("c", 300))
    summary = run.start("--from", start).counted(700)
    assert summary["demand"] == {"a": 100, "b": 300, "c": 300}
    assert sum(summary["placement"].values()) == 4
    check_moves(broker, run.group, {"default": summary})


@pytest.mark.slow
@pytest.mark.parametrize("count", [10, 500], ids=["shorter", "longer"])
def test_a_recreated_input_is_noticed(broker, pipeline, count):
    run = pipeline(broker)
    produce(broker, run.topic, requests("old", 100))
    worker = run.start()
    worker.counted(100)
    assert worker.stop() == 0
    with_admin(broker, lambda admin: admin.delete_topics([run.topic]))
    wait_until(lambda: run.topic not in topics(broker))
    create_topic(broker, name=run.topic)
    produce(broker, run.topic, requests("new", count))

    worker = run.start()
    assert worker.wait(90) == 1
    assert "recreated" in worker.output()
    summary = run.start("--on-loss", "continue").counted(100 + count)
    assert summary["demand"] == {"old": 100, "new": count}


@pytest.mark.slow
def test_a_fleet_of_100_000_nodes_survives_a_kill(broker, pipeline):
    run, count = pipeline(broker), 100_000
    produce(broker, run.topic, [{"node": f"tenant-{n}", "weight": 1 + n % 7} for n in range(count)])
    worker = run.start("--servers", 1000)
    before = worker.counted(count)
    worker.kill()
    produce(broker, run.topic, [{"node": "tenant-0", "weight": 1000}])
    after = run.start("--servers", 1000).counted(count + 1)
    assert after["demand"] == {f"tenant-{n}": 1 + n % 7 for n in range(count)} | {"tenant-0": 1001}
    assert after["moves"] > before["moves"]
    check_moves(broker, run.group, {"default": after})

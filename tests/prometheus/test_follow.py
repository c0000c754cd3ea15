"""`follow`, between a real Prometheus and a real broker."""

import contextlib
import json
import time
from datetime import datetime

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from steadyfleet_pipeline.follow import service
from steadyfleet_pipeline.follow import topic as followed
from steadyfleet_pipeline.kafka.child import Child
from support import vllm
from support.command import COMMAND, environment, in_process
from support.kafka import (
    connect,
    create_topic,
    finish,
    produce,
    read_committed,
    read_json,
    unique,
    wait_until,
    with_admin,
)
from support.vllm import OUTAGE, TOKENS


@pytest.fixture
def follow(metrics, broker):
    def once(topic, first, last, *more, status=0):
        words = ["--broker", broker, "--topic", topic, "--query", TOKENS, "--once", *more]
        return in_process(
            "follow", metrics.url, *words, *metrics.between(first, last), status=status
        )

    return once


def seconds(broker, topic, node="chat"):
    records = [record for record in read_json(broker, topic) if record["node"] == node]
    return [datetime.fromisoformat(record["time"]).timestamp() for record in records]


def test_restarts_and_an_outage_leave_no_gap_and_no_repeat(follow, metrics, broker, monkeypatch):
    monkeypatch.setattr(service, "TRANSACTION_ROWS", 100)
    monkeypatch.setattr(followed, "FIRST_LOOK_BACK", 2)
    topic = unique()
    follow(topic, 280, 350)
    follow(topic, 280, 350)

    async def die_in_a_transaction():
        record, connection = read_committed(broker, topic)[-1], connect(broker)
        producer = connection.producer(transactional_id=f"{topic}.follow")
        await producer.start()
        await producer.begin_transaction()
        value = json.dumps(json.loads(record.value) | {"time": metrics.at(351)}).encode()
        await producer.send_and_wait(topic, value, headers=list(record.headers))
        await producer.client.close()

    finish(die_in_a_transaction())
    assert "no data for --query after" in follow(topic, 280, 410, status=1).stderr
    assert seconds(broker, topic)[-1] == metrics.start + 60 * OUTAGE[0]
    follow(topic, 280, 450)

    assert seconds(broker, topic) == [metrics.start + 60 * minute for minute in range(281, 451)]
    chat = [record for record in read_json(broker, topic) if record["node"] == "chat"]
    assert {record["weight"] for record in chat} == {1200 * 60}
    assert [281 + i for i, record in enumerate(chat) if record.get("held")] == [
        m + 1 for m in OUTAGE
    ]

    fleet = ["--servers=6", "--capacity=1000/1s", "--row-span=1m", "--idle-after=5m", "--moves=-"]
    direct = in_process(
        "replay", metrics.url, "--query", TOKENS, *metrics.between(280, 450), *fleet
    )
    assert in_process("replay", f"kafka://{broker}/{topic}", *fleet).stdout == direct.stdout != ""


def test_once_catches_up_after_steps_that_it_had_not_seen(follow, metrics, broker, monkeypatch):
    follow(topic := unique(), 0, 5)

    async def before_the_commit_was_visible(_):
        monkeypatch.undo()
        return [], False

    monkeypatch.setattr(followed.FollowedTopic, "open", before_the_commit_was_visible)
    follow(topic, 0, 9)
    assert seconds(broker, topic) == [metrics.start + 60 * minute for minute in range(1, 10)]


def test_init_knows_that_its_records_are_sums(follow, broker, tmp_path):
    follow(topic := unique(), 10, 20)
    said = in_process("init", f"kafka://{broker}/{topic}", "--out", tmp_path / "a.toml").stdout
    assert "Rate: 1,340 units of weight a second" in said
    assert 'row-span = "1m"' in (tmp_path / "a.toml").read_text()


def test_it_goes_on_from_a_record_of_format_1(follow, metrics, broker):
    topic, headers = create_topic(broker), [("steadyfleet-sums", b"1"), ("row-span-ms", b"60000")]
    stored = {"model_name": "old", "node": "old", "time": metrics.at(419), "weight": 7.5}
    produce(broker, topic, [stored], headers=headers)
    follow(topic, 0, 421)
    assert read_json(broker, topic)[1] == stored | {
        "time": metrics.at(420).replace("Z", ".000Z"),
        "held": True,
    }


def test_a_topic_that_does_not_say_where_to_go_on_is_refused(follow, metrics, broker):
    produce(broker, foreign := create_topic(broker), [{"node": "a"}])
    assert "Name a new topic" in follow(foreign, 0, 5, status=1).stderr
    follow(topic := unique(), 0, 5)
    assert "Name a new topic" in follow(topic, 0, 10, "--row-span=2m", status=1).stderr

    everything = {TopicPartition(topic, 0): RecordsToDelete(before_offset=-1)}
    with_admin(broker, lambda admin: admin.delete_records(everything))
    words = [metrics.url, "--broker", broker, "--topic", topic, "--query", TOKENS]
    assert "have expired" in in_process("follow", *words, status=2).stderr
    follow(topic, 5, 7)
    assert seconds(broker, topic) == [metrics.start + 360, metrics.start + 420]


def test_two_copies_follow_through_a_kill_and_a_restart_of_prometheus(metrics, broker, tmp_path):
    topic, server = create_topic(broker), vllm.Server(tmp_path, like=metrics)
    words = ["follow", server.url, "--broker", broker, "--topic", topic, "--row-span", "1s"]
    query = 'label_replace(vector(time() % 1000), "model", "chat", "", "")'
    words += ["--query", query, "--query-per", "1s", "--query-start", "30s"]

    def caught_up():
        now = time.time() - 15
        wait_until(lambda: max(seconds(broker, topic), default=0) > now, "sums", pause=0.5)

    with contextlib.ExitStack() as stack:
        copies = [Child([*COMMAND, *words], tmp_path / name, env=environment()) for name in "ab"]
        for copy in copies:
            stack.callback(lambda copy=copy: print(copy.kill(), copy.output()))
        wait_until(lambda: all("cannot be reached" in copy.output() for copy in copies))
        with server.serve():
            caught_up()
            caught_up()
        assert [copy.status() for copy in copies] == [None, None]
        copies[0].kill()
        with server.serve():
            caught_up()
        assert copies[1].stop() == 0
        assert "Traceback" not in copies[0].output() + copies[1].output()
    times = seconds(broker, topic)
    assert times == [times[0] + step for step in range(len(times))]
    assert [record["weight"] for record in read_json(broker, topic)] == [t % 1000 for t in times]

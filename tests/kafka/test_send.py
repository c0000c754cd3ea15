"""`steadyfleet send`, against a real broker."""

import json
import signal
import socket
import subprocess

import pytest

from support.command import COMMAND, environment, steadyfleet
from support.kafka import create_topic, read_committed, read_json, topics, unique, wait_until


def send(broker, topic, *words, **options):
    return steadyfleet("send", *words, "--broker", broker, "--topic", topic, **options)


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_a_file_arrives_as_json_in_time_order_on_a_new_topic(broker, tmp_path):
    file = tmp_path / "trips.csv"
    file.write_text(
        "node,time\nb,2024-01-01T00:00:02Z\nc,2024-01-01T00:00:02Z\na,2024-01-01T00:00:01Z\n"
    )
    topic = unique()
    assert "Sent 3 rows" in send(broker, topic, file).stdout
    assert [row["node"] for row in read_json(broker, topic)] == ["a", "b", "c"]
    assert topics(broker)[topic] == 1


def test_many_batches_reach_every_partition_once_and_in_order(broker):
    topic, count = unique(), 60_000
    rows = lines({"node": "a" * 20, "n": n} for n in range(count))
    send(broker, topic, "-", "--partitions", 3, stdin=rows)
    found = {0: [], 1: [], 2: []}
    for record in read_committed(broker, topic):
        found[record.partition].append(json.loads(record.value)["n"])
    assert found == {partition: list(range(partition, count, 3)) for partition in found}


def test_speed_keeps_the_recorded_gaps(broker):
    topic = create_topic(broker)
    rows = lines({"node": "a", "time": f"2024-01-01T0{hour}:00:00Z"} for hour in (0, 1, 3))
    send(broker, topic, "-", "--speed", 7200, stdin=rows)
    first, second, third = (record.timestamp for record in read_committed(broker, topic))
    # Only "not too early" is certain on a busy machine.
    assert second - first >= 450
    assert third - first >= 1450


def test_ctrl_c_says_how_far_it_got(broker, tmp_path):
    topic, file = create_topic(broker), tmp_path / "slow.jsonl"
    file.write_text(lines({"node": "a", "time": f"2024-01-01T0{h}:00:00Z"} for h in (0, 0, 1)))
    words = [*COMMAND, "send", file, "--broker", broker, "--topic", topic, "--speed", "1"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment()) as sending:
        try:
            wait_until(lambda: len(read_json(broker, topic)) == 2)
        finally:
            sending.send_signal(signal.SIGINT)
        assert "Rows written: 2." in sending.stderr.read()
    assert sending.returncode == 130


def test_a_dump_keeps_its_keys_and_headers(broker):
    topic = create_topic(broker, partitions=4)
    dump = [
        {"topic": "t", "partition": 0, "offset": n, "tstype": "create", "ts": 1_700_000_000_000}
        | {"broker": 1, "headers": ["zone", "eu"], "key": "tenant", "payload": '{"node":"a"}'}
        for n in range(8)
    ]
    send(broker, topic, "-", stdin=lines(dump))
    records = read_committed(broker, topic)
    assert [(r.key, list(r.headers)) for r in records] == [(b"tenant", [("zone", b"eu")])] * 8
    assert len({record.partition for record in records}) == 1


def test_a_row_too_large_for_the_topic_is_a_failure(broker):
    topic = create_topic(broker, config={"max.message.bytes": "100"})
    row = {"node": "a", "text": [unique() for _ in range(50)]}
    assert "too large" in send(broker, topic, "-", stdin=lines([row]), status=1).stderr


@pytest.mark.parametrize(
    ("words", "stdin", "status", "said"),
    [
        (["absent.csv"], "", 1, "absent.csv"),
        (["-"], "", 1, "steadyfleet: "),
        (["-", "--speed", "2"], '{"node":"a"}\n', 2, "--time-field"),
        (["-", "--speed", "0"], "", 2, "above 0"),
        (["-", "--speed", "nan"], "", 2, "above 0"),
        (["-", "--topic", "other"], "", 2, "one topic"),
    ],
)
def test_a_send_that_cannot_work_creates_nothing(broker, words, stdin, status, said):
    topic = unique()
    assert said in send(broker, topic, *words, stdin=stdin, status=status).stderr
    assert topic not in topics(broker)


def test_an_unreachable_broker_is_one_line():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        error = send(address, "t", "-", stdin='{"node":"a"}\n', status=1).stderr
    assert error.count("\n") == 1
    assert address in error

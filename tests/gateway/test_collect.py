"""The `collect` command on a real broker."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.collecting import CONTENT, collect, litellm_event
from support.command import in_process, steadyfleet
from support.kafka import create_topic, read_committed, unique
from support.litellm import KEY, PROMPT_WORD, ask


def test_a_batch_that_two_copies_get_counts_once(broker, workers, tmp_path):
    topic, group = create_topic(broker, partitions=3), unique()
    events = [litellm_event("chat" if number % 4 else "code") for number in range(512)]
    body, headers = json.dumps(events).encode(), {"Authorization": "Bearer a-token"}
    assert len(body) > 7_000_000
    words = ["--group", group]
    with (
        collect(broker, topic, tmp_path / "a", *words, STEADYFLEET_COLLECT_TOKEN="a-token\n") as a,
        collect(broker, topic, tmp_path / "b", *words, STEADYFLEET_COLLECT_TOKEN="a-token") as b,
        ThreadPoolExecutor() as pool,
    ):
        urls = [f"{copy.ready().url}/v1/events" for copy in (a, b, a)]
        assert [r.status for r in pool.map(lambda url: ask(url, body, headers), urls)] == [200] * 3
        b.kill()  # What was answered is in Kafka already.
        with socket.create_connection((HOST, int(a.url.rpartition(":")[2]))) as raw:
            raw.sendall(f"POST /v1/events HTTP/1.1\r\nBearer {KEY} {PROMPT_WORD}\r\n\r\n".encode())
            assert b" 400 " in raw.recv(100)
        assert ask(urls[0], [litellm_event("last")], headers).status == 200
        assert psutil.Process(a.pid).memory_info().rss < 200e6
        assert a.stop() == 0
    records = read_committed(broker, topic)
    assert len(records) == 3 * 512 + 1
    assert len({(record.key, record.partition) for record in records}) == 512 + 1
    assert max(len(record.value) for record in records) < 400
    kept = b"".join([a.log.read_bytes(), *(record.key + record.value for record in records)])
    assert not any(word in kept for word in CONTENT)

    fleet = ["--servers", 4, "--capacity", "4000/1s", "--group", group]
    worker = workers.start("--broker", broker, "--topic", topic, *fleet)
    worker.wait_for(lambda: "last" in worker.summary().get("demand", {}), "the last request")
    summary = worker.counted(513)
    assert (summary["requests"], summary["rejected"]) == (513, 0)


@pytest.mark.parametrize("address", ["0.0.0.0:9466", "[::]:9466", "gateway.invalid:9466"])
def test_off_loopback_it_needs_a_token(address):
    for words in (["collect", "--topic", "t"], ["up", "--servers", 1]):
        error = in_process(*words, "--listen", address, status=2).stderr
        assert "STEADYFLEET_COLLECT_TOKEN" in error


def test_what_it_cannot_start_without_is_named(broker):
    words = ["collect", "--topic", unique(), "--listen"]
    with socket.create_server((HOST, 0)) as taken:
        address = f"{HOST}:{taken.getsockname()[1]}"
        assert "--listen" in steadyfleet(*words, address, "--broker", broker, status=1).stderr
    nowhere = f"{HOST}:{free_port()}"
    assert "Check --broker" in steadyfleet(*words, 0, "--broker", nowhere, status=1).stderr

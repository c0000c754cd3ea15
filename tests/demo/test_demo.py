"""`steadyfleet demo`, as a user runs it."""

import itertools
import json
import re
import signal
import subprocess
import urllib.request
from collections import Counter

import psutil
import pytest

from steadyfleet_pipeline.demo import traffic
from steadyfleet_pipeline.kafka.embedded import free_port
from support.command import COMMAND, environment, steadyfleet
from support.kafka import create_topic, gone, produce, read_committed, read_json, unique, wait_until

STATE = re.compile(r"requests=\d+ moves=\d+  S=(\S+) S\*=(\S+) threshold=(\S+)")
SIZES = {"chat": 4, "code": 2, "batch": 2, "images": 2, "legal": 4, "reasoner": 8}


def gpus(placement):
    return sum(SIZES.get(node, 1) * servers for node, servers in placement.items())


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        (signal.SIGKILL, -signal.SIGKILL),
        pytest.param(signal.SIGINT, 0, marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, 0, marks=pytest.mark.slow),
        pytest.param(signal.SIGHUP, -signal.SIGHUP, marks=pytest.mark.slow),
    ],
)
def test_it_can_be_scraped_and_no_ending_leaves_anything_behind(tmp_path, ending, status):
    http = f"127.0.0.1:{free_port()}"
    with subprocess.Popen(
        [*COMMAND, "demo", "--http", http],
        stdout=subprocess.PIPE,
        text=True,
        cwd=tmp_path,
        env=environment(TMPDIR=str(tmp_path)),
        # Under nohup, the demo would inherit the tests' ignoring of SIGHUP.
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    ) as demo:
        try:
            next(filter(STATE.search, demo.stdout))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://{http}/metrics") as page:
                assert b'steadyfleet_threshold{fleet="default"}' in page.read()
            children = psutil.Process(demo.pid).children(recursive=True)
            demo.send_signal(ending)
            assert demo.wait(60) == status
        finally:
            demo.kill()
    wait_until(lambda: gone(children), "its processes to end")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_plain_lines_show_the_closed_loop_under_the_bound(tmp_path):
    own = {"STEADYFLEET_BETA": "1000000000", "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*COMMAND, "demo", "--seconds", "200"],
        stdout=subprocess.PIPE,
        text=True,
        env=environment(**own),
    ) as demo:
        try:
            shown = "".join(itertools.takewhile(lambda line: "09:10  req" not in line, demo.stdout))
        finally:
            demo.terminate()
    assert demo.returncode == 0 and "\x1b" not in shown
    for cost, best, threshold in STATE.findall(shown):
        assert float(best) <= float(cost) <= float(threshold) < 1e9
    chat = re.findall(r"chat +ready=(\d+)/(\d+) waiting=(\d+) failed=(\d+) capacity=(\d+)", shown)
    ready, placed, waiting, failed, capacity = zip(*(map(int, row) for row in chat), strict=True)
    assert any(map(int.__lt__, ready, placed)) and ready[-1] > ready[0]
    assert max(waiting) > 100 and failed[-1] > 100 and capacity[-1] == pytest.approx(6000, rel=0.1)
    numbers = [int(n) for n in re.findall(r"move (\d+):", shown)]
    assert numbers == list(range(1, numbers[-1] + 1))
    assert list(tmp_path.iterdir()) == []


def test_the_traffic_alone_carries_on_after_a_restart(broker):
    topic, counts = unique(), []
    for _ in range(2):
        steadyfleet("demo", "--traffic-only", "--broker", broker, "--topic", topic, "--seconds", 3)
        values = [record.value for record in read_committed(broker, topic)]
        counts.append(len(values))
    assert 0 < counts[0] < counts[1]
    hours = range(traffic.EARLY_HOUR, traffic.EARLY_HOUR + 15 * 24)
    whole = [value for hour in hours for _, value in traffic.requests(hour)]
    assert values == whole[: len(values)]


def test_the_traffic_is_not_mixed_into_somebodys_own_topic(broker):
    topic, own = create_topic(broker), {"node": "chat", "time": "2025-01-01T00:00:00.000Z"}
    produce(broker, topic, [own])
    done = steadyfleet("demo", "--traffic-only", "--broker", broker, "--topic", topic, status=1)
    assert "not the demo's" in done.stderr
    assert read_json(broker, topic) == [own]


def test_somebodys_own_file_is_not_overwritten(tmp_path):
    file = tmp_path / "requests.jsonl"
    file.write_text('{"node":"a"}\n')
    assert "something else" in steadyfleet("demo", "--traffic-file", file, status=1).stderr
    assert file.read_text() == '{"node":"a"}\n'


def test_a_quiet_model_wakes_and_a_launch_gets_whole_hosts(tmp_path):
    file, config, moves = (tmp_path / name for name in ("t.jsonl", "demo.toml", "moves.jsonl"))
    steadyfleet("demo", "--traffic-file", file, "--settings-file", config, "--days", 4)
    steadyfleet("replay", file, "--config", config, "--moves", moves)
    placement, launched, quiet = Counter(), {}, []
    for move in map(json.loads, moves.read_text().splitlines()):
        placement.update({move["to"]: 1})
        placement.subtract({move["from"]: 1})
        del placement[None]
        assert gpus(placement) <= 64
        launched.setdefault(placement["reasoner"], move["time"])
        quiet += [move["reason"]] * ("legal" in (move["from"], move["to"]))
    assert "2024-01-04T14" < launched[1] < launched[2] < "2024-01-04T17"
    assert len(quiet) >= 6 and quiet[1::2] == ["idle"] * (len(quiet) // 2)

    config.write_text(config.read_text() + "# edited")
    done = steadyfleet("demo", "--traffic-file", file, "--settings-file", config, status=1)
    assert "something else" in done.stderr and config.read_text().endswith("# edited")


def test_the_daily_rush_is_met_before_it_peaks(tmp_path):
    file, moves = tmp_path / "traffic.jsonl", tmp_path / "moves.jsonl"
    steadyfleet("demo", "--traffic-file", file, "--days", 15)
    steadyfleet("replay", file, "--servers", 24, "--capacity", "20/1h", "--moves", moves)

    def servers(node, time):
        count = 0
        for move in map(json.loads, moves.read_text().splitlines()):
            if move["time"] < time:
                count += (move["to"] == node) - (move["from"] == node)
        return count

    # `code` peaks at 10:00 with some 175 requests an hour, which is work for almost 9 servers.
    assert servers("code", "2024-01-15T09:30") >= 7
    assert servers("code", "2024-01-15T20:00") <= 5


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--seconds -1", "above 0"),
        ("--topic t", "--traffic-only"),
        ("--days 3", "--traffic-file"),
        ("--settings-file demo.toml", "needs --traffic-file or --traffic-only"),
        ("--traffic-file a --settings-file ./a", "a file of its own"),
        ("--http nowhere", "HOST:PORT"),
    ],
)
def test_wrong_usage(words, said):
    assert said in steadyfleet("demo", *words.split(), status=2).stderr

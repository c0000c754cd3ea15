"""`steadyfleet replay`, as a user runs it."""

import csv
import gzip
import json
import subprocess
import sys
from collections import Counter, defaultdict
from datetime import datetime

import pytest

from support.command import in_process, steadyfleet
from support.traces import trace

COVERAGE = ["--servers", 1, "--cost", "coverage", "--alpha", 1, "--beta", 3, "--placement", "us=1"]


def lines(*nodes, **fields):
    return "".join(json.dumps({"node": node, **fields}) + "\n" for node in nodes)


def summary(*words, **options):
    return json.loads(steadyfleet("replay", *words, "--json", **options).stdout)


def test_a_move_and_a_summary_have_the_promised_keys(tmp_path):
    stdin = lines("us", *["eu"] * 4, time="2026-01-05T09:00:00+01:00") + "{broken\n"
    result = summary("-", *COVERAGE, "--moves", tmp_path / "moves", stdin=stdin)
    assert json.loads((tmp_path / "moves").read_text()) == {
        "fleet": "default",
        "seq": 1,
        "time": "2026-01-05T08:00:00.000Z",
        "requests": 5,
        "reason": "bound",
        "from": "us",
        "to": "eu",
        "from_servers": 0,
        "to_servers": 1,
        "service_cost": 4,
        "optimal_cost": 1,
        "threshold": 4,
        "explanation": "eu got a replica from us: eu had demand and no replica,"
        " and us had a demand of 1 for each replica.",
    }
    assert (
        result.items()
        >= {
            "fleet": "default",
            "servers": 1,
            "reserve": 0,
            "requests": 5,
            "rejected": 1,
            "moves": 1,
            "service_cost": 1,
            "optimal_cost": 1,
            "threshold": 4,
            "placement": {"eu": 1},
            "demand": {"us": 1, "eu": 4},
        }.items()
    )


def test_the_readable_summary_explains_moves_and_shows_the_settings():
    done = steadyfleet("replay", "-", *COVERAGE, stdin=lines(*["eu"] * 3))
    assert (
        "eu got a replica from us: eu had demand and no replica, and us had no demand. Now eu has 1"
        in done.stdout
    )
    assert "servers=1 alpha=1 beta=3 cost=coverage demand=permanent" in done.stderr


def test_a_name_cannot_drive_the_terminal():
    done = steadyfleet(
        "replay", "-", "--servers=2", "--placement=\x1b[2J=1", stdin=lines("a", "a\u202eb")
    )
    assert not {"\x1b", "\u202e"} & set(done.stdout + done.stderr)


def test_a_failed_replay_leaves_files_alone(tmp_path):
    (moves := tmp_path / "moves").write_text("earlier")
    in_process("replay", tmp_path / "absent", "--servers=1", "--moves", moves, status=1)
    in_process("replay", moves, "--servers=1", "--moves", moves, status=2)
    assert moves.read_text() == "earlier"


def test_an_own_cost_is_imported_from_the_working_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "root = lambda x, y: y / (x + 1) ** 0.5\nbad = lambda x, y: x\n"
    )
    words = ["-", "--servers=3", "--alpha=1", "--cost"]
    result = summary(*words, "mine:root", stdin=lines("a", weight=100), cwd=tmp_path)
    assert result["service_cost"] == 100 / 2
    for cost, message in (("mine:bad", "condition (4) at x=0, y=0"), ("mine:nope", "cannot load")):
        assert message in steadyfleet("replay", *words, cost, cwd=tmp_path, status=2).stderr


def test_several_fleets_get_a_summary_each_and_one_can_be_chosen(tmp_path):
    (log := tmp_path / "log").write_text(lines("a", "b", team="red") + lines("c", team="blue"))
    words = ["replay", log, "--servers=2", "--fleet-field=team", "--json"]
    results = [json.loads(line) for line in in_process(*words).stdout.splitlines()]
    assert [(each["fleet"], each["requests"]) for each in results] == [("blue", 1), ("red", 2)]
    assert json.loads(in_process(*words, "--fleet=red").stdout) == results[1]


def test_a_lone_absurd_time_is_set_aside(tmp_path):
    def replayed(text):
        (log := tmp_path / "log").write_text(text)
        return json.loads(
            in_process("replay", log, "--servers=4", "--capacity=1/1m", "--json").stdout
        )

    honest = "".join(lines("ab"[i % 3 == 0], time=f"2026-01-05T08:{i:02}:00Z") for i in range(60))
    expected = replayed(honest)
    for absurd in ("2099-01-01T00:00:00Z", "1980-01-01T00:00:00Z"):
        result = replayed(lines("c", time=absurd) + honest)
        assert result == expected | {"rejected": 1, "rejections": {"absurd_time": 1}}


@pytest.mark.parametrize(
    ("words", "absent"),
    [
        (["--help"], {"numpy"}),
        (["replay", "--help"], {"numpy"}),
        (["replay", "-", "--servers=1"], {"asyncio", "bs4", "pyarrow", "regex", "ssl"}),
    ],
)
def test_only_what_is_needed_is_imported(words, absent):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "steadyfleet_pipeline", *words],
        input=lines("a"),
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"aiokafka", "faust", "aiohttp", *absent}


def test_the_bike_share_year_is_served_well_with_few_moves(tmp_path):
    """Scored here from the moves file alone, by the definition and not by `--compare`."""
    path = trace("bikeshare-2014.csv.gz")
    fields = ["--node-field=station", "--time-field=start_time"]
    result = summary(path, *fields, "--servers=40", "--capacity=4/1h", "--moves", tmp_path / "m")
    assert (result["requests"], result["rejected"]) == (326_339, 0)

    def hours(text):
        return datetime.fromisoformat(text).timestamp() / 3600

    with gzip.open(path, "rt") as file:
        arrivals = Counter(
            (int(hours(r["start_time"])), r["station"]) for r in csv.DictReader(file)
        )
    start = min(arrivals)[0] + 6 * 7 * 24
    changes = defaultdict(list)
    moves = [json.loads(line) for line in (tmp_path / "m").read_text().splitlines()]
    for move in reversed(moves):
        changes[move["from"]].append((hours(move["time"]), -1))
        changes[move["to"]].append((hours(move["time"]), 1))
    held, unserved, total = Counter(), 0, 0
    for (hour, node), count in sorted(arrivals.items()):
        servers = held[node]
        while changes[node] and changes[node][-1][0] < hour + 1:
            time, step = changes[node].pop()
            held[node] += step
            servers += step * min(1, hour + 1 - time)
        if hour >= start:
            unserved, total = unserved + max(0, count - 4 * servers), total + count
    assert unserved / total <= 0.18
    assert sum(hours(move["time"]) >= start for move in moves) <= 15_000

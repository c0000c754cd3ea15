"""Records that have stalled or misled other pipelines, sent through a real broker."""

import json
import math

import psutil
import pytest

from support.command import in_process, steadyfleet
from support.kafka import create_topic, produce, read_committed, read_json, transact

START = 1_700_000_000
GOOD = {"node": "a"}


def settled(worker, requests, rejected=0):
    """The summary, once these records have all been seen and nothing is left to read."""

    def done():
        summary = worker.summary()
        seen = summary.get("requests", 0) + summary.get("rejected", 0)
        lags = worker.samples("steadyfleet_input_lag_records")
        return seen >= requests + rejected and lags and not any(s.value for s in lags) and summary

    summary = worker.wait_for(done, f"{requests} requests and {rejected} rejections")
    assert (summary["requests"], summary["rejected"]) == (requests, rejected)
    return summary


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_bad_records_are_counted_once_and_stop_nothing(broker, pipeline):
    run = pipeline(broker)
    empty = [None, b"", None]
    poison = [b'{"node":', b"[]", b'{"node":null}', b"\xff"]
    weights = [b"NaN", b"Infinity", b"1e999", b'"NaN"', b"1e308", b"1e308"]
    avro = b"\0\0\0\0\x2a\x02a"
    bad = [*empty, *poison, *(b'{"node":"a","weight":%s}' % w for w in weights), avro]
    framed = b'\0\0\0\0\x2a{"node":"a"}'
    # The last record is a tombstone, which progress has to pass as well.
    produce(broker, run.topic, [GOOD, *bad, framed, GOOD, None])
    worker = run.start()
    before = settled(worker, 3, len(bad) + 1)
    assert before["rejections"]["empty"] == 4
    assert before["rejections"]["unsupported_format"] >= 1
    assert worker.stop() == 0

    produce(broker, run.topic, [GOOD])
    worker = run.start()
    after = settled(worker, 4, len(bad) + 1)
    assert after["demand"] == {"a": 4}
    assert math.isfinite(strict(worker.get("/status")[1])["service_cost"])
    assert [strict(record.value) for record in read_committed(broker, f"{run.group}.moves")]
    copies = {copy["offset"]: copy for copy in read_json(broker, f"{run.group}.rejected")}
    assert sorted(copies) == [*range(1, len(bad) + 1), len(bad) + 3]
    assert "Avro" in copies[len(bad)]["detail"]


def test_every_compression_and_trailing_markers(broker, pipeline):
    run = pipeline(broker)
    recompressed = create_topic(broker, config={"compression.type": "zstd"})
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        produce(broker, run.topic, [{"node": codec}] * 50, compression_type=codec)
    produce(broker, recompressed, [{"node": "broker"}] * 50)
    transact(broker, run.topic, [GOOD] * 3)
    transact(broker, run.topic, [GOOD] * 2, commit=False)
    expected = dict.fromkeys(("gzip", "snappy", "lz4", "zstd", "broker"), 50) | {"a": 3}
    for _ in range(2):
        worker = run.start("--topic", recompressed)
        assert settled(worker.ready(), 253)["demand"] == expected
        assert worker.stop() == 0
    replayed = in_process("replay", f"kafka://{broker}/{run.topic}", "--servers", 4, "--json")
    assert json.loads(replayed.stdout)["requests"] == 203


def shifting(count=200):
    """A request a minute, whose favourite node changes."""
    return [{"node": f"n{n // 30 + n % 2}", "time": START + 60 * n} for n in range(count)]


def replayed_moves(rows, tmp_path, settings):
    file = tmp_path / "moves.jsonl"
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    in_process("replay", tmp_path / "rows.jsonl", "--servers", 4, *settings, "--moves", file)
    moves = [json.loads(line) for line in file.read_text().splitlines()]
    assert len(moves) > 8
    return moves


FADING = ("--demand", "window:30m", "--interval", "30m")


@pytest.mark.parametrize("place", [100, pytest.param(0, marks=pytest.mark.slow)])
def test_a_time_in_2099_changes_no_move(broker, pipeline, tmp_path, place):
    run, rows = pipeline(broker), shifting()
    sent = [*rows[:place], {"node": "n0", "time": "2099-01-01T00:00:00Z"}, *rows[place:]]
    produce(broker, run.topic, sent[:150])
    worker = run.start(*FADING)
    settled(worker, 149, 1)
    assert worker.stop() == 0
    produce(broker, run.topic, sent[150:])
    assert settled(run.start(*FADING), 200, 1)["rejections"] == {"absurd_time": 1}
    assert read_json(broker, f"{run.group}.moves") == replayed_moves(rows, tmp_path, FADING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("declared", "factors"),
    [
        ("s", [1]),
        ("ms", [10**3]),
        ("us", [10**6]),
        ("ns", [10**9]),
        (None, [1, 10**3, 10**6, 10**9]),
    ],
)
def test_every_epoch_unit_gives_the_same_moves(broker, pipeline, tmp_path, declared, factors):
    run, rows = pipeline(broker), shifting()
    sent = [row | {"time": row["time"] * factors[n % len(factors)]} for n, row in enumerate(rows)]
    produce(broker, run.topic, sent)
    settled(run.start(*FADING, *(("--time-format", declared) if declared else ())), 200)
    assert read_json(broker, f"{run.group}.moves") == replayed_moves(rows, tmp_path, FADING)


@pytest.mark.slow
def test_seconds_declared_as_milliseconds_are_refused_with_the_likely_unit(broker, pipeline):
    run = pipeline(broker)
    produce(broker, run.topic, shifting())
    summary = settled(run.start(*FADING, "--time-format", "ms"), 0, 200)
    assert summary["rejections"] == {"implausible_time": 200}
    assert "--time-format s" in read_json(broker, f"{run.group}.rejected")[0]["detail"]


@pytest.mark.slow
def test_endless_names_and_bad_payloads_keep_series_and_memory_capped(broker, pipeline):
    run, count = pipeline(broker), 50_000
    worker = run.start("--node-series", 50)
    produce(broker, run.topic, [{"node": f"node-{n}"} for n in range(count)])
    produce(broker, run.topic, [b'{"payload-%d' % n for n in range(count)])
    settled(worker, count, count)
    page = worker.get("/metrics")[1]
    assert len(worker.samples("steadyfleet_node_demand")) == 51
    assert worker.metric("steadyfleet_node_demand") == count
    assert worker.metric("steadyfleet_nodes_omitted") == count - 50
    assert len(page.splitlines()) < 400
    assert "payload-" not in page
    assert psutil.Process(worker.pid).memory_info().rss < 300e6


@pytest.mark.slow
def test_a_damaged_dump_is_sent_as_far_as_it_can_be_read(broker, pipeline):
    run = pipeline(broker)
    whole = {"topic": "t", "partition": 0, "offset": 0, "tstype": "create", "ts": START * 1000}
    whole |= {"broker": 1, "key": None, "payload": json.dumps(GOOD)}
    timeless = {key: value for key, value in whole.items() if key != "ts"}
    lines = [json.dumps(row) for row in (whole, whole | {"payload": None}, timeless, whole)]
    dump = "\n".join(lines)[:-9]
    sent = steadyfleet("send", "-", "--broker", broker, "--topic", run.topic, stdin=dump)
    assert "line 4" in sent.stderr or ":4" in sent.stderr
    assert run.start().counted(2)["demand"] == {"a": 2}

"""Seeded fuzzing. Nothing crashes, nothing is lost, and each fast path agrees with the slow one.

`FUZZ_SEEDS=100 pytest tests/reading/test_fuzz.py` runs more seeds.
"""

import json
import math
import os
import random
from collections import Counter
from datetime import UTC
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.chunk import ValueColumn
from steadyfleet_pipeline.reading.files import json_text, parallel, read_rows
from steadyfleet_pipeline.reading.files.arrow import ArrowColumn
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.records.picker import FieldPicker
from steadyfleet_pipeline.reading.rejections import Rejections, Unusable
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.hints import FormatHint
from steadyfleet_pipeline.reading.values.times import time_ms
from support.reading import T0, decode, read, records_of, result_of
from support.shapes import REQUESTS, SHAPES

SEEDS = range(int(os.environ.get("FUZZ_SEEDS", "4")))
PIECES = [bytes([byte]) for byte in b'{}[]",;:\\\t\r\n\0\x01 -+.eZT019\xff\xc3']
PIECES += [b"null", b"NaN", b"1e999", b"\\ud800", b"\xef\xbb\xbf", b'""', b"\r\n", b"9" * 25]
TIMES = [
    *("2026-01-05T08:00:00Z", "2024-02-29 23:59:59.123456+05:30", "2014-11-02T01:30:00"),
    *("1970-01-01T00:00:00-0100", "2199-12-31 23:59:59,9 UTC", "Mon, 05 Jan 2026 08:00:00 GMT"),
    *("1/13/26 8:00 PM", "1767600000", "1767600000.123", "1767600000123456789", "20260105080000"),
]
ODD = [None, "", True, False, 0, 1, -1, 2.5, "7", "1,5", " a", "é", [], {"b": "x"}, 1e300, 2**70]
FLAGS = [
    {},
    {"needs_time": True, "where": "x!=1"},
    {"node_field": "a.b", "weight_field": "weight + 2*x", "default_weight": 3},
    {"duration_field": "x", "time_field": "time", "node_pattern": "[a-z]+"},
]


def damaged(rng, data, times=1):
    for _ in range(times):
        at, cut = rng.randrange(len(data) + 1), rng.choice([0, 0, 1, 1, 5])
        data = data[:at] + rng.choice([b"", *PIECES]) + data[at + cut :]
    return data


def document(rng, oddness):
    row = {"node": rng.choice("abc"), "time": TIMES[0], "weight": 2, "x": rng.randrange(3)}
    row["a"] = {"b": "c"}
    while rng.random() < oddness:
        key = rng.choice([*row, "Node", "Weight", " TIME", "a.b", "specversion", "data"])
        row[key] = rng.choice(ODD + TIMES)
        if rng.random() < 0.3:
            del row[key]
    return row


def outcome(path, flags):
    try:
        return read(path, **flags).facts
    except Failure as failure:
        assert str(failure).replace("\n", "").isprintable()
        return "failure"


@pytest.mark.parametrize("seed", SEEDS)
def test_columns_of_times_agree_with_single_ones(seed):
    rng = random.Random(seed)
    zone = rng.choice([UTC, ZoneInfo("America/Los_Angeles"), ZoneInfo("Asia/Kathmandu")])
    for model in TIMES:
        texts = [model] * 30
        for _ in range(60):
            at = rng.randrange(len(model))
            texts.append(model[:at] + rng.choice("0123456789") + model[at + 1 :])
        if rng.random() < 0.5:
            texts += [damaged(rng, model.encode(), 2).decode("latin-1") for _ in range(40)]
        unit = rng.choice([None, None, "s", "ms", "ns"])
        columns = [(ValueColumn(texts), texts), (ArrowColumn(pa.array(texts)), texts)]
        for kind in (int, float):
            numbers = [
                kind(rng.choice([-1, 1, 1, 1]) * 10 ** rng.uniform(0, 18.9)) for _ in range(50)
            ]
            columns += [(ValueColumn(numbers), numbers), (ArrowColumn(pa.array(numbers)), numbers)]
        for column, values in columns:
            quick = column.times(unit, zone)
            for row, value in enumerate(values):
                try:
                    plain = time_ms(value, unit, zone, FormatHint())
                except Unusable:
                    plain = None
                if quick and quick[1][row]:
                    assert quick[0][row] == plain, value


@pytest.mark.parametrize("seed", SEEDS)
def test_records_read_alike_in_any_batching_and_without_the_fast_path(seed, monkeypatch):
    rng = random.Random(seed)
    values = [json.dumps(document(rng, 0.4)).encode() for _ in range(300)]
    values = [rng.choice([b""] * 9 + [b"\0\0\0\0\n"]) + value for value in values]
    records = records_of([damaged(rng, value, rng.choice([0, 0, 1, 3])) for value in values])
    rules = Rules.of(**FLAGS[seed % len(FLAGS)])

    def in_batches(size):
        decoder = RecordDecoder(rules)
        return result_of(decoder.decode(records[at : at + size]) for at in range(0, 300, size))

    whole = in_batches(300)
    line_feeds = sum(
        record.value[5:].count(b"\n") + 1 for record in records if b"\n" in record.value
    )
    assert len({*whole.origins, *dict(whole.rejected)}) + whole.skipped >= 300
    assert 50 < len(whole.nodes) <= 300 + line_feeds - len(whole.rejected) - whole.skipped
    assert all(math.isfinite(weight) and weight >= 0 for weight in whole.weights)
    assert in_batches(1).facts == in_batches(37).facts == whole.facts

    def nothing(self, values):
        return {name: [None] * len(values) for name in self._names}, list(range(len(values)))

    monkeypatch.setattr(FieldPicker, "pick", nothing)
    assert in_batches(300).facts == whole.facts


@pytest.mark.parametrize("seed", SEEDS)
def test_events_read_alike_in_any_packing(seed):
    rng, flags = random.Random(seed), FLAGS[seed % len(FLAGS)]
    events = [document(rng, 0.4) for _ in range(200)]
    packings = [json.dumps, lambda some: "\n".join(map(json.dumps, some))]
    packings += [lambda some: json.dumps({"page": {"events": some}})]
    # The last event of each batch shows that its list is the one with the node.
    batches = [[*events[at : at + 10], document(rng, 0)] for at in range(0, 200, 10)]
    packed = decode([rng.choice(packings)(some).encode() for some in batches], **flags)
    plain = decode([event for some in batches for event in some], **flags)
    assert Counter(packed.requests) == Counter(plain.requests) and len(plain.nodes) > 50
    assert (packed.reasons, packed.skipped) == (plain.reasons, plain.skipped)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_damaged_batch_or_line_never_costs_the_next_record(seed):
    rng = random.Random(seed)
    series = b'{"data":{"resultType":"matrix","result":[{"metric":{"a":"b"},"values":[[1,"2"]]}]}}'
    for values, flags in SHAPES.values():
        models = [*values, series]
        broken = [damaged(rng, rng.choice(models), rng.choice([1, 3])) for _ in range(20)]
        assert decode(broken + values, **flags).requests[-5:] == REQUESTS


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["csv", "lines", "array"])
def test_files_read_alike_in_any_blocks_and_with_pyarrow(form, seed, saved, monkeypatch):
    rng = random.Random(seed)
    rows = [document(rng, 0.1) for _ in range(150)]
    if form == "csv":
        cells = ["a", "b", '"c,d"', '"e\nf"', '"g""h"', "", "node", "é", " a"]
        amounts = ["1", "2", "0", "2.5", "1e2", "", "-1", "inf", "+3", " 4", "0x1", '"5"']
        lines = [
            f"{rng.choice(cells)},{row.get('time')},{rng.choice(amounts)},{at % 3},{cells[at % 3]}"
            for at, row in enumerate(rows)
        ]
        head, body = "node,time,weight,x,a.b\n", rng.choice(["\n", "\r\n"]).join(lines)
    elif form == "lines":
        head, body = '{"node":"a"}\n', "\n".join(map(json.dumps, rows))
    else:
        head, body = "[", json.dumps(rows, indent=rng.choice([None, 1]))[1:]
    path = saved(head.encode() + damaged(rng, body.encode(), 12))
    flags = FLAGS[seed % len(FLAGS)] | {"decimal_mark": "point", "time_format": "s"}
    plain = outcome(path, flags)
    assert plain != "failure"
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    monkeypatch.setattr(parallel, "BLOCK_BYTES", rng.choice([30, 100, 300]))
    monkeypatch.setattr(json_text, "BLOCK_BYTES", rng.choice([1, 30, 100]))
    assert outcome(path, flags) == plain


@pytest.mark.parametrize("seed", SEEDS)
def test_damage_costs_no_intact_request_and_never_crashes(seed, saved):
    rng, value = random.Random(seed), '{"node":"a","time":"2026-01-05T08:00:00Z"}'
    wrapper = {"topic": "t", "partition": 0, "offset": 1}
    saved_by_console = {"partitionID": 0, "offset": 1, "value": {"payload": json.loads(value)}}
    models = [
        "node;time;weight\n" + 'a;13/01/2026 08:00;"1,5"\n' * 3,
        '::1 - - [05/Jan/2026:09:00:00 +0100] "GET /a HTTP/1.1" 200 12 "-" "x"\n' * 3,
        f"CreateTime:{T0}\tOffset:7\ta:1\tk\t{value}\n" * 3,
        f"k\t{value}\n" * 3,
        (json.dumps(wrapper | {"ts": T0, "headers": ["a", "b"], "payload": value}) + "\n") * 3,
        json.dumps(wrapper | {"headers": [{"key": "a"}], "value": value}, indent=1) * 3,
        json.dumps([saved_by_console] * 3),
        json.dumps({"Value": value, "Offset": 1, "Partition": 0, "Headers": {"a": "b"}}),
    ]
    for model in models:
        intact = read(saved(model)).requests
        assert len(intact) == model.count("2026")
        for damages in (1, 1, 2, 6):
            # Damage at the end of a file must not cost any of the intact requests before it.
            tail = damaged(rng, model.encode(), damages)
            path = saved(f"{model}\n".encode() * 10 + tail)
            result = read(path)
            pairs = sorted(
                zip(result.origins, result.requests, strict=True), key=lambda one: one[0]
            )
            # In the console's format, a line with a damaged label continues the value above it.
            expected = (intact * 10)[: -1 if model.startswith("CreateTime") else None]
            assert [request for _, request in pairs[: len(expected)]] == expected
            assert len(list(read_rows([str(path)], Rules.of(), Rejections()))) >= len(pairs)
            # On its own, the damaged copy gives a message, or requests that `send` reads too.
            if (facts := outcome(path := saved(tail), {})) != "failure":
                assert len(list(read_rows([str(path)], Rules.of(), Rejections()))) >= len(facts[0])


@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_parquet_gives_requests_or_a_message(seed, saved):
    rng, path = random.Random(seed), saved("")
    times = pa.array([T0, T0 + 1], pa.timestamp("ms", "Europe/Paris"))
    table = pa.table(
        {"node": ["eu", "us"], "time": times, "a": [{"b": "eu"}, {"b": "us"}], "x": ["x" * 50] * 2}
    )
    pq.write_table(table, path, compression="none", write_statistics=False, store_schema=False)
    model = path.read_bytes()
    unused = model.index(b"x" * 50)
    for trial in range(30):
        harmless = trial % 6 == 0
        at = unused + rng.randrange(50) if harmless else rng.randrange(4, len(model))
        path.write_bytes(model[:at] + rng.randbytes(1) + model[at + 1 :])
        facts = outcome(path, {"node_field": rng.choice(["node", "a.b"])})
        if harmless:
            assert facts[0] == [("eu", T0, 1, -1), ("us", T0 + 1, 1, -1)]
        elif facts != "failure":
            assert len(facts[0]) + len(facts[2]) <= 2

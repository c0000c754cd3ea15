"""Each way of saving the same three requests gives them back, or a message with the cause."""

import bz2
import gzip
import io
import json
import lzma
import sys
import tracemalloc
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.files import (
    delimited,
    input_file,
    parallel,
    read_files,
    read_rows,
    reader,
)
from steadyfleet_pipeline.reading.records import Record
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import T0, decode, read

REQUESTS = [("Zürich", T0, 1.5, -1), ("us", T0 + 1000, 2, -1), ("Zürich", T0 + 2000, 3, -1)]
ROWS = [{"node": node, "time": time, "weight": weight} for node, time, weight, _ in REQUESTS]
CSV = "node,time,weight\n" + "".join(f"{n},{t},{w}\n" for n, t, w, _ in REQUESTS)
LINES = [json.dumps(row, ensure_ascii=False) for row in ROWS]
JSONL = "\n".join(LINES) + "\n"


def dump_of(wrap, indent=None):
    """A dump of the requests, each wrapped by `wrap`. The values have no time field."""
    wrapped = (
        wrap(json.dumps({"node": node, "weight": weight}), node, time)
        for node, time, weight, _ in REQUESTS
    )
    return "".join(
        (one if isinstance(one, str) else json.dumps(one, indent=indent)) + "\n" for one in wrapped
    )


def kcat(value, key, time):
    head = {"topic": "t", "partition": 0, "offset": 7, "tstype": "create", "ts": time, "broker": 1}
    return head | {"headers": ["to", key, "x", None], "key": key, "payload": value}


def rpk(value, key, time):
    head = {"topic": "t", "key": key, "value": value, "headers": [{"key": "to", "value": key}]}
    return head | {"timestamp": time, "partition": 0, "offset": 7}


def console(value, key, time):
    def wrapper(payload):
        return {"payload": payload, "encoding": "json", "isPayloadNull": False}

    headers = [{"key": "to", "value": wrapper(json.dumps(key))}]
    head = {"partitionID": 0, "offset": 7, "timestamp": time, "headers": headers}
    return head | {"key": wrapper(key), "value": wrapper(json.loads(value))}


def kafka_ui(value, key, time):
    when = datetime.fromtimestamp(time / 1000, UTC).isoformat()
    head = {"Value": value, "Offset": 7, "Key": key, "Partition": 0}
    return head | {"Headers": {"to": key}, "Timestamp": when}


def columns(value, key, time):
    return f"CreateTime:{time}\tPartition:0\tOffset:7\tto:{key},x:null\t{key}\t{value}"


def parquet(**arrays):
    sink = io.BytesIO()
    pq.write_table(pa.table(arrays), sink, row_group_size=2)
    return sink.getvalue()


NODES, TIMES, WEIGHTS, _ = map(list, zip(*REQUESTS, strict=True))
PARQUET = parquet(node=NODES, time=pa.array(TIMES, pa.timestamp("ms", "UTC")), weight=WEIGHTS)
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
DUMPS = {
    "kcat": dump_of(kcat),
    "kcat with Avro decoded": dump_of(lambda value, *more: kcat(json.loads(value), *more)),
    "kcat with a prefix": dump_of(lambda value, *more: kcat("\0\0\0\0\n" + value, *more)),
    "rpk": dump_of(rpk, indent=2),
    "rpk by line": dump_of(rpk),
    "Redpanda Console": json.dumps(list(map(json.loads, dump_of(console).splitlines())), indent=4),
    "Kafka UI": dump_of(kafka_ui, indent="\t"),
    "console consumer": dump_of(columns) + "Processed a total of 3 messages\n",
    "console consumer with |": dump_of(columns).replace("\t", "|"),
    "console consumer, values over lines": dump_of(columns).replace(', "weight', ',\n\t"weight'),
    "console consumer with id 10": dump_of(columns).replace("\t{", "\t\0\0\0\0\n{"),
}
SPELLINGS = DUMPS | {
    "CSV": CSV,
    "TSV": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "semicolons and decimal commas": SEMICOLONS,
    "sep=": "sep=;\r\n" + SEMICOLONS,
    "BOM": "\ufeff" + CSV,
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CSV).encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "UTF-8 joined with Windows-1252": CSV.encode().replace("ü".encode(), b"\xfc", 1),
    "UTF-8 with a damaged other cell": CSV.encode().replace(b"\n", b",x\xc3\n"),
    "Windows-1252": CSV.encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "CRCRLF": CSV.replace("\n", "\r\r\n"),
    "no last line end": CSV.strip(),
    "title": 'Requests, by node,\n"Exported today",,\n\n' + CSV,
    "title over semicolons": "Report, January\n;;\n" + SEMICOLONS,
    "empty rows": CSV.replace("\nus", "\n\n,,\n  \nus") + "\n\n\x1a",
    "header spelled otherwise": CSV.replace("node,time,weight", " Node ,TIME, Weight"),
    "header repeated": CSV.replace("\nus", "\n\ufeffnode,time,weight\nus"),
    "all quoted": "\n".join('"' + row.replace(",", '", "') + '"' for row in CSV.split()),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "line break in a cell": CSV.replace("\n", ',"a\n""b"",c"\n'),
    "gzip": gzip.compress(CSV[:30].encode()) + gzip.compress(CSV[30:].encode()),
    "zstd": pa.compress(JSONL.encode(), "zstd", asbytes=True),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode("utf-16")),
    "JSON Lines": JSONL,
    "JSON Lines from PowerShell": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
    "JSON Lines in Windows-1252": JSONL.encode("cp1252"),
    "JSON with a damaged other field": JSONL.encode().replace(b"}", b',"x":"\xc3","y":NaN}'),
    "JSON with notices": f"Option --property is deprecated\n{JSONL}Processed a total of 3 messages",
    "JSON with id 10": "".join(f"\0\0\0\0\n{line}\n" for line in LINES),
    "JSON with id 13": "".join(f"\0\0\0\0\r{line}\n" for line in LINES),
    "JSON array": json.dumps(ROWS),
    "JSON array, indented": json.dumps(ROWS, indent=2),
    "JSON array, a record a line": "[\n" + ",\n".join(LINES) + "\n]\n",
    "JSON with no line ends": "".join(LINES),
    "JSON with commas": ",\n".join(LINES),
    "JSON from jq": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "CloudEvents batch": json.dumps([{"specversion": "1.0", "data": row} for row in ROWS]),
    "keys and values": "".join(f'{{"id":1}}\t{line}\n' for line in LINES),
    "Parquet": PARQUET,
    "Parquet in Windows-1252": parquet(
        node=pa.array([node.encode("cp1252") for node in NODES]).view(pa.string()),
        time=TIMES,
        weight=WEIGHTS,
    ),
    "Parquet, gzipped": gzip.compress(PARQUET),
    "Parquet of other types": parquet(
        Node=pa.array(NODES).dictionary_encode(),
        Time=pa.array([time * 10**6 + 1 for time in TIMES], pa.timestamp("ns")),
        Weight=[Decimal(weight) for weight in WEIGHTS],
    ),
}


def through_a_topic(path, send_flags, **flags):
    rows = read_rows([str(path)], Rules.of(**send_flags), Rejections())
    return decode([Record(row.value, row.key, row.headers, row.stamp) for row in rows], **flags)


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_requests(name, saved, monkeypatch):
    path = saved(SPELLINGS[name])
    for result in (read(path), through_a_topic(path, {})):
        assert (result.requests, result.rejected) == (REQUESTS, [])
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(path.read_bytes())))
    assert read("-").requests == REQUESTS


@pytest.mark.parametrize("name", DUMPS)
@pytest.mark.parametrize("field", ["kafka:key", "kafka:header:to"])
def test_a_dump_keeps_keys_headers_and_times(name, field, saved):
    path, flags = saved(DUMPS[name]), {"node_field": field, "time_field": "kafka:timestamp"}
    assert read(path, **flags).requests == REQUESTS
    assert through_a_topic(path, flags, **flags).requests == REQUESTS


def test_bad_lines_of_a_dump_are_reported_by_number(saved):
    untimed = kcat('{"node":"b"}', None, T0)
    del untimed["ts"]
    lines = [kcat(None, None, T0), kcat('{"node":"a"}', None, T0), untimed, {"other": 1}]
    path = saved("\n".join(map(json.dumps, lines)) + '\n{"topic":"t","parti')
    result = read(path, needs_time=True)
    assert result.nodes == ["a"]
    assert result.rejected == [(1, "empty"), (3, "missing_time"), (4, "bad_row"), (5, "bad_json")]


@pytest.mark.parametrize(
    ("content", "nodes", "rejected"),
    [
        ('node,x\na,1\n"b,2\nc,3\n"d",4\n', "acd", [(3, "bad_row")]),
        ('node,x\n"a","1\n2"\n,3\nb,1,2\nc,', "ac", [(4, "missing_node"), (5, "bad_row")]),
        ("x,node,y\n1,a,2\nTotal\n1,b\n1,c", "ab", [(3, "bad_row"), (5, "bad_row")]),
        ("node,time,weight\na,1,2\nTotal,,2\n", "a", [(3, "bad_row")]),
        (b"x,node\n1,\xe9\n2,\n", "é", [(3, "missing_node")]),
        (b'{"node":"a"}\r{\0}\r\r{"node":"b"}\r', "ab", [2]),
        ('// Saved today\n[\n {\n  "node": "a"\n }\n]', "a", [(1, "bad_json")]),
        ('[]\n{"node":"a"}\n{"node":\n{"node":"b"}', "ab", [(1, "not_object"), (3, "bad_json")]),
        ('de":"a"}\n{"node":"b"}\nnull\n', "b", [(1, "bad_json"), (3, "empty")]),
        ('[\n {"node":"a"},\n 7,\n {"node":},\n {"node":"b"},\n {"no', "ab", [3, 4, 6]),
        ('[{"node":"a"},{"node":x},{"node":"b"}]', "ab", [1]),
        ('{\n "node": "a"\n{\n "node": "b"\n}\n', "b", [1]),
    ],
)
@pytest.mark.parametrize("quick_from", [0, parallel.PYARROW_FROM_BYTES])
def test_a_bad_record_costs_only_itself(content, nodes, rejected, quick_from, saved, monkeypatch):
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", quick_from)
    result = read(saved(content))
    assert result.nodes == list(nodes)
    assert rejected in (result.rejected, [line for line, _ in result.rejected])


def test_what_was_filled_in_is_reported(saved):
    result = read(saved("node,time,weight\na,1,n/a\nb,,２\n"))
    assert result.requests == [("a", 1000, 1, -1), ("b", None, 2, -1)]
    assert "line 2: no 'weight', so it counted as 1" in result.report
    assert "line 3: no 'time'" in result.report


def peak_memory(path):
    """The number of requests in a file, and the most that Python held while reading it."""
    list(read_files([str(path)], Rules.of()))  # So that imports are not counted.
    tracemalloc.start()
    try:
        requests = sum(map(len, read_files([str(path)], Rules.of())))
        return requests, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("line", "blank"),
    [
        ("node,x\na,1\n", "\n"),
        ("node,x\na,1\n", ",\r\n"),
        ('{"node":"a"}\n', "\n"),
        ('::1 - - [05/Jan/2026:09:00:00 +0100] "GET /a HTTP/1.1" 200 12\n', " \n"),
    ],
)
def test_blank_lines_take_no_memory(line, blank, saved, monkeypatch):
    monkeypatch.setattr(input_file, "MAX_BLOCK_LINES", 2000)
    monkeypatch.setattr(input_file, "HEAD_BYTES", 1000)
    requests, peak = peak_memory(saved(line + blank * 50_000 + line))
    assert requests == 2
    assert peak < parallel.BLOCK_BYTES + 1_000_000


def test_an_unclosed_quote_takes_little_more_memory_than_a_clean_file(saved, monkeypatch):
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    monkeypatch.setattr(parallel, "BLOCK_BYTES", 1 << 16)
    monkeypatch.setattr(delimited, "_TRIAL_BYTES", 1 << 16)
    rows = f"a,{'x' * 97}\n" * 40_000
    _, clean = peak_memory(saved(f"node,x\n{rows}"))
    requests, peak = peak_memory(saved(f'node,x\n"b,\n{rows}'))
    assert requests == 40_000
    assert peak < clean + 2 * len(rows)


def test_a_quoted_cell_may_span_many_blocks(saved, monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK_BYTES", 64)
    monkeypatch.setattr(delimited, "_TRIAL_BYTES", 64)
    cell = 'b,""c""\n\n' * 100
    path = saved(f'node,x\na,"{cell}"\nd,1\n')
    values = [json.loads(row.value) for row in read_rows([str(path)], Rules.of(), Rejections())]
    assert values == [{"node": "a", "x": cell.replace('""', '"')}, {"node": "d", "x": 1}]


def test_lines_that_each_reopen_a_quote_are_not_scanned_to_the_end_each_time(saved):
    result = read(saved("node,x\na,1\n" + 'b","c\n' * 40_000))
    assert (result.nodes, len(result.rejected)) == (["a"], 40_000)


def test_an_overlong_line_is_rejected_and_the_next_is_read(saved):
    long = "x" * (30 << 20)
    for content in (f"node\na\n{long}\nb\n", f'{{"node":"a"}}\n\n{{"{long}":1}}\n{{"node":"b"}}'):
        result = read(saved(content))
        assert (result.nodes, result.rejected) == (["a", "b"], [(3, "too_large")])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", {}, "no usable request"),
        ("node,time\n", {}, "it has no records"),
        ("[]", {}, "no usable request"),
        ("Title\nregion,when\neu,1\n", {}, r"line 2: no 'node'.*'region', 'when'.*--node-field"),
        ('{"region":"eu"}', {}, r"line 1: no 'node' field \(found 'region'\).*--node-field"),
        ('{"node":"a","ts":1}', {"needs_time": True}, r"'node', 'ts'.*--time-field"),
        ("node,ts\na,1\n", {"needs_time": True}, "--time-field"),
        (CSV, {"weight_field": "wieght"}, "Did you mean weight"),
        (JSONL, {"weight_field": "weight + tokens", "default_weight": 1}, "no 'tokens' field"),
        (JSONL, {"where": "kind!=x"}, "no 'kind' field"),
        (JSONL, {"where": "node=x"}, "3 records left out by a filter"),
        (JSONL, {"node_field": "kafka:key"}, "needs a topic or a dump"),
        (PARQUET, {"node_field": "model"}, "found 'node', 'time', 'weight'"),
        ("node,x,node\na,b,c\n", {}, "2 columns are called 'node'"),
        ("eu,1767600000\nus,1767600001\n", {}, "add a header line"),
        ("node,time\na,01/02/2026\n", {}, "line 2.*day-first"),
        ("node;weight\na;1.234\n", {}, "line 2.*--decimal-mark"),
        ("node\tweight\na\t12.000\nb\t3\n", {}, "line 2.*--decimal-mark"),
        ("1" * 200_000 + "x", {}, "no 'node' field"),
        ("-" * 200_000, {}, "no 'node' field"),
        ("node,time\na,46027.33\n", {}, "--time-format excel"),
        ("node,time\na,20260105\n", {}, "--time-format %Y%m%d"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], {}, "cut off"),
        (SPELLINGS["zstd"][:-5], {}, "cut off|Truncated"),
        (PARQUET[:-20], {}, "damaged or cut off"),
        (b"PK\x03\x04", {}, "save the sheet as CSV"),
        ("<!DOCTYPE html>\n<html>", {}, "HTML"),
        (b"\x7fELF\x02\x01\x01\0", {}, "not text"),
        (CSV.encode("utf-16-le"), {}, "UTF-16 without a byte order mark"),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_unusable_input_fails_with_its_cause(content, flags, message, saved, monkeypatch):
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    with pytest.raises(Failure, match=message):
        read(saved(content), **flags)


def test_reading_stops_early_if_the_start_of_a_file_is_all_rejected(saved, monkeypatch):
    monkeypatch.setattr(reader, "GIVE_UP_AFTER", 10)
    monkeypatch.setattr(parallel, "BLOCK_BYTES", 64)
    with pytest.raises(Failure, match="the start of"):
        read(saved('{"region":"eu"}\n' * 50 + '{"node":"a"}\n'))


def test_a_wrong_path_fails_before_anything_is_read(saved, tmp_path):
    for path, message in ((tmp_path / "absent", "No such file"), (tmp_path, "is a folder")):
        with pytest.raises(Failure, match=message):
            next(read_files([str(saved(CSV + ",1,1\n")), str(path)], Rules.of()))


@pytest.mark.parametrize(("later", "day"), [("13/05/2026", 116), ("05/13/2026", 0)])
def test_a_later_row_resolves_ambiguous_dates_and_numbers(later, day, saved, monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK_BYTES", 256)
    rows = (
        "a;01/05/2026 08:00;1.500\n" * 50 + f"b;{later} 08:00;1\n" * 50 + f"c;{later} 09:00;2,5\n"
    )
    path = saved("node;time;weight\n" + rows)
    result = read(path)
    assert result.requests[:50] == [("a", T0 + day * 86_400_000, 1500, -1)] * 50
    assert through_a_topic(path, {}).requests == result.requests


def test_nested_parquet_columns(saved):
    tags = pa.array([[("tokens", 4)], []], pa.map_(pa.string(), pa.int64()))
    path = saved(parquet(http=[{"model": "a"}, {"model": "b"}], tags=tags))
    flags = {"node_field": "http.model", "weight_field": "tags.tokens", "default_weight": 9}
    assert read(path, **flags).requests == [("a", None, 4, -1), ("b", None, 9, -1)]
    assert through_a_topic(path, {}, **flags).requests == read(path, **flags).requests


def test_access_logs(saved):
    path = saved(
        '192.0.2.1 - bob [05/Jan/2026:09:00:00 +0100] "GET /a?q=1 HTTP/1.1" 200 12\n'
        'web:80 ::1 - - [05/Jan/2026:08:00:01 +0000] "GET /b c" 304 - "-" "x \\"y\\"" 0.2\n'
        "logrotate was here\n"
        '192.0.2.1 - - [05/Jan/2026:08:00:02 +0000] "-" 408 0 "-" "-"\n'
    )
    result = read(path, weight_field="bytes")
    assert result.requests == [("/a", T0, 12, -1), ("/b c", T0 + 1000, 0, -1)]
    assert result.rejected == [(3, "bad_row"), (4, "missing_node")]
    assert read(path, node_field="url", where="status=200").nodes == ["/a?q=1"]


def test_send_keeps_the_files_own_names_and_its_text(saved):
    path = saved("Station,zip,n,share,\nA,007,12,0.5,x\n")
    (row,) = read_rows([str(path)], Rules.of(), Rejections())
    assert row.value == b'{"Station":"A","zip":"007","n":12,"share":0.5,"column_5":"x"}'
    assert through_a_topic(path, {}, node_field="station").nodes == ["A"]

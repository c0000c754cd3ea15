"""Kafka records: fields, envelopes, bad values, and routing rows to fleets."""

import base64
import json
import subprocess
import sys

import pytest

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.files import parallel
from steadyfleet_pipeline.reading.records import Record, RecordDecoder
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values import pattern as timed
from support.reading import T0, decode, prefix, read, records_of, result_of

GOOD = b'{"node":"a"}'


def test_bad_values_and_tombstones_are_rejected_one_by_one():
    bad = {
        None: "empty",
        b"": "empty",
        b'{"node":': "bad_json",
        b"[]": "not_object",
        b'{"node":null}': "missing_node",
        b'{"node":""}': "missing_node",
        b"\xff": "bad_json",
        b'{"node":"a","weight":NaN}': "bad_weight",
        b'{"node":"a","weight":1e999}': "bad_weight",
    }
    result = decode([value for one in bad for value in (one, GOOD)])
    assert result.rejected == [(2 * at, reason) for at, reason in enumerate(bad.values())]
    assert result.origins == list(range(1, 2 * len(bad), 2))


def test_broken_records_do_not_splice_into_good_ones():
    result = decode([b'{"node":', b'"a"}', b'{"node":"b"}{"node":"c"}', GOOD + b"," + GOOD])
    assert result.reasons == ["bad_json"] * 4


def test_an_invalid_value_in_an_unused_field_loses_no_request():
    odd = [b"NaN", b"1e999", b'"\xff"', b"9" * 5000]
    assert decode([b'{"node":"\xc3\xa9","x":' + one + b"}" for one in odd]).nodes == ["é"] * 4


def test_limits_on_size_and_depth():
    def nested(depth):
        return b'{"node":"a","x":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    brackets = b'{"node":"a","x":"\\"' + b"[" * 2000 + b'"}'
    large = b'{"node":"a","x":"' + b"x" * (16 << 20) + b'"}'
    result = decode([nested(500), nested(501), nested(200_000), brackets, large])
    assert result.rejected == [(1, "too_deep"), (2, "too_deep"), (4, "too_large")]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b'{"node":"b"}', 1),
        (prefix(7) + b'{"node":"b"}', 1),
        (b'{"node":"b","weight":3}', 3),
        (b'{"node":"b","Weight":3}', 3),
        (None, "empty"),
        (b"{}", "missing_node"),
        (b'{"node":true,"x":' + b"[" * 600 + b"]" * 600 + b"}", "too_deep"),
        (b'{"node":' + b"[" * 600 + b"]" * 600 + b',"node":"b"}', "too_deep"),
        (b'{"node":"b"' + b" " * (16 << 20) + b"}", "too_large"),
    ],
    ids=range(9),
)
def test_a_record_is_read_alike_after_records_that_all_had_the_same_keys(value, expected):
    decoder = RecordDecoder(Rules.of())
    for _ in range(2):
        decoder.decode(records_of([{"node": "a"}] * 3))
    result = result_of([decoder.decode(records_of([value]))])
    assert result.weights + result.reasons == [expected]


def test_dotted_paths():
    rows = [
        {"http": {"route": {"name": "nested"}}},
        {"http.route.name": "flat"},
        {"http": {"route.name": "half"}},
        {"HTTP": {"Route": {"Name ": "spelled"}}},
        {"http": None},
        {"http": "text"},
    ]
    result = decode(rows, node_field="http.route.name")
    assert result.nodes == ["nested", "flat", "half", "spelled"]
    assert result.reasons == ["missing_node"] * 2
    assert decode([{"to": ["x", "y"]}], node_field="to.1").nodes == ["y"]


def test_fields_from_the_key_and_the_headers():
    record = Record(b"\x0a\x03abc", b'"eu"', [("Tokens", b"1"), ("Tokens", b"5")], T0)
    flags = {"weight_field": "kafka:header:tokens", "time_field": "kafka:timestamp"}
    assert decode([record], node_field="kafka:key", **flags).requests == [("eu", T0, 5, -1)]
    assert decode([Record(GOOD, b'{"id":7}')], node_field="kafka:key.id").nodes == ["7"]
    assert "'kafka:header:Tokens'" in decode([record], node_field="kafka:header:model").report


def test_the_records_timestamp_is_used_unless_a_field_was_named():
    records = [Record(GOOD, timestamp=T0), Record({"node": "a", "time": 5}, timestamp=T0)]
    records += [Record(GOOD, timestamp=-1)]
    assert decode(records).times == [T0, 5000, None]
    assert decode(records, needs_time=True).rejected == [(2, "missing_time")]
    assert decode(records, time_field="ts").reasons == ["missing_time"] * 3
    assert decode(records, time_field="none").times == [None] * 3


def test_a_missing_field_lists_those_found_and_the_flag():
    report = decode([{"region": "eu", "usage": {"tokens": 1}}]).report
    assert "(found 'region', 'usage.tokens'). Name yours with --node-field." in report


def test_a_weight_is_a_sum_with_a_default_for_failed_requests():
    usages = [{"in": 10, "out": 5}, {"in": 10}, None, {"in": 1e12, "out": 1e12}]
    rows = [{"node": "a", "usage": usage} for usage in usages]
    flags = {"weight_field": "usage.in + 4*usage.out"}
    assert decode(rows, **flags).reasons == ["missing_weight", "missing_weight", "bad_weight"]
    result = decode(rows, default_weight=100, **flags)
    assert result.weights == [30, 10, 100]
    assert "2 records, first at line 1: no 'usage.out'" in result.report
    assert decode([{"node": "a", "weight": -2}], allow_negative=True).weights == [-2]
    assert decode([{"node": "a", "weight": "?"}], weight_field="none").weights == [1]


@pytest.mark.parametrize(
    "spell", [str.title, str.upper, " {} ".format, "\t{}".format, "\xa0{}".format]
)
@pytest.mark.parametrize("ascii_only", [True, False])
def test_a_keys_spelling_counts_whatever_the_other_keys_and_records(
    spell, ascii_only, saved, monkeypatch
):
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    exact = {"node": "a", "time": T0, "weight": 5}
    for respelled in (["weight"], ["time"], ["node"], ["node", "weight"], list(exact)):
        row = {spell(key) if key in respelled else key: value for key, value in exact.items()}
        for neighbour, weight in ((row, 5), (exact, 5), ({"node": "a", "time": T0}, 1)):
            values = [json.dumps(one, ensure_ascii=ascii_only).encode() for one in (neighbour, row)]
            expected = [("a", T0, weight, -1), ("a", T0, 5, -1)]
            assert decode([*values, None]).requests == expected
            assert read(saved(b"\n".join(values) + b"\n")).requests == expected


def test_the_exact_spelling_wins_and_a_longer_name_is_another_field():
    rows = [{"Weight": 2, "weight": 3}, {"net_Weight": 2, "Weights": 2, "x": {"Weight": 2}}]
    assert decode([{"node": "a"} | row for row in rows]).weights == [3, 1]
    assert decode([{"specversion": "1.0", "data": {"node": "a", "Weight": 5}}]).weights == [5]
    assert decode([Record(GOOD, b'{"ID":7}')], node_field="kafka:key.id").nodes == ["7"]


def test_a_pattern_with_nested_repetition_does_not_hang():
    urls = ["/v1/models/meta-llama-3-405b-instruct-turbo-long-context:predict", "/models/a-b/"]
    result = decode([{"node": url} for url in urls], node_pattern=r"/models/((\w+-?)+)/")
    assert (result.nodes, result.reasons) == (["a-b"], ["no_match"])


def test_a_pattern_that_is_too_slow_rejects_a_few_values_and_fails_on_many(monkeypatch):
    monkeypatch.setattr(timed, "MAX_MATCH_SECONDS", 0.02)
    pattern, slow = r"^((?:\w{1,9}-?){1,40})/", "a" * 80 + ":/"
    result = decode([{"node": slow}, {"node": "a/"}], node_pattern=pattern)
    assert (result.nodes, result.reasons) == (["a"], ["no_match"])
    assert "--node-pattern takes over" in result.report
    with pytest.raises(Failure, match="--node-pattern takes over"):
        decode([{"node": f"{slow}{n}"} for n in range(5000)], node_pattern=pattern)


def test_a_pattern_may_look_around_and_refer_back():
    rows = [{"node": "m=llama;llama"}, {"node": "m=test;test"}, {"node": "m=a;b"}]
    assert decode(rows, node_pattern=r"(?<=m=)(?!test)(\w+);\1").nodes == ["llama"]


def test_a_glob_with_many_stars_does_not_hang():
    glob, rows = "*a" * 30 + "*b", [{"node": "a" * 1000}]
    assert decode(rows, ignore_nodes=glob, where=f"node!={glob}").nodes == ["a" * 1000]
    assert list(shares(Router("default", {"b": [glob]}), rows)) == ["default"]


def test_a_pattern_extracts_the_name():
    urls = ["/v1/models/llama/chat", "/v1/models/llama?x", "/healthz"]
    result = decode([{"url": url} for url in urls], node_field="url", node_pattern="models/(\\w+)")
    assert (result.nodes, result.reasons) == (["llama", "llama"], ["no_match"])


@pytest.mark.parametrize(
    ("flags", "nodes"),
    [
        ({"where": "status=200"}, "a"),
        ({"where": "status != 4*"}, "acd"),
        ({"where": "status=200,500"}, "ac"),
        ({"where": ["status>=400", "robot=false"]}, "c"),
        ({"where": "status="}, "d"),
        ({"only_nodes": "[a-c]", "ignore_nodes": ["b"], "status_field": "none"}, "ac"),
    ],
)
def test_filters_skip_and_do_not_reject(flags, nodes):
    rows = [
        {"node": "a", "status": 200},
        {"node": "b", "status": "404", "robot": True, "time": "never"},
        {"node": "c", "status": 500, "robot": False},
        {"node": "d"},
    ]
    result = decode(rows, **flags)
    assert (result.nodes, result.rejected, result.skipped) == (list(nodes), [], 4 - len(nodes))


def test_cloudevents():
    envelope = {"specversion": "1.0", "subject": "s", "time": "2026-01-05T08:00:00Z"}
    data = {"node": "a", "weight": 2}
    records = [
        envelope | {"data": data},
        envelope | {"data_base64": base64.b64encode(json.dumps(data).encode()).decode()},
        envelope | {"data": json.dumps(data), "datacontenttype": "text/plain"},
        envelope | {"data": data | {"time": T0}, "time": None},
        Record(data, headers=[("ce_time", b"2026-01-05T08:00:00Z")], timestamp=T0 + 9),
    ]
    assert decode(records).requests == [("a", T0, 2, -1)] * 5
    assert decode(records[:1], node_field="subject").requests == [("s", T0, 2, -1)]
    assert decode(records[:1], node_field="data.node").nodes == ["a"]
    assert decode([envelope | {"data": json.dumps(data)}]).reasons == ["missing_node"]


def test_json_behind_a_registry_prefix_needs_no_registry():
    values = [prefix(42) + GOOD, GOOD, b"\1" + bytes(16) + GOOD, prefix(1) + b'{"node":']
    for order in (values, values[::-1]):
        assert (decode(order).nodes, decode(order).reasons) == (["a"] * 3, ["bad_json"])


@pytest.mark.parametrize(
    ("value", "name"),
    [
        (prefix(42) + b"\x02a", "--schema-registry"),
        (b"\x0a\x02eu\x10\x01", "Protobuf"),
        (b"\x81\xa4node\xa1a", "MessagePack"),
        (b"<request node='a'/>", "XML"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (b"Obj\x01", "Avro container"),
    ],
)
def test_other_formats_are_refused_by_name(value, name):
    result = decode([value])
    assert result.reasons == ["unsupported_format"]
    assert name in result.report


def test_offsets_may_have_gaps():
    records = [Record(GOOD, offset=offset) for offset in (5, 6, 9)]
    assert RecordDecoder(Rules.of()).decode(records).origins.tolist() == [5, 6, 9]


def test_the_decoder_imports_neither_pyarrow_nor_kafka():
    script = (
        "import sys, steadyfleet_pipeline.reading.records, steadyfleet_pipeline.reading.files;"
        "print([name for name in ('pyarrow', 'aiokafka', 'faust') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def shares(router, rows, **flags):
    batch = RecordDecoder(Rules.of(**flags)).decode(records_of(rows))
    labelled, found = router.label(batch), {}
    for node, fleet in zip(labelled.nodes, labelled.fleets, strict=True):
        found.setdefault(labelled.fleet_names[fleet], ([], []))[0].append(labelled.names[node])
    if labelled.rejections:
        found.setdefault(router.default, ([], []))[1].extend(result_of([labelled]).reasons)
    return found


def test_fleets_by_pattern():
    rows = [{"node": node} for node in ("l-70b", "l-8b", None, "whisper", "m-70b")]
    patterns = {"large": ["*-70b"], "small": ["l-*"]}
    assert shares(Router("default", patterns), rows) == {
        "large": (["l-70b", "m-70b"], []),
        "small": (["l-8b"], []),
        "default": (["whisper"], ["missing_node"]),
    }
    assert shares(Router("default", patterns, open_ended=False), rows) == {
        "large": (["l-70b", "m-70b"], ["missing_node", "unknown_fleet"]),
        "small": (["l-8b"], []),
    }


def test_fleets_by_field():
    rows = [{"node": "a", "pool": "x"}, {"node": "b", "pool": 2}, {"node": "c"}]
    assert shares(Router("default", by_field=True), rows, fleet_field="pool") == {
        "x": (["a"], []),
        "2": (["b"], []),
        "default": ([], ["missing_fleet"]),
    }
    closed = Router("default", {"x": ()}, by_field=True, open_ended=False)
    assert shares(closed, rows, fleet_field="pool") == {
        "x": (["a"], ["unknown_fleet", "missing_fleet"])
    }

"""Records with many events, envelopes and lines of text, on topics and in files alike."""

import json

import pytest

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.reading.files import json_text, parallel, read_rows
from steadyfleet_pipeline.reading.records import Record, extractor
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.sample import sample_file, sample_records
from steadyfleet_pipeline.reading.values import pattern
from support.reading import T0, decode, prefix, read, records_of
from support.shapes import ENVOY, EVENTS, FLAGS, REQUESTS, SHAPES, as_file, export


def kcat_dump(values):
    """kcat escapes control bytes, and writes high bytes as they are."""
    wrapper = {"topic": "t", "partition": 0, "offset": 0}
    saved = (wrapper | {"payload": value.decode("latin-1")} for value in values)
    return "\n".join(json.dumps(one, ensure_ascii=False) for one in saved).encode("latin-1")


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_gives_the_same_requests_wherever_it_comes_from(name, saved, monkeypatch):
    values, flags = SHAPES[name]
    path = saved(as_file(name))
    results = [
        decode(values, **flags),
        read(path, **flags),
        read(saved(kcat_dump(values)), **flags),
    ]
    reading = {key: flags[key] for key in flags.keys() & {"line_pattern", "events_field"}}
    for send_flags in (reading, flags):
        rows = read_rows([str(path)], Rules.of(**send_flags), Rejections())
        results.append(decode([row.value for row in rows], **flags))
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0)
    for result in [*results, read(path, **flags)]:
        assert (result.requests, result.rejected) == (REQUESTS, [])
        assert "read as seconds" not in result.report and "Warning" not in result.report


@pytest.mark.parametrize(
    ("name", "form", "field", "value"),
    [
        ("pages, newest first", "list of events", "usage.cached", 40),
        ("OTLP spans in protobuf", "OpenTelemetry spans", "gen_ai.request.model", "llama"),
        ("Vector around Envoy", "Envoy", "message.path", "/m/llama"),
        ("HAProxy", "HAProxy", "upstream", "llama"),
    ],
)
def test_a_sample_names_the_format_and_the_fields_without_any_flag(name, form, field, value, saved):
    of_topic = sample_records(records_of(SHAPES[name].values), Rules.of())
    for sample in (of_topic, sample_file(str(saved(as_file(name))), Rules.of())):
        assert (sample.formats[-1], len(sample.events), sample.events[0][field]) == (form, 5, value)


def test_a_bad_event_costs_only_itself():
    deep = json.loads("[" * 500 + "]" * 500)
    events = [{"node": "a"}, 7, {"x": 1}, {"node": "b", "weight": float("nan")}]
    events += [{"node": "c", "x": deep}, {"node": "d", "skip": 1}, {"Node": "e"}]
    reasons = ["not_object", "missing_node", "bad_weight", "too_deep"]
    lines = "\n".join(map(json.dumps, events)).encode()
    for value in (
        lines,
        json.dumps([*events[:3], {"node": "b", "weight": "?"}, *events[4:]]).encode(),
    ):
        result = decode([{"node": "z"}, value], where="skip!=1")
        assert (result.nodes, result.origins, result.skipped) == (["z", "a", "e"], [0, 1, 1], 1)
        assert result.rejected == [(1, reason) for reason in reasons]
        assert "line 1: event 3 of 7: no 'node' field" in result.report
    assert decode([{"data": events[:4]}]).reasons == reasons[:3]
    assert decode([lines + b'\n{"node":']).reasons[-1] == "bad_json"


def test_events_share_their_records_key_and_timestamp():
    record = Record(prefix(7) + b'[{"node":"a"},{"node":"b","time":5}]', b"3", timestamp=T0)
    result = decode([record], weight_field="kafka:key")
    assert result.requests == [("b", 5000, 3, -1), ("a", T0, 3, -1)]


def test_a_record_over_a_limit_is_rejected_whole(monkeypatch, saved):
    monkeypatch.setattr(extractor, "MAX_EVENTS", 4)
    monkeypatch.setattr(extractor, "MAX_UNPACKED_BYTES", 1000)
    pair = json.dumps([{"node": "a"}] * 2).encode()
    repeated = {"note": "x" * 400, "data": [{"node": "a"}] * 3}
    result = decode([b"\n".join([pair] * 2), b"\n".join([pair] * 3), repeated, {"node": "b"}])
    assert (result.origins, result.rejected) == (
        [0, 0, 0, 0, 3],
        [(1, "too_large"), (2, "too_large")],
    )
    assert len(read(saved(json.dumps({"data": [{"node": "a"}] * 9}))).nodes) == 9


def test_the_names_in_one_record_are_limited():
    many = [{"node": f"{at:01000}"} for at in range(250)]
    result = decode([{"data": many}, {"data": many[:150]}, {"data": many[100:]}])
    assert (len(result.nodes), result.rejected) == (300, [(0, "too_large")] * 250)


def test_a_document_too_large_for_a_record_is_read_by_its_items(saved, monkeypatch):
    monkeypatch.setattr(json_text, "MAX_RECORD_BYTES", 200)
    monkeypatch.setattr(json_text, "BLOCK_BYTES", 150)
    page = json.dumps({"page": 1, "data": EVENTS, "total": 5}, indent=1)
    result = read(saved(page + "\n" + page), **FLAGS)
    assert (result.requests[::2], result.rejected) == (REQUESTS, [])


def test_a_list_is_unpacked_only_if_it_alone_holds_the_node():
    items = [{"node": "x"}, {"node": "y"}]
    records = [{"node": "a", "tried": items}, {"node": None, "tried": items}]
    result = decode([*records, {"old": items, "new": items}])
    assert (result.nodes, result.reasons) == (["a"], ["missing_node"] * 2)
    assert (
        "'old', 'new'. Name their list with --events-field"
        in decode([{"old": items, "new": items}]).report
    )
    assert decode([{"old": items[:1], "new": items}], events_field="new").nodes == ["x", "y"]
    shared = {"node": "a", "calls": [{"weight": 2}, {"weight": 3, "calls": [{}, {}]}]}
    assert decode([shared, {"node": "b"}], events_field="calls").weights == [2, 3, 1]


def test_reading_only_a_part_of_a_batch_warns():
    def warns(record, field):
        result = decode([record], node_field=field)
        assert len(result.nodes) == 1
        return result.report.startswith("Warning: ")

    assert warns({"data": EVENTS}, "data.0.model") and warns({"data": EVENTS}, "data.4.model")
    assert warns({"log": json.dumps(EVENTS)}, "log.0.model")
    assert warns(Record(json.dumps(EVENTS).encode(), b"key"), "kafka:key")
    assert not warns({"data": EVENTS[:1]}, "data.0.model")
    assert not warns({"to": ["a", "b"]}, "to.0")


def test_opentelemetry_that_holds_no_requests_says_why():
    from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

    metrics = MetricsData()
    metric = metrics.resource_metrics.add().scope_metrics.add().metrics.add(name="x" * 16)
    metric.gauge.data_points.add(as_int=3)
    cut = SHAPES["OTLP logs in protobuf"].values[0][:-3]
    values = [metrics.SerializeToString(), cut, export("Logs", []), {"resourceLogs": [7]}]
    assert decode(values).reasons == ["unsupported_format"] * 2 + ["empty", "bad_json"]


def test_opentelemetry_may_spell_an_absent_field_as_null():
    values, flags = SHAPES["OTLP spans"]
    assert (
        decode([value.replace(b'"gateway"', b"null") for value in values], **flags).requests
        == REQUESTS
    )


def test_one_bare_protobuf_export_is_a_file_too(saved):
    values, flags = SHAPES["OTLP spans in protobuf"]
    assert read(saved(b"".join(values)), **flags).requests == REQUESTS


def test_a_container_runtime_may_cut_a_line_into_parts(saved):
    stamp, text = "2026-01-05T08:00:00.5+00:00", '{"node": "Zürich", "weight": 2}'
    lines = [f"stdout P {text[:9]}", "stderr F warming up", f"stdout P {text[9:19]}"]
    lines += [f"stdout F {text[19:]}", text, f"stdout P {text[:9]}"]
    content = "".join(f"{stamp} {line}\r\n" for line in lines)
    for encoding in ("utf-8", "cp1252"):
        result = read(saved(content.encode(encoding)))
        assert result.requests == [("Zürich", T0 + 500, 2, -1)] * 2
        assert result.rejected == [(2, "missing_node"), (6, "missing_node")]


def test_a_pods_log_may_be_mostly_other_lines(saved):
    noise = ["[2026-01-05 07:59:58.001][1][info][main] starting, with 4 workers"] * 150
    result = read(saved("\n".join(noise + ENVOY)))
    assert (result.nodes[0], len(result.nodes), result.reasons) == (
        "/m/llama",
        5,
        ["bad_row"] * 150,
    )


def test_a_path_goes_on_into_a_cell_of_a_table(saved):
    cells = (json.dumps(event).replace('"', '""') for event in EVENTS)
    path = saved("pod,line\n" + "".join(f'a,"{cell}"\n' for cell in cells))
    flags = {flag: f"line.{name}" for flag, name in (FLAGS | {"time_field": "time"}).items()}
    assert read(path, **flags).requests == REQUESTS
    with pytest.raises(Failure, match=r"Did you mean line\.model\?"):
        read(path, node_field="line.modle")


def test_a_line_pattern_is_checked_and_has_a_time_limit(saved, monkeypatch):
    monkeypatch.setattr(pattern, "MAX_MATCH_SECONDS", 0.02)
    flags = {"line_pattern": r"^(?P<node>(?:\w{1,9}-?){1,40})/"}
    lines = [b"a/", b"a" * 80 + b":/", b"?"]
    for result in (decode(lines, **flags), read(saved(b"\n".join(lines)), **flags)):
        assert (result.nodes, result.reasons) == (["a"], ["no_match", "bad_row"])
    with pytest.raises(UsageError, match="--line-pattern: name the fields"):
        Rules.of(line_pattern=r"(\w+)")

"""Kafka records: fields, wrappers, poison, and sharing rows out among fleets."""

import base64
import io
import json
import subprocess
import sys
import threading
import uuid
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import pytest

from steadyfleet_pipeline.reading.records import Record, RecordDecoder, RegistryUnavailable
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import T0, decode, records_of, result_of

GOOD = b'{"node":"a"}'


def prefix(number):
    return b"\0" + number.to_bytes(4)


def test_poison_and_tombstones_stop_nothing():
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
    result = decode([b'{"node":', b'"a"}', b'{"node":"b"}\n{"node":"c"}', GOOD + b"," + GOOD])
    assert result.reasons == ["bad_json"] * 4


def test_an_oddity_in_a_field_that_is_not_read_loses_no_request():
    odd = [b"NaN", b"1e999", b'"\xff"', b"9" * 5000]
    assert decode([b'{"node":"\xc3\xa9","x":' + one + b"}" for one in odd]).nodes == ["é"] * 4


def test_limits_on_size_and_depth():
    def nested(depth):
        return b'{"node":"a","x":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    brackets = b'{"node":"a","x":"\\"' + b"[" * 2000 + b'"}'
    large = b'{"node":"a","x":"' + b"x" * (16 << 20) + b'"}'
    result = decode([nested(500), nested(501), nested(200_000), brackets, large])
    assert result.rejected == [(1, "too_deep"), (2, "too_deep"), (4, "too_large")]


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


def test_the_records_time_stands_in_unless_a_field_was_named():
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


def test_a_pattern_cuts_the_name():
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
        ({"only_nodes": "[a-c]", "ignore_nodes": ["b"]}, "ac"),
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


USAGE = {"type": "record", "name": "Usage", "fields": [{"name": "tokens", "type": "long"}]}
GUID = uuid.UUID(int=7)


def request_schema(usage):
    time = {"type": "long", "logicalType": "timestamp-millis"}
    fields = {"node": ["null", "string"], "time": time, "usage": usage}
    return {
        "type": "record",
        "name": "Request",
        "fields": [{"name": name, "type": kind} for name, kind in fields.items()],
    }


@pytest.fixture
def registry():
    """A stand-in for a Schema Registry's REST interface."""
    request = {
        "schema": json.dumps(request_schema("Usage")),
        "references": [{"name": "Usage", "subject": "usage", "version": 1}],
    }
    pages = {
        "/schemas/ids/1": request,
        f"/schemas/guids/{GUID}": request,
        "/subjects/usage/versions/1": {"schema": json.dumps(USAGE)},
        "/schemas/ids/2": {"schema": "message R {}", "schemaType": "PROTOBUF"},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((self.path, self.headers["Authorization"]))
            self.send_response(server.failing or (200 if self.path in pages else 404))
            self.end_headers()
            self.wfile.write(json.dumps(pages.get(self.path, {"error_code": 40403})).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.failing = [], None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def avro_body():
    body = io.BytesIO()
    time = datetime.fromtimestamp(T0 / 1000, UTC)
    document = {"node": "eu", "time": time, "usage": {"tokens": 9}}
    fastavro.schemaless_writer(body, request_schema(USAGE), document)
    return body.getvalue()


def test_avro_through_a_registry(registry):
    body, guid = avro_body(), b"\1" + GUID.bytes
    good = [prefix(1) + body] * 2 + [guid + body, Record(body, None, [("__value_schema_id", guid)])]
    bad = [prefix(1) + body[:-2], prefix(1) + body + b"x", prefix(3) + body, prefix(3) + body]
    result = decode(
        [*good, *bad, prefix(2) + b"\0\x0a"],
        schema_registry=registry.url,
        schema_registry_auth="me:pw",
        weight_field="usage.tokens",
    )
    assert result.requests == [("eu", T0, 9, -1)] * 4
    assert result.reasons == ["bad_avro"] * 4 + ["unsupported_format"]
    assert "Protobuf" in result.report
    assert registry.asked.count(("/schemas/ids/1", "Basic bWU6cHc=")) == 1
    assert registry.asked.count(("/schemas/ids/3", "Basic bWU6cHc=")) == 1


def test_a_registry_outage_rejects_nothing(registry):
    decoder = RecordDecoder(Rules.of(schema_registry=registry.url))
    records = records_of([prefix(1) + avro_body()])
    registry.failing = 503
    with pytest.raises(RegistryUnavailable, match="answers 503"):
        decoder.decode(records)
    registry.failing = None
    assert result_of([decoder.decode(records)]).nodes == ["eu"]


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
    parts = {fleet: result_of([part]) for fleet, part in router.split(batch).items()}
    return {fleet: (part.nodes, part.reasons) for fleet, part in parts.items()}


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

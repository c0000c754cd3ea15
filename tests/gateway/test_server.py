"""What `collect` takes and refuses, with no Kafka."""

import gzip
import http.client
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from steadyfleet_pipeline.collect import bodies, server
from steadyfleet_pipeline.reading.records import posted
from support.collecting import CONTENT, CollectInMemory, litellm_event
from support.kafka import wait_until
from support.litellm import KEY, PROMPT_WORD, ask

GZIP = {"Content-Encoding": "gzip"}
PROTOBUF = {"Content-Type": "application/x-protobuf"}


@pytest.fixture
def collect(caplog):
    with CollectInMemory() as running:
        yield running
    kept = (json.dumps(running.records) + str(caplog.get_records("call"))).encode()
    assert not any(word in kept for word in CONTENT)


def post(collect, body, path="events", headers=None):
    reply = ask(f"{collect.url}/v1/{path}", body, headers)
    assert not any(word in reply.body for word in CONTENT)
    return reply


def test_an_event_keeps_its_times_and_tokens(collect):
    times = {"startTime": 1767600000.0, "completionStartTime": 1767600000.5, "endTime": 1767600002}
    event = litellm_event(cached=640, litellm_call_id="a", **times)
    assert json.loads(post(collect, [event]).body) == {"accepted": 1, "rejected": {}}
    (record,) = collect.records
    assert record.items() >= {"id": "a", "outcome": "served", "model": "chat"}.items()
    start = record["arrived"]
    assert (start, record["first_token"] - start, record["ended"] - start) == (
        1767600000000,
        500,
        2000,
    )
    assert [record[f"{kind}_tokens"] for kind in ("prompt", "output", "cached")] == [900, 100, 640]


FORMS = {
    "array": json.dumps,
    "indented": lambda events: json.dumps(events, indent=2),
    "lines": lambda events: "\n".join(map(json.dumps, events)),
    "lines from Windows": lambda events: "\ufeff" + "".join(json.dumps(e) + "\r\n" for e in events),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "odd", [{}, {"response_cost": float("nan")}, {"messages": f"{PROMPT_WORD} \ud83d"}], ids=repr
)
def test_every_form_that_python_writes_gives_the_same_records(collect, form, odd):
    events = [litellm_event("chat", **odd), litellm_event("código")]
    assert post(collect, events).status == 200
    assert post(collect, gzip.compress(FORMS[form](events).encode()), headers=GZIP).status == 200
    assert [record["model"] for record in collect.records] == ["chat", "código"] * 2
    assert collect.records[:2] == collect.records[2:]


def test_plain_records_get_ids_by_which_a_resent_batch_counts_once(collect):
    at = "2026-01-05T08:00:00Z"
    batch = [{"node": "eu", "time": at, "weight": "3", "prompt": PROMPT_WORD}] * 2
    for body in (batch, batch, {"node": "us", "id": 7}, {"node": "us"}):
        assert post(collect, body).status == 200
    first, second, again, _, named, unnamed = collect.records
    assert first == again and first["id"] != second["id"]
    assert (first["model"], first["weight"], first["ended"]) == ("eu", 3, 1767600000000)
    assert (named["id"], named["weight"]) == ("7", 1) and "id" not in unnamed


def test_a_bad_item_is_counted_and_costs_the_batch_nothing(collect):
    bad = [None, PROMPT_WORD, {"text": PROMPT_WORD}, {"node": "eu", "time": PROMPT_WORD}]
    bad += [{"node": "eu", "weight": -1}, {"steadyfleet": 2}, {"node": {"a": PROMPT_WORD}}]
    answer = json.loads(post(collect, [*bad, litellm_event()]).body)
    assert (answer["accepted"], sum(answer["rejected"].values())) == (1, len(bad))
    assert answer["rejected"]["bad_weight"] == answer["rejected"]["bad_time"] == 1
    assert post(collect, bad).status == 400
    assert len(collect.records) == 1
    page = ask(f"{collect.url}/metrics").body.decode()
    assert 'steadyfleet_collect_rejected_total{reason="not_object"} 4' in page
    assert 'steadyfleet_collect_events_total{outcome="served"} 1' in page


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        ("events", json.dumps([litellm_event()]).encode()[:-50], {}),
        ("events", b"[" * 100_000, {}),
        ("events", PROMPT_WORD.encode(), GZIP),
        ("events", gzip.compress(json.dumps([litellm_event()]).encode())[:-100], GZIP),
        ("traces", json.dumps({"resourceSpans": PROMPT_WORD}).encode(), {}),
        ("traces", json.dumps([litellm_event()]).encode(), {}),
        ("logs", b"\n\xff" + PROMPT_WORD.encode(), PROTOBUF),
    ],
    ids=range(7),
)
def test_a_body_that_cannot_be_read_is_refused_whole(collect, path, body, headers):
    assert post(collect, body, path, headers).status == 400
    assert collect.records == []


def export(signal):
    def attributes(**values):
        return [
            {"key": key, "value": {"stringValue" if isinstance(value, str) else "intValue": value}}
            for key, value in values.items()
        ]

    call = {
        "gen_ai.operation.name": "chat",
        "gen_ai.request.model": "chat",
        "gen_ai.usage.input_tokens": 30,
        "gen_ai.usage.output_tokens": 5,
        "gen_ai.input.messages": PROMPT_WORD,
        "http.request.header.authorization": KEY,
    }
    at = "1767600000000000000"
    if signal == "logs":
        items = [{"timeUnixNano": at, "attributes": attributes(**each)} for each in (call, {})]
        return {"resourceLogs": [{"scopeLogs": [{"logRecords": items}]}]}
    times = {"startTimeUnixNano": at, "endTimeUnixNano": at, "kind": 3}
    return {
        "resourceSpans": [{"scopeSpans": [{"spans": [times | {"attributes": attributes(**call)}]}]}]
    }


@pytest.mark.parametrize("headers", [{}, GZIP, PROTOBUF, PROTOBUF | GZIP], ids=str)
@pytest.mark.parametrize(
    ("signal", "message"),
    [("traces", ExportTraceServiceRequest), ("logs", ExportLogsServiceRequest)],
)
def test_otlp_is_answered_in_its_own_encoding(collect, signal, message, headers):
    is_binary = "Content-Type" in headers
    for document in (export(signal), export(signal), {}):
        binary = ParseDict(document, message()).SerializeToString()
        body = binary if is_binary else json.dumps(document).encode()
        body = gzip.compress(body) if "Content-Encoding" in headers else body
        reply = post(collect, body, signal, headers)
        assert (reply.status, reply.body) == (200, b"" if is_binary else b"{}")
        assert ("protobuf" in reply.headers["Content-Type"]) == is_binary
    first, again = (record for record in collect.records if record["outcome"] == "served")
    assert first == again and first["id"]
    assert (first["model"], first["prompt_tokens"], first["output_tokens"]) == ("chat", 30, 5)


def test_the_token_guards_events_and_cold_models_but_not_health(collect):
    collect.options.collect_token = "right"
    for header in ("", "right", "Bearer wrong", "Bearer righ", "Basic right", "Bearer é"):
        reply = post(collect, [litellm_event()], headers={"Authorization": header})
        assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert ask(f"{collect.url}/v1/cold").status == 401
    assert ask(f"{collect.url}/healthz").status == 200
    assert collect.records == []
    assert post(collect, [litellm_event()], headers={"Authorization": "bearer right"}).status == 200


def test_a_web_page_cannot_send_events(collect):
    assert post(collect, {"node": "eu"}, headers={"Origin": "https://a.invalid"}).status == 403


def test_a_wrong_path_names_the_right_ones(collect):
    assert b"/v1/events" in post(collect, {}, "metrics").body


def test_what_kafka_has_not_confirmed_may_be_sent_again(collect):
    collect.confirms = collect.is_connected = False
    collect.cold_models = {"chat"}
    reply = post(collect, [litellm_event()])
    assert (reply.status, reply.headers["Retry-After"]) == (503, "2")
    assert [ask(f"{collect.url}/{page}").status for page in ("healthz", "readyz")] == [200, 503]
    assert json.loads(ask(f"{collect.url}/v1/cold").body)["models"] == []


def begun(collect, length):
    """A POST whose headers have been sent."""
    connection = http.client.HTTPConnection(collect.url.removeprefix("http://"), timeout=60)
    connection.putrequest("POST", "/v1/events")
    connection.putheader("Content-Length", length)
    connection.endheaders()
    return connection


def test_a_body_that_will_be_too_large_is_refused_before_it_is_sent(collect):
    response = begun(collect, (48 << 20) + 1).getresponse()
    assert response.status == 413 and b"48 MiB" in response.read()


@pytest.mark.parametrize(
    ("path", "body", "limit"),
    [
        ("traces", b" " * (21 << 20), "20 MiB"),
        ("events", b'{"node":"a"}\n' * (posted.MAX_EVENTS + 1), "50,000 events"),
        ("events", b"{} " * (posted.MAX_OBJECTS + 1), "1,000,000 JSON objects"),
    ],
    ids=["bytes", "events", "objects"],
)
def test_the_limits_hold_after_decompression(collect, path, body, limit):
    reply = post(collect, gzip.compress(body, 1), path, GZIP)
    assert reply.status == 413 and limit.encode() in reply.body


def test_senders_that_stall_are_limited_in_number_and_in_time(collect, monkeypatch):
    monkeypatch.setattr(server, "MAX_BATCHES", 2)
    monkeypatch.setattr(bodies, "READ_SECONDS", 2)
    stalled = [begun(collect, 10) for _ in range(2)]
    wait_until(lambda: post(collect, []).status == 503, "a refusal", pause=0.01)
    assert [each.getresponse().status for each in stalled] == [503, 503]
    assert post(collect, []).status == 200


def test_large_batches_take_turns_and_small_ones_pass_them(collect, monkeypatch):
    monkeypatch.setattr(bodies, "SHARED_BYTES", 1 << 20)
    body = json.dumps([litellm_event() for _ in range(100)]).encode()
    oldest = begun(collect, len(body))
    oldest.send(body[:-1])
    post(collect, [])
    with ThreadPoolExecutor() as pool:
        later = pool.submit(post, collect, body)
        assert post(collect, [litellm_event()]).status == 200
        time.sleep(0.2)
        assert not later.done()
        oldest.sock.shutdown(socket.SHUT_RDWR)
        assert later.result().status == 200
    assert len(collect.records) == 101

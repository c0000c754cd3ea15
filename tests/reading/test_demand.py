"""Which events are demand, and what each weighs."""

import csv
import io
import json
import random

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from steadyfleet_pipeline.driver import ledger
from steadyfleet_pipeline.driver.ledger import Ledger
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.reading.files import parallel, read_files
from steadyfleet_pipeline.reading.gateway import event_of
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.records.picker import FieldPicker
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.config import load
from support.command import parsed
from support.gateways import START, export, litellm_event, own_event, span, work
from support.reading import decode, read, records_of, result_of
from support.traces import ROOT, shared_case

CHAT = work(900, 300)
PROBE = "litellm-internal-health-check"


def admitted(batches, book=None):
    """Each counted request's node and weight, and what was left out."""
    book, counted = book or Ledger(), []
    for batch in batches:
        book.note_left_out(batch)
        counted.append(book.review(batch).requests())
    result = result_of(counted)
    assert not result.rejected, result.report
    return list(zip(result.nodes, result.weights, strict=True)), book.left_out


def counted(values, **flags):
    return admitted([RecordDecoder(Rules.of(**flags)).decode(records_of(values))])


def served(id_, model, prompt=900, output=300, time=START, **more):
    tokens = {"prompt_tokens": prompt, "output_tokens": output, "ended": time * 1000}
    return own_event(id_, model, "served", time, **tokens | more)


def test_the_events_of_a_real_litellm():
    requests, left_out = admitted(
        read_files([str(shared_case("litellm-callback.jsonl"))], Rules.of())
    )
    names = [
        "chat",
        "chat",
        "default",
        "assistant",
        "flaky",
        "primary",
        "down",
        "slow",
        "full",
        "pair",
    ]
    assert requests == [(name, pytest.approx(work(900, 100, 640))) for name in names]
    reasons = [
        "unknown_model",
        "bad_key",
        "over_budget",
        "rate_limited",
        "health_check",
        "cache_hit",
    ]
    assert left_out == dict.fromkeys(reasons, 1) | {"repeat": 2}


@pytest.mark.parametrize(
    "error", ["no replica", "refused connection", "timeout", "full", "cooldown", "client left"]
)
@pytest.mark.parametrize(
    "flags", [{}, {"node_field": "model_group", "weight_field": "total_tokens"}]
)
def test_a_failure_for_want_of_replicas_weighs_as_the_usual_request(error, flags):
    events = [
        litellm_event(1, "chat", tokens=(100, 0)),
        litellm_event(2, "chat", tokens=(300, 0)),
        litellm_event(3, "code", tokens=(2000, 0)),
        litellm_event(4, "chat", error=error),
        litellm_event(5, "", error=error, api_base="") | {"model": "cold"},
    ]
    assert counted(events, **flags)[0][3:] == [("chat", 200), ("cold", 800)]


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        *((reason, {"error": reason}) for reason in ("rate_limited", "over_budget", "bad_key")),
        *((reason, {"error": reason}) for reason in ("unknown_model", "invalid_request")),
        ("cache_hit", {"cache_hit": True}),
        ("health_check", {"model_group": "", "request_tags": [PROBE]}),
        ("health_check", {"error": "no replica", "metadata": {"user_api_key_team_id": PROBE}}),
        ("not_inference", {"call_type": "call_mcp_tool"}),
        ("unknown_model", {"model_group": "a\x1b[2J"}),
    ],
)
def test_what_is_no_demand_is_counted_by_reason(reason, changes):
    event = litellm_event(1, "chat", **changes)
    assert counted([event]) == ([], {reason: 1})
    stored = msgspec.json.encode(event_of(event))
    assert b"chat" not in stored
    assert counted([event, stored]) == ([], {reason: 1, "repeat": 1})


def test_a_client_cannot_hide_its_requests_by_a_tag_or_a_fixed_id():
    events = [litellm_event("same", "chat", tokens=(n, 0), request_tags=[PROBE]) for n in (1, 2, 3)]
    assert counted(events * 2) == ([("chat", 1), ("chat", 2), ("chat", 3)], {"repeat": 3})


def test_every_report_of_one_request_counts_once():
    first = served(0, "chat")
    stories = {
        "held": [own_event(1, "a", "held"), served(1, "a")],
        "both": [served(2, "b"), litellm_event(2, "b")],
        "retry": [litellm_event(3, "c", error="full"), litellm_event(3, "c")],
        "fallback": [litellm_event(4, "d", error="no replica"), litellm_event(4, "chat")],
        "folded": [litellm_event(5, "chat", asked="e"), litellm_event(5, "e", error="timeout")],
        "no tokens": [served(6, "f", 0, 0), litellm_event(6, "f")],
    }
    events = [first, *(event for story in stories.values() for event in story)]
    expected = [(name, pytest.approx(CHAT)) for name in ("chat", *"abcdef")]
    assert counted(events) == (expected, {"repeat": 6})
    assert counted(events * 2) == (expected, {"repeat": 6 + 13})


def test_a_held_request_counts_on_arrival_and_a_served_one_at_its_end():
    events = [own_event(1, "a", "held"), litellm_event(2, "b")]
    assert decode(events).times == [START * 1000, START * 1000 + 4250]
    flags = {"duration_field": "endTime - startTime", "allow_negative": True}
    assert decode(events, **flags).requests == [("b", START * 1000 + 250, 1, 4000)]


def test_the_stored_records_of_version_1():
    path = ROOT / "tests" / "reading" / "fixtures" / "events-1.jsonl"
    expected = [("chat", work(1200, 80, 1024)), ("legal", work(1200, 80, 1024)), ("eu", 3)]
    assert admitted(read_files([str(path)], Rules.of())) == (expected, {"bad_key": 1, "repeat": 1})


@pytest.mark.parametrize(
    ("changes", "reason", "said"),
    [
        ({"steadyfleet": 2}, "unsupported_format", "Upgrade"),
        ({"outcome": "hunter"}, "bad_json", "outcome"),
        ({"arrived": START}, "bad_json", "arrived"),
        ({"prompt_tokens": -1}, "bad_json", "prompt_tokens"),
    ],
)
def test_a_malformed_record_of_ours_is_rejected(changes, reason, said):
    result = decode([served(1, "a") | changes, served(2, "b")])
    assert (result.nodes, result.reasons) == (["b"], [reason])
    assert said in result.report and "hunter" not in result.report


def test_of_litellms_spans_only_the_call_or_the_routers_failure_counts():
    def request(id_, status, called, message="", **more):
        shared = {"gen_ai.request.model": "chat", "litellm.call_id": id_}
        server = shared | {"http.status_code": status} | more
        server |= {"error.type": "ProxyException", "error.message": message} if status > 200 else {}
        call = {"gen_ai.operation.name": "chat", "gen_ai.usage.input_tokens": 70} | more
        yield span(START, "route chat", {"gen_ai.request.model": "chat"}, kind=1)
        yield span(START, "redis.get", shared | {"db.system.name": "redis"}, kind=3)
        yield from [span(START, "chat", shared | call, kind=3, traceId="ab")] * called
        yield span(START, "POST /v1/chat/completions", server, kind=2)

    requests = [
        *request("1", 200, 1),
        *request("2", 200, 2),
        *request("3", 200, 0),
        *request("4", 429, 0, "No deployments available for selected model"),
        *request("5", 429, 0, "Rate limit exceeded for api_key"),
        *request("6", 400, 0),
        *request("7", 200, 1, **{"litellm.team.id": PROBE}),
    ]
    found, left_out = counted([export(requests)])
    assert found == [("chat", 70)] * 3
    assert left_out == {
        "not_inference": 14 + 3,
        "repeat": 2,
        "rate_limited": 1,
        "unknown_model": 1,
        "health_check": 1,
    }


def test_other_spans_are_told_apart_by_their_own_ids_and_errors():
    def call(id_, kind=None):
        attributes = {"gen_ai.request.model": "m", "gen_ai.operation.name": "chat"}
        error = {"error.type": kind} if kind else {}
        return span(START, "chat", attributes | error, traceId="ab", spanId=id_)

    calls = [call("01"), call("02"), call("01"), call("03", "APITimeoutError")]
    calls += [call("04", "openai.NotFoundError"), call("05", "401")]
    assert counted([export(calls)]) == (
        [("m", 1)] * 3,
        {"repeat": 1, "unknown_model": 1, "bad_key": 1},
    )
    plain = [span(START, "GET /", {"http.route": "/"})]
    assert counted([export(plain)]) == ([], {"not_inference": 1})
    assert counted([export(plain)], node_field="http.route") == ([("/", 1)], {})


LOG = [
    {"node": "a", "status": 200, "input_tokens": 100, "output_tokens": 10, "path": "/v1/x"},
    {"node": "a", "status": 503, "input_tokens": 0, "output_tokens": 0, "path": "/v1/x"},
    {"node": "b", "status": 429, "input_tokens": 0, "output_tokens": 0, "path": "/v1/x"},
    {"node": "x", "status": 404, "input_tokens": 0, "output_tokens": 0, "path": "/v1/x"},
    {"node": "a", "status": 403, "input_tokens": 0, "output_tokens": 0, "path": "/v1/x"},
    {"node": "a", "status": 413, "input_tokens": 0, "output_tokens": 0, "path": "/v1/x"},
    {"node": "c", "status": 200, "input_tokens": 0, "output_tokens": 0, "path": "/healthz?a"},
]


def as_csv(rows):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("by_pyarrow", [False, True])
def test_a_status_means_the_same_in_every_format(by_pyarrow, saved, monkeypatch):
    monkeypatch.setattr(parallel, "PYARROW_FROM_BYTES", 0 if by_pyarrow else 1 << 30)
    reasons = ["unknown_model", "bad_key", "invalid_request", "health_check"]
    expected = [(node, work(100, 10)) for node in "aab"], dict.fromkeys(reasons, 1)
    pq.write_table(pa.Table.from_pylist(LOG), parquet := saved(""))
    lines = "".join(json.dumps(row) + "\n" for row in LOG)
    for path in (saved(lines), saved(as_csv(LOG).replace("status", "Status")), parquet):
        assert admitted(read_files([str(path)], Rules.of())) == expected
    assert (
        counted(LOG) == counted([{"http": row} for row in LOG], node_field="http.node") == expected
    )


def test_a_spend_log_as_a_table(saved):
    def row(id_, status, tokens, cached="False", error="{}"):
        return {
            "request_id": id_,
            "startTime": "2026-01-05 08:00:00.25",
            "model_group": "chat",
            "prompt_tokens": tokens,
            "cache_hit": cached,
            "metadata": f'{{"status": "{status}", "error_information": {error}}}',
        }

    rows = [row("a", "success", 50), row("b", "failure", 0), row("c", "success", 9, "True")]
    rows += [row("d", "failure", 0, error='{"error_code": "401"}'), rows[0]]
    batches = read_files([str(saved(as_csv(rows)))], Rules.of(needs_time=True))
    assert admitted(batches) == ([("chat", 50)] * 2, {"cache_hit": 1, "bad_key": 1, "repeat": 1})


def test_a_proxys_lines():
    def line(status, flags="-", agent="curl/8"):
        request = f'"POST /m HTTP/1.1" {status} {flags} 9 9 5 4 "-" "{agent}" "1" "chat" "-"'
        return f"[2026-01-05T08:00:00.000Z] {request}".encode()

    lines = [line(200), line(429, "RL"), line(429), line(503, "UH"), line(0, "DC")]
    lines += [line(200, agent="kube-probe/1.33")]
    assert counted(lines) == ([("/m", 1)] * 4, {"rate_limited": 1, "health_check": 1})


def test_the_user_decides_over_the_status_and_the_weight():
    def nodes(**flags):
        return "".join(node for node, _ in counted(LOG, **flags)[0])

    assert nodes(status_field="none") == "aabxaac"
    assert nodes(where="status!=5*") == "abxaac"
    assert counted(LOG, weight_field="none")[0] == [("a", 1), ("a", 1), ("b", 1)]
    rows = [
        {"node": "a", "rc": code, "n": n} for code, n in ((200, 8), (404, 1), (500, 3), (500, 0))
    ]
    found = counted(rows, status_field="rc", weight_field="n")
    assert found == ([("a", 8), ("a", 3), ("a", 8)], {"unknown_model": 1})
    assert counted([{"node": "a", "status": "open"}, {"node": "b", "status": 4}])[1] == {}
    # Under `inflight`, the end of a request must not be left out once its start has counted.
    ends = [{"node": "a", "weight": 1}, {"node": "a", "weight": -1, "status": 404}]
    assert counted(ends, allow_negative=True) == ([("a", 1), ("a", -1)], {})


def test_a_sum_is_neither_a_failure_nor_a_request_with_tokens():
    config = load(parsed("replay", "-", "--row-span=1m"), {})
    rows = [{"node": "a", "status": 503, "weight": 0}, {"node": "a", "input_tokens": 9}]
    batch = RecordDecoder(Rules.from_config(config)).decode(records_of(rows))
    assert admitted([batch]) == ([("a", 0), ("a", 1)], {})


def test_tokens_are_the_default_weight():
    usage = {"prompt_tokens": 500, "completion_tokens": 40}
    usage["prompt_tokens_details"] = {"cached_tokens": 384}
    rows = [
        {"node": "a", "usage": usage},
        {"node": "a", "usage": usage, "weight": 2},
        {"node": "a"},
    ]
    result = decode(rows)
    assert result.weights == [work(500, 40, 384), 2, 1] and "--weight-field none" in result.report
    assert decode(rows, allow_negative=True).weights == [1, 2, 1]
    named = [{"node": "a", "in": "1,000", "out": 9}, {"node": "a"}]
    flags = {"weight_field": "llm_work(in, out)", "decimal_mark": "point", "default_weight": 7}
    assert decode(named, **flags).weights == [work(1000, 9), 7]
    with pytest.raises(UsageError, match="expected llm_work"):
        Rules.of(weight_field="llm_work(a)")


def test_the_usual_weight_follows_a_change_and_outlasts_one_absurd_request():
    weights = [100] * 60 + [10**9] + [100] * 200 + [0] + [900] * 200 + [0]
    rows = [{"node": "a", "weight": weight, "status": 200 if weight else 503} for weight in weights]
    requests, _ = counted(rows)
    assert [requests[at][1] for at in (261, -1)] == pytest.approx([100, 900], rel=0.05)


def test_ids_are_forgotten_after_two_hours_or_two_generations(monkeypatch):
    def repeats(*seconds):
        return counted([served(1, "a", time=START + at) for at in seconds])[1].get("repeat", 0)

    assert (repeats(0, 3599, 3600, 7199), repeats(0, 7200)) == (3, 0)
    monkeypatch.setattr(ledger, "GENERATION_IDS", 10)
    monkeypatch.setattr(ledger, "MAX_NODES", 5)
    events = [served(at, f"m{at}") for at in range(95)] + [served(85, "m85")]
    events += [
        litellm_event(f"x{at}", "a", error=e) for at in range(95) for e in ("full", "bad_key")
    ]
    admitted([RecordDecoder(Rules.of()).decode(records_of(events))], book := Ledger())
    assert book.left_out == {"repeat": 1, "bad_key": 95} and len(book.usual) == 6
    for ids in (book.answered, book.unanswered, book.refused):
        assert len(ids.new) + len(ids.old) <= 20


@pytest.mark.parametrize("flags", [{}, {"node_field": "model_group"}, {"node_field": "a.node"}])
def test_neither_batching_nor_a_snapshot_nor_the_fast_path_changes_a_count(flags, monkeypatch):
    rng = random.Random(1)

    def record():
        id_, model, tokens = rng.randrange(150), rng.choice("abc"), (rng.randrange(3) * 50, 7)
        error = rng.choice([None, None, "full", "bad_key"])
        row = rng.choice(LOG) | rng.choice([{}, {"status": {}}, {"usage": None}, {"weight": 4}])
        events = [litellm_event(id_, model, START, tokens, error), own_event(id_, model, "held")]
        event = rng.choice([*events, served(id_, model, *tokens), row, {"node": model}])
        event = {"node": model, "model_group": model} | event if rng.random() < 0.5 else event
        return {"a": event} if "a.node" in flags.values() else event

    records = records_of([record() for _ in range(400)])

    def in_batches(size):
        decoder, book, batches = RecordDecoder(Rules.of(**flags)), Ledger(), []
        for at in range(0, len(records), size):
            book.note_left_out(batch := decoder.decode(records[at : at + size]))
            batches.append(book.review(batch).requests())
            book = msgspec.msgpack.decode(msgspec.msgpack.encode(book), type=Ledger)
        return result_of(batches).facts, book

    whole = in_batches(400)
    assert len(whole[0][0]) > 80 and whole[1].left_out["repeat"] > 10
    assert in_batches(1) == in_batches(23) == whole

    def nothing(self, values):
        return {name: [None] * len(values) for name in self._names}, list(range(len(values)))

    monkeypatch.setattr(FieldPicker, "pick", nothing)
    assert in_batches(400) == whole


def test_a_file_of_nothing_but_health_checks_says_so(saved):
    line = json.dumps(litellm_event(1, "", request_tags=[PROBE]))
    with pytest.raises(Failure, match=r"no usable request.\s+Left out as no demand: 1 \(1 health"):
        read(saved(line))

"""Observation records and a gateway's events become one observation for a node at a time."""

import json
import math
import random

import pytest

from steadyfleet import Node
from steadyfleet_pipeline.reading.files import read_files, read_rows
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from support.observing import Sources, ended, observed, opened
from support.reading import T0, decode
from support.traces import ROOT

FULL = {"ready": 2, "waiting": 12, "running": 16, "served": 900, "finished": 9}


def request(node, second):
    return {"node": node, "time": T0 + second * 1000}


def gateway(**settings):
    """A fleet whose gateway has reported at second 1, with one ready replica of `chat`."""
    sources = Sources(**settings)
    sources.ready(chat=1)
    sources.read(opened("chat", 1))
    return sources


def test_the_stored_records_of_version_1():
    sources, path = Sources(), ROOT / "tests" / "reading" / "fixtures" / "observations-1.jsonl"
    for batch in read_files([str(path)], Rules.of()):
        sources.feed(batch)
    assert sources.seen == [
        ("chat", 0, FULL | {"served": 81000.5, "finished": 40, "failed": 3, "slow": 5}),
        ("code", 10, {"ready": 1, "waiting": 3, "running": 7}),
        ("rare", 10, {"failed": 2}),
    ]


@pytest.mark.parametrize(
    "flags",
    [
        {"node_field": "model", "time_field": "at", "time_format": "s", "weight_field": "tokens"},
        {"node_field": "kafka:key", "where": "method=POST"},
        {"node_pattern": "/models/(.+)", "events_field": "calls"},
        {"duration_field": "took", "allow_negative": True},
    ],
)
def test_the_flags_for_requests_do_not_apply_to_an_observation(flags):
    assert Sources(flags).read(observed("chat", 3, **FULL)) == [("chat", 3, FULL)]


@pytest.mark.parametrize("spelled", [float, str])
def test_a_number_may_have_a_point_or_be_text(spelled):
    record = observed("chat", 3, **FULL)
    record |= {key: spelled(value) for key, value in record.items() if key != "observed"}
    assert Sources().read(record) == [("chat", 3, FULL)]


def test_the_rules_for_names_do():
    flags = {"node_pattern": "acme/(.+)", "ignore_nodes": "test-*"}
    sources = Sources(flags, nodes={"chat": Node(aliases=["chat-8b"])})
    found = sources.read(observed("acme/chat-8b", 0, **FULL), observed("test-1", 0, **FULL))
    assert found == [("chat", 0, FULL)]


@pytest.mark.parametrize(
    "fault",
    [
        {"served": -1},
        {"waiting": math.nan},
        {"slow": "NaN"},
        {"ready": "two"},
        {"time": None},
        {"observed": ""},
    ],
)
def test_a_bad_record_is_rejected_and_its_neighbours_count(fault):
    result = decode([observed("a", 0, **FULL) | fault, request("b", 1)])
    assert (result.nodes, result.reasons) == (["b"], ["observation_invalid"])
    assert f"observation's {next(iter(fault))}" in result.report


def test_a_record_that_comes_again_or_lacks_ready_replicas_is_counted_and_changes_nothing():
    sources = Sources()
    records = [observed("a", second, **FULL) for second in (0, 15, 15, 5)]
    assert len(sources.read(*records, observed("b", 15, served=5, finished=1))) == 2
    assert sources.fleet_set.rejected["f"] == {
        "observation_out_of_order": 2,
        "observation_without_ready": 1,
    }
    sources.ready(b=3)
    assert sources.read(observed("b", 16, running=2)) == [("b", 16, {"ready": 3, "running": 2})]


def test_a_model_becomes_a_node_by_its_traffic_and_an_idle_one_is_no_rejection():
    sources = Sources()
    sources.read(request("a", 0), observed("idle", 1, ready=1, running=0), observed("b", 1, **FULL))
    summary = sources.fleet.summary()
    assert (set(summary.demand), summary.requests, summary.rejected) == ({"a", "b"}, 1, {})


def test_a_failure_alone_wakes_a_model():
    sources = Sources()
    sources.read(*(observed("rare", second, failed=2) for second in (0, 15)))
    assert sources.fleet.placement.get("rare")


def test_the_names_of_one_node_add_up():
    sources = Sources(nodes={"chat": Node(aliases=["eu", "us"])})
    sources.read(*(observed(name, second, **FULL) for second in (0, 15) for name in ("eu", "us")))
    assert sources.seen[1:] == [("chat", 15, {key: 2 * value for key, value in FULL.items()})]


def test_send_keeps_observations_among_the_requests(saved):
    requests = [{"model": "a", "at": T0 + second * 1000, "method": "POST"} for second in (0, 20)]
    paths = [
        str(saved("".join(json.dumps(each) + "\n" for each in records)))
        for records in (requests, [observed("a", 10, **FULL)])
    ]
    rules = Rules.of(node_field="model", time_field="at", where="method=POST")
    sent = [json.loads(row.value) for row in read_rows(paths, rules, Rejections())]
    assert sent == [requests[0], observed("a", 10, **FULL), requests[1]]
    sources = Sources()
    for batch in read_files(paths, rules):
        sources.feed(batch)
    assert (sources.seen, sources.fleet.requests) == ([("a", 10, FULL)], 2)


def test_a_gateways_processes_add_up_and_each_end_counts_once():
    sources = gateway(first_token_target="2s", token_target="100ms")
    sources.ready(chat=1, idle=2)
    ends = [
        ended(1, "chat", 3, took=3, first_token=2.5, output=20),
        ended(2, "chat", 4, took=4, first_token=1, output=20),
        ended(3, "chat", 4, took=2.5, first_token=1, output=20),
        ended(4, "chat", 5, took=3.8, output=20),
        ended(5, "chat", 5, took=4, output=20),
        ended(6, "chat", 6, "failed"),
        ended(7, "chat", 6, "cancelled", took=30),
        ended(8, "chat", 6, "cancelled", took=30, first_token=1),
        ended(9, "chat", 6, "cancelled", took=2),
        ended(10, "chat", 6, "invalid_request"),
        ended(11, "gpt", 6),
    ]
    reports = [
        opened("chat", 8, waiting=2, running=3),
        opened("chat", 9, "b", unstreamed=4, held=1),
    ]
    load = {"waiting": 3, "running": 7, "served": 500, "finished": 5, "failed": 2, "slow": 3}
    assert sources.read(*ends, *reports, *ends, *reports, opened("chat", 11)) == [
        ("chat", 10, {"ready": 1, **load}),
        ("idle", 10, {"ready": 2}),
    ]


@pytest.mark.parametrize(
    "events",
    [
        [ended(1, "chat", 3, answered_by="spare")],
        [ended(1, "chat", 2, "failed"), ended(1, "spare", 3)],
        [
            ended(1, "chat", 3, answered_by="spare"),
            ended(1, "chat", 2, "failed"),
            ended(1, "spare", 3),
        ],
    ],
    ids=["callback", "generic_api", "both"],
)
def test_a_fallback_fails_at_one_model_and_is_work_at_the_other(events):
    sources = gateway()
    sources.ready(chat=1, spare=1)
    assert sources.read(*events, opened("chat", 11)) == [
        ("chat", 10, {"ready": 1, "failed": 1}),
        ("spare", 10, {"ready": 1, "served": 100, "finished": 1}),
    ]
    assert sources.fleet.requests == 1


def test_a_retry_that_succeeds_is_no_failure():
    events = [ended(1, "chat", 2, "failed"), ended(1, "chat", 3, "failed"), ended(1, "chat", 4)]
    found = gateway().read(*events, opened("chat", 11))
    assert found == [("chat", 10, {"ready": 1, "served": 100, "finished": 1})]


def test_the_open_requests_of_a_killed_process_end():
    sources = gateway()
    alive = [opened("chat", second, "b", running=1) for second in range(3, 33, 2)]
    found = sources.read(opened("chat", 2, waiting=50), *alive)
    assert [amounts.get("waiting", 0) for _, _, amounts in found] == [50, 0, 0]


def test_a_silent_gateway_gives_no_observation_and_the_log_goes_on():
    sources = gateway()
    sources.read(opened("chat", 9, running=5), ended(1, "chat", 9))
    for second in range(11, 200, 5):
        sources.ready(chat=1)
        sources.read(request("chat", second))
    assert [second for _, second, _ in sources.seen] == [10]
    assert sources.fleet.summary().observed["chat"].is_silent


def test_without_a_recent_count_of_ready_replicas_there_is_no_observation():
    sources = gateway()
    sources.read(*(opened("chat", second, running=5) for second in range(3, 200, 2)))
    assert [second for _, second, _ in sources.seen] == [10, 20, 30, 40, 50, 60]


def test_with_a_plain_log_only_the_ready_replicas_are_observed():
    sources = Sources(capacity="4/1s")
    sources.ready(chat=2)
    found = sources.read(*(request("chat", second) for second in range(25)))
    assert found == [("chat", 10, {"ready": 2}), ("chat", 20, {"ready": 2})]


def test_the_servers_say_what_runs_and_the_gateway_what_is_held_and_fails():
    sources = gateway()
    sources.read(observed("chat", 2, **FULL))
    events = [ended(1, "chat", 8), ended(2, "chat", 9, "failed")]
    events += [opened("chat", 16, waiting=40, running=9, held=2)]
    found = sources.read(*events, observed("chat", 15, **FULL, failed=7))
    assert found == [("chat", 15, FULL | {"waiting": 14, "failed": 1})]
    for second in range(20, 125, 2):
        sources.ready(chat=1)
        found = sources.read(opened("chat", second, running=9)) or found
    assert found == [("chat", 120, {"ready": 1, "running": 9})]
    assert not sources.fleet.summary().rejected


def test_a_gateway_does_not_stand_in_for_the_metrics_of_a_model_that_it_does_not_know():
    sources = gateway()
    sources.read(observed("batch", 2, **FULL))
    for second in range(3, 200, 2):
        sources.ready(chat=1, batch=2)
        sources.read(opened("chat", second))
    assert [second for node, second, _ in sources.seen if node == "batch"] == [2]


def one_replica(rate_at, seconds, shape_at=lambda _: (500, 150), reports_open=True, stream=False):
    """Returns each observation with the true queue. A replica batches up to 16 requests.

    With all 16 a token takes 2.5 times as long as with one. It then finishes 2.1 usual requests a
    second, whose lengths vary as much as real ones.
    """
    rng, sources, queue, batch, found = random.Random(3), Sources(), [], [], []
    for step in range(seconds * 10):
        now, records = step / 10, []
        prompt, output = shape_at(now)
        if rng.random() < rate_at(now) / 10:
            tokens = round(output * rng.lognormvariate(-0.5, 1)) + 1
            queue.append({"id": step, "at": now, "prompt": prompt, "output": tokens, "done": 0})
        while queue and len(batch) < 16:
            batch.append(queue.pop(0) | {"began": now})
        for each in batch:
            each["done"] += 100 / (18 + 2 * len(batch))
        for each in [each for each in batch if each["done"] >= each["output"]]:
            batch.remove(each)
            first = each["began"] - each["at"] if stream else None
            record = ended(each["id"], "m", now, "served", now - each["at"], first, each["output"])
            records.append(record | {"weight": None, "prompt_tokens": each["prompt"]})
        if step % 20 == 0:
            sources.ready(m=1)
            records += [opened("m", now, unstreamed=len(queue) + len(batch))] * reports_open
        for _, second, amounts in sources.read(*records):
            found.append((second, amounts.get("waiting", 0), len(queue)))
    return found


@pytest.mark.parametrize("later_shape", [(500, 150), (500, 750), (20_000, 30), (10, 150)])
def test_long_answers_and_new_shapes_are_not_taken_for_a_queue(later_shape):
    rate = 150 / max(later_shape[1], 150)
    found = one_replica(
        lambda now: 1 if now < 200 else rate,
        500,
        lambda now: (500, 150) if now < 200 else later_shape,
    )
    assert len(found) == 49 and not any(waiting for _, waiting, _ in found)


@pytest.mark.parametrize(
    ("reports_open", "stream"), [(True, False), (False, False), (False, True)], ids=str
)
def test_a_queue_is_seen_without_first_tokens_or_from_ends_alone(reports_open, stream):
    found = one_replica(
        lambda now: 4 if 120 <= now < 220 else 0.5, 480, reports_open=reports_open, stream=stream
    )
    assert all(waiting > 1 for second, waiting, _ in found if 170 <= second <= 260)
    # Ends show the queue that the finished requests found, and so lag one that grows.
    (share,) = (waiting / queue for second, waiting, queue in found if second == 220)
    assert (0.8 if reports_open else 0.15) < share < 1.2
    drained = next(second for second, _, queue in found if second > 220 and not queue)
    assert not any(waiting > 1 for second, waiting, _ in found if not 120 < second <= drained + 20)


@pytest.mark.parametrize(("took", "waiting"), [(8, 19), (0.1, 0)])
def test_timeouts_show_a_queue_in_which_nothing_finishes_and_quick_failures_do_not(took, waiting):
    sources = gateway()
    sources.read(*(ended(at, "chat", at, took=2) for at in range(3, 10)))
    failures = [ended(at, "chat", at, "failed", took) for at in range(11, 20)]
    found = sources.read(*failures, opened("chat", 19, unstreamed=20), opened("chat", 21))
    assert (found[1][2].get("waiting", 0), found[1][2]["failed"]) == (waiting, 9)


def test_neither_batching_nor_a_snapshot_changes_an_observation_or_a_move():
    rng = random.Random(2)

    def record(second):
        node, id_, late = rng.choice("abc"), rng.randrange(400), second - rng.choice([0, 0, 3, 90])
        return rng.choice(
            [
                request(node, second),
                ended(id_, node, late, took=rng.randrange(9), output=9),
                ended(id_, node, late, answered_by="b"),
                ended(id_, node, late, "failed"),
                opened(node, late, rng.choice("xy"), waiting=rng.randrange(9), unstreamed=5),
                observed(node, late, ready=2) if second > 400 else request(node, second),
                observed("c", late, **FULL) if 200 < second < 300 else request(node, second),
            ]
        )

    records = [record(second) for second in range(700)]

    def in_batches(size):
        sources = Sources()
        for start in range(0, len(records), 100):
            if start % 300:
                sources.ready(a=1, b=2)
            for at in range(start, start + 100, size):
                sources.read(*records[at : at + size])
                sources.restart()
        return sources.seen, sources.moves, sources.fleet_set.mergers, sources.fleet.snapshot()

    whole = in_batches(100)
    assert len(whole[0]) > 80 and len(whole[1]) > 4
    assert in_batches(1) == in_batches(20) == whole

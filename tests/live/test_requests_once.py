"""A gateway's requests count once in a live run, across restarts of both stages."""

import json
import time

from steadyfleet import Node, Settings
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.rules import Rules
from support.command import in_process
from support.gateways import litellm_event, own_event, work
from support.kafka import create_topic, produce, read_committed, topics
from support.placer import NOW, MemoryPipeline

SECONDS = NOW // 1000 - 10


def test_a_held_request_wakes_its_model_and_its_later_reports_change_nothing():
    nodes = {"legal": Node(aliases=["law"])}
    pipeline = MemoryPipeline(Settings(servers=4, capacity="1000/1s", nodes=nodes))
    pipeline.decode = RecordDecoder(Rules.of()).decode
    first = [litellm_event(at, "chat", SECONDS) for at in range(5)]
    first += [litellm_event("refused", "chat", SECONDS, error="bad_key")]
    pipeline.read([*first, own_event("slow", "law", "held", SECONDS + 5)])
    assert pipeline.summary().placement["legal"] == 1
    for number in range(3):
        pipeline.refresh()
        pipeline.restart()
        pipeline.read([*first, litellm_event("slow", "law", SECONDS + 5, (9000, 9))])
        pipeline.refresh()
        summary = pipeline.report().summary
        assert summary["requests"] == 6
        assert summary["left_out"] == {"bad_key": 1, "repeat": 7 * (number + 1)}
    assert pipeline.processor.state.fleet_set.weights["f"].work == 6 * work(900, 300)

    # Intake dies before it commits its offsets, and writes the same range again.
    pipeline.ends[0] = 0
    pipeline.send(pipeline.encoder.start("t[0]", Position(offset=0, log="id"), NOW))
    pipeline.read(first)
    pipeline.refresh()
    assert pipeline.report().summary["left_out"] == summary["left_out"]
    assert not pipeline.audit().differences


def test_a_killed_worker_remembers_its_requests_and_stores_no_prompt(pipeline):
    broker, topic, now = pipeline.broker, create_topic(pipeline.broker, 2), int(time.time()) - 5
    prompt = [{"role": "user", "content": "my zebra has a rash"}]
    first = [litellm_event(at, "chat", now, messages=prompt) for at in range(20)]
    first += [litellm_event("x", "zebra", now, error="unknown_model"), {"prompt": prompt}]
    produce(broker, topic, [*first, b"zebra", own_event("slow", "legal", "held", now + 4)], 0)
    words = ("--topic", topic, "--servers", 4, "--capacity", "1000/1s")
    worker = pipeline.start(*words)
    assert worker.counted(21)["placement"]["legal"] == 1
    worker.wait_for(lambda: len(read_committed(broker, f"{pipeline.group}.rejected")) == 2)
    worker.kill()

    later = [litellm_event("slow", "legal", now + 1), litellm_event("new", "chat", now + 1)]
    produce(broker, topic, [*first[:21], *later], 1)
    second = pipeline.start(*words)
    summary = second.counted(22)
    expected = (22, {"repeat": 22, "unknown_model": 1}, 2)
    assert (summary["requests"], summary["left_out"], summary["rejected"]) == expected
    assert second.metric("steadyfleet_left_out_total", reason="repeat") == 22
    done = in_process("replay", f"kafka://{broker}/{topic}", *words[2:], "--json")
    replayed = json.loads(done.stdout)
    assert (replayed["requests"], replayed["left_out"], replayed["rejected"]) == expected

    ours = [name for name in topics(broker) if name.startswith(f"{pipeline.group}.")]
    stored = [record.value or b"" for name in ours for record in read_committed(broker, name)]
    assert any(b'"reason":"bad_json"' in value for value in stored)
    assert b"zebra" not in b"".join(stored)
    assert "Rejected as bad_json" in worker.output() and "zebra" not in worker.output()

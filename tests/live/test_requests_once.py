"""A gateway's requests count once in a live run, across restarts of both stages."""

from steadyfleet import Node, Settings
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.reading.records import RecordDecoder
from steadyfleet_pipeline.reading.rules import Rules
from support.gateways import litellm_event, own_event, work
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

"""Sizes and annotations, from the journal to the fleet's settings."""

import random

import pytest

from steadyfleet import Node, Settings
from steadyfleet.internal import rule_of
from steadyfleet_pipeline.live.placer import snapshot
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.records import Head, WorkloadSettings
from support.memory_log import finish
from support.placer import NOW, MemoryPipeline, at


def settings(servers=8, **nodes):
    return Settings(servers=servers, nodes=nodes)


def report(pipeline, **workloads):
    """Each workload is its annotations, with its size among them. Returns what is refused."""
    given = {}
    for node, table in workloads.items():
        annotations = {k.replace("_", "-"): v for k, v in table.items() if k != "size"}
        given[node] = WorkloadSettings(table.get("size"), annotations)
    assert pipeline.ctl("workloads", workloads=given).refusal is None
    assert head(pipeline).workloads.reported == given
    return head(pipeline).workloads.refused


def head(pipeline):
    return finish(published(pipeline.log))[1].get(("head", "f"), Head)


def tables(pipeline):
    return pipeline.report().settings.get("nodes", {})


def test_an_annotation_wins_until_it_is_removed_also_across_restarts_and_new_config_files():
    pipeline = MemoryPipeline(settings(chat=Node(min=1, max=6)))
    assert not report(pipeline, chat={"min": "3", "priority": "2.5"}, code={"min": "1"})
    assert pipeline.summary().placement == {"chat": 3, "code": 1}
    pipeline.restart()
    assert not pipeline.start_worker(settings(chat=Node(min=2, max=5))).refusal
    assert not pipeline.ctl("set", changes={"nodes.code.max": "4"}).refusal
    assert tables(pipeline) == {
        "chat": {"min": 3, "max": 5, "priority": "2.5"},
        "code": {"min": 1, "max": 4},
    }
    assert "annotation" in pipeline.ctl("set", changes={"nodes.chat.min": "1"}).refusal
    assert not pipeline.ctl("set", changes={"nodes.chat.max": "2"}, dry_run=True).refusal
    assert (tables(pipeline)["chat"]["max"], head(pipeline).workloads.refused) == (5, {})

    state = pipeline.processor.state
    assert snapshot.load(snapshot.save(state), {}).origins == state.origins
    pipeline.restart()
    report(pipeline, chat={}, code={})
    assert tables(pipeline) == {"chat": {"min": 2, "max": 5}, "code": {"max": 4}}


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        *(("min", "2", bad) for bad in ("two", "-1", "1.5", "9" * 4000, "1" * 5000)),
        *(("priority", "3", bad) for bad in ("high", "0", "nan", "inf", "1e999999999")),
        *(("idle_after", "1h", bad) for bad in ("30", "soon", "5ms", "99999y")),
        ("first_token_target", "2s", "fast"),
        ("token_target", "80ms", "80"),
        ("aliases", "a", "a, code"),
        ("aliases", "a", "x" * 2000),
        ("aliases", "a", ",".join(map(str, range(65)))),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_value_is_named_and_keeps_the_earlier_one(key, good, bad):
    pipeline = MemoryPipeline(settings())
    report(pipeline, chat={key: good}, code={})
    assert list(before := tables(pipeline)["chat"]) == [key]
    refused = report(pipeline, chat={key: bad, "max": "7"}, code={"min": "1"})
    (reason,) = refused.pop("chat")
    assert reason.startswith(f"steadyfleet/{key.replace('_', '-')} is refused: ")
    assert (len(reason) < 500, refused) == (True, {})
    assert tables(pipeline) == {"chat": before | {"max": 7}, "code": {"min": 1}}


def test_annotations_that_do_not_fit_change_nothing_and_take_nothing_from_others():
    pipeline = MemoryPipeline(settings())
    report(pipeline, a={"min": "1"}, z={"min": "5"})
    moves = len(pipeline.moves())
    for table, words in (({"min": "4"}, "add up to 9"), ({"min": "3", "max": "2"}, "above max")):
        refused = report(pipeline, a=table, z={"min": "5"})
        assert (list(refused), words in refused["a"][0]) == (["a"], True)
    assert (tables(pipeline), len(pipeline.moves())) == ({"a": {"min": 1}, "z": {"min": 5}}, moves)
    # One owner makes room for another in the same report, beside a third that is refused.
    refused = report(pipeline, a={"min": "6"}, z={"min": "2"}, **{"f*": {"max": "0"}})
    assert (list(refused), tables(pipeline)) == (["f*"], {"a": {"min": 6}, "z": {"min": 2}})


def test_no_annotation_keeps_a_worker_from_starting_and_a_refused_one_returns():
    pipeline = MemoryPipeline(settings())
    report(pipeline, chat={"min": "6"})
    assert not pipeline.start_worker(settings(4)).refusal
    assert (tables(pipeline), list(head(pipeline).workloads.refused)) == ({}, ["chat"])
    pipeline.start_worker(settings(7))
    assert (tables(pipeline), head(pipeline).workloads.refused) == ({"chat": {"min": 6}}, {})


def test_a_size_beats_the_config_file_and_a_minimum_that_no_longer_fits():
    pipeline = MemoryPipeline(settings(chat=Node(size=2)))
    report(pipeline, chat={"size": 1, "min": "3"}, code={"size": 1})
    assert tables(pipeline) == {"chat": {"size": 1, "min": 3}}
    assert "add up to 12" in report(pipeline, chat={"size": 4, "min": "3"})["chat"][0]
    assert (head(pipeline).size_of("chat"), pipeline.summary().placement["chat"]) == (4, 2)
    assert "a size of 16 cannot be met" in report(pipeline, chat={"size": 16})["chat"][0]
    assert head(pipeline).size_of("chat") == 4
    report(pipeline, chat={"size": 4})
    assert "size of its workload" in pipeline.ctl("set", changes={"servers": "3"}).refusal


@pytest.mark.parametrize("text", ["a,b c", " a ,\n b c,", '["a", "b c"]', "- a\n- b c"])
def test_aliases_are_added_to_those_of_the_config_file(text):
    pipeline = MemoryPipeline(settings(chat=Node(aliases=["llama"])))
    report(pipeline, chat={"aliases": text})
    assert head(pipeline).aliases == dict.fromkeys(["a", "b c", "llama"], "chat")
    assert head(pipeline).workloads.aliases == ["a", "b c"]
    pipeline.read(at(NOW, "a"))
    pipeline.flush(NOW)
    assert pipeline.summary().demand == {"chat": 5}
    assert list(report(pipeline, chat={"aliases": text}, a={})) == ["chat"]
    assert head(pipeline).aliases == dict.fromkeys(["b c", "llama"], "chat")


@pytest.mark.parametrize("seed", range(10))
def test_limits_hold_and_an_audit_agrees_whatever_the_owners_write(seed):
    chance, own = random.Random(seed), settings(a=Node(min=1), b=Node(max=3))
    pipeline, values = MemoryPipeline(own), ["0", "1", "2", "4", "9", "x"]
    for step in range(15):
        pipeline.read(at(NOW + step, chance.choice("abc"), chance.randint(1, 20)))
        pipeline.flush(NOW)
        workloads = {
            node: {key: chance.choice(values) for key in chance.sample(["min", "max"], k)}
            | {"size": chance.choice([1, 2, 4])}
            for node, k in zip("abc", chance.choices(range(3), k=3), strict=True)
        }
        refused = report(pipeline, **workloads)
        if chance.random() < 0.3:
            pipeline.restart()
        placement = pipeline.summary().placement
        assert rule_of(pipeline.processor.state.fleets["f"].settings).units(placement) <= 8
        for node in workloads.keys() - refused.keys():
            least, most = workloads[node].get("min", 0), workloads[node].get("max", 8)
            assert int(least) <= placement.get(node, 0) <= int(most)
    report(pipeline)
    assert pipeline.report().settings == own.to_dict()
    audit = pipeline.audit()
    assert (audit.differences, audit.compared) == ([], len(pipeline.moves()))

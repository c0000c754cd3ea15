"""The manual's first steps and its commands for Prometheus, with only their addresses changed."""

import re
import shlex

import pytest

from support import gateways
from support.command import in_process
from support.kafka import create_topic, produce, read_json, unique
from support.manual import PAGES, commands, is_a_first_step
from support.traces import ROOT


def test_the_page_on_prometheus(metrics, broker):
    ours = {"http://prometheus:9090": metrics.url, "kafka:9092": broker, "observations": unique()}
    replay, follow, with_query = (
        [ours.get(word, word) for word in words] + metrics.between(10, 30)
        for words in commands(ROOT / "docs" / "prometheus.md")
    )
    assert re.search(r"^ *chat +[1-9]", in_process(*replay).stdout, re.M)
    assert re.search(r"^ *recorded +0", in_process(*with_query).stdout, re.M)
    in_process(*follow)
    ready = {(each["observed"], each["ready"]) for each in read_json(broker, ours["observations"])}
    assert ready == {("chat", 2), ("code", 1), ("embed", 1)}


FIRST_STEPS = list(filter(is_a_first_step, commands(ROOT / "docs" / "going-live.md")))
PAIRS = list(zip(FIRST_STEPS[::2], FIRST_STEPS[1::2], strict=True))
RECORDS = {"litellm": gateways.litellm, "otlp_spans": gateways.opentelemetry}


@pytest.mark.parametrize(("first", "second"), PAIRS, ids=[first[1] for first, _ in PAIRS])
def test_two_commands_give_a_report(first, second, metrics, broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours = {"http://prometheus:9090": metrics.url}
    if records := RECORDS.get(first[1].rpartition("/")[2]):
        produce(broker, topic := create_topic(broker, partitions=2), records())
        ours[first[1]] = f"kafka://{broker}/{topic}"
    first, second = ([ours.get(word, word) for word in words] for words in (first, second))
    assert shlex.split(in_process(*first).stdout.splitlines()[-1]) == ["steadyfleet", *second]

    shown, page = in_process(*second).stdout, (tmp_path / "report.html").read_text("utf-8")
    assert re.search(r"^ *Rejected +0$", shown, re.M) and re.search(r"^ *chat +[1-9]", shown, re.M)
    assert ("recorded" in shown) == (not records)
    for text in (shown, page):
        assert "work" in text
        assert "These results rest on guesses: " in text


def test_no_other_page_has_a_first_step_that_is_not_run():
    tested = [*FIRST_STEPS, *commands(ROOT / "docs" / "prometheus.md")]
    for words in (words for page in PAGES for words in commands(page) if is_a_first_step(words)):
        assert words in tested

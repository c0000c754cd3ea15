"""Following "Reproduce this report" gives the same report, and the page holds no credential."""

import json
import os
import subprocess
import time
from importlib.metadata import version
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

from support.kafka import create_topic, produce
from support.raw_http import answering
from support.report_page import read_page
from support.scoring import DAY_ZERO, traffic

FLEET = ["--servers", 5, "--capacity", "40/1m"]
ODD = "c\t\xa0'\"\\"


def follow(command, page):
    """Do what the page says, with a real shell reading the command. Returns the new page."""
    if config := page.select_one("code.config"):
        Path("reproduce.toml").write_text(config.text, "utf-8")
    script = "printf '%s\\0' " + page.select_one("code.command").text
    words = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    program, *words = map(os.fsdecode, words.split(b"\0")[:-1])
    assert program == "steadyfleet"
    Path("r.html").unlink()
    command(*words)
    return read_page("r.html")


def results(page):
    """All that the page shows of its fleets, with the numbers of the charts."""
    assert page.select("section.policies")
    return list(map(str, page("article")))


@pytest.mark.parametrize("fleets", ["", '[fleets.x]\nmatch = ["*"]\nwebhook = "http://h/Secret"\n'])
def test_it_needs_nothing_but_the_page_and_the_requests(command, monkeypatch, fleets):
    rows = traffic(2, ["a", "b", ODD, "-d", "e\u200b"])
    lines = (json.dumps({"time": t, "m": node, "in": 7, "out": t % 3}) for t, node, _ in rows)
    Path("my log.jsonl").write_text("\n".join(lines))
    Path("mine.toml").write_text(
        'weight_field = "in + 4*out"\nwebhook = "http://hooks/Secret"\nbeta = 99\n'
        f'[nodes.a]\nsize = 2\ncapacity = "90/1m"\n[nodes.{json.dumps(ODD)}]\nmin = 1\n{fleets}'
    )
    variables = {
        "CONFIG": "mine.toml",
        "NODE_FIELD": "m",
        "COMPARE": "no",
        "SASL_PASSWORD": "Secret",
    }
    with monkeypatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(f"STEADYFLEET_{name}", value)
        words = "--ignore-nodes=-d", "--ignore-nodes", "e\u200b", "--beta", 3, "--show-content"
        command("replay", "my log.jsonl", *FLEET, *words, "--move-time=30s", "--report", "r.html")
    Path("mine.toml").unlink()
    assert "Secret" not in Path("r.html").read_text("utf-8")
    page = read_page("r.html")
    text = page.select_one("#reproduce").text
    assert f"steadyfleet {version('steadyfleet')}" in text and "weight-field=in + 4*out" in text
    assert "give these again: STEADYFLEET_SASL_PASSWORD" in text
    assert results(follow(command, page)) == results(page)


def counts(request):
    """A Prometheus whose series changes with the time."""
    asked = parse_qs(request.partition("\r\n\r\n")[2] or urlsplit(request.split()[1]).query)
    start, end = (int(float(asked[key][0])) for key in ("start", "end"))
    values = [[at, str(at // 60 % 7)] for at in range(start, end + 1, 60)]
    data = {"resultType": "matrix", "result": [{"metric": {"model": "a"}, "values": values}]}
    return [b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({"status": "success", "data": data}).encode()]


def test_times_ago_become_dates_and_credentials_are_left_out(command, monkeypatch):
    with answering(counts) as server:
        url = server.url.replace("//", "//me:Secret@")
        words = ["--query", "sum by (model) (rate(x[1m]))", "--query-start", "1h", *FLEET]
        words += ["--actual", url, "--actual-query", "y", "--prometheus-header", "X-Key=Secret"]
        command("replay", url, *words, "--sasl-token-command", "get Secret", "--report", "r.html")
        assert "Secret" not in Path("r.html").read_text("utf-8")
        page, now = read_page("r.html"), time.time()
        text = page.select_one("#reproduce").text
        assert "the login in --actual" in text and "--prometheus-header" in text
        monkeypatch.setattr(time, "time", lambda: now + 86_400)
        assert results(follow(command, page)) == results(page)


def test_a_topic_that_has_grown_is_read_as_far_as_before(command, broker):
    topic = create_topic(broker, partitions=2)
    records = [{"time": second, "node": node} for second, node, _ in traffic(1)]
    produce(broker, topic, records[:200])
    command("replay", url := f"kafka://{broker}/{topic}", *FLEET, "--report", "r.html")
    page = read_page("r.html")
    produce(broker, topic, records[200:])
    assert results(follow(command, page)) == results(page)
    for offsets, status, message in (
        ("0-9999,0-0", 1, "does not have all of those offsets"),
        ("0-0,0-0,0-0", 1, "does not have all of those offsets"),
        ("5-2", 2, "takes START-END"),
        ("all", 2, "takes START-END"),
    ):
        assert message in command("replay", f"{url}?offsets={offsets}", *FLEET, status=status).err


def test_records_that_the_terminal_quotes_are_not_on_the_page(command, recording):
    log = recording([*traffic(1), ("tell me a Secret", "a", 1), (DAY_ZERO + 9999, "a", 1)])
    assert "Secret" in command("replay", log, *FLEET, "--show-content", "--report", "r.html").err
    assert "Secret" not in Path("r.html").read_text("utf-8")
    assert "1 record could not be used" in read_page("r.html").text

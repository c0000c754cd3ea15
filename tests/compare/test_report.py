"""The HTML report: what it gathers, and how it looks in Chromium."""

import json
import random
import re
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver.support.select import Select

from steadyfleet import Settings
from steadyfleet.compare import Comparison, Score
from steadyfleet_pipeline.compare.report import history as histories
from steadyfleet_pipeline.compare.report.history import Costs, History
from steadyfleet_pipeline.compare.report.page import Findings, page
from steadyfleet_pipeline.compare.report.series import chart_data
from support.browser import chromium, show
from support.command import steadyfleet
from support.scoring import DAY_ZERO, arrivals, columns, traffic

HOSTILE = [
    "</script><script>document.title='taken'</script>",
    "<img src=x onerror=\"document.title='taken'\">",
    "<!-- a & b &amp; %{y} $x$",
    "long" * 40,
]
SECTIONS = ["policies", "trade", "bound", "nodes", "worst", "starved", "rejected", "reproduce"]


@pytest.mark.parametrize("most", [2500, 7])
def test_bins_widen_and_lose_nothing(most, monkeypatch):
    monkeypatch.setattr(histories, "MAX_BINS", most)
    settings, rows = Settings(servers=3, capacity="4/1m"), traffic(3, seconds=7200, bursts=60)
    comparison, history = Comparison(settings, []), History(settings, timed=True, scored=True)
    comparison._watcher = history.watch
    comparison.feed(*columns(rows))
    ours, bins = comparison.finish()[0], history.bins()

    assert len(bins) <= most
    assert sum(each.moves for each in bins) == ours.moves
    assert history.totals[2].sum() / len(rows) == pytest.approx(ours.unserved)
    assert all(each.costs.optimal <= each.costs.service < each.costs.threshold for each in bins)
    shown = {
        (each.start // 1000, history.names[node]): demand
        for each in bins
        for node, demand in zip(each.nodes, each.sums[0], strict=True)
        if demand
    }
    assert shown == arrivals(rows, history.width // 1000)


def test_the_worst_periods_and_the_means_of_a_bin():
    settings = Settings(servers=1, capacity="4/1m", placement={"a": 1}, beta=1000)
    rows = [(DAY_ZERO + 60 * m, node, w) for m in range(30) for node, w in (("a", m), ("b", 1))]
    comparison, history = Comparison(settings, []), History(settings, timed=True, scored=True)
    comparison._watcher = history.watch
    comparison.feed(*columns(rows))
    data = chart_data(history, comparison.finish(), settings)
    assert history.worst() == [
        (m - 3, (DAY_ZERO + 60 * m) * 1000, m + 1, "a", m - 4) for m in range(29, 19, -1)
    ]
    assert data["demand"] == [list(range(30)), [1] * 30]
    assert data["servers"] == [[1] * 30, [0] * 30]


def test_the_fullest_possible_page_is_under_5_mb():
    settings, rng = Settings(servers=900, capacity="4/1m"), np.random.default_rng(0)
    history = History(settings, timed=True, scored=True)
    history.names = [f"{node}{'<' * 1000}" for node in range(100)]
    for minute in range(histories.MAX_BINS):
        costs = Costs(*rng.random(3) * 1e-9)
        y, x = rng.random(100) * 1e12, rng.integers(1, 9, 100)
        history.add((DAY_ZERO + 60 * minute) * 1000, costs, 99_999, 7.0, y, x, counts=True)
    summary = {"fleet": "f", "servers": 900, "requests": 1, "rejected": 0, "rejections": {}}
    scores = [Score(name, 1, 0.5, 0, 0) for name in ("steadyfleet", "never-move", "best-fixed")]
    assert len(page(Findings(settings, summary, history, scores, [], [], "")).encode()) < 5e6


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A report with hostile names in every part that shows one, and its replay's summary."""
    folder, rng = tmp_path_factory.mktemp("report"), random.Random(0)
    rows = [
        {"time": DAY_ZERO + second, "node": rng.choices(HOSTILE, [9, 7, 3, 1])[0]}
        for second in range(0, 3600, 4)
    ]
    rows[7]["time"] = "<b>soon</b>"
    (folder / "my <requests>.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (folder / "own.py").write_text(
        "from steadyfleet.compare import Policy\n"
        "class Idle(Policy):\n"
        "    name = '<b>idle</b>'\n"
        "    def decide(self, period, servers): pass\n"
    )
    done = steadyfleet(
        *("replay", "my <requests>.jsonl", "--servers", 2, "--warmup", "10m", "--json"),
        *("--fleet", "<i>fleet", "--policy", "own:Idle", "--report", "report.html"),
        env={"STEADYFLEET_CAPACITY": "5/1m", "STEADYFLEET_SCHEMA_REGISTRY_AUTH": "me:hunter2"},
        cwd=folder,
    )
    return folder / "report.html", json.loads(done.stdout)


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
    return browser.execute_script(script, selector)


def traces(browser, chart):
    script = "return Object.fromEntries(arguments[0].data.map((trace) => [trace.name, trace.y]))"
    return browser.execute_script(script, browser.find_element("id", f"{chart}-chart"))


def test_the_page_shows_the_replay_offline_with_names_as_text(browser, report):
    path, summary = report
    show(browser, path)
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.title == "steadyfleet report: <i>fleet"
    assert not browser.find_elements("css selector", "img, li b, header i")
    assert "hunter2" not in path.read_text()

    ours = summary["policies"][0]
    assert (
        f"{ours['unserved']:.1%} of requests unserved with {ours['moves']} m"
        in texts(browser, "h1")[0]
    )
    assert [s.get_attribute("id") for s in browser.find_elements("tag name", "section")] == SECTIONS
    names = [policy["name"] for policy in summary["policies"]]
    assert texts(browser, "#policies .name") == names
    assert texts(browser, "#trade-chart .annotation-text") == names
    assert texts(browser, "#nodes .name") == texts(browser, "option") == HOSTILE
    assert len(texts(browser, "#starved .name")) == ours["starved"] > 0
    assert set(texts(browser, "#worst .name")) <= set(HOSTILE)
    assert "'<b>soon</b>'" in texts(browser, "#rejected li")[0]
    assert texts(browser, "code")[0].startswith(
        "STEADYFLEET_CAPACITY=5/1m steadyfleet replay 'my <requests>.jsonl' --servers 2 "
    )

    bound = traces(browser, "bound")
    assert sum(bound["Moves"]) == summary["moves"]
    assert all(s <= limit for s, limit in zip(bound["S"], bound["Threshold"], strict=True))
    sent = 0
    for node in range(len(HOSTILE)):
        Select(browser.find_element("id", "node")).select_by_index(node)
        sent += sum(traces(browser, "node")["Requests per 1m"])
    assert sent == summary["requests"]


def luminance(color):
    parts = (int(part) / 255 for part in re.findall(r"\d+", color)[:3])
    linear = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return sum(share * c for share, c in zip((0.2126, 0.7152, 0.0722), linear, strict=True))


def test_the_page_follows_the_theme_and_the_window(browser, report):
    colors = """
        const ink = (e) => getComputedStyle(e)[e instanceof SVGElement ? "fill" : "color"];
        const inks = [...document.querySelectorAll("h1, p, td, th, small, .chart text")].map(ink);
        return [getComputedStyle(document.body).backgroundColor, ...new Set(inks)];
    """
    for theme, width, path in (("light", 1100, report[0]), ("dark", 360, None)):
        show(browser, path, theme, width)
        paper, *inks = map(luminance, browser.execute_script(colors))
        assert (paper > 0.5) == (theme == "light")
        assert all((max(paper, ink) + 0.05) / (min(paper, ink) + 0.05) >= 4.5 for ink in inks)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        drawn = browser.find_elements("css selector", ".chart .main-svg:first-child")
        assert [0.8 * width < chart.size["width"] < width for chart in drawn] == [True] * 3


def test_without_times_or_a_capacity_the_report_has_all_but_the_scores(browser, command):
    Path("plain.jsonl").write_text('{"node": "us"}\n' * 30 + '{"node": "eu"}\n' * 60)
    words = ["--servers", 3, "--report", "plain.html", "--json"]
    summary = json.loads(command("replay", "plain.jsonl", *words).out)
    assert "policies" not in summary
    show(browser, Path("plain.html").resolve())
    assert browser.get_log("browser") == []
    assert f"would have made {summary['moves']} moves" in texts(browser, "h1")[0]
    assert sum(traces(browser, "bound")["Moves"]) == summary["moves"]
    Select(browser.find_element("id", "node")).select_by_visible_text("eu")
    node = traces(browser, "node")
    assert (node["Demand"][-1], node["Servers"][-1]) == (60, summary["placement"]["eu"])

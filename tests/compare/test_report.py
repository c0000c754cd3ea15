"""The HTML report: what it gathers, and how it looks in Chromium."""

import itertools
import json
import random
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver.support.select import Select

from steadyfleet import Node, Settings
from steadyfleet.compare import Score
from steadyfleet.internal import ComparisonResults, DetailedComparison, NodeScores, WaitSeries
from steadyfleet_pipeline.report import history as histories
from steadyfleet_pipeline.report import series
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.history import BoundCosts, ChartHistory
from steadyfleet_pipeline.report.page import page
from steadyfleet_pipeline.report.series import chart_data
from support.browser import chromium, show
from support.command import steadyfleet
from support.scoring import DAY_ZERO, arrivals, columns, traffic

HOSTILE = [
    "</script><script>document.title='taken'</script>",
    "<img src=x onerror=\"document.title='taken'\">",
    "<!-- a & b &amp; %{y} $x$",
    "long" * 40,
]
SECTIONS = ["policies", "trade", "by-policy", "bound", "nodes", "worst", "starved"]
SECTIONS += ["rejected", "reproduce"]


def report_data(settings, rows):
    comparison = DetailedComparison(settings, [])
    history = ChartHistory(settings, timed=True, scored=True)
    comparison.on_intervals(history.add_intervals)
    comparison.feed(*columns(rows))
    return ReportData(settings, {}, history, comparison.results())


@pytest.mark.parametrize("most", [2500, 7])
def test_bins_widen_and_lose_nothing(most, monkeypatch):
    monkeypatch.setattr(histories, "MAX_BINS", most)
    settings, rows = Settings(servers=3, capacity="4/1m"), traffic(3, seconds=7200, bursts=60)
    found = report_data(settings, rows)
    history, ours, bins = found.history, found.results.scores[0], found.history.bins()

    assert len(bins) <= most
    assert sum(each.moves.total() for each in bins) == ours.moves
    assert history.demand.sum() == len(rows)
    assert all(each.costs.optimal <= each.costs.service < each.costs.threshold for each in bins)
    shown = {
        (each.start // 1000, history.names[node]): demand
        for each in bins
        for node, demand in zip(each.nodes, each.sums[0], strict=True)
        if demand
    }
    assert shown == arrivals(rows, history.width // 1000)


def test_the_worst_periods_and_the_means_of_a_bin():
    settings = Settings(servers=1, capacity="4/1m", placement={"a": 1}, beta=1000, wake="never")
    rows = [(DAY_ZERO + 60 * m, node, w) for m in range(30) for node, w in (("a", m), ("b", 1))]
    found = report_data(settings, rows)
    history, data = found.history, chart_data(found)
    assert history.worst() == [
        (m - 3, (DAY_ZERO + 60 * m) * 1000, m + 1, "a", m - 4) for m in range(29, 19, -1)
    ]
    assert data["demand"] == [list(range(30)), [1] * 30]
    assert data["servers"] == [[1] * 30, [0] * 30]


@pytest.mark.parametrize("seed", range(4))
def test_what_servers_can_serve_falls_short_of_demand_by_what_is_unserved(seed):
    own = {"a*": Node(capacity="9/1m", move_time="20s")}
    settings = Settings(
        servers=4, capacity="4/1m", move_time="150s", min_stay="0", placement={"b": 2}, nodes=own
    )
    found = report_data(settings, traffic(seed))
    data, ours = chart_data(found), found.results.ours
    for row, node in enumerate(series.charted_nodes(found.history)):
        assert data["capacity"][row] == (9 if found.history.names[node] == "a" else 4)
        can_serve = np.array(data["ready"][row]) * data["capacity"][row]
        short = np.maximum(data["demand"][row] - can_serve, 0).sum()
        assert short == pytest.approx(ours.unserved[node], abs=0.1)


def test_points_of_the_waits_are_merged_by_the_work_that_arrived(monkeypatch):
    monkeypatch.setattr(series, "MAX_WAIT_POINTS", 3)
    settings = Settings(servers=1, capacity="4/1m", deadline="1m")
    found = report_data(settings, [(DAY_ZERO, "a", 1)])
    sums = np.array([[1, 3, 0, 0, 5], [0, 1, 0, 0, 5], [10, 2, 0, 0, 60]], float)
    starts = 1000 * DAY_ZERO + 60_000 * np.arange(5)
    found.results.waits.update(dict.fromkeys(found.results.waits, WaitSeries(starts, *sums)))
    waits = chart_data(found)["waits"]
    assert [time[11:16] for time in waits["x"]] == ["00:00", "00:02", "00:04"]
    assert waits["policies"][0]["wait"] == [(10 + 3 * 2) / 4, None, 60]
    assert waits["policies"][0]["missed"] == [1 / 4, None, 1]


def test_the_fullest_possible_page_is_under_6_mb():
    settings, rng = Settings(servers=900, capacity="4/1m", deadline="1m"), np.random.default_rng(0)
    history = ChartHistory(settings, timed=True, scored=True)
    history.names = [f"{node}{'<' * 1000}" for node in range(100)]
    moves = Counter(bound=99_999, wake=99_999, idle=99_999)
    starts = (DAY_ZERO + 60 * np.arange(histories.MAX_BINS)) * 1000
    for start in starts.tolist():
        costs = BoundCosts(*rng.random(3) * 1e-9)
        y, x = rng.random(100) * 1e12, rng.integers(1, 9, 100)
        history.add(start, costs, moves, 7.0, y, x, x * rng.random(100), after_warmup=True)
    summary = {"fleet": "f", "servers": 900, "requests": 1, "rejected": 0, "rejections": {}}
    names = ["steadyfleet", "never-move", "best-fixed", *(f"{n}{'<' * 100}" for n in range(64))]
    scores = [Score(name, 1, 0.5, 0, 0, 0.5, 0, 1.0) for name in names]
    yes, work = np.ones(100, bool), rng.random((6, 100))
    each = NodeScores(*work[:2], yes, work[2], yes, *work[3:])
    nodes = dict.fromkeys(names, each)
    waits = dict.fromkeys(names, WaitSeries(starts, *rng.random((3, len(starts)))))
    results = ComparisonResults(scores, history.names, yes, nodes, waits, {}, 0, 1, 0)
    assert len(page([ReportData(settings, summary, history, results)], [], "").encode()) < 6e6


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
    assert texts(browser, "#by-policy th .name") == names
    assert texts(browser, "#by-policy td .name") == HOSTILE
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


def test_with_a_deadline_the_page_shows_missed_work_waits_and_tokens(browser, command):
    # Sums of a minute. `big` needs all of its 2 servers twice over, and `ft-1` is silent a while.
    rows = [
        {"time": DAY_ZERO + 60 * minute, "node": node, "tokens": tokens}
        for minute in range(1, 61)
        for node, tokens in (("big", 400), ("ft-1", 10))
        if node == "big" or not 20 < minute <= 40
    ]
    Path("sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("fleet.toml").write_text(
        '[nodes.big]\nmin = 2\nmax = 2\n[nodes."ft-*"]\ncapacity = "50/1m"\nidle-after = "5m"\n'
    )
    words = ["--servers", 3, "--capacity", "100/1m", "--weight-field", "tokens", "--beta", 1000]
    words += ["--row-span", "1m", "--deadline", "2m", "--warmup", "10m", "--config", "fleet.toml"]
    summary = json.loads(command("replay", "sums.jsonl", *words, "--report=r.html", "--json").out)
    show(browser, Path("r.html").resolve())
    assert browser.get_log("browser") == []
    assert "100 rows" in texts(browser, ".facts")[0]
    assert not re.search(r"of (its |their |all )?requests|Requests", texts(browser, "main")[0])

    policies = summary["policies"]
    headings = ["Missed", "Mean wait", "Nodes missing most", "Unserved", "Worst gap"]
    assert texts(browser, "#policies th")[2:] == headings
    assert traces(browser, "trade")["undefined"] == [each["missed"] for each in policies]
    assert traces(browser, "wait")["undefined"] == [each["mean_wait"] for each in policies]
    assert texts(browser, "#by-policy tbody tr:first-child td")[2] == "50.0%" + "2.0"

    Select(browser.find_element("id", "rival")).select_by_visible_text("lru")
    missed = traces(browser, "waits")
    assert set(missed) == {"steadyfleet", "lru"}
    assert missed["steadyfleet"][len(missed["steadyfleet"]) // 2 - 3] == pytest.approx(0.5)

    moves, by_reason = traces(browser, "bound"), summary["moves_by_reason"]
    assert sum(moves["of which idle"]) == by_reason["idle"] == 1
    assert sum(moves["of which wakes"]) == by_reason.get("wake", 0)
    assert set(traces(browser, "node")["What its servers can serve"][1:]) == {200}
    Select(browser.find_element("id", "node")).select_by_visible_text("ft-1")
    small = traces(browser, "node")
    assert small["Tokens per 1m"] == [10] * 20 + [0] * 20 + [10] * 20
    assert [small["What its servers can serve"][minute] for minute in (10, 35, 50)] == [50, 0, 50]


def luminance(color):
    parts = (int(part) / 255 for part in re.findall(r"\d+", color)[:3])
    linear = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return sum(share * c for share, c in zip((0.2126, 0.7152, 0.0722), linear, strict=True))


def test_labels_of_policies_with_the_same_result_do_not_overlap(browser, report):
    show(browser, report[0])
    points = [{"name": f"policy-{n}", "x": 200, "y": 270} for n in range(10)]
    shifts = browser.execute_script("return labelShifts(arguments[0], 400, 280)", points)
    # A label of 8 characters is about 60 by 16 pixels.
    for (x1, y1), (x2, y2) in itertools.combinations(shifts, 2):
        assert abs(x1 - x2) >= 60 or abs(y1 - y2) >= 16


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


FLEETS = """
capacity = "4/1m"
[fleets.h100]
match = ["a", "b", "c"]
servers = 12
nodes = { b = { size = 2 }, c = { size = 8 } }
[fleets.l4]
match = ["d", "e"]
servers = 2
deadline = "1m"
[fleets.unused]
match = ["z"]
servers = 1
"""


def test_one_report_has_every_fleet_of_a_config_file(command, recording, browser):
    Path("in.toml").write_text(FLEETS)
    words = "replay", recording(traffic(1, "abcde")), "--config", "in.toml", "--json"
    printed = command(*words, "--report", "all.html")
    records = {each["fleet"]: each for each in map(json.loads, printed.out.splitlines())}
    assert "Fleet unused is not scored: it had no request." in printed.err
    for name in ("h100", "l4"):
        assert json.loads(command(*words, "--compare", "--fleet", name).out) == records[name]
    assert "--fleet NAME" in command(*words, "--actual", "requests.jsonl", status=2).err

    show(browser, Path("all.html").resolve())
    overview, first, second = (each.text for each in browser.find_elements("tag name", "header"))
    assert "h100 12 units" in overview and "unused 1 server 0" in overview
    assert f"with {records['h100']['policies'][0]['units_started']:,} units started" in first
    assert "missed the deadline" in second
    ids = browser.execute_script("return [...document.querySelectorAll('.chart')].map(e => e.id)")
    assert len(set(ids)) == len(browser.find_elements("css selector", ".js-plotly-plot")) == 8
    drawn = "return ['node', 'node1'].map(id => document.getElementById(id + '-chart').data[0].y)"
    before = browser.execute_script(drawn)
    Select(browser.find_element("id", "node1")).select_by_index(1)
    after = browser.execute_script(drawn)
    assert (after[0] == before[0], after[1] == before[1]) == (True, False)
    assert browser.get_log("browser") == []

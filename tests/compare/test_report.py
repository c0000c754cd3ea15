"""The HTML report in Chromium. Its charts are held against `--moves` and the requests."""

import itertools
import json
import random
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from steadyfleet_pipeline.report import history, tables
from support.browser import Panel, chromium, plot, show, texts, tooltip, tooltips
from support.command import in_process, steadyfleet
from support.scoring import DAY_ZERO, arrivals, traffic

HOSTILE = [
    "</script><script>document.title='taken'</script>",
    "<img src=x onerror=\"document.title='taken'\">",
    "<!-- a & b &amp; %{y} $x$",
    "long" * 40,
]
DAY = traffic(5, seconds=86_400, bursts=150)
CAPACITY, WARMUP_END = 4, DAY_ZERO + 3 * 3600
FLEET = ["--servers", 5, "--capacity", "4/1m", "--warmup", "3h", "--idle-after", "40m"]
SIZES = "[nodes.b]\nsize = 2\n[nodes.c]\nsize = 3\n"


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(autouse=True)
def no_script_fails(browser):
    yield
    assert browser.get_log("browser") == []


class Replay:
    """A replay's report, summary and moves. Times are in seconds."""

    def __init__(self, folder, rows, *words, config=""):
        lines = (json.dumps({"time": t, "node": node, "weight": w}) + "\n" for t, node, w in rows)
        (folder / "in.jsonl").write_text("".join(lines))
        (folder / "in.toml").write_text(config)
        self.page, moves = folder / "report.html", folder / "moves.jsonl"
        words = "--config", folder / "in.toml", "--report", self.page, "--moves", moves, *words
        self.summary = json.loads(
            in_process("replay", folder / "in.jsonl", *words, "--json").stdout
        )
        self.moves = [json.loads(line) for line in moves.read_text().splitlines()]
        for move in self.moves:
            move["at"] = move["time"] and datetime.fromisoformat(move["time"]).timestamp()

    def between(self, start, end, node=None):
        own = [move for move in self.moves if not node or node in (move["from"], move["to"])]
        return [move for move in own if start <= move["at"] < end]

    def replicas(self, node, before):
        moves = self.between(0, before, node)
        return sum((move["to"] == node) - (move["from"] == node) for move in moves)

    def can_serve(self, node, minute):
        """With no move time."""
        later = sum(
            (1 if move["to"] == node else -1) * (minute + 60 - move["at"]) / 60
            for move in self.between(minute, minute + 60, node)
        )
        return CAPACITY * (self.replicas(node, minute) + later)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return Replay(tmp_path_factory.mktemp("day"), DAY, *FLEET)


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    words = "--deadline", "2m", "--move-time", "30s"
    return Replay(tmp_path_factory.mktemp("sized"), DAY, *FLEET, *words, config=SIZES)


def span(text):
    """The two times of `2023-11-15 10:00 to 10:10`, in seconds. A time with no offset is UTC."""
    start, end = text.split(" to ")
    end = end if re.match(r"\d{4}-", end) else start[:11] + end
    times = (datetime.fromisoformat(re.sub(" (?=[-+])", "", each)) for each in (start, end))
    return tuple(time.replace(tzinfo=time.tzinfo or UTC).timestamp() for time in times)


def figures(lines):
    """The numbers of a tooltip, by the words before them."""
    found = re.findall(r"([A-Za-z][-\w ,*]*): (\d[\d,]*\.?\d*)", " ".join(f"{x};" for x in lines))
    return {name: float(number.replace(",", "")) for name, number in found}


def assert_are_moves(shown, moves):
    assert len(shown) == len(moves)
    for text, move in zip(shown, moves, strict=True):
        words = [move["time"][:19].replace("T", " ")]
        for end, more in (("to", 1), ("from", -1)):
            if move[end]:
                words.append(
                    f"{move[end]} {move[f'{end}_servers'] - more} → {move[f'{end}_servers']}"
                )
        assert move["explanation"]
        assert text == " ".join([*words, move["reason"], move["explanation"]])


def assert_tooltip_has(tip, moves):
    assert_are_moves(tip["moves"], moves[:3])
    more = re.fullmatch(r"and (\d+) more moves?", tip["lines"][-1])
    assert len(tip["moves"]) + (int(more[1]) if more else 0) == len(moves)


def choose(browser, name, section="model"):
    Select(browser.find_element("css selector", f"#{section} select")).select_by_visible_text(name)


def zoomed(browser):
    (shared,) = set(texts(browser, ".range"))
    return span(shared)


def listed_moves(browser, section):
    more = browser.find_element("css selector", f"#{section} .move-list button")
    while more.is_displayed():
        more.click()
    return texts(browser, f"#{section} .move-list li")


@pytest.mark.parametrize(("name", "keys"), [("day", ""), ("day", "+++"), ("sized", "")])
def test_the_chart_of_moves_and_its_tooltips_have_the_moves(browser, request, name, keys):
    replay = request.getfixturevalue(name)
    show(browser, replay.page)
    plot(browser, "bound").send_keys(keys)
    starts, costs = Panel(browser, "bound", "Replicas"), Panel(browser, "bound", "Cost above")
    tips, reached = tooltips(browser, "bound"), 0
    for tip in tips:
        (start, end), shown, x = span(tip["lines"][0]), figures(tip["lines"]), tip["x"]
        assert_tooltip_has(tip, moves := replay.between(start, end))
        started = [move for move in moves if move["to"]]
        scored = [move for move in started if move["at"] >= WARMUP_END]
        assert shown.get("Replicas started", 0) == len(scored)
        assert shown.get("Started in the warm-up", 0) == len(started) - len(scored)
        assert shown.get("Stopped, with none started", 0) == len(moves) - len(started)
        assert round(starts.bar("started", x)) == len(scored)
        assert round(starts.bar("wake", x)) == sum(move["reason"] == "wake" for move in scored)
        if any(move["reason"] == "bound" for move in moves):
            most = max(move["service_cost"] - move["threshold"] for move in moves)
            assert shown["S"] - shown["threshold"] == pytest.approx(most, abs=shown["S"] / 500)
            assert costs.level("line ours", x) >= costs.level("line limit", x)
            reached += 1
    assert len(costs.shapes("dot limit")) == reached > 0
    assert_are_moves(listed_moves(browser, "bound"), replay.between(*zoomed(browser)))
    if not keys:
        total = sum(figures(tip["lines"]).get("Replicas started", 0) for tip in tips)
        assert texts(browser, "#policies td")[2] == f"{total:,.0f}"
        assert total == replay.summary["policies"][0]["moves"] < len(replay.moves)
        totals = f"Of {len(replay.moves):,} moves, {total:,.0f} started a replica, as the table"
        assert texts(browser, ".totals")[0].startswith(totals)


@pytest.mark.parametrize(("node", "keys"), [("a", ""), ("b", ""), ("a", "+++")])
def test_a_models_chart_has_its_moves_and_the_worst_interval_of_each_column(
    browser, day, node, keys
):
    show(browser, day.page)
    choose(browser, node)
    plot(browser, "model").send_keys(keys)
    work, replicas = Panel(browser, "model", "Requests"), Panel(browser, "model", "Replicas")
    sent = {minute: float(n) for (minute, name), n in arrivals(DAY, 60).items() if name == node}
    hidden_by_a_mean = 0
    for tip in tooltips(browser, "model"):
        (start, end), shown, x = span(tip["lines"][0]), figures(tip["lines"]), tip["x"]
        assert_tooltip_has(tip, moves := day.between(start, end, node))
        before, after = day.replicas(node, start), day.replicas(node, end)
        assert f"Replicas: {before}{f' before, {after} after' * bool(moves)}" in tip["lines"]
        minutes = [(n, day.can_serve(node, at)) for at, n in sent.items() if start <= at < end]
        if not minutes:
            assert "No work arrived." in tip["lines"] and not work.bar("work", x)
            continue
        lost = [max(0, n - can_serve) for n, can_serve in minutes]
        pair = shown["Requests"], shown["Ready replicas could serve"]
        assert pair in [pytest.approx(each, rel=1e-3) for each in minutes]
        assert shown["Unserved"] == pytest.approx(max(lost), rel=1e-3, abs=1e-9)
        in_all = shown.get("Unserved in the whole column", shown["Unserved"])
        assert in_all == pytest.approx(sum(lost), rel=1e-3, abs=1e-9)
        drawn = work.bar("lost", x), work.bar("work", x), work.level("line capacity", x)
        expected = max(lost), pair[0] - max(lost), pair[1]
        assert drawn == pytest.approx(expected, abs=1.1 * work.pixel)
        hidden_by_a_mean += any(lost) and sum(n - can_serve for n, can_serve in minutes) < 0
    assert hidden_by_a_mean or keys

    # Each corner of the line is at the time of a move, and not at the edge of an interval.
    start, end = zoomed(browser)
    moves, (corners,) = day.between(start, end, node), replicas.shapes("line ours")
    assert any(move["at"] % 60 for move in moves)
    assert round(corners[0][1]) == day.replicas(node, start)
    for (x, count), move in zip(corners[2::2], moves, strict=True):
        assert x == pytest.approx(replicas.x(1000 * move["at"]), abs=0.2)
        assert round(count) == move["to_servers" if move["to"] == node else "from_servers"]
    assert_are_moves(listed_moves(browser, "model"), moves)


@pytest.mark.parametrize("most_points", [250_000, 100])
def test_each_worst_period_leads_to_its_place_in_every_chart(
    browser, tmp_path, monkeypatch, most_points
):
    monkeypatch.setattr(history, "MAX_WORK_POINTS", most_points)
    show(browser, Replay(tmp_path, DAY, *FLEET, "--deadline", "2m").page)
    assert texts(browser, "#worst th")[2] == "Missed"
    cells = texts(browser, "#worst td")
    links = browser.find_elements("css selector", "#worst a")
    for row in (0, 4, 9):
        name, time, missed, work, _ = cells[5 * row : 5 * row + 5]
        links[row].click()
        lines = WebDriverWait(browser, 10, 0.02).until(lambda _: tooltip(browser, "model"))
        assert browser.switch_to.active_element == plot(browser, "model")
        assert texts(browser, "#model option:checked") == [name]
        (start, end), (at, _) = span(lines[0]), span(f"{time} to {time}")
        assert zoomed(browser)[0] <= start <= at < end
        assert most_points == 100 or zoomed(browser)[1] - zoomed(browser)[0] == 40 * 60
        shown = figures(lines)
        assert (shown["Missed"], shown["Requests"]) == pytest.approx(
            (float(missed), float(work)), rel=2e-3
        )


def test_a_starved_model_has_a_chart_however_quiet_it_is(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CHARTED_NODES", 40)
    busy = [(DAY_ZERO + 60 * m, f"busy{n}", 3) for m in range(5) for n in range(60)]
    words = "--servers", 60, "--capacity", "4/1m"
    rows = [*busy, (DAY_ZERO + 250, "quiet", 1)]
    config = "".join(f"[nodes.busy{n}]\nmin = 1\n" for n in range(60))
    show(browser, Replay(tmp_path, rows, *words, config=config).page)
    assert len(texts(browser, "#model option")) == 40
    choose(browser, "busy0")
    browser.find_element("css selector", "#starved a").click()
    assert texts(browser, "#model option:checked") == ["quiet"]
    assert figures(tooltips(browser, "model")[-1]["lines"])["Unserved"] == 1


def test_the_last_moves_are_kept_and_the_page_says_so(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_MOVES", 20)
    replay = Replay(tmp_path, DAY, *FLEET)
    show(browser, replay.page)
    assert f"Only the last 20 of {len(replay.moves)} moves" in texts(browser, "#bound .about")[0]
    assert_are_moves(listed_moves(browser, "bound"), replay.moves[-20:])
    first, *_, last = (figures(tip["lines"]) for tip in tooltips(browser, "model"))
    assert "Replicas" not in first and "Replicas" in last


def test_charts_are_used_by_keyboard_and_mouse(browser, sized):
    show(browser, sized.page)
    whole = zoomed(browser)
    browser.find_element("css selector", "#bound [data-key='0']").send_keys(Keys.TAB)
    chart = browser.switch_to.active_element
    assert chart == plot(browser, "bound")
    chart.send_keys(Keys.END, Keys.SHIFT, Keys.LEFT)
    start, end = span(tooltip(browser, "bound")[0])
    assert sized.between(start, end) and start > sized.moves[-1]["at"] - 7200
    chart.send_keys("+")
    assert zoomed(browser)[1] - zoomed(browser)[0] == pytest.approx(12 * 3600, abs=1800)
    later = zoomed(browser)
    chart.send_keys(Keys.PAGE_UP)
    assert zoomed(browser)[0] == pytest.approx(later[0] - 6 * 3600, abs=1800)
    chart.send_keys("0", Keys.HOME, Keys.ESCAPE)
    assert (zoomed(browser), tooltip(browser, "bound")) == (whole, [])

    ActionChains(browser, 0).move_to_element(chart).perform()
    start, end = span(tooltip(browser, "bound")[0])
    assert start == pytest.approx(sum(whole) / 2, abs=3600)
    ActionChains(browser, 0).click_and_hold().move_by_offset(220, 0).release().perform()
    assert start <= zoomed(browser)[0] <= end
    assert zoomed(browser)[1] == pytest.approx(start + 6 * 3600, abs=1800)
    ActionChains(browser, 0).double_click().perform()
    assert zoomed(browser) == whole

    for policy, tip in zip(sized.summary["policies"], tooltips(browser, "lost"), strict=True):
        assert tip["lines"][0] == policy["name"]
        expected = {"GPUs started": policy["units_started"], "Missed": 100 * policy["missed"]}
        assert figures(tip["lines"]) == pytest.approx(expected, rel=0.005)


def test_on_a_phone_a_swipe_scrolls_and_names_stay_in_view(browser, sized):
    show(browser, sized.page, width=400, height=700)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 400
    names_after_scrolling = """
        const box = document.querySelector("#by-policy .scroll");
        box.scrollLeft = box.scrollWidth;
        const lefts = [...box.querySelectorAll("td a")].map((a) => a.getBoundingClientRect().left);
        return [box.scrollLeft, Math.min(...lefts)];
    """
    scrolled, left = browser.execute_script(names_after_scrolling)
    assert scrolled > 100 and left >= 0

    def swipe(dx, dy):
        for kind, step in (("Start", 0), *(("Move", n) for n in range(1, 6))):
            point = {"x": 150 + dx * step / 5, "y": 300 + dy * step / 5}
            event = {"type": f"touch{kind}", "touchPoints": [point]}
            browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    browser.execute_script("arguments[0].scrollIntoView()", plot(browser, "model"))
    whole, top = zoomed(browser), browser.execute_script("return scrollY")
    swipe(0, 0)
    assert tooltip(browser, "model")
    swipe(120, 0)
    assert (narrow := zoomed(browser)) != whole
    swipe(0, -200)
    WebDriverWait(browser, 10, 0.02).until(
        lambda _: browser.execute_script("return scrollY") > top + 100
    )
    assert zoomed(browser) == narrow


@pytest.mark.parametrize(
    ("utc", "labels"),
    [
        ("2023-11-05T07:00Z", "Nov 5,00:30,01:00,01:30,01:00,01:30,02:00,02:30,03:00"),
        ("2023-03-12T08:00Z", "Mar 12,00:30,01:00,01:30,03:00,03:30,04:00,04:30,05:00"),
    ],
)
def test_time_runs_on_through_a_clock_change(browser, tmp_path, utc, labels):
    midnight = int(datetime.fromisoformat(utc).timestamp())
    rows = [(midnight + 600 * n, "a", n + 1) for n in range(24)]
    words = "--servers", 1, "--capacity", "4/10m", "--timezone", "America/Los_Angeles"
    show(browser, Replay(tmp_path, rows, *words).page)
    ticks = sorted(Panel(browser, "model", "Replicas").times, key=lambda tick: tick[1])
    assert [(time, label) for time, _, label in ticks] == [
        (1000 * (midnight + 1800 * n), label) for n, label in enumerate(labels.split(","))
    ]
    tips = [tip["lines"] for tip in tooltips(browser, "model")]
    assert [(span(lines[0])[0], "a", figures(lines)["Weight"]) for lines in tips] == rows
    assert texts(browser, "#worst td")[1] == tips[-1][0].split(" to ")[0]


def test_with_a_deadline_the_page_shows_missed_work_waits_and_tokens(browser, tmp_path):
    # Sums of a minute. `big` needs all of its 2 servers twice over, and `ft-1` is silent a while.
    rows = [
        {"time": DAY_ZERO + 60 * minute, "node": node, "tokens": tokens}
        for minute in range(1, 61)
        for node, tokens in (("big", 400), ("ft-1", 10))
        if node == "big" or not 20 < minute <= 40
    ]
    sums, config, page = (tmp_path / name for name in ("sums.jsonl", "fleet.toml", "r.html"))
    sums.write_text("".join(json.dumps(row) + "\n" for row in rows))
    config.write_text(
        '[nodes.big]\nmin = 2\nmax = 2\n[nodes."ft-*"]\ncapacity = "50/1m"\nidle-after = "5m"\n'
    )
    words = ["--servers", 3, "--capacity", "100/1m", "--weight-field", "tokens", "--beta", 1000]
    words += ["--row-span", "1m", "--deadline", "2m", "--warmup", "10m", "--config", config]
    summary = json.loads(in_process("replay", sums, *words, "--report", page, "--json").stdout)
    show(browser, page)
    assert "100 rows" in texts(browser, ".facts")[0]
    assert not re.search(r"of (its |their |all )?requests|Requests", texts(browser, "main")[0])
    waits = [figures(tip["lines"])["Mean wait"] for tip in tooltips(browser, "wait")]
    assert waits == pytest.approx([each["mean_wait"] for each in summary["policies"]], rel=1e-3)
    assert texts(browser, "#by-policy tbody tr:first-child td")[2] == "50.0%" + "2.0"

    choose(browser, "lru", "waits")
    middle = tooltips(browser, "waits")[30]
    assert middle["lines"][1] == "steadyfleet: a mean wait of 120 s, 50% missed"
    assert middle["lines"][2].startswith("lru: ")
    missed = Panel(browser, "waits", "Missed").level("line ours", middle["x"])
    assert missed == pytest.approx(0.5, abs=0.01)

    big = figures(tooltips(browser, "model")[30]["lines"])
    assert big == {"Tokens": 400, "Ready replicas could serve": 200, "Missed": 200, "Replicas": 2}
    choose(browser, "ft-1")
    small = [figures(tip["lines"]) for tip in tooltips(browser, "model")][:60]
    assert [each.get("Tokens", 0) for each in small] == [10] * 20 + [0] * 20 + [10] * 20
    assert [small[minute]["Replicas"] for minute in (10, 35, 50)] == [1, 0, 1]
    assert small[10]["Ready replicas could serve"] == 50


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


def test_the_page_shows_the_replay_offline_with_names_as_text(browser, report):
    path, summary = report
    show(browser, path)
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert any(HOSTILE[1] in move for tip in tooltips(browser, "bound") for move in tip["moves"])
    assert browser.title == "steadyfleet report: <i>fleet"
    assert not browser.find_elements("css selector", "img, dt b, header i, li script")

    names = [policy["name"] for policy in summary["policies"]]
    assert texts(browser, "#policies .name") == names
    assert texts(browser, "#rivals .name") == names[1:]
    assert texts(browser, "#trade .label")[::-1] == names
    assert sorted(texts(browser, "#by-policy th .name")) == sorted(names)
    assert texts(browser, "#busiest .name") == texts(browser, "#by-policy td .name") == HOSTILE
    assert sorted(texts(browser, "option")) == sorted(HOSTILE)
    assert len(texts(browser, "#starved .name")) == summary["policies"][0]["starved"] > 0
    assert set(texts(browser, "#worst .name")) <= set(HOSTILE)
    assert "at my <requests>.jsonl line 8" in texts(browser, "#rejected li")[0]

    top = texts(browser, "header")[0]
    assert all(words in top for words in ("best rival", "simulated", "model", "replica", "GPU"))
    assert not re.search(r"\b(node|server|unit)s?\b", top)
    best = texts(browser, "header .name")[0]
    assert texts(browser, "#rivals dd")[names.index(best) - 1] in top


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
        const inks = [...document.querySelectorAll("h1, p, td, th, small, svg text")].map(ink);
        return [getComputedStyle(document.body).backgroundColor, ...new Set(inks)];
    """
    for theme, width, path in (("light", 1100, report[0]), ("dark", 360, None)):
        show(browser, path, theme, width)
        paper, *inks = map(luminance, browser.execute_script(colors))
        assert (paper > 0.5) == (theme == "light")
        assert all((max(paper, ink) + 0.05) / (min(paper, ink) + 0.05) >= 4.5 for ink in inks)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        drawn = "return [...document.querySelectorAll('svg')].map((svg) => svg.getBBox().width)"
        assert [0.8 * width < each < width for each in browser.execute_script(drawn)] == [True] * 3


def test_a_window_with_no_room_for_a_chart_breaks_nothing(browser, day):
    show(browser, day.page, width=1)
    show(browser, width=800)
    assert len(tooltips(browser, "bound")) > 100


def test_without_times_or_a_capacity_the_report_has_all_but_the_scores(browser, tmp_path):
    rows = [(None, "us", 1)] * 30 + [(None, "eu", 1)] * 60
    replay = Replay(tmp_path, rows, "--servers", 3, "--time-field", "none")
    assert "policies" not in replay.summary
    show(browser, replay.page)
    assert f"would have made {len(replay.moves)} moves" in texts(browser, "h1")[0]
    shown = [(tip["lines"][0], len(tip["moves"])) for tip in tooltips(browser, "bound")]
    moved = [first for first, count in shown for _ in range(count)]
    assert moved == [f"Request {move['requests']}" for move in replay.moves]
    choose(browser, "eu")
    last = figures(tooltips(browser, "model")[-1]["lines"])
    assert last == {"Demand": 60, "Replicas": replay.summary["placement"]["eu"]}


def test_requests_in_flight_are_drawn_beside_what_the_replicas_hold(browser, tmp_path):
    rows = [(DAY_ZERO + second, "a", 1 if second < 9 else -1) for second in range(12)]
    replay = Replay(tmp_path, rows, "--servers", 3, "--demand", "inflight", "--capacity", 4)
    show(browser, replay.page)
    shown = [figures(tip["lines"]) for tip in tooltips(browser, "model")]
    assert [each["Demand"] for each in shown] == [*range(1, 10), 8, 7, 6]
    assert [each["Ready replicas could serve"] for each in shown] == [
        4 * replay.replicas("a", DAY_ZERO + second + 1) for second in range(12)
    ]


def test_with_a_learned_capacity_the_charts_use_it(browser, tmp_path):
    counts = {"ready": 1, "waiting": 9, "running": 4, "served": 30, "finished": 6}
    records = []
    for time in range(1000 * DAY_ZERO, 1000 * (DAY_ZERO + 1200), 15_000):
        records.append({"time": time, "node": "a", "weight": 45})
        records.append({"time": time, "steadyfleet": 1, "observed": "a", **counts})
    (log := tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    page = tmp_path / "r.html"
    in_process("replay", log, "--servers", 1, "--capacity", "auto", "--report", page)
    show(browser, page)
    shown = figures(tooltips(browser, "model")[10]["lines"])
    assert shown == {
        "Weight": 180,
        "Ready replicas could serve": 120,
        "Unserved": 60,
        "Replicas": 1,
    }
    assert "hundredths of a GPU" in texts(browser, "#bound .about")[0]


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
    assert "h100 12" in overview and "unused 1 0" in overview
    assert re.search(rf"\b{records['h100']['policies'][0]['units_started']:,}\b", first)
    assert " GPUs against " in first and "missed the deadline" in second
    ids = browser.execute_script("return [...document.querySelectorAll('[id]')].map(e => e.id)")
    assert len(set(ids)) == len(ids)
    assert len(browser.find_elements("css selector", ".plot svg:has(text)")) == 8
    before = texts(browser, ".model .range")
    browser.find_element("css selector", "#model1 [data-key='+']").click()
    after = texts(browser, ".model .range")
    assert (after[0] == before[0], after[1] == before[1]) == (True, False)

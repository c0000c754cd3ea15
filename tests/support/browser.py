"""Opening a report in headless Chromium, and reading its charts as they are drawn."""

import contextlib
import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
]


@contextlib.contextmanager
def chromium():
    """A browser with no network. Skips the test where there is none, except in CI."""
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        why = "chromium and chromedriver are not both on PATH: install chromium and chromium-driver"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * as_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        yield browser


def show(browser, path=None, theme="light", width=1100, height=900):
    """Set the theme and the window, open a report if one is named, and wait for its charts."""
    media = {"features": [{"name": "prefers-color-scheme", "value": theme}]}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", media)
    window = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window)
    if path:
        browser.get(path.as_uri())
    drawn = "return document.body.dataset.drawn === String(innerWidth)"
    WebDriverWait(browser, 60, 0.02).until(lambda _: browser.execute_script(drawn))


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
    return browser.execute_script(script, selector)


def plot(browser, chart):
    return browser.find_element("css selector", f"[data-chart={chart}] .plot")


def tooltip(browser, chart):
    """Its lines, other than those of its moves."""
    return texts(browser, f"[data-chart={chart}] .tip p")


_SWEEP = """
    const [plot, stops] = [arguments[0], []];
    const press = (key) => plot.dispatchEvent(new KeyboardEvent("keydown", { key }));
    const texts = (selector) => [...plot.querySelectorAll(selector)].map((e) => e.textContent);
    for (press("Home"); texts(".tip p")[0] !== stops.at(-1)?.lines[0]; press("ArrowRight")) {
        const { x, width } = plot.querySelector(".cursor").getBBox();
        stops.push({ x: x + width / 2, lines: texts(".tip p"), moves: texts(".tip li") });
    }
    press("Escape");
    return stops;
"""


def tooltips(browser, chart):
    """Every tooltip from left to right, as its `lines`, its `moves` and the `x` of its column."""
    return browser.execute_script(_SWEEP, plot(browser, chart))


_PANEL = """
    const [plot, title] = arguments;
    const panel = [...plot.querySelectorAll("g")].find((g) => g.dataset.panel.startsWith(title));
    const all = (parent, selector, read) => [...parent.querySelectorAll(selector)].map(read);
    const at = (tick, axis) => Number(tick.getAttribute(axis));
    return [
        all(panel, "[data-value]", (tick) => [+tick.dataset.value, at(tick.previousSibling, "y1")]),
        all(plot, "[data-time]", (tick) => [+tick.dataset.time, at(tick, "x"), tick.textContent]),
        all(panel, "path", (path) => [path.getAttribute("class"), path.getAttribute("d")]),
    ];
"""


class Panel:
    """One panel of a chart. Its shapes are read against the ticks of its axes."""

    def __init__(self, browser, chart, title):
        values, self.times, paths = browser.execute_script(_PANEL, plot(browser, chart), title)
        self._paths = dict(paths)
        (_, self._zero), (value, y) = values[0], values[-1]
        self.pixel = value / (self._zero - y)
        """The value that one pixel of height stands for."""

    def x(self, time):
        (first, left, _), (last, right, _) = self.times[0], self.times[-1]
        return left + (right - left) * (time - first) / (last - first)

    def shapes(self, name):
        """The corners of each shape of a path, as (x, value)."""
        shapes, x, y = [], 0.0, 0.0
        for command, numbers in re.findall(r"([MHV])([-\d.,e]+)", self._paths[name]):
            if command == "M":
                shapes.append([])
                x, y = map(float, numbers.split(","))
            else:
                x, y = (float(numbers), y) if command == "H" else (x, float(numbers))
            shapes[-1].append((x, (self._zero - y) * self.pixel))
        return shapes

    def bar(self, name, x):
        """The height of the bar at this place, or 0."""
        return sum(s[1][1] - s[0][1] for s in self.shapes(name) if s[0][0] < x < s[2][0])

    def level(self, name, x):
        """The value of a line of steps at this place."""
        corners = [corner for shape in self.shapes(name) for corner in shape]
        return [value for at, value in corners if at <= x][-1]

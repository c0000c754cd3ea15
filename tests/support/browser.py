"""Opening a page in headless Chromium."""

import contextlib
import os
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
    drawn = """
        const paper = getComputedStyle(document.body).getPropertyValue("--paper").trim();
        return document.body.dataset.drawn === `${paper} ${innerWidth}`;
    """
    WebDriverWait(browser, 120, 0.05).until(lambda _: browser.execute_script(drawn))

"""The README and `docs/`: their commands run, their config files load, and their links lead on.

Their Python sessions run as doctests, and commands that need a server in `tests/ops/`.
"""

import argparse
import csv
import gzip
import importlib
import json
import re

import pytest

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_patterns, fleet_settings
from support.command import steadyfleet
from support.manual import PAGES, blocks, commands, needs_a_server
from support.traces import ROOT


def parsed(name, *words):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"steadyfleet_pipeline.cli.{name}").configure(parser)
    return parser.parse_args(words)


@pytest.fixture
def folder(tmp_path):
    """The files that the examples name: ten days with a burst each day."""
    times = [f"2026-01-{day:02}T08:00:{s:02}Z" for day in range(1, 11) for s in range(20)]
    tables = {
        "gateway.csv": [("time", "model"), *((t, "ab"[i % 2]) for i, t in enumerate(times))],
        "requests.csv": [("time", "node"), *((t, "ab"[i % 2]) for i, t in enumerate(times))],
        "replicas.csv": [("time", "node", "replicas"), (times[0], "a", 1)],
    }
    for name, rows in tables.items():
        with (tmp_path / name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    record = {"time": times[0], "method": "POST", "http": {"path": "/models/chat/v1"}}
    record["usage"] = {"input_tokens": 9, "output_tokens": 2}
    (tmp_path / "gateway.jsonl.gz").write_bytes(gzip.compress(json.dumps(record).encode()))
    return tmp_path


def offline(page):
    return [words for words in commands(page) if not needs_a_server(words)]


@pytest.mark.parametrize("page", list(filter(offline, PAGES)), ids=lambda page: page.name)
def test_commands(page, folder):
    for words in offline(page):
        done = steadyfleet(*words, cwd=folder)
        assert done.stdout or done.stderr


def test_the_example_policy(folder):
    (code,) = blocks(ROOT / "docs" / "comparison.md", "python")
    (folder / "busiest.py").write_text(code)
    words = "replay requests.csv --servers 2 --capacity 9/1h --policy busiest:Busiest --json"
    scores = json.loads(steadyfleet(*words.split(), cwd=folder).stdout)["policies"]
    assert "busiest" in [score["name"] for score in scores]


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")], ids=len)
def test_config_files(text, tmp_path):
    (path := tmp_path / "fleet.toml").write_text(text, "utf-8")
    config = load(parsed("run", "--config", str(path)), {})
    for name in fleet_patterns(config) or ["default"]:
        assert f"servers = {fleet_settings(config, name).servers}" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]

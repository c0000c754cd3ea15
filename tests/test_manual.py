"""The README and `docs/`: their commands run, their config files load, and their links lead on.

Their Python sessions run as doctests.
"""

import argparse
import csv
import gzip
import importlib
import json
import re
import shlex

import pytest

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_patterns, fleet_settings
from support.command import steadyfleet
from support.traces import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    for block in blocks(page, "sh|console"):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.match(r"(?:\$ |docker compose exec \w+ )?steadyfleet (.*)", line):
                yield shlex.split(found[1], comments=True)


def parsed(name, *words):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"steadyfleet_pipeline.cli.{name}").configure(parser)
    return parser.parse_args(words)


def needs_a_server(words):
    offline = words[0] in ("replay", "tune", "adversary") or "--traffic-file" in words
    return not offline or any(word.startswith("kafka://") for word in words)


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


@pytest.mark.parametrize("page", [p for p in PAGES if any(commands(p))], ids=lambda p: p.name)
def test_commands(page, folder):
    """Those that name a broker or a cluster are only parsed. Other tests run their like."""
    for words in commands(page):
        if needs_a_server(words):
            args = parsed(*words)
            assert not hasattr(args, "option_groups") or load(args, {}).options
        else:
            done = steadyfleet(*words, cwd=folder)
            assert done.stdout or done.stderr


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

"""The README and `docs/`: their commands work, their config files load, and their links resolve.

Their Python sessions run as doctests, and commands that need a server in `tests/ops/`.
"""

import csv
import gzip
import json
import re
import shlex
import tomllib

import pytest

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_patterns, fleet_settings
from support.command import parsed, steadyfleet
from support.manual import CHANGELOG, PAGES, PAPER, blocks, commands, needs_a_server
from support.traces import ROOT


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


def value_of(flag, words):
    return words[words.index(flag) + 1] if flag in words else None


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))


def figure(label, text):
    """The first whole number on the line that starts with this label."""
    return int(re.search(rf"^ *{label} +([\d,]+)", text, re.M)[1].replace(",", ""))


def check_replay(words, done, folder):
    """Every row of the file is counted, and each output that the flags ask for is there."""
    shown = done.stdout
    config = value_of("--config", words)
    servers = (
        value_of("--servers", words) or tomllib.loads((folder / config).read_text())["servers"]
    )
    assert re.search(rf": {servers} (servers|units),", shown)
    assert figure("Requests", shown) == len(rows_of(folder / words[1]))
    assert figure("Rejected", shown) == 0
    if moves := value_of("--moves", words):
        numbers = [move["seq"] for move in rows_of(folder / moves)]
        assert numbers == list(range(1, figure("Moves", shown) + 1)) != []
    policies = ["steadyfleet", "hpa", *["actual"] * ("--actual" in words)]
    if "--compare" in words:
        assert all(re.search(rf"^ *{name} +[\d.]", shown, re.M) for name in policies)
    if report := value_of("--report", words):
        page = (folder / report).read_text("utf-8")
        cells = {re.sub("<.*?>", "", cell) for cell in re.findall("<td><b>(.*?)</b>", page)}
        assert cells >= set(policies)
        assert page.rstrip().endswith("</html>")


def check_demo(words, done, folder):
    rows = rows_of(folder / value_of("--traffic-file", words))
    assert f"Wrote {len(rows):,} requests" in done.stderr
    assert len({row["time"][:10] for row in rows}) == int(value_of("--days", words))


def check_tune(words, done, folder):
    """The file that it writes is a config under which the same recording replays."""
    path = value_of("--out", words)
    config = tomllib.loads((folder / path).read_text("utf-8"))
    assert config["capacity"] == value_of("--capacity", words) and path in done.stdout
    replayed = steadyfleet("replay", words[1], "--config", path, "--json", cwd=folder)
    summary = json.loads(replayed.stdout.splitlines()[0])
    assert summary["servers"] == config["servers"]
    assert summary["requests"] == len(rows_of(folder / words[1]))


def check_adversary(words, done, folder):
    """The `replay` command that it prints makes the number of moves that it reports."""
    command = shlex.split(re.search(r"steadyfleet (replay .*)", done.stdout)[1])
    assert value_of("--out", words) in command
    summary = json.loads(steadyfleet(*command, "--json", cwd=folder).stdout.splitlines()[0])
    assert summary["moves"] == figure("Moves", done.stdout) >= int(value_of("--rounds", words))


CHECKS = {
    "replay": check_replay,
    "demo": check_demo,
    "tune": check_tune,
    "adversary": check_adversary,
}


def offline(page):
    return [words for words in commands(page) if not needs_a_server(words)]


@pytest.mark.parametrize(
    "page", list(filter(offline, [*PAGES, PAPER])), ids=lambda page: str(page.relative_to(ROOT))
)
def test_commands(page, folder):
    for words in offline(page):
        CHECKS[words[0]](words, steadyfleet(*words, cwd=folder), folder)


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


@pytest.mark.parametrize("page", [*PAGES, CHANGELOG], ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]

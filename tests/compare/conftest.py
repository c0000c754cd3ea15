import json
import os
import sys

import pytest

from steadyfleet_pipeline.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command in this process and in an empty folder. Returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in [name for name in os.environ if name.startswith("STEADYFLEET_")]:
        monkeypatch.delenv(name)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["steadyfleet", *map(str, words)])
        found = main()
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def recording(tmp_path):
    """Writes (second, node, weight) rows as requests.jsonl."""

    def write(rows):
        lines = (json.dumps({"time": t, "node": node, "weight": w}) + "\n" for t, node, w in rows)
        (tmp_path / "requests.jsonl").write_text("".join(lines))
        return "requests.jsonl"

    return write

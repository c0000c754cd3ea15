"""The real traces, which are read in place beside the checkout."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("TRACES", ROOT.parent / "shared" / "data"))


def absent(why):
    """End a test that lacks something it needs. It is skipped, but in CI it fails."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def trace(name):
    """The path of a trace."""
    path = DATA / name
    if not path.exists():
        absent(f"the trace {name} is absent: put it in ../shared/data, or set TRACES")
    return path


def shared_case(name):
    """The path of a small input in the folder beside the traces."""
    path = DATA.parent / "cases" / "inputs" / name
    if not path.exists():
        absent(f"the input {name} is absent: put it in ../shared/cases/inputs")
    return path

"""Keeps scenarios and the rivals' results in the user's cache folder, until the source changes."""

import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from benchmarks.closed_loop import data
from steadyfleet import llm_work

T = TypeVar("T")
SOURCES = ("data", "timing", "replica", "traffic", "scenarios", "cluster", "loop", "rivals")
"""The modules on which the stored values depend."""


@functools.cache
def folder() -> Path:
    digest = hashlib.sha256(f"{np.__version__} {llm_work(1000, 100)}".encode())
    for path in (*(Path(__file__).with_name(f"{name}.py") for name in SOURCES), *data.FILES):
        digest.update(path.read_bytes() if path.exists() else b"")
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "steadyfleet-closed-loop" / digest.hexdigest()[:16]


def cached(name: str, compute: Callable[[], T]) -> T:
    path = folder() / f"{name}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(compute()))
        partial.replace(path)
    return cast(T, pickle.loads(path.read_bytes()))

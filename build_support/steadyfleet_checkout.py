"""Makes an editable install use the compiled engine, but only one built from the present source.

An editable install runs this file when Python starts. A wheel does not contain it.

Compiled code is never put beside the source, where it would hide an edit. Each build goes into a
folder that is named by a hash of the source. If the folder for the present source does not exist,
the engine is imported from the source like any other package.
"""

import hashlib
import os
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CORE = ROOT / "core"
BUILDS = ROOT / ".tools" / "engine"
PACKAGES = ("steadyfleet._engine", "steadyfleet.compare._compiled")
"""All modules in these packages are compiled together into `LIBRARY`."""
LIBRARY = "steadyfleet__mypyc"


def wants_interpreted() -> bool:
    return os.environ.get("STEADYFLEET_INTERPRETED", "") not in ("", "0")


def modules_in(folder: Path) -> list[Path]:
    """The Python files in a folder and below it, without editors' lock files."""
    return sorted(path for path in folder.rglob("*.py") if path.stem.isidentifier())


def build_folder() -> Path:
    """Where the engine is if it has been compiled from the present source, for this Python.

    The whole core counts, because mypyc copies constants and types from the modules that the
    engine imports.
    """
    digest = hashlib.sha256(EXTENSION_SUFFIXES[0].encode())
    for path in modules_in(CORE) + modules_in(ROOT / "build_support"):
        digest.update(b"%b\0%b\0" % (bytes(path.relative_to(ROOT)), path.read_bytes()))
    return BUILDS / digest.hexdigest()[:20]


class Finder:
    """Finds the compiled packages and their library. The packages then find their own modules."""

    def __init__(self) -> None:
        self._has_chosen = False
        self._build: Path | None = None

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        parents = name.split(".")[:-1]
        # PYTHONPATH may name another copy of steadyfleet, such as an earlier release.
        if name in PACKAGES and path and Path(path[0]).resolve() == CORE.joinpath(*parents):
            self._choose()
        elif name != LIBRARY:
            return None
        if self._build is None:
            return None
        return PathFinder.find_spec(name, [str(self._build.joinpath(*parents))])

    def _choose(self) -> None:
        """Choose once, so that a process never mixes two builds, or a build and the source."""
        if not self._has_chosen and not wants_interpreted():
            folder = build_folder()
            self._build = folder if folder.exists() else None
        self._has_chosen = True


def install() -> None:
    # Python reads a virtual environment's .pth files twice.
    if not any(type(finder).__module__ == __name__ for finder in sys.meta_path):
        sys.meta_path.insert(0, Finder())

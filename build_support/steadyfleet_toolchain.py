"""Finds a C compiler for the engine, and says which packages a build needs."""

import functools
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from steadyfleet_checkout import wants_interpreted

MYPYC = ["mypy>=2.5,<2.6", "setuptools>=65"]
ZIG = "ziglang>=0.15,<0.16"
"""A C compiler as a Python package. It takes about 400 MB, so it is the last choice."""
_ZIG_SYSTEMS = ("linux", "darwin")
_ZIG_MACHINES = ("x86_64", "aarch64", "arm64")
_SHARED = ["-shared", *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else [])]


class CannotCompile(Exception):
    """The engine cannot be compiled on this machine. The message says why."""


def requirements() -> list[str]:
    """The packages that compiling needs here. Where it cannot work, it needs none."""
    try:
        return [*MYPYC, ZIG] if "ziglang" in compiler_variables().get("CC", "") else MYPYC
    except CannotCompile:
        return []


@functools.cache
def compiler_variables() -> dict[str, str]:
    """The environment variables that make setuptools use a compiler that works."""
    if wants_interpreted():
        raise CannotCompile("STEADYFLEET_INTERPRETED is set")
    if sys.implementation.name != "cpython":
        raise CannotCompile("mypyc needs CPython")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise CannotCompile("Python's C headers are absent. Install python3-dev or python3-devel")
    if sys.platform == "win32" or _works(os.environ.get("CC") or sysconfig.get_config_var("CC")):
        return {}
    compiler = next(filter(_works, ("cc", "gcc", "clang")), None) or _zig()
    return {"CC": compiler, "LDSHARED": f"{compiler} {shlex.join(_SHARED)}"}


def _zig() -> str:
    if sys.platform not in _ZIG_SYSTEMS or platform.machine() not in _ZIG_MACHINES:
        raise CannotCompile("there is no C compiler. Install gcc or clang")
    # Zig would otherwise use every instruction of this processor, and a wheel may be copied.
    return shlex.join([sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"])


def _works(compiler: str) -> bool:
    """True if the compiler builds an extension. One may be there without the C library's files."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text("#include <Python.h>\n")
        command = [*shlex.split(compiler), *_SHARED, "-I", sysconfig.get_path("include"), "trial.c"]
        try:
            return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


if __name__ == "__main__":
    print(*requirements(), sep="\n")

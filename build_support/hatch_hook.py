"""Adds the compiled engine to a wheel. Where compiling fails, the wheel has only the source."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).resolve().parent

# A .pth file runs its line as Python starts. The script is run and not imported, so that it cannot
# stand in for the module of another checkout that this Python builds. An earlier commit lacks it.
_AT_START = (
    "import os, runpy; os.path.exists({script!a})"
    " and runpy.run_path({script!a}, run_name='steadyfleet_editable')['install']()\n"
)


class CompileEngine(BuildHookInterface):  # type: ignore[type-arg]
    def dependencies(self) -> list[str]:
        command = [sys.executable, str(HERE / "steadyfleet_toolchain.py")]
        return subprocess.check_output(command, text=True).split()

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._added = tempfile.TemporaryDirectory()
        added = Path(self._added.name)
        if version == "editable":
            self._compile()
            start = added / "steadyfleet_checkout.pth"
            start.write_text(_AT_START.format(script=str(HERE / "steadyfleet_checkout.py")))
            build_data["force_include_editable"][str(start)] = start.name
        elif self._compile(added) and any(added.iterdir()):
            build_data["force_include"][str(added)] = "/"
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._added.cleanup()

    def _compile(self, *destination: Path) -> bool:
        done = subprocess.run([sys.executable, HERE / "steadyfleet_compile.py", *destination])
        if done.returncode:
            self.app.display_warning("steadyfleet will run its engine interpreted, which is slow.")
        return done.returncode == 0

"""Adds the compiled engine to a wheel. Where compiling fails, the wheel has only the source."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).parent

# A .pth file runs its line as Python starts. An earlier commit may lack the module.
_AT_START = (
    "import importlib.util; importlib.util.find_spec('steadyfleet_checkout')"
    " and importlib.import_module('steadyfleet_checkout').install()\n"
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
            (start := added / "steadyfleet_checkout.pth").write_text(_AT_START)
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

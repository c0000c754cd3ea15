"""Running the command as a user does."""

import argparse
import contextlib
import importlib
import io
import os
import subprocess
import sys
from unittest import mock

from steadyfleet_pipeline.cli.main import main

COMMAND = [sys.executable, "-m", "steadyfleet_pipeline"]
INTERPRETED = {"STEADYFLEET_INTERPRETED": "1"}
"""A process with these variables runs the engine from its source, even if it has been compiled."""


def environment(**extra):
    """This process's environment, without the developer's own steadyfleet settings."""
    own = {name for name in os.environ if name.startswith("STEADYFLEET_")} - INTERPRETED.keys()
    return {name: value for name, value in os.environ.items() if name not in own} | extra


def steadyfleet(*words, status=0, stdin=None, env=None, cwd=None, timeout=200):
    """Run a command to its end, and check its exit status and that it shows no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, words)],
        input=stdin or "",
        capture_output=True,
        text=True,
        env=environment(**(env or {})),
        cwd=cwd,
        timeout=timeout,
        check=False,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def in_process(*words, status=0):
    """As `steadyfleet`, without the cost of a new process. Logging and signals are left alone."""
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with (
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
        mock.patch("steadyfleet_pipeline.output.logs.set_up"),
        mock.patch("signal.signal"),
    ):
        found = main(list(map(str, words)))
    assert found == status, stderr.getvalue()
    shown = stdout.buffer.getvalue().decode()
    return subprocess.CompletedProcess(words, found, shown, stderr.getvalue())


def parsed(name, *words):
    """A command's arguments."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"steadyfleet_pipeline.cli.{name}").configure(parser)
    return parser.parse_args(list(map(str, words)))

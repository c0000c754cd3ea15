"""Compiled code has no docstrings, so the core's examples run in an interpreted process."""

import subprocess
import sys

from support.command import INTERPRETED, environment
from support.traces import ROOT


def test_the_examples_in_the_core():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "core"]
    env = environment(**INTERPRETED)
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

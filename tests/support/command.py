"""Running the command as a user does."""

import os
import subprocess
import sys

COMMAND = [sys.executable, "-m", "steadyfleet_pipeline"]


def environment(**extra):
    """This process's environment, without the developer's own steadyfleet settings."""
    return {k: v for k, v in os.environ.items() if not k.startswith("STEADYFLEET_")} | extra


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

"""A child process that cannot outlive us, even when we end by `kill -9`.

The child runs under a small guard, which is this file run as a script. The guard reads a pipe that
only we hold open. However we exit, the system closes that pipe, and the guard kills the child.
Only the standard library may be imported here.
"""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

_KILL = signal.SIGUSR1
"""Asks the guard to kill the child. A SIGKILL would end the guard before it could pass that on."""
_PR_SET_PDEATHSIG = 1


class Child:
    """A running command, with its output appended to `log`, or else on our standard error.

    It has a session of its own, so Ctrl-C reaches only us, and we choose the order of stopping.
    If we die, the folder `scratch` is removed after the child.
    """

    def __init__(
        self,
        command: Sequence[str],
        log: Path | None,
        scratch: Path | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        with log.open("ab") if log else contextlib.nullcontext() as output:
            self._start = output.tell() if output else 0
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(scratch or ""), *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                env=env,
                start_new_session=True,
            )
        assert self._guard.stdout
        with self._guard.stdout:
            self.pid = int(self._guard.stdout.readline() or self._guard.pid)

    def status(self) -> int | None:
        """The exit status, or None while it runs. A signal gives 128 plus its number."""
        return self._guard.poll()

    def output(self) -> str:
        """The child's standard output and standard error so far."""
        assert self.log
        with self.log.open("rb") as file:
            file.seek(self._start)
            return file.read().decode(errors="replace")

    def wait(self, seconds: float | None = None) -> int:
        """Wait for the child to exit, and return the exit status."""
        status = self._guard.wait(seconds)
        assert self._guard.stdin
        self._guard.stdin.close()
        return status

    def stop(self, timeout: float = 30) -> int:
        """Send SIGTERM, and kill the child if it has not exited within `timeout` seconds."""
        self._guard.send_signal(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(timeout)
        return self.kill()

    def kill(self) -> int:
        """Kill the child with SIGKILL, and return the exit status."""
        self._guard.send_signal(_KILL)
        return self.wait()


def _die_with_guard() -> None:
    # Linux can also kill the child when the guard itself is killed.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _guard(scratch: str, command: Sequence[str]) -> int:
    try:
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=sys.stderr, preexec_fn=_die_with_guard
        )
    except OSError as error:
        print(f"{command[0]}: {error.strerror}", file=sys.stderr)
        return 127
    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    signal.signal(_KILL, lambda *_: child.kill())
    orphaned = threading.Event()

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        orphaned.set()
        child.kill()

    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), b"%d\n" % child.pid)
    status = child.wait()
    if orphaned.is_set() and scratch:
        shutil.rmtree(scratch, ignore_errors=True)
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    raise SystemExit(_guard(sys.argv[1], sys.argv[2:]))

"""One child process of `up`: starting it again, and asking it for its pages."""

import logging
import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.http_client import NoAnswer, Request
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, Broker
from steadyfleet_pipeline.output.http import TEXT, Answer

log = logging.getLogger(__name__)

FIRST_DELAY_SECONDS, MAX_DELAY_SECONDS = 1.0, 30.0
STABLE_SECONDS = 60
"""After running for this long, a part that ends gets the first delay again."""
START_SECONDS = 30
"""A part with no health check is taken to have started after this long."""
PAGE_SECONDS = 3
MAX_PAGE_BYTES = 64 << 20


class Part(ABC):
    """The main thread starts and stops it. The HTTP thread calls only `problem` and `page`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.restarts = 0
        self._child: Child | None = None
        self._launched_at = self._launch_at = 0.0
        self._delay = FIRST_DELAY_SECONDS

    def keep_running(self) -> None:
        """Launch it when that is due, and notice when it has ended. Call this often."""
        now = time.monotonic()
        if self._child is None:
            if now >= self._launch_at:
                self._launched_at = now
                try:
                    self._child = self._launch()
                except Failure as failure:
                    self._launch_later(f"cannot start: {str(failure).rstrip('.')}")
        elif self._child.status() is not None:
            status, self._child = self._child.wait(), None
            self._launch_later(self._ending(status))

    def stop(self) -> None:
        if self._child:
            self._child.stop()

    def problem(self, check: str) -> str | None:
        """Why it fails the check /healthz or /readyz, or None if it passes."""
        return "is not running" if self._child is None else self._own_problem(check)

    def page(self, target: str) -> Answer | None:
        """One of its pages, or None if it serves none or does not answer."""
        return None

    def _launch_later(self, what_happened: str) -> None:
        if time.monotonic() - self._launched_at > STABLE_SECONDS:
            self._delay = FIRST_DELAY_SECONDS
        log.error("%s %s. It starts again in %g s.", self.name, what_happened, self._delay)
        self._launch_at = time.monotonic() + self._delay
        self._delay = min(2 * self._delay, MAX_DELAY_SECONDS)
        self.restarts += 1

    @abstractmethod
    def _launch(self) -> Child: ...

    @abstractmethod
    def _ending(self, status: int) -> str:
        """Words for the log. Raises Failure if starting it again would not help."""

    @abstractmethod
    def _own_problem(self, check: str) -> str | None: ...


class BrokerPart(Part):
    """The embedded broker, which has been started already."""

    def __init__(self, broker: Broker) -> None:
        super().__init__("kafka")
        self._broker, self._child = broker, broker.process

    def _launch(self) -> Child:
        return self._broker.launch()

    def _ending(self, status: int) -> str:
        reason = "" if status > 128 else f" ({self._broker.last_error_line()})"
        return _ended_with(status) + reason

    def _own_problem(self, check: str) -> str | None:
        return "is starting" if check == "/readyz" and not self._broker.has_started() else None


class CommandPart(Part):
    """A steadyfleet command. `address` is where it serves /healthz, /readyz and /metrics."""

    def __init__(self, name: str, flags: Sequence[str], address: tuple[str, int] | None) -> None:
        super().__init__(name)
        self.flags, self._address = flags, address
        self._has_started = False

    def keep_running(self) -> None:
        super().keep_running()
        if not self._has_started and self._child:
            waited = time.monotonic() - self._launched_at > START_SECONDS
            self._has_started = self.problem("/readyz") is None if self._address else waited

    def page(self, target: str) -> Answer | None:
        if self._address is None:
            return None
        host, port = self._address
        host = {"0.0.0.0": HOST, "::": "::1"}.get(host, host)
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        try:
            found = Request(url + target, PAGE_SECONDS, MAX_PAGE_BYTES).send_blocking()
        except NoAnswer:
            return None
        return Answer(found.status, found.headers.get("Content-Type", TEXT), found.body)

    def _launch(self) -> Child:
        # -P keeps a file in the working directory from taking the place of a library.
        command = [sys.executable, "-P", "-m", "steadyfleet_pipeline", self.name, *self.flags]
        return Child(command, log=None, env=os.environ | {"PYTHONUNBUFFERED": "1"})

    def _ending(self, status: int) -> str:
        if not self._has_started and status in (Failure.status, UsageError.status):
            kind = UsageError if status == UsageError.status else Failure
            raise kind(f"{self.name} did not start, so all was stopped. Its message is above.")
        return _ended_with(status)

    def _own_problem(self, check: str) -> str | None:
        if self._address is None:
            return None
        if (answer := self.page(check)) is None:
            return "does not answer"
        return None if answer.status == 200 else answer.body.decode(errors="replace").strip()


def _ended_with(status: int) -> str:
    return f"was ended by signal {status - 128}" if status > 128 else f"exited with {status}"

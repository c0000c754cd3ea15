"""Telling a silent partition from one that we could not hear."""

from dataclasses import dataclass

QUIET_MS = 500
BREAK_MS = 2000
"""A longer wait for the broker's answer is an outage, or this process was frozen."""
STEADY_MS = 10_000
"""After a break, producers get this long to reconnect before silence counts as no demand."""


@dataclass(slots=True)
class Ear:
    """Listens to one partition. All times are those of the broker's answers."""

    heard: int = 0
    _listening_since: int = 0
    _empty_since: int | None = None

    def hear(self, answered: int, nothing_new: bool) -> None:
        if abs(answered - self.heard) > BREAK_MS:
            self._listening_since, self._empty_since = answered, None
        self.heard = answered
        if not nothing_new:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = answered

    def quiet(self, now: int) -> bool:
        since, fresh = self._empty_since, abs(now - self.heard) <= BREAK_MS
        return since is not None and self.heard - since >= QUIET_MS and fresh

    def steady(self) -> bool:
        return self.heard - self._listening_since >= STEADY_MS

"""Telling a silent partition from one that we could not hear."""

from dataclasses import dataclass

QUIET_MS = 500
BREAK_MS = 2000
"""A longer wait for the broker's answer is an outage, or this process was frozen."""
STEADY_MS = 10_000
"""After a break, producers get this long to reconnect before silence counts as no demand."""


@dataclass(slots=True)
class Ear:
    """Listens to one partition. All times are those of the broker's answers.

    Quiet means no requests, not no records: a partition of which a filter leaves nothing has no
    watermark, and would hold the others back for good.
    """

    heard: int = 0
    _listening_since: int = 0
    _empty_since: int = 0
    _caught_up: bool = False

    def hear(self, answered: int, requests: int, caught_up: bool) -> None:
        if abs(answered - self.heard) > BREAK_MS:
            self._listening_since = self._empty_since = answered
        if requests:
            self._empty_since = answered
        self.heard, self._caught_up = answered, caught_up

    def quiet(self, now: int) -> bool:
        fresh = abs(now - self.heard) <= BREAK_MS
        return self._caught_up and fresh and self.heard - self._empty_since >= QUIET_MS

    def steady(self) -> bool:
        return self.heard - self._listening_since >= STEADY_MS

"""Telling requests whose stamps always lag the fleet's clock from a backlog that comes late once.

Put into its own slot, a sender's steady lag would leave the latest slots empty, and its nodes would
seem to have gone quiet. So such a request takes the fleet's clock as its timestamp. A backlog keeps
its own timestamps, because at the fleet's clock it would look like a burst.

A backlog's lag falls as it is read, and a steady lag does not. That is how the two are told apart.
"""

from typing import Any, Final

from steadyfleet._durations import HOUR, MINUTE, SECOND
from steadyfleet._limits import NO_CLOCK

_SOONEST: Final = 2
_LATEST: Final = 5
"""A lag is steady if it is seen again between this many minutes later."""
_TOLERANCE: Final = 30 * SECOND
"""It may have fallen by this much."""
_FEW: Final = 2
"""This many requests in a minute are too few to be a backlog."""
_HALF_LIFE: Final = 6 * HOUR // MINUTE


class _FadingLag:
    """The largest of some lags, which halves every few hours."""

    def __init__(self) -> None:
        self.minute = self.lag = 0

    def at(self, minute: int) -> int:
        return self.lag and self.lag >> (minute - self.minute) // _HALF_LIFE

    def add(self, minute: int, lag: int) -> None:
        if lag >= self.at(minute):
            self.minute, self.lag = minute, lag


class Lags:
    def __init__(self) -> None:
        self._first_minute = NO_CLOCK
        self.young_until = self._last_request = NO_CLOCK
        """Until then, the fleet's first minutes can begin anew. The engine calls `note_request`."""
        self._steady, self._occasional = _FadingLag(), _FadingLag()
        """Requests that lag only now and then count as made now too, but only a few in a minute."""
        self._minute, self._largest, self._let_through = NO_CLOCK, 0, 0
        """The last minute with a lag, its largest lag, and its occasional requests."""
        self._earlier: list[tuple[int, int]] = []
        """The largest lag of each of the last few minutes before that."""

    def start(self, now: int, max_lag: int) -> None:
        if self._first_minute == NO_CLOCK:
            self._first_minute, self._last_request = now // MINUTE, now
            self.young_until = now + max_lag + MINUTE

    def note_request(self, now: int) -> None:
        """If a lagging sender has started the clock, the first minutes begin when that jumps."""
        was_early = self._last_request // MINUTE <= self._first_minute + _SOONEST
        if was_early and now - self._last_request > MINUTE:
            self._first_minute = now // MINUTE
        self._last_request = now

    def counts_as_now(self, lag: int, now: int, max_lag: int, is_sum: bool) -> bool:
        """Note a request that is behind the clock."""
        if lag > max_lag:
            return False
        minute = now // MINUTE
        if minute != self._minute:
            self._begin(minute)
        if lag > self._largest:
            self._largest = lag
            for then, largest in self._earlier:
                if minute - then >= _SOONEST and lag >= largest - _TOLERANCE:
                    self._steady.add(minute, largest)
        # Requests from the fleet's first minutes are the first to show how long their lag is.
        is_early = (now - lag) // MINUTE <= self._first_minute + _SOONEST
        if is_early or lag <= 2 * self._steady.at(minute):
            return True
        if is_sum or self._let_through >= _FEW or lag > 2 * self._occasional.at(minute):
            return False
        self._let_through += 1
        return True

    def save(self) -> dict[str, Any]:
        return {
            "first_minute": self._first_minute,
            "young": [self.young_until, self._last_request],
            "steady": [self._steady.minute, self._steady.lag],
            "occasional": [self._occasional.minute, self._occasional.lag],
            "last": [self._minute, self._largest, self._let_through],
            "earlier": self._earlier,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._first_minute = state["first_minute"]
        self.young_until, self._last_request = state.get("young", (NO_CLOCK, NO_CLOCK))
        self._steady.minute, self._steady.lag = state["steady"]
        self._occasional.minute, self._occasional.lag = state["occasional"]
        self._minute, self._largest, self._let_through = state["last"]
        self._earlier = [(minute, lag) for minute, lag in state["earlier"]]

    def _begin(self, minute: int) -> None:
        if self._largest:
            self._earlier.append((self._minute, self._largest))
        for then, largest in self._earlier:
            if self._minute - then < _SOONEST <= minute - then:
                self._occasional.add(then, largest)
        self._earlier = [each for each in self._earlier if minute - each[0] <= _LATEST]
        self._minute, self._largest, self._let_through = minute, 0, 0

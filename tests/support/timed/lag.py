"""Which late requests count as made now."""

from collections import Counter

from support.timed.options import MINUTE, SECOND


def faded(sightings, minute):
    """The largest of these (minute, lag), where each halves every six hours."""
    seen_at = usual = 0
    for then, lag in sightings:
        if lag >= (usual and usual // 2 ** ((then - seen_at) // 360)):
            seen_at, usual = then, lag
    return usual and usual // 2 ** ((minute - seen_at) // 360)


class Lag:
    def __init__(self, max_lag, takes_sums):
        self.max_lag, self.takes_sums = max_lag, takes_sums
        self.largest, self.repeated, self.let_through = {}, [], Counter()
        """The largest lag of each minute, the lags that came again, and the occasional requests."""
        self.began = self.last = None
        """When the fleet's first minutes began, and the clock at the last request."""

    def time_of(self, time, now, started):
        if self.began is None:
            self.began = self.last = started
        has_jumped = now > self.last + MINUTE and self.last // MINUTE <= self.began // MINUTE + 2
        if has_jumped and now < started + self.max_lag + MINUTE:
            self.began = now
        self.last = now
        lag, minute = now - time, now // MINUTE
        if not 0 < lag <= self.max_lag:
            return time
        self.largest[minute] = max(self.largest.get(minute, 0), lag)
        for earlier in range(minute - 5, minute - 1):
            if earlier in self.largest and lag >= self.largest[earlier] - 30 * SECOND:
                self.repeated.append((minute, self.largest[earlier]))
        if time // MINUTE <= self.began // MINUTE + 2 or lag <= 2 * faded(self.repeated, minute):
            return now
        seen = [(then, largest) for then, largest in self.largest.items() if then <= minute - 2]
        if lag <= 2 * faded(seen, minute) and not self.takes_sums:
            self.let_through[minute] += 1
            return now if self.let_through[minute] <= 2 else time
        return time

"""Noticing inside a slot that a node's traffic has jumped far beyond its noise."""

import math
from typing import Final

from steadyfleet._engine.demand.noise import upper_limit

_DEVIATIONS: Final = 6.0
"""A count that is this many standard deviations above the forecast is a jump."""
STORED: Final = ("threshold", "measure_above", "periods", "first_count", "last_count", "rate")


class Jump:
    """A node that has jumped is expected to get at least its count so far in a slot.

    In a long slot the count grows too slowly for that to meet a launch. So the node's rate is also
    measured, in periods of a minute or so. If it is still a jump after two periods and has not
    fallen off, it is extrapolated to a whole slot. A single burst is never extrapolated.
    """

    def __init__(self, noise: float) -> None:
        self.threshold = self.measure_above = upper_limit(0.0, noise, _DEVIATIONS)
        self.periods = -1
        """Whole periods measured, or −1 while the node is not being measured."""
        self.first_count = self.last_count = 0.0
        self.rate = 0.0
        """The extrapolated requests per slot, or 0."""

    def open_slot(self, expected: float, noise: float) -> None:
        self.threshold = self.measure_above = upper_limit(expected, noise, _DEVIATIONS)
        self.periods, self.rate = -1, 0.0

    def level(self, count: float) -> float:
        """The least that the node is expected to get in a slot, given its count."""
        return max(self.rate, count if count > self.threshold else 0.0)

    def check(self, count: float, expected: float, noise: float, share_of_slot: float) -> None:
        """End a period, which is this share of a slot."""
        total, latest = count - self.first_count, count - self.last_count
        self.periods, self.last_count, self.rate = self.periods + 1, count, 0.0
        share = self.periods * share_of_slot
        if self.periods == 0:
            self.first_count, self.measure_above = count, math.inf
        elif 2 * latest * self.periods <= total:
            self.periods, self.measure_above = -1, count + upper_limit(0.0, noise, _DEVIATIONS)
        elif self.periods >= 2 and total > upper_limit(expected * share, noise, _DEVIATIONS):
            self.rate = total / share

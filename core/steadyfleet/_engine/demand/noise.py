"""Each node's noise: the variance of a slot's arrivals, divided by their mean.

It is 1 for independent requests of weight 1, and far more for heavy or bursty ones. It is learned
from the forecast's own misses, so it needs no knowledge of what a row or a weight stands for.
"""

import math
from typing import Final

_HALF_LIFE: Final = 16
"""In intervals, or in slots where a slot is longer."""
_MOST_GROWTH: Final = 9
"""For the usual noise, a slot's squared miss counts as at most this many times the usual one."""
_MOST_SHARE: Final = 1 / 8
"""Such a slot also counts for at most this share of the slots before it."""
_TINY: Final = 1e-100


def upper_limit(expected: float, noise: float, deviations: float) -> float:
    """The arrivals that are this many standard deviations above the expected ones.

    The variance is taken as the noise times the mean of the two, so it is above 0 even where
    nothing was expected.
    """
    reach = noise * (deviations * deviations / 4)
    return expected + reach + math.sqrt(reach * (reach + 4 * expected))


def is_outlier(one: float, other: float, noise: float, deviations: float) -> bool:
    """True if two counts differ by more than this many standard deviations."""
    return (one - other) * (one - other) > (deviations * deviations / 2) * noise * (one + other)


def noise_fade(slots_per_interval: float) -> float:
    return math.pow(0.5, 1 / (_HALF_LIFE * max(slots_per_interval, 1.0)))


class Noise:
    """Fading sums of (arrivals − forecast)² and of (arrivals + forecast) / 2, and their ratio.

    It is that of one node, or of a whole fleet, which stands for the nodes with no history.
    """

    def __init__(self, full: float = 1.0, usual: float = 1.0) -> None:
        self.full = full
        """φ, for a demand per interval. Every miss counts in full."""
        self.usual = usual
        """The noise of a slot, which one spike hardly raises. Profiles find outliers by it."""
        self.misses = self.levels = self.usual_misses = self.usual_levels = 0.0

    def fade(self, by: float) -> None:
        self.misses *= by
        self.levels *= by
        self.usual_misses *= by
        self.usual_levels *= by

    def learn(self, arrived: float, expected: float, slots: int, limits_spikes: bool) -> None:
        """Add so many slots, each with these arrivals."""
        miss, level = (arrived - expected) * (arrived - expected), (arrived + expected) / 2
        self.misses += slots * miss
        self.levels += slots * level
        most = _MOST_GROWTH * self.usual
        if limits_spikes and miss > most * level:
            if self.usual_levels > _TINY:
                level = min(level, self.usual_levels * _MOST_SHARE)
            miss = most * level
        self.usual_misses += slots * miss
        self.usual_levels += slots * level

    def add(self, other: "Noise") -> None:
        self.misses += other.misses
        self.levels += other.levels
        self.usual_misses += other.usual_misses
        self.usual_levels += other.usual_levels

    def update(self, per_interval: float, otherwise: "Noise") -> None:
        """Work out the ratios. A slot that is longer than the interval measures more precisely."""
        self.full, self.usual = otherwise.full, otherwise.usual
        if self.levels > _TINY:
            self.full = max(self.misses / self.levels * per_interval, 1.0)
        if self.usual_levels > _TINY:
            self.usual = max(self.usual_misses / self.usual_levels, 1.0)


STORED: Final = ("full", "usual", "misses", "levels", "usual_misses", "usual_levels")

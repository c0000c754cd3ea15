"""What counters and histograms gained from sample to sample."""

import math
from collections.abc import Collection, Hashable

_APART_SECONDS = 60
"""A new copy that begins this long after the others' last sample is compared with that."""


class Total:
    """One counter of one process, which several servers may each have scraped."""

    __slots__ = ("_highest", "_latest", "_reset_at", "time")

    def __init__(self) -> None:
        self.time = 0.0
        self._highest = self._reset_at = 0.0
        self._latest: dict[Hashable, tuple[float, float]] = {}

    def gain(self, time: float, value: float, copy: Hashable = ()) -> float:
        """What a sample adds to those before it. The first adds its whole value.

        Copies are not scraped in the order of their timestamps, so only a fall within one copy is
        a reset, and each reset is taken once.

        >>> total = Total()
        >>> samples = [(1, 5, "a"), (2, 9, "b"), (3, 8, "a"), (4, 2, "b"), (5, 3, "a"), (5, 3, "a")]
        >>> [total.gain(*sample) for sample in samples]
        [5.0, 4, 0, 2.0, 1, 0]
        """
        follows_on = time > self.time + _APART_SECONDS
        before, earlier = self._latest.get(copy) or (self.time, self._highest * follows_on)
        if (time <= before and copy in self._latest) or not 0 <= value < math.inf:
            return 0
        self._latest[copy], self.time = (time, value), time
        if value < earlier and before >= self._reset_at:
            self._highest, self._reset_at = 0.0, time
        if value <= self._highest or time < self._reset_at:
            return 0
        gain, self._highest = value - self._highest, value
        return gain


def weights_for_above(limit: float, bounds: Collection[float]) -> dict[float, float]:
    """Factors for a histogram's buckets, by their bounds, whose sum is the count above a limit.

    Values are taken to be spread evenly within a bucket, as `histogram_quantile` takes them.

    >>> weights_for_above(2, [1, 5, math.inf])
    {1: -0.75, 5: -0.25, inf: 1.0}
    """
    below = max((bound for bound in bounds if bound <= limit), default=0.0)
    above = min((bound for bound in bounds if bound > limit), default=math.inf)
    share = (limit - below) / (above - below)
    return {below: share - 1, above: -share, math.inf: 1.0}

"""Tells a change that has lasted from one that may be taken back. Time is passed in."""

from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

T = TypeVar("T")
MIN_GAP_S = 2.0
"""Longer than the pause between two rounds while something is being confirmed."""


class Recent(Generic[T]):
    """The values that something has had in the last `seconds`."""

    def __init__(self, seconds: float, first: T) -> None:
        self._seconds, self._latest = seconds, first
        self._replaced: deque[tuple[float, T]] = deque()

    def update(self, value: T, now: float) -> list[T]:
        """Take the present value, and return the recent ones with it."""
        if value != self._latest:
            self._replaced.append((now, self._latest))
            self._latest = value
        while self._replaced and now - self._replaced[0][0] >= self._seconds:
            self._replaced.popleft()
        return [*(each for _, each in self._replaced), value]


def is_gap(seconds: float, confirm: float) -> bool:
    """Whether answers this far apart say nothing of the time between them, as after a freeze."""
    return seconds >= max(confirm, MIN_GAP_S)


def lasting(present: int, recent: Sequence[int]) -> int:
    """Move a number only as far as all of the recent values agree.

    >>> lasting(8, [0, 8]), lasting(8, [4, 6]), lasting(8, [12, 9])
    (8, 6, 9)
    """
    return min(max(present, min(recent)), max(recent))

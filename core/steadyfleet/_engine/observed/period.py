"""What happened at a node between two observations, and fading means of that."""

import math


class Period:
    """Observations that come in quick succession are added up into one period."""

    def __init__(self) -> None:
        self.length = 0
        self.served = 0.0
        self.finished = self.failed = self.slow = 0
        self.growth = 0
        """By how many the waiting and running requests have grown."""
        self.running_time = 0.0
        """The milliseconds for which requests ran, added up."""
        self.had_room = False
        """At some observation, or at the start, no queue had formed."""
        self.was_uneven = False
        """The number of ready replicas changed."""


class Ratio:
    """A fading sum of amounts over a fading sum of something else, such as time."""

    def __init__(self) -> None:
        self.top = self.bottom = 0.0

    def add(self, top: float, bottom: float, half_life: float) -> None:
        """The half-life is in the unit of `bottom`."""
        left = math.pow(0.5, bottom / half_life)
        self.top, self.bottom = self.top * left + top, self.bottom * left + bottom

    def value(self, otherwise: float = 0.0) -> float:
        return self.top / self.bottom if self.bottom else otherwise

    def clear(self) -> None:
        self.top = self.bottom = 0.0

"""`window:1h`: the rate over a sliding window."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet._demand.slots import Rate
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names

_FEWEST_SLOTS = 12
_MOST_SLOTS = 60


class Window(Rate):
    """The window slides by one interval, but in no fewer than 12 steps and no more than 60."""

    STATE: ClassVar[Names] = ("ring",)

    def __init__(self, rule: Rule) -> None:
        slots = min(max(rule.span_ms // rule.interval_ms, _FEWEST_SLOTS), _MOST_SLOTS)
        super().__init__(rule, rule.span_ms // slots, memory=slots, patience=slots - 1)
        self.ring: Floats = np.zeros((slots, 0))
        """The closed slots of the window. Slot s is row s modulo their number."""
        self.step = self._factor(0)

    def keep(self, nodes: Ints) -> None:
        self.ring = padded(self.ring, len(self.count)).take(nodes, axis=1)
        super().keep(nodes)

    def _absorb(self, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        self.ring = padded(self.ring, len(self.count))
        np.add.at(self.ring, ((self.slot - ages) % len(self.ring), nodes), weights)
        return np.ones(len(nodes))

    def _close(self, slot: int, arrived: Floats, watched: float) -> None:
        self.ring = padded(self.ring, len(arrived))
        for past in range(max(slot, self.slot - len(self.ring)), self.slot):
            self.ring[past % len(self.ring)] = arrived if past == slot else 0

    def _estimate(self, lead: int, leads: Mapping[int, int]) -> None:
        assert self.born is not None
        watched = self.slot - self.born / self.width
        oldest = self.slot % len(self.ring)
        staying = self.ring[:oldest].sum(axis=0) + self.ring[oldest + 1 :].sum(axis=0)
        self.floor = (staying + self.ring[oldest]) * self._factor(watched)
        self.step = self._factor(watched + 1)
        self.base = staying * self.step

    def _factor(self, watched: float) -> float:
        """From a count over the window to a rate. Less than an interval is never extrapolated."""
        return self.scale / min(max(watched, self.scale), len(self.ring))

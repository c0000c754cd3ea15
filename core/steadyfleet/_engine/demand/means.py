"""Exponentially weighted means of a node's traffic, in requests per slot."""

import math
from typing import Any

from librt.vecs import vec

from steadyfleet._engine.demand.rate import Edge, Traffic


class Means:
    """One mean for each half-life, whose sums are a node's `sums`. 0 gives the last slot alone."""

    def __init__(self, half_lives: list[float], fewest_slots: float) -> None:
        """Half-lives are in slots. A young mean is taken over `fewest_slots`, not extrapolated."""
        self.fades = vec[float]([math.pow(0.5, 1 / life) if life else 0.0 for life in half_lives])
        self._fewest = vec[float]([min(fewest_slots, 1 / (1 - fade)) for fade in self.fades])
        self._slots_seen = vec[float]([0.0] * len(half_lives))
        self._left = vec[float]([1.0] * len(half_lives))
        """What is left of each sum after the empty slots of this edge."""
        self.steps = vec[float]([0.0] * len(half_lives))
        """By how much one more request in the open slot will raise each mean."""
        self._shares = vec[float]([0.0] * len(half_lives))
        self._update()

    def begin_edge(self, edge: Edge) -> None:
        for row, fade in enumerate(self.fades):
            self._left[row] = left = math.pow(fade, edge.empty) if edge.empty else 1.0
            seen = self._slots_seen[row] * fade + edge.observed
            self._slots_seen[row] = seen * left + (1 - left) / (1 - fade)
        self._update()

    def add(self, traffic: Traffic, last_value: float) -> None:
        """Add what has arrived. The last mean takes `last_value` instead."""
        sums, fades, left = traffic.sums, self.fades, self._left
        for row in range(len(sums)):
            value = traffic.arrived if row + 1 < len(sums) else last_value
            sums[row] = (sums[row] * fades[row] + value) * left[row]

    def add_empty(self, traffic: Traffic, slots: int) -> None:
        for row, fade in enumerate(self.fades):
            traffic.sums[row] *= math.pow(fade, slots)

    def add_late(self, traffic: Traffic, weight: float, age: int) -> None:
        for row, fade in enumerate(self.fades):
            traffic.sums[row] += weight * math.pow(fade, age - 1)

    def mean(self, traffic: Traffic, row: int) -> float:
        return traffic.sums[row] * self._shares[row]

    def save(self) -> Any:
        return list(self._slots_seen)

    def restore(self, state: Any) -> None:
        self._slots_seen = vec[float](state)
        self._update()

    def _update(self) -> None:
        for row, seen in enumerate(self._slots_seen):
            self._shares[row] = 1 / max(seen, self._fewest[row])
            self.steps[row] = 1 / max(seen * self.fades[row] + 1, self._fewest[row])

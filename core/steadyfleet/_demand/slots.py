"""Event time in slots: what all timed models share."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from steadyfleet._arrays import ALL, Floats, Index, Ints, padded
from steadyfleet._demand.tally import Tally
from steadyfleet._requests import Requests
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.units import HOUR, WEEK
from steadyfleet._snapshot import Names

_NOISE_MEMORY = 0.5 ** (1 / 64)
"""φ has a half-life of 64 slots."""


class Timed(Tally):
    """Demand with a clock. Slots are counted from the Unix epoch."""

    STATE: ClassVar[Names] = ("born", "slot", "silent", "seen", "noise", "moments", "fresh")

    def __init__(self, rule: Rule, width: int, memory: int) -> None:
        super().__init__(rule)
        self.width = width
        """A slot's length in milliseconds."""
        self.memory = memory
        """A node that has had no request for this many slots may be forgotten."""
        self.born: int | None = None
        """The time of the first request."""
        self.slot = 0
        self.silent = 0
        """Slots begun since the last request."""
        self.seen: Ints = np.zeros(0, np.int64)
        self.moments = [0.0, 0.0]
        """Σ weight and Σ weight² of closed slots, fading."""
        self.fresh = [0.0, 0.0, 0.0]
        """This slot's requests of weight 1, and Σ weight and Σ weight² of its others."""

    def grow(self, size: int) -> None:
        super().grow(size)
        self.seen = padded(self.seen, size, self.slot)

    def keep(self, nodes: Ints) -> None:
        """Forget all other nodes."""
        self.count, self.seen = self.count[nodes], self.seen[nodes]

    def idle(self) -> Ints:
        return (self.seen < self.slot - self.memory).nonzero()[0]

    def next_edge(self) -> int:
        """When the demand is next recomputed, unless a request comes first.

        Edges thin out in a silence, to an eighth of its length. They are at most an hour apart for
        a week, so that a rush is still met, and then double, so that years take a few dozen more.
        """
        if self.silent * self.width > WEEK:
            stride = max(self.silent, 1)
        else:
            stride = max(1, min(self.silent // 8, HOUR // self.width))
        return (self.slot // stride + 1) * stride * self.width

    def too_late(self, requests: Requests) -> NDArray[np.bool_]:
        """Which of these requests are behind the clock by so much that they no longer count."""
        raise NotImplementedError

    def weigh(self, size: int, weights: Floats | None) -> None:
        """Note the sizes of requests that have come, for φ."""
        others = np.zeros(0) if weights is None else weights[weights != 1]
        self.fresh[0] += size - len(others)
        if len(others := others[others > 0]):
            for place, values in ((1, others), (2, others * others)):
                in_order = np.concatenate(([self.fresh[place]], values)).cumsum()
                self.fresh[place] = float(in_order[-1])

    def turn(self, slot: int, lead: int, leads: Mapping[int, int]) -> None:
        """Close the open slot and the empty ones after it, and open `slot`.

        Forecasts look `lead` milliseconds ahead, or as far as `leads` says for a node.
        """
        passed = slot - self.slot
        self.seen[self.count > 0] = self.slot
        ones, *sums = self.fresh
        if ones or sums[0]:
            self.moments = [
                old * _NOISE_MEMORY + ones + new
                for old, new in zip(self.moments, sums, strict=True)
            ]
            self.noise = self.moments[1] / self.moments[0]
            self.fresh = [0.0, 0.0, 0.0]
        self.slot = slot
        self.silent += passed


class Rate(Timed):
    """Demand as requests per interval.

    Inside a slot, y = max(floor, base + step · count). The floor is the estimate made at the edge,
    which already expects the usual traffic. So y rises only when a node gets more than that, and
    steady traffic gives a steady y instead of a sawtooth.
    """

    STATE: ClassVar[Names] = ("floor", "base", "step", "borrowed")

    def __init__(self, rule: Rule, width: int, memory: int, patience: int) -> None:
        super().__init__(rule, width, memory)
        self.patience = patience
        """A request that is more slots late than this no longer counts."""
        self.scale = rule.interval_ms / width
        """Slots in an interval."""
        self.floor: Floats = np.zeros(0)
        self.base: Floats = np.zeros(0)
        self.step = 1.0
        self.borrowed: Floats = np.zeros(0)
        """The part of the count that late requests added, which earlier slots already hold."""

    def grow(self, size: int) -> None:
        super().grow(size)
        self.floor, self.base = padded(self.floor, size), padded(self.base, size)
        self.borrowed = padded(self.borrowed, size)

    def keep(self, nodes: Ints) -> None:
        super().keep(nodes)
        self.floor, self.base = self.floor[nodes], self.base[nodes]
        self.borrowed = self.borrowed[nodes]

    def level(self, count: Floats, at: Index = ALL) -> Floats:
        return np.maximum(self.floor[at], self.base[at] + self.step * count)

    def too_late(self, requests: Requests) -> NDArray[np.bool_]:
        assert requests.times is not None
        return requests.times < (self.slot - self.patience) * self.width

    def backdate(self, requests: Requests) -> Floats | None:
        """Put late requests in their own slots. Returns the weights with which all count now."""
        assert requests.times is not None
        late = (requests.times < self.slot * self.width).nonzero()[0]
        if not len(late):
            return requests.weights
        weights = np.ones(len(requests)) if requests.weights is None else requests.weights.copy()
        nodes, ages = requests.nodes[late], self.slot - requests.times[late] // self.width
        weights[late] *= self._absorb(nodes, weights[late], ages)
        np.add.at(self.borrowed, nodes, weights[late])
        return weights

    def turn(self, slot: int, lead: int, leads: Mapping[int, int]) -> None:
        assert self.born is not None
        closed = self.slot
        super().turn(slot, lead, leads)
        arrived = np.maximum(self.count - self.borrowed, 0)
        self.count, self.borrowed = np.zeros(len(arrived)), np.zeros(len(arrived))
        # The first slot was watched only from the first request on.
        self._close(closed, arrived, min(1.0, closed + 1 - self.born / self.width))
        self._estimate(lead, leads)

    def _absorb(self, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        """Add late requests to the history, and tell what share of each is still felt."""
        raise NotImplementedError

    def _close(self, slot: int, arrived: Floats, watched: float) -> None:
        """Add a slot to the history. Those between it and `self.slot` were empty."""
        raise NotImplementedError

    def _estimate(self, lead: int, leads: Mapping[int, int]) -> None:
        """Set the floor, the base and the step for the open slot."""
        raise NotImplementedError

"""`inflight`: requests begun and not ended."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from steadyfleet._arrays import Floats, Ints
from steadyfleet._demand.slots import Timed
from steadyfleet._limits import MAX_IN_FLIGHT
from steadyfleet._requests import Requests
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names

_IDLE_INTERVALS = 64
_RESIDUE = 1e-9


class InFlight(Timed):
    """An end is a step like any other, with a negative weight, so y is exact at every instant."""

    STATE: ClassVar[Names] = ("end_times", "end_nodes", "end_weights")

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule, rule.interval_ms, _IDLE_INTERVALS)
        self.end_times: Ints = np.zeros(0, np.int64)
        """Sorted. Ends at the same time are in the order of their beginnings."""
        self.end_nodes: Ints = np.zeros(0, np.int64)
        self.end_weights: Floats = np.zeros(0)

    def keep(self, nodes: Ints) -> None:
        renumbered = np.full(len(self.count), -1)
        renumbered[nodes] = np.arange(len(nodes))
        self.end_nodes = renumbered[self.end_nodes]
        self._select((self.end_nodes >= 0).nonzero()[0])
        super().keep(nodes)

    def too_late(self, requests: Requests) -> NDArray[np.bool_]:
        times, clock, durations = requests.times, requests.clock, requests.durations
        if times is None or clock is None or durations is None:
            return np.zeros(len(requests), bool)
        return (durations >= 0) & (times + np.maximum(durations, 1) <= clock)

    def with_ends(
        self, requests: Requests, until: int
    ) -> tuple[Ints, Floats, Ints, NDArray[np.bool_]]:
        """Merge requests with the ends up to a time, an end first where their times are equal.

        Returns the nodes, weights and times of all these steps, and which of them are requests.
        """
        assert requests.times is not None and requests.clock is not None
        weights = np.ones(len(requests)) if requests.weights is None else requests.weights
        if requests.durations is not None:
            ending = ((requests.durations >= 0) & (weights > 0)).nonzero()[0]
            ends = requests.times[ending] + np.maximum(requests.durations[ending], 1)
            self._expect(ends, requests.nodes[ending], -weights[ending])
        end_times, end_nodes, end_weights = self.take_ends(until)
        times = np.concatenate((end_times, requests.clock))
        order = times.argsort(kind="stable")
        nodes = np.concatenate((end_nodes, requests.nodes))[order]
        steps = np.concatenate((end_weights, weights))[order]
        return nodes, steps, times[order], order >= len(end_times)

    def take_ends(self, until: int) -> tuple[Ints, Ints, Floats]:
        """Remove and return the times, nodes and (negative) weights of the ends up to a time."""
        due = int(self.end_times.searchsorted(until, side="right"))
        taken = self.end_times[:due], self.end_nodes[:due], self.end_weights[:due]
        self._select(slice(due, None))
        return taken

    def turn(self, slot: int, lead: int, leads: Mapping[int, int]) -> None:
        super().turn(slot, lead, leads)
        # What rounding leaves of fractional weights. The noise is about the size of the largest.
        self.count[self.count < max(_RESIDUE, self.noise * 2.0**-50)] = 0
        grain = 1
        while len(self.end_times) > MAX_IN_FLIGHT:
            self._merge_ends(grain)
            grain *= 4

    def _expect(self, times: Ints, nodes: Ints, weights: Floats) -> None:
        self.end_times = np.concatenate((self.end_times, times))
        self.end_nodes = np.concatenate((self.end_nodes, nodes))
        self.end_weights = np.concatenate((self.end_weights, weights))
        self._select(self.end_times.argsort(kind="stable"))

    def _merge_ends(self, grain: int) -> None:
        """Put ends off to the next multiple of `grain` milliseconds, and join those of a node."""
        times = -(-self.end_times // grain) * grain
        order = np.lexsort((self.end_nodes, times))
        times, nodes = times[order], self.end_nodes[order]
        starts = np.flatnonzero(np.r_[True, (np.diff(times) != 0) | (np.diff(nodes) != 0)])
        self.end_weights = np.add.reduceat(self.end_weights[order], starts)
        self.end_times, self.end_nodes = times[starts], nodes[starts]

    def _select(self, which: Ints | slice) -> None:
        self.end_times, self.end_nodes = self.end_times[which], self.end_nodes[which]
        self.end_weights = self.end_weights[which]

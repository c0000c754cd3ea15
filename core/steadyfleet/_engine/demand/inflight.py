"""`inflight`: requests begun and not ended."""

import math
from typing import Any, Final

import numpy as np
from librt.vecs import append, vec

from steadyfleet._durations import rounded_up
from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.demand.slots import Slotted
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.timeline import Timeline
from steadyfleet._limits import MAX_IN_FLIGHT, NO_CLOCK
from steadyfleet._settings.rule import Rule

_IDLE_INTERVALS: Final = 64
_RESIDUE: Final = 1e-9
_NOISE_FADE: Final = 0.5 ** (1 / 64)
"""φ has a half-life of 64 slots."""
_EXPIRY_STEPS: Final = 24
"""Beginnings are summed in this many groups over the time after which they expire."""


class _Beginnings:
    """The weight of a node's requests that came with no duration."""

    def __init__(self, groups: int) -> None:
        self.in_slot = 0.0
        self.in_groups = vec[float]([0.0] * groups)


class InFlight(Slotted):
    """An end lowers the demand at once, so y is exact at every instant.

    An end does not say which request it belongs to, so it is taken to end the oldest. A node that
    then has more under way than began within `expire_after` has lost ends, and the excess expires.
    """

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms)
        self.memory_ms = (_IDLE_INTERVALS + 1) * self.slot_ms
        self._expire_after = rule.expire_after_ms
        self._ends = Timeline()
        self._noise = 1.0
        """φ: the mean squared weight over the mean weight, since there is no forecast to miss."""
        self._weights = self._squares = self._open_weights = self._open_squares = 0.0
        """The fading sums of the closed slots, and the sums of the open one."""
        self._begun: list[_Beginnings] = []
        self._group_ends: list[int] = []

    def add(self, node: Node) -> None:
        self._begun.append(_Beginnings(len(self._group_ends)))
        node.noise = self._noise

    def keep(self, old_indexes: list[int]) -> None:
        renumbered = np.full(len(self._begun), -1)
        renumbered[old_indexes] = np.arange(len(old_indexes))
        self._begun = [self._begun[index] for index in old_indexes]
        times, nodes, weights = self._ends.columns()
        kept = renumbered[nodes] >= 0
        self._ends.replace(times[kept], renumbered[nodes[kept]], weights[kept])

    def use(self, rule: Rule) -> None:
        super().use(rule)
        self._expire_after = rule.expire_after_ms

    def is_too_late(self, time: int, now: int, duration: int) -> bool:
        return duration >= 0 and time + max(duration, 1) <= now

    def count(self, node: Node, weight: float, time: int, now: int, duration: int) -> float:
        if weight > 0:
            self._open_weights += weight
            self._open_squares += weight * weight
            if duration < 0 or now == NO_CLOCK:
                self._begun[node.index].in_slot += weight
            else:
                self._ends.add(time + max(duration, 1), node.index, -weight)
        self._change(node, weight)
        return weight

    def next_end(self) -> int:
        return self._ends.next_time()

    def end_request(self) -> None:
        index, weight = self._ends.take()
        self._change(self.nodes.all[index], weight)
        self.nodes.mark_changed(self.nodes.all[index])

    def make_edge(self, now: int) -> None:
        closed_at = (self.slot + 1) * self.slot_ms
        super().make_edge(now)
        if self._open_weights:
            self._weights = self._weights * _NOISE_FADE + self._open_weights
            self._squares = self._squares * _NOISE_FADE + self._open_squares
            self._noise = self._squares / self._weights
            self._open_weights = self._open_squares = 0.0
        # What rounding leaves of fractional weights. The noise is about the size of the largest.
        residue = max(_RESIDUE, self._noise * 2.0**-50)
        if self._expire_after:
            self._add_to_groups(closed_at)
            self._expire(residue)
        for node in self.nodes.all:
            node.noise = self._noise
            if node.forecast:
                self.nodes.mark_changed(node)
                self._change(node, -node.forecast if node.forecast < residue else 0.0)
        grain = 1
        while len(self._ends) > MAX_IN_FLIGHT:
            self._merge_ends(grain)
            grain *= 4

    def save(self) -> dict[str, Any]:
        sums = self._weights, self._squares, self._open_weights, self._open_squares
        return super().save() | {
            "nodes": save_columns(self.nodes.all, ["forecast"]),
            "begun": save_columns(self._begun, ["in_slot", "in_groups"]),
            "group_ends": self._group_ends,
            "ends": self._ends.columns(),
            "noise": [self._noise, *sums],
            "expired": self.expired,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        restore_columns(self.nodes.all, state["nodes"])
        restore_columns(self._begun, state["begun"])
        self._group_ends, self.expired = state["group_ends"], state["expired"]
        self._ends.replace(*state["ends"])
        self._noise, self._weights, self._squares = state["noise"][:3]
        self._open_weights, self._open_squares = state["noise"][3:]
        for node in self.nodes.all:
            node.noise = self._noise
            self._change(node, 0.0)

    def _change(self, node: Node, weight: float) -> None:
        # An end whose beginning was never seen must not hide a later request.
        node.forecast = max(node.forecast + weight, 0.0)
        node.is_under_way = node.forecast > _RESIDUE

    def _add_to_groups(self, closed_at: int) -> None:
        if not any(begun.in_slot for begun in self._begun):
            return
        if not self._group_ends or self._group_ends[-1] < closed_at:
            length = rounded_up(self._expire_after // _EXPIRY_STEPS, self.slot_ms)
            self._group_ends.append(rounded_up(closed_at, length))
            for begun in self._begun:
                begun.in_groups = append(begun.in_groups, 0.0)
        for begun in self._begun:
            begun.in_groups[len(begun.in_groups) - 1] += begun.in_slot
            begun.in_slot = 0.0

    def _expire(self, residue: float) -> None:
        oldest = self.slot * self.slot_ms - self._expire_after
        if not (old := sum(end <= oldest for end in self._group_ends)):
            return
        self._group_ends = self._group_ends[old:]
        _, nodes, weights = self._ends.columns()
        ending = np.bincount(nodes, weights, len(self._begun)).tolist()
        for node, begun in zip(self.nodes.all, self._begun, strict=True):
            begun.in_groups = begun.in_groups[old:]
            excess: float = node.forecast + ending[node.index] - math.fsum(begun.in_groups)
            if excess >= max(residue, _RESIDUE * node.forecast):
                self._change(node, -excess)
                self.nodes.mark_changed(node)
                self.expired += excess

    def _merge_ends(self, grain: int) -> None:
        """Put ends off to the next multiple of `grain` milliseconds, and join those of a node."""
        times, nodes, weights = self._ends.columns()
        keys, which = np.unique(np.stack((-(-times // grain), nodes)), axis=1, return_inverse=True)
        self._ends.replace(keys[0] * grain, keys[1], np.asarray(np.bincount(which, weights), float))

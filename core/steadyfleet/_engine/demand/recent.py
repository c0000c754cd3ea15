"""`decay:10m` and `window:1h`: the recent rate, with a half-life or over a sliding window."""

import math
from typing import Any

from steadyfleet._engine.demand.means import Means
from steadyfleet._engine.demand.rate import Edge, Rate, Traffic
from steadyfleet._engine.node import Nodes
from steadyfleet._settings.rule import Rule


class Decay(Rate):
    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms)
        half_life = rule.span_ms / self.slot_ms
        self.memory_ms = (int(30 * half_life) + 1) * self.slot_ms
        self.late_slots, self.sums_kept = int(10 * half_life), 1
        self._means = Means([half_life], max(self.scale, 1.0))
        self.new_step = self._means.steps[0] * self.scale

    def learn(self, edge: Edge, due: list[Traffic]) -> None:
        self._means.begin_edge(edge)
        for traffic in due:
            self._means.add(traffic, traffic.arrived)

    def forecast(self, edge: Edge, due: list[Traffic]) -> None:
        self.new_step = step = self._means.steps[0] * self.scale
        for traffic in due:
            traffic.expected = self._means.mean(traffic, 0)
            traffic.floor = traffic.expected * self.scale
            traffic.base, traffic.step = traffic.sums[0] * self._means.fades[0] * step, step

    def add_late(self, traffic: Traffic, weight: float, age: int) -> float:
        self._means.add_late(traffic, weight, age)
        return math.pow(self._means.fades[0], age)

    def save(self) -> dict[str, Any]:
        return super().save() | {"means": self._means.save()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._means.restore(state["means"])


class Window(Rate):
    """A node's `sums` are the closed slots of the window. Slot s is at s modulo their number."""

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms)
        self.sums_kept = max(1, min(rule.window_steps, round(rule.span_ms / self.slot_ms)))
        self.memory_ms = (self.sums_kept + 1) * self.slot_ms
        self.late_slots = self.sums_kept - 1
        self.new_step = self.scale / self._slots_seen(0.0)

    def learn(self, edge: Edge, due: list[Traffic]) -> None:
        for past in range(max(edge.closed, edge.opened - self.sums_kept), edge.opened):
            for traffic in due:
                traffic.sums[past % self.sums_kept] = (
                    traffic.arrived if past == edge.closed else 0.0
                )

    def forecast(self, edge: Edge, due: list[Traffic]) -> None:
        oldest, observed = (
            edge.opened % self.sums_kept,
            edge.opened - self.started_at / self.slot_ms,
        )
        self.new_step = step = self.scale / self._slots_seen(observed + 1)
        for traffic in due:
            staying = 0.0
            for place, count in enumerate(traffic.sums):
                staying += 0.0 if place == oldest else count
            traffic.expected = (staying + traffic.sums[oldest]) / self._slots_seen(observed)
            traffic.floor = traffic.expected * self.scale
            traffic.base, traffic.step = staying * step, step

    def add_late(self, traffic: Traffic, weight: float, age: int) -> float:
        traffic.sums[(self.slot - age) % self.sums_kept] += weight
        return 1.0

    def _slots_seen(self, observed: float) -> float:
        """What a count over the window is divided by. Less than an interval is not extrapolated."""
        return min(max(observed, max(self.scale, 1.0)), float(self.sums_kept))

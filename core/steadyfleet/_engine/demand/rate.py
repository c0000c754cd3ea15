"""What the models share whose demand is a rate: requests per interval."""

import math
from typing import Any, Final

from librt.vecs import vec

from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.demand import noise
from steadyfleet._engine.demand.noise import Noise, noise_fade
from steadyfleet._engine.demand.slots import Slotted
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._settings.rule import Rule

_STORED: Final = (
    "on_time",
    "late",
    "floor",
    "base",
    "step",
    "expected",
    "sums",
    "slot",
    "rests",
    "arrived",
)
_MOST_GROWTH: Final = 4


class Traffic:
    """One node's traffic. Counts are per slot, and `floor`, `base` and `step` per interval."""

    def __init__(self, node: Node, sums: int, step: float, fleet_noise: Noise) -> None:
        self.node = node
        self.on_time = self.late = 0.0
        """The open slot's requests, and the share of late ones that still counts in it."""
        self.arrived = 0.0
        """The requests of the slot that closed last."""
        self.floor = self.base = 0.0
        self.step = step
        self.expected = 0.0
        """The forecast for the open slot itself. The floor may look further ahead."""
        self.sums = vec[float]([0.0] * sums)
        """The model's record of earlier slots."""
        self.noise = Noise(fleet_noise.full, fleet_noise.usual)
        self.slot = 0
        """The slot that the last edge made this forecast for."""
        self.rests = False
        """Edges pass the node over for now."""


class Edge:
    """An edge closes one slot and opens a later one. The slots between the two were empty."""

    def __init__(self, closed: int, opened: int, observed: float) -> None:
        self.closed, self.opened, self.empty = closed, opened, opened - closed - 1
        self.observed = observed
        """The share of the closed slot that the fleet saw. Only its first slot has less than 1."""


class Rate(Slotted):
    """Inside a slot, y = max(floor, base + step · count).

    The floor is the estimate made at the edge, which already expects the usual traffic. So y rises
    only when a node gets more than that, and steady traffic gives a steady y.

    A subclass keeps the history: it has `learn`, `forecast` and `add_late`.
    """

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms)
        self.scale = self.interval / self.slot_ms
        """Slots in an interval."""
        self.late_slots = 0
        """A request that is more slots late than this no longer counts."""
        self.sums_kept = 0
        """The length of each node's `sums`."""
        self.new_step = self.scale
        """The step of a node that appears during the slot."""
        self.traffic: list[Traffic] = []
        self._pool, self._slot_length = rule.servers, float(slot_ms)
        self._fleet_noise = Noise()
        self._noise_fade = noise_fade(self.scale)

    def add(self, node: Node) -> None:
        traffic = Traffic(node, self.sums_kept, self.new_step, self._fleet_noise)
        self.traffic.append(traffic)
        node.set_noise(traffic.noise.full)

    def keep(self, old_indexes: list[int]) -> None:
        self.traffic = [self.traffic[index] for index in old_indexes]

    def use(self, rule: Rule) -> None:
        super().use(rule)
        self._pool = rule.servers
        for traffic in self.traffic:
            self.publish(traffic)

    def is_too_late(self, time: int, now: int, duration: int) -> bool:
        return self.slot - self.slot_of(time) > self.late_slots

    def is_absurd(self, node: Node, weight: float) -> bool:
        return weight > node.work_per_ms * self._slot_length and weight > self._most(
            self.traffic[node.index]
        )

    def count(self, node: Node, weight: float, time: int, now: int, duration: int) -> float:
        """A late request goes into its own slot, and only a share of it counts in the open one."""
        traffic = self.traffic[node.index]
        if time < now and time < self.opened_at():
            weight = min(weight, self._most(traffic))
            weight *= self.add_late(traffic, weight, self.slot - self.slot_of(time))
            traffic.late += weight
        else:
            traffic.on_time += weight
        node.forecast = self.level(traffic)
        return weight

    def make_edge(self, now: int) -> None:
        had_forecast, closed = self.intervals_seen() >= 1, self.slot
        super().make_edge(now)
        edge = Edge(closed, self.slot, min(1.0, closed + 1 - self.started_at / self.slot_ms))
        due = self.due_at(edge)
        for traffic in due:
            traffic.arrived = min(
                traffic.on_time, self._most(traffic) if had_forecast else math.inf
            )
            traffic.on_time = traffic.late = 0.0
        self.learn(edge, due)
        if had_forecast:
            self._learn_noise(edge, due)
        self.forecast(edge, due)
        for traffic in due:
            traffic.slot = edge.opened
            self.publish(traffic)

    def due_at(self, edge: Edge) -> list[Traffic]:
        """The nodes that are forecast anew at this edge."""
        return self.traffic

    def learn(self, edge: Edge, due: list[Traffic]) -> None:
        """Add what has `arrived` to the history."""
        raise NotImplementedError

    def forecast(self, edge: Edge, due: list[Traffic]) -> None:
        """Set `floor`, `base`, `step` and `expected`."""
        raise NotImplementedError

    def add_late(self, traffic: Traffic, weight: float, age: int) -> float:
        """Add a request to the history, `age` slots ago. Returns the share that still counts."""
        raise NotImplementedError

    def level(self, traffic: Traffic) -> float:
        """The demand. It never falls as the count grows."""
        return max(traffic.floor, traffic.base + traffic.step * (traffic.on_time + traffic.late))

    def noise_of_slot(self, traffic: Traffic) -> float:
        """φ for the arrivals of one slot."""
        return traffic.noise.full / min(self.scale, 1.0)

    def add_empty_noise(self, traffic: Traffic, slots: int) -> None:
        traffic.noise.fade(math.pow(self._noise_fade, slots))
        traffic.noise.learn(0.0, traffic.expected, slots, limits_spikes=False)

    def publish(self, traffic: Traffic) -> None:
        node = traffic.node
        node.forecast = self.level(traffic)
        node.set_noise(traffic.noise.full)
        self.nodes.mark_changed(node)

    def save(self) -> dict[str, Any]:
        return super().save() | {
            "traffic": save_columns(self.traffic, _STORED),
            "noise": save_columns([traffic.noise for traffic in self.traffic], noise.STORED),
            "new_nodes": [self.new_step, self._fleet_noise.full, self._fleet_noise.usual],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The caller then calls `use`."""
        super().restore(state)
        restore_columns(self.traffic, state["traffic"])
        restore_columns([traffic.noise for traffic in self.traffic], state["noise"])
        self.new_step, self._fleet_noise.full, self._fleet_noise.usual = state["new_nodes"]

    def _most(self, traffic: Traffic) -> float:
        """The most that is learned from one slot, so that one absurd weight does no lasting harm.

        Demand beyond the whole pool changes no placement. If it lasts, a few slots learn it.
        """
        node = traffic.node
        if not (node.work_per_ms and self.intervals_seen() >= 1):
            return math.inf
        whole_pool = node.work_per_ms * self.slot_ms * max(self._pool // node.size, 1)
        return max(whole_pool, _MOST_GROWTH * max(traffic.expected, traffic.arrived))

    def _learn_noise(self, edge: Edge, due: list[Traffic]) -> None:
        fleet, fade = Noise(), math.pow(self._noise_fade, edge.opened - edge.closed)
        has_history = any(traffic.noise.usual_levels for traffic in due)
        for traffic in due:
            own = traffic.noise
            own.fade(fade)
            own.learn(traffic.arrived, traffic.expected, 1, has_history)
            fleet.add(own)
        per_interval = min(self.scale, 1.0)
        fleet.update(per_interval, self._fleet_noise)
        self._fleet_noise = fleet
        for traffic in due:
            traffic.noise.update(per_interval, fleet)

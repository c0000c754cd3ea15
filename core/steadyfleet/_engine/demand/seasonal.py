"""`seasonal:7d`: what this time of the period brought before, corrected by recent traffic."""

import math
from typing import Any, Final

from steadyfleet._engine.demand.means import Means
from steadyfleet._engine.demand.outlook import Outlook
from steadyfleet._engine.demand.profile import Profile, Record
from steadyfleet._engine.demand.rate import Edge, Rate, Traffic
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._settings.rule import Rule

_LATE_SLOTS: Final = 256
"""A model with a profile counts a request that is up to this many slots late."""


class WithProfile(Rate):
    """Recent means, and profiles. The last mean is of the surprise: traffic less `profiles[0]`."""

    def __init__(
        self,
        rule: Rule,
        nodes: Nodes,
        slot_ms: int,
        half_lives: list[float],
        periods: list[int],
        memory: int,
    ) -> None:
        super().__init__(rule, nodes, slot_ms)
        self.memory_ms = (max(memory // self.slot_ms, _LATE_SLOTS) + 1) * self.slot_ms
        self.late_slots, self.sums_kept = _LATE_SLOTS, len(half_lives) + 1
        self.short = 0 if half_lives[0] else 1
        """The row of the shortest half-life above 0."""
        self.means = Means([*half_lives, half_lives[self.short]], max(self.scale, 1.0))
        self.new_step = self.means.steps[0] * self.scale
        self.profiles: list[Profile] = []
        for period in periods:
            shorter = self.profiles[-1] if self.profiles else None
            self.profiles.append(Profile(period, self.slot_ms, rule.zone, shorter))
        self._outlooks: dict[int, list[Outlook]] = {}

    def add(self, node: Node) -> None:
        super().add(node)
        for profile in self.profiles:
            profile.records.append(Record())

    def keep(self, old_indexes: list[int]) -> None:
        super().keep(old_indexes)
        for profile in self.profiles:
            profile.keep(old_indexes)

    def learn(self, edge: Edge, due: list[Traffic]) -> None:
        self.means.begin_edge(edge)
        usual = self.profiles[0].row(edge.closed)
        for traffic in due:
            surprise = 0.0 if usual is None else traffic.arrived - usual.of(traffic.node.index)
            self.means.add(traffic, surprise)
        for profile in self.profiles:
            profile.add_slots(edge, due, self.traffic)
        self._outlooks = {}

    def add_late(self, traffic: Traffic, weight: float, age: int) -> float:
        for profile in self.profiles:
            profile.add_late(traffic.node.index, weight, self.slot - age)
        self.means.add_late(traffic, weight, age)
        return math.pow(self.means.fades[self.short], age)

    def outlooks(self, lead: int) -> list[Outlook]:
        """What each profile expects this long after the edge."""
        if lead not in self._outlooks:
            pairs = enumerate(self.profiles)
            self._outlooks[lead] = [Outlook(each, self.slot, lead, not row) for row, each in pairs]
        return self._outlooks[lead]

    def corrected(self, traffic: Traffic, outlook: Outlook, usual: float) -> float:
        """The profile's level plus the surprise."""
        if outlook.has_history:
            return max(usual + self.means.mean(traffic, self.sums_kept - 1), 0.0)
        return self.means.mean(traffic, self.short)

    def save(self) -> dict[str, Any]:
        profiles = [profile.save() for profile in self.profiles]
        return super().save() | {"means": self.means.save(), "profiles": profiles}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.means.restore(state["means"])
        for profile, stored in zip(self.profiles, state["profiles"], strict=True):
            profile.restore(stored)


class Seasonal(WithProfile):
    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms, [4.0], [rule.span_ms], memory=4 * rule.span_ms)

    def forecast(self, edge: Edge, due: list[Traffic]) -> None:
        step = self.means.steps[0]
        self.new_step = step * self.scale
        for traffic in due:
            traffic.expected = self._ahead(traffic, 0)
            # A server that is sent now serves from a move time on.
            traffic.floor = self._ahead(traffic, traffic.node.move_time) * self.scale
            traffic.base, traffic.step = traffic.floor * (1 - step), self.new_step

    def _ahead(self, traffic: Traffic, lead: int) -> float:
        outlook = self.outlooks(lead)[0]
        usual = outlook.level(traffic.node.index, self.means.mean(traffic, 0))
        return self.corrected(traffic, outlook, usual)

"""What all parts of the engine know about a node."""

import math
from fractions import Fraction
from typing import Final

from steadyfleet._engine.formulas import formula_of
from steadyfleet._limits import NO_CLOCK, NO_REQUEST
from steadyfleet._settings.rule import NodeRule, Rule

_LARGEST_WHOLE: Final = 2.0**34
"""Whole costs below this add up without rounding, over the most nodes that a fleet has."""


class Kind:
    """A `NodeRule` in plain numbers. Nodes with the same settings share one."""

    def __init__(self, own: NodeRule, rule: Rule) -> None:
        self.own = own
        self.formula = formula_of(own.cost)
        self.min, self.max, self.size = own.min, own.max, own.size
        self.capacity = float(own.planned_capacity)
        self.priority = float(own.priority)
        self.is_whole = own.planned_capacity.denominator == own.priority.denominator == 1
        self.work_per_ms = float((own.capacity or 0) / rule.interval_ms)
        self.move_time, self.deadline = own.move_time_ms, own.deadline_ms
        self.stay = own.min_stay_ms
        self.wakes, self.always_wakes = own.wake == "auto", own.wake == "always"
        self.idle_after = own.idle_after_ms
        self.recent_for = rule.recent_ms or 0
        """For how long a request is recent. 0 means for ever."""


class Node:
    """Each group of fields is written by one part of the engine, and read by the others."""

    def __init__(self, name: str, kind: Kind) -> None:
        # Written by `Nodes`.
        self.name, self.kind, self.size = name, kind, kind.size
        self.index = 0
        """The node's place among all nodes, or −1 once it is forgotten."""
        self.group = self.position = 0
        """Which of the fleet's sizes the node has, and its place among the nodes of that size."""
        self.home = 0
        """Under `charge-moves`, the servers that it started with."""
        self.is_changed = False

        # Written by the demand model.
        self.forecast = 0.0
        self.noise = 1.0
        """φ of the cost `shortfall`."""
        self.is_under_way = False
        """The node has requests that began and have not ended."""

        # Written by the queue.
        self.backlog = 0.0
        """What waiting work adds to the demand."""
        self.has_work = False

        # Written by `Limits`.
        self.low = self.high = 0
        """The fewest and the most servers that the node may hold now."""
        self.last_request = NO_REQUEST
        self.is_quiet = False
        """Its `idle-after`, or its time under `wake = always`, has run out."""

    def demand(self) -> float:
        """y, per interval."""
        return self.forecast + self.backlog

    def queue_affects_moves(self) -> bool:
        """True if a server that is sent when work arrives is ready before that work's deadline."""
        return self.kind.deadline > self.kind.move_time

    def is_recent(self, now: int) -> bool:
        """True if the node has had a request lately, or has one under way."""
        span = self.kind.recent_for
        earliest = now - span if span and now != NO_CLOCK else NO_REQUEST
        return self.last_request > earliest or self.is_under_way

    def set_noise(self, noise: float) -> None:
        """Noise asks for spare servers, to meet a burst that no server could be sent to in time.

        With a deadline one can be, so only the share of the deadline that a move takes is counted.
        """
        if self.queue_affects_moves():
            noise = max(noise * self.kind.move_time / self.kind.deadline, 1.0)
        self.noise = noise

    def cost(self, servers: int) -> float:
        """σ with this many servers."""
        return self.cost_under(servers, self.demand())

    def cost_under(self, servers: int, demand: float) -> float:
        kind = self.kind
        cost = kind.formula.value(servers, demand, kind.capacity, self.noise) * kind.priority
        return cost + (self.home - servers) if servers < self.home else cost  # σ′ of (20)

    def exact_cost(self, servers: int) -> Fraction:
        return self.exact_cost_under(servers, self.demand())

    def exact_cost_under(self, servers: int, demand: float) -> Fraction:
        """σ with no rounding, as far as the formula allows."""
        own = self.kind.own
        if not self.kind.formula.is_rational:
            return Fraction(self.cost_under(servers, demand))
        cost = self.kind.formula.exact(servers, Fraction(demand), own.planned_capacity)
        return cost * own.priority + max(self.home - servers, 0)

    def doubt(self) -> float:
        """0 if the floats of `cost` are exact. Else they are off by under ULP × (cost + this)."""
        kind, demand = self.kind, self.demand()
        if not kind.formula.is_rational:
            return 0.0
        scale = demand * kind.priority
        if kind.formula.keeps_whole and kind.is_whole and scale < _LARGEST_WHOLE:
            return 0.0 if demand == math.floor(demand) else scale
        return scale

    def surely_costs_nothing(self, servers: int) -> bool:
        return self.cost_under(servers, self.demand() * (1 + 1e-9)) == 0

    def has_same_cost(self, other: "Node") -> bool:
        if self.kind is not other.kind or self.home != other.home:
            return False
        return self.demand() == other.demand() and self.noise == other.noise


class Nodes:
    """The known nodes, in the order in which they appeared."""

    def __init__(self, rule: Rule) -> None:
        self.all: list[Node] = []
        self.by_name: dict[str, Node] = {}
        self.changed: list[Node] = []
        """The nodes whose cost or limits have changed since the allocator last looked."""
        self._rule = rule
        self._kinds: dict[int, Kind] = {}
        """By the `id` of their `NodeRule`."""
        self.sizes = list(rule.sizes)
        self.by_size: list[list[Node]] = [[] for _ in self.sizes]
        self.common_size = 1
        """The size of all known nodes, or 0 if they differ."""

    def add(self, name: str) -> Node:
        node = self.by_name[name] = Node(name, self._kind_of(name))
        self._number(node)
        return node

    def sizes_by_name(self) -> dict[str, int]:
        """The sizes that are not 1."""
        return {node.name: node.size for group in self.by_size[1:] for node in group}

    def mark_changed(self, node: Node) -> None:
        if not node.is_changed:
            node.is_changed = True
            self.changed.append(node)

    def take_changed(self) -> list[Node]:
        changed, self.changed = self.changed, []
        for node in changed:
            node.is_changed = False
        return changed

    def use(self, rule: Rule) -> None:
        """Go on under new settings."""
        self._rule, self._kinds, self.sizes = rule, {}, list(rule.sizes)
        for node in self.all:
            node.kind = self._kind_of(node.name)
        self.keep(self.all)

    def keep(self, kept: list[Node]) -> None:
        """Forget all other nodes, and number these anew."""
        self.take_changed()
        for node in self.all:
            node.index = -1
        self.all, self.by_size = [], [[] for _ in self.sizes]
        self.by_name = {node.name: node for node in kept}
        for node in kept:
            self._number(node)

    def _kind_of(self, name: str) -> Kind:
        own = self._rule.nodes.get(name) or self._rule.node(name)
        if id(own) not in self._kinds:
            self._kinds[id(own)] = Kind(own, self._rule)
        return self._kinds[id(own)]

    def _number(self, node: Node) -> None:
        node.size = node.kind.size
        node.home = self._rule.placement.get(node.name, 0) if self._rule.charge_moves else 0
        self.common_size = node.size if not self.all or node.size == self.common_size else 0
        node.index, node.group = len(self.all), self.sizes.index(node.size)
        node.position = len(self.by_size[node.group])
        self.all.append(node)
        self.by_size[node.group].append(node)
        self.mark_changed(node)

"""What all parts of the engine know about a node."""

import math
from fractions import Fraction
from typing import Final

from steadyfleet._durations import SECOND
from steadyfleet._engine.formulas import formula_of
from steadyfleet._limits import MAX_SERVERS, NO_CLOCK, NO_REQUEST
from steadyfleet._settings.rule import NodeRule, Rule

_QUICK_MOVE: Final = 30 * SECOND
_LEAST_SHARE: Final = 0.25
"""Waiting work counts in full where a move is this quick, and else less, down to this share."""
_NEARLY_FULL: Final = 0.1
"""An observed node begins to need a server this share of one before its others are full."""
_ENDLESS: Final = 1e12
_LARGEST_WHOLE: Final = 2.0**34
"""Whole costs below this add up without rounding, over the most nodes that a fleet has."""


def is_queue(waiting: int, ready: int) -> bool:
    """A gateway also counts a request as waiting while a replica reads its prompt."""
    return waiting > ready


class Kind:
    """A `NodeRule` in plain numbers. Nodes with the same settings share one."""

    def __init__(self, own: NodeRule, rule: Rule) -> None:
        self.own = own
        self.formula = formula_of(own.cost)
        self.min, self.max, self.size = own.min, own.max, own.size
        self.priority = float(own.priority)
        self.capacity = float(own.planned_capacity)
        self.exact_weight = own.priority
        """The factor on the cost. Under timed demand it turns work into units of the pool."""
        if rule.unit_worth and own.planned_capacity and own.capacity:
            self.exact_weight *= rule.unit_worth * own.size / own.capacity
        self.is_whole = own.planned_capacity.denominator == self.exact_weight.denominator == 1
        self.weight, self.unit_worth = float(self.exact_weight), float(rule.unit_worth or 0)
        self.utilization = float(own.utilization) if own.cost.needs_capacity else 0.0
        self.last_server_worth = 0.0
        """A working node's first server is worth this much more. No node of equal priority gains
        so much from a further server, whatever its size."""
        if own.cost.needs_capacity:
            self.last_server_worth = self.unit_worth * self.priority * rule.sizes[-1]
        self.relative_size = max(own.size / rule.usual_size, 1.0)
        self.interval = rule.interval_ms
        self.work_per_ms = float((own.capacity or 0) / rule.interval_ms)
        self.move_time, self.deadline = own.move_time_ms, own.deadline_ms
        self.stay = -1 if own.stay_ms is None else own.stay_ms
        """−1 stands for the move time."""
        self.learns_capacity = own.learn in ("all", "capacity")
        self.learns_move_time = own.learn in ("all", "move-time")
        self.has_targets = own.first_token_target_ms + own.token_target_ms > 0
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

        # Set from the settings, and then by `Observations`.
        self.capacity, self.weight = kind.capacity, kind.weight
        """The c of the cost, and the factor on it."""
        self.work_per_ms, self.move_time = kind.work_per_ms, kind.move_time

        # Written by `Observations`.
        self.is_observed = self.is_working = self.is_failing = False
        """Observations report its traffic; it has had requests just now; some of those failed."""
        self.waiting = 0
        self.floor = self.queued = 0.0
        """The least that its forecast counts as, and what its real queue adds to the demand."""
        self.offered = math.inf
        """The work that it is really being sent now, per interval."""
        self.most = MAX_SERVERS
        """Fewer while a replica is stuck."""

        # Written by the demand model.
        self.forecast = 0.0
        self.noise = self._learned_noise = 1.0
        """φ of the cost `shortfall`."""
        self.is_under_way = False
        """The node has requests that began and have not ended."""

        # Written by the modelled queue.
        self.in_use = self.backlog = 0.0
        """The least that its forecast counts as, and what waiting work adds to the demand."""
        self.has_work = False

        # Written by the allocator.
        self.last_cost = 0.0
        """What it cost when the bound was last checked."""

        # Written by `Limits`.
        self.low = self.high = 0
        """The fewest and the most servers that the node may hold now."""
        self.last_request = NO_REQUEST
        """Work that still waits or runs counts as a request too."""
        self.is_quiet = False
        """Its `idle-after`, or its time under `wake = always`, has run out."""

    def expected(self) -> float:
        return max(self.forecast, max(self.floor, self.in_use))

    def demand(self) -> float:
        """y, per interval."""
        return self.expected() + self.backlog + self.queued

    def use(self, kind: Kind) -> None:
        self.kind, self.capacity, self.weight = kind, kind.capacity, kind.weight
        self.work_per_ms, self.move_time = kind.work_per_ms, kind.move_time
        self.is_observed = self.is_working = self.is_failing = False
        self.waiting, self.floor, self.queued, self.most = 0, 0.0, 0.0, MAX_SERVERS
        self.offered = math.inf

    def set_capacity(self, work_per_ms: float) -> None:
        """0 means that nothing is known. One server is then taken to be enough."""
        kind, self.work_per_ms = self.kind, work_per_ms or _ENDLESS
        if work_per_ms == kind.work_per_ms > 0:
            self.capacity, self.weight = kind.capacity, kind.weight
        elif kind.utilization:
            per_interval = self.work_per_ms * kind.interval
            self.capacity, self.weight = per_interval * kind.utilization, kind.priority
            if kind.unit_worth:
                self.weight *= kind.unit_worth * self.size / per_interval

    def set_move_time(self, move_time: int) -> None:
        self.move_time = move_time
        self.set_noise(self._learned_noise)

    def full_worth(self) -> float:
        """What a server saves that is kept busy, or 0 if the cost knows no capacity."""
        return self.capacity * self.weight

    def stay(self) -> int:
        return self.move_time if self.kind.stay < 0 else self.kind.stay

    def queue_affects_moves(self) -> bool:
        """True if a server that is sent when work arrives is ready before that work's deadline."""
        return self.kind.deadline > self.move_time

    def is_recent(self, now: int) -> bool:
        """True if the node has had a request lately, or has one under way."""
        span = self.kind.recent_for
        earliest = now - span if span and now != NO_CLOCK else NO_REQUEST
        return self.last_request > earliest or self.is_under_way

    def set_noise(self, noise: float) -> None:
        """Noise asks for spare servers, to meet a burst that no server could be sent to in time.

        With a deadline one can be, so only the share of the deadline that a move takes is counted.
        """
        self._learned_noise = noise
        if self.queue_affects_moves():
            noise = max(noise * self.move_time / self.kind.deadline, 1.0)
        self.noise = noise

    def cost(self, servers: int) -> float:
        """σ with this many servers.

        Beyond a first server, waiting work counts only in part. So it takes servers that others
        can spare, and does not give them a queue in turn, which would take the servers back. Demand
        that is forecast beyond what is really offered counts half, so that a real need comes first.
        """
        expected, waiting = self.expected(), self.backlog + self.queued
        if servers == 0:
            cost = self.cost_under(0, expected + waiting)
            return cost + self.kind.last_server_worth if self.is_working else cost
        cost = self.cost_under(servers, expected)
        if self.offered < expected:
            cost = (cost + self.cost_under(servers, self.offered)) / 2
        if waiting:
            share = max(_QUICK_MOVE / max(self.move_time, _QUICK_MOVE), _LEAST_SHARE)
            share /= self.kind.relative_size
            cost = cost * (1 - share) + self.cost_under(servers, expected + waiting) * share
        return cost

    def cost_under(self, servers: int, demand: float) -> float:
        if self.is_observed and self.capacity * (servers - _NEARLY_FULL) < demand and self.capacity:
            cost = self._cost_with_queue(servers, demand) * self.weight
        else:
            cost = self.kind.formula.value(servers, demand, self.capacity, self.noise) * self.weight
        return cost + (self.home - servers) if servers < self.home else cost  # σ′ of (20)

    def exact_cost(self, servers: int) -> Fraction:
        if not self._is_rational():
            return Fraction(self.cost(servers))
        return self.exact_cost_under(servers, self.demand())

    def exact_cost_under(self, servers: int, demand: float) -> Fraction:
        """σ with no rounding, as far as the formula allows."""
        kind = self.kind
        if not self._is_rational():
            return Fraction(self.cost_under(servers, demand))
        cost = kind.formula.exact(servers, Fraction(demand), kind.own.planned_capacity)
        return cost * kind.exact_weight + max(self.home - servers, 0)

    def doubt(self) -> float:
        """0 if the floats of `cost` are exact. Else they are off by under ULP × (cost + this)."""
        if not self._is_rational():
            return 0.0
        kind, demand = self.kind, self.demand()
        scale = demand * self.weight
        if kind.formula.keeps_whole and kind.is_whole and scale < _LARGEST_WHOLE:
            return 0.0 if demand == math.floor(demand) else scale
        return scale

    def surely_costs_nothing(self, servers: int) -> bool:
        return self.cost(servers) == 0 and self.cost_under(servers, self.demand() * (1 + 1e-9)) == 0

    def has_same_cost(self, other: "Node") -> bool:
        is_alike = self.kind is other.kind and self.home == other.home
        return (
            is_alike
            and self._is_rational()
            and other._is_rational()
            and self.demand() == other.demand()
        )

    def _cost_with_queue(self, servers: int, demand: float) -> float:
        """Where requests really queue, a small shortage makes all of them late.

        So each server that a node needs is worth a whole one, also the last, which would be only
        partly busy. No overloaded node then takes a server that another needs.
        """
        formula, capacity = self.kind.formula, self.capacity
        full = math.floor(demand / capacity + _NEARLY_FULL)
        beyond = min(demand - capacity * (full - _NEARLY_FULL), demand)
        last = formula.value(full + 1, demand, capacity, self.noise)
        last += min(beyond / (2 * _NEARLY_FULL), capacity)
        one_short = max(formula.value(full, demand, capacity, self.noise), last)
        return one_short + capacity * (full - servers)

    def _is_rational(self) -> bool:
        """False if floats define the cost: by its formula, or since it rests on estimates."""
        if not self.kind.formula.is_rational or self.capacity != self.kind.capacity:
            return False
        return not (self.backlog or self.queued or self.is_observed or self.is_working)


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
            node.use(self._kind_of(node.name))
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

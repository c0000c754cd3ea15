"""Settings that have been checked, with their defaults filled in."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from fnmatch import translate
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from steadyfleet._arrays import Floats
from steadyfleet._durations import rounded_up
from steadyfleet._settings import units
from steadyfleet._settings.costs import Cost
from steadyfleet._settings.models import MODELS, Model

Wake = Literal["auto", "always", "never"]
Learn = Literal["all", "capacity", "move-time", "none"]
Overrides = Mapping[str, Any]
"""The fields of `NodeRule` that one `[nodes.NAME]` table sets."""

DEFAULT_MAX_LAG = 30 * units.MINUTE
_RECENT = 15 * units.MINUTE


def is_pattern(key: str) -> bool:
    """True if this key of `nodes` stands for every node that matches it."""
    return "*" in key or "?" in key


@dataclass(frozen=True)
class NodeRule:
    """One node's settings, with the fleet's values for those that it leaves out."""

    min: int
    max: int
    size: int
    capacity: Fraction | None
    is_auto: bool
    """The capacity is `auto`: none is given, and it is learned."""
    cost: Cost
    utilization: Fraction
    priority: Fraction
    move_time_ms: int
    stay_ms: int | None
    """None means that a server stays for the node's move time."""
    deadline_ms: int
    """0 means that the node has no deadline, and so no modelled queue."""
    wake: Wake
    idle_after_ms: int
    """0 means that the node never becomes idle."""
    first_token_target_ms: int
    token_target_ms: int
    """0 means no target."""
    learn: Learn

    @property
    def min_stay_ms(self) -> int:
        return self.move_time_ms if self.stay_ms is None else self.stay_ms

    @functools.cached_property
    def planned_capacity(self) -> Fraction:
        """The c of the node's cost."""
        return Fraction((self.capacity or 0) * self.utilization * self.cost.needs_capacity)


@dataclass(frozen=True)
class Rule:
    """A fleet's settings, checked and with defaults filled in. Capacities are per interval."""

    servers: int
    """k, in units. A server takes as many of them as its node's size."""
    alpha: Fraction
    beta: Fraction
    epsilon: Fraction | None
    demand: str
    span_ms: int
    """The demand model's window, half-life or period."""
    interval_ms: int
    zone: tzinfo
    row_span_ms: int
    """The length of time that each row sums. 0 means that rows are single requests."""
    min_weight: float
    expire_after_ms: int
    max_lag_ms: int
    """The longest steady lag of a request's stamp that costs no demand."""
    placement: dict[str, int]
    charge_moves: bool
    default: NodeRule
    """The settings of a node that no table names or matches."""
    exact: dict[str, Overrides]
    patterns: dict[str, Overrides]
    """In order of precedence, lowest first."""
    aliases: dict[str, str]
    """The node that each alias stands for."""
    usual_size: int
    """The size of the server whose capacity the fleet's is."""
    unit_worth: Fraction | None
    """What it costs to be one unit of the pool short. None if a cost is the plain unserved work."""
    lost_units: int = 0
    """By how much the pool that the cluster reports falls short of the setting."""
    has_expiries: bool = False
    """The fleet has been given a pin or a hold that expires."""

    def node_named(self, name: str) -> str:
        """The node that a name stands for, which is the name itself unless it is an alias."""
        return self.aliases.get(name, name)

    def units(self, placement: Mapping[str, int]) -> int:
        """How much of the pool these servers take."""
        return sum(self.node(name).size * count for name, count in placement.items())

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        """Every size that a node may have, smallest first. The first is 1."""
        return tuple(sorted({node.size for node in self.node_rules}))

    @property
    def has_sizes(self) -> bool:
        return len(self.sizes) > 1

    @property
    def unit_name(self) -> str:
        """What k counts, for messages."""
        return "units" if self.has_sizes else "servers"

    def matches(self, name: str) -> bool:
        """True if a pattern of the settings matches this name."""
        return any(regex.match(name) for _, regex in self._regexes)

    def node(self, name: str) -> NodeRule:
        """Any node's settings. For each setting, an exact name beats a pattern."""
        matching = tuple(key for key, regex in self._regexes if regex.match(name))
        if matching not in self._by_patterns:
            merged = {k: v for key in matching for k, v in self.patterns[key].items()}
            self._by_patterns[matching] = _overridden(self.default, merged)
        shared = self._by_patterns[matching]
        return _overridden(shared, self.exact[name]) if name in self.exact else shared

    @functools.cached_property
    def nodes(self) -> dict[str, NodeRule]:
        """The nodes that the settings name exactly. They exist from the start."""
        return {name: self.node(name) for name in self.exact}

    @functools.cached_property
    def node_rules(self) -> list[NodeRule]:
        """The default settings, those of each pattern taken alone, and those of each exact name."""
        alone = (_overridden(self.default, overrides) for overrides in self.patterns.values())
        return [self.default, *alone, *self.nodes.values()]

    @functools.cached_property
    def _regexes(self) -> list[tuple[str, re.Pattern[str]]]:
        return [(key, re.compile(translate(key))) for key in self.patterns]

    @functools.cached_property
    def _by_patterns(self) -> dict[tuple[str, ...], NodeRule]:
        return {(): self.default}

    @property
    def capacity(self) -> Fraction | None:
        return self.default.capacity

    @property
    def utilization(self) -> Fraction:
        return self.default.utilization

    @property
    def move_time_ms(self) -> int:
        return self.default.move_time_ms

    @property
    def min_stay_ms(self) -> int:
        return self.default.min_stay_ms

    @property
    def cost(self) -> str:
        return self.default.cost.name

    @functools.cached_property
    def has_deadline(self) -> bool:
        return any(node.deadline_ms for node in self.node_rules)

    @functools.cached_property
    def has_auto_capacity(self) -> bool:
        return any(node.is_auto for node in self.node_rules)

    @functools.cached_property
    def has_timers(self) -> bool:
        """True if any node has a minimum stay, a deadline or an idle time."""
        return any(n.min_stay_ms or n.deadline_ms or n.idle_after_ms for n in self.node_rules)

    @functools.cached_property
    def has_waking(self) -> bool:
        return any(node.wake == "auto" for node in self.node_rules)

    @functools.cached_property
    def has_activity_limits(self) -> bool:
        """True if requests, or the lack of them, can change a node's limits."""
        return any(node.idle_after_ms or node.wake == "always" for node in self.node_rules) or any(
            table.get("min") for table in self.patterns.values()
        )

    @property
    def recent_ms(self) -> int | None:
        """For how long a request is recent. None means for ever, where demand never fades."""
        return max(_RECENT, 2 * self.interval_ms, 2 * self.row_span_ms) if self.timed else None

    @property
    def model(self) -> Model:
        return MODELS[self.demand]

    @property
    def window_steps(self) -> int:
        """A window slides by one interval, but in no fewer than 12 steps and no more than 60."""
        return min(max(self.span_ms // self.interval_ms, 12), 60)

    @property
    def longest_slot_ms(self) -> int:
        """A slot holds whole rows."""
        finer = {"decay": min(self.interval_ms, self.span_ms // 4)}
        finer["window"] = self.span_ms // self.window_steps
        return rounded_up(finer.get(self.demand, self.interval_ms), self.row_span_ms)

    @property
    def slot_ms(self) -> int:
        """The time between two forecasts of a new fleet. A running one keeps its own.

        `auto` forecasts up to six times in a long interval, if the traffic is dense enough for a
        part of it to say anything: one server must handle 20 requests of weight 1 in a slot.
        """
        longest = self.longest_slot_ms
        if self.demand != "auto" or longest != self.interval_ms:
            return longest
        most = min(6, longest // (2 * units.MINUTE), self.capacity // 20 if self.capacity else 6)
        unit = self.row_span_ms or units.SECOND
        return longest // max(
            (n for n in range(1, most + 1) if not longest % (n * unit)), default=1
        )

    @property
    def delay_ms(self) -> int:
        """How long after its nominal end a slot closes.

        A row that is a sum is stamped with the end of its span, so the slot has to wait for the
        rows with that stamp. The delay also covers a sender whose stamps are a little late.
        """
        return min(self.row_span_ms // 10, units.SECOND)

    @property
    def queue_step_ms(self) -> int:
        """An eighth of the shortest deadline or an interval if that is less, in whole seconds.

        It is at least a 256th of the longest deadline, which bounds the batches in a queue.
        """
        deadlines = [node.deadline_ms for node in self.node_rules if node.deadline_ms]
        fine = min(min(deadlines) // 8, self.interval_ms)
        return rounded_up(max(fine, max(deadlines) // 256, 1), units.SECOND)

    @property
    def counts_in_flight(self) -> bool:
        """True if demand is the requests under way, so that a negative weight ends a request."""
        return self.model.counts_in_flight

    @property
    def timed(self) -> bool:
        return self.model.timed

    @property
    def clocked(self) -> bool:
        """True if time affects decisions, so that requests should come in time order."""
        return self.timed or self.has_timers or self.has_expiries

    @property
    def needs_time(self) -> bool:
        """True if a request cannot be counted without a time."""
        return self.model.is_rate or self.has_timers

    def raised(self, weights: Floats | None, size: int) -> Floats | None:
        """The weights of `size` requests after `min_weight`. None stands for weights of 1.

        The end of a request is raised as its beginning was. A sum of 0 holds no request to raise.
        """
        least = self.min_weight
        if weights is None:
            return np.full(size, least) if least > 1 else None
        if not least:
            return weights
        raised = np.where(weights < 0, np.minimum(weights, -least), np.maximum(weights, least))
        return raised * (weights != 0) if self.row_span_ms else raised

    def threshold(self, optimum: float) -> float:
        """α·S* + β, rounded once. Fractions would do the same, and take ten times as long."""
        (a, b), (c, d) = self.alpha.as_integer_ratio(), self.beta.as_integer_ratio()
        top, bottom = optimum.as_integer_ratio()
        return (a * top * d + c * b * bottom) / (b * bottom * d)

    def describe(self, cost: str | None) -> dict[str, str]:
        def duration(ms: int) -> str:
            return units.show_duration(ms) if ms else ""

        default, tables = self.default, len(self.exact) + len(self.patterns)
        interval = duration(self.interval_ms)
        per = f"/{interval}" if self.model.is_rate else ""
        shown = {
            "servers": str(self.servers),
            "alpha": units.show_number(self.alpha),
            "beta": units.show_number(self.beta),
            "epsilon": self.epsilon and units.show_number(self.epsilon),
            "cost": cost or self.cost,
            "demand": self.demand + (f":{duration(self.span_ms)}" if self.span_ms else ""),
            "capacity": "auto"
            if default.is_auto
            else self.capacity and units.show_number(self.capacity) + per,
            "first-token-target": duration(default.first_token_target_ms),
            "token-target": duration(default.token_target_ms),
            "learn": default.learn != "all" and default.learn,
            "utilization": self.utilization != 1 and units.show_number(self.utilization),
            "interval": self.timed and interval,
            "timezone": self.model.is_periodic and str(self.zone),
            "row-span": duration(self.row_span_ms),
            "min-weight": self.min_weight and f"{self.min_weight:.12g}",
            "expire-after": duration(self.expire_after_ms),
            "max-lag": self.max_lag_ms != DEFAULT_MAX_LAG and (duration(self.max_lag_ms) or "0"),
            "move-time": duration(default.move_time_ms),
            "min-stay": duration(default.min_stay_ms),
            "deadline": duration(default.deadline_ms),
            "wake": default.wake != "never" and default.wake,
            "idle-after": duration(default.idle_after_ms),
            "charge-moves": self.charge_moves and "true",
            "placement": ",".join(f"{node}={count}" for node, count in self.placement.items()),
            "nodes": tables and f"{tables} configured",
        }
        return {name: str(value) for name, value in shown.items() if value}


def _overridden(base: NodeRule, overrides: Overrides) -> NodeRule:
    """`base` with these fields replaced. An inherited limit gives way to one that is set here."""
    node = replace(base, **overrides)
    if node.min <= node.max:
        return node
    return replace(node, min=node.max) if "max" in overrides else replace(node, max=node.min)

"""A fleet's settings as the user gives them, and the defaults for those left out."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

from steadyfleet._limits import MAX_NODES, MAX_SERVERS
from steadyfleet._records import SettingsError
from steadyfleet._settings import checks, units
from steadyfleet._settings.costs import FORMULAS
from steadyfleet._settings.rule import NodeRule, Rule

Number = int | float | str | Fraction | Decimal
CostFunction = Callable[[Any, Any], Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class Node:
    """What sets one node apart from the rest of its fleet."""

    min: int | None = None
    max: int | None = None
    capacity: int | float | str | None = None
    priority: Number | None = None
    """A factor on the node's cost."""
    cost: str | CostFunction | None = None
    move_time: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Describes a fleet. Each field means what the command line's flag of that name means.

    >>> Settings(servers=40, capacity="4/1h").in_effect()["beta"]
    '1.6'
    """

    servers: int
    alpha: Number | None = None
    beta: Number | None = None
    epsilon: Number | None = None
    cost: str | CostFunction | None = None
    capacity: int | float | str | None = None
    demand: str | None = None
    interval: str | None = None
    timezone: str | None = None
    utilization: Number | None = None
    move_time: str | None = None
    min_stay: str | None = None
    charge_moves: bool = False
    placement: Mapping[str, int] = field(default_factory=dict)
    nodes: Mapping[str, Node] = field(default_factory=dict)
    _rule: Rule = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Copies, so that a later change to the caller's dicts cannot get past the checks.
        object.__setattr__(self, "placement", dict(self.placement or {}))
        object.__setattr__(self, "nodes", dict(self.nodes or {}))
        if not all(isinstance(node, Node) for node in self.nodes.values()):
            raise SettingsError("each of the nodes must be a Node, such as Node(min=1).")
        if not isinstance(self.charge_moves, bool):
            raise SettingsError(f"charge-moves must be True or False, not {self.charge_moves!r}.")
        object.__setattr__(self, "_rule", _resolve(self))

    @property
    def costs(self) -> dict[str, CostFunction]:
        """The user's own cost functions, by the names that `to_dict` writes for them."""
        named: dict[str, CostFunction] = {}
        for cost in (self.cost, *(self.nodes[name].cost for name in sorted(self.nodes))):
            if callable(cost) and cost not in named.values():
                kind = cost if hasattr(cost, "__qualname__") else type(cost)
                name = f"{kind.__module__}:{kind.__qualname__}"
                named[f"{name}#{len(named)}" if name in named else name] = cost
        return named

    def in_effect(self) -> dict[str, str]:
        """The settings that bear on decisions, with the defaults filled in, for people to read."""
        return self._rule.describe(self.to_dict().get("cost"))

    def to_dict(self) -> dict[str, Any]:
        """What was given, as plain values that JSON can hold."""
        costs = self.costs
        given = _given(self, costs)
        given["placement"] = {node: int(count) for node, count in self.placement.items()}
        given["nodes"] = {name: _given(node, costs) for name, node in self.nodes.items()}
        return {key: value for key, value in given.items() if value != {}}

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], costs: Mapping[str, CostFunction] | None = None
    ) -> Self:
        """Undo `to_dict`. A user's own cost is looked up in `costs`, and is never imported."""
        nodes = {
            name: Node(**_arguments(Node, node, costs or {}))
            for name, node in data.get("nodes", {}).items()
        }
        return cls(**{**_arguments(cls, data, costs or {}), "nodes": nodes})


def rule_of(settings: Settings) -> Rule:
    return settings._rule


def revised(given: Mapping[str, Any], costs: Mapping[str, CostFunction]) -> Settings:
    """New settings for a running fleet, from the form of `to_dict`.

    Where the servers once started must not block a smaller pool, unless moves are charged by it.
    """
    placed = sum(given.get("placement", {}).values())
    if placed > checks.whole("servers", given["servers"], 1) and not given.get("charge_moves"):
        given = {**given, "placement": {}}
    return Settings.from_dict(given, costs)


def _resolve(given: Settings) -> Rule:
    """Check the settings. Raises SettingsError with the first thing that is wrong."""
    servers = checks.whole("servers", given.servers, least=1)
    per = checks.read("capacity", units.rate, given.capacity, (Fraction(0), None))[1]
    interval = checks.read(
        "interval", units.duration_ms, given.interval, max(per or 0, units.MINUTE)
    )
    if interval < units.SECOND:
        raise SettingsError("interval must be at least 1s.")
    demand, span = checks.demand(given.demand or ("auto" if per else "permanent"), interval)
    capacity = checks.capacity("capacity", given.capacity, given.demand, interval)
    utilization = checks.read("utilization", checks.share, given.utilization, Fraction(1))
    formula = checks.formula("cost", given.cost or ("shortfall" if per else "latency"), servers)
    tariff = checks.tariff("", formula, capacity, utilization, Fraction(1))
    if utilization != 1 and not formula.needs_capacity:
        raise SettingsError(
            f"utilization has no effect on the cost {formula.name}."
            " Give a capacity, and use the cost shortfall or overflow."
        )
    alpha, beta, epsilon = checks.bound(
        given.alpha, given.beta, given.epsilon, servers, demand, capacity if per else None
    )
    move_time = checks.read("move-time", units.duration_ms, given.move_time, 0)

    def node_rule(name: str, node: Node) -> NodeRule:
        where = f"node {name!r}: "
        least = checks.whole(where + "min", node.min or 0)
        most = MAX_SERVERS if node.max is None else checks.whole(where + "max", node.max)
        if least > most:
            raise SettingsError(f"{where}min {least} is above max {most}. Change one of them.")
        own = checks.capacity(where + "capacity", node.capacity, given.demand, interval) or capacity
        priority = checks.read(where + "priority", checks.positive, node.priority, Fraction(1))
        cost = checks.formula(where + "cost", node.cost, servers) if node.cost else formula
        lead = checks.read(where + "move-time", units.duration_ms, node.move_time, move_time)
        return NodeRule(
            least, most, own, checks.tariff(where, cost, own, utilization, priority), lead
        )

    nodes = {checks.check_name(name): node_rule(name, node) for name, node in given.nodes.items()}
    placement = checks.check_placement(given.placement, servers)
    if given.charge_moves and not placement:
        raise SettingsError("charge-moves charges for leaving the placement. Give a placement.")
    if len(nodes.keys() | placement.keys()) > MAX_NODES:
        raise SettingsError(f"a fleet has at most {MAX_NODES:,} nodes. Split it.")
    if (needed := sum(node.min for node in nodes.values())) > servers:
        raise SettingsError(
            f"the nodes' minimums add up to {needed}, but there are only {servers} servers."
            " Lower a min, or raise servers."
        )
    return Rule(
        servers=servers,
        alpha=alpha,
        beta=beta,
        epsilon=epsilon,
        capacity=capacity,
        utilization=utilization,
        tariff=tariff,
        demand=demand,
        span_ms=span,
        interval_ms=interval,
        zone=checks.read("timezone", checks.zone, given.timezone, UTC),
        move_time_ms=move_time,
        min_stay_ms=checks.read("min-stay", units.duration_ms, given.min_stay, 0),
        placement=placement,
        charge_moves=given.charge_moves,
        nodes=nodes,
    )


def _given(owner: Node | Settings, costs: Mapping[str, CostFunction]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name in (item.name for item in fields(owner) if item.init):
        value = getattr(owner, name)
        if value is None or value is False or isinstance(value, Mapping):
            continue
        if callable(value):
            given[name] = next(known for known, function in costs.items() if function == value)
        elif isinstance(value, bool | float):
            given[name] = value
        else:
            given[name] = int(value) if isinstance(value, numbers.Integral) else str(value)
    return given


def _arguments(
    kind: type[Node | Settings], data: Mapping[str, Any], costs: Mapping[str, CostFunction]
) -> dict[str, Any]:
    known = [item.name for item in fields(kind) if item.init]
    for key in data:
        if key not in known:
            raise SettingsError(f"there is no setting {key!r}. There are: {', '.join(known)}.")
    cost = data.get("cost")
    if isinstance(cost, str) and cost not in FORMULAS and ":" in cost:
        if cost not in costs:
            raise SettingsError(
                f"the cost {cost!r} is not loaded. Name it in this program's own settings."
            )
        return {**data, "cost": costs[cost]}
    return dict(data)

"""A fleet's settings as the user gives them."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

from steadyfleet._records import SettingsError
from steadyfleet._settings.costs import COSTS
from steadyfleet._settings.resolve import resolve
from steadyfleet._settings.rule import Rule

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
    deadline: str | None = None
    wake: str | None = None
    idle_after: str | None = None
    utilization: Number | None = None
    min_stay: str | None = None
    size: int | None = None
    """The units of the pool, such as GPUs, that each of the node's servers takes."""
    aliases: Sequence[str] | None = None
    """The node's other names. A request for one of them counts for this node."""
    first_token_target: str | None = None
    token_target: str | None = None
    learn: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Describes a fleet. Each field means what the command line's flag of that name means.

    >>> Settings(servers=64, capacity="3/1h").in_effect()["beta"]
    '1.5'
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
    """By name. A key with `*` or `?` in it is a pattern, for every node that matches."""
    deadline: str | None = None
    wake: str | None = None
    idle_after: str | None = None
    row_span: str | None = None
    min_weight: Number | None = None
    expire_after: str | None = None
    max_lag: str | None = None
    first_token_target: str | None = None
    token_target: str | None = None
    learn: str | None = None
    _rule: Rule = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Copies, so that a later change to the caller's dicts cannot get past the checks.
        object.__setattr__(self, "placement", dict(self.placement or {}))
        object.__setattr__(self, "nodes", dict(self.nodes or {}))
        if not all(isinstance(node, Node) for node in self.nodes.values()):
            raise SettingsError("each of the nodes must be a Node, such as Node(min=1).")
        if not isinstance(self.charge_moves, bool):
            raise SettingsError(f"charge-moves must be True or False, not {self.charge_moves!r}.")
        object.__setattr__(self, "_rule", resolve(self))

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
    if given.get("placement") and not given.get("charge_moves"):
        unplaced = Settings.from_dict({**given, "placement": {}}, costs)
        if rule_of(unplaced).units(given["placement"]) > unplaced.servers:
            return unplaced
    return Settings.from_dict(given, costs)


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
        elif isinstance(value, list | tuple):
            given[name] = list(value)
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
    if isinstance(cost, str) and cost not in COSTS and ":" in cost:
        if cost not in costs:
            raise SettingsError(
                f"the cost {cost!r} is not loaded. Name it in this program's own settings."
            )
        return {**data, "cost": costs[cost]}
    return dict(data)

"""Checking settings and filling in their defaults."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from fractions import Fraction
from typing import TYPE_CHECKING, TypeVar
from zoneinfo import ZoneInfo

from steadyfleet import _units as units
from steadyfleet._limits import MAX_NAME, MAX_NODES, MAX_SERVERS
from steadyfleet._placement.conformance import own_formula
from steadyfleet._placement.costs import FORMULAS, Formula, Tariff
from steadyfleet._records import SettingsError

if TYPE_CHECKING:
    from steadyfleet._settings import Node, Settings

T = TypeVar("T")
D = TypeVar("D")

_TAKES_SPAN = {
    "permanent": False,
    "auto": False,
    "window": True,
    "decay": True,
    "seasonal": True,
    "inflight": False,
}


@dataclass(frozen=True, slots=True)
class NodeRule:
    """A configured node's settings, with the fleet's standing in for those left out."""

    min: int
    max: int
    capacity: Fraction | None
    tariff: Tariff
    move_time_ms: int


@dataclass(frozen=True, slots=True)
class Rule:
    """Settings that have been checked. Capacities are per interval."""

    servers: int
    alpha: Fraction
    beta: Fraction
    epsilon: Fraction | None
    capacity: Fraction | None
    utilization: Fraction
    tariff: Tariff
    demand: str
    span_ms: int
    """The demand model's window, half-life or period."""
    interval_ms: int
    zone: tzinfo
    move_time_ms: int
    min_stay_ms: int
    placement: dict[str, int]
    charge_moves: bool
    nodes: dict[str, NodeRule]

    @property
    def cost(self) -> str:
        return self.tariff.formula.name

    @property
    def timed(self) -> bool:
        return self.demand != "permanent"

    @property
    def clocked(self) -> bool:
        """Whether time bears on decisions, so that requests should come in its order."""
        return self.timed or self.min_stay_ms > 0

    @property
    def needs_time(self) -> bool:
        """Whether a request is of no use without a time."""
        return self.demand not in ("permanent", "inflight") or self.min_stay_ms > 0

    def threshold(self, optimum: float) -> float:
        return float(self.alpha * Fraction(optimum) + self.beta)

    def describe(self, cost: str | None) -> dict[str, str]:
        span = f":{units.show_duration(self.span_ms)}" if self.span_ms else ""
        interval = units.show_duration(self.interval_ms)
        per = f"/{interval}" if self.demand not in ("permanent", "inflight") else ""
        shown = {
            "servers": str(self.servers),
            "alpha": units.show_number(self.alpha),
            "beta": units.show_number(self.beta),
            "epsilon": self.epsilon and units.show_number(self.epsilon),
            "cost": cost or self.cost,
            "demand": self.demand + span,
            "capacity": self.capacity and units.show_number(self.capacity) + per,
            "utilization": self.utilization != 1 and units.show_number(self.utilization),
            "interval": self.timed and interval,
            "timezone": self.demand in ("auto", "seasonal") and str(self.zone),
            "move-time": self.move_time_ms and units.show_duration(self.move_time_ms),
            "min-stay": self.min_stay_ms and units.show_duration(self.min_stay_ms),
            "charge-moves": self.charge_moves and "true",
            "placement": ",".join(f"{node}={count}" for node, count in self.placement.items()),
            "nodes": self.nodes and f"{len(self.nodes)} configured",
        }
        return {name: str(value) for name, value in shown.items() if value}


def resolve(given: "Settings") -> Rule:
    """Check the settings. Raises SettingsError with the first thing that is wrong."""
    servers = whole("servers", given.servers, least=1)
    per = _read("capacity", units.rate, given.capacity, (Fraction(0), None))[1]
    interval = _read("interval", units.duration_ms, given.interval, max(per or 0, units.MINUTE))
    if interval < units.SECOND:
        raise SettingsError("interval must be at least 1s.")
    demand, span = _demand(given.demand or ("auto" if per else "permanent"), interval)
    capacity = _capacity("capacity", given.capacity, given, interval)
    utilization = _read("utilization", _share, given.utilization, Fraction(1))
    formula = _formula("cost", given.cost or ("shortfall" if per else "latency"), servers)
    tariff = _tariff("", formula, capacity, utilization, Fraction(1))
    if utilization != 1 and not formula.needs_capacity:
        raise SettingsError(
            f"utilization has no effect on the cost {formula.name}."
            " Give a capacity, and use the cost shortfall or overflow."
        )
    alpha, beta, epsilon = _bound(given, servers, demand, capacity if per else None)
    move_time = _read("move-time", units.duration_ms, given.move_time, 0)

    def node_rule(name: str, node: "Node") -> NodeRule:
        where = f"node {name!r}: "
        least = whole(where + "min", node.min or 0)
        most = MAX_SERVERS if node.max is None else whole(where + "max", node.max)
        if least > most:
            raise SettingsError(f"{where}min {least} is above max {most}. Change one of them.")
        own = _capacity(where + "capacity", node.capacity, given, interval) or capacity
        priority = _read(where + "priority", _positive, node.priority, Fraction(1))
        cost = _formula(where + "cost", node.cost, servers) if node.cost else formula
        lead = _read(where + "move-time", units.duration_ms, node.move_time, move_time)
        return NodeRule(least, most, own, _tariff(where, cost, own, utilization, priority), lead)

    nodes = {check_name(name): node_rule(name, node) for name, node in given.nodes.items()}
    placement = check_placement(given.placement, servers)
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
        zone=_read("timezone", _zone, given.timezone, UTC),
        move_time_ms=move_time,
        min_stay_ms=_read("min-stay", units.duration_ms, given.min_stay, 0),
        placement=placement,
        charge_moves=given.charge_moves,
        nodes=nodes,
    )


def whole(what: str, value: object, least: int = 0) -> int:
    """Check a number of servers."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if least <= count <= MAX_SERVERS:
            return count
    raise SettingsError(
        f"{what} must be a whole number from {least} to {MAX_SERVERS:,}, not {value!r}."
    )


def check_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME:
        raise SettingsError(
            f"a node's name must be text of 1 to {MAX_NAME} characters, not {repr(name)[:80]}."
        )
    return str(name)


def check_placement(placement: object, servers: int) -> dict[str, int]:
    checked = {
        check_name(node): whole(f"the placement of {node!r}", count)
        for node, count in dict(placement).items()  # type: ignore[call-overload]
    }
    if (placed := sum(checked.values())) > servers:
        raise SettingsError(
            f"the placement holds {placed} servers, but there are only {servers}."
            " Place fewer, or raise servers."
        )
    return checked


def _read(what: str, parse: Callable[[object], T], value: object, default: D) -> T | D:
    try:
        return default if value is None else parse(value)
    except ValueError as error:
        raise SettingsError(f"{what} must be {error}, not {str(value)[:80]!r}.") from None


def _positive(value: object) -> Fraction:
    if (amount := units.number(value)) <= 0:
        raise ValueError("above 0")
    return amount


def _share(value: object) -> Fraction:
    text = str(value)
    share = units.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 < share <= 1:
        raise ValueError("above 0 and at most 1, such as 0.7")
    return share


def _zone(name: object) -> tzinfo:
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise ValueError("a zone's name such as UTC or Europe/Berlin") from None


def _demand(text: str, interval: int) -> tuple[str, int]:
    name, colon, span = str(text).partition(":")
    if _TAKES_SPAN.get(name) != bool(colon):
        raise SettingsError(
            "demand must be permanent, auto, inflight, or a model with its duration"
            f" (window:1h, decay:10m, seasonal:7d), not {text!r}."
        )
    ms = _read(f"the duration of {name}", units.duration_ms, span if colon else None, 0)
    least = 2 * interval if name == "seasonal" else units.SECOND
    if colon and ms < least:
        raise SettingsError(f"the duration of {name} must be {units.show_duration(least)} or more.")
    return name, ms


def _capacity(what: str, value: object, given: "Settings", interval: int) -> Fraction | None:
    if value is None:
        return None
    amount, per = _read(what, units.rate, value, (Fraction(0), None))
    if amount <= 0:
        raise SettingsError(f"{what} must be above 0, not {value}.")
    if per is None and given.demand is None:
        raise SettingsError(
            f"{what} {value} has no unit. Write a rate such as {value}/1s, or say what it counts"
            " with demand (permanent or inflight, for example)."
        )
    if per and given.demand == "inflight":
        raise SettingsError(
            f"{what} is a rate, but inflight demand counts requests under way."
            " Give how many one server holds at once, with no unit."
        )
    return amount * interval / per if per else amount


def _formula(what: str, cost: object, servers: int) -> Formula:
    if callable(cost):
        return own_formula(cost, servers)
    if not isinstance(cost, str) or cost not in FORMULAS:
        raise SettingsError(f"{what} must be {', '.join(FORMULAS)} or a function, not {cost!r}.")
    return FORMULAS[cost]


def _tariff(
    where: str, formula: Formula, capacity: Fraction | None, share: Fraction, priority: Fraction
) -> Tariff:
    if not formula.needs_capacity:
        return Tariff(formula, Fraction(0), priority)
    if capacity is None:
        raise SettingsError(f"{where}the cost {formula.name} needs a capacity, such as 4/1s.")
    return Tariff(formula, capacity * share, priority)


def _bound(
    given: "Settings", servers: int, demand: str, rate: Fraction | None
) -> tuple[Fraction, Fraction, Fraction | None]:
    one = Fraction(1)
    if given.epsilon is not None:
        if given.alpha is not None or given.beta is not None:
            raise SettingsError("epsilon chooses alpha and beta itself. Give either it or them.")
        if demand != "permanent":
            raise SettingsError(
                f"epsilon rests on a theorem about permanent demand, not {demand}."
                " Set demand to permanent, or give beta."
            )
        epsilon = _read("epsilon", _positive, given.epsilon, one)
        # Lemma 5.9 with ℓ = log₂ 2k, for which (2k)^(1/ℓ) is 2.
        return one, max(one, 2 * servers / epsilon), epsilon
    alpha = _read("alpha", units.number, given.alpha, one if rate else Fraction(11, 10))
    beta = _read("beta", units.number, given.beta, max(one, servers * (rate or 0) / Fraction(100)))
    if alpha < 1 or beta < 0 or max(alpha - 1, beta) < 1:
        raise SettingsError(
            f"alpha {units.show_number(alpha)} and beta {units.show_number(beta)} break the paper's"
            " condition (1). Use alpha >= 1 with beta >= 1, or alpha >= 2 with beta >= 0."
        )
    return alpha, beta, None

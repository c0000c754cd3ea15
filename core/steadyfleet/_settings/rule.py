"""Settings that have been checked, with their defaults filled in."""

import functools
from dataclasses import dataclass
from datetime import tzinfo
from fractions import Fraction

from steadyfleet._settings import units
from steadyfleet._settings.costs import Tariff


@dataclass(frozen=True, slots=True)
class NodeRule:
    """A configured node's settings, with the fleet's standing in for those left out."""

    min: int
    max: int
    capacity: Fraction | None
    tariff: Tariff
    move_time_ms: int


@dataclass(frozen=True)
class Rule:
    """What a fleet decides by. Capacities are per interval."""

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

    @functools.cached_property
    def floats(self) -> tuple[float, float, float]:
        """α, α − 1 and β, each rounded once."""
        return float(self.alpha), float(self.alpha - 1), float(self.beta)

    def threshold(self, optimum: float) -> float:
        """α·S* + β, rounded once. Fractions would do the same, and take ten times as long."""
        (a, b), (c, d) = self.alpha.as_integer_ratio(), self.beta.as_integer_ratio()
        top, bottom = optimum.as_integer_ratio()
        return (a * top * d + c * b * bottom) / (b * bottom * d)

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

"""The service costs σ(x, y): what it costs to meet the demand y with x servers."""

import math
from collections.abc import Callable
from fractions import Fraction

from steadyfleet._settings.costs import Cost


class Formula:
    """A cost in floats. A rational one also has an exact form, which settles close calls."""

    def __init__(self, is_rational: bool = False, keeps_whole: bool = False) -> None:
        self.is_rational = is_rational
        """If False, the floats are what defines the cost."""
        self.keeps_whole = keeps_whole
        """A whole demand and a whole capacity give a whole cost."""

    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        raise NotImplementedError

    def exact(self, servers: int, demand: Fraction, capacity: Fraction) -> Fraction:
        raise NotImplementedError


class Coverage(Formula):
    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        return 0.0 if servers else demand

    def exact(self, servers: int, demand: Fraction, capacity: Fraction) -> Fraction:
        return Fraction(0) if servers else demand


class Latency(Formula):
    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        return demand * demand / (servers + 1)

    def exact(self, servers: int, demand: Fraction, capacity: Fraction) -> Fraction:
        return demand * demand / (servers + 1)


class Overflow(Formula):
    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        return max(demand - capacity * servers, 0.0)

    def exact(self, servers: int, demand: Fraction, capacity: Fraction) -> Fraction:
        return max(demand - capacity * servers, Fraction(0))


class Shortfall(Formula):
    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        # (√(φy + d²) + d) / 2, rearranged so that nothing cancels where d is far below zero.
        excess = demand - capacity * servers
        variance = noise * demand
        spread = math.sqrt(variance + excess * excess) + abs(excess)
        return (excess + abs(excess) + variance / (spread + 1e-300)) * 0.5


class OwnFormula(Formula):
    """A function of the servers and the demand that is not one of ours."""

    def __init__(self, function: Callable[[int, float], float]) -> None:
        super().__init__()
        self._function = function

    def value(self, servers: int, demand: float, capacity: float, noise: float) -> float:
        return self._function(servers, demand)


FORMULAS: dict[str, Formula] = {
    "coverage": Coverage(is_rational=True, keeps_whole=True),
    "latency": Latency(is_rational=True),
    "overflow": Overflow(is_rational=True, keeps_whole=True),
    "shortfall": Shortfall(),
}


def formula_of(cost: Cost) -> Formula:
    return FORMULAS[cost.name] if cost.function is None else OwnFormula(cost.function)

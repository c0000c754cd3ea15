"""The costs that settings can name. The engine's `formulas` has their values."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Cost:
    name: str
    needs_capacity: bool = False
    function: Callable[[int, float], float] | None = None
    """σ(x, y), if the cost is a user's own."""


COSTS = {
    cost.name: cost
    for cost in (
        Cost("coverage"),
        Cost("latency"),
        Cost("overflow", needs_capacity=True),
        Cost("shortfall", needs_capacity=True),
    )
}

"""The units of a summary's figures, such as tokens a minute."""

import re

from msgspec import Struct

from steadyfleet import Summary
from steadyfleet.internal import SECOND, Rule

_UNKNOWN, _WORK = "units of weight", "units of work"
_COUNTS_REQUESTS = {"request", "req", "call", "invocation", "hit", "query", "queries", "count"}


class Units(Struct, frozen=True):
    work: str = _UNKNOWN
    """The plural noun for what the weights count."""
    interval_ms: int = 0
    """Demand is work in this much time. 0 means that it is work in flight."""
    extra_work: float | None = None
    """What one more server would serve at the neediest node. None if the cost is not work."""
    demand_fades: bool = False
    """False under `permanent` demand, which is all work so far, whatever the interval."""
    unit_cost: float | None = None
    """What it costs a node of priority 1 to be one unit of the pool short, if a cost means that."""


def unit_of(weight_fields: str) -> str:
    """What the weights in these fields measure: "tokens", for example, or else "weight"."""
    if weight_fields.startswith("llm_work"):
        return _WORK
    names = [
        {word.lower().removesuffix("s") for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", term)}
        for term in weight_fields.split("+")
    ]
    if all("token" in words for words in names):
        return "tokens"
    # `requests_total` counts requests, but `request_bytes` does not.
    counts = (words - {"num", "n", "total", "sum", "http", "api", "function"} for words in names)
    if "*" not in weight_fields and all(words and words <= _COUNTS_REQUESTS for words in counts):
        return "requests"
    return "weight"


def units_of(summary: Summary, rule: Rule, weighted: bool, weight_field: str) -> Units:
    work = "requests"
    if weighted or (summary.observed and not summary.requests):
        work = unit_of(weight_field).replace("weight", _WORK if summary.observed else _UNKNOWN)
    return Units(
        work,
        0 if rule.counts_in_flight else rule.interval_ms,
        _extra_work(summary, rule),
        rule.timed,
        float(rule.unit_worth) if rule.unit_worth and rule.default.cost.needs_capacity else None,
    )


def capacity_of(name: str, summary: Summary, rule: Rule) -> float | None:
    """What one of a node's servers handles, as learned or else as given, in the unit of demand."""
    real = summary.observed.get(name)
    if real and real.capacity and rule.model.is_rate:
        return real.capacity * rule.interval_ms / SECOND
    return float((rule.nodes.get(name) or rule.node(name)).capacity or 0) or None


def _extra_work(summary: Summary, rule: Rule) -> float | None:
    if not summary.neediest or not rule.timed or rule.charge_moves:
        return None
    name, gain = summary.neediest
    node, capacity = rule.node(name), capacity_of(name, summary, rule)
    if not (capacity and node.cost.needs_capacity):
        return None
    if name in summary.observed:  # Its cost counts a partly used server as a whole one.
        beyond = summary.demand[name] - capacity * summary.placement.get(name, 0)
        return min(beyond, capacity) if beyond > 0 else None
    # The cost is the unserved work as a part of the pool, times the priority.
    worth = float(rule.unit_worth * node.size) if rule.unit_worth else capacity
    return gain / float(node.priority) / worth * capacity

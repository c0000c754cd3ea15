"""The units of a summary's figures, such as tokens a minute."""

import re

from msgspec import Struct

from steadyfleet import Summary
from steadyfleet.internal import Rule

_UNKNOWN = "units of weight"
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


def unit_of(weight_fields: str) -> str:
    """What the weights in these fields measure: "tokens", for example, or else "weight"."""
    if weight_fields.startswith("llm_work"):
        return "units of work"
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
    if weighted:
        work = unit_of(weight_field).replace("weight", _UNKNOWN)
    extra_work = None
    if summary.neediest and rule.timed and not rule.charge_moves:
        name, gain = summary.neediest
        node = rule.node(name)
        if node.cost.needs_capacity:  # Such a cost is unserved work, times the priority.
            extra_work = gain / float(node.priority)
    return Units(work, 0 if rule.counts_in_flight else rule.interval_ms, extra_work, rule.timed)

"""Guessing what the requests cannot tell: the pool's size, and what one server handles."""

import math

from steadyfleet.internal import MAX_SERVERS, rate
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.traffic import WORK, Traffic

SERVERS_PER_NODE = 2
PEAK_LOAD = 0.7
MOVE_TIME = "5m"
WORK_A_SECOND = 10_000
"""What a replica is taken to handle where no request has been seen: about five usual ones."""


def as_rate(per_second: float) -> str:
    """A capacity with three significant digits.

    >>> as_rate(2468), as_rate(0.05)
    ('2470/1s', '3/1m')
    """
    amount, per = (per_second, "1s") if per_second >= 1 else (per_second * 60, "1m")
    return f"{float(f'{amount:.3g}'):.12g}/{per}"


def assume_move_time(draft: Draft) -> None:
    draft.set("move-time", MOVE_TIME, "How long a new replica takes until it serves.", True)


def assume_pool(draft: Draft, traffic: Traffic) -> None:
    """Fill in whichever of `servers` and `capacity` is missing, so that the peak fits the pool."""
    if not traffic.rows:
        comment = f"The pool's size: {SERVERS_PER_NODE} servers for each node."
        draft.set("servers", SERVERS_PER_NODE * max(1, len(traffic.work)), comment, True)
        comment = f"The {traffic.unit} that one replica handles. --vllm measures it."
        draft.set("capacity", as_rate(WORK_A_SECOND), comment, True)
        return
    if not traffic.peak:
        raise Failure("every request weighs 0. Give another --weight-field, or --min-weight.")
    nodes, fill = len(traffic.work), f"the busiest minute fills {PEAK_LOAD:.0%} of the pool"
    if "capacity" in draft:
        try:
            amount, per_ms = rate(draft.value("capacity"))
            needed = traffic.peak / float(amount * 1000 / (per_ms or 60_000)) / PEAK_LOAD
        except (ValueError, ZeroDivisionError):
            raise UsageError("--capacity: expected a rate such as 4/1s or 3000/1m.") from None
        comment = f"The pool's size: one server for each node, or more so that {fill}."
        draft.set("servers", min(max(nodes, math.ceil(needed)), MAX_SERVERS), comment, True)
        return
    comment = f"The pool's size: {SERVERS_PER_NODE} servers for each node."
    draft.set("servers", SERVERS_PER_NODE * nodes, comment, True)
    capacity = traffic.peak / max(1, draft.value("servers")) / PEAK_LOAD
    comment = f"The {traffic.unit} that one server handles, chosen so that {fill}."
    draft.set("capacity", as_rate(capacity), comment, True)
    if traffic.unit in ("tokens", WORK):
        draft.notes.append("To measure each model's capacity, add --vllm http://PROMETHEUS:9090.")

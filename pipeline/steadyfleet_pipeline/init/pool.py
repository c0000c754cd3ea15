"""Filling in what the requests cannot tell: the pool's size, the capacity and the move time."""

import math

from steadyfleet.internal import MAX_SERVERS, rate
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.traffic import Traffic

SERVERS_PER_NODE = 2
PEAK_LOAD = 0.7
MOVE_TIME = "5m"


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
    if traffic.rows and not traffic.peak:
        raise Failure("every request weighs 0. Give another --weight-field, or --min-weight.")
    comment = f"The {traffic.unit} that one replica handles: learned, or a rate such as 4/1s."
    draft.set("capacity", "auto", comment)
    nodes, capacity = max(1, len(traffic.work)), draft.value("capacity")
    if not traffic.rows or str(capacity).strip().lower() == "auto":
        comment = f"The pool's size: {SERVERS_PER_NODE} servers for each node."
        draft.set("servers", SERVERS_PER_NODE * nodes, comment, True)
        return
    try:
        amount, per_ms = rate(capacity)
        needed = traffic.peak / float(amount * 1000 / (per_ms or 60_000)) / PEAK_LOAD
    except (ValueError, ZeroDivisionError):
        raise UsageError("--capacity: expected auto, or a rate such as 4/1s or 3000/1m.") from None
    comment = (
        "The pool's size: one server for each node, or more so that the busiest minute fills"
        f" {PEAK_LOAD:.0%} of the pool."
    )
    draft.set("servers", min(max(nodes, math.ceil(needed)), MAX_SERVERS), comment, True)

"""Why a server moved, in an operator's words."""

from steadyfleet._engine.node import Node, is_queue
from steadyfleet._records import Reason


def amount(value: float) -> str:
    """Four significant digits, and no exponent for a large number."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def state_of(node: Node, servers: int) -> str:
    """How a node is doing with this many servers. It follows the node's name, in the past tense."""
    if is_queue(node.waiting, servers):
        return f"had {node.waiting:,} {'request' if node.waiting == 1 else 'requests'} waiting"
    if node.is_failing:
        return "had requests fail in the last minute"
    if not node.demand():
        return "had no demand"
    if not servers:
        return "had demand and no replica"
    if not node.capacity:
        return f"had a demand of {amount(node.demand() / servers)} for each replica"
    return f"was {node.demand() / (node.capacity * servers):,.0%} full"


def _could_spare_one(node: Node, servers: int) -> bool:
    is_well = not (is_queue(node.waiting, servers) or node.is_failing)
    return is_well and node.demand() < node.capacity * (servers - 1)


def explain_move(
    reason: Reason, source: Node | None, had: int, taker: Node | None, has: int, is_direct: bool
) -> str:
    """`had` and `has` are the servers of the source and of the taker before the move.

    Unless the move is direct, it goes to the reserve, and a later one serves the taker.
    """
    giver = "the reserve" if source is None else source.name
    what, causes = f"{giver} gave up a replica", []
    if taker is not None:
        what = f"{taker.name} got a replica from {giver}" if is_direct else what
        what += "" if is_direct else f" to make room for {taker.name}"
        if has < taker.low and reason != "wake":
            causes.append(f"{taker.name} must have {taker.low} by its min or pin")
        elif source is None and _could_spare_one(taker, has):
            causes.append(f"it was unused, and {taker.name} had most use for a spare one")
        else:
            causes.append(f"{taker.name} {state_of(taker, has)}")
    if source is not None:
        # A source that had to give is the whole cause. The taker only made the best use of it.
        if had > source.most:
            causes = [f"a replica of {giver} did not become ready"]
        elif reason == "idle":
            causes = [f"{giver} got no request for its idle-after time"]
        elif had > source.high:
            causes.append(f"{giver} may have at most {source.high}")
        else:
            causes.append(f"{giver} {state_of(source, had)}")
    lead = {"command": ", after a command", "shortage": ", after a long, small shortage"}
    return f"{what}{lead.get(reason, '')}: {', and '.join(causes)}."

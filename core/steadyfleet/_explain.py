"""Why a node has the servers that it has, and why not more, in an operator's words."""

from steadyfleet._durations import MINUTE, SECOND
from steadyfleet._engine.engine import Engine
from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.placement import GIVE, TAKE
from steadyfleet._engine.wording import amount
from steadyfleet._records import Replicas
from steadyfleet._summary import replicas_of

_SOURCES = {
    "measured": "as measured when it was full",
    "estimated": "as estimated, since none has been full yet",
    "given": "as the settings say",
    "assumed": "as assumed from the rest of the pool",
}


def explain(engine: Engine, node: Node) -> str:
    """A few sentences, one on each line."""
    engine.optimal_cost()
    servers = engine.servers(node)
    real = replicas_of(engine, node) if node.name in engine.observations.of_node else None
    lines = [f"{node.name} has {_replicas(servers)}{_observed(engine, node, servers, real)}."]
    lines += [_demand(engine, node, servers), _why_kept(engine, node, servers)]
    lines.append(_limit(engine, node, servers, real) or _competition(engine, node, servers))
    return "\n".join(filter(None, lines))


def _replicas(count: int) -> str:
    return {0: "no replica", 1: "1 replica"}.get(count, f"{count:,} replicas")


def _seconds(ms: float) -> str:
    return f"{ms / MINUTE:,.0f} minutes" if ms >= 3 * MINUTE else f"{ms / SECOND:,.0f} s"


def _observed(engine: Engine, node: Node, servers: int, real: Replicas | None) -> str:
    if real is None or real.time is None:
        return ". Nothing observes its queue or its failures"
    if real.is_silent:
        return f", and nothing has reported on it for {_seconds(engine.now - real.time)}"
    ready = f", with {real.ready:,} ready" if real.ready or servers else ""
    failing = ", and some failed in the last minute" if node.is_failing else ""
    return f"{ready}. Requests: {real.running:,} running, {real.waiting:,} waiting{failing}"


def _demand(engine: Engine, node: Node, servers: int) -> str:
    work_per_ms, source = engine.observations.capacity_of(node)
    if not (node.capacity and work_per_ms and engine.rule.model.is_rate):
        return f"Its demand is {amount(node.demand())}."
    busy = f"Its demand would keep {node.demand() / node.capacity:,.1f} replicas busy."
    return (
        f"{busy if node.demand() else 'It has no demand.'}"
        f" One replica has a capacity of {amount(work_per_ms * SECOND)}/1s, {_SOURCES[source]}."
    )


def _why_kept(engine: Engine, node: Node, servers: int) -> str:
    if servers and servers <= engine.limits.promised(node):
        return f"Its {'pin' if node.name in engine.controls.pinned else 'min'} holds it there."
    if servers and servers <= node.low:
        why = "it got a request lately" if engine.limits.is_woken(node) else "one is new"
        return f"It loses no replica for now, because {why}."
    if servers == 1 and node.is_working:
        return "It keeps its last replica while it has requests."
    if _has_spare(node, servers) and not node.queued:
        return "It keeps its spare replicas until another node needs their part of the pool."
    return ""


def _has_spare(node: Node, servers: int) -> bool:
    return bool(node.capacity) and servers > node.demand() / node.capacity + 1


def _limit(engine: Engine, node: Node, servers: int, real: Replicas | None) -> str:
    """What keeps the node from getting another, whatever its demand."""
    controls, name = engine.controls, node.name
    if controls.paused:
        return "The fleet is paused. Resume it to let replicas move."
    if servers < node.high:
        return ""
    if name in controls.drained or name in controls.pinned:
        order = "drain" if name in controls.drained else "pin"
        return f"A {order} keeps it from getting more. Un{order} it to change that."
    if real and real.is_stuck and servers >= node.most:
        wait = (
            real.retry_at
            and f" It is tried again with one in {_seconds(real.retry_at - engine.now)}."
        )
        return f"A replica did not become ready, so it gets no more. Look at its pods.{wait or ''}"
    if servers >= controls.held.get(name, servers + 1):
        return "It is on hold, because its next replica could not be scheduled. Look at its pods."
    if controls.allowed is not None and name not in controls.allowed:
        return "It is not among the nodes that may hold replicas. Give it a workload."
    if servers >= node.kind.max:
        return f"Its max is {node.kind.max}. Raise that to let it get more."
    if node.is_quiet and node.kind.idle_after:
        return "It is idle. Its next request lets it get replicas again."
    return "Another replica would not fit the pool. Grow the pool."


def _competition(engine: Engine, node: Node, servers: int) -> str:
    placement = engine.allocator.placement
    gain = placement.saving(node, TAKE)
    if gain <= 0.01 * node.full_worth() or gain <= 0 or _has_spare(node, servers):
        if node.is_observed and engine.observations.of_node[node.name].ready < servers:
            return "The replicas that are starting will be enough, unless its demand grows."
        return "It needs no more now. It gets another replica when its demand grows."
    if engine.allocator.optimum.placement.servers[node.index] > servers:
        if placement.reserve >= node.size and engine.allocator.is_worth_reserve(node):
            return "The reserve has room for another, which it gets at the next forecast."
        return (
            "Another replica would help, but too little to be worth a move at once. It gets one if"
            " that lasts or its demand grows, and sooner with a lower beta."
        )
    donor = placement.best(GIVE, lambda other: other is not node)
    if donor is None:
        return (
            "No other node can give a replica now: each is at its min or has only just got one."
            " It gets one when that changes, or when the pool grows."
        )
    held = engine.servers(donor)
    load = (
        f", which is {donor.demand() / donor.capacity / held:,.0%} full," if donor.capacity else ""
    )
    return (
        f"Other nodes need their replicas more. {donor.name}{load} would lose least by giving"
        f" one up. Grow the pool, or raise the priority of {node.name}."
    )

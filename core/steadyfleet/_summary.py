"""A fleet at one instant."""

from steadyfleet._engine.engine import Engine
from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.placement import TAKE
from steadyfleet._limits import NO_CLOCK
from steadyfleet._records import Summary


def summarize(engine: Engine) -> Summary:
    allocator, controls, nodes = engine.allocator, engine.controls, engine.nodes.all
    optimum, placement = engine.optimal_cost(), allocator.placement
    neediest = placement.best(TAKE)
    if neediest is not None and not placement.lowers_cost(None, neediest):
        neediest = None
    starved = [node for node in nodes if _is_starved(engine, node)]
    starved.sort(key=lambda node: (-node.demand(), node.name))
    queues = engine.queues.queues if engine.queues else []
    promised = [node for node in nodes if node.kind.min or node.name in controls.pinned]
    unmet = {n.name: engine.limits.promised(n) - max(n.low, engine.servers(n)) for n in promised}
    return Summary(
        fleet=allocator.fleet,
        servers=placement.pool,
        reserve=placement.reserve,
        requests=allocator.requests,
        moves=sum(allocator.counts.values()),
        service_cost=placement.total(),
        optimal_cost=optimum,
        threshold=engine.rule.threshold(optimum),
        placement=allocator.servers_by_name(),
        demand={node.name: node.demand() for node in nodes},
        rejected=dict(engine.rejected),
        moves_by_reason=dict(allocator.counts),
        time=None if engine.now == NO_CLOCK else engine.now,
        paused=controls.paused,
        drained=tuple(controls.drained),
        pinned=dict(controls.pinned),
        neediest=neediest and (neediest.name, placement.saving(neediest, TAKE)),
        starved=tuple(node.name for node in starved),
        waiting={queue.node.name: queue.waiting() for queue in queues if queue.batches},
        missed={queue.node.name: queue.missed for queue in queues if queue.missed},
        missed_total=engine.queues.missed_total if engine.queues else 0.0,
        expired=engine.model.expired,
        sizes=engine.nodes.sizes_by_name(),
        unmet_minimums={name: count for name, count in unmet.items() if count > 0},
        held=dict(controls.held),
        held_until=controls.ends("hold"),
        pinned_until=controls.ends("pin"),
    )


def _is_starved(engine: Engine, node: Node) -> bool:
    """True if the node has a recent request and no server, and is not kept empty on purpose."""
    if not node.is_recent(engine.now) or engine.servers(node) or not node.kind.max:
        return False
    is_ordered = node.name in engine.controls.pinned or node.name in engine.controls.drained
    return not is_ordered and not (node.is_quiet and node.kind.idle_after)

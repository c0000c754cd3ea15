"""A fleet at one instant."""

from steadyfleet._durations import MINUTE, SECOND
from steadyfleet._engine.engine import Engine
from steadyfleet._engine.node import Node
from steadyfleet._engine.observed.observations import Observed
from steadyfleet._engine.placement.placement import TAKE
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._records import Replicas, Summary, Trouble


def summarize(engine: Engine) -> Summary:
    allocator, controls, nodes = engine.allocator, engine.controls, engine.nodes.all
    optimum, placement = engine.optimal_cost(), allocator.placement
    neediest = placement.best(TAKE)
    if neediest is not None and not placement.lowers_cost(None, neediest):
        neediest = None
    starved = [node for node in nodes if _is_starved(engine, node)]
    starved.sort(key=lambda node: (-node.demand(), node.name))
    observed = engine.observations.of_node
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
        neediest=None if neediest is None else (neediest.name, placement.saving(neediest, TAKE)),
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
        observed={name: replicas_of(engine, engine.nodes.by_name[name]) for name in observed},
        absurd=dict(engine.absurd),
    )


def replicas_of(engine: Engine, node: Node) -> Replicas:
    """For a node that has been observed."""
    seen = engine.observations.of_node[node.name]
    work_per_ms, source = engine.observations.capacity_of(node)
    return Replicas(
        time=None if seen.time == NO_CLOCK else seen.time,
        is_silent=seen.is_silent,
        ready=seen.ready,
        waiting=seen.waiting,
        running=seen.running,
        finished=seen.finished,
        failed=seen.failed,
        slow=seen.slow,
        capacity=work_per_ms * SECOND or None,
        capacity_source=source,
        start_time=node.move_time / SECOND,
        is_start_time_learned=node.kind.learns_move_time and seen.starts.start_time.bottom > 0,
        is_stuck=seen.starts.failures > 0,
        retry_at=None if seen.starts.retry_at == NEVER else seen.starts.retry_at,
        trouble=_trouble(engine, node, seen),
    )


def _trouble(engine: Engine, node: Node, seen: Observed) -> Trouble | None:
    servers = engine.servers(node)
    is_slow = node.kind.has_targets and node.is_working and seen.capacity.targets.slow_periods > 1
    if seen.is_silent or not (seen.has_queue() or seen.is_failing() or is_slow):
        return None
    if seen.starts.failures:
        return "stuck"
    if seen.ready < servers and not engine.observations.is_followed:
        return "unapplied"
    # Failures from before the last replica became ready are still those of its start.
    has_just_started = not seen.has_queue() and seen.capacity.steady_for < MINUTE
    if seen.ready < servers or (servers and has_just_started):
        return "starting"
    if servers and not seen.has_queue() and not seen.capacity.was_full and not is_slow:
        return "backend"
    is_limited = servers >= node.high and (servers + 1) * node.size <= engine.rule.servers
    return "limit" if is_limited or engine.controls.paused else "pool"


def _is_starved(engine: Engine, node: Node) -> bool:
    """True if the node has a recent request and no server, and is not kept empty on purpose."""
    seen = engine.observations.of_node.get(node.name)
    serving = engine.servers(node) if seen is None or seen.is_silent else seen.ready
    if not node.is_recent(engine.now) or serving or not node.kind.max:
        return False
    is_ordered = node.name in engine.controls.pinned or node.name in engine.controls.drained
    return not is_ordered and not (node.is_quiet and node.kind.idle_after)

"""Building the two documents that describe a fleet on the heads topic."""

import statistics
from typing import Any

from steadyfleet import Summary
from steadyfleet.internal import MAX_SERVERS, Rule, reported_pool, rule_of
from steadyfleet_pipeline.live.placer.state import FleetOrigin, PartitionState
from steadyfleet_pipeline.live.records import FleetReport, Head, NodeSettings
from steadyfleet_pipeline.output.units import capacity_of
from steadyfleet_pipeline.prometheus.names import no_shared_name


def head_of(
    state: PartitionState, report: FleetReport, moves_by_reason: dict[str, int], wall: int
) -> Head:
    """A fleet's head. `report` may be older than the latest move, but not the latest command."""
    controls = report.summary
    fleet, origin = state.fleets[controls["fleet"]], state.origins[controls["fleet"]]
    rule, placement = rule_of(fleet.settings), fleet.placement
    nodes = {
        name: NodeSettings(
            node.size,
            float(node.priority),
            node.min,
            node.max if node.max < MAX_SERVERS else None,
            node.move_time_ms,
        )
        for name, node in rule.nodes.items()
    }
    types = {"size": int, "priority": float, "min": int, "max": int, "move_time_ms": int}
    return Head(
        fleet=fleet.name,
        seq=fleet.moves,
        offset=state.offset,
        servers=fleet.servers,
        placement=placement,
        paused=controls["paused"],
        drained=controls["drained"],
        pinned=controls["pinned"],
        restricted=origin.restricted,
        moves_by_reason=moves_by_reason,
        written=wall,
        sizes={node: size for node in placement if (size := _size(node, controls, rule)) != 1},
        nodes=nodes,
        patterns=[
            (pattern, {key: kind(table[key]) for key, kind in types.items() if key in table})
            for pattern, table in rule.patterns.items()
        ],
        move_time_ms=rule.default.move_time_ms,
        aliases=rule.aliases,
        workloads=origin.commands.workloads.published,
        pool=reported_pool(fleet),
        held=controls["held"],
        held_until=origin.commands.ends_at("unhold"),
        pinned_until=origin.commands.ends_at("unpin"),
        ready=origin.commands.ready,
        ready_at=origin.commands.ready_at,
    )


def report_of(state: PartitionState, name: str, weight_field: str, wall: int) -> FleetReport:
    """A fleet's figures now. `weight_field` names the unit of its weights."""
    settings = state.fleets[name].settings
    rule = rule_of(settings)
    summary, record, units = state.fleet_set.describe(name, weight_field)
    record |= state.origins[name].commands.record()
    if summary.servers != rule.servers:
        record["configured_servers"] = rule.servers
    if mismatch := _name_mismatch(summary, state.origins[name]):
        record["name_mismatch"] = mismatch
    capacity, needed_units = _capacities(summary, rule)
    return FleetReport(
        summary=record,
        settings=settings.to_dict(),
        in_effect=settings.in_effect(),
        capacity=capacity,
        clock=summary.time,
        written=wall,
        units=units,
        has_deadline=rule.has_deadline,
        work=state.fleet_set.weights[name].work,
        covered=state.origins[name].commands.workloads.covered,
        needed_units=needed_units,
    )


def _name_mismatch(summary: Summary, origin: FleetOrigin) -> str | None:
    """A warning if no request is for any of the nodes that are known to run."""
    workloads = {
        *(origin.commands.ready or ()),
        *origin.commands.adopted,
        *(origin.restricted or ()),
    }
    if not workloads:
        return None
    requested = {*summary.starved, *(node for node, y in summary.demand.items() if y)}
    return no_shared_name("the requests", requested, "the workloads", workloads)


def _size(node: str, summary: dict[str, Any], rule: Rule) -> int:
    """Matching a name against the patterns is slow, so it is done only for the newest nodes."""
    return summary["sizes"].get(node, 1) if node in summary["demand"] else rule.node(node).size


def _capacities(summary: Summary, rule: Rule) -> tuple[float | None, float | None]:
    """What the pool can serve, and the units that the demand would keep busy.

    Each unit in the reserve counts as one server with the fleet's own capacity. Under `auto`,
    that is the mean for a unit of the nodes whose capacity is known.
    """
    by_pattern = any("capacity" in table for table in rule.patterns.values())
    names = summary.demand if by_pattern else {*rule.nodes, *summary.observed}
    own = {name: found for name in names if (found := capacity_of(name, summary, rule))}
    sizes = summary.sizes
    if rule.capacity is not None:
        usual = float(rule.capacity)
    elif own and rule.default.is_auto:
        usual = statistics.fmean(each / sizes.get(name, 1) for name, each in own.items())
        own = {name: usual * size for name, size in sizes.items()} | own
    else:
        return None, None
    placed = sum(x * own.get(name, usual) for name, x in summary.placement.items())
    needed = sum(
        y * sizes.get(name, 1) / own.get(name, usual) for name, y in summary.demand.items()
    )
    return usual * summary.reserve + placed, needed

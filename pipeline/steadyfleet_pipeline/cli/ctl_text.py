"""What `ctl` prints about a command's effect, or about a dry run."""

from typing import Any

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.live.records import FleetReport, Reply
from steadyfleet_pipeline.output.summary import pool_size
from steadyfleet_pipeline.output.text import (
    approximate,
    counted,
    explain,
    settings_line,
    short_name,
)

NODES_SHOWN = 20
MAX_CHANGES_SHOWN = 100


def preview_lines(fleet: str, reply: Reply) -> list[str]:
    lines = [f"Fleet {fleet}: this would make {counted(reply.moves, 'move')} now."]
    # The largest loss comes first.
    changes = sorted((b - a, node, a, b) for node, (a, b) in reply.changed.items())
    if not changes or changes[0][0] > 0:
        lines.append("  No node would lose a server.")
    for change, node, before, after in changes[:MAX_CHANGES_SHOWN]:
        verb, servers = "lose" if change < 0 else "gain", counted(abs(change), "server")
        lines.append(f"  {short_name(node)} would {verb} {servers}, from {before:,} to {after:,}.")
    if len(changes) > MAX_CHANGES_SHOWN:
        lines.append(f"  and {len(changes) - MAX_CHANGES_SHOWN:,} more nodes (--json lists all)")
    return [*lines, "This was a dry run. Nothing has changed."]


def effect_lines(
    action: str, confirmation: str, arguments: dict[str, Any], reply: Reply, report: FleetReport
) -> list[str]:
    summary = report.summary
    done = confirmation.format(**arguments, size=pool_size(summary))
    if "duration" in arguments:
        done += f" for {show_duration(arguments['duration'])}"
    count = counted(reply.moves, "move") if reply.moves else "no moves"
    lines = [f"Fleet {summary['fleet']}: {done}, with {count}."]
    lines += [f"  {explain(move)}" for move in reply.first_moves]
    if rest := reply.moves - len(reply.first_moves):
        lines.append(f"  and {rest:,} more")
    if action == "set":
        lines.append(f"Settings: {settings_line(report.in_effect)}")
    if action == "drain" and not summary["demand"].get(arguments["node"]) and not reply.moves:
        lines.append("That node had no servers and no demand. Check its name.")
    placed = [f"{node}={servers}" for node, servers in summary["placement"].items()]
    more = f" and {len(placed) - NODES_SHOWN:,} more" if len(placed) > NODES_SHOWN else ""
    where = ", ".join(placed[:NODES_SHOWN]) or "none"
    reserve = counted(summary["reserve"], "unit") if summary.get("sizes") else summary["reserve"]
    lines.append(f"Placement: {where}{more}; {reserve} in reserve.")
    costs = ("service_cost", "optimal_cost", "threshold")
    cost, best, threshold = (approximate(summary[key]) for key in costs)
    lines.append(
        f"S = {cost}, S* = {best}, threshold {threshold}{' (paused)' if summary['paused'] else ''}."
    )
    return lines

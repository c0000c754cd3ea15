"""A fleet's summary record as text, for `replay` and `status`.

A stored record may lack the newer keys, and only a live fleet's has `ready` and the end times.
"""

import heapq
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

from steadyfleet_pipeline.output.text import (
    counted,
    explain,
    figure,
    listed,
    per_interval,
    plain,
    rough_duration,
    roughly,
    short_name,
)
from steadyfleet_pipeline.output.units import Units

Record = Mapping[str, Any]
Row = tuple[str, str]
Number = Callable[[float], str]

_BAR_WIDTH = 20


def summary_text(
    summary: Record,
    moves: Sequence[Record] = (),
    units: Units | None = None,
    max_nodes: int = 20,
    number: Number = figure,
) -> str:
    """A summary record, and the latest move records, as lines. `number` writes costs and work."""
    units = units or Units()
    rows = [
        *_pool_rows(summary),
        ("Requests", f"{summary['requests']:,}"),
        *([("Left out", left_out_text(summary["left_out"]))] if summary.get("left_out") else ()),
        ("Rejected", f"{summary['rejected']:,}{_by_reason(summary['rejections'])}"),
        ("Moves", f"{summary['moves']:,}{_by_reason(summary['moves_by_reason'])}"),
        ("Service cost S", number(summary["service_cost"])),
        ("Best possible S*", number(summary["optimal_cost"])),
        ("Threshold", number(summary["threshold"])),
    ]
    if summary["time"]:
        rows.append(("As of", summary["time"]))
    rows += _shortages(summary, units.work, number)
    if neediest := summary["neediest"]:
        benefit = _benefit(neediest["gain"], units)
        if size := summary.get("sizes", {}).get(neediest["node"]):
            benefit += f", and take {size} units"
        rows.append(("One more server", f"would help {plain(neediest['node'])} most: {benefit}."))
    state = " (paused)" if summary["paused"] else ""
    title = f"Fleet {plain(summary['fleet'])}{state}: {pool_size(summary)}"
    title += f", {summary['reserve']:,} in reserve"
    if summary.get("sizes"):
        title += f", {counted(sum(summary['placement'].values()), 'server')}"
    lines = [title, *(f"  {label:<18}{value}" for label, value in rows)]
    lines += _node_table(summary, max_nodes, units, number)
    if moves:
        lines += ["", "Latest moves", *(f"  {explain(move)}" for move in moves)]
    return "\n".join(lines)


def left_out_text(counts: Mapping[str, int]) -> str:
    """The events that were no demand, as `12 (10 health_check, 2 repeat)`."""
    return f"{sum(counts.values()):,}{_by_reason(counts)}"


def pool_size(summary: Record) -> str:
    return f"{summary['servers']:,} {'units' if summary.get('sizes') else 'servers'}"


def seconds_since(timestamp: str) -> float:
    return time.time() - datetime.fromisoformat(timestamp).timestamp()


def shown_nodes(summary: Record, count: int) -> list[str]:
    """The first nodes of the table: those with a control or a fault, and then the largest."""
    placement, demand, sizes = summary["placement"], summary["demand"], summary.get("sizes", {})
    first = {*summary["drained"], *summary["pinned"]}
    first.update(summary.get("held", ()), summary.get("unmet_minimums", ()))

    def order(node: str) -> tuple[bool, int, float, str]:
        units = placement.get(node, 0) * sizes.get(node, 1)
        return node not in first, -units, -demand.get(node, 0), node

    return heapq.nsmallest(count, _all_nodes(summary), key=order)


def _all_nodes(summary: Record) -> set[str]:
    running = (node for node, count in summary.get("ready", {}).items() if count)
    return {*summary["demand"], *summary["placement"], *running}


def _pool_rows(summary: Record) -> list[Row]:
    rows = []
    if "configured_servers" in summary:
        setting = summary["configured_servers"]
        rows.append(("Pool", f"{pool_size(summary)} as reported; the settings say {setting:,}"))
    if unmet := summary.get("unmet_minimums"):
        missing = counted(sum(unmet.values()), "server")
        rows.append(("BELOW MINIMUM", f"{listed(sorted(unmet))} ({missing} short)"))
    if held := summary.get("held"):
        rows.append(("HELD", f"{listed(sorted(held))} (no more servers can be scheduled)"))
    if "ready" in summary:
        planned = summary["placement"]
        ready = sum(min(count, summary["ready"].get(node, 0)) for node, count in planned.items())
        age = rough_duration(seconds_since(summary["ready_at"]))
        total = counted(sum(planned.values()), "planned server")
        rows.append(("Ready", f"{ready:,} of {total}, as reported {age} ago"))
    return rows


def _shortages(summary: Record, unit: str, number: Number) -> list[Row]:
    """The rows on starved nodes, and on waiting, missed and expired work, where there is any."""
    rows = []
    if starved := summary.get("starved"):
        rows.append(("Starved", f"{listed(starved)} (with requests and no server)"))
    waiting = summary.get("waiting", {})
    for label, total, by_node in (
        ("Waiting", sum(waiting.values()), waiting),
        ("Missed", summary.get("missed_total"), summary.get("missed")),
    ):
        if total:
            where = ""
            if by_node:
                worst = max(by_node, key=by_node.get)
                where = f" ({number(by_node[worst])} at {listed([worst])})"
            rows.append((label, f"{number(total)} {unit}{where}"))
    if expired := summary.get("expired"):
        rows.append(("Expired", f"{number(expired)} {unit} in flight whose end never came"))
    return rows


def _benefit(gain: float, units: Units) -> str:
    if units.extra_work is None:
        return f"it would lower the cost S by about {roughly(gain)}"
    per = per_interval(units.interval_ms)
    return f"it would serve about {roughly(units.extra_work)} more {units.work} {per}"


def _by_reason(counts: Mapping[str, int]) -> str:
    return f" ({', '.join(f'{n:,} {reason}' for reason, n in counts.items())})" if counts else ""


def _node_table(summary: Record, max_nodes: int, units: Units, number: Number) -> list[str]:
    if not (shown := shown_nodes(summary, max_nodes)):
        return []
    placement, demand = summary["placement"], summary["demand"]
    columns = {"Servers": [placement.get(node, 0) for node in shown]}
    if "ready" in summary:
        columns = {"Planned": columns["Servers"]}
        columns["Ready"] = [summary["ready"].get(node, 0) for node in shown]
    if sizes := summary.get("sizes"):
        columns["Size"] = [sizes.get(node, 1) for node in shown]
        columns["Units"] = [placement.get(node, 0) * sizes.get(node, 1) for node in shown]
    width = max(len("Node"), *(len(short_name(node)) for node in shown))
    most = max(demand.get(node, 0) for node in shown) or 1
    starved = set(summary.get("starved", ()))
    lines = ["", f"  {'Node':<{width}}{''.join(f'{title:>9}' for title in columns)}{'Demand':>14}"]
    if units.demand_fades:
        lines[-1] += f"  in {units.work} {per_interval(units.interval_ms)}"
    for row, node in enumerate(shown):
        y = demand.get(node, 0)
        counts = "".join(f"{column[row]:>9,}" for column in columns.values())
        bar = "#" * round(_BAR_WIDTH * y / most)
        line = f"  {short_name(node):<{width}}{counts}  {number(y):>12}  {bar}".rstrip()
        notes = _controls_of(summary, node) + ["starved"] * (node in starved)
        lines.append(f"{line} ({'; '.join(notes)})" if notes else line)
    if rest := len(_all_nodes(summary)) - len(shown):
        servers = sum(placement.values()) - sum(placement.get(node, 0) for node in shown)
        lines.append(f"  and {rest:,} more nodes, with {servers:,} servers (--json lists all)")
    return lines


def _controls_of(summary: Record, node: str) -> list[str]:
    def time_left(key: str) -> str:
        if not (end := summary.get(key, {}).get(node)):
            return ""
        left = -seconds_since(end)
        return f" for another {rough_duration(left)}" if left > 0 else ", due to end"

    notes = ["drained"] * (node in summary["drained"])
    if node in summary["pinned"]:
        notes.append(f"pinned{time_left('pinned_until')}")
    if node in summary.get("held", ()):
        notes.append(f"held at {summary['held'][node]:,}{time_left('held_until')}")
    if missing := summary.get("unmet_minimums", {}).get(node):
        notes.append(f"{missing:,} below its minimum")
    return notes

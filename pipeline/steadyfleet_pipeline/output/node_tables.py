"""The tables of a summary's text: each node's servers and demand, and what its replicas do."""

import heapq
from collections.abc import Callable, Mapping, Sequence

from steadyfleet_pipeline.output.replicas import (
    REQUEST_COUNTS,
    Record,
    observed_now,
    ready_servers,
    sees_requests,
)
from steadyfleet_pipeline.output.text import (
    figure,
    per_interval,
    rough_duration,
    seconds_since,
    short_name,
)
from steadyfleet_pipeline.output.units import Units

Number = Callable[[float], str]

_BAR_WIDTH = 20
_UNKNOWN = "-"


def shown_nodes(summary: Record, count: int) -> list[str]:
    """The first nodes of the tables: those with a control or a fault, and then the largest."""
    placement, demand, sizes = summary["placement"], summary["demand"], summary.get("sizes", {})
    first = {*summary["drained"], *summary["pinned"]}
    first.update(summary.get("held", ()), summary.get("unmet_minimums", ()))
    first.update(n for n, seen in observed_now(summary).items() if seen["trouble"] or seen["stuck"])

    def order(node: str) -> tuple[bool, int, float, str]:
        units = placement.get(node, 0) * sizes.get(node, 1)
        return node not in first, -units, -demand.get(node, 0), node

    return heapq.nsmallest(count, _all_nodes(summary), key=order)


def node_tables(summary: Record, max_nodes: int, units: Units, number: Number) -> list[str]:
    if not (shown := shown_nodes(summary, max_nodes)):
        return []
    lines = ["", *_placement_table(summary, shown, units, number)]
    if rest := len(_all_nodes(summary)) - len(shown):
        placement = summary["placement"]
        servers = sum(placement.values()) - sum(placement.get(node, 0) for node in shown)
        lines.append(f"  and {rest:,} more nodes, with {servers:,} servers (--json lists all)")
    observed = summary.get("observed", {})
    if rows := {node: observed[node] for node in shown if node in observed}:
        title = f"Requests now and so far, and a server's start time and capacity in {units.work}"
        lines += ["", title, *_observed_table(rows, sees_requests(summary))]
    return lines


def _all_nodes(summary: Record) -> set[str]:
    running = (node for node, count in summary.get("ready", {}).items() if count)
    return {*summary["demand"], *summary["placement"], *running}


def _placement_table(
    summary: Record, shown: Sequence[str], units: Units, number: Number
) -> list[str]:
    placement, demand, sizes = summary["placement"], summary["demand"], summary.get("sizes", {})
    ready, starved = ready_servers(summary), set(summary.get("starved", ()))
    most = max(demand.get(node, 0) for node in shown) or 1
    rows, notes = {}, []
    for node in shown:
        servers, size, y = placement.get(node, 0), sizes.get(node, 1), demand.get(node, 0)
        row = rows[node] = {"Planned" if ready else "Servers": f"{servers:,}"}
        if ready:
            row["Ready"] = f"{ready[node]:,}" if node in ready else _UNKNOWN
        if sizes:
            row |= {"Size": f"{size:,}", "Units": f"{servers * size:,}"}
        row["Demand"] = number(y)
        bar = "#" * round(_BAR_WIDTH * y / most)
        words = "; ".join(_controls_of(summary, node) + ["starved"] * (node in starved))
        notes.append(f"{bar} ({words})".lstrip() if words else bar)
    unit = f"in {units.work} {per_interval(units.interval_ms)}" if units.demand_fades else ""
    return _table(rows, [unit, *notes])


def _observed_table(observed: Mapping[str, Record], has_counts: bool) -> list[str]:
    rows, notes = {}, []
    for node, seen in observed.items():
        row = rows[node] = {
            key.title(): f"{seen[key]:,}" if has_counts else _UNKNOWN for key in REQUEST_COUNTS
        }
        if seen["silent"]:
            row["Running"] = row["Waiting"] = _UNKNOWN
        row["Start"] = f"{seen['start_time']:,.0f} s" if seen["start_time_learned"] else _UNKNOWN
        row["Capacity"] = f"{figure(seen['capacity'])}/1s" if seen["capacity"] else _UNKNOWN
        note = seen["capacity_source"] if seen["capacity"] else ""
        if seen["silent"]:
            note += f" (silent since {seen['time']})" if seen["time"] else " (silent)"
        notes.append(note.lstrip())
    return _table(rows, ["", *notes])


def _table(rows: Mapping[str, Mapping[str, str]], notes: Sequence[str]) -> list[str]:
    """Each node's cells by their titles, aligned right. The titles and each row end with a note."""
    titles = next(iter(rows.values())).keys()
    lines = [["Node", *titles], *([short_name(node), *row.values()] for node, row in rows.items())]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return [
        "  ".join(["", name.ljust(first), *map(str.rjust, cells, widths), note]).rstrip()
        for (name, *cells), note in zip(lines, notes, strict=True)
    ]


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

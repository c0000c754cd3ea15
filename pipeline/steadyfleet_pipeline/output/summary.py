"""A fleet's summary record as text, for `replay` and `status`.

A stored record may lack the newer keys, and only a live fleet's has `ready` and the end times.
"""

from collections.abc import Mapping, Sequence

from steadyfleet_pipeline.output.node_tables import Number, node_tables
from steadyfleet_pipeline.output.replicas import (
    CAUSES,
    Record,
    sees_requests,
    silent_nodes,
    stuck_nodes,
    troubled_nodes,
)
from steadyfleet_pipeline.output.text import (
    counted,
    explain,
    figure,
    listed,
    per_interval,
    plain,
    rough_duration,
    roughly,
    seconds_since,
)
from steadyfleet_pipeline.output.units import Units

Row = tuple[str, str]

_OUTCOMES = ("finished", "failed", "slow")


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
        *_trouble_rows(summary),
        *_pool_rows(summary),
        *_count_rows(summary),
        ("Service cost S", number(summary["service_cost"])),
        ("Best possible S*", number(summary["optimal_cost"])),
        ("Threshold", number(summary["threshold"])),
    ]
    if units.unit_cost:
        short = "one unit" if summary.get("sizes") else "one server"
        rows.append(("Unit of cost", f"{number(units.unit_cost)} stands for being {short} short"))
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
    lines += node_tables(summary, max_nodes, units, number)
    if moves:
        lines += ["", "Latest moves", *(f"  {explain(move)}" for move in moves)]
    return "\n".join(lines)


def left_out_text(counts: Mapping[str, int]) -> str:
    """The events that were no demand, as `12 (10 health_check, 2 repeat)`."""
    return _with_reasons(counts)


def pool_size(summary: Record) -> str:
    return f"{summary['servers']:,} {'units' if summary.get('sizes') else 'servers'}"


def _trouble_rows(summary: Record) -> list[Row]:
    """What the observations show to be wrong now."""
    rows = [
        ("FAILING OR SLOW", f"{listed(nodes)} ({CAUSES[cause]})")
        for cause, nodes in troubled_nodes(summary).items()
    ]
    if stuck := stuck_nodes(summary):
        rows.append(("STUCK", f"{listed(stuck)} (a replica did not become ready)"))
    if silent := silent_nodes(summary):
        rows.append(("SILENT", f"{listed(silent)} (observations have stopped)"))
    return rows


def _count_rows(summary: Record) -> list[Row]:
    rows = [("Requests", f"{summary['requests']:,}")]
    if left_out := summary.get("left_out"):
        rows.append(("Left out", left_out_text(left_out)))
    rows.append(("Rejected", _with_reasons(summary["rejections"])))
    if sees_requests(summary):
        observed = summary["observed"]
        totals = (f"{sum(seen[key] for seen in observed.values()):,} {key}" for key in _OUTCOMES)
        rows.append(("Observed requests", ", ".join(totals)))
    if bad := summary.get("rejected_observations"):
        rows.append(("Bad observations", _with_reasons(bad)))
    return [*rows, ("Moves", _with_reasons(summary["moves_by_reason"]))]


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
        rows.append(("Starved", f"{listed(starved)} (with requests and no ready server)"))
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


def _with_reasons(counts: Mapping[str, int]) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
    return f"{sum(counts.values()):,} ({reasons})" if counts else "0"

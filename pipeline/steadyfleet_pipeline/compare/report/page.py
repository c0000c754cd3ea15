"""The report as one page. Every word in it is written here; the script only draws the charts."""

import base64
import gzip
import hashlib
import json
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any

from steadyfleet import Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet._settings.units import show_duration
from steadyfleet.compare import Score
from steadyfleet.compare._ledger import starving
from steadyfleet_pipeline.compare.report.history import History
from steadyfleet_pipeline.compare.report.series import chart_data, local_time, ranked
from steadyfleet_pipeline.compare.verdict import (
    HINDSIGHT,
    MEANINGS,
    counted,
    kind,
    percent,
    score_cells,
    verdict,
)
from steadyfleet_pipeline.output.text import figure, plain, settings_line
from steadyfleet_pipeline.settings.config import Config

MAX_ROWS = 15
MAX_NAME_SHOWN = 200


@dataclass(frozen=True, slots=True)
class Findings:
    settings: Settings
    summary: Mapping[str, Any]
    history: History
    scores: Sequence[Score]
    """Empty where nothing can be scored."""
    remarks: Sequence[str]
    rejections: Sequence[str]
    command: str


class _Html(str):
    """Markup of our own. Any other text is escaped on its way into the page."""


def _tag(name: str, *parts: object, **attributes: str) -> _Html:
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
    )
    inner = "".join(p if isinstance(p, _Html) else escape(plain(p)) for p in parts)
    return _Html(f"<{name}{listed}>{inner}</{name}>")


def command_line(config: Config, argv: Sequence[str]) -> str:
    """The command as it was given, with the variables that it read, except secrets."""
    variables = [
        option.variable
        for name, option in config.options.items()
        if config.sources.get(name) == option.variable and not option.secret
    ]
    if os.environ.get("STEADYFLEET_CONFIG", "") == config.path:
        variables.append("STEADYFLEET_CONFIG")
    before = [f"{variable}={shlex.quote(os.environ[variable])}" for variable in variables]
    return " ".join([*before, shlex.join(["steadyfleet", *argv])])


def page(findings: Findings) -> str:
    from plotly.offline import get_plotlyjs

    history, fleet = findings.history, findings.summary["fleet"]
    sections = [_opening(findings)]
    if findings.scores:
        sections += [_policies(findings), _trade_off()]
    sections += [_bound(findings), _nodes(findings)]
    if findings.scores:
        sections += [_worst(findings), _starved(history)]
    sections += [_rejected(findings), _reproduce(findings)]

    here = files(__package__)
    script, style = ((here / name).read_text("utf-8") for name in ("charts.js", "style.css"))
    library = get_plotlyjs()
    # Plotly alone is nearly 5 MB, and a third of that compressed. The script unpacks it.
    packed = base64.b64encode(gzip.compress(library.encode(), 6, mtime=0)).decode()
    data = json.dumps(
        chart_data(history, findings.scores, findings.settings), separators=(",", ":")
    )
    allowed = " ".join(f"'sha256-{_digest(source)}'" for source in (script, library))
    policy = f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:"
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _tag("title", f"steadyfleet report: {fleet}"),
        f"<style>\n{style}</style>\n</head>\n<body>\n<main>",
        *sections,
        "</main>",
        _tag("script", _Html(data.replace("<", "\\u003c")), type="application/json", id="data"),
        _tag("script", _Html(packed), type="application/gzip", id="plotly"),
        _tag("script", _Html(script)),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _digest(source: str) -> str:
    return base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()


def _section(key: str, title: str, about: str, *parts: _Html) -> _Html:
    return _tag("section", _tag("h2", title), _tag("p", about, class_="about"), *parts, id=key)


def _table(head: Sequence[str], rows: Iterable[Sequence[object]], **attributes: str) -> _Html:
    header = _tag("tr", *(_tag("th", cell, scope="col") for cell in head))
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    table = _tag("table", _tag("thead", header), _tag("tbody", *body), **attributes)
    return _tag("div", table, class_="scroll")


def _chart(key: str, label: str) -> _Html:
    waiting = _tag("noscript", "The charts need JavaScript.")
    return _tag("div", waiting, id=f"{key}-chart", class_="chart", role="img", aria_label=label)


def _name(node: str) -> _Html:
    return _tag("bdi", _shortened(node), class_="name")


def _shortened(node: str) -> str:
    return node if len(node) <= MAX_NAME_SHOWN else node[:MAX_NAME_SHOWN] + "…"


def _meter(share: float, text: str, most: float = 1.0) -> _Html:
    fill = _tag("i", style=f"width:{100 * share / (most or 1):.1f}%")
    return _tag("span", _tag("span", fill, class_="meter"), _tag("span", text), class_="metered")


def _opening(findings: Findings) -> _Html:
    summary = findings.summary
    if findings.scores:
        first, *rest = verdict(findings.scores)
    else:
        first = (
            f"steadyfleet would have made {counted(summary['moves'], 'move')}, ending at a cost of"
            f" {figure(summary['service_cost'])} against the best possible"
            f" {figure(summary['optimal_cost'])}."
        )
        rest = [
            "To see what went unserved, and how other policies compare, replay requests that have"
            " times, with a capacity such as 4/1s."
        ]
    facts = [
        f"fleet {summary['fleet']}",
        counted(summary["servers"], "server"),
        counted(summary["requests"], "request"),
        counted(len(findings.history.names), "node"),
    ]
    return _tag(
        "header",
        _tag("p", "steadyfleet replay · " + " · ".join(facts), class_="facts"),
        _tag("h1", first),
        *(_tag("p", sentence) for sentence in [*rest, *findings.remarks]),
    )


def _policies(findings: Findings) -> _Html:
    rule, history = rule_of(findings.settings), findings.history
    most = max(score.unserved for score in findings.scores)
    rows = []
    for score in findings.scores:
        moves, unserved, *rest = score_cells(score)
        badge = [_tag("em", "knows the future")] if score.name in HINDSIGHT else []
        meaning = _tag("small", MEANINGS.get(kind(score.name), "your own policy"))
        name = _tag("span", _tag("b", _name(score.name)), *badge, meaning)
        rows.append([name, moves, _meter(score.unserved, unserved, most), *rest])
    start, end = (local_time(time, rule.zone)[:16] for time in history.scored_span)
    slow = f" A move takes {show_duration(rule.move_time_ms)}." if rule.move_time_ms else ""
    return _section(
        "policies",
        "Policies",
        f"Scored from {start} to {end} {rule.zone}, in intervals of"
        f" {show_duration(rule.interval_ms)}.{slow} A node starves when most of its requests go"
        " unserved. The gap is how much more a placement cost than the best one for the forecast.",
        _table(["Policy", "Moves", "Unserved", "Starved", "Worst gap"], rows),
    )


def _trade_off() -> _Html:
    about = "Down and to the left is better. Hollow points know the future."
    title = "Unserved against moves"
    return _section("trade", title, about, _chart("trade", title))


def _bound(findings: Findings) -> _Html:
    history, shown = findings.history, findings.settings.in_effect()
    width = show_duration(history.width) if history.timed else counted(history.width, "request")
    finest = rule_of(findings.settings).interval_ms if history.scored else 1
    binned = f" Each point is the closest call in {width}." if history.width > finest else ""
    about = (
        f"A server moves when the service cost S reaches the threshold {shown['alpha']}·S* +"
        f" {shown['beta']}, where S* is the best possible. The middle panel takes S* away from"
        f" both.{binned} Drag to zoom, and double-click to go back."
    )
    title = "S against the threshold"
    return _section("bound", title, about, _chart("bound", f"{title}, with the moves"))


def _nodes(findings: Findings) -> _Html:
    history = findings.history
    demand, servers, unserved = history.totals
    order = ranked(history)
    head = ["Node", "Share of demand", "Mean servers"] + ["Unserved"] * history.scored
    rows = []
    for node in order[:MAX_ROWS]:
        share, mean = demand[node] / (demand.sum() or 1), servers[node] / history.length
        row = [
            _name(history.names[node]),
            _meter(share, percent(share), demand.max() / (demand.sum() or 1)),
            _meter(mean, f"{mean:,.1f}", servers.max() / history.length),
        ]
        rows.append(row + [percent(unserved[node] / (demand[node] or 1))] * history.scored)
    options = (_tag("option", _shortened(history.names[node])) for node in order)
    more = f" The table has the {MAX_ROWS} busiest." if len(history.names) > MAX_ROWS else ""
    demand_is = "What each node was sent"
    if not history.scored:
        demand_is = "Each node's demand y, which the table averages over the replay"
    return _section(
        "nodes",
        "Demand and servers by node",
        f"{demand_is}, and what steadyfleet gave it.{more}",
        _tag("label", "Node ", _tag("select", *options, id="node")),
        _chart("node", "Demand and servers of the chosen node"),
        _table(head, rows),
    )


def _worst(findings: Findings) -> _Html:
    rows = [
        [
            local_time(worst.start, rule_of(findings.settings).zone).removesuffix(":00"),
            figure(worst.arrivals),
            figure(round(worst.unserved, 1)),
            percent(worst.unserved / worst.arrivals),
            _tag("span", _name(worst.node), f" ({figure(round(worst.node_unserved, 1))})"),
        ]
        for worst in findings.history.worst()
    ]
    if not rows:
        return _section("worst", "The worst periods", "Every request was served.")
    head = ["Interval from", "Requests", "Unserved", "Share", "Node that lost most"]
    about = "The intervals in which steadyfleet left most unserved."
    return _section("worst", "The worst periods", about, _table(head, rows))


def _starved(history: History) -> _Html:
    title = "Nodes that starved"
    demand, servers, unserved = history.totals
    nodes = sorted(starving(unserved, demand).nonzero()[0].tolist(), key=lambda n: -unserved[n])
    if not nodes:
        return _section("starved", title, "Every node had at least half of its requests served.")
    rows = [
        [
            _name(history.names[node]),
            figure(demand[node]),
            percent(unserved[node] / demand[node]),
            f"{servers[node] / history.length:,.2f}",
        ]
        for node in nodes[:MAX_ROWS]
    ]
    more = f" These {MAX_ROWS} lost most." if len(nodes) > MAX_ROWS else ""
    about = (
        f"{counted(len(nodes), 'node')}, with {percent(demand[nodes].sum() / demand.sum())} of all"
        f" requests, had most of them unserved.{more} To keep a server at a node, set min = 1 under"
        " [nodes.NAME] in the config file."
    )
    head = ["Node", "Requests", "Unserved", "Mean servers"]
    return _section("starved", title, about, _table(head, rows))


def _rejected(findings: Findings) -> _Html:
    total, counts = findings.summary["rejected"], findings.summary["rejections"]
    about = f"{counted(total, 'record')} could not be used." if total else "Nothing was rejected."
    parts = []
    if counts:
        parts.append(_table(["Reason", "Records"], ([r, f"{n:,}"] for r, n in counts.items())))
    if findings.rejections:
        parts.append(_tag("ul", *(_tag("li", line) for line in findings.rejections)))
    return _section("rejected", "What was rejected", about, *parts)


def _reproduce(findings: Findings) -> _Html:
    return _section(
        "reproduce",
        "Reproduce this report",
        "The command, and then the settings in effect.",
        _tag("pre", _tag("code", findings.command)),
        _tag("pre", settings_line(findings.settings.in_effect())),
    )

"""Sentences about a summary record that `replay`, `status` and the worker's log share."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from steadyfleet_pipeline.output.replicas import CAUSES, silent_nodes, stuck_nodes, troubled_nodes
from steadyfleet_pipeline.output.text import counted, figure, listed, short_name


def warnings_of(summary: Mapping[str, Any]) -> list[str]:
    found = (
        *(minimum_warning, hold_warning, stuck_warning, silence_warning),
        *(zero_weight_warning, expiry_warning, absurd_warning),
    )
    names = similar_names_warning([*summary["placement"], *summary["demand"]])
    return list(filter(None, [*(warning(summary) for warning in found), names]))


def similar_names_warning(names: Iterable[str]) -> str:
    """Advice for nodes that are probably one model in two spellings. Empty if there are none."""
    spellings = defaultdict[str, set[str]](set)
    for name in names:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".。")].add(name)
    if not (groups := sorted(sorted(group) for group in spellings.values() if len(group) > 1)):
        return ""
    more = f", as do {counted(len(groups) - 3, 'more group')}" if len(groups) > 3 else ""
    return (
        "These names differ only in case, width or a final full stop, and count as separate nodes:"
        f" {'; '.join(map(listed, groups[:3]))}{more}. If they are one model, list the others"
        " under its `aliases`."
    )


def minimum_warning(summary: Mapping[str, Any]) -> str:
    """Advice for nodes that lack servers of their `min` or pin. Empty if there are none."""
    if not (unmet := summary.get("unmet_minimums")):
        return ""
    text = f"Minimums are not met: {listed(sorted(unmet))}"
    text += f" ({counted(sum(unmet.values()), 'server')} short)."
    if unmet.keys() <= summary["held"].keys():
        return f"{text} The cause is a hold."
    return (
        f"{text} The pool of {summary['servers']:,} is too small for all of them, so they give way"
        " by priority. They return when the pool grows."
    )


def hold_warning(summary: Mapping[str, Any]) -> str:
    """Advice for held nodes. Empty if there are none."""
    if not (held := summary.get("held")):
        return ""
    return (
        f"Held, because no more servers can be scheduled: {listed(sorted(held))}. Other nodes use"
        " that part of the pool until the hold ends. The log of `apply` has the cause."
    )


def trouble_warning(summary: Mapping[str, Any]) -> str:
    """Names the nodes whose requests now fail, wait or are slow. Empty if there are none."""
    if not (troubled := troubled_nodes(summary)):
        return ""
    where = "; ".join(f"{listed(nodes)}, as {CAUSES[cause]}" for cause, nodes in troubled.items())
    return f"Requests fail, wait or are slow at {where}. See `steadyfleet explain NODE`."


def stuck_warning(summary: Mapping[str, Any]) -> str:
    """Advice for nodes with a replica that did not become ready. Empty if there are none."""
    if not (stuck := stuck_nodes(summary)):
        return ""
    return (
        f"A replica did not become ready at {listed(stuck)}. Other nodes use that part of the pool,"
        " and one replica at a time is tried again. Read the replica's log and events."
    )


def silence_warning(summary: Mapping[str, Any]) -> str:
    """Advice for nodes whose observations have stopped. Empty if there are none."""
    if not (silent := silent_nodes(summary)):
        return ""
    return (
        f"Observations have stopped for {listed(silent)}. The fleet keeps what it has learned and"
        " goes on from the logged requests, but sees no queue or failure there. Check the gateway,"
        " `collect` and `apply`, or Prometheus and `follow`."
    )


def absurd_warning(summary: Mapping[str, Any]) -> str:
    """Names the latest request that outweighed the whole pool by far. Empty if there was none."""
    if not (absurd := summary.get("absurd")):
        return ""
    node = max(absurd, key=lambda node: absurd[node]["time"])
    others = sorted(absurd.keys() - {node})
    return (
        f"A request for {short_name(node)} at {absurd[node]['time']} weighed"
        f" {figure(absurd[node]['weight'])}, far more than the whole pool can serve."
        f"{f' So did one for {listed(others)}.' if others else ''} Forecasts learn only a part of"
        " such a weight. Check the sender's weights, and the capacity."
    )


def zero_weight_warning(summary: Mapping[str, Any], among: Sequence[str] | None = None) -> str:
    """Advice for starved nodes, or those `among` them, whose requests weigh 0. Empty if none."""
    starved = summary.get("starved", ()) if among is None else among
    nodes = [node for node in starved if not summary["demand"].get(node)]
    # Demand is also 0 once a request has ended, or has left a short window.
    if not nodes or not summary.get("zero_weight"):
        return ""
    return (
        f"Requests that weigh 0 add no demand, so there is no server for {listed(nodes)}."
        " If failed requests are logged with a weight of 0, set --min-weight to the weight of a"
        " typical request."
    )


def expiry_warning(summary: Mapping[str, Any]) -> str:
    """Advice for in-flight requests whose end never came. Empty if there are none."""
    if not (expired := summary.get("expired")):
        return ""
    return (
        f"In-flight requests with a total weight of {figure(expired)} have expired so far, because"
        " no end came for them within --expire-after. Check that every request logs its end, or"
        " raise --expire-after if requests can last longer."
    )

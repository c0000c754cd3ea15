"""Each model's capacity and replicas, from the metrics of vLLM or SGLang.

A replica that has a queue throughout a window works as fast as it can, so its throughput in that
window is its capacity, for the mix of prompts that it had. Without a queue, the throughput is only
a lower bound.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import msgspec
import numpy as np

from steadyfleet.internal import rule_of
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.pool import as_rate
from steadyfleet_pipeline.init.traffic import WORK, Traffic
from steadyfleet_pipeline.output.text import figure, listed
from steadyfleet_pipeline.prometheus import queries
from steadyfleet_pipeline.prometheus.client import Prometheus, Series
from steadyfleet_pipeline.prometheus.demand import decoded
from steadyfleet_pipeline.prometheus.exporters import ModelServer
from steadyfleet_pipeline.prometheus.names import is_wanted, no_shared_name
from steadyfleet_pipeline.prometheus.work import work_per_token
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.fleets import fleet_settings, node_aliases

MIN_MINUTES = 5
"""A median of fewer windows with a queue is not trusted."""

Servers = Sequence[queries.Scraped[ModelServer]]


def estimate(
    draft: Draft,
    server: Prometheus,
    servers: Servers,
    times: range,
    traffic: Traffic,
    prompts_once: bool,
) -> None:
    """Set the capacities of the nodes, the pool's size, and the query for `--actual`.

    `prompts_once` must be as for the query that measured `traffic`. A log counts whole prompts.
    """
    label, nodes = servers[0].exporter.label, [name for name, _ in traffic.work.most_common()]
    served = [f"({queries.served(found, prompts_once)} > 0)" for found in servers]
    full = map("({} and ({}))".format, served, map(queries.always_waiting, servers))
    factors: dict[tuple[str, int], float] = {}
    for found in servers if traffic.unit == WORK else ():
        factors |= work_per_token(server, found, times, traffic.has_cached)
    saturated, busiest = (
        _by_node(draft, server.series(query, times), factors)
        for query in (f"avg by ({label}) ({_any(full)})", f"max by ({label}) ({_any(served)})")
    )
    if not busiest.keys() & set(nodes):
        problem = no_shared_name("the requests", nodes, "the replicas", busiest)
        draft.notes.append(f"No capacity was measured: {problem or 'no replica served anything.'}")
        return
    unserved = [name for name in nodes if name not in busiest]
    unasked = busiest.keys() - set(nodes)
    if problem := no_shared_name("some requests", unserved, "some replicas", unasked):
        draft.notes.append(problem)
    measured, bounds, unit = [], [], traffic.unit
    for name in nodes:
        rates = [rate for series in saturated.get(name, ()) for rate in series.values()]
        if len(rates) >= MIN_MINUTES:
            low, capacity, high = np.quantile(rates, [0.1, 0.5, 0.9]).tolist()
            measured.append(capacity)
            text = (
                f"the median of {len(rates):,} minutes with requests waiting, most of them from"
                f" {figure(low)} to {figure(high)}"
            )
            draft.set_node(name, "capacity", as_rate(capacity), f"For each replica: {text}.")
            text = f"{figure(capacity)} {unit} a second for each replica: {text}"
        elif name in busiest:
            bounds.append(capacity := max(max(series.values()) for series in busiest[name]))
            waited = f"for only {len(rates)} min" if rates else f"for {servers[0].window} on end"
            text = (
                f"no evidence, since {'' if rates else 'no '}requests waited {waited}."
                f" A replica served up to {figure(capacity)} {unit} a second"
            )
            if "capacity" not in draft:
                comment = "The most that a replica served. Its real capacity may be far higher."
                draft.set_node(name, "capacity", as_rate(capacity), comment, True)
        else:
            text = "no evidence, since no replica served it. If it runs elsewhere, set ignore-nodes"
        draft.findings[f"Capacity of {name}"] = text
    comment = "For each replica of a model with no figure of its own: the others' median."
    draft.set("capacity", as_rate(float(np.median(measured or bounds))), comment, True)
    if counts := server.series(f"count({_any(map(queries.replicas, servers))})", times):
        comment = "The pool's size: the most replicas that ran at once, whatever their GPUs."
        draft.set("servers", int(max(counts[0].numbers.values())), comment, True)
        if traffic.last > min(found.first for found in servers):
            _compare_with_replicas(draft, server, servers)


def keep_last_replicas(draft: Draft, server: Prometheus, servers: Servers, times: range) -> None:
    """Give `min = 1` to the models that still run, since nothing could wake them from zero."""
    ready = f"count by ({servers[0].exporter.label}) ({_any(map(queries.replicas, servers))})"
    by_node = _by_node(draft, server.series(ready, times))
    ends = {node: max(map(max, each)) for node, each in by_node.items()}
    rule, rules = rule_of(fleet_settings(draft.config())), Rules.from_config(draft.config())
    last = max(ends.values(), default=0)
    running = [node for node, end in ends.items() if end == last and is_wanted(rules, node)]
    why = "A model with no replica exports no metrics, so it is never woken without the gateway's."
    floors = {node: rule.node(node).min for node in rule.exact} | {
        node: max(1, rule.node(node).min) for node in running if rule.node(node).max != 0
    }
    if not running or rule.units(floors) > rule.servers:
        draft.notes.append(f"{why} Scrape the gateway, or give each model `min = 1`.")
        return
    for node in filter(floors.get, running):
        draft.set_node(node, "min", 1, "Nothing would wake it from zero.")
    draft.notes.append(f"{why} So the file has `min = 1` for {listed(running)}.")


def node_namer(draft: Draft) -> Callable[[str], str]:
    """Gives the node that a name stands for, by the aliases so far."""
    aliases = node_aliases(draft.config())
    return lambda name: aliases.get(name, name)


def _any(series: Iterable[str]) -> str:
    return " or ".join(series)


def _compare_with_replicas(draft: Draft, server: Prometheus, servers: Servers) -> None:
    # A replica is first scraped when it is ready, but a score adds the move time to each count.
    lead = max(1, rule_of(fleet_settings(draft.config())).move_time_ms // 1000)
    replicas = _any(queries.replicas(found, lead) for found in servers)
    draft.set("actual", server.url, "Reports also score the replicas that really ran.")
    query = f"count by ({servers[0].exporter.label}) ({replicas})"
    draft.set("actual-query", query, "A replica counts from one move time before its first scrape.")


def _by_node(
    draft: Draft, found: Sequence[Series], factors: Mapping[tuple[str, int], float] | None = None
) -> dict[str, list[dict[int, float]]]:
    """Each series' values, under the node that a request for its model would count for.

    `factors` multiply the values, by model and time.
    """
    models, named = ["".join(series.metric.values()) for series in found], node_namer(draft)
    values = [
        {time: value * (factors or {}).get((model, time), 1) for time, value in one.numbers.items()}
        for model, one in zip(models, found, strict=True)
    ]
    by_node = defaultdict[str, list[dict[int, float]]](list)
    for batch in decoded((msgspec.json.encode({"node": model}) for model in models), Rules.of()):
        for node, row in zip(batch.nodes, batch.origins, strict=True):
            by_node[named(batch.names[node])].append(values[row - 1])
    return dict(by_node)

"""The Prometheus metrics. See docs/metrics.md.

They are computed at each scrape, from each fleet's last published report. So one scrape shows
one instant of a fleet, and its series end when another worker takes the fleet over.
"""

import heapq
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from steadyfleet.internal import Reason
from steadyfleet_pipeline.driver.ledger import REPEAT
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.live.records import FleetReport
from steadyfleet_pipeline.output import replicas
from steadyfleet_pipeline.output.replicas import Record

OTHER = "(other)"
MAX_NODE_SERIES = 20_000
"""Nodes with series of their own, over all of a worker's fleets."""
MAX_ALERT_SERIES = 20
"""Nodes of one fleet that a metric for alerts names, whatever `--node-series` is."""

_FLEET_METRICS = {
    "service_cost": "S: the cost of the present placement.",
    "optimal_cost": "S*: the cost of the best possible placement.",
    "threshold": "alpha * S* + beta: a server moves when S reaches this.",
    "movements": "All moves so far.",
    "servers": "k: the size of the pool, in units. A server takes its node's size of them.",
    "configured_servers": "The size of the pool in the settings, whatever has been reported.",
    "reserve_servers": "Units of the pool at no node.",
    "needed_units": "The units of the pool that the demand would keep busy.",
    "unmet_minimum_servers": "Servers that nodes lack of their minimums and pins.",
    "held_nodes": "Nodes that are held because no more of their servers can be scheduled.",
    "paused": "1 while the fleet is paused.",
    "bound_held": "1 while S is below the threshold, or as low as it can be.",
    "demand": "The demand of all nodes together.",
    "capacity": "What the whole pool can serve, in the unit of demand.",
    "nodes": "Nodes that the fleet knows.",
    "starved_nodes": "Nodes with a recent request and no ready server, unless kept so on purpose.",
    "silent_nodes": "Nodes that have servers, and whose observations have stopped.",
    "starved_demand": "The demand of those nodes.",
    "waiting_work": "The work in the modelled queues of all nodes.",
    "work_total": "The weights of all requests so far.",
    "missed_work_total": "Work that the modelled queues dropped at its deadline.",
    "expired_total": "The weight of in-flight requests that were dropped because no end came.",
    "nodes_omitted": "Nodes summed up as (other).",
    "clock_seconds": "The fleet's event time.",
    "demand_fades": "1 unless the demand is permanent. The clock then runs without requests too.",
}
_NODE_METRICS = {
    "node_servers": "x: a node's servers.",
    "node_units": "The units of the pool that a node's servers take.",
    "node_ready_servers": "A node's ready servers, as last observed or reported.",
    "node_demand": "y: a node's demand.",
}
_OBSERVED_METRICS = {
    "node_running_requests": ("running", "Requests that a node's replicas work on."),
    "node_waiting_requests": ("waiting", "Requests in a node's real queue."),
    "node_finished_requests_total": ("finished", "Requests that a node's replicas finished."),
    "node_failed_requests_total": ("failed", "Requests that failed for want of replicas."),
    "node_slow_requests_total": ("slow", "Finished requests that missed a latency target."),
    "node_capacity_per_second": ("capacity", "The work that one of a node's replicas serves."),
    "node_start_seconds": ("start_time", "The learned time until a new replica is ready."),
}
"""The key in a summary's `observed`, and the help."""

Sample = tuple[tuple[object, ...], float]


def registry(
    health: Health, node_series: int, differs: Callable[[FleetReport], bool]
) -> CollectorRegistry:
    found = CollectorRegistry(auto_describe=False)
    found.register(_Collector(health, node_series, differs))
    ProcessCollector(registry=found)
    return found


class _Collector(Collector):
    def __init__(
        self, health: Health, node_series: int, differs: Callable[[FleetReport], bool]
    ) -> None:
        self._health, self._node_series, self._differs = health, node_series, differs

    def collect(self) -> Iterator[Metric]:
        reports = self._health.reports()
        yield from self._fleets(reports)
        yield from self._worker(reports)

    def _fleets(self, reports: dict[str, FleetReport]) -> Iterator[Metric]:
        share = MAX_NODE_SERIES // max(1, len(reports))
        cap = min(self._node_series, share)
        nodes = {fleet: _nodes(report, cap) for fleet, report in reports.items()}
        figures = {fleet: _figures(report, cap) for fleet, report in reports.items()}
        for name, text in _FLEET_METRICS.items():
            values = (((fleet,), own[name]) for fleet, own in figures.items())
            yield _family(name, text, ["fleet"], ((k, v) for k, v in values if v is not None))
        for name, text in _NODE_METRICS.items():
            rows = (((f, n), v) for f, own in nodes.items() for n, v in own.get(name, {}).items())
            yield _family(name, text, ["fleet", "node"], rows)
        few = min(MAX_ALERT_SERIES, share)
        for name, text, select, limit in (
            ("node_starved", "1 for a starved node.", _starved, few),
            ("node_stuck", "1 for a node with a replica that did not become ready.", _stuck, few),
            ("node_held", "1 for a held node.", _held, few),
            ("node_unmet_minimum", "Servers that a node lacks of its minimum or pin.", _unmet, few),
            ("node_waiting_work", "The work in a node's modelled queue.", _waiting, cap),
            ("node_missed_work_total", "A node's work that passed its deadline.", _missed, cap),
        ):
            samples = (
                ((fleet, node), value)
                for fleet, report in reports.items()
                for node, value in select(report, limit).items()
            )
            yield _family(name, text, ["fleet", "node"], samples)
        summaries = {fleet: report.summary for fleet, report in reports.items()}
        yield from _observed(summaries, max(cap, few), few)
        counted = (((fleet,), summary["requests"]) for fleet, summary in summaries.items())
        yield _family("requests_total", "Requests counted.", ["fleet"], counted)
        # A series that starts at 0 lets rate() see its first step.
        for name, text, key, zeros in (
            ("rejected_total", "Records that could not be counted.", "rejections", ["bad_json"]),
            (
                "rejected_observations_total",
                "Observations that could not be right.",
                "rejected_observations",
                ["invalid"],
            ),
            ("left_out_total", "Events that were no demand.", "left_out", [REPEAT]),
            ("moves_total", "Moves.", "moves_by_reason", get_args(Reason)),
        ):
            counts = (
                ((fleet, reason), count)
                for fleet, summary in summaries.items()
                for reason, count in (dict.fromkeys(zeros, 0) | summary[key]).items()
            )
            yield _family(name, text, ["fleet", "reason"], counts)

    def _worker(self, reports: dict[str, FleetReport]) -> Iterator[Metric]:
        health, now = self._health, time.monotonic()
        for name, text, value in (
            ("ready", "1 while /readyz passes.", health.unready() is None),
            ("broker_up", "1 while Kafka answers.", health.broker_up),
            ("fleets_owned", "Fleets that this worker decides for.", len(reports)),
            (
                "settings_differ",
                "1 if a fleet of this worker runs on other settings than the worker's own.",
                any(map(self._differs, reports.values())),
            ),
            (
                "worker_clock_offset_seconds",
                "This machine's clock less Kafka's, by which the worker goes.",
                health.clock.machine_error() / 1000,
            ),
            ("lost_records_total", "Records deleted before they were read.", health.lost_records),
            (
                "uncopied_records_total",
                "Rejected records that were counted, but not copied to the rejected topic.",
                health.uncopied_records,
            ),
        ):
            yield _family(name, text, [], [((), value)])
        lags = health.input_lag.items()
        yield _family("input_lag_records", "Records not yet read.", ["topic", "partition"], lags)
        offsets = ((key, each.seconds) for key, each in health.clocks.partitions.items())
        text = "The latest requests' timestamps less the wall clock. Negative means behind."
        yield _family("input_clock_offset_seconds", text, ["topic", "partition"], offsets)
        offsets_by_node = (((node,), each.seconds) for node, each in health.clocks.nodes.items())
        text = "The same for the nodes whose requests are furthest ahead or behind."
        yield _family("node_clock_offset_seconds", text, ["node"], offsets_by_node)
        ages = (((name,), now - stage.progress_at) for name, stage in health.stages.items())
        text = "The time since a stage last finished work, or saw that there was none."
        yield _family("progress_age_seconds", text, ["stage"], ages)
        restarts = (((name,), stage.restarts) for name, stage in health.stages.items())
        yield _family("restarts_total", "Restarts after an error.", ["stage"], restarts)
        partitions = health.partitions
        saved = {n: s for n, s in partitions.items() if s.snapshot_at is not None}
        for name, text, values in (
            (
                "journal_lag_records",
                "Journal entries not yet processed.",
                {n: s.lag for n, s in partitions.items()},
            ),
            (
                "held_requests",
                "Requests that wait for a slower input partition.",
                {n: s.waiting_requests for n, s in partitions.items()},
            ),
            (
                "snapshot_age_seconds",
                "The time since this worker last took a snapshot.",
                {n: now - (s.snapshot_at or 0) for n, s in saved.items()},
            ),
            (
                "snapshot_bytes",
                "The size of that snapshot.",
                {n: s.snapshot_bytes for n, s in saved.items()},
            ),
        ):
            yield _family(name, text, ["partition"], (((n,), v) for n, v in values.items()))
        yield from health.latency.collect()


def _family(name: str, text: str, labels: list[str], samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"steadyfleet_{name}", text, labels=labels)
    for values, number in samples:
        family.add_metric([str(value) for value in values], float(number))
    return family


def _figures(report: FleetReport, cap: int) -> dict[str, float | None]:
    summary = report.summary
    demand, cost = summary["demand"], summary["service_cost"]
    starved = [demand[node] for node in summary["starved"]]
    return {
        "service_cost": cost,
        "optimal_cost": summary["optimal_cost"],
        "threshold": summary["threshold"],
        "movements": summary["moves"],
        "servers": summary["servers"],
        "configured_servers": summary.get("configured_servers", summary["servers"]),
        "reserve_servers": summary["reserve"],
        "needed_units": report.needed_units,
        "unmet_minimum_servers": sum(summary["unmet_minimums"].values()),
        "held_nodes": len(summary["held"]),
        "paused": summary["paused"],
        # The engine settles a close call exactly, so these floats may be a rounding apart.
        "bound_held": cost < summary["threshold"] or cost <= summary["optimal_cost"] * (1 + 1e-12),
        "demand": sum(demand.values()),
        "capacity": report.capacity,
        "nodes": len(demand),
        "starved_nodes": len(starved),
        "starved_demand": sum(starved),
        "silent_nodes": len(replicas.silent_nodes(summary)),
        "waiting_work": sum(summary["waiting"].values()),
        "work_total": report.work,
        "missed_work_total": summary["missed_total"],
        "expired_total": summary["expired"],
        "nodes_omitted": max(0, len(demand) - cap),
        "clock_seconds": None if report.clock is None else report.clock / 1000,
        "demand_fades": report.in_effect.get("demand") != "permanent",
    }


def _nodes(report: FleetReport, cap: int) -> dict[str, dict[str, float]]:
    """By metric: the nodes with most units and then most demand, and the sum of the rest."""
    summary = report.summary
    placement, demand = summary["placement"], summary["demand"]
    units = {node: x * summary["sizes"].get(node, 1) for node, x in placement.items()}
    columns = {"node_servers": placement, "node_units": units, "node_demand": demand}
    rows = ((units.get(node, 0), y, node) for node, y in demand.items())
    shown = [node for _, _, node in heapq.nlargest(cap, rows)]
    found = {name: _with_rest(values, shown) for name, values in columns.items()}
    if ready := replicas.ready_servers(summary):  # A count that is unknown is not 0.
        found["node_ready_servers"] = _with_rest(ready, filter(ready.__contains__, shown))
    if len(shown) == len(demand) and OTHER not in demand:
        for values in found.values():
            del values[OTHER]
    return found


def _observed(summaries: Mapping[str, Record], cap: int, few: int) -> Iterator[Metric]:
    """Nodes in trouble come first. The rest are not summed, since a counter must not fall."""
    shown, causes = {}, Counter[tuple[str, str, str]]()
    for fleet, summary in summaries.items():
        observed, demand = summary["observed"], summary["demand"]
        has_counts = replicas.sees_requests(summary)
        rows = ((bool(seen["trouble"]), demand[node], node) for node, seen in observed.items())
        for place, (is_troubled, _, node) in enumerate(sorted(rows, reverse=True)):
            if place < cap:
                shown[fleet, node] = _known(observed[node], has_counts)
            if is_troubled:
                causes[fleet, node if place < few else OTHER, observed[node]["trouble"]] += 1
    for name, (key, text) in _OBSERVED_METRICS.items():
        samples = ((labels, seen[key]) for labels, seen in shown.items() if seen[key] is not None)
        yield _family(name, text, ["fleet", "node"], samples)
    text = "1 while a node's requests fail, wait or are slow, with the cause."
    yield _family("node_trouble", text, ["fleet", "node", "cause"], causes.items())


def _known(seen: Record, has_counts: bool) -> Record:
    """An observation, with None for counts that are old or unseen, and for an assumed time."""
    unknown = ["running", "waiting"] if seen["silent"] else []
    if not has_counts:
        unknown += replicas.REQUEST_COUNTS
    if not seen["start_time_learned"]:
        unknown.append("start_time")
    return {**seen, **dict.fromkeys(unknown)}


def _with_rest(values: Mapping[str, float], shown: Iterable[str]) -> dict[str, float]:
    named = {node: values.get(node, 0) for node in shown if node != OTHER}
    return named | {OTHER: sum(value for node, value in values.items() if node not in named)}


def _largest(values: Mapping[str, float], cap: int) -> dict[str, float]:
    """The largest values, the first of equal ones, and the sum of the rest."""
    return _with_rest(values, heapq.nlargest(cap, values, key=values.__getitem__))


def _starved(report: FleetReport, cap: int) -> dict[str, float]:
    return _largest(dict.fromkeys(report.summary["starved"], 1), cap)


def _stuck(report: FleetReport, cap: int) -> dict[str, float]:
    return _largest(dict.fromkeys(replicas.stuck_nodes(report.summary), 1), cap)


def _held(report: FleetReport, cap: int) -> dict[str, float]:
    return _largest(dict.fromkeys(report.summary["held"], 1), cap)


def _unmet(report: FleetReport, cap: int) -> dict[str, float]:
    return _largest(report.summary["unmet_minimums"], cap)


def _waiting(report: FleetReport, cap: int) -> dict[str, float]:
    return _largest(report.summary["waiting"], cap) if report.has_deadline else {}


def _missed(report: FleetReport, cap: int) -> dict[str, float]:
    """The nodes that have missed most, and then those with most demand.

    A series that starts at 0 lets rate() see a node's first miss. The rest are not summed, since
    that sum would fall when a node leaves it, and a counter must not fall.
    """
    if not report.has_deadline:
        return {}
    missed, demand = report.summary["missed"], report.summary["demand"]
    rows = ((missed.get(node, 0.0), y, node) for node, y in demand.items())
    return {node: work for work, _, node in heapq.nlargest(cap, rows)}

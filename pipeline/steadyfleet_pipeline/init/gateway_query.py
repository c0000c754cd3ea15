"""The query for demand where Prometheus has a gateway's metrics, and none of model servers."""

import math

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.output.text import figure
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.discovery import PROBE, Scraped, probes
from steadyfleet_pipeline.prometheus.exporters import USUAL_TOKENS, Gateway, Metric
from steadyfleet_pipeline.prometheus.observed.scrapes import MOST_FIRST_REQUESTS

SCRAPES_PER_WINDOW = 4
"""A rate needs two samples. With four, it survives a failed scrape."""


def choose_query(
    draft: Draft, server: Prometheus, found: Scraped[Gateway], times: range, span: int
) -> None:
    """The work that the gateway saw served, and its failures, each as a usual request."""
    gateway, usual = found.exporter, _usual_work(server, found.exporter, times)
    minutes = max(1, math.ceil(SCRAPES_PER_WINDOW * found.interval / 60 - 0.2))

    def by_node(series: str) -> str:
        return f"sum by ({gateway.label}) (max without ({', '.join(found.copies)}) ({series}))"

    served = by_node(f"rate({gateway.work}[{minutes}m])")
    failed = by_node(" or ".join(_failures(counter, span) for counter in gateway.failed))
    # The label keeps the two kinds of series apart, so that `or` gives both.
    failed = f'label_replace({usual * 1000 / span:.4g} * {failed}, "failed", "true", "", "")'
    comment = (
        f"The {gateway.unit} a second for each node. A request that failed for want of replicas"
        f" counts as {figure(usual)}."
    )
    draft.set("query", f"{served} or {failed}", comment)
    draft.set("query-per", "1s", "The query's values are rates.")
    draft.set("node-field", gateway.label, "The label that names the node.")
    draft.set(
        "weight-field", gateway.unit, "What the sums are called, on the topic and in reports."
    )


def _failures(counter: Metric, span: int) -> str:
    """`increase()` would miss the request that begins a series, which must wake a model.

    So the earlier value is subtracted. A new or reset counter counts whole, unless it is large
    and its target is new, and so may have run for a long time.
    """
    before = f"offset {show_duration(span)}"
    return (
        f"{counter} - last_over_time({counter}[1h] {before}) >= 0"
        f" or {counter} and on (job, instance) up {before} == 1"
        f" or {counter} <= {MOST_FIRST_REQUESTS}"
    )


def _usual_work(server: Prometheus, gateway: Gateway, times: range) -> float:
    def total(metric: Metric) -> float:
        answer = server.series(f"sum(increase({metric}[{PROBE}]))", probes(times))
        return sum(value for series in answer for value in series.numbers.values())

    work, requests = total(gateway.work), total(gateway.finished)
    return work / requests if work and requests else USUAL_TOKENS if gateway.unit == "tokens" else 1

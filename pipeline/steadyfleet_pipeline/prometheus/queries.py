"""PromQL for the metrics of an exporter, as one server has scraped them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.prometheus.exporters import Exporter, Gateway, Metric, ModelServer

SCRAPES_PER_WINDOW = 4
"""A rate needs two samples. With four, it survives a failed scrape."""
MAX_FIRST_FAILURES = 10
"""The most that a series with no earlier sample counts, since it may be old and not new."""

Kind = TypeVar("Kind", bound=Exporter, covariant=True)


@dataclass(frozen=True, slots=True)
class Scraped(Generic[Kind]):
    """An exporter that a server has samples of."""

    exporter: Kind
    counter: Metric
    """A counter that has samples."""
    interval: float
    """The seconds between two scrapes."""
    first: int
    """A time at which it had been scraped, soon after the first such."""
    copies: tuple[str, ...]
    """The labels in which two scrapes of one target differ, as by the servers of an HA pair."""
    not_prefill: tuple[str, ...] = ()
    """A matcher that leaves out prefill replicas, whose prompts a decode replica counts too."""

    @property
    def window(self) -> str:
        """The shortest whole minutes over which a rate is reliable."""
        minutes = max(1, math.ceil(SCRAPES_PER_WINDOW * self.interval / 60 - 0.2))
        return show_duration(60_000 * minutes)

    def select(self, metric: Metric) -> Metric:
        return metric.where(*self.not_prefill)

    def rate(self, metric: Metric) -> str:
        return f"rate({self.select(metric)}[{self.window}])"

    def once(self, series: str) -> str:
        return _without("max", self.copies, series)


def served(found: Scraped[ModelServer], prompts_once: bool = True) -> str:
    """Each replica's tokens a second. Prompts that came from another replica can be left out."""
    exporter = found.exporter
    prompts, output = (_without("sum", exporter.parts, found.rate(one)) for one in exporter.work)
    if prompts_once and exporter.own_prompts and not found.not_prefill:
        own = _without("sum", exporter.parts, found.rate(exporter.own_prompts))
        return found.once(f"({own} or {prompts}) + {output}")
    return found.once(_without("sum", exporter.parts, " + ".join(map(found.rate, exporter.work))))


def always_waiting(found: Scraped[ModelServer]) -> str:
    """The replicas in each of whose engines requests waited for capacity throughout a window."""
    exporter, labels = found.exporter, (*found.exporter.parts, *found.copies)
    least = (
        _without("min", labels, f"min_over_time({found.select(gauge)}[{found.window}])")
        for gauge in filter(None, (exporter.waiting_for_capacity, exporter.waiting))
    )
    return f"({' or '.join(least)}) > 0"


def replicas(found: Scraped[ModelServer], lead_s: int = 0) -> str:
    """One series for each replica that is ready, or will be within `lead_s` seconds."""
    gauge = found.select(found.exporter.waiting)
    ahead = f" or {gauge} offset -{lead_s}s" if lead_s else ""
    return _without("count", (*found.exporter.parts, *found.copies), f"{gauge}{ahead}")


def passed_through(found: Scraped[Gateway]) -> str:
    """The work a second that a gateway saw served."""
    return found.once(" + ".join(map(found.rate, found.exporter.work)))


def failures(found: Scraped[Gateway], span: int, matchers: Sequence[str] = ()) -> str:
    """The requests that failed for want of replicas, in the last `span` milliseconds.

    `increase()` would miss the request that begins a series, which is the one that must wake a
    model. So a counter's earlier value is subtracted, and a new or reset counter counts whole.
    """
    counter = found.exporter.failed.where(*matchers)
    earlier = f"last_over_time({counter}[1h] offset {show_duration(span)})"
    return found.once(f"{counter} - {earlier} >= 0 or clamp_max({counter}, {MAX_FIRST_FAILURES})")


def demand(label: str, work: Iterable[str]) -> str:
    """Each node's work a second, from these queries for series of it."""
    return f"sum by ({label}) ({' or '.join(work)})"


def failed_demand(label: str, gateway_label: str, failed: str, factor: float) -> str:
    """The failures as work a second, in series of their own, so that `or` adds them to `demand`."""
    by_node = f"{factor:.4g} * sum by ({gateway_label}) ({failed})"
    if label != gateway_label:
        return f'label_replace({by_node}, "{label}", "$1", "{gateway_label}", "(.+)")'
    return f'label_replace({by_node}, "failed", "true", "", "")'


def _without(operator: str, labels: Iterable[str], series: str) -> str:
    return f"{operator} without ({', '.join(labels)}) ({series})"

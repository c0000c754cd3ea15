"""Reading samples as they were scraped, so that each gain of a counter is taken exactly once.

PromQL's `increase()` extrapolates, and misses the request that begins a series, which is the one
that must wake a model. Any query for differences also loses a sample that arrives late.
"""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from steadyfleet_pipeline.prometheus import discovery
from steadyfleet_pipeline.prometheus.client import Prometheus, Series
from steadyfleet_pipeline.prometheus.exporters import (
    PARTS,
    USUAL_TOKENS,
    Exporter,
    Gateway,
    Metric,
    ModelServer,
)
from steadyfleet_pipeline.prometheus.observed.counters import Total, weights_for_above
from steadyfleet_pipeline.prometheus.observed.targets import NodeTargets
from steadyfleet_pipeline.prometheus.steps import Labels

STEP_MS = 5000
LATE_MS = 60_000
"""Samples may arrive this late. They then count in the step in which they arrive."""
WARM_UP_MS = 180_000
"""So much is read before the first observation, for the replicas and their counters' values."""
FORGET_MS = 3_600_000
REDISCOVER_MS, LOOK_AGAIN_MS = 60_000, 15_000
"""How often an exporter's labels are looked at, and how often one with no samples is sought."""
MOST_FIRST_REQUESTS = 500
"""A target that has counted more when it is first scraped is taken to have run long before."""
_HISTOGRAMS = ("first_token", "token")

Gauges = dict[tuple[str, str], float]
"""One replica's values, by their kind and their engine."""
Counts = defaultdict[tuple[str, str], float]
"""By node and kind. A histogram counts what was above the node's target."""


class ReplicaId(NamedTuple):
    reader: "ScrapeReader"
    node: str
    labels: Labels


@dataclass(slots=True)
class Scrapes:
    """What was scraped in one step."""

    gains: Counts = field(default_factory=lambda: defaultdict(float))
    gauges: defaultdict[ReplicaId, Gauges] = field(default_factory=lambda: defaultdict(dict))


class ScrapeReader:
    """Reads one exporter's samples, for one page of steps after another."""

    def __init__(
        self, server: Prometheus, exporter: Exporter, targets: NodeTargets, matchers: Sequence[str]
    ) -> None:
        self.exporter, self._server, self._targets = exporter, server, targets
        self.shared: discovery.SharedAddresses | None = None
        self._matchers = (*matchers, f'{exporter.label}!=""')
        self._copies, self._not_prefill = frozenset([discovery.USUAL_COPY_LABEL]), frozenset[str]()
        self._is_found = False
        self._page = range(0)
        self.restart()

    def restart(self) -> None:
        self._first_step = self._discover_at = 0
        self._totals: dict[Labels, Total] = {}
        self._gauge_times: dict[Labels, float] = {}

    def discover(self, page: range) -> bool:
        """True if series must be told apart otherwise than so far, so that all must restart."""
        self._first_step, known = self._first_step or page[0], (self._copies, self._not_prefill)
        has_read = bool(self._totals or self._gauge_times)
        if page[-1] >= self._discover_at:
            scraped = discovery.find(self._server, [self.exporter], page)
            for found in scraped:
                self._copies |= set(found.copies)
                self._not_prefill |= set(found.not_prefill)
                self.shared = discovery.shared_addresses(self._server, found.counter, page)
            self._is_found = bool(scraped)
            self._discover_at = page[-1] + (REDISCOVER_MS if scraped else LOOK_AGAIN_MS)
        return has_read and known != (self._copies, self._not_prefill)

    def read(self, page: range, steps: defaultdict[int, Scrapes]) -> None:
        """Add each new sample to the step that it falls in. Call `discover` first."""
        self._page, oldest = page, (page[0] - FORGET_MS) / 1000
        self._totals = {key: total for key, total in self._totals.items() if total.time > oldest}
        self._gauge_times = {key: at for key, at in self._gauge_times.items() if at > oldest}
        if self._is_found:
            if isinstance(self.exporter, ModelServer):
                self._read_gauges(self.exporter, steps)
            self._read_counters(steps)

    def is_listed(self, replica: ReplicaId, time: int) -> bool:
        """True if Prometheus still has this replica as a target, though its scrapes may fail."""
        assert isinstance(self.exporter, ModelServer)
        gauge = self.exporter.gauges["waiting"].where(*_matchers(dict(replica.labels)))
        query = f"{_up(dict(replica.labels))} == 0 or {gauge}"
        return bool(self._server.series(query, range(time, time + 1)))

    def _read_gauges(self, exporter: ModelServer, steps: defaultdict[int, Scrapes]) -> None:
        for kind, metric in exporter.gauges.items():
            for series in self._samples(metric):
                labels = series.metric
                # The tensor-parallel ranks of an engine all report the same requests. Those on
                # further hosts have addresses of their own, and are no further replicas.
                is_first_rank, dp_rank = (
                    labels.get("tp_rank", "0") == "0",
                    labels.get("dp_rank", "0"),
                )
                if not (is_first_rank or dp_rank != "0") or self._is_shared(labels):
                    continue
                own = _without(labels, {"__name__", *PARTS, *self._copies})
                replica = ReplicaId(self, self._targets.node(labels[exporter.label]), own)
                key, engine = _without(labels, ()), labels.get("engine", dp_rank)
                known = self._gauge_times.get(key, 0)
                for at, text in series.values:
                    if at > known and 0 <= (value := float(text)) < math.inf:
                        known, gauges = at, steps[self._step(at)].gauges[replica]
                        gauges[kind, engine] = value
                        if is_first_rank:
                            gauges["ready", ""] = 1
                self._gauge_times[key] = known

    def _read_counters(self, steps: defaultdict[int, Scrapes]) -> None:
        new = defaultdict[tuple[float, Metric], Counts](lambda: defaultdict(float))
        labels_of: dict[tuple[float, Metric], dict[str, str]] = {}
        for weights, copies in self._counters():
            labels = copies[0].metric
            node, is_used = (
                self._targets.node(labels[self.exporter.label]),
                not self._is_shared(labels),
            )
            total = self._totals.setdefault(_without(labels, self._copies), Total())
            names = [_without(one.metric, ()) for one in copies]
            samples = ((at, i, text) for i, one in enumerate(copies) for at, text in one.values)
            for at, copy, text in sorted(samples):
                is_first, gain = not total.time, total.gain(at, float(text), names[copy])
                if gain and is_used and (step := self._step(at)) != self._first_step:
                    counts = steps[step].gains
                    if is_first:
                        counts, labels_of[at, _up(labels)] = (
                            new[at, _up(labels)],
                            copies[copy].metric,
                        )
                    for kind, weight in weights.items():
                        counts[node, kind] += gain * weight
        for (at, target), counts in new.items():
            if self._began_at_zero(counts, labels_of[at, target], round(at * 1000)):
                for key, count in counts.items():
                    steps[self._step(at)].gains[key] += count

    def _began_at_zero(self, counts: Counts, labels: dict[str, str], time: int) -> bool:
        """True if what one scrape shows in new series is recent, and not a process's history."""

        def total(*kinds: str) -> float:
            return sum(count for (_, kind), count in counts.items() if kind in kinds)

        requests = total("finished", "failed") or total("prompt", "output") / USUAL_TOKENS
        if requests <= MOST_FIRST_REQUESTS:
            return True
        query = f"sum without () (last_over_time({_up(labels)}[{WARM_UP_MS}ms])) == 1"
        scraped = self._server.series(query, range(time - 1, time))
        return any(series.metric.items() <= labels.items() for series in scraped)

    def _counters(self) -> Iterator[tuple[dict[str, float], list[Series]]]:
        """For each counter, the factor by which it adds to each kind of count, and its copies."""
        for kind, series in self._series_by_kind():
            groups = defaultdict[Labels, list[Series]](list)
            for one in series:
                groups[_without(one.metric, self._copies)].append(one)
            if kind in _HISTOGRAMS:
                yield from self._buckets(kind, groups)
            else:
                yield from (({kind: 1.0}, copies) for copies in groups.values())

    def _buckets(
        self, kind: str, groups: Mapping[Labels, list[Series]]
    ) -> Iterator[tuple[dict[str, float], list[Series]]]:
        histograms = defaultdict[Labels, dict[float, list[Series]]](dict)
        for labels in map(dict, groups):
            histograms[_without(labels, ["le"])][float(labels["le"])] = groups[_without(labels, ())]
        for key, buckets in histograms.items():
            target = self._targets.seconds(dict(key)[self.exporter.label]).get(kind)
            for bound, weight in weights_for_above(target, buckets).items() if target else ():
                if bound in buckets:
                    yield {kind: weight, f"all_{kind}": bound == math.inf}, buckets[bound]

    def _series_by_kind(self) -> Iterator[tuple[str, list[Series]]]:
        if isinstance(self.exporter, Gateway):
            yield from (("failed", self._samples(metric)) for metric in self.exporter.failed)
            return
        models = {dict(key)[self.exporter.label] for key in self._gauge_times}
        unused = set(_HISTOGRAMS).difference(*map(self._targets.seconds, models))
        if self._not_prefill:
            unused.add("received")  # These prompts are not counted where they were computed.
        for kind, metrics in self.exporter.counters.items():
            found = set[Metric]()
            for metric in metrics if kind not in unused else ():
                series = [one for one in self._samples(metric) if _up(one.metric) not in found]
                found.update(_up(one.metric) for one in series)
                yield kind, series

    def _samples(self, metric: Metric) -> list[Series]:
        selector = str(metric.where(*self._matchers, *sorted(self._not_prefill)))
        return self._server.samples(selector, self._page[0] - STEP_MS - LATE_MS, self._page[-1])

    def _step(self, seconds: float) -> int:
        return max(-(-round(seconds * 1000) // STEP_MS) * STEP_MS, self._page[0])

    def _is_shared(self, labels: Mapping[str, str]) -> bool:
        return self.shared is not None and labels.get("instance", "") in self.shared.instances


def _without(labels: Mapping[str, str], names: Collection[str]) -> Labels:
    return tuple(sorted(pair for pair in labels.items() if pair[0] not in names))


def _matchers(labels: Mapping[str, str]) -> list[str]:
    plain = (name for name in labels if name.isascii() and name.isidentifier())
    return [f"{name}={json.dumps(labels[name], ensure_ascii=False)}" for name in plain]


def _up(labels: Mapping[str, str]) -> Metric:
    """The series that says whether the target of these labels could be scraped."""
    return Metric("up").where(*_matchers({key: labels.get(key, "") for key in ("job", "instance")}))

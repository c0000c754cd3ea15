"""Finding the exporters that a server has scraped, and what would make their sums wrong."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import median
from typing import Generic, TypeVar

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.prometheus.client import Prometheus, Refused, Series
from steadyfleet_pipeline.prometheus.exporters import Exporter, Metric, ModelServer

PROBE_MS = 600_000
PROBE = show_duration(PROBE_MS)
MAX_SAMPLED_PROBES = 12
"""Single series are looked at for this many times at most, since there may be very many."""
USUAL_COPY_LABEL = "prometheus_replica"
"""The Prometheus Operator's. It is always left out, in case a second server is added later."""
UNLIKELY_TO_AGREE = 1000
"""Two idle counters of this much are not equal by chance."""

Kind = TypeVar("Kind", bound=Exporter)
Kind_co = TypeVar("Kind_co", bound=Exporter, covariant=True)

_REAL_DIFFERENCE = re.compile(
    r"(?!.*(replica|prometheus)).*(instance|pod|node|host|cluster|namespace|region|zone|model|engine"
    r"|rank|stream|priority|user|team|org|key|route|client|provider|status|exception|error|gen_ai)"
)
"""Series that differ in such a label count different requests, even if their values agree."""
_LABEL = re.compile(r"[a-zA-Z_]\w*", re.A)


@dataclass(frozen=True, slots=True)
class Scraped(Generic[Kind_co]):
    """An exporter that a server has samples of."""

    exporter: Kind_co
    counter: Metric
    """A metric that has samples."""
    interval: float
    """The seconds between two scrapes."""
    first: int
    last: int
    """Times at which it had been scraped, soon after the first and the last such."""
    copies: tuple[str, ...]
    """The labels in which two scrapes of one target differ, as by the servers of an HA pair."""
    not_prefill: tuple[str, ...] = ()
    """Matchers that leave out prefill replicas, whose prompts a decode replica counts too."""


def probes(times: range) -> range:
    """The ends of the windows that cover these times."""
    return range(times[-1], times[0] - 1, -PROBE_MS)[::-1]


def find(server: Prometheus, exporters: Sequence[Kind], times: range) -> list[Scraped[Kind]]:
    """Those of the exporters that have samples in this time."""
    each = ((_scraped(server, one, sign, times) for sign in one.signs) for one in exporters)
    return [found for tries in each if (found := next(filter(None, tries), None))]


def _scraped(
    server: Prometheus, exporter: Kind, counter: Metric, times: range
) -> Scraped[Kind] | None:
    # Before Prometheus 3, a window held the samples at both of its ends.
    query = f"quantile(0.5, count_over_time({counter}[{PROBE_MS - 1}ms]))"
    if not (answer := server.series(query, probes(times))):
        return None
    samples = answer[0].numbers
    # A window that a series covers only in part has fewer samples.
    interval = PROBE_MS / 1000 / median(sorted(samples.values())[len(samples) // 2 :])
    sampled = range(max(samples), min(samples) - 1, -PROBE_MS)
    sampled = sampled[:: 1 + (len(sampled) - 1) // MAX_SAMPLED_PROBES][::-1]
    totals = server.series(f"sum without () (last_over_time({counter}[{PROBE}]))", sampled)
    growth = server.series(f"increase({counter}[{PROBE}])", sampled)
    copies = tuple(sorted({USUAL_COPY_LABEL, *_copy_labels(totals, growth)}))
    not_prefill = _not_prefill(totals, exporter.label) if isinstance(exporter, ModelServer) else ()
    return Scraped(exporter, counter, interval, min(samples), max(samples), copies, not_prefill)


def _copy_labels(totals: Sequence[Series], growth: Sequence[Series]) -> set[str]:
    """The labels that tell apart series which are scrapes of the same counter.

    Users name these labels freely, so the values decide: copies stay close together.
    """
    grown = {frozenset(series.metric.items()): series.numbers for series in growth}
    groups = defaultdict[object, list[tuple[dict[str, str], float, float]]](list)
    for series in totals:
        labels = frozenset(series.metric.items())
        same = frozenset(pair for pair in labels if _REAL_DIFFERENCE.match(pair[0]))
        for time, total in series.numbers.items():
            increase = grown.get(labels, {}).get(time, 0)
            if increase > 0 or total > UNLIKELY_TO_AGREE:
                groups[same, time].append((series.metric, total, increase))
    votes = defaultdict[str, int](int)
    for group in groups.values():
        metrics, values, increases = zip(*group, strict=True)
        # A quarter of a window's growth is more than that between two scrapes.
        agree = max(values) - min(values) <= max(increases) / 4
        for name in set().union(*metrics):
            if len({metric.get(name) for metric in metrics}) > 1:
                votes[name] += 1 if agree else -1
    return {name for name, count in votes.items() if count > 0 and _LABEL.fullmatch(name)}


def _not_prefill(series: Sequence[Series], node_label: str) -> tuple[str, ...]:
    """Matchers on the labels, such as the role or the pod, that mark some replicas as prefill."""
    matchers = []
    for name in sorted(filter(_LABEL.fullmatch, {name for one in series for name in one.metric})):
        prefill, others = set[str | None](), set[str | None]()
        for one in series:
            is_prefill = "prefill" in one.metric.get(name, "").lower()
            (prefill if is_prefill else others).add(one.metric.get(node_label))
        if prefill and (prefill <= others or name.endswith(("role", "engine_type"))):
            matchers.append(f'{name}!~"(?i).*prefill.*"')
    return tuple(matchers)


@dataclass(frozen=True, slots=True)
class SharedAddresses:
    """Targets at which several processes answer in turn, each with a counter of its own."""

    instances: frozenset[str]
    advice: str


def shared_addresses(
    server: Prometheus, counter: Metric | str, times: range
) -> SharedAddresses | None:
    """Such a series falls more often than a process can restart, or never falls near to zero."""
    window, answers = f"({counter}[{PROBE}])", []
    falls = (
        f"resets{window} >= 3 and resets{window} >= count_over_time{window} / 5"
        f" or resets{window} >= 2 and min_over_time{window} > max_over_time{window} / 4"
    )
    with suppress(Refused):  # A user's own selector may be in a form that we cannot repeat.
        answers = server.series(f"count by (instance) ({falls})", probes(times))
    if not (when := {time for series in answers for time in series.numbers}):
        return None
    windows = server.series(f"count(count_over_time{window})", probes(times))[0].values
    if len(when) < min(3, len(windows) / 2):  # One bad quarter of an hour may be restarts.
        return None
    instances = frozenset(series.metric.get("instance", "") for series in answers)
    targets = listed(sorted(name or "one target" for name in instances))
    return SharedAddresses(
        instances,
        f"{str(counter).partition('{')[0]} keeps falling and rising again at {targets}, last at"
        f" {iso(max(when))}. Several workers answer there in turn, each with a counter of its own,"
        " and each fall reads as a restart, which multiplies the demand. Scrape each pod at its own"
        " address, and give the workers of one pod a shared PROMETHEUS_MULTIPROC_DIR. Then give"
        " the time of that change as --query-start.",
    )


def label_values(
    server: Prometheus, metric: Metric, labels: Sequence[str], times: range
) -> set[tuple[str, ...]]:
    """The combinations of these labels' values that the metric had in this time."""
    query = f"count by ({', '.join(labels)}) (last_over_time({metric}[{PROBE}]))"
    found = server.series(query, probes(times))
    return {tuple(series.metric.get(label, "") for label in labels) for series in found}

"""Finding the exporters that a server has scraped, and what would make their sums wrong."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from statistics import median
from typing import TypeVar

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.prometheus.client import Prometheus, Refused, Series
from steadyfleet_pipeline.prometheus.exporters import Exporter, Gateway, Metric, ModelServer
from steadyfleet_pipeline.prometheus.queries import Scraped

PROBE_MS = 600_000
PROBE = show_duration(PROBE_MS)
MAX_SAMPLED_PROBES = 12
"""Single series are looked at for this many times at most, since there may be very many."""
USUAL_COPY_LABEL = "prometheus_replica"
"""The Prometheus Operator's. It is always left out, in case a second server is added later."""

Kind = TypeVar("Kind", bound=Exporter)

_REAL_DIFFERENCE = re.compile(
    r"(?!.*(replica|prometheus)).*(instance|pod|node|host|cluster|namespace|region|zone|model|engine"
    r"|rank|stream|priority|user|team|org|key|route|client|provider|status|exception|error|gen_ai)"
)
"""Series that differ in such a label count different requests, even if their values agree."""
_LABEL = re.compile(r"[a-zA-Z_]\w*", re.A)


def probes(times: range) -> range:
    """The ends of the windows that cover these times."""
    return range(times[-1], times[0] - 1, -PROBE_MS)[::-1]


def find(server: Prometheus, exporters: Sequence[Kind], times: range) -> list[Scraped[Kind]]:
    """Those of the exporters that have samples in this time, each in one spelling."""
    found: dict[str, Scraped[Kind]] = {}
    for exporter in exporters:
        counters = [exporter.work[0], *([exporter.failed] if isinstance(exporter, Gateway) else [])]
        for counter in counters:
            if exporter.name not in found and (one := _scraped(server, exporter, counter, times)):
                found[exporter.name] = one
    return list(found.values())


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
    return Scraped(exporter, counter, interval, min(samples), copies, not_prefill)


def _copy_labels(totals: Sequence[Series], growth: Sequence[Series]) -> set[str]:
    """The labels that tell apart series which are scrapes of the same counter.

    Users name these labels freely, so the values decide: copies grow, and stay close together.
    """
    grown = {frozenset(series.metric.items()): series.numbers for series in growth}
    groups = defaultdict[object, list[tuple[dict[str, str], float, float]]](list)
    for series in totals:
        labels = frozenset(series.metric.items())
        same = frozenset(pair for pair in labels if _REAL_DIFFERENCE.match(pair[0]))
        for time, total in series.numbers.items():
            if (increase := grown.get(labels, {}).get(time, 0)) > 0:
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
    """A matcher on a label, such as the role or the pod, that marks some replicas as prefill."""
    for name in sorted(filter(_LABEL.fullmatch, {name for one in series for name in one.metric})):
        prefill, others = set[str | None](), set[str | None]()
        for one in series:
            is_prefill = "prefill" in one.metric.get(name, "").lower()
            (prefill if is_prefill else others).add(one.metric.get(node_label))
        if prefill and prefill <= others:
            return (f'{name}!~"(?i).*prefill.*"',)
    return ()


def shared_address(server: Prometheus, counter: Metric | str, times: range) -> str | None:
    """What to tell the user if several processes answer in turn with counters of their own.

    Such a series falls far more often than a process can restart, or falls but never near to zero.
    """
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
    targets = listed([series.metric.get("instance", "one target") for series in answers])
    return (
        f"{str(counter).partition('{')[0]} keeps falling and rising again at {targets}, last at"
        f" {iso(max(when))}. Several workers answer there in turn, each with a counter of its own,"
        " and a rate reads each fall as a restart, which multiplies the demand. Scrape each pod at"
        " its own address, and give the workers of one pod a shared PROMETHEUS_MULTIPROC_DIR."
        " Then give the time of that change as --query-start."
    )


def usual_work(server: Prometheus, found: Scraped[Kind], times: range) -> float | None:
    """The mean work of a request, if any was served."""

    def total(metric: Metric) -> float:
        answer = server.series(f"sum(increase({found.select(metric)}[{PROBE}]))", probes(times))
        return sum(value for series in answer for value in series.numbers.values())

    work, requests = sum(map(total, found.exporter.work)), total(found.exporter.finished)
    return work / requests if work and requests else None


def label_values(
    server: Prometheus, metric: Metric, labels: Sequence[str], times: range
) -> set[tuple[str, ...]]:
    """The combinations of these labels' values that the metric had in this time."""
    query = f"count by ({', '.join(labels)}) (last_over_time({metric}[{PROBE}]))"
    found = server.series(query, probes(times))
    return {tuple(series.metric.get(label, "") for label in labels) for series in found}

"""What the observations of vLLM or SGLang say of the pool, and of each model's capacity."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from steadyfleet import Fleet, Replicas, Settings
from steadyfleet.internal import rule_of
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.pool import as_rate
from steadyfleet_pipeline.init.traffic import Traffic
from steadyfleet_pipeline.output.text import figure, listed
from steadyfleet_pipeline.prometheus.discovery import Scraped
from steadyfleet_pipeline.prometheus.exporters import PARTS, ModelServer
from steadyfleet_pipeline.prometheus.names import is_wanted, no_shared_name
from steadyfleet_pipeline.prometheus.observed.scrapes import STEP_MS
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.observation import ObservationRecord
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.fleets import fleet_settings
from steadyfleet_pipeline.settings.prometheus_options import PrometheusOptions

BATCH_ROWS = 10_000


class History:
    """What a fleet learns from the observations of the nodes that the settings keep."""

    def __init__(self, draft: Draft, records: Iterator[ObservationRecord]) -> None:
        self.traffic, self.most_ready = Traffic("llm_work", STEP_MS), 0
        fleet, ready = Fleet(Settings(servers=1, capacity="auto")), Counter[str]()
        rules = Rules.from_config(draft.config())
        records = (r for r in records if r.ready is not None and is_wanted(rules, r.observed))
        while part := list(islice(records, BATCH_ROWS)):
            self.traffic.add(_as_sums(part))
            for record in part:
                counts = {key: round(getattr(record, key)) for key in _COUNTS}
                fleet.observe(record.observed, record.time, served=record.served or 0, **counts)
                ready[record.observed] = counts["ready"]
                self.most_ready = max(self.most_ready, ready.total())
        self.nodes: dict[str, Replicas] = dict(fleet.summary().observed)

    def set_pool(self, draft: Draft) -> None:
        comment = "The pool's size: the most replicas that ran at once, whatever their GPUs."
        draft.set("servers", max(self.most_ready, 1), comment, True)

    def set_capacities(self, draft: Draft, traffic: Traffic) -> bool:
        """For requests from elsewhere. False if they and the replicas share no name."""
        unserved = [name for name in traffic.work if name not in self.nodes]
        if problem := no_shared_name("the requests", traffic.work, "the replicas", self.nodes):
            draft.notes.append(f"No capacity was measured: {problem}")
            return False
        unasked = self.nodes.keys() - traffic.work.keys()
        if problem := no_shared_name("some requests", unserved, "some replicas", unasked):
            draft.notes.append(problem)
        for name, _ in traffic.work.most_common():
            text = "no evidence, since no replica served it. If it runs elsewhere, set ignore-nodes"
            if (
                (seen := self.nodes.get(name))
                and seen.capacity
                and seen.capacity_source != "assumed"
            ):
                is_guess = seen.capacity_source != "measured"
                how = "estimated, since it was never full" if is_guess else "measured while full"
                text = f"{figure(seen.capacity)} {traffic.unit} a second for each replica, {how}"
                if not (is_guess and "capacity" in draft):
                    comment = f"For each replica: {how}."
                    draft.set_node(name, "capacity", as_rate(seen.capacity), comment, is_guess)
            draft.findings[f"Capacity of {name}"] = text
        return True

    def keep_last_replicas(self, draft: Draft) -> None:
        """Give `min = 1` to the models that still run, since nothing could wake them from zero."""
        rule = rule_of(fleet_settings(draft.config()))
        running = [name for name, seen in self.nodes.items() if seen.ready and not seen.is_silent]
        why = "A model with no replica has no metrics, so it is never woken without a gateway's."
        floors = {node: rule.node(node).min for node in rule.exact} | {
            node: max(1, rule.node(node).min) for node in running if rule.node(node).max != 0
        }
        if not running or rule.units(floors) > rule.servers:
            draft.notes.append(f"{why} Scrape the gateway, or give each model `min = 1`.")
            return
        for node in filter(floors.get, running):
            # A larger `min` that a pattern gives must not be overridden by a lower one.
            draft.set_node(node, "min", floors[node], "Nothing would wake it from zero.")
        draft.notes.append(f"{why} So the file has `min = 1` for {listed(running)}.")


_COUNTS = ("ready", "waiting", "running", "finished", "failed")


def _as_sums(records: Sequence[ObservationRecord]) -> Batch:
    names, nodes = np.unique([record.observed for record in records], return_inverse=True)
    served, times = np.array([each.served for each in records]), [each.time for each in records]
    origins = np.arange(len(records))
    return Batch(names.tolist(), nodes.astype(np.int32), origins, served, np.array(times))


def compare_with_replicas(draft: Draft, url: str, servers: Sequence[Scraped[ModelServer]]) -> None:
    config, series = draft.config(), []
    # A replica is first scraped when it is ready, but a score adds the move time to each count.
    lead = max(1, rule_of(fleet_settings(config)).move_time_ms // 1000)
    own = config.read(PrometheusOptions).replica_labels
    for found in servers:
        gauge = found.exporter.gauges["waiting"].where('tp_rank=~"0|"', *found.not_prefill, *own)
        parts = ", ".join((*PARTS, *found.copies))
        series.append(f"count without ({parts}) ({gauge} or {gauge} offset -{lead}s)")
    draft.set("actual", url, "Reports also score the replicas that really ran.")
    query = f"count by ({servers[0].exporter.label}) ({' or '.join(series)})"
    draft.set("actual-query", query, "A replica counts from one move time before its first scrape.")

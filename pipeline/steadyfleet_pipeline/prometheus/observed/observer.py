"""The observations that a server's samples give. `replay` reads those that `follow` writes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache

from steadyfleet import llm_work
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.exporters import MODEL_SERVERS, NAMING_GATEWAYS
from steadyfleet_pipeline.prometheus.observed.model import Model, Replica, Work
from steadyfleet_pipeline.prometheus.observed.scrapes import (
    STEP_MS,
    WARM_UP_MS,
    ScrapeReader,
    Scrapes,
)
from steadyfleet_pipeline.prometheus.observed.targets import NodeTargets
from steadyfleet_pipeline.prometheus.steps import times_between
from steadyfleet_pipeline.reading.observation import ObservationRecord
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.prometheus_options import PrometheusOptions

PAGE_MS = 3_600_000
SCRAPING_FOR_MS = 15_000
"""Prometheus is taken to be scraping for this long after any sample."""
MAX_NODES = 10_000
KEEP_NODE_MS = 86_400_000
"""A node with no replica and no request is observed for this long."""


def require_work_as_weight(config: Config) -> None:
    if not config.given.get("weight-field", "llm_work").startswith("llm_work"):
        raise UsageError(
            f"{config.sources['weight-field']}: observations count llm_work, so capacities and"
            " weights in another unit would be wrong. Remove this, or give --query."
        )


class Observer:
    def __init__(self, config: Config, url: str, work: Work = llm_work) -> None:
        self.server, self.targets = Prometheus.from_config(config, url), NodeTargets(config)
        matchers = config.read(PrometheusOptions).replica_labels
        gateways = () if "listen" in config.given else NAMING_GATEWAYS  # Its events come instead.
        self._readers = [
            *(ScrapeReader(self.server, each, self.targets, matchers) for each in MODEL_SERVERS),
            *(ScrapeReader(self.server, each, self.targets, ()) for each in gateways),
        ]
        self._work, self.has_seen_replicas = work, False
        self.warnings: dict[str, str] = {}
        """By exporter."""
        self.resume(0, {})

    def resume(self, start: int, known: Mapping[str, tuple[int, bool]]) -> None:
        """Go on after `start`. `known` has each node's last observation: its time, and whether it
        found no replica. What was counted after that goes into the node's next observation.
        """
        self._start, self._scraping_until = start, 0
        self._read_until = min([start, *(time for time, _ in known.values())]) - WARM_UP_MS
        self._models = {name: Model(name, *last, self._work) for name, last in known.items()}
        for reader in self._readers:
            reader.restart()

    def restart(self) -> None:
        """Read the latest samples anew, because they now mean something else."""
        known = {
            name: (model.time, model.has_had_replicas and not model.replicas)
            for name, model in self._models.items()
            if name == self.targets.node(name)
        }
        self.resume(max(self._start, self._read_until), known)

    def history(self, times: range, progress: Progress | None) -> Iterator[ObservationRecord]:
        self.resume(times[0] - times.step, {})
        yield from self.read(times[-1], progress)
        if not self.has_seen_replicas:
            raise Failure(
                f"Prometheus at {self.server.url} has no metrics of vLLM or SGLang from"
                f" {iso(times[0])} to {iso(times[-1])}. Check --query-start, or give --query."
                " `steadyfleet init` with that address finds a query for a gateway's metrics."
            )

    def read(self, end: int, progress: Progress | None = None) -> Iterator[ObservationRecord]:
        """The next observations up to `end`, in time order. After an error, call `resume`."""
        first = self._read_until
        while page := times_between(
            self._read_until, min(end, self._read_until + PAGE_MS), STEP_MS
        ):
            if any([reader.discover(page) for reader in self._readers]):  # noqa: C419
                self.restart()
                continue
            steps = defaultdict[int, Scrapes](Scrapes)
            for reader in self._readers:
                reader.read(page, steps)
                if reader.shared:
                    self.warnings[reader.exporter.name] = (
                        f"a target is left out: {reader.shared.advice}"
                    )
            scraping = self._scraping_in(page)
            for time in page:
                if time in steps or (self._models and self._scraping_until < time in scraping()):
                    self._scraping_until = time + SCRAPING_FOR_MS
                if time <= self._scraping_until:
                    yield from self._end_step(time, steps.get(time) or Scrapes())
            self._read_until = page[-1]
            if progress:
                progress(max(page[-1] - first, 0), end - first)

    def _scraping_in(self, page: range) -> Callable[[], set[int]]:
        """The steps in which any target was scraped. The query is made only if it is needed."""
        query = f"count(count_over_time(up[{SCRAPING_FOR_MS}ms]))"
        return cache(lambda: {at for one in self.server.series(query, page) for at in one.numbers})

    def _end_step(self, time: int, scrapes: Scrapes) -> Iterator[ObservationRecord]:
        for key, gauges in scrapes.gauges.items():
            if model := self._active(key.node, time):
                model.has_had_replicas = self.has_seen_replicas = True
                model.replicas.setdefault(key, Replica()).take(gauges, time)
        for (node, kind), gain in scrapes.gains.items():
            if model := self._active(node, time):
                model.gains[kind] += gain
        for name, model in sorted(self._models.items()):
            if time > model.active_at + KEEP_NODE_MS:
                del self._models[name]
            elif record := model.end_step(time, may_observe=time > self._start):
                yield record

    def _active(self, node: str, time: int) -> Model | None:
        if node not in self._models and len(self._models) < MAX_NODES:
            self._models[node] = Model(node, self._start, False, self._work)
        if model := self._models.get(node):
            model.active_at = max(model.active_at, time)
        return model

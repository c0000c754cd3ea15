"""Measuring a sample of requests: its nodes, its rate, and what a request weighs."""

from collections import Counter

import numpy as np

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import figure, listed
from steadyfleet_pipeline.output.units import unit_of
from steadyfleet_pipeline.output.warnings import similar_names_warning
from steadyfleet_pipeline.reading.batch import Batch

WORK = "units of work"
"""The unit of `llm_work`."""
MINUTE_MS = 60_000
WEIGHTS_KEPT = 100_000
MAX_NODES = 10_000


class Traffic:
    """Totals of batches that have times. A row sums `row_span` milliseconds, unless that is 0."""

    def __init__(self, weight_field: str | None, row_span: int = 0) -> None:
        self.unit = unit_of(weight_field) if weight_field else "requests"
        self.has_cached = False
        """True if the requests say how many of their tokens the prefix cache held."""
        self.work = Counter[str]()
        """By node."""
        self.weights: list[float] = []
        """The first few that are above 0."""
        self.rows = self.weightless = 0
        self.first, self.last = 2**62, 0
        self._row_span, self._period = row_span, max(row_span, MINUTE_MS)
        self._by_period = Counter[int]()

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        assert batch.times is not None
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        sums = np.bincount(batch.nodes, weights)
        self.work.update({batch.names[node]: sums[node] for node in np.unique(batch.nodes)})
        if len(self.work) > MAX_NODES:
            raise Failure(
                f"the node's field has over {MAX_NODES:,} values."
                " Give another --node-field, or a --node-pattern."
            )
        periods, index = np.unique(batch.times // self._period, return_inverse=True)
        self._by_period.update(dict(zip(periods, np.bincount(index, weights), strict=True)))
        self.weights += weights[weights > 0][: WEIGHTS_KEPT - len(self.weights)].tolist()
        self.rows += len(batch)
        self.weightless += int((weights == 0).sum())
        self.first = min(self.first, int(batch.times.min()))
        self.last = max(self.last, int(batch.times.max()))

    @property
    def seconds(self) -> float:
        return max(1, (self.last - self.first + self._row_span) / 1000)

    @property
    def peak(self) -> float:
        """The work a second in the busiest minute, or row span if that is longer."""
        return max(self._by_period.values(), default=0) / min(self._period / 1000, self.seconds)

    def describe(self, draft: Draft) -> None:
        total = self.work.total()
        shares = [f"{name} ({work / (total or 1):.0%})" for name, work in self.work.most_common()]
        draft.findings["Period"] = f"{iso(self.first)} to {iso(self.last)}, {self.rows:,} rows"
        draft.findings["Nodes"] = f"{len(shares):,}: {listed(shares)}"
        unit = self.unit.replace("weight", "units of weight")
        mean, period = total / self.seconds, show_duration(self._period)
        peak = max(mean, self.peak)
        rate = f"{figure(mean)} {unit} a second, or {figure(peak)} in the busiest {period}"
        if self.unit != "requests" and not self._row_span:
            rate += f", from {figure(60 * self.rows / self.seconds)} requests a minute"
        draft.findings["Rate"] = rate
        draft.notes += filter(None, [similar_names_warning(self.work)])

"""Filling in what is missing from a query's answer, since a fleet reads a missing sum as zero."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from steadyfleet_pipeline.prometheus.client import Prometheus, Refused
from steadyfleet_pipeline.prometheus.promql import counters_in
from steadyfleet_pipeline.prometheus.steps import Labels, Step

MAX_ABSENT_STEPS = 5
MAX_WINDOW_STEPS = 300
TARGETS_SEEN_WITHIN = "15m"
"""Longer than a rate's window, for which a series outlasts its targets."""


@dataclass(frozen=True, slots=True)
class AbsentSeries:
    """Decides which series keep their value while they are absent beside others."""

    server: Prometheus
    query: str
    node_label: str
    window_steps: int = 1
    """The steps in a rate's window. A rate fades over these after its last sample."""

    def filled(self, last: Step, step: Step) -> Step:
        """The step, with the series that it has lost since `last`."""
        # While no series has any traffic, it is likelier that the scrapes fail, so nothing ends.
        counts = int(any(step.values.values()))
        ages = {
            key: age
            for key, value in last.values.items()
            if value > 0 and key not in step.values
            if (age := last.absent_steps.get(key, 0) + counts) <= MAX_ABSENT_STEPS
        }
        recent = (*last.earlier, last.values)[-min(self.window_steps, MAX_WINDOW_STEPS) :]
        repeated = self._not_taken_over(ages, recent, step) if ages else {}
        for key in self._gone(repeated, step.time) if repeated else ():
            del repeated[key]
        ages = {key: ages[key] for key in repeated}
        return Step(step.time, step.values | repeated, step.repeated.union(repeated), ages, recent)

    def _not_taken_over(
        self, absent: Collection[Labels], recent: Sequence[Mapping[Labels, float]], step: Step
    ) -> dict[Labels, float]:
        """The values from before they faded, less what each node's other series have gained."""
        values = {key: max(each.get(key, 0) for each in recent) for key in absent}
        lost, now, *before = map(self._totals, (values, step.values, *recent))
        shares = {
            node: min(1, (max(totals[node] for totals in before) - now[node]) / lost[node])
            for node in lost
        }
        return {
            key: share * values[key] for key in values if (share := shares[self._node(key)]) > 0
        }

    def _totals(self, values: Mapping[Labels, float]) -> defaultdict[str, float]:
        totals = defaultdict[str, float](float)
        for key, value in values.items():
            totals[self._node(key)] += value
        return totals

    def _gone(self, absent: Collection[Labels], time: int) -> list[Labels]:
        """Those whose targets the server has all ceased to list. A failing target is listed."""
        if not (counters := counters_in(self.query)):
            return []
        own = {key: self._own_labels(key) for key in absent}
        names = ", ".join(sorted({name for labels in own.values() for name in labels}))
        seen = " or ".join(f"last_over_time({each}[{TARGETS_SEEN_WITHIN}])" for each in counters)
        before, now = (
            f"count by ({names}) (({seen}) and on (job, instance) {targets})"
            for targets in (f"last_over_time(up[{TARGETS_SEEN_WITHIN}])", "up")
        )
        try:
            found = self.server.series(f"{before} unless {now} and on () up", range(time, time + 1))
        except Refused:  # The user's query was answered, so only this one is too much to ask.
            return []
        gone = [series.metric for series in found if time in series.numbers]
        return [key for key, labels in own.items() if labels in gone]

    def _own_labels(self, key: Labels) -> dict[str, str]:
        """A series' labels as the server has them. `steps_of` may have added one for the node."""
        labels = dict(key)
        others = {name: value for name, value in key if name != self.node_label}
        return others if list(others.values()) == [labels[self.node_label]] else labels

    def _node(self, key: Labels) -> str:
        return dict(key).get(self.node_label, "")


def without_gaps(
    steps: Iterable[Step], span: int, last: Step | None = None, absent: AbsentSeries | None = None
) -> Iterator[Step]:
    """These steps, with the last known values for each NaN and for each step between them.

    Without `absent`, a series that is absent beside others has ended.
    """
    for step in steps:
        known = last.values if last else {}
        if last:
            for at in range(last.time + span, step.time, span):
                yield Step(at, known, frozenset(known), last.absent_steps)
        values = {key: value for key, value in step.values.items() if not math.isnan(value)}
        repeated = {key: known[key] for key in step.values if key in known and key not in values}
        step = Step(step.time, values | repeated, frozenset(repeated))
        yield (last := absent.filled(last, step) if absent and last else step)


def repeated_nodes(step: Step, node_label: str) -> set[str]:
    """The nodes for which this step repeats an earlier value."""
    return {dict(key).get(node_label, "") for key in step.repeated}

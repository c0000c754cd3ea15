"""The two kinds of records that `follow` writes, and how each goes on after a topic's last."""

import logging
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple, cast

import msgspec

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.follow.settings_in_effect import SettingsInEffect
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.prometheus.demand import SPAN_HEADER, DemandQuery
from steadyfleet_pipeline.prometheus.missing import repeated_nodes
from steadyfleet_pipeline.prometheus.observed.observer import Observer
from steadyfleet_pipeline.prometheus.observed.scrapes import LATE_MS, STEP_MS, WARM_UP_MS
from steadyfleet_pipeline.prometheus.steps import (
    Labels,
    Step,
    requested_times,
    settled_until,
    times_between,
)
from steadyfleet_pipeline.settings.prometheus_options import (
    OBSERVATION_DELAY_MS,
    PrometheusOptions,
)

FORMAT = b"1"
CATCH_UP_MS = 3_600_000
"""An empty step of a query is asked for again for this long, in case its samples arrive late.
Observations that are older than this are not written, unless --query-start asks for them."""
_ONLY_FAILURES = (
    "no replica of vLLM or SGLang has been scraped yet, so no served work is observed. For other"
    " servers, `steadyfleet init` finds a query for the gateway's metrics."
)

log = logging.getLogger(__name__)


class Row(NamedTuple):
    time: int
    fields: dict[str, Any]


Records = tuple[int, list[bytes]]
"""A time, and all of its records."""


class Sums:
    missing = "data for --query"
    other_writer = "with this --row-span, --time-field and --weight-field"
    tail_ms = 0
    """`resume` needs the topic's records from this long before its last."""

    def __init__(self, query: DemandQuery, options: PrometheusOptions) -> None:
        self._query, self._options = query, options
        self.server, self.meaning = query.server, query.meaning
        self.step = self.longest_gap = query.span
        self.headers = [("steadyfleet-sums", FORMAT), (SPAN_HEADER, b"%d" % query.span)]
        self._last: Step | None = None
        self._asked_until = 0
        self._repeated: set[str] = set()

    def end(self) -> int:
        return settled_until(self._options)

    def time_of(self, fields: dict[str, Any]) -> int:
        """Raises KeyError or ValueError for another kind of record."""
        float(fields[self._query.weight_field])
        return round(datetime.fromisoformat(fields[self._query.time_field]).timestamp() * 1000)

    def resume(self, tail: Sequence[Row], has_expired: bool) -> int:
        """Returns the time after which it goes on."""
        if not tail:
            if has_expired and self._options.query_start is None:
                raise UsageError(
                    "the topic's records have expired, so it is not known where `follow` stopped."
                    " Give the time that `steadyfleet status` shows as --query-start."
                )
            self._last = None
            self._asked_until = requested_times(self._options, self.step)[0] - self.step
            return self._asked_until
        if self._last is None or self._last.time != tail[-1].time:
            self._last = self._stored_step(tail)
        self._asked_until = self._last.time
        return self._asked_until

    def read(self, end: int) -> Iterator[Records]:
        start = max(self._asked_until, self._last.time if self._last else 0)
        for step in self._query.steps(times_between(start, end, self.step), self._last):
            self._last, repeated = step, repeated_nodes(step, self._query.node.name)
            if nodes := sorted(repeated - self._repeated):
                log.warning(
                    f"data is missing at {iso(step.time)}, for {listed(nodes)}."
                    " The last sums were repeated. Check the targets."
                )
            self._repeated = repeated
            yield step.time, list(self._query.records(step))
        self._asked_until = max(self._asked_until, end - CATCH_UP_MS)

    def _stored_step(self, rows: Sequence[Row]) -> Step:
        values: dict[Labels, float] = {}
        absent_steps: dict[Labels, int] = {}
        others = self._query.time_field, self._query.weight_field, "held", "absent_steps"
        for _, fields in rows:
            labels = tuple(sorted(pair for pair in fields.items() if pair[0] not in others))
            values[labels] = fields[self._query.weight_field]
            if "absent_steps" in fields:
                absent_steps[labels] = fields["absent_steps"]
        return Step(rows[-1].time, values, absent_steps=absent_steps)


class Observations:
    missing = "metrics of vLLM or SGLang"
    other_writer = "as observations"
    meaning = "with no --query, the metrics of vLLM or SGLang become observations."
    step, longest_gap, tail_ms = STEP_MS, WARM_UP_MS, WARM_UP_MS

    def __init__(
        self, observer: Observer, options: PrometheusOptions, settings: SettingsInEffect
    ) -> None:
        self._settings = settings
        self._observer, self._options, self.server = observer, options, observer.server
        self.headers = [("steadyfleet-observations", FORMAT)]
        self._began_at = self.end() - LATE_MS
        self._warned: set[str] = set()

    def end(self) -> int:
        return settled_until(self._options, OBSERVATION_DELAY_MS)

    def time_of(self, fields: dict[str, Any]) -> int:
        return int(fields["time"])

    def resume(self, tail: Sequence[Row], has_expired: bool) -> int:
        last = tail[-1].time if tail else 0
        if (earliest := self._options.query_start) is None:
            earliest = max(self.end() - CATCH_UP_MS, 0 if tail else self._began_at)
        start = max(last, earliest)
        known = {
            fields["observed"]: (time if start == last else start, fields.get("ready") == 0)
            for time, fields in tail
        }
        self._observer.resume(start, known)
        return start

    def read(self, end: int) -> Iterator[Records]:
        if self._settings.refresh(self._observer.targets):
            self._observer.restart()
        for time, records in groupby(self._observer.read(end), lambda record: record.time):
            yield cast(int, time), list(map(msgspec.json.encode, records))
            if not self._observer.has_seen_replicas:
                self._warn("replicas", _ONLY_FAILURES)
        for exporter, text in self._observer.warnings.items():
            self._warn(exporter, text)

    def _warn(self, subject: str, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning(text)


Source = Sums | Observations

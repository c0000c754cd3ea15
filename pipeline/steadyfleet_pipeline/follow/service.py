"""The loop of `follow`: ask for the steps since the topic's last, write them, and wait."""

import asyncio
import logging
import random
import time
from collections.abc import Iterable, Iterator

from aiokafka.errors import KafkaError

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.follow.sums_topic import SumsTopic
from steadyfleet_pipeline.kafka.clients import is_transient, short_reason
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import counted, listed
from steadyfleet_pipeline.prometheus.client import Refused, Unavailable
from steadyfleet_pipeline.prometheus.demand import DemandQuery
from steadyfleet_pipeline.prometheus.missing import held_nodes
from steadyfleet_pipeline.prometheus.steps import (
    Step,
    requested_times,
    settled_until,
    times_between,
)
from steadyfleet_pipeline.settings.prometheus_options import PrometheusOptions

TRANSACTION_ROWS = 20_000
RETRY_SECONDS = 5
ASK_AGAIN_MS = 3_600_000
"""An empty step is asked for again for this long, in case its samples arrive late."""
REPEAT_WARNING_SECONDS = 300

log = logging.getLogger(__name__)


class Follower:
    """While data is missing it writes nothing, and `run` waits for the next sums."""

    def __init__(
        self, query: DemandQuery, options: PrometheusOptions, connection: Connection, topic: str
    ) -> None:
        self._query, self._options = query, options
        self._connection, self._topic = connection, topic
        self._sums = SumsTopic(connection, topic, query)
        self._last: Step | None = None
        self._asked_until: int | None = None
        """Steps up to this time are not asked for again. None until the topic has been read."""
        self._has_answered = False
        self._warned_at: float | None = None
        self._held: set[str] = set()

    def run(self, once: bool) -> None:
        """Go on until a signal or --query-end. With `once`, catch up, and retry nothing."""
        log.info(self._query.meaning)
        while True:
            try:
                end = settled_until(self._options)
                while not self._catch_up(end):
                    log.info(f"another `follow` has written to {self._topic}. Going on after it.")
            except (Failure, KafkaError, OSError) as error:
                failure = error if isinstance(error, Failure) else self._connection.failure(error)
                if once or not self._is_worth_retrying(error):
                    raise failure from None
                self._warn(short_reason(failure))
                # Two copies that have fenced each other must not come back at the same moment.
                time.sleep(min(RETRY_SECONDS, self._query.span / 1000) * random.uniform(0.5, 1))
                continue
            has_ended = once or end == self._options.query_end
            if self._last is None or self._last.time + self._query.span <= end:
                since = f" after {iso(self._last.time)}" if self._last else ""
                problem = f"Prometheus has no data for --query{since}"
                if has_ended:
                    raise Failure(f"{problem}. Check the query, and that its targets are scraped.")
                self._warn(problem)
            elif self._warned_at is not None:
                self._warned_at = None
                log.info(f"the sums are up to date again, at {iso(self._last.time)}.")
            if has_ended:
                return
            next_step = end - end % self._query.span + self._query.span
            time.sleep(max(0, next_step - settled_until(self._options)) / 1000)

    def _is_worth_retrying(self, error: Exception) -> bool:
        """A refusal at the start is a wrong setting. Later, it may be a token being renewed."""
        if isinstance(error, Refused):
            return self._has_answered
        return isinstance(error, Unavailable | Unreachable) or is_transient(error)

    def _catch_up(self, end: int) -> bool:
        """Write the steps up to `end`. False if the topic had gone on without us."""
        if self._asked_until is None:
            self._asked_until = self._starting_point()
        start = max(self._asked_until, self._last.time if self._last else 0)
        times = times_between(start, end, self._query.span)
        for steps in _in_transactions(self._query.steps(times, self._last)):
            self._last = asyncio.run(self._sums.append(steps, self._last))
            if self._last is not steps[-1]:
                return False
            if len(steps) > 1:
                log.info(f"wrote the sums from {iso(steps[0].time)} to {iso(steps[-1].time)}.")
            self._warn_of_held(steps)
        self._has_answered |= bool(times)
        self._asked_until = max(self._asked_until, end - ASK_AGAIN_MS)
        return True

    def _starting_point(self) -> int:
        self._last, has_expired = asyncio.run(self._sums.open())
        if self._last:
            start = self._last.time
        elif has_expired and self._options.query_start is None:
            raise UsageError(
                f"the records of {self._topic} have expired, so it is not known where `follow`"
                " stopped. Give the time that `steadyfleet status` shows as --query-start."
            )
        else:
            start = requested_times(self._options, self._query.span)[0] - self._query.span
        log.info(f"following {self._query.server.url} to {self._topic}, after {iso(start)}.")
        return start

    def _warn_of_held(self, steps: list[Step]) -> None:
        """Name each node once, for as long as its data stays missing."""
        by_step = [held_nodes(step, self._query.node.name) for step in steps]
        if nodes := set[str]().union(*by_step) - self._held:
            log.warning(
                f"data is missing in {counted(sum(map(bool, by_step)), 'step')}, for"
                f" {listed(sorted(nodes))}. The last sums were repeated. Check the targets."
            )
        self._held = by_step[-1]

    def _warn(self, problem: str) -> None:
        now = time.monotonic()
        if self._warned_at is None or now - self._warned_at >= REPEAT_WARNING_SECONDS:
            self._warned_at = now
            log.warning(f"{problem}. Nothing is written until that changes.")


def _in_transactions(steps: Iterable[Step]) -> Iterator[list[Step]]:
    part, rows = [], 0
    for step in steps:
        part.append(step)
        if (rows := rows + len(step.values)) >= TRANSACTION_ROWS:
            yield part
            part, rows = [], 0
    if part:
        yield part

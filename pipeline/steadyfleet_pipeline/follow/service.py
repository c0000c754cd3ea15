"""The loop of `follow`: ask for the steps since the topic's last, write them, and wait."""

import asyncio
import logging
import random
import time
from collections.abc import Iterable, Iterator

from aiokafka.errors import KafkaError

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.follow.sources import Records, Source
from steadyfleet_pipeline.follow.topic import FollowedTopic
from steadyfleet_pipeline.kafka.clients import is_transient, short_reason
from steadyfleet_pipeline.kafka.connection import Connection, Unreachable
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.prometheus.client import Refused, Unavailable

TRANSACTION_ROWS = 20_000
RETRY_SECONDS = 5
REPEAT_WARNING_SECONDS = 300

log = logging.getLogger(__name__)


class Follower:
    """While data is missing it writes nothing."""

    def __init__(self, source: Source, connection: Connection, topic: str) -> None:
        self._source, self._connection, self._name = source, connection, topic
        self._topic = FollowedTopic(connection, topic, source)
        self._last: int | None = None
        """The time of the topic's last records."""
        self._is_in_step = False
        """False while the source must be told where the topic stands."""
        self._has_begun = self._has_answered = False
        self._warned_at: float | None = None

    def run(self, once: bool, until: int | None) -> None:
        """Go on until a signal or `until`. With `once`, catch up, and retry nothing."""
        source = self._source
        log.info(source.meaning)
        while True:
            try:
                end = source.end()
                while not self._catch_up(end):
                    log.debug(f"another `follow` has written to {self._name}. Going on after it.")
            except (Failure, KafkaError, OSError) as error:
                failure = self._connection.failure(error)
                if once or not self._is_worth_retrying(error):
                    raise failure from None
                self._warn(short_reason(failure))
                # Two copies that have fenced each other must not come back at the same moment.
                time.sleep(min(RETRY_SECONDS, source.step / 1000) * random.uniform(0.5, 1))
                continue
            has_ended = once or end == until
            if self._last is None or self._last + source.longest_gap <= end:
                since = f" after {iso(self._last)}" if self._last else ""
                problem = f"Prometheus has no {source.missing}{since}"
                if has_ended:
                    raise Failure(f"{problem}. Check the query, and that its targets are scraped.")
                self._warn(problem)
            elif self._warned_at is not None:
                self._warned_at = None
                log.info(f"the topic is up to date again, at {iso(self._last)}.")
            if has_ended:
                return
            time.sleep(max(0, end - end % source.step + source.step - source.end()) / 1000)

    def _is_worth_retrying(self, error: Exception) -> bool:
        """A refusal at the start is a wrong setting. Later, it may be a token being renewed."""
        if isinstance(error, Refused):
            return self._has_answered
        return isinstance(error, Unavailable | Unreachable) or is_transient(error)

    def _catch_up(self, end: int) -> bool:
        """Write the steps up to `end`. False if the topic had gone on without us."""
        if not self._is_in_step:
            self._resume()
        self._is_in_step, asks = False, (self._last or 0) + self._source.step <= end
        for steps in _in_transactions(self._source.read(end)):
            values = [value for _, records in steps for value in records]
            if not asyncio.run(self._topic.append(values, self._last)):
                return False
            self._last = steps[-1][0]
            if self._last - steps[0][0] >= self._source.longest_gap:
                log.info(f"wrote the records from {iso(steps[0][0])} to {iso(self._last)}.")
        self._is_in_step, self._has_answered = True, self._has_answered or asks
        return True

    def _resume(self) -> None:
        tail, has_expired = asyncio.run(self._topic.open())
        self._last, start = tail[-1].time if tail else None, self._source.resume(tail, has_expired)
        if not self._has_begun:
            self._has_begun = True
            log.info(f"following {self._source.server.url} to {self._name}, after {iso(start)}.")

    def _warn(self, problem: str) -> None:
        now = time.monotonic()
        if self._warned_at is None or now - self._warned_at >= REPEAT_WARNING_SECONDS:
            self._warned_at = now
            log.warning(f"{problem}. Nothing is written until that changes.")


def _in_transactions(steps: Iterable[Records]) -> Iterator[list[Records]]:
    part, rows = [], 0
    for step in steps:
        part.append(step)
        if (rows := rows + len(step[1])) >= TRANSACTION_ROWS:
            yield part
            part, rows = [], 0
    if part:
        yield part

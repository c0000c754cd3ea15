"""What a gateway's events say about one node's replicas."""

import math
from typing import NamedTuple

from msgspec import Struct, field

from steadyfleet.internal import HOUR, MINUTE, SECOND, Rule
from steadyfleet_pipeline.reading.batch import Counts, Timing

ROUND_MS = 10 * SECOND
PROCESS_SILENT_MS = 15 * SECOND
"""A gateway's process that has not reported for this long has ended, and so have its requests."""
MAX_PROCESSES = 1000
PROMPT_MS = SECOND
"""A stream that has waited for its first token no longer than this is taken to be running."""
STRETCHED = 3
"""Batching alone makes requests take 1/(1 - u) times their least time, where u is the share of the
replica's capacity that is in use. So at this factor it is full, or over two thirds full."""
RUNNING_STRETCH = 2
"""Of the time that such requests take, this many times their least time counts as running."""
FEWEST_REQUESTS = 4
LEAST_PACE_DOUBLES_MS = HOUR
"""A least pace that is not seen again rises, so that it follows a slower model or GPU."""


class Load(NamedTuple):
    waiting: float
    running: float
    served: float
    finished: float
    failed: float
    slow: float


class Pace(Struct):
    """Tells that requests which are not streamed wait, from how long the finished ones took.

    Their ages cannot tell it, since a request may be old because its answer is long. Waiting adds
    to the time for each output token and to the time for each unit of work alike, while a change
    in the requests' shape lowers one of the two. So both must be far above their least.
    """

    least_per_token: float = math.inf
    least_per_work: float = math.inf
    least_per_request: float = math.inf
    most_running: float = math.inf
    """How many requests at once explain the rate at which they finish. Any more are waiting."""
    # The requests that have ended in the last `length` milliseconds.
    length: int = 0
    timed_out: int = 0
    requests: int = 0
    time: float = 0
    tokens: float = 0
    work: float = 0

    def add(self, timing: Timing, work: float) -> None:
        self.requests += 1
        self.time += max(timing.age, 1)
        self.tokens += timing.output + 1
        self.work += work

    def add_failure(self, timing: Timing) -> None:
        self.timed_out += _is_stretched(timing.age, self.least_per_request, 1)

    def pass_time(self, length: int) -> None:
        self.length += length
        if self.requests + self.timed_out < FEWEST_REQUESTS and self.length < MINUTE:
            return
        least = 0.0
        if self.requests and self.work:
            rise = 2 ** (min(self.length, MINUTE) / LEAST_PACE_DOUBLES_MS)
            self.least_per_token = min(self.least_per_token * rise, self.time / self.tokens)
            self.least_per_work = min(self.least_per_work * rise, self.time / self.work)
            least = max(self.least_per_token * self.tokens, self.least_per_work * self.work)
            self.least_per_request = least / self.requests
        # In a long queue, few requests finish to show it.
        waits = self.timed_out > self.requests or _is_stretched(self.time, least, self.requests)
        self.most_running = RUNNING_STRETCH * least / self.length if waits else math.inf
        self.length = self.requests = self.timed_out = 0
        self.time = self.tokens = self.work = 0


def _is_stretched(time: float, least: float, requests: int) -> bool:
    return least > 0 and time >= max(STRETCHED * least, least + PROMPT_MS * requests)


class Ended(Struct):
    """The requests that have ended since the node's last observation."""

    served: float = 0
    finished: int = 0
    failed: int = 0
    slow: int = 0
    # Milliseconds, added up over the finished requests.
    waiting_time: float = 0
    running_time: float = 0
    unstreamed_time: float = 0


class GatewayLoad(Struct):
    ended: Ended = field(default_factory=Ended)
    pace: Pace = field(default_factory=Pace)
    processes: dict[int, tuple[int, Counts]] = {}
    """Each of the gateway's processes, with the time of its last report and its open requests."""
    mean_open: float = 0
    """For a gateway that reports only ends: the open requests, by Little's law."""
    cold_until: int = 0
    """A request that arrived before this time may have waited for the node's first replica."""

    def report_open(self, counts: Counts, now: int) -> None:
        if counts.source in self.processes or len(self.processes) < MAX_PROCESSES:
            self.processes[counts.source] = now, counts

    def finish(self, timing: Timing, work: float, time: int, rule: Rule, node: str) -> None:
        ended = self.ended
        ended.served += work
        ended.finished += 1
        if timing.answered_by:  # Part of its time went to another model.
            return
        ended.slow += self._is_slow(timing, rule, node)
        if timing.first_token is None:
            ended.unstreamed_time += timing.age
        else:
            waited = max(timing.first_token - PROMPT_MS, 0)
            ended.waiting_time += waited
            ended.running_time += timing.age - waited
        if time - timing.age > self.cold_until:
            self.pace.add(timing, work)

    def held(self, now: int) -> float:
        return sum(counts.held for counts in self._open(now))

    def take(self, now: int, length: int, ready: float, reports_open: bool) -> Load:
        """The load now, and in the `length` milliseconds since this was last called."""
        ended, self.ended = self.ended, Ended()
        self.pace.pass_time(length)
        if reports_open:
            reports = self._open(now)
            waiting = sum(counts.held + (counts.waiting or 0) for counts in reports)
            running = sum(counts.running or 0 for counts in reports)
            unstreamed = sum(counts.unstreamed for counts in reports)
        else:
            waiting, running, unstreamed = self._open_from_ends(ended, length)
        if not ready:
            self.cold_until = now + ROUND_MS
            waiting += unstreamed
        else:
            room = min(unstreamed, max(max(self.pace.most_running, ready) - running, 0))
            waiting, running = waiting + unstreamed - room, running + room
        return Load(
            waiting, running, ended.served, ended.finished, max(ended.failed, 0), ended.slow
        )

    def _open(self, now: int) -> list[Counts]:
        since = now - PROCESS_SILENT_MS
        self.processes = {key: last for key, last in self.processes.items() if last[0] >= since}
        return [counts for _, counts in self.processes.values()]

    def _open_from_ends(self, ended: Ended, length: int) -> tuple[float, float, float]:
        """The mean follows no faster than requests last, so that one long request is not many."""
        total = ended.waiting_time + ended.running_time + ended.unstreamed_time
        if not total:
            self.mean_open /= 2
            return 0, self.mean_open, 0
        step = min(length * ended.finished / total, 1)
        self.mean_open += (total / length - self.mean_open) * step
        share = self.mean_open / total
        return share * ended.waiting_time, share * ended.running_time, share * ended.unstreamed_time

    def _is_slow(self, timing: Timing, rule: Rule, node: str) -> bool:
        """A request that is not streamed is slow only if it must have missed one of the targets."""
        settings = rule.nodes.get(node) or rule.node(node)
        first, each = settings.first_token_target_ms, settings.token_target_ms
        later_tokens = max(timing.output - 1, 0)
        if timing.first_token is not None:
            after = timing.age - timing.first_token
            return 0 < first < timing.first_token or 0 < each * later_tokens < after
        if not (first or each):
            return False
        # Where one target is not given, its part may take as long as in a nearly full replica.
        usual = STRETCHED * self.pace.least_per_token
        rest = (each or usual) * later_tokens if later_tokens else 0
        return timing.age > (first or PROMPT_MS) + rest

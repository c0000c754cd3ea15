"""Learning how long a node's replicas take to start, and noticing those that never do."""

from typing import Final

from librt.vecs import vec

from steadyfleet._durations import HOUR, MINUTE, SECOND
from steadyfleet._engine.observed.period import Ratio
from steadyfleet._limits import MAX_SERVERS, NEVER, NO_CLOCK

_STARTS: Final = 3.0
"""The half-life of the start time, in starts."""
_LEAST_PATIENCE: Final = 2 * MINUTE
_LONGEST_PAUSE: Final = 2 * HOUR


class Starts:
    """A replica is **stuck** if it is not ready long after it was sent.

    Its node is then held to one replica beyond those that are ready, and if that one is stuck too,
    to none. From then on it is tried with one replica at doubling intervals, until one is ready.
    """

    def __init__(self) -> None:
        self.sent = vec[float]()
        """When each replica that is not ready was sent, oldest first. Negative if it was lost."""
        self.taken, self.taken_at = vec[float](), NO_CLOCK
        """Those that were last taken away. One that is given back at once goes on starting."""
        self.start_time = Ratio()
        self.failures = 0
        """The attempts in a row that got stuck."""
        self.most = MAX_SERVERS
        self.ready_when_held = 0
        self.retry_at = NEVER

    def set_missing(self, missing: int, now: int, were_sent: bool) -> None:
        """This many replicas are placed and not ready. The newest leave first."""
        stamp = float(now if were_sent else -now)
        sent = list(self.sent) + (list(self.taken) if now <= self.taken_at + SECOND else [])
        self.sent = vec[float](sent[:missing] + [stamp] * (missing - len(sent)))
        self.taken, self.taken_at = vec[float](sent[missing:]), now

    def observe(self, ready: int, placed: int, time: int, since: int, is_followed: bool) -> None:
        """Take the ready replicas at `time`. The observation before this one was at `since`."""
        missing = max(placed - ready, 0)
        if (started := len(self.sent) - missing) > 0:
            if is_followed and 0 < self.sent[0] < time:
                took = (max(self.sent[0], since) + time) / 2 - self.sent[0]
                self.start_time.add(took, 1.0, _STARTS)
            self.sent = self.sent[started:]
        # While replicas do not follow the placement, how long one is missing says nothing.
        self.set_missing(missing if is_followed else 0, time, were_sent=False)
        if self.failures and (ready > self.ready_when_held or not is_followed):
            self.failures, self.most, self.retry_at = 0, MAX_SERVERS, NEVER

    def hold_if_stuck(self, ready: int, time: int, start_time: float) -> None:
        patience = max(int(2 * start_time) + MINUTE, _LEAST_PATIENCE)
        if self.retry_at <= time:
            self.most, self.ready_when_held, self.retry_at = ready + 1, ready, NEVER
        elif len(self.sent) and self.retry_at == NEVER:
            # The first attempts each get longer, in case the replica is only slow.
            if time - abs(self.sent[0]) <= patience << min(self.failures, 2):
                return
            self.most, self.ready_when_held = ready + (self.failures == 0), ready
            if self.failures:
                self.retry_at = time + min(patience << min(self.failures, 20), _LONGEST_PAUSE)
            self.failures += 1

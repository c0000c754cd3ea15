"""Learning what one replica of a node can serve, in work per millisecond."""

import math
from typing import Final

from steadyfleet._durations import MINUTE, SECOND
from steadyfleet._engine.observed.period import Period, Ratio

_SETTLING: Final = 30 * SECOND
"""After the ready replicas change, new ones warm up and old ones finish their requests."""
_FEWEST_REQUESTS: Final = 4
"""A rate that rests on fewer requests than this says nothing."""
_LATELY: Final = 30 * SECOND
_WHILE_FULL: Final = 45 * SECOND
_LASTING: Final = 90 * SECOND
_LONG: Final = 5 * MINUTE
"""Half-lives."""
_LONGEST_REQUEST: Final = 2 * MINUTE
_OF_OFFERED: Final = 0.75
_OF_KNOWN: Final = 0.95
"""While many requests fail, a period measures at least the smaller of these shares."""
LEAST_MARGIN: Final = 1.15
_MOST_MARGIN: Final = 1.8
_MORE_REQUESTS: Final = 4.0

_SLOW_REQUESTS: Final = 64.0
"""The half-life of the share of slow requests, in requests."""
_TOO_SLOW: Final = 0.1
_FAST_ENOUGH: Final = 0.02
"""Shares of slow requests, above the share that is slow at any load."""
_SLOW_PERIODS: Final = 3
"""Fewer slow periods in a row than this may be the start of an overload, or chance."""
BELOW_SLOW: Final = 0.9
"""The capacity within targets is this share of the rate at which requests were slow or queued."""
_RECOVERY: Final = 1.01
"""It grows by this factor in each period that is busy and fast enough."""


class Capacity:
    """Replicas are **full** while requests wait for them, and what they then serve is the capacity.

    At other times the capacity is only known to be at least what they serve. So a quiet night, or
    a backend that fails at once and lets nothing wait, lowers no estimate.
    """

    def __init__(self) -> None:
        self.measured, self.batch = Ratio(), Ratio()
        """The work that one full replica serves, and the requests that it runs at once."""
        self.measured_requests = self.unfinished_for = 0
        self.rate, self.running = Ratio(), Ratio()
        """The same two lately, full or not."""
        self.lasting, self.usual, self.speed = Ratio(), Ratio(), Ratio()
        """While there is room: one replica's work over two times, and one running request's."""
        self.best = self.most_running = 0.0
        self.at_onset = 0.0
        """What a replica served in the last period in which requests piled up."""
        self.was_full = False
        self.steady_for, self.with_room_for = _SETTLING, 0
        """For how long the ready replicas have been the same, and have had no lasting queue."""
        self.targets = WithinTargets()

    def is_measured(self) -> bool:
        return self.measured_requests >= _FEWEST_REQUESTS

    def estimate(self, of_peers: float, batch_of_peers: float) -> float:
        """What a replica serves when it is full, or 0 if none has served anything.

        One that was never full is taken to have room for a few more requests at once, and for
        more if other nodes' replicas run far more. That is believed up to a margin above the most
        that it has served, or up to what those other replicas serve.
        """
        if self.is_measured():
            return self.measured.value()
        best, speed = max(self.best, self.rate.value()), self.speed.value()
        more = max(_MORE_REQUESTS, (batch_of_peers - self.running.value()) / _MORE_REQUESTS)
        with_more = self.usual.value() + more * speed if self.most_running else math.inf
        most = max(max(best * _MOST_MARGIN, speed), of_peers if best else 0.0)
        return min(max(with_more, best * LEAST_MARGIN), most)

    def learn(self, period: Period, ready: int) -> None:
        steady_for = self.steady_for
        self.steady_for = 0 if period.was_uneven else steady_for + period.length
        if not ready or period.was_uneven:
            self.rate.clear()
            self.running.clear()
            self.targets.slow_periods = 0
            return
        served, running = period.served / ready, period.running_time / ready
        # A server that refuses requests instead of queueing them is full too.
        is_busy = running >= max(0.9 * self.most_running, 1.0) * period.length
        is_full = not period.had_room or (is_busy and 20 * period.failed > period.finished)
        self.with_room_for = 0 if is_full and self.was_full else self.with_room_for + period.length
        self.was_full = is_full
        if period.growth >= period.finished >= _FEWEST_REQUESTS:
            # An overload that begins may bring timeouts before any period can be measured.
            self.at_onset = served / period.length
        # A first measure is so much better than none that it need not wait for as long.
        if steady_for < (1 if is_full and not self.is_measured() else _SETTLING):
            return
        self.rate.add(served, period.length, _LATELY)
        self.running.add(running, period.length, _LATELY)
        self.most_running = max(self.most_running, self.running.value())
        if self.with_room_for < MINUTE:
            self.targets.slow_periods = 0
        if is_full:
            self._measure(period, served, running)
        else:
            self._raise(period, served, running)
            if self.with_room_for >= MINUTE and period.finished:
                self.targets.learn(period, self.rate.value())

    def _measure(self, period: Period, served: float, running: float) -> None:
        length = period.length + self.unfinished_for
        are_failing = 5 * period.failed > period.finished
        if not period.finished:
            # Long requests end in few periods. Replicas that hang say nothing of their capacity.
            self.unfinished_for = 0 if are_failing else min(length, _LONGEST_REQUEST)
            return
        if are_failing:
            # Work on a request that then times out is not counted as served. So failures lower
            # the capacity quickly only as far as it takes to explain them.
            known = self.measured.value() if self.is_measured() else max(self.best, self.at_onset)
            offered = served * (1 + period.failed / period.finished)
            served = max(served, min(_OF_KNOWN * known * length, _OF_OFFERED * offered))
        self.measured.add(served, length, _WHILE_FULL)
        self.batch.add(running, period.length, _WHILE_FULL)
        self.measured_requests, self.unfinished_for = self.measured_requests + period.finished, 0

    def _raise(self, period: Period, served: float, running: float) -> None:
        self.unfinished_for = 0
        self.lasting.add(served, period.length, _LASTING)
        if self.rate.bottom >= 0.8 * _LATELY:
            self.best = max(self.best, self.lasting.value())
        if self.is_measured():
            # With fewer requests at once than when it was full, a replica has some room left.
            batch, now = max(self.batch.value(), 1.0), max(self.running.value(), 1.0)
            rate = self.rate.value() * max((1 + 1 / now) / (1 + 1 / batch), 1.0)
            if rate > self.measured.value():
                self.measured.add(rate * period.length, period.length, _WHILE_FULL)
        elif period.finished and self.most_running:
            self.usual.add(served, period.length, _LONG)
            # Requests that no observation saw running are taken to have run for a second.
            self.speed.add(served, running or SECOND, _LONG * max(self.most_running, 1.0))


class WithinTargets:
    """The most that a replica serves with few slow requests, where that is less than when full.

    It falls while too many requests are slow. But some may be slow at any load, such as those with
    long prompts. That shows when half the load has not helped, and that share is then left out.
    """

    def __init__(self) -> None:
        self.most = math.inf
        self.share = Ratio()
        self.slow_periods = 0
        self.always_slow = 0.0
        self.first_rate = self.first_share = 0.0
        """From when requests became too slow. The rate is 0 while they are fast enough."""

    def learn(self, period: Period, rate: float) -> None:
        self.share.add(period.slow, period.finished, _SLOW_REQUESTS)
        is_slow = period.slow >= (self.always_slow + _TOO_SLOW) * period.finished
        self.slow_periods = self.slow_periods + 1 if is_slow else 0
        share = self.share.value()
        if self.share.bottom < _SLOW_REQUESTS / 4:
            return
        if share <= self.always_slow + _FAST_ENOUGH and not is_slow:
            self.always_slow, self.first_rate = min(self.always_slow, share + _FAST_ENOUGH), 0.0
            if rate > self.most / 2:
                self.most = max(self.most * _RECOVERY, rate)
        elif self.slow_periods >= _SLOW_PERIODS:
            if not self.first_rate:
                self.first_rate, self.first_share = rate, share
            if rate < self.first_rate / 2 and share >= 0.8 * self.first_share:
                self.always_slow, self.most, self.first_rate = share, math.inf, 0.0
            else:
                self.most = min(self.most, rate * BELOW_SLOW)

"""KEDA as vLLM's production stack sets it up to scale to zero, with one more trigger.

The guide has two triggers: the length of the node's queue, and whether it had a request in the
last minute. Every 15 s, KEDA starts the first replica if either is active, and removes the last
when neither has been for the cooldown. In between, the HPA asks for one replica for each `target`
of waiting work, which is a share of what a replica does within the time-out.

With those alone, a busy node whose queue is empty gives up the replicas that keep it empty. So a
third trigger asks for the replicas that the request rate fills, unless `queue_only` is set.
"""

from typing import Final

from steadyfleet._limits import NEVER
from steadyfleet.compare._compiled.autoscaler import Autoscaler, Scaler, Window
from steadyfleet.compare._compiled.pool import Pool, ScoredNode
from steadyfleet.compare._compiled.rules import HPA_TICK, HpaRule
from steadyfleet.compare._compiled.series import Series
from steadyfleet.compare._compiled.servers import Servers
from steadyfleet.compare._compiled.work import Work

_KEEPALIVE: Final = 60_000
_EMPTY: Final = 1e-9


class _QueueMetric(Servers):
    """A node's waiting work, as its metric shows it. Work leaves the queue after the time-out."""

    def __init__(self, move_time: int, timeout: int, rate: float, clock: int) -> None:
        super().__init__(move_time)
        self.timeout, self.rate, self._clock = timeout, rate, clock
        self.work = self._total = 0.0
        self._items = Series()
        """The arrivals that may still be waiting, by their time-out. `_total` sums them."""

    def advance(self, time: int) -> None:
        items = self._items
        while items.time(0) <= time:
            self._serve_until(items.time(0))
            self._total -= items.take_first()
            self.work = min(self.work, self._total)
        self._serve_until(time)
        if not items.size or self.work <= _EMPTY * self.rate * self.timeout:
            self.work = self._total = 0.0
            items.size = 0
        while items.size > 1 and self._total - items.amount(0) >= self.work:
            self._total -= items.take_first()

    def add(self, time: int, weight: float, span: int) -> None:
        """Take a request, or a sum that arrived evenly over the span before `time`."""
        self.advance(time - span)
        self.work += weight
        self._serve_until(time)
        # Only the end of a long span can still be waiting. It times out as its middle does.
        recent = min(span, self.timeout)
        waiting = weight * recent / span if span else weight
        self._items.add(time - recent // 2 + self.timeout, waiting)
        self._total += waiting
        self.work = min(self.work, self._total)
        self.advance(time)

    def _serve_until(self, time: int) -> None:
        if time > self._clock:
            self.work -= self.rate * self.worked(self._clock, time)
            self._clock = time


class _ScaledObject(Scaler):
    def __init__(self, node: ScoredNode, servers: int, keda: "Keda", start: int) -> None:
        super().__init__(node, servers, Window(keda.ticks, keda.window))
        self._keda, self._span, interval = keda, keda.ticks.row_span, keda.pool.interval
        # Without a deadline, work waits for an interval.
        timeout, rate = node.deadline or interval, node.capacity / interval
        self._metric = _QueueMetric(node.move_time, timeout, rate, start - self._span)
        self._metric.start_with(servers)
        self._hpa: HpaRule | None = None
        self._active_until = start // HPA_TICK
        """The last tick at which a trigger is known to be active."""

    def arrive(self, row: Work, tick: int) -> None:
        self.window.add(row, tick)
        self._metric.add(row.end, row.weight, self._span)
        self._active_until = max(self._active_until, (row.end + self._keda.active_for) // HPA_TICK)

    def receive(self, time: int, servers: int) -> None:
        self.held = servers
        self._metric.change(time, servers)

    def step(self, tick: int) -> int:
        keda, metric, waiting = self._keda, self._metric, self._waiting(tick)
        if waiting > 0:
            self._active_until = max(self._active_until, tick)
        cooled_at = NEVER if self.node.least else self._active_until + keda.cooldown_ticks
        if tick >= cooled_at:
            self.replicas, self._hpa = 0, None
            return NEVER
        before = max(self.replicas, 1)
        hpa = self._hpa = self._hpa or HpaRule(before)
        filled = self.window.total(tick) / (metric.rate * self.window.length)
        queued = waiting / (keda.target * metric.rate * metric.timeout)
        load = queued if keda.queue_only else max(filled, queued)
        self.replicas = self.within_limits(max(hpa.replicas(tick, load, before), 1))
        if waiting > 0:
            return tick + 1
        by_rule = hpa.changes_at(tick, before, max(self.replicas, 1))
        return min(min(by_rule, cooled_at), self.window.leaving.time(0))

    def work_in(self, interval: int, tick: int) -> float:
        return self._waiting(tick) + self.window.total(tick) * interval / self.window.length

    def _waiting(self, tick: int) -> float:
        # A sum that is yet to come may reach back one span, so the metric stays behind that.
        self._metric.advance(tick * HPA_TICK - self._span)
        return self._metric.work


class Keda(Autoscaler):
    def __init__(
        self, name: str, pool: Pool, window: int, cooldown: int, target: float, queue_only: bool
    ) -> None:
        super().__init__(name, pool, HPA_TICK, window, target)
        self.cooldown_ticks, self.queue_only = cooldown // HPA_TICK + 1, queue_only
        longest = self.ticks.whole(_KEEPALIVE if queue_only else max(_KEEPALIVE, window))
        self.active_for = longest - 1 if self.ticks.row_span else longest
        """For how long a row keeps a trigger active: the keepalive's, or that of the rate."""

    def new_scaler(self, node: ScoredNode, servers: int, start: int) -> Scaler:
        return _ScaledObject(node, servers, self, start)

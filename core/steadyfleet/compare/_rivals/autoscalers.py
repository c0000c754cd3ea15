"""Kubernetes' HPA and Knative's KPA: their published rules, run only at ticks that matter.

A rule sees one node's load, in replicas at the target, and says how many replicas it wants. It
also says for which loads, and until which tick, its answer would stay the same. Until then the
node is not looked at, so the work follows the requests and not the clock.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar

import numpy as np

from steadyfleet._arrays import Ints
from steadyfleet.compare._policy import Change, Period, Policy, Pool, totals
from steadyfleet.compare._rivals.sharing import Sharing

NEVER = 1 << 62
TARGET = 0.7
"""The share of a replica's capacity to aim at: Knative's default. The HPA has none."""
_ROUNDING = 1e-9
_MARGIN = 1e-6
_UNITS = float(1 << 30)
"""Weights are summed as whole numbers of this fraction, so that an empty window is exactly 0."""


class _Rule:
    """One node's autoscaler."""

    __slots__ = ("ceilings", "floors", "least", "most", "replicas", "span", "wake")

    def __init__(self, tick: int, replicas: int, least: int, most: int, span: int) -> None:
        self.replicas, self.least, self.most, self.span = replicas, least, most, span
        self.floors: tuple[float, ...] = ()
        self.ceilings: tuple[float, ...] = ()
        """Nothing changes while each window's load is between its floor and its ceiling..."""
        self.wake = NEVER
        """...and this tick has not come."""

    def step(self, tick: int, loads: list[float]) -> None:
        raise NotImplementedError


class _HpaRule(_Rule):
    __slots__ = ("history", "recommended")

    TOLERANCE = 0.1
    STABILIZATION_TICKS = 20

    def __init__(self, tick: int, replicas: int, least: int, most: int, span: int) -> None:
        super().__init__(tick, replicas, least, most, span)
        self.recommended = replicas
        self.history: list[tuple[int, int]] = []
        """Earlier recommendations, largest first, each with the tick at which it expires."""

    def step(self, tick: int, loads: list[float]) -> None:
        load, before, history = loads[0], self.replicas, self.history
        while history and history[-1][0] <= self.recommended:
            history.pop()
        history.append((self.recommended, tick - 1 + self.STABILIZATION_TICKS))
        while history[0][1] <= tick:
            del history[0]
        tolerated = abs(load - before) <= self.TOLERANCE * before + _ROUNDING
        wanted = self.recommended = before if tolerated else math.ceil(load - _ROUNDING)
        if wanted > before:
            after = min(wanted, max(2 * before, before + 4))
        else:
            after = min(before, max(wanted, history[0][0]))
        after = self.replicas = max(self.least, min(self.most, after))

        low, high = (1 - self.TOLERANCE) * after, (1 + self.TOLERANCE) * after
        if wanted == after:
            self.floors, self.ceilings, self.wake = (min(after - 1, low),), (high,), NEVER
        elif after != before:
            self.floors, self.ceilings, self.wake = (-1.0,), (math.inf,), tick + 1
        elif wanted > after:
            self.floors, self.ceilings, self.wake = (max(wanted - 1, high),), (wanted,), NEVER
        else:
            self.floors, self.ceilings = (wanted - 1,), (min(wanted, low),)
            self.wake = history[0][1] if history[0][0] > wanted else NEVER


class _KpaRule(_Rule):
    __slots__ = ("alarmed", "calm_at", "peak")

    PANIC_THRESHOLD = 2
    MAX_GROWTH = 1000

    def __init__(self, tick: int, replicas: int, least: int, most: int, span: int) -> None:
        super().__init__(tick, replicas, least, most, span)
        self.alarmed = replicas > 1
        """The panic threshold was reached at the last tick. A fresh autoscaler holds its count."""
        self.calm_at = -NEVER
        self.peak = replicas if self.alarmed else 0

    def step(self, tick: int, loads: list[float]) -> None:
        before = self.replicas
        ready = before or 1
        stable, panic = math.ceil(loads[0] - _ROUNDING), math.ceil(loads[1] - _ROUNDING)
        if self.alarmed:
            self.calm_at = tick + self.span
        alarmed = self.alarmed = panic >= self.PANIC_THRESHOLD * ready
        panicking = alarmed or tick < self.calm_at
        after = max(stable, panic) if panicking else stable
        after = max(ready // 2, min(after, self.MAX_GROWTH * ready))
        if panicking:
            after = self.peak = max(self.peak, after)
        else:
            self.peak = 0
        after = self.replicas = max(self.least, min(self.most, after))

        quiet = self.PANIC_THRESHOLD * ready - 1
        if alarmed:
            self.floors, self.ceilings = (-1.0, quiet), (self.peak, self.peak)
            self.wake = NEVER
        elif panicking:
            self.floors, self.ceilings = (-1.0, -1.0), (self.peak, min(self.peak, quiet))
            self.wake = self.calm_at
        else:
            self.floors, self.ceilings, self.wake = (stable - 1, -1.0), (stable, quiet), NEVER
        if (after or 1) != ready:
            self.wake = tick + 1


class _Window:
    """Each node's requests in the last `span` ticks."""

    def __init__(self, span: int) -> None:
        self.span = span
        self.sums: list[int] = []
        self.floors: list[float] = []
        self.ceilings: list[float] = []
        self.inside: deque[tuple[int, list[int], list[int]]] = deque()
        """The requests of each tick, with the tick at which they leave."""


class _Autoscaler(Policy):
    TICK_MS: ClassVar[int]
    RULE: ClassVar[type[_Rule]]
    WINDOWS: ClassVar[tuple[float, ...]]
    """Each window's length, as a share of the first one's."""

    def __init__(self, name: str, window: int | None = None, target: float = TARGET) -> None:
        self.name, self._window, self._target = name, window, target
        self._sharing: Sharing | None = None
        self._windows: list[_Window] = []
        self._rules: list[_Rule] = []
        self._units: list[float] = []
        """For each node, what one replica at the target handles in a tick."""
        self._alarms: list[tuple[int, int]] = []
        self._pending: deque[tuple[int, list[int], list[int]]] = deque()
        self._first = self._tick = 0

    def decide(self, period: Period, servers: Ints) -> list[Change]:
        pool = period.pool
        if self._sharing is None:
            self._sharing = Sharing(pool, servers)
            self._first = self._tick = period.start // self.TICK_MS
            length = (self._window or pool.interval) / self.TICK_MS
            self._windows = [_Window(math.ceil(length * s - _ROUNDING)) for s in self.WINDOWS]
        sharing = self._sharing
        self._meet(pool, servers)
        for tick, nodes in self._run(self._by_tick(period), period.end // self.TICK_MS):
            sharing.ask(tick * self.TICK_MS, [(node, self._rules[node].replicas) for node in nodes])
        if sharing.crowded:
            window = self._windows[0]
            ticks = max(1, min(window.span, self._tick - self._first))
            scale = pool.interval / (ticks * self.TICK_MS * _UNITS)
            sharing.relieve(period.end, lambda node: window.sums[node] * scale)
        return sharing.changes()

    def _meet(self, pool: Pool, servers: Ints) -> None:
        """Start an autoscaler for each new node."""
        for node in range(len(self._rules), len(servers)):
            limits = pool.least.item(node), pool.most.item(node)
            rule = self.RULE(self._tick, servers.item(node), *limits, self._windows[0].span)
            self._rules.append(rule)
            per_tick = pool.capacity.item(node) * self.TICK_MS / pool.interval
            self._units.append(self._target * per_tick * _UNITS)
            for window in self._windows:
                window.sums.append(0)
                window.floors.append(0.0)
                window.ceilings.append(0.0)
            if rule.replicas:
                rule.wake = self._tick + 1
                heapq.heappush(self._alarms, (rule.wake, node))

    def _by_tick(self, period: Period) -> deque[tuple[int, list[int], list[int]]]:
        """The period's requests, by the first tick that sees them."""
        groups = self._pending
        if len(period.nodes):
            ticks = period.times // self.TICK_MS + 1
            nodes, weights = period.nodes, period.weights
            if len(nodes) > 256:
                size = len(self._rules)
                cells, where = np.unique((ticks - ticks[0]) * size + nodes, return_inverse=True)
                ticks, nodes = cells // size + ticks[0], cells % size
                weights = totals(where, weights)
            cuts = [0, *((ticks[1:] != ticks[:-1]).nonzero()[0] + 1).tolist(), len(ticks)]
            ids, units = nodes.tolist(), list(map(round, (weights * _UNITS).tolist()))
            groups.extend((ticks.item(a), ids[a:b], units[a:b]) for a, b in pairwise(cuts))
        return groups

    def _run(
        self, groups: deque[tuple[int, list[int], list[int]]], last: int
    ) -> Iterator[tuple[int, list[int]]]:
        """Go through the ticks up to `last`. Yields those at which some nodes' wishes change."""
        windows, alarms, rules = self._windows, self._alarms, self._rules
        while True:
            tick = groups[0][0] if groups else NEVER
            if alarms and alarms[0][0] < tick:
                tick = alarms[0][0]
            for window in windows:
                if window.inside and window.inside[0][0] < tick:
                    tick = window.inside[0][0]
            if tick > last:
                self._tick = last
                return
            due = set()
            while groups and groups[0][0] == tick:
                _, nodes, weights = groups.popleft()
                for window in windows:
                    window.inside.append((tick + window.span, nodes, weights))
                    sums, ceilings = window.sums, window.ceilings
                    for node, weight in zip(nodes, weights, strict=False):
                        total = sums[node] = sums[node] + weight
                        if total > ceilings[node]:
                            due.add(node)
            for window in windows:
                inside, sums, floors = window.inside, window.sums, window.floors
                while inside and inside[0][0] == tick:
                    _, nodes, weights = inside.popleft()
                    for node, weight in zip(nodes, weights, strict=False):
                        total = sums[node] = sums[node] - weight
                        if total < floors[node]:
                            due.add(node)
            while alarms and alarms[0][0] == tick:
                node = heapq.heappop(alarms)[1]
                if rules[node].wake == tick:
                    due.add(node)
            if due and (changed := [node for node in sorted(due) if self._step(tick, node)]):
                yield tick, changed

    def _step(self, tick: int, node: int) -> bool:
        """Run one node's rule. Tells whether it now wants another count."""
        rule, unit, age = self._rules[node], self._units[node], tick - self._first
        before, alarm = rule.replicas, rule.wake
        # A young window averages over the ticks that it has.
        rule.step(tick, [w.sums[node] / (unit * min(w.span, age)) for w in self._windows])
        for window, floor, ceiling in zip(self._windows, rule.floors, rule.ceilings, strict=False):
            window.ceilings[node] = (ceiling - _MARGIN) * unit * min(window.span, age)
            window.floors[node] = (floor + _MARGIN) * unit * window.span
            if age < window.span and window.sums[node] < window.floors[node]:
                # The same requests, spread over more and more ticks, will reach the floor.
                reached = int(window.sums[node] / ((floor + _MARGIN) * unit))
                rule.wake = min(rule.wake, self._first + max(age + 1, reached))
        if rule.wake != NEVER and rule.wake != alarm:
            heapq.heappush(self._alarms, (rule.wake, node))
        return rule.replicas != before


class Hpa(_Autoscaler):
    """The Horizontal Pod Autoscaler with its default `behavior`, on the request rate."""

    TICK_MS = 15_000
    RULE = _HpaRule
    WINDOWS = (1.0,)


class Kpa(_Autoscaler):
    """The Knative Pod Autoscaler on the request rate. `window` is its stable window."""

    TICK_MS = 2_000
    RULE = _KpaRule
    WINDOWS = (1.0, 0.1)

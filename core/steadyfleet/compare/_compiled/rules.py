"""The published rules of Kubernetes' HPA and Knative's KPA, and a cache of models."""

import math
from typing import Final

from steadyfleet._limits import NEVER
from steadyfleet.compare._compiled.autoscaler import Autoscaler, Scaler, Window
from steadyfleet.compare._compiled.pool import Pool, ScoredNode
from steadyfleet.compare._compiled.series import Series
from steadyfleet.compare._compiled.work import Work

HPA_TICK: Final = 15_000
_TOLERANCE: Final = 0.1
_STABILIZATION_TICKS: Final = 20
_KPA_TICK: Final = 2000
_PANIC_THRESHOLD: Final = 2
_MAX_GROWTH: Final = 1000
_LRU_TICK: Final = 1000
_ROUNDING: Final = 1e-9


def _replicas_for(load: float) -> int:
    return math.ceil(load - _ROUNDING)


class HpaRule:
    """The Horizontal Pod Autoscaler with its default `behavior`."""

    def __init__(self, replicas: int) -> None:
        self._recommended = replicas
        self._history = Series()
        """Earlier recommendations, largest first, by the tick at which each expires."""

    def replicas(self, tick: int, load: float, before: int) -> int:
        """`load` is in replicas at the target. It must have stayed the same since the last call."""
        history = self._history
        while history.size and history.amount(history.size - 1) <= float(self._recommended):
            history.take_last()
        history.add(tick - 1 + _STABILIZATION_TICKS, self._recommended)
        while history.time(0) <= tick:
            history.take_first()
        is_tolerated = abs(load - before) <= _TOLERANCE * before + _ROUNDING
        wanted = self._recommended = before if is_tolerated else _replicas_for(load)
        if wanted > before:
            return min(wanted, max(2 * before, before + 4))
        return min(before, max(wanted, int(history.amount(0))))

    def changes_at(self, tick: int, before: int, after: int) -> int:
        """The next tick at which the same load may get another answer."""
        if after != before:
            return tick + 1
        is_held = self._recommended < min(after, int(self._history.amount(0)))
        return self._history.time(0) if is_held else NEVER


class _HpaScaler(Scaler):
    def __init__(self, node: ScoredNode, servers: int, window: Window, aim: float) -> None:
        super().__init__(node, servers, window)
        self._aim, self._rule = aim, HpaRule(servers)

    def step(self, tick: int) -> int:
        before, load = self.replicas, self.window.rate(tick) / self._aim
        self.replicas = self.within_limits(self._rule.replicas(tick, load, before))
        by_rule = self._rule.changes_at(tick, before, self.replicas)
        return min(by_rule, self.window.rate_changes_at(tick))


class Hpa(Autoscaler):
    """The HPA on the request rate."""

    def __init__(self, name: str, pool: Pool, window: int, target: float) -> None:
        super().__init__(name, pool, HPA_TICK, window, target)

    def new_scaler(self, node: ScoredNode, servers: int, start: int) -> Scaler:
        return _HpaScaler(node, servers, Window(self.ticks, self.window), self.aim(node))


class _KpaScaler(Scaler):
    def __init__(
        self, node: ScoredNode, servers: int, stable: Window, panic: Window, aim: float
    ) -> None:
        super().__init__(node, servers, stable)
        self._panic, self._aim = panic, aim
        self._is_over_threshold = servers > 1
        """The panic threshold was reached at the last tick. A new autoscaler starts in panic."""
        self._panic_ends_at = -NEVER
        self._peak = servers if servers > 1 else 0

    def arrive(self, row: Work, tick: int) -> None:
        self.window.add(row, tick)
        self._panic.add(row, tick)

    def step(self, tick: int) -> int:
        ready = self.replicas or 1
        stable = _replicas_for(self.window.rate(tick) / self._aim)
        panic = _replicas_for(self._panic.rate(tick) / self._aim)
        if self._is_over_threshold:
            self._panic_ends_at = tick - (-self.window.length // _KPA_TICK)
        self._is_over_threshold = panic >= _PANIC_THRESHOLD * ready
        panics = self._is_over_threshold or tick < self._panic_ends_at
        wanted = max(stable, panic) if panics else stable
        wanted = max(ready // 2, min(wanted, _MAX_GROWTH * ready))
        self._peak = max(self._peak, wanted) if panics else 0
        self.replicas = self.within_limits(max(wanted, self._peak))
        if (self.replicas or 1) != ready:
            return tick + 1
        by_rates = min(self.window.rate_changes_at(tick), self._panic.rate_changes_at(tick))
        calms_down = panics and not self._is_over_threshold
        return min(by_rates, self._panic_ends_at) if calms_down else by_rates


class Kpa(Autoscaler):
    """The Knative Pod Autoscaler on the request rate. `window` is its stable window."""

    def __init__(self, name: str, pool: Pool, window: int, target: float) -> None:
        super().__init__(name, pool, _KPA_TICK, window, target)

    def new_scaler(self, node: ScoredNode, servers: int, start: int) -> Scaler:
        stable, panic = Window(self.ticks, self.window), Window(self.ticks, -(-self.window // 10))
        return _KpaScaler(node, servers, stable, panic, self.aim(node))


class _LruScaler(Scaler):
    def __init__(self, node: ScoredNode, servers: int, window: Window, aim: float) -> None:
        super().__init__(node, servers, window)
        self._aim = aim

    def step(self, tick: int) -> int:
        copies = _replicas_for(self.window.rate(tick) / self._aim)
        self.replicas = self.within_limits(max(copies, 1) if self.window.leaving.size else 0)
        return self.window.rate_changes_at(tick)


class Lru(Autoscaler):
    """A model cache, as in ModelMesh: load on request, and evict the copy used longest ago.

    A node wants one copy while it has had a request within the window, and more when its rate is
    above the target for the copies that it has. A wanted copy is not evicted to load another,
    which is ModelMesh's limit on churn.
    """

    def __init__(self, name: str, pool: Pool, window: int, target: float) -> None:
        super().__init__(name, pool, _LRU_TICK, window, target, by_copy=True)

    def new_scaler(self, node: ScoredNode, servers: int, start: int) -> Scaler:
        return _LruScaler(node, servers, Window(self.ticks, self.window), self.aim(node))

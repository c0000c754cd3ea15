"""What the report's charts show, gathered in memory that does not grow with the recording."""

import heapq
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from steadyfleet import Fleet, Settings
from steadyfleet.internal import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Floats,
    IntervalResults,
    Ints,
    padded,
    rule_of,
)
from steadyfleet_pipeline.reading.batch import Batch

MAX_BINS = 2500
MAX_NODES_IN_BIN = 128
MAX_WORST = 10
_WIDTHS = (SECOND, 10 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY)


class BoundCosts(NamedTuple):
    service: float
    optimal: float
    threshold: float


class WorstInterval(NamedTuple):
    """An interval, with the node at which most went unserved in it."""

    unserved: float
    start: int
    arrivals: float
    node: str
    node_unserved: float


@dataclass(slots=True)
class ChartBin:
    """The part of the recording that one point of each chart shows."""

    start: int
    costs: BoundCosts
    """At the instant when S came nearest to the threshold."""
    moves: Counter[str] = field(default_factory=Counter)
    """By reason."""
    length: float = 0.0
    """In intervals, or in requests where there are none."""
    nodes: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    sums: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    """The demand, the servers and the ready servers of `nodes`, summed over the length."""

    def add(self, costs: BoundCosts, moves: Mapping[str, int], length: float) -> None:
        if costs.service - costs.threshold > self.costs.service - self.costs.threshold:
            self.costs = costs
        self.moves.update(moves)
        self.length += length

    def add_nodes(self, nodes: Ints, sums: Floats) -> None:
        """Add these nodes' sums, and keep those of the busiest."""
        if len(self.nodes):
            nodes, where = np.unique(np.concatenate((self.nodes, nodes)), return_inverse=True)
            sums = np.array([np.bincount(where, row) for row in np.hstack((self.sums, sums))])
        kept = np.lexsort((-sums[0], sums[1] == 0))[:MAX_NODES_IN_BIN]
        self.nodes, self.sums = nodes[kept], sums[:, kept]


class ChartHistory:
    """A replay in at most `MAX_BINS` bins, which widen as it goes on."""

    def __init__(self, settings: Settings, timed: bool, scored: bool) -> None:
        self._rule = rule_of(settings)
        self.timed, self.scored = timed, scored
        self.width = self._rule.interval_ms if scored else 1
        """In milliseconds, or in requests where they have no times."""
        self.names: list[str] = []
        self._totals = np.zeros((2, 0))
        """Each node's demand and servers, summed over `_length` after the warm-up."""
        self._length = 0.0
        self._bins: list[ChartBin] = []
        self._open = np.zeros((3, 0))
        self._worst: list[WorstInterval] = []
        self._servers: dict[str, int] = dict(settings.placement)
        self._end: int | None = None

    @property
    def demand(self) -> Floats:
        """Each node's total demand after the warm-up."""
        demand: Floats = self._totals[0]
        return demand

    @property
    def mean_servers(self) -> Floats:
        servers: Floats = self._totals[1]
        return servers / self._length

    def add_intervals(self, block: IntervalResults) -> None:
        self.names, rule, moves = block.names, self._rule, block.moves[::-1]
        for row, end in enumerate(block.times.tolist()):
            start, self._end = self._end or end - rule.interval_ms, end
            cells = slice(*block.starts.searchsorted([start, end]))
            arrivals, unserved = np.zeros((2, len(self.names)))
            arrivals[block.nodes[cells]] = block.arrivals[cells]
            unserved[block.nodes[cells]] = (block.arrivals - block.can_serve)[cells].clip(0)
            reasons = Counter[str]()
            while moves and (moves[-1].time or start) <= end + rule.delay_ms:
                reasons[(move := moves.pop()).reason] += 1
                self._servers[move.source or ""] = move.source_servers
                self._servers[move.target or ""] = move.target_servers
            x = np.array([self._servers.get(name, 0) for name in self.names])
            optimal, scored = block.optimal_cost.item(row), start >= block.scored_from
            costs = BoundCosts(block.service_cost.item(row), optimal, rule.threshold(optimal))
            self.add(
                start, costs, reasons, (end - start) / rule.interval_ms, arrivals, x, x, scored
            )
            if scored and (total := float(unserved.sum())) > 0:
                node = int(unserved.argmax())
                keep = heapq.heappush if len(self._worst) < MAX_WORST else heapq.heappushpop
                worst = self.names[node], unserved.item(node)
                keep(self._worst, WorstInterval(total, start, float(arrivals.sum()), *worst))

    def add(
        self,
        at: int,
        costs: BoundCosts,
        moves: Mapping[str, int],
        length: float,
        y: Floats,
        x: Ints,
        ready: Floats | Ints,
        after_warmup: bool,
    ) -> None:
        """Add a part of the recording, with its summed demand `y` and its servers `x`."""
        if not self._bins or at >= self._bins[-1].start + self.width:
            self._flush()
            while len(self._bins) >= MAX_BINS:
                self._widen()
            if not self._bins or at >= self._bins[-1].start + self.width:
                self._bins.append(ChartBin(at - at % self.width, costs))
        self._bins[-1].add(costs, moves, length)
        size = len(self.names)
        if more := size - self._open.shape[1]:
            self._open = np.pad(self._open, ((0, 0), (0, more)))
            self._totals = np.pad(self._totals, ((0, 0), (0, more)))
        sums = np.array((padded(y, size), padded(x, size) * length, padded(ready * length, size)))
        self._open += sums
        if after_warmup:
            self._totals += sums[:2]
            self._length += length

    def bins(self) -> list[ChartBin]:
        self._flush()
        return self._bins

    def worst(self) -> list[WorstInterval]:
        return sorted(self._worst, key=lambda worst: (-worst.unserved, worst.start))

    def _flush(self) -> None:
        if len(nodes := np.flatnonzero(self._open.any(axis=0))):
            self._bins[-1].add_nodes(nodes, self._open[:, nodes])
            self._open[:] = 0

    def _widen(self) -> None:
        rounder = (w for w in _WIDTHS if self.timed and w > self.width and w % self.width == 0)
        self.width = next(rounder, 2 * self.width)
        merged: list[ChartBin] = []
        for each in self._bins:
            each.start -= each.start % self.width
            if merged and merged[-1].start == each.start:
                merged[-1].add(each.costs, each.moves, each.length)
                merged[-1].add_nodes(each.nodes, each.sums)
            else:
                merged.append(each)
        self._bins = merged


class HistorySampler:
    """Fills a history where there are no intervals to score, by sampling a copy of the fleet."""

    def __init__(self, settings: Settings, history: ChartHistory) -> None:
        self._fleet, self._history = Fleet(settings), history
        self._index: dict[str, int] = {}
        self._fed = self._sampled = 0
        self._moves: Counter[str] = Counter()
        self._due = 1

    def feed(self, batch: Batch) -> None:
        start = 0
        while start < len(batch):
            part = batch.take(slice(start, start + self._due - self._fed)).compact()
            self._fleet.feed(part.nodes, part.weights, part.times, part.durations, part.names)
            start += len(part)
            self._fed += len(part)
            if self._fed == self._due:
                self._sample()

    def finish(self) -> None:
        self._sample()

    def _sample(self) -> None:
        summary, history, index = self._fleet.summary(), self._history, self._index
        self._due = self._fed + max(1, self._fed // 200, len(summary.demand) // 16)
        at = summary.time if history.timed else summary.requests
        if at is None or not (length := self._fed - self._sampled):
            return
        nodes = [index.setdefault(name, len(index)) for name in summary.demand]
        if len(index) > len(history.names):
            history.names = list(index)
        y, x = np.zeros(len(index)), np.zeros(len(index), np.int64)
        y[nodes] = list(summary.demand.values())
        x[[index[name] for name in summary.placement]] = list(summary.placement.values())
        costs = BoundCosts(summary.service_cost, summary.optimal_cost, summary.threshold)
        moves = Counter(summary.moves_by_reason)
        history.add(at, costs, moves - self._moves, length, y * length, x, x, after_warmup=True)
        self._sampled, self._moves = self._fed, moves

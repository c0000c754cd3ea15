"""What the report's charts show, gathered in memory that does not grow with the recording."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet import Fleet, Move, Settings
from steadyfleet.internal import SECOND, Floats, IntervalResults, Ints, padded, rule_of
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.report.peaks import Peaks, widths_from

MAX_WORK_POINTS = 250_000
MAX_COST_POINTS = 10_000
MAX_MOVES = 100_000


class ChartHistory:
    """Times are epoch milliseconds or, where requests have no times, counts of requests."""

    def __init__(self, settings: Settings, step: int, timed: bool = True) -> None:
        self._rule, self.timed = rule_of(settings), timed
        self.widths = widths_from(step, timed)
        self.names: list[str] = []
        self.work = Peaks(self.widths, MAX_WORK_POINTS, values=3)
        """By node: the sum of lost work, then the worst interval's work, capacity and lost work."""
        self.costs = Peaks(self.widths, MAX_COST_POINTS, values=2)
        """S and S*, where S was nearest to the threshold."""
        self.moves = deque[Move](maxlen=MAX_MOVES)
        self.moves_made = 0

    def add_intervals(self, block: IntervalResults) -> None:
        self.names, work, lost = block.names, block.arrivals, block.lost
        # Where no interval lost work, the worst is the one with the least capacity to spare.
        fullness = work / np.maximum(work + block.can_serve, np.finfo(float).tiny)
        rank, scored = np.where(lost > 0, 1 + lost, fullness), block.starts >= block.scored_from
        self.work.add(block.nodes, block.starts, scored, rank, lost, work, block.can_serve, lost)
        # The costs at an interval's end are drawn in that interval, and not in the next.
        self._add_costs(block.times - 1, block.service_cost, block.optimal_cost)
        self._add_moves(block.moves)

    def _add_costs(self, times: ArrayLike, service: Floats, optimal: Floats) -> None:
        rank = service - float(self._rule.alpha) * optimal
        self.costs.add(0, times, True, rank, 0, service, optimal)

    def _add_moves(self, moves: list[Move]) -> None:
        self.moves.extend(moves)
        self.moves_made += len(moves)


class SampledHistory(ChartHistory):
    """Where there are no intervals to score, it samples the demand of a copy of the fleet."""

    def __init__(self, settings: Settings, timed: bool) -> None:
        super().__init__(settings, SECOND if timed else 1, timed)
        self.fleet = Fleet(settings)
        self._index: dict[str, int] = {}
        self._sums = np.zeros((2, 0))
        """Each node's demand and servers, summed over the requests."""
        self._fed = self._sampled = 0
        self._due = 1

    @property
    def means(self) -> Floats:
        """A row of each node's mean demand, and one of its mean servers."""
        return self._sums / max(1, self._sampled)

    def feed(self, batch: Batch) -> None:
        start = 0
        while start < len(batch):
            part = batch.take(slice(start, start + self._due - self._fed)).compact()
            self._add_moves(
                self.fleet.feed(part.nodes, part.weights, part.times, part.durations, part.names)
            )
            start += len(part)
            self._fed += len(part)
            if self._fed == self._due:
                self.sample()

    def sample(self) -> None:
        summary, rule = self.fleet.summary(), self._rule
        self._due = self._fed + max(1, self._fed // 200, len(summary.demand) // 16)
        at = summary.time if self.timed else summary.requests
        if at is None or self._fed == self._sampled:
            return
        names = list(summary.demand)
        nodes = self._numbers(names)
        demand = np.array(list(summary.demand.values()))
        servers = np.array([summary.placement.get(name, 0) for name in names])
        can_serve: Floats | float = np.nan
        if rule.counts_in_flight and rule.capacity:  # Only then is it in the unit of the demand.
            can_serve = servers * np.array([float(rule.node(name).capacity or 0) for name in names])
        self.work.add(nodes, at, True, demand, 0, demand, can_serve, 0)
        self._add_costs(at, np.array([summary.service_cost]), np.array([summary.optimal_cost]))
        self._sums = padded(self._sums, len(self.names))
        self._sums[:, nodes] += np.array((demand, servers)) * (self._fed - self._sampled)
        self._sampled = self._fed

    def _numbers(self, names: list[str]) -> Ints:
        for name in names:
            if name not in self._index:
                self._index[name] = len(self.names)
                self.names.append(name)
        return np.array([self._index[name] for name in names], np.int64)

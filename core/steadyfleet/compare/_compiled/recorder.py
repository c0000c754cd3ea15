"""Collects the fleet's own results over time, and hands them on in blocks."""

from collections.abc import Callable
from typing import Final

import numpy as np
from librt.vecs import append, vec

from steadyfleet._records import Move
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.work import Cell, Interval
from steadyfleet.compare._results import IntervalResults

_BLOCK: Final = 1 << 16
"""A block is handed on once it has this many numbers and moves."""


class Recorder:
    def __init__(self, pool: Pool, callback: Callable[[IntervalResults], None]) -> None:
        self._pool, self.callback = pool, callback
        self._cells, self._costs = vec[float](), vec[float]()
        self._moves: list[Move] = []

    def add_cell(self, start: int, cell: Cell, can_serve: float, lost: float) -> None:
        cells = append(append(self._cells, float(start)), float(cell.node.index))
        self._cells = append(append(append(cells, cell.arrivals), can_serve), lost)

    def add_interval(self, interval: Interval) -> None:
        costs = append(self._costs, float(interval.end))
        self._costs = append(append(costs, interval.sample.total), interval.sample.optimum)
        self._moves += interval.moves
        if interval.is_last or len(self._cells) + len(self._costs) + len(self._moves) >= _BLOCK:
            self._hand_on()

    def _hand_on(self) -> None:
        starts, nodes, arrivals, can_serve, lost = np.array(self._cells).reshape(-1, 5).T
        times, service_cost, optimal_cost = np.array(self._costs).reshape(-1, 3).T
        results = IntervalResults(
            names=self._pool.names,
            scored_from=self._pool.scored_from,
            starts=starts.astype(np.int64),
            nodes=nodes.astype(np.int64),
            arrivals=arrivals,
            can_serve=can_serve,
            lost=lost,
            times=times.astype(np.int64),
            service_cost=service_cost,
            optimal_cost=optimal_cost,
            moves=self._moves,
        )
        self._cells, self._costs, self._moves = vec[float](), vec[float](), []
        self.callback(results)

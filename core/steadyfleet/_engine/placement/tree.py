"""The sum or the largest of one number for each node, kept up to date in logarithmic time."""

import math
from collections.abc import Callable

from librt.vecs import vec
from mypy_extensions import i64

from steadyfleet._engine.node import Node

Accept = Callable[[Node], bool]


class Tree:
    """A complete binary tree in an array: cell c holds cells 2c and 2c + 1 combined.

    The result depends only on the present numbers, and not on the order in which they were set.
    So, unlike a running sum, it does not drift, and a restored fleet computes the same floats.
    """

    def __init__(self, adds: bool) -> None:
        self._adds, self._absent = adds, 0.0 if adds else -math.inf
        self._width: i64 = 1
        self._cells = vec[float]([self._absent] * 2)
        self._budget: i64 = 0
        """Changes until it is quicker to combine all cells anew at the next reading."""

    def get(self, place: i64) -> float:
        return self._cells[self._width + place] if place < self._width else self._absent

    def set(self, place: i64, value: float) -> None:
        if self.get(place) == value:
            return
        if place >= self._width:
            self._widen(place)
        cell = self._width + place
        self._cells[cell] = value
        self._budget -= 1
        while cell > 1 and self._budget >= 0:
            cell >>= 1
            combined = self._combined(cell)
            if self._cells[cell] == combined:
                break
            self._cells[cell] = combined

    def root(self) -> float:
        if self._budget < 0:
            for cell in range(self._width - 1, 0, -1):
                self._cells[cell] = self._combined(cell)
        self._budget = 2 + (self._width >> 4)
        return self._cells[1]

    def _combined(self, cell: i64) -> float:
        left, right = self._cells[2 * cell], self._cells[2 * cell + 1]
        return left + right if self._adds else max(left, right)

    def _widen(self, place: i64) -> None:
        width = self._width
        while width <= place:
            width *= 2
        cells = vec[float]([self._absent] * (2 * width))
        for each in range(self._width):
            cells[width + each] = self._cells[self._width + each]
        self._cells, self._width, self._budget = cells, width, -1


class Ranking(Tree):
    """The nodes of one size, by a number. Those whose number is −∞ are left out."""

    def __init__(self, nodes: list[Node], newest_first: bool = False) -> None:
        super().__init__(adds=False)
        self._nodes = nodes
        self._side: i64 = 1 if newest_first else 0
        """Of two equal numbers, that on this side of a cell comes first."""

    def best(self, accept: Accept | None = None) -> Node | None:
        """The accepted node with the largest number."""
        self.root()
        cell = self._best_below(1, 0, accept)
        return self._nodes[cell - self._width] if cell else None

    def at_least(self, least: float) -> list[Node]:
        self.root()
        found: list[Node] = []
        self._collect(1, least, found)
        return found

    def _best_below(self, cell: i64, best: i64, accept: Accept | None) -> i64:
        """The best leaf below a cell, unless the leaf `best` is better. Cell 0 stands for none."""
        if self._cells[cell] <= self._cells[best]:
            return best
        if cell >= self._width:
            return cell if accept is None or accept(self._nodes[cell - self._width]) else best
        first = 2 * cell + self._side
        if self._cells[first ^ 1] > self._cells[first]:
            first ^= 1
        return self._best_below(first ^ 1, self._best_below(first, best, accept), accept)

    def _collect(self, cell: i64, least: float, found: list[Node]) -> None:
        if self._cells[cell] < least or self._cells[cell] == self._absent:
            return
        if cell >= self._width:
            found.append(self._nodes[cell - self._width])
        else:
            self._collect(2 * cell, least, found)
            self._collect(2 * cell + 1, least, found)

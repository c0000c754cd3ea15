"""Events that are due at later times."""

import numpy as np
from librt.vecs import append, pop, vec
from mypy_extensions import i64

from steadyfleet._arrays import Floats, Ints
from steadyfleet._limits import NEVER


class Timeline:
    """A binary heap of (time, node's index, amount). Events of one time keep their order.

    It holds millions of events, so it stores columns of numbers, and not tuples for `heapq`.
    """

    def __init__(self) -> None:
        self._times, self._order, self._nodes = vec[i64](), vec[i64](), vec[i64]()
        self._amounts = vec[float]()
        self._added = 0

    def __len__(self) -> int:
        return len(self._times)

    def next_time(self) -> int:
        return int(self._times[0]) if len(self._times) else NEVER

    def add(self, time: int, node: int, amount: float = 0.0) -> None:
        self._added += 1
        self._times, self._order = append(self._times, time), append(self._order, self._added)
        self._nodes, self._amounts = append(self._nodes, node), append(self._amounts, amount)
        place = len(self._times) - 1
        while place and self._is_before(place, (place - 1) // 2):
            self._swap(place, (place - 1) // 2)
            place = (place - 1) // 2

    def take(self) -> tuple[int, float]:
        """Remove the next event. Returns its node's index and its amount."""
        size, place = len(self._times) - 1, 0
        self._swap(0, size)
        self._times, self._order = pop(self._times)[0], pop(self._order)[0]
        self._nodes, node = pop(self._nodes)
        self._amounts, amount = pop(self._amounts)
        while (child := 2 * place + 1) < size:
            if child + 1 < size and self._is_before(child + 1, child):
                child += 1
            if not self._is_before(child, place):
                break
            self._swap(place, child)
            place = child
        return int(node), amount

    def columns(self) -> tuple[Ints, Ints, Floats]:
        """The times, the nodes and the amounts of all events, in order."""
        times, nodes = np.array(self._times, np.int64), np.array(self._nodes, np.int64)
        order = np.lexsort((np.array(self._order, np.int64), times))
        return times[order], nodes[order], np.array(self._amounts, np.float64)[order]

    def replace(self, times: Ints, nodes: Ints, amounts: Floats) -> None:
        """Hold these events instead. They must be in order, which makes them a heap."""
        self._times, self._nodes = vec[i64](times), vec[i64](nodes)
        self._amounts = vec[float](amounts)
        self._order, self._added = vec[i64](np.arange(len(times))), len(times)

    def _is_before(self, one: i64, other: i64) -> bool:
        if self._times[one] == self._times[other]:
            return self._order[one] < self._order[other]
        return self._times[one] < self._times[other]

    def _swap(self, a: i64, b: i64) -> None:
        times, order, nodes, amounts = self._times, self._order, self._nodes, self._amounts
        times[a], times[b] = times[b], times[a]
        order[a], order[b] = order[b], order[a]
        nodes[a], nodes[b] = nodes[b], nodes[a]
        amounts[a], amounts[b] = amounts[b], amounts[a]

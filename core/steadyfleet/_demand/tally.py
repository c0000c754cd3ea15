"""Counting requests by node, so that every batching gives the same floats."""

from typing import ClassVar

import numpy as np

from steadyfleet._arrays import ALL, Floats, Index, Ints, padded
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names, Stateful

_EXACT = 2.0**53


class Tally(Stateful):
    """`permanent` demand, which is the paper's, and the base of every other model."""

    STATE: ClassVar[Names] = ("count",)

    def __init__(self, rule: Rule) -> None:
        self.count: Floats = np.zeros(0)
        self.noise = 1.0

    def grow(self, size: int) -> None:
        self.count = padded(self.count, size)

    def level(self, count: Floats, at: Index = ALL) -> Floats:
        """The demand of the nodes `at` if they had these counts. It never falls as they grow."""
        return count

    def demand(self, size: int | None = None) -> Floats:
        """y of the first `size` nodes, or of all."""
        return self.level(self.count[:size].copy(), slice(size))

    def totals(self, nodes: Ints, weights: Floats | None) -> Floats:
        """Every node's count after these requests, none of which is negative."""
        if weights is None and _are_whole(self.count, len(nodes)):
            return self.count + np.bincount(nodes, minlength=len(self.count))
        count = self.count.copy()
        # Unlike `bincount`, this adds in order, so a batch's edges leave no trace in the rounding.
        np.add.at(count, nodes, 1.0 if weights is None else weights)
        return count

    def running(self, nodes: Ints, weights: Floats | None) -> tuple[Floats, Ints]:
        """For each request: its node's count after it, and that node's request before it or -1."""
        size = len(nodes)
        # numpy sorts 16-bit keys in linear time.
        order = (nodes.astype(np.uint16) if len(self.count) <= 1 << 16 else nodes).argsort(
            kind="stable"
        )
        grouped = nodes[order]
        opens = np.empty(size, bool)
        opens[0] = True
        np.not_equal(grouped[1:], grouped[:-1], out=opens[1:])
        earlier = np.empty(size, np.int64)
        earlier[order[1:]] = order[:-1]
        firsts = opens.nonzero()[0]
        earlier[order[firsts]] = -1

        start = self.count[grouped[firsts]]
        if weights is None:
            sums, whole = np.arange(size + 1.0), True
        else:
            sums = np.concatenate(([0], weights[order].cumsum()))
            whole = _are_whole(weights) and weights.min() >= 0
        if whole and _are_whole(start, sums[-1]):
            counts = np.empty(size)
            counts[order] = (start - sums[firsts])[opens.cumsum() - 1] + sums[1:]
            return counts, earlier
        one_by_one = self.count[nodes].tolist()
        amounts = [1.0] * size if weights is None else weights.tolist()
        for row, (before, weight) in enumerate(zip(earlier.tolist(), amounts, strict=True)):
            count = one_by_one[row if before < 0 else before] + weight
            # An end whose beginning was never seen must not hide a later request.
            one_by_one[row] = count if count > 0 else 0.0
        return np.array(one_by_one), earlier


def _are_whole(values: Floats, plus: float = 0) -> bool:
    """Whole numbers add up alike in any order, while floats have room for them and `plus` more."""
    return bool((values == np.floor(values)).all() and values.max() + plus < _EXACT)

"""The fast path: proving, for many requests at once, that none of them forces a move.

For any price λ ≥ 0, L = Σ min_x [σ(x, y) + λx] − λk is at most S*. So G = S − L is at least the
true gap, and while α·G ≤ (α − 1)·S + β falls short of equality, the bound holds. G is a sum over
nodes, and a request changes only its own node's share, so G after every request of a batch is one
cumulative sum. Better still, by (7) a node's share first falls and then rises as its demand grows,
so it never exceeds the larger of its values at a batch's two ends.

The screen only ever skips requests, with room for rounding. It decides nothing.
"""

import numpy as np

from steadyfleet._placement.optimum import Optimum
from steadyfleet._placement.terms import Terms
from steadyfleet._records import ALL, Floats, Index, Ints
from steadyfleet._rule import Rule

_NODE_MARGIN = 2.0**-44
_SUM_MARGIN = 1 - 1e-9
_STEPS = np.array([[0], [-1], [0], [1], [2]])


class Screen:
    """Valid until a server moves, a limit changes or the demand is recomputed."""

    def __init__(self, rule: Rule, x: Ints, optimum: Optimum) -> None:
        self._alpha = float(rule.alpha)
        self._lenience = float(rule.alpha - 1) * _SUM_MARGIN
        self._beta = float(rule.beta) * _SUM_MARGIN
        self._price = optimum.price
        self._best = optimum.board.x
        self._gap = self._cost = np.zeros(0)
        self._prepare(optimum.board.terms, x[: len(self._best)])
        self._gap, self._cost = self._shares(optimum.board.y, ALL)

    def cover(self, terms: Terms, x: Ints) -> None:
        """Take in new nodes, which cost nothing until their first request."""
        if new := len(x) - len(self._best):
            self._best = np.concatenate((self._best, np.zeros(new, np.int64)))
            self._gap = np.concatenate((self._gap, np.zeros(new)))
            self._cost = np.concatenate((self._cost, np.zeros(new)))
            self._prepare(terms, x)

    def passes_growth(self, nodes: Ints, y: Floats) -> bool:
        """Whether the bound holds while the demand of these nodes grows to y, in any order."""
        gap, cost = self._shares(y, nodes)
        rise = np.maximum(gap - self._gap[nodes], 0).sum()
        if self._alpha * rise > self._slack():
            return False
        self._gap[nodes], self._cost[nodes] = gap, cost
        return True

    def first_doubt(self, nodes: Ints, y: Floats, earlier: Ints) -> int | None:
        """The first request after which the bound may fail, or None.

        Request i brings `nodes[i]` to the demand `y[i]`. That node's request before it is
        `earlier[i]`, or -1. After a doubt the screen is spent.
        """
        gap, cost = self._shares(y, nodes)
        share = self._alpha * gap - self._lenience * cost
        before = self._alpha * self._gap[nodes] - self._lenience * self._cost[nodes]
        rise = (share - np.where(earlier < 0, before, share[earlier])).cumsum()
        doubts = rise > self._slack()
        if doubts[first := int(doubts.argmax())]:
            return first
        self._gap[nodes], self._cost[nodes] = gap, cost  # of repeated nodes, the last one stays
        return None

    def _slack(self) -> float:
        return float(self._beta + self._lenience * self._cost.sum() - self._alpha * self._gap.sum())

    def _prepare(self, terms: Terms, x: Ints) -> None:
        self._terms = terms
        rows = np.minimum(np.maximum(self._best + _STEPS, terms.low), terms.high)
        rows[0] = x
        self._rows = rows
        self._above, self._below = terms.high - self._best, self._best - terms.low

    def _shares(self, y: Floats, at: Index) -> tuple[Floats, Floats]:
        """Bound each node's share of G from above, up to a constant, and give its cost.

        The minimum in L is not searched for. It lies near the last optimum z, and by (6) no server
        further from z is worth more than the nearest ones.
        """
        rows = self._rows[:, at] if isinstance(at, slice) else self._rows.take(at, axis=1)
        cost, fewer, best, more, further = self._terms.cost(rows, y, at)
        price, above = self._price, self._above[at]
        margin = _NODE_MARGIN * (cost + best + (price + self._terms.blur(y, at)))
        gap = cost - best + margin * (rows[0] != rows[2])
        dear = price - margin
        gap += np.maximum(best - more - dear, 0) * (above > 0)
        # Each further server worth its price takes that much off the cost, which stays above 0.
        wanted = np.maximum(above - 1, 0)
        gap += np.maximum(more - further - dear, 0) * (
            np.minimum(wanted, more / price + 1) if price > 1e-100 else wanted
        )
        gap += np.maximum(price + margin - (fewer - best), 0) * self._below[at]
        return gap, cost

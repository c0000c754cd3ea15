"""The best placement within the limits, and its cost S*."""

import math
from fractions import Fraction
from typing import Final

from librt.vecs import vec

from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.placement.knapsack import Knapsack
from steadyfleet._engine.placement.placement import GIVE, TAKE, ULP, Placement

_TRADES_FOR_EACH_NODE: Final = 256
"""An optimum that is further away than this is approached by a search for its price."""
_BISECTIONS: Final = 60


class Optimum:
    """Follows the demand by trading servers. By (6), a placement that no trade improves is optimal.

    Which of several equal optima the trades reach depends on when they were made, and no move may
    depend on that. So before a move, `settle` makes them again from the **anchor**: the optimum at
    the last move or edge, which is part of a snapshot.
    """

    def __init__(self, nodes: Nodes, pool: int, anchor: list[int]) -> None:
        self.placement = Placement(nodes, pool, anchor)
        self._nodes = nodes
        self._at_anchor: dict[int, int] = {}
        """The anchor's servers, by index, for the nodes that have been changed since."""
        self._is_settled = self._is_exact = False
        self.cost = 0.0
        """S*, as of the last `solve`."""
        self.prices = vec[float]([-math.inf] * len(nodes.sizes))
        """By size: the placement stays optimal while demand only grows and no gain exceeds this."""

    def refresh(self, node: Node) -> None:
        """Call this after a node's cost or limits have changed."""
        self._is_settled = self._is_exact = False
        self._put(node, self.placement.servers[node.index])

    def solve(self) -> None:
        placement, budget = self.placement, _TRADES_FOR_EACH_NODE * len(self._nodes.all)
        while self._trade():
            budget -= 1
            if budget == 0:
                self._approach()
        self.cost = placement.total()

    def settle(self) -> None:
        if not self._is_settled:
            changed, self._at_anchor = self._at_anchor, {}
            for index, servers in changed.items():
                node = self._nodes.all[index]
                self.placement.shift(node, servers - self.placement.servers[index])
                if not node.low <= servers <= node.high:
                    self._put(node, servers)
            self.solve()
            self._is_settled = True

    def make_anchor(self) -> None:
        self.settle()
        self._at_anchor.clear()

    def anchor(self) -> list[int]:
        return [self._at_anchor.get(i, servers) for i, servers in enumerate(self.placement.servers)]

    def make_exact(self) -> None:
        """Make the last few trades, which pay by less than floats can show."""
        while not self._is_exact:
            steps = self._exact_steps()
            for node, step in steps:
                self._shift(node, step)
            self._is_exact = not steps

    def exact_cost(self) -> Fraction:
        costs = [node.exact_cost(self.placement.servers[node.index]) for node in self._nodes.all]
        return sum(costs, Fraction(0))

    def _put(self, node: Node, servers: int) -> None:
        """Give a node this many servers, or as near to that as its limits allow."""
        allowed = min(max(servers, node.low), node.high)
        self._shift(node, allowed - self.placement.servers[node.index])

    def _shift(self, node: Node, by: int) -> None:
        if by and node.index not in self._at_anchor:
            self._at_anchor[node.index] = self.placement.servers[node.index]
        self.placement.shift(node, by)

    def _trade(self) -> bool:
        """Make one change that lowers S or is needed to fit the pool. False if there is none."""
        placement, is_mixed = self.placement, not self._nodes.common_size
        if placement.reserve < 0:
            source = placement.ranking(placement.best_giving()[0], GIVE).best()
            assert source is not None, "the limits fit the pool"
            self._shift(source, GIVE)
            return True
        for group in range(len(self._nodes.sizes)):
            takers, givers = placement.ranking(group, TAKE), placement.ranking(group, GIVE)
            is_free = placement.has_room() and not is_mixed
            self.prices[group] = price = 0.0 if is_free else max(-givers.root(), 0.0)
            if takers.root() > price:
                target, source = takers.best(), None if is_free else givers.best()
                if target is not None and target is not source:
                    self._shift(target, TAKE)
                    if source is not None:
                        self._shift(source, GIVE)
                    return True
        return is_mixed and self._exchange()

    def _exchange(self) -> bool:
        """The same for an exchange between sizes."""
        placement = self.placement
        knapsack = Knapsack(placement, None)
        for group in range(len(self._nodes.sizes)):
            self.prices[group] = min(self.prices[group], knapsack.least_gain(group))
        if knapsack.saving(placement.reserve) <= 16 * ULP * (placement.total() + placement.doubt()):
            return False
        for node, step in knapsack.steps(placement.reserve):
            self._shift(node, step)
        return True

    def _exact_steps(self) -> list[tuple[Node, int]]:
        placement = self.placement
        for group in range(len(self._nodes.sizes)):
            target = placement.best(TAKE, None, group)
            if target is None:
                continue
            if target.size <= placement.reserve and placement.lowers_cost(None, target):
                return [(target, TAKE)]
            source = placement.best(GIVE, None, group)
            if source is not None and placement.lowers_cost(source, target):
                return [(target, TAKE), (source, GIVE)]
        if self._nodes.common_size:
            return []
        knapsack = Knapsack(placement, None, exactly=True)
        return knapsack.steps(placement.reserve) if knapsack.pays(placement.reserve) else []

    def _approach(self) -> None:
        """Give each node what it would buy at the least price for a unit that the pool can meet."""
        nodes = self._nodes.all
        too_low, price = 0.0, max([node.cost(node.low) for node in nodes])
        for _ in range(_BISECTIONS):
            middle = (too_low + price) / 2
            if sum([_bought(node, middle) * node.size for node in nodes]) > self.placement.pool:
                too_low = middle
            else:
                price = middle
        for node in nodes:
            self._put(node, _bought(node, price))


def _bought(node: Node, price: float) -> int:
    """A node's servers, if it takes each that saves more than this for each unit."""
    least, most = node.low, node.high
    while least < most:
        middle = (least + most) // 2
        if node.cost(middle) - node.cost(middle + 1) > price * node.size:
            least = middle + 1
        else:
            most = middle
    return least

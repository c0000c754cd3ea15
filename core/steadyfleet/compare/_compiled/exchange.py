"""Moving a rival's servers to where they are worth most, with the engine's search for S*."""

import math

from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.placement.optimum import Optimum
from steadyfleet.compare._compiled.pool import Costs, Pool, ScoredNode
from steadyfleet.compare._compiled.scorer import Scorer


class _Bidder(Node):
    """A node with a rival's cost, plus a charge for each server that it gives up."""

    def __init__(self, node: ScoredNode, costs: Costs) -> None:
        super().__init__(node.name, node.copy.kind)
        self.scored, self.costs = node, costs
        self.held, self.charge = 0, 0.0
        self.gain = self.loss = 0.0
        """For each unit: what one more server would save, and what one fewer would cost."""

    def cost(self, servers: int) -> float:
        return self.costs.cost(self.scored, servers) + self.charge * max(self.held - servers, 0)

    def bid(self, costs: Costs, held: int, most: int) -> float:
        """Take the node's costs and servers. Returns the size of the numbers in its cost."""
        node = self.scored
        self.costs, self.held, self.high = costs, held, max(most, held)
        self.low = min(node.least, self.high)
        cost, self.gain, self.loss = costs.cost(node, held), 0.0, math.inf
        if held < self.low:
            self.gain = math.inf
        elif held < most and cost > 0:
            self.gain = (cost - costs.cost(node, held + 1)) / node.size
        if held > self.low:
            self.loss = (costs.cost(node, held - 1) - cost) / node.size
        return cost + costs.worth(node) * node.size * held if cost > 0 else 0.0


class Exchange:
    def __init__(self, pool: Pool, scorer: Scorer) -> None:
        self._pool, self._scorer = pool, scorer
        self._nodes = Nodes(pool.rule)
        self._bidders: list[_Bidder] = []

    def best(self, costs: Costs, band: float = 0.0) -> list[tuple[ScoredNode, int]]:
        """The changes to the best placement, with the decreases first.

        The reserve goes for any gain. A node gives up a server only where that gains more than
        `band`, which is a share of the least worth of a unit. A node's minimum comes first.
        """
        pool = self._pool
        bidders: list[_Bidder] = []
        scale = gain = 0.0
        worth = loss = math.inf
        for node in pool.nodes:
            if node.index == len(self._bidders):
                self._bidders.append(_Bidder(node, costs))
            held, most = self._scorer.servers(node), costs.most(node)
            if held or most:
                bidder = self._bidders[node.index]
                scale = max(scale, bidder.bid(costs, held, most))
                gain, loss = max(gain, bidder.gain), min(loss, bidder.loss)
                if held or bidder.gain > 0:
                    worth = min(worth, costs.worth(node))
                    bidders.append(bidder)
        # No server moves for a gain that is only rounding. A power of 2 leaves true ties as ties.
        rounding: float = math.ldexp(1.0, math.frexp(scale)[1] - 40)
        charge, reserve = band * worth + rounding, pool.servers - self._scorer.units
        price = 0.0 if reserve else loss + charge
        if gain <= price or not bidders:
            return []
        if not pool.has_sizes:
            bidders = [each for each in bidders if each.gain > price or each.loss + charge < gain]
        return self._solve(bidders, reserve, charge)

    def _solve(
        self, bidders: list[_Bidder], reserve: int, charge: float
    ) -> list[tuple[ScoredNode, int]]:
        # The engine breaks ties in another order where there may be several sizes.
        size = bidders[0].size
        is_mixed = any(bidder.size != size for bidder in bidders)
        self._nodes.sizes = list(self._pool.rule.sizes) if is_mixed else [size]
        self._nodes.keep(list(bidders))
        units = reserve + sum([bidder.held * bidder.size for bidder in bidders])
        optimum = Optimum(self._nodes, units, [bidder.held for bidder in bidders])
        for bidder in bidders:
            bidder.charge = charge * bidder.size
            optimum.refresh(bidder)
        optimum.solve()
        fewer: list[tuple[ScoredNode, int]] = []
        more: list[tuple[ScoredNode, int]] = []
        for bidder in bidders:
            if (servers := optimum.placement.servers[bidder.index]) != bidder.held:
                (fewer if servers < bidder.held else more).append((bidder.scored, servers))
        return fewer + more

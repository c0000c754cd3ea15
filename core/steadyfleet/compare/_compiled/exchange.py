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

    def cost(self, servers: int) -> float:
        return self.costs.cost(self.scored, servers) + self.charge * max(self.held - servers, 0)


class Exchange:
    def __init__(self, pool: Pool, scorer: Scorer) -> None:
        self._pool, self._scorer = pool, scorer
        self._nodes = Nodes(pool.rule)
        self._bidders: list[_Bidder] = []

    def best(self, costs: Costs, band: float = 0.0) -> list[tuple[ScoredNode, int]]:
        """The changes to the best placement, with the decreases first.

        The reserve goes for any gain. A node gives up a server only where that gains more than
        `band`, which is a share of the least capacity for a unit. A node's minimum comes first.
        """
        bidders: list[Node] = []
        held: list[int] = []
        largest, least_capacity = 0.0, math.inf
        for node in self._pool.nodes:
            if node.index == len(self._bidders):
                self._bidders.append(_Bidder(node, costs))
            servers, most = self._scorer.servers(node), costs.most(node)
            cost = costs.cost(node, 0) if servers or most else 0.0
            if servers or (most and (node.least or cost > 0)):
                bidder = self._bidders[node.index]
                bidder.costs, bidder.held, bidder.high = costs, servers, max(most, servers)
                bidder.low = min(node.least, bidder.high)
                bidders.append(bidder)
                held.append(servers)
                largest = max(largest, cost)
                least_capacity = min(least_capacity, node.capacity / node.size)
        if not bidders:
            return []
        # No server moves for a gain that is only rounding. A power of 2 leaves true ties as ties.
        rounding: float = math.ldexp(1.0, math.frexp(largest)[1] - 40)
        return self._solve(bidders, held, band * least_capacity + rounding)

    def _solve(
        self, bidders: list[Node], held: list[int], charge: float
    ) -> list[tuple[ScoredNode, int]]:
        self._nodes.keep(bidders)
        optimum = Optimum(self._nodes, self._pool.servers, held)
        for bidder in bidders:
            assert isinstance(bidder, _Bidder)
            bidder.charge = charge * bidder.size
            optimum.refresh(bidder)
        optimum.solve()
        fewer: list[tuple[ScoredNode, int]] = []
        more: list[tuple[ScoredNode, int]] = []
        for bidder in bidders:
            assert isinstance(bidder, _Bidder)
            if (servers := optimum.placement.servers[bidder.index]) != bidder.held:
                (fewer if servers < bidder.held else more).append((bidder.scored, servers))
        return fewer + more

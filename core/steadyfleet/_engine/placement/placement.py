"""One placement under the present demand, and the greedy choice of (17) and (18)."""

import math
from fractions import Fraction
from typing import Final

from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.placement.tree import Accept, Ranking, Tree

ULP: Final = 2.0**-50
"""A cost computed in floats is off by less than this share of its size."""
TAKE: Final = 1
GIVE: Final = -1
"""A step: a node takes one more server, or gives one up. Giving saves a negative amount."""


class Placement:
    """Each node's servers, with S and with the nodes ranked by what a step would save.

    Floats pick the candidates. Where rounding could matter, fractions decide between them, and
    true ties go to the name that sorts first. Servers of different sizes compare unit for unit.
    A step's source or target is None where it is the reserve.
    """

    def __init__(self, nodes: Nodes, pool: int, servers: list[int]) -> None:
        self.nodes, self.pool, self.servers = nodes, pool, list(servers)
        self.reserve = pool - sum(servers[node.index] * node.size for node in nodes.all)
        """In units."""
        self._costs, self._doubts = Tree(adds=True), Tree(adds=True)
        self._takers = [Ranking(group) for group in nodes.by_size]
        # With sizes, moves go toward an optimum, so the order among equals is part of the rule.
        self._givers = [
            Ranking(group, newest_first=len(nodes.sizes) > 1) for group in nodes.by_size
        ]

    def refresh(self, node: Node) -> float:
        """Call this after a node's cost or limits have changed. Returns its cost."""
        cost = node.cost(self.servers[node.index])
        self._costs.set(node.index, cost)
        self._doubts.set(node.index, node.doubt())
        self._takers[node.group].set(node.position, self._saving_of(node, TAKE, cost))
        self._givers[node.group].set(node.position, self._saving_of(node, GIVE, cost))
        return cost

    def shift(self, node: Node, by: int) -> None:
        """Change a node's servers. The reserve makes up the difference."""
        self.servers[node.index] += by
        self.reserve -= by * node.size
        self.refresh(node)

    def total(self) -> float:
        """S."""
        return self._costs.root()

    def doubt(self) -> float:
        """The sum of the nodes' `doubt`. At 0, there is nothing finer than the floats."""
        return self._doubts.root()

    def has_room(self) -> bool:
        """True if the reserve holds a server, where all are of one size."""
        return self.reserve >= self.nodes.common_size

    def ranking(self, group: int, step: int) -> Ranking:
        return self._takers[group] if step == TAKE else self._givers[group]

    def saving(self, node: Node, step: int) -> float:
        """By how much S falls with this step. −∞ if the limits forbid it, or it is of no use."""
        return self.ranking(node.group, step).get(node.position)

    def best_giving(self) -> tuple[int, float]:
        """The size at which giving a server up loses least for each unit, and what that saves."""
        sizes = self.nodes.sizes
        savings = [self._givers[group].root() / size for group, size in enumerate(sizes)]
        return savings.index(max(savings)), max(savings)

    def above(self, other: "Placement") -> Accept:
        """Accepts the nodes that have more servers here than in the other placement."""
        return lambda node: self.servers[node.index] > other.servers[node.index]

    def exact_saving(self, node: Node, step: int) -> Fraction:
        servers = self.servers[node.index]
        if node.surely_costs_nothing(min(servers, servers + step)):
            return Fraction(0)
        return node.exact_cost(servers) - node.exact_cost(servers + step)

    def best(self, step: int, accept: Accept | None = None, only_group: int = -1) -> Node | None:
        """The node that gains most from a server (18), or that loses least without one (17)."""
        sizes = self.nodes.sizes
        groups = list(range(len(sizes))) if only_group < 0 else [only_group]
        top = -math.inf
        for group in groups:
            if (node := self.ranking(group, step).best(accept)) is not None:
                top = max(top, self.saving(node, step) / node.size)
        if top == -math.inf:
            return None
        least = top - self._rounding(top)
        near = [n for g in groups for n in self.ranking(g, step).at_least(least * sizes[g])]
        return self.best_of([node for node in near if accept is None or accept(node)], step)

    def best_of(self, nodes: list[Node], step: int) -> Node:
        best = nodes[0]
        for node in nodes[1:]:
            order = self._compare(node, best, step)
            if order > 0 or (order == 0 and node.name < best.name):
                best = node
        return best

    def best_move(self) -> tuple[Node | None, Node] | None:
        """Among servers of one size, the move that lowers S most, or None if none lowers it."""
        target = self.best(TAKE)
        source = None if self.has_room() else self.best(GIVE)
        if target is None or (source is None and not self.has_room()):
            return None
        return (source, target) if self.lowers_cost(source, target) else None

    def best_use(self, units: int, accept: Accept | None = None) -> Node | None:
        """The node that gains most from a server of at most this size, if any node gains."""
        if units < max(self.nodes.common_size, 1):
            return None
        target = self.best(TAKE, lambda n: n.size <= units and (accept is None or accept(n)))
        return target if target is not None and self.lowers_cost(None, target) else None

    def lowers_cost(self, source: Node | None, target: Node) -> bool:
        if source is target:
            return False
        gain = self.saving(target, TAKE)
        margin = gain if source is None else gain + self.saving(source, GIVE)
        if abs(margin) > self._rounding(gain) or self.doubt() == 0:
            return margin > 0
        lost = Fraction(0) if source is None else self.exact_saving(source, GIVE)
        return self.exact_saving(target, TAKE) + lost > 0

    def next_steps(
        self, group: int, step: int, most: int, accept: Accept | None, exactly: bool
    ) -> tuple[list[Node], list[float]]:
        """The best steps in a row within one size, and what each saves. None of them is kept."""
        ranking = self.ranking(group, step)
        nodes: list[Node] = []
        savings: list[float] = []
        while len(nodes) < most:
            node = self.best(step, accept, group) if exactly else ranking.best(accept)
            if node is None:
                break
            nodes.append(node)
            savings.append(ranking.get(node.position))
            self.servers[node.index] += step
            cost = node.cost(self.servers[node.index])
            ranking.set(node.position, self._saving_of(node, step, cost))
        for done in range(len(nodes) - 1, -1, -1):
            self.servers[nodes[done].index] -= step
            ranking.set(nodes[done].position, savings[done])
        return nodes, savings

    def _saving_of(self, node: Node, step: int, cost: float) -> float:
        servers = self.servers[node.index]
        if step == GIVE:
            return cost - node.cost(servers - 1) if servers > node.low else -math.inf
        if servers >= node.high or (cost == 0 and node.surely_costs_nothing(servers)):
            return -math.inf
        return cost - node.cost(servers + 1)

    def _rounding(self, saving: float) -> float:
        """Two savings of about this size that differ by less may be in the wrong order."""
        scale = self.total() + self.doubt() if self.doubt() else 0.0
        return 8 * ULP * (scale + abs(saving))

    def _compare(self, one: Node, other: Node, step: int) -> int:
        """1 if the step saves more for each unit at `one`, −1 if less, and 0 if exactly as much."""
        first, second = self.saving(one, step) / one.size, self.saving(other, step) / other.size
        if abs(first - second) > self._rounding(first) or one.doubt() + other.doubt() == 0:
            return int(first > second) - int(first < second)
        if one.has_same_cost(other) and self.servers[one.index] == self.servers[other.index]:
            return 0
        exact = (
            self.exact_saving(one, step) / one.size - self.exact_saving(other, step) / other.size
        )
        return int(exact > 0) - int(exact < 0)

"""A small shortage does not last for ever.

β bounds S − S* at each instant, so a gap just below it could stay for days. At each edge, a node
that the optimum gives more servers adds up what its next one would have saved. It gets that server
once the sum would have paid for the move. The move lowers S, so the bound still holds.
"""

import math

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.knapsack import Knapsack, donors
from steadyfleet._engine.placement.placement import GIVE, TAKE, Placement


class Shortages:
    def __init__(self) -> None:
        self.forgone: dict[str, float] = {}
        """By name, for the nodes that were short at the last edge."""

    def add_up(self, placement: Placement, optimum: Placement, intervals: float) -> list[Node]:
        """Count so many intervals. Returns the nodes that are short, the longest waiting first."""
        before, self.forgone = self.forgone, {}
        short: list[Node] = []
        sizes = placement.nodes.sizes
        least = -max([placement.ranking(g, GIVE).root() / size for g, size in enumerate(sizes)])
        for group, size in enumerate(sizes):
            price = max(size - placement.reserve, 0) * least if size > placement.reserve else 0.0
            for node in placement.ranking(group, TAKE).at_least(price):
                servers = placement.servers[node.index]
                if servers < optimum.servers[node.index] and (servers or node.kind.wakes):
                    saving = _net_saving(placement, optimum, node)
                    if saving > 0:
                        self.forgone[node.name] = before.get(node.name, 0.0) + saving * intervals
                        short.append(node)
        return sorted(short, key=lambda node: (-self.forgone[node.name], node.name))

    def donors_if_due(
        self, placement: Placement, optimum: Placement, node: Node, beta: float
    ) -> list[Node] | None:
        """A move costs what the server would do while it starts, and at least β."""
        price = max(beta, node.full_worth() * node.move_time / node.kind.interval)
        if self.forgone[node.name] < price or _net_saving(placement, optimum, node) <= 0:
            return None
        del self.forgone[node.name]
        return _donors(placement, optimum, node)


def _donors(placement: Placement, optimum: Placement, node: Node) -> list[Node]:
    def has_more(other: Node) -> bool:
        return placement.servers[other.index] > optimum.servers[other.index]

    if not placement.nodes.common_size:
        return donors(placement, placement.reserve - node.size, has_more)
    donor = None if placement.has_room() else placement.best(GIVE, has_more)
    return [] if donor is None else [donor]


def _net_saving(placement: Placement, optimum: Placement, node: Node) -> float:
    """What one more server at a node saves, less what its donors lose."""

    def has_more(other: Node) -> bool:
        return placement.servers[other.index] > optimum.servers[other.index]

    saving, spare = placement.saving(node, TAKE), placement.reserve - node.size
    if spare < 0 and not placement.nodes.common_size:
        saving += Knapsack(placement, has_more).saving(spare)
    elif spare < 0:
        donor = placement.ranking(node.group, GIVE).best(has_more)
        saving += -math.inf if donor is None else placement.saving(donor, GIVE)
    return saving if saving > 1e-9 * placement.total() else 0.0

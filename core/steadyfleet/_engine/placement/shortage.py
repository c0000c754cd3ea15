"""A small shortage does not last for ever.

β bounds S − S* at each instant, so a gap just below it could stay for days. At each edge, a node
that the optimum gives more servers adds up what its next one would have saved. It gets that server
once the sum would have paid for the move. The move lowers S, so the bound still holds.
"""

from typing import Final

from steadyfleet._durations import MINUTE
from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.donors import Prices, donors_for
from steadyfleet._engine.placement.placement import TAKE, Placement

_SPARE: Final = 0.1
"""Servers are spare if their nodes lose less than this share of what the short node gains."""
_LONGEST_WAIT: Final = 10 * MINUTE
"""A shortage of β gets spare servers after one interval, or after this time if that is shorter."""


class Shortages:
    def __init__(self) -> None:
        self.forgone: dict[str, float] = {}
        """By name, for the nodes that were short at the last edge."""

    def add_up(self, placement: Placement, optimum: Placement, intervals: float) -> list[Node]:
        """Count so many intervals. Returns the nodes that are short, the longest waiting first."""
        before, self.forgone = self.forgone, {}
        short: list[Node] = []
        least, prices = -placement.best_giving()[1], Prices(placement, placement.above(optimum))
        for group, size in enumerate(placement.nodes.sizes):
            price = (size - placement.reserve) * least if size > placement.reserve else 0.0
            for node in placement.ranking(group, TAKE).at_least(price):
                servers = placement.servers[node.index]
                if servers < optimum.servers[node.index] and (servers or node.kind.wakes):
                    saving = _net_saving(placement, prices, node)
                    if saving > 0:
                        self.forgone[node.name] = before.get(node.name, 0.0) + saving * intervals
                        short.append(node)
        return sorted(short, key=lambda node: (-self.forgone[node.name], node.name))

    def donors_if_due(
        self, placement: Placement, optimum: Placement, node: Node, beta: float
    ) -> list[Node] | None:
        """A move costs what the server would do while it starts, and at least β."""
        givers, interval = placement.above(optimum), node.kind.interval
        saving = _net_saving(placement, Prices(placement, givers), node)
        if interval > _LONGEST_WAIT and saving > (1 - _SPARE) * placement.saving(node, TAKE):
            beta *= _LONGEST_WAIT / interval
        price = max(beta, node.full_worth() * node.move_time / interval)
        if self.forgone[node.name] < price or saving <= 0:
            return None
        del self.forgone[node.name]
        return donors_for(placement, node, givers)


def _net_saving(placement: Placement, prices: Prices, node: Node) -> float:
    """What one more server at a node saves, less what its donors lose."""
    saving = placement.saving(node, TAKE) - prices.of(node.group)
    return saving if saving > 1e-9 * placement.total() else 0.0

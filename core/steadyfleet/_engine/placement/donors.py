"""Making room for one more server: which nodes give theirs up, and what they lose."""

import math

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.knapsack import Knapsack
from steadyfleet._engine.placement.placement import GIVE, Placement
from steadyfleet._engine.placement.tree import Accept


class Prices:
    """What the accepted nodes lose by making room, for as long as the placement stays the same."""

    def __init__(self, placement: Placement, givers: Accept) -> None:
        self._placement, self._givers = placement, givers
        self._knapsack: Knapsack | None = None

    def of(self, group: int) -> float:
        """For a server of one of the fleet's sizes. ∞ if they cannot make room for it."""
        placement = self._placement
        if (spare := placement.reserve - placement.nodes.sizes[group]) >= 0:
            return 0.0
        if placement.nodes.common_size:
            donor = placement.ranking(group, GIVE).best(self._givers)
            return math.inf if donor is None else -placement.saving(donor, GIVE)
        self._knapsack = self._knapsack or Knapsack(placement, self._givers)
        return -self._knapsack.saving(spare)


def donors_for(placement: Placement, target: Node, givers: Accept) -> list[Node]:
    """The servers that make room for one at `target`. The accepted nodes must be able to."""
    if not placement.nodes.common_size:
        return donors(placement, placement.reserve - target.size, givers)
    donor = None if placement.has_room() else placement.best(GIVE, givers)
    return [] if donor is None else [donor]


def donors(placement: Placement, spare: int, givers: Accept) -> list[Node]:
    """The servers that lose least together, where the pool is `-spare` units short.

    That is at most the largest size, and the accepted nodes must be able to make up for it.
    """
    if spare >= 0:
        return []
    knapsack = Knapsack(placement, givers)
    assert knapsack.saving(spare) > -math.inf
    return sorted([node for node, _ in knapsack.steps(spare)], key=lambda node: node.name)

"""`wake = auto`: a node's first server does not wait until the gap reaches β.

A node that has a recent request and no server takes one from the reserve. With an empty reserve it
takes one from the node that loses least, if it gains several times what that node loses. Either
move lowers S, so the bound still holds after it. With sizes, the room may take several donors,
and the gain is set against what they lose together.
"""

import math
from typing import Final

from librt.vecs import vec

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.donors import Prices, donors_for
from steadyfleet._engine.placement.placement import TAKE, Placement
from steadyfleet._engine.placement.tree import Ranking

_RATIO: Final = 4.0
_RATIO_WITH_QUEUE: Final = 2.0
"""A node wakes if it gains more than this many times what the donors lose."""


class Waking:
    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._bids = [Ranking(group) for group in placement.nodes.by_size]
        """The nodes that ask for a first server, by the most that its donors may lose."""
        self._prices = vec[float]([0.0] * len(self._bids))
        """By size: the donors lose at least this. By (7), requests can only raise it."""

    def refresh(self, node: Node, now: int) -> None:
        """Call this after the placement has refreshed a node."""
        self._bids[node.group].set(
            node.position, self._bid(node, self._placement.saving(node, TAKE), now)
        )

    def may_be_due(self, node: Node, gain: float, now: int) -> bool:
        """False if this node, which has just had a request, is surely not to be woken."""
        return self._bid(node, gain, now) > self._prices[node.group] * (1 - 1e-9)

    def can_give(self, node: Node) -> bool:
        """A node with work in its queue does not give up its last server to a wake."""
        return self._placement.servers[node.index] > 1 or not node.has_work

    def next_wake(self, now: int) -> tuple[list[Node], Node] | None:
        """The donors and the target of the wake that gains most, or None if none is due."""
        placement, due = self._placement, self._due(now)
        if not due:
            return None
        target = placement.best_of(due, TAKE)
        sources = donors_for(placement, target, self.can_give)
        source = sources[0] if sources else None
        if placement.nodes.common_size and not placement.lowers_cost(source, target):
            return None
        return sources, target

    def _bid(self, node: Node, gain: float, now: int) -> float:
        if not node.kind.wakes or self._placement.servers[node.index]:
            return -math.inf
        has_queue = node.queue_affects_moves()
        if not (node.has_work if has_queue else node.is_recent(now)):
            return -math.inf
        return gain / (_RATIO_WITH_QUEUE if has_queue else _RATIO)

    def _due(self, now: int) -> list[Node]:
        prices = Prices(self._placement, self.can_give)
        due: list[Node] = []
        for group, bids in enumerate(self._bids):
            self._prices[group] = price = prices.of(group) if bids.root() > 0 else 0.0
            if bids.root() > price:
                for node in bids.at_least(price):
                    self.refresh(node, now)  # Its request may no longer be recent.
                    if bids.get(node.position) > price:
                        due.append(node)
        return due

"""`permanent`: every request counts for ever, as in the paper."""

from typing import Any

from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._limits import NEVER
from steadyfleet._settings.rule import Rule


class Permanent:
    """The other models derive from this one, so its methods are all that the engine asks for.

    A model writes each node's `forecast` and `noise`. When it does so other than for a request at
    that node, it marks the node as changed.
    """

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        self.nodes = nodes
        self.slot_ms = 0
        """The time between two edges, or 0 for a model with no clock."""
        self.slot = 0
        """The open slot."""
        self.memory_ms = NEVER
        """A node with no request for this long may be forgotten."""
        self.expired = 0.0
        """The weight of the requests that were dropped because their end never came."""

    def add(self, node: Node) -> None:
        """Take in a new node."""

    def keep(self, old_indexes: list[int]) -> None:
        """The nodes that had these indexes are now numbered from 0, and the others forgotten."""

    def use(self, rule: Rule) -> None:
        """Take new settings that leave the model, its span, the zone and the slots the same."""

    def begin_request(self, now: int) -> bool:
        """Note that a request comes. True if an edge has to be made before it is counted."""
        return False

    def is_too_late(self, time: int, now: int, duration: int) -> bool:
        """True if a request that is behind the clock no longer counts."""
        return False

    def is_absurd(self, node: Node, weight: float) -> bool:
        """True if one request weighs more than the model would learn from a whole slot."""
        return False

    def count(self, node: Node, weight: float, time: int, now: int, duration: int) -> float:
        """Count a request. Returns the part of its weight that arrives now, and not earlier."""
        node.forecast += weight
        return weight

    def next_edge(self) -> int:
        """When the open slot closes, unless a request comes first."""
        return NEVER

    def make_edge(self, now: int) -> None:
        """Close the open slot, open the one that holds `now`, and forecast anew."""

    def intervals_seen(self) -> float:
        """How much traffic the closed slots cover. Less than an interval is not extrapolated."""
        return 0.0

    def next_end(self) -> int:
        """When a request that came with a duration next ends."""
        return NEVER

    def end_request(self) -> None:
        """End that request."""

    def next_check(self) -> int:
        """When `check` is next due."""
        return NEVER

    def check(self) -> None:
        """Forecast anew for some nodes, inside a slot."""

    def save(self) -> dict[str, Any]:
        return {"nodes": save_columns(self.nodes.all, ["forecast"])}

    def restore(self, state: dict[str, Any]) -> None:
        restore_columns(self.nodes.all, state["nodes"])

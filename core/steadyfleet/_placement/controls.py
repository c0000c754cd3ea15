"""What operators have ordered, and the limits that follow from that and from the settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from steadyfleet._arrays import Ints
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names, Stateful


@dataclass
class Controls(Stateful):
    """A pin or a drain overrides a node's own `min` and `max` for as long as it lasts."""

    STATE: ClassVar[Names] = ("paused", "drained", "pinned", "allowed", "stays")

    paused: bool = False
    drained: list[str] = field(default_factory=list)
    pinned: dict[str, int] = field(default_factory=dict)
    allowed: list[str] | None = None
    """If set, no other node may hold a server."""
    stays: list[list[Any]] = field(default_factory=list)
    """[until, node, servers] for each recent arrival, oldest first."""

    def minimums(self, rule: Rule) -> dict[str, int]:
        """The servers that nodes must hold, leaving aside those that have just arrived."""
        least = {name: node.min for name, node in rule.nodes.items()} | self.pinned
        barred = set(self.drained)
        if self.allowed is not None:
            barred |= least.keys() - self.allowed
        return {name: count for name, count in least.items() if count and name not in barred}

    def limits(self, rule: Rule, index: Mapping[str, int]) -> tuple[Ints, Ints]:
        """The fewest and the most servers for each node."""
        low = np.zeros(len(index), np.int64)
        high = np.full(len(index), rule.servers, np.int64)
        most = {name: node.max for name, node in rule.nodes.items()} | self.pinned
        for name, count in (most | dict.fromkeys(self.drained, 0)).items():
            high[index[name]] = min(count, rule.servers)
        if self.allowed is not None:
            barred = np.ones(len(index), bool)
            barred[[index[name] for name in self.allowed if name in index]] = False
            high[barred] = 0
        for name, count in self.minimums(rule).items():
            low[index[name]] = count
        held = low.copy()
        for _, name, count in self.stays:
            node = index[name]
            held[node] = max(held[node], min(count, high[node]))
        # A command can leave too few servers for every stay. The oldest then give way.
        excess = int(held.sum()) - rule.servers
        for node in (index[name] for _, name, _ in self.stays if excess > 0):
            freed = min(excess, int(held[node] - low[node]))
            held[node] -= freed
            excess -= freed
        return held, high

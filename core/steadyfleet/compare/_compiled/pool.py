"""The comparison's nodes, and their costs at one instant.

The engine forgets idle nodes and renumbers the rest. A score needs every node until the end, so
the comparison has nodes of its own.
"""

from fractions import Fraction
from typing import Final

from librt.vecs import vec
from mypy_extensions import mypyc_attr

from steadyfleet._engine.node import Node, Nodes
from steadyfleet._settings.checks import check_name
from steadyfleet._settings.rule import NodeRule, Rule
from steadyfleet.compare._policy import CompareError

MAX_SCORED_NODES: Final = 1_000_000
_UNKNOWN: Final = -1.0


class ScoredNode:
    def __init__(self, index: int, own: NodeRule, pool: int, copy: Node) -> None:
        self.index, self.name, self.size = index, copy.name, own.size
        self.capacity = float(own.capacity or 0)
        """What one server handles in an interval."""
        self.least, self.most = 0, min(own.max, pool // own.size)
        self.move_time, self.deadline = own.move_time_ms, own.deadline_ms
        self.copy = copy
        """A node like the fleet's, which works out the cost of any demand that it is given."""
        self.last_row = 0
        """Where the node's latest row is among those of the open interval, if it is there."""
        self.arrivals = self.weightless = 0.0
        """After the warm-up: the work that it was sent, and its requests of weight 0."""


class Pool:
    """Numbers nodes as they appear, so that no policy knows a node before its first request."""

    def __init__(self, rule: Rule) -> None:
        self.rule, self.servers, self.has_sizes = rule, rule.servers, rule.has_sizes
        self.interval, self.row_span = rule.interval_ms, rule.row_span_ms
        self.longest_move = max([own.move_time_ms for own in rule.node_rules])
        self.longest_deadline = max([own.deadline_ms for own in rule.node_rules])
        self.nodes: list[ScoredNode] = []
        self.names: list[str] = []
        self.scored_from = self.scored_until = 0
        """The end of the warm-up, and of the last interval that has been scored."""
        self._by_name: dict[str, ScoredNode] = {}
        self._copies = Nodes(rule)
        self._minimums: list[tuple[bool, Fraction, int, int]] = []
        """(from a pattern, −priority, index, min) of each node that has been granted a minimum."""

    def node(self, name: str) -> ScoredNode:
        """The node of this name, which may be new."""
        return self._by_name.get(name) or self._add(check_name(name))

    def _add(self, name: str) -> ScoredNode:
        if len(self.nodes) == MAX_SCORED_NODES:
            raise CompareError(
                f"a comparison takes at most {MAX_SCORED_NODES:,} nodes. Use a shorter recording."
            )
        own = self.rule.node(name)
        node = ScoredNode(len(self.nodes), own, self.servers, self._copies.add(name))
        self._by_name[name] = node
        self.nodes.append(node)
        self.names.append(name)
        if own.min:
            by_pattern = "min" not in self.rule.exact.get(name, {})
            self._grant(sorted([*self._minimums, (by_pattern, -own.priority, node.index, own.min)]))
        return node

    def _grant(self, asked: list[tuple[bool, Fraction, int, int]]) -> None:
        """Give out the minimums while the pool lasts: exact names, then by priority and age."""
        left, self._minimums = self.servers, []
        for entry in asked:
            node = self.nodes[entry[2]]
            node.least = min(entry[3], left // node.size)
            left -= node.least * node.size
            if node.least:
                self._minimums.append(entry)


@mypyc_attr(allow_interpreted_subclasses=True)
class Costs:
    """What each node would cost with some number of servers. It is convex, and falls with them."""

    def cost(self, node: ScoredNode, servers: int) -> float:
        raise NotImplementedError

    def most(self, node: ScoredNode) -> int:
        """The node is given no server beyond this many."""
        return node.most


class Sample(Costs):
    """The fleet's own demand and cost at one instant. A node that it does not know is free."""

    def __init__(self, pool: Pool, known: list[Node], optimum: float) -> None:
        self.optimum = optimum
        size = len(pool.nodes) if known else 0
        self.demand, self._noise = vec[float]([_UNKNOWN] * size), vec[float]([1.0] * size)
        for node in known:
            index = pool.node(node.name).index
            self.demand[index], self._noise[index] = node.demand(), node.noise

    def cost(self, node: ScoredNode, servers: int) -> float:
        if node.index >= len(self.demand) or self.demand[node.index] == _UNKNOWN:
            return 0.0
        node.copy.noise = self._noise[node.index]
        return node.copy.cost_under(servers, self.demand[node.index])

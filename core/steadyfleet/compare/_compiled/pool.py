"""The comparison's nodes, and their costs at one instant.

The engine forgets idle nodes and renumbers the rest. A score needs every node until the end, so
the comparison has nodes of its own.
"""

from fractions import Fraction
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64, mypyc_attr

from steadyfleet._engine.node import Node, Nodes
from steadyfleet._settings.checks import check_name
from steadyfleet._settings.rule import NodeRule, Rule
from steadyfleet.compare._policy import CompareError

MAX_SCORED_NODES: Final = 1_000_000
_UNKNOWN: Final = -1.0
_AMPLE: Final = 1e30
"""The capacity of an `auto` node of which nothing was learned, since it has no request."""


class ScoredNode:
    def __init__(self, index: int, own: NodeRule, pool: int, copy: Node) -> None:
        self.index, self.name, self.size = index, copy.name, own.size
        self.capacity = float(own.capacity or _AMPLE)
        """What one server handles in an interval."""
        self.least, self.most = 0, min(own.max, pool // own.size)
        self.move_time, self.deadline = own.move_time_ms, own.deadline_ms
        self.copy = copy
        """A node like the fleet's, which works out the cost at an earlier instant."""
        self.last_row = 0
        """Where the node's latest row is among those of the open interval, if it is there."""
        self.arrivals = self.failed = self.weightless = 0.0
        """After the warm-up: its work, the part that really failed, and requests of weight 0."""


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

    def first_start(self, time: int) -> int:
        """The start of the first interval, if the first row has this time."""
        return (time - self.row_span) // self.interval * self.interval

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

    def worth(self, node: ScoredNode) -> float:
        """What one unit of the pool saves at the node when it is kept busy."""
        return node.capacity / node.size


class Sample(Costs):
    """The fleet's own demand and cost at one instant. A node that it does not know is free."""

    def __init__(self, pool: Pool, known: list[Node]) -> None:
        self.total = self.optimum = 0.0
        """S and S*."""
        self.size = len(pool.nodes) if known else 0
        self._states = states = vec[float]([_UNKNOWN] * (3 * self.size))
        """For each node, all that its cost depends on beside its settings, with no observations."""
        for node in known:
            place: i64 = 3 * pool.node(node.name).index
            states[place], states[place + 1] = node.expected(), node.backlog
            states[place + 2] = node.noise

    def demand(self, node: ScoredNode) -> float:
        return node.copy.demand() if self._load(node) else 0.0

    def cost(self, node: ScoredNode, servers: int) -> float:
        return node.copy.cost(servers) if self._load(node) else 0.0

    def worth(self, node: ScoredNode) -> float:
        return node.copy.kind.unit_worth or node.capacity / node.size

    def _load(self, node: ScoredNode) -> bool:
        """Put the node's state into its copy. False if the fleet did not know the node."""
        place: i64 = 3 * node.index
        if node.index >= self.size or self._states[place + 2] == _UNKNOWN:
            return False
        copy = node.copy
        copy.forecast, copy.backlog = self._states[place], self._states[place + 1]
        copy.noise = self._states[place + 2]
        return True

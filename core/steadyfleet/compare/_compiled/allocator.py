"""Fitting autoscalers, which size each node alone, into a pool of k units.

The rule favours them more than a cluster does. A server that its node no longer wants goes on
serving there until another node wants it, so scaling down and up again costs no move. Nodes
that want more take turns at the reserve, and then at the servers that have been spare longest.
If some still wait at an interval's end, they preempt the servers of nodes with lighter loads.
A node whose server does not fit keeps its turn, and smaller ones go ahead, as in a cluster.
"""

from typing import Final

from steadyfleet.compare._compiled.exchange import Exchange
from steadyfleet.compare._compiled.pool import Costs, Pool, ScoredNode
from steadyfleet.compare._compiled.scorer import Scorer

_PREEMPTION: Final = 0.1
"""A wanted server is taken only if it would serve this much more of its capacity elsewhere."""


class Claim:
    """What one node has and wants."""

    def __init__(self, node: ScoredNode, servers: int) -> None:
        self.node = node
        self.held = self.wanted = servers
        self.load = 0.0
        """The work of an interval, by which a full pool is shared."""

    def receive(self, time: int, servers: int) -> None:
        self.held = servers


class Allocator(Costs):
    """With `by_copy`, each spare server has its own turn to leave, and not its node's.

    A node's last copy then outlasts its extra ones, as in a cache.
    """

    def __init__(self, pool: Pool, scorer: Scorer, by_copy: bool) -> None:
        self._pool, self._scorer, self._by_copy = pool, scorer, by_copy
        self._exchange = Exchange(pool, scorer)
        self.claims: list[Claim] = []
        self.waiting: dict[int, Claim] = {}
        self._spare: dict[int, Claim] = {}
        """In order of their turns. The key is a node's index, or stands for one of its copies."""
        self._spare_units = 0
        self.log: list[tuple[int, str, int, int]] | None = None
        """Set this to a list to get the (time, node, held, wanted) after each change of either."""

    def cost(self, node: ScoredNode, servers: int) -> float:
        return max(self.claims[node.index].load - node.capacity * servers, 0.0)

    def most(self, node: ScoredNode) -> int:
        return self.claims[node.index].wanted

    def want(self, time: int, claim: Claim, servers: int) -> None:
        self._update(time, claim, claim.held, servers)

    def hand_out(self, time: int) -> None:
        """Give the reserve and the spare servers to the nodes that wait, one at a time."""
        free = self._reserve() + self._spare_units
        turns = list(self.waiting.values()) if free and self.waiting else []
        for claim in turns:
            if claim.node.size > free:
                continue
            free -= claim.node.size
            while self._reserve() < claim.node.size:
                donor = self._spare[next(iter(self._spare))]
                self._update(time, donor, donor.held - 1, donor.wanted)
            del self.waiting[claim.node.index]
            self._update(time, claim, claim.held + 1, claim.wanted)
            if claim.held < claim.wanted:
                turns.append(claim)

    def preempt(self, time: int) -> None:
        """Take servers for the waiting nodes from nodes whose `load` is lighter."""
        for node, servers in self._exchange.best(self, _PREEMPTION):
            claim = self.claims[node.index]
            self._update(time, claim, servers, claim.wanted)

    def _reserve(self) -> int:
        return self._pool.servers - self._scorer.units

    def _update(self, time: int, claim: Claim, held: int, wanted: int) -> None:
        """File the node as waiting, spare or neither. It keeps its place in a queue."""
        node, spare_before = claim.node, max(claim.held - claim.wanted, 0)
        self._spare_units += (max(held - wanted, 0) - spare_before) * node.size
        if self._by_copy:
            self._file_copies(claim, held, wanted)
        elif held > wanted:
            self._spare[node.index] = claim
        elif spare_before:
            del self._spare[node.index]
        if held < wanted:
            self.waiting[node.index] = claim
        elif node.index in self.waiting:
            del self.waiting[node.index]
        claim.wanted = wanted
        if held != claim.held:
            self._scorer.change(time, node, held)
            claim.receive(time, held)
        if self.log is not None:
            self.log.append((time, node.name, held, wanted))

    def _file_copies(self, claim: Claim, held: int, wanted: int) -> None:
        """The spare copies are numbered from `wanted` to below `held`. The highest go first."""
        first = claim.node.index * self._pool.servers
        for copy in range(max(claim.wanted, held), claim.held):
            del self._spare[first + copy]
        for copy in range(claim.wanted, min(wanted, held)):
            del self._spare[first + copy]
        for copy in range(min(claim.wanted, held) - 1, wanted - 1, -1):
            self._spare[first + copy] = claim

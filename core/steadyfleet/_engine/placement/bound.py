"""The bound (2): S < α·S* + β."""

from fractions import Fraction

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.optimum import Optimum
from steadyfleet._engine.placement.placement import ULP, Placement
from steadyfleet._settings.rule import Rule


class Bound:
    """Decides exactly whether a placement keeps the bound, and when that need not be asked."""

    def __init__(self, rule: Rule, placement: Placement, optimum: Optimum) -> None:
        self._rule, self._placement, self._optimum = rule, placement, optimum
        self._alpha, self.beta = float(rule.alpha), float(rule.beta)
        self._error = 4 * ULP * (rule.servers + 64)
        """S and S* are off by less than this share of their size."""
        self._slack = 0.0
        """S may rise by this much more than S* before the bound can fail."""

    def is_broken(self) -> bool:
        """True if S ≥ α·S* + β. The optimum must be solved."""
        self._slack = self._margin() - 2 * self._tolerance()
        if self._slack > 0:
            return False
        self._optimum.settle()
        if abs(self._margin()) > self._tolerance():
            return self._margin() < 0
        return self._is_broken_exactly()

    def may_break(self, node: Node, cost: float, gain: float) -> bool:
        """False if the bound surely still holds, now that a node's demand has grown.

        The node now costs `cost`, and would gain `gain` from one more server.

        This is the one shortcut past the solver. More demand never lowers S*, by (5). It even
        raises S* as much as S, at a node that has what the optimum gives it and wants no more.
        """
        best = self._optimum.placement.servers[node.index]
        self._slack -= self._error * (cost + node.doubt())
        if self._placement.servers[node.index] != best or gain > self._optimum.prices[node.group]:
            self._slack -= cost - node.last_cost
        node.last_cost = cost
        return self._slack <= 0

    def forget_slack(self) -> None:
        """Call this when the optimum changes. `is_broken` then measures the slack anew."""
        self._slack = 0.0

    def _margin(self) -> float:
        return self._alpha * self._optimum.cost + self.beta - self._placement.total()

    def _tolerance(self) -> float:
        placement = self._placement
        threshold = self._alpha * (self._optimum.cost + placement.doubt()) + self.beta
        return self._error * (placement.total() + threshold)

    def _is_broken_exactly(self) -> bool:
        placement, optimum, rule = self._placement, self._optimum, self._rule
        if placement.doubt() == 0:
            # Where β = 0 and S* = 0 nothing satisfies (2), and nothing is better than S = 0.
            total = placement.total()
            return total > 0 and Fraction(total) >= rule.alpha * Fraction(optimum.cost) + rule.beta
        optimum.make_exact()
        gap = Fraction(0)
        for node in placement.nodes.all:
            servers, best = placement.servers[node.index], optimum.placement.servers[node.index]
            if servers != best:
                gap += node.exact_cost(servers) - node.exact_cost(best)
        if gap == 0 or rule.alpha == 1:
            return gap > 0 and gap >= rule.beta
        return gap >= (rule.alpha - 1) * optimum.exact_cost() + rule.beta

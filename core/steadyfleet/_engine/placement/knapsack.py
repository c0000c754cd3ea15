"""The best exchange of a few servers of different sizes, from a small table over the units used.

Costs are convex, so within one size the best servers are taken first, and only the count of each
size is open. Any change of a placement splits into exchanges that neither take nor free units and
cannot be split further, where a unit of the reserve counts as a server that is worth nothing. If
the change lowers S, so does one of those exchanges alone, and none is larger than `_reach`. So a
placement that neither the table nor a swap within one size can improve is optimal.
"""

import math
from fractions import Fraction
from typing import Final

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.placement import GIVE, TAKE, Placement
from steadyfleet._engine.placement.tree import Accept

_BITS: Final = 52
"""The table holds integers, so that it can be exact. A float is scaled to this many bits."""


class _Steps:
    """The best steps of one direction and one size, and what the first 0, 1, 2, … save together."""

    def __init__(self, step: int, nodes: list[Node], savings: list[float]) -> None:
        self.step, self.nodes, self.savings = step, nodes, savings
        self.sums = [0]

    def exact_savings(self, placement: Placement) -> list[Fraction]:
        savings = []
        for node in self.nodes:
            savings.append(placement.exact_saving(node, self.step))
            placement.servers[node.index] += self.step
        for node in self.nodes:
            placement.servers[node.index] -= self.step
        return savings


class Knapsack:
    """By how much S could fall, for each number of units that the pool might have to spare.

    With `givers`, servers only leave, and only from nodes that it accepts at that moment.
    """

    def __init__(self, placement: Placement, givers: Accept | None, exactly: bool = False) -> None:
        self._sizes = sizes = placement.nodes.sizes
        self._reach = reach = _reach(sizes)
        self._given: list[_Steps] = []
        self._taken: list[_Steps] = []
        for group, size in enumerate(sizes):
            most = reach // size
            nodes, savings = placement.next_steps(group, GIVE, most, givers, exactly)
            self._given.append(_Steps(GIVE, nodes, savings))
            most = most if givers is None else 0
            nodes, savings = placement.next_steps(group, TAKE, most, None, exactly)
            self._taken.append(_Steps(TAKE, nodes, savings))
        self._exponent = 0
        if exactly:
            self._scale_fractions(placement)
        else:
            self._scale_floats()
        # Row r is for a pool that has r − reach units to spare. Rows before `_first` cannot be met.
        self._first, self._table = reach, [0] * (2 * reach + 1)
        self._counts: list[list[int]] = []
        for group in range(len(sizes)):
            self._add_size(group)

    def saving(self, spare: int) -> float:
        """The most that S falls with this many units to spare. −∞ if too few can be freed."""
        row = self._reach + min(spare, self._reach)
        return math.ldexp(self._table[row], -self._exponent) if row >= self._first else -math.inf

    def pays(self, spare: int) -> bool:
        return self._table[self._reach + min(spare, self._reach)] > 0

    def steps(self, spare: int) -> list[tuple[Node, int]]:
        """The steps that give that saving."""
        row = self._reach + min(spare, self._reach)
        steps: list[tuple[Node, int]] = []
        for group in range(len(self._sizes) - 1, -1, -1):
            count = self._counts[group][row]
            chosen = self._taken[group] if count > 0 else self._given[group]
            steps += [(node, chosen.step) for node in chosen.nodes[: abs(count)]]
            row = min(row - count * self._sizes[group], 2 * self._reach)
        return steps

    def least_gain(self, group: int) -> float:
        """A server of this size that would gain no more than this has no place in the table."""
        savings = self._taken[group].savings
        return savings[-1] if len(savings) == self._reach // self._sizes[group] else 0.0

    def _scale_floats(self) -> None:
        """Savings are rounded down, so that an exchange which pays in the table really does."""
        largest, both = 0.0, self._given + self._taken
        for steps in both:
            for saving in steps.savings:
                largest = max(largest, abs(saving))
        self._exponent = min(_BITS - math.frexp(largest)[1], 1000)
        factor = math.ldexp(1.0, self._exponent)
        for steps in both:
            for saving in steps.savings:
                steps.sums.append(steps.sums[-1] + math.floor(saving * factor))

    def _scale_fractions(self, placement: Placement) -> None:
        both = self._given + self._taken
        exact = [steps.exact_savings(placement) for steps in both]
        factor = math.lcm(*[saving.denominator for savings in exact for saving in savings])
        for steps, savings in zip(both, exact, strict=True):
            for saving in savings:
                steps.sums.append(steps.sums[-1] + int(saving * factor))

    def _add_size(self, group: int) -> None:
        """Let one more size change. Of equal choices the smallest change wins, and giving first."""
        size, lost, gained = self._sizes[group], self._given[group].sums, self._taken[group].sums
        before, first, last = self._table, self._first, len(self._table) - 1
        self._first = max(first - size * (len(lost) - 1), 0)
        table, counts = [0] * len(before), [0] * len(before)
        for row in range(self._first, last + 1):
            is_met, best, chosen = row >= first, before[row], 0
            for count in range(1, max(len(lost), len(gained))):
                if count < len(lost) and first <= row + count * size:
                    saving = before[min(row + count * size, last)] + lost[count]
                    if saving > best or not is_met:
                        is_met, best, chosen = True, saving, -count
                if count < len(gained) and row - count * size >= first:
                    saving = before[row - count * size] + gained[count]
                    if saving > best:
                        best, chosen = saving, count
            table[row], counts[row] = best, chosen
        self._table = table
        self._counts.append(counts)


def _reach(sizes: list[int]) -> int:
    """The most units that change hands in an exchange which cannot be split.

    If each size divides the next, that is one large server for smaller ones. Otherwise neither side
    has more servers than the other side's largest size (Lambert, 1987).
    """
    divides = all(sizes[each] % sizes[each - 1] == 0 for each in range(1, len(sizes)))
    return sizes[-1] * (1 if divides else sizes[-2])

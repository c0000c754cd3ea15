"""The phases into which the paper's analysis divides the greedy rule's moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet import Fleet, Move, Settings
from steadyfleet._limits import MAX_NODES
from steadyfleet.paper._trace import TooLarge, Trace


@dataclass(frozen=True, slots=True)
class Phase:
    """A longest run of moves in which no node gives up a server after it has received one."""

    moves: tuple[Move, ...]
    """The first one's `requests` is θ_p, and its `optimal_cost` is S* at that time."""
    improvement: float
    """γ_p of (23): the least by which one of these moves lowered S."""
    cumulative_improvement: float
    """Γ_p of (23): the sum of γ up to this phase."""


def phases(
    settings: Settings,
    nodes: Sequence[str] | ArrayLike,
    weights: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> list[Phase]:
    """Run the greedy rule on these requests, and divide its moves as Definition 5.1 does.

    The requests are given as to `Fleet.feed`. The last phase may be unfinished. Moves that limits
    force before the first request belong to no phase.

    >>> settings = Settings(servers=1, cost="coverage", alpha=1, beta=2, placement={"us": 1})
    >>> found = phases(settings, ["eu", "us"], weights=[2, 5])
    >>> [(len(p.moves), p.improvement, p.cumulative_improvement) for p in found]
    [(1, 2.0, 2.0), (1, 3.0, 5.0)]
    """
    trace = Trace(settings, nodes, weights, names)
    pool = {node.name: node for node in trace.pool}
    if len(pool) > MAX_NODES:
        raise TooLarge(f"a fleet has at most {MAX_NODES:,} nodes. Split the requests.")
    demand, counted = np.zeros(len(pool)), 0

    def saving(name: str | None, before: int, after: int) -> Fraction:
        if name is None:
            return Fraction(0)
        node, y = pool[name], demand.item(pool[name].index)
        return node.exact_cost_under(before, y) - node.exact_cost_under(after, y)

    groups: list[list[tuple[Move, Fraction]]] = []
    targets: set[str | None] = set()
    for move in Fleet(settings).feed(trace.nodes, trace.weights, names=list(pool)):
        if move.reason == "limit":
            continue
        since = slice(counted, move.requests)
        np.add.at(demand, trace.nodes[since], trace.weights[since])
        counted = move.requests
        if not groups or move.source in targets:  # (21)
            groups.append([])
            targets.clear()
        targets.add(move.target)
        gamma = saving(move.target, move.target_servers - 1, move.target_servers)  # (22)
        gamma += saving(move.source, move.source_servers + 1, move.source_servers)
        groups[-1].append((move, gamma))

    found, cumulative = [], Fraction(0)
    for group in groups:
        least = min(gamma for _, gamma in group)
        cumulative += least
        found.append(Phase(tuple(move for move, _ in group), float(least), float(cumulative)))
    return found

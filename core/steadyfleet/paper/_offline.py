"""The offline optimum: the best that a solution can do if it knows every request in advance.

It is a shortest path through all placements, one layer for each request, in which a placement is
open while it keeps (2). So it is exact, and only for small inputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from steadyfleet import Settings
from steadyfleet._arrays import Floats, Ints
from steadyfleet._engine.node import Node
from steadyfleet._settings.settings import rule_of
from steadyfleet.paper._trace import TooLarge, Trace

MAX_REQUESTS = 100_000
MAX_NODES = 100
MAX_SERVERS = 100
MAX_PLACEMENTS = 20_000
MAX_WORK = 50_000_000
"""Placements times requests."""

_UNREACHABLE = 2**40
_ROUNDING_MARGIN = 1e-9
"""Far more than the rounding that `MAX_REQUESTS` additions can gather."""


@dataclass(frozen=True, slots=True)
class Offline:
    """The optimum of each objective of section 2.1. They may take two different solutions."""

    fewest_moves: int
    least_combined_cost: float


def offline_optimum(
    settings: Settings,
    nodes: Sequence[str] | ArrayLike,
    weights: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Offline:
    """Solve both objectives over all solutions that keep the limits and (2) after every request.

    The requests are given as to `Fleet.feed`, and demand must be permanent. TooLarge is raised
    before any search past 100,000 requests, 100 nodes, 100 servers, 20,000 placements, or 50
    million for placements times requests.

    >>> settings = Settings(servers=1, cost="coverage", alpha=1, beta=2, placement={"a": 1})
    >>> offline_optimum(settings, ["c", "b", "b", "a", "a", "a", "c", "c", "c"])
    Offline(fewest_moves=2, least_combined_cost=7.0)
    """
    trace = Trace(settings, nodes, weights, names)
    check_size(settings, len(trace.nodes), len(trace.pool))
    placements = _placements(trace)
    start = np.append(trace.start, trace.rule.servers - trace.start.sum())
    paths, costs = _Paths(placements, start), _PlacementCosts(trace, placements)
    paths.close(costs.breaking())
    for node, weight in zip(trace.nodes.tolist(), trace.weights.tolist(), strict=True):
        costs.add(node, weight)
        paths.close(costs.breaking())

    kept = ~costs.breaking()
    held, moves = placements[kept, :-1], paths.moves[kept]
    service = np.zeros(len(held))
    for node, table in costs.tables.items():
        service += table[held[:, node]]
    if trace.rule.charge_moves:
        service -= np.maximum(trace.start - held, 0).sum(axis=1)
    return Offline(int(moves.min()), float((moves + service).min()))


def check_size(settings: Settings, requests: int, nodes: int = 0) -> None:
    """Raise TooLarge for what can be told without the requests themselves."""
    for what, count, most in (
        ("servers", rule_of(settings).servers, MAX_SERVERS),
        ("nodes", nodes, MAX_NODES),
        ("requests", requests, MAX_REQUESTS),
    ):
        if count > most:
            raise TooLarge(f"the exact optimum takes at most {most:,} {what}. Use fewer.")


def _placements(trace: Trace) -> Ints:
    """Every placement worth a look, one a row, with the reserve in the last column.

    By (7), a server that saves nothing at a node's final demand never saved anything there, so no
    best solution brings it. Nor does one send a server to the reserve unless a `max` evicts it.
    """
    servers, final = trace.rule.servers, np.zeros(len(trace.pool))
    np.add.at(final, trace.nodes, trace.weights)
    least, highest = [node.low for node in trace.pool], [node.high for node in trace.pool]
    most = np.clip(trace.start, least, highest).tolist()
    for node, y in zip(trace.pool, final.tolist(), strict=True):
        while (x := most[node.index]) < node.high and (
            node.exact_cost_under(x, y) > node.exact_cost_under(x + 1, y)
        ):
            most[node.index] += 1
    most.append(servers - int(np.minimum(trace.start, highest).sum()))
    least.append(0)

    rows = np.zeros((1, 0), np.int64)
    for column, (low, high) in enumerate(zip(least, most, strict=True)):
        # Each part kept can be completed, so the number of rows never falls.
        totals = rows.sum(axis=1)[:, None] + np.arange(low, high + 1)
        row, extra = np.nonzero(
            (totals + sum(least[column + 1 :]) <= servers)
            & (totals + sum(most[column + 1 :]) >= servers)
        )
        if len(row) > MAX_PLACEMENTS:
            raise TooLarge(
                f"the exact optimum takes at most {MAX_PLACEMENTS:,} possible placements, and"
                f" {servers} servers on {len(final)} nodes have more."
                " Use fewer of either."
            )
        rows = np.column_stack((rows[row], low + extra))
    if len(rows) * len(trace.nodes) > MAX_WORK:
        raise TooLarge(
            f"with {len(rows):,} possible placements, the exact optimum takes at most"
            f" {MAX_WORK // len(rows):,} requests. Use fewer."
        )
    return rows


class _Paths:
    """`moves[i]`: the fewest moves that keep (2) so far and then reach placement i."""

    def __init__(self, placements: Ints, start: Ints) -> None:
        self.moves: Ints = np.maximum(start - placements, 0).sum(axis=1)
        # A move lifts a server and sets it down. Placements one move apart meet in between.
        self._whole, node = placements.nonzero()
        lifted = placements[self._whole].astype(np.uint8)
        lifted[np.arange(len(node)), node] -= 1
        keys = np.ascontiguousarray(lifted).view(f"V{lifted.shape[1]}").ravel()
        self._lifted = np.unique(keys, return_inverse=True)[1]
        self._sources = (self.moves < self._nearby()).nonzero()[0]
        """The placements that are not best reached by way of another."""

    def close(self, breaking: NDArray[np.bool_]) -> None:
        """Bar these placements for one request."""
        # Every path runs through a source, so nothing changes while they all stay open.
        if not breaking[self._sources].any():
            return
        self.moves[breaking] = _UNREACHABLE
        while ((nearby := self._nearby()) < self.moves).any():
            np.minimum(self.moves, nearby, out=self.moves)
        self._sources = (self.moves < nearby).nonzero()[0]

    def _nearby(self) -> Ints:
        """For each placement, the fewest moves that reach it by way of one more move."""
        between = np.full(len(self._lifted), _UNREACHABLE)
        np.minimum.at(between, self._lifted, self.moves[self._whole])
        nearby = np.full(len(self.moves), _UNREACHABLE)
        np.minimum.at(nearby, self._whole, between[self._lifted] + 1)
        return nearby


class _PlacementCosts:
    """S of every placement, kept up in floats. Close calls on (2) are settled in fractions."""

    def __init__(self, trace: Trace, placements: Ints) -> None:
        self._rule, self._pool = trace.rule, trace.pool
        self._held = np.ascontiguousarray(placements[:, :-1].T)
        self._exact = lru_cache(maxsize=2 * MAX_NODES * MAX_SERVERS)(Node.exact_cost_under)
        self._demand = [0.0] * len(trace.pool)
        self._priorities = np.array([node.kind.priority for node in trace.pool])
        self.tables: dict[int, Floats] = {}
        """σ for each x, of the nodes known so far. As in a fleet, the others cost nothing yet."""
        self._totals: Floats = np.zeros(len(placements))
        self._whole = all(
            not kind.formula.is_rational or (kind.formula.keeps_whole and kind.is_whole)
            for kind in (node.kind for node in trace.pool)
        )
        """Whether every float so far is a whole number, with nothing finer behind it."""
        for node in trace.pool:
            if node.name in trace.rule.nodes or node.name in trace.rule.placement:
                self.add(node.index, 0)

    def add(self, node: int, weight: float) -> None:
        self._demand[node] += weight
        cost, y = self._pool[node].cost_under, self._demand[node]
        table = np.array([cost(x, y) for x in range(self._rule.servers + 1)])
        self._totals += (table - self.tables.get(node, 0))[self._held[node]]
        self.tables[node] = table
        self._whole = self._whole and weight == int(weight) and not (table % 1).any()

    def breaking(self) -> NDArray[np.bool_]:
        """The placements that break (2). An optimal one never does, even if β = S* = 0."""
        rule, totals = self._rule, self._totals
        least = float(totals.min())
        threshold = float(rule.alpha) * least + float(rule.beta)
        size = threshold + float(rule.alpha) * (self._priorities @ self._demand)
        breaking: NDArray[np.bool_] = totals > threshold
        close = (np.abs(totals - threshold) <= _ROUNDING_MARGIN * size).nonzero()[0]
        if not len(close):
            return breaking
        if self._whole and size < 2**52:
            return totals >= max(least + 1, math.ceil(rule.alpha * int(least) + rule.beta))
        best = (totals <= least + _ROUNDING_MARGIN * size).nonzero()[0]
        exact, unit = self._exact_totals(np.concatenate((close, best)))
        optimum = exact[len(close) :].min()
        bar = max(optimum + 1, math.ceil(rule.alpha * optimum + rule.beta / unit))
        breaking[close] = exact[: len(close)] >= bar
        return breaking

    def _exact_totals(self, rows: Ints) -> tuple[NDArray[Any], Fraction]:
        """S of these placements, as whole multiples of a unit."""
        held = {node: self._held[node, rows] for node in self.tables}
        costs = {
            node: {
                x: self._exact(self._pool[node], x, self._demand[node]) for x in set(xs.tolist())
            }
            for node, xs in held.items()
        }
        scale = math.lcm(*(cost.denominator for own in costs.values() for cost in own.values()))
        totals = np.zeros(len(rows), object)
        for node, own in costs.items():
            table = np.zeros(self._rule.servers + 1, object)
            for x, cost in own.items():
                table[x] = cost.numerator * (scale // cost.denominator)
            totals += table[held[node]]
        return totals, Fraction(1, scale)

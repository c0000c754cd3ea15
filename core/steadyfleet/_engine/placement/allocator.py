"""One decision: which servers move, given the demand and the limits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from steadyfleet._durations import HOUR
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.placement.bound import Bound
from steadyfleet._engine.placement.donors import donors_for
from steadyfleet._engine.placement.limits import Limits
from steadyfleet._engine.placement.optimum import Optimum
from steadyfleet._engine.placement.placement import GIVE, TAKE, Placement
from steadyfleet._engine.placement.repair import each_server, nearest_within_limits
from steadyfleet._engine.placement.shortage import Shortages
from steadyfleet._engine.placement.waking import Waking
from steadyfleet._engine.wording import explain_move
from steadyfleet._limits import NO_CLOCK
from steadyfleet._records import Move, Reason
from steadyfleet._settings.rule import Rule


class Allocator:
    """Holds the placement, moves servers, and writes the moves down."""

    def __init__(self, fleet: str, nodes: Nodes, limits: Limits, rule: Rule) -> None:
        self.fleet, self._nodes, self._limits, self._rule = fleet, nodes, limits, rule
        self.placement = Placement(nodes, rule.servers, [])
        self.optimum = Optimum(nodes, rule.servers, [])
        self._bound = Bound(rule, self.placement, self.optimum)
        self._waking = Waking(self.placement)
        self.shortages = Shortages()
        self._outside: list[Node] = []
        """Nodes that may hold more or fewer servers than their limits allow."""
        self._now = NO_CLOCK
        self.requests = 0
        self.counts: dict[str, int] = {}
        """The moves so far, by reason."""
        self.moves: list[Move] = []
        """The moves that the caller has yet to take."""

    def start_from(self, rule: Rule, servers: list[int], anchor: list[int]) -> None:
        """Take new settings, renumbered nodes or another placement. This makes no move."""
        self._rule, self._outside = rule, []
        self.placement = Placement(self._nodes, rule.servers, servers)
        self.optimum = Optimum(self._nodes, rule.servers, anchor)
        self._bound = Bound(rule, self.placement, self.optimum)
        self._waking = Waking(self.placement)
        for node in self._nodes.all:
            self._nodes.mark_changed(node)

    def add(self, node: Node) -> None:
        self.placement.servers.append(0)
        self.optimum.placement.servers.append(0)
        self._limits.apply(self.placement.servers)
        if node.position == 0:  # The optimum has no price for a new size.
            self._bound.forget_slack()

    def servers_by_name(self) -> dict[str, int]:
        """The servers of each node that has any."""
        servers = self.placement.servers
        return dict(
            sorted([(n.name, servers[n.index]) for n in self._nodes.all if servers[n.index]])
        )

    def may_move(self, node: Node, before: float, now: int) -> bool:
        """False if no decision is needed after a request at a node whose demand was `before`."""
        servers, demand = self.placement.servers[node.index], node.demand()
        if demand == before and servers:
            return False
        self._nodes.mark_changed(node)
        if demand < before:
            return True
        cost = node.cost(servers)
        gain = cost - node.cost(servers + 1) if servers < node.high else -math.inf
        return self._bound.may_break(node, cost, gain) or self._waking.may_be_due(node, gain, now)

    def refresh(self, now: int) -> None:
        """Bring the limits, S and the rankings up to date."""
        self._now = now
        self._limits.apply(self.placement.servers)
        for node in self._nodes.take_changed():
            node.last_cost = self.placement.refresh(node)
            self.optimum.refresh(node)
            self._waking.refresh(node, now)
            if not node.low <= self.placement.servers[node.index] <= node.high:
                self._outside.append(node)
        self._bound.forget_slack()

    def meet_limits(self, reason: Reason) -> None:
        """Move as few servers as will put every node, and the pool, within its limits."""
        placement, first = self.placement, len(self.moves)
        if not self._outside and placement.reserve >= 0:
            return
        nodes, self._outside = list(dict.fromkeys(self._outside)), []
        over = each_server([(n, placement.servers[n.index] - n.high) for n in nodes])
        under = each_server([(n, n.low - placement.servers[n.index]) for n in nodes])
        if not over and not under and placement.reserve >= 0:
            return
        if self._nodes.common_size:
            self._meet_limits_directly(over[::-1], under[::-1], reason)
        else:
            self._meet_limits_with_sizes(over, under, reason)
        for move in self.moves[first:]:
            if move.source is not None:
                node = self._nodes.by_name[move.source]
                self._limits.trim_stays(node, placement.servers[node.index], self._now)
        self._start_stays(first)
        self.refresh(self._now)

    def improve(self, intervals: float) -> None:
        """Make the moves that the demand calls for. An edge gives the `intervals` since the last.

        1. At an edge, the reserve goes wherever it lowers S and `is_worth_reserve`.
        2. The paper's rule: while S ≥ α·S* + β, make the move that lowers S most.
        3. Nodes that still have a request and no server are woken.
        4. At an edge, nodes that have been a little short for long get a server.

        Among different sizes, the first two steps only move toward the optimum, so that no server
        is started and then stopped. What they leave of the reserve is spent last.

        The new servers' stays can only raise S*, so the bound still holds with them.
        """
        first, is_mixed = len(self.moves), not self._nodes.common_size
        if spends := intervals > 0:
            self.optimum.settle()
            self._spend_reserve(toward_optimum=is_mixed)
        else:
            self.optimum.solve()
        while self._bound.is_broken() and self._step_for_bound():
            pass
        while (wake := self._waking.next_wake(self._now)) is not None:
            self._exchange(wake[0], [wake[1]], "wake")
        if spends:
            self._end_shortages(intervals)
        if spends and is_mixed:
            self._spend_reserve(toward_optimum=False)
        if spends or len(self.moves) > first:
            self.optimum.make_anchor()
            self._start_stays(first)

    def is_worth_reserve(self, node: Node) -> bool:
        """Among different sizes, a server of little use is soon stopped to make room for another.

        So there it must save, within an hour, the work that it misses while it starts.
        """
        if self._nodes.common_size or not node.move_time:
            return True
        return self.placement.saving(node, TAKE) * HOUR >= node.full_worth() * node.move_time

    def move_to(self, goal: list[int], reason: Reason) -> None:
        """Move as few servers as will give this placement."""
        more = [
            (node, goal[node.index] - self.placement.servers[node.index])
            for node in self._nodes.all
        ]
        self._exchange(each_server([(node, -n) for node, n in more]), each_server(more), reason)
        self._outside += [node for node, by in more if by]

    def restate_counts(self, counts: Mapping[str, int]) -> None:
        """Take the counts of moves, by reason, that were published."""
        self.counts = {reason: count for reason, count in counts.items() if count}

    def save(self) -> dict[str, Any]:
        return {
            "servers": np.array(self.placement.servers, np.int64),
            "anchor": np.array(self.optimum.anchor(), np.int64),
            "requests": self.requests,
            "moves": self.counts,
            "forgone": list(self.shortages.forgone.items()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.start_from(self._rule, state["servers"].tolist(), state["anchor"].tolist())
        self.requests, self.counts = state["requests"], state["moves"]
        self.shortages.forgone = dict(state["forgone"])

    def _spend_reserve(self, toward_optimum: bool) -> None:
        placement = self.placement
        while placement.reserve > 0:
            accept = self.optimum.placement.above(placement) if toward_optimum else None
            target = placement.best_use(placement.reserve, accept)
            if target is None or not self.is_worth_reserve(target):
                return
            self._move(None, target, "reserve")

    def _end_shortages(self, intervals: float) -> None:
        placement, optimum, shortages = self.placement, self.optimum.placement, self.shortages
        for node in shortages.add_up(placement, optimum, intervals):
            sources = shortages.donors_if_due(placement, optimum, node, self._bound.beta)
            if sources is not None:
                self._exchange(sources, [node], "shortage")

    def _step_for_bound(self) -> bool:
        """False if no move lowers S."""
        placement = self.placement
        if self._nodes.common_size:
            if (move := placement.best_move()) is not None:
                self._move(move[0], move[1], "bound")
            return move is not None
        # One swap need not help. The room comes from where the optimum has fewer servers.
        optimum = self.optimum.placement
        if (target := placement.best_use(placement.pool, optimum.above(placement))) is not None:
            sources = donors_for(placement, target, placement.above(optimum))
            self._exchange(sources, [target], "bound")
        return target is not None

    def _meet_limits_directly(self, over: list[Node], under: list[Node], reason: Reason) -> None:
        """Among servers of one size. `over` and `under` are stacks, with a node for each server."""
        placement = self.placement
        while over or under or placement.reserve < 0:
            source, target = over.pop() if over else None, under.pop() if under else None
            why = self._limit_reason(source, target, reason)
            if source is None and not placement.has_room():
                source = placement.best(GIVE, self._waking.can_give) if why == "wake" else None
                source = source or placement.best(GIVE)
                assert source is not None, "the limits fit the pool"
            if target is None and placement.reserve >= 0:
                target = placement.best_use(placement.pool)
            self._move(source, target, why)

    def _meet_limits_with_sizes(self, over: list[Node], under: list[Node], reason: Reason) -> None:
        is_woken = [self._limits.is_woken(node) for node in under]
        if under and all(is_woken):
            reason = "wake"
        elif over and not under and all(self._limits.is_idle(node) for node in over):
            reason = "idle"
        sources, targets = nearest_within_limits(self.placement, over, under, any(is_woken))
        room_for = under[0] if under else None
        for source, target in _paired(sources, targets):
            giver, taker = source if source in over else None, target if target in under else None
            self._move(source, target, self._limit_reason(giver, taker, reason), room_for)

    def _limit_reason(self, over: Node | None, under: Node | None, otherwise: Reason) -> Reason:
        if under is not None and self._limits.is_woken(under):
            return "wake"
        return "idle" if over is not None and self._limits.is_idle(over) else otherwise

    def _start_stays(self, first: int) -> None:
        """Keep the servers that the moves from `first` on have sent where they are."""
        for name in dict.fromkeys([move.target for move in self.moves[first:] if move.target]):
            node = self._nodes.by_name[name]
            self._limits.start_stay(node, self.placement.servers[node.index], self._now)

    def _exchange(self, sources: list[Node], targets: list[Node], reason: Reason) -> None:
        for source, target in _paired(sources, targets):
            self._move(source, target, reason, targets[-1] if targets else None)

    def _move(
        self, source: Node | None, target: Node | None, reason: Reason, room_for: Node | None = None
    ) -> None:
        """With no target, `room_for` is the node of another size that is to get the units."""
        placement, before = self.placement, self.placement.total()
        self.optimum.settle()
        taker = target or room_for
        had, has = [0 if end is None else placement.servers[end.index] for end in (source, taker)]
        explanation = explain_move(reason, source, had, taker, has, target is not None)
        for node, step in ((source, GIVE), (target, TAKE)):
            if node is not None:
                placement.shift(node, step)
                node.last_cost = node.cost(placement.servers[node.index])
                self._waking.refresh(node, self._now)
        self.counts[reason] = self.counts.get(reason, 0) + 1
        reserve = max(placement.reserve, 0)
        self.moves.append(
            Move(
                fleet=self.fleet,
                seq=sum(self.counts.values()),
                time=None if self._now == NO_CLOCK else self._now,
                requests=self.requests,
                reason=reason,
                source=None if source is None else source.name,
                target=None if target is None else target.name,
                source_servers=reserve if source is None else placement.servers[source.index],
                target_servers=reserve if target is None else placement.servers[target.index],
                service_cost=before,
                optimal_cost=self.optimum.cost,
                threshold=self._rule.threshold(self.optimum.cost),
                explanation=explanation,
            )
        )


def _paired(sources: list[Node], targets: list[Node]) -> list[tuple[Node | None, Node | None]]:
    """Servers of one size move directly. The others leave before any comes from the reserve."""
    leaving: dict[int, list[Node]] = {}
    for source in reversed(sources):
        leaving.setdefault(source.size, []).append(source)
    moves: list[tuple[Node | None, Node | None]] = []
    starts: list[tuple[Node | None, Node | None]] = []
    for target in targets:
        if leaving.get(target.size):
            moves.append((leaving[target.size].pop(), target))
        else:
            starts.append((None, target))
    left = sorted([node for nodes in leaving.values() for node in nodes], key=lambda n: n.name)
    for source in left:
        moves.append((source, None))
    return moves + starts

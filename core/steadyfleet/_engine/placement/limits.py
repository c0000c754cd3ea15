"""The fewest and the most servers that each node may hold now. S* respects these limits.

They come from three sources, which the pool meets in this order:

1. Settings and commands: `min`, `max`, pins, drains and holds.
2. Stays: a server that has just been sent stays for the node's `min-stay`.
3. Requests, or the lack of them: a pattern's `min`, `wake = always` and `idle-after`.
"""

from typing import Any

from steadyfleet._controls import Controls
from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.timeline import Timeline
from steadyfleet._limits import NEVER, NO_CLOCK, NO_REQUEST, UNDATED
from steadyfleet._settings.rule import Rule


class _Claim:
    """What one node is entitled to, if the pool is large enough."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.least = self.most = 0
        """By settings and commands."""
        self.stays: tuple[tuple[int, int], ...] = ()
        """Until each time, the node keeps that many servers."""
        self.wanted = 0
        """By all three sources."""
        self.granted = 0
        self.is_woken = self.is_idle = False
        """`wake = always` has set the node's `low`, and `idle-after` its `high`."""
        self.review_at = NEVER

    def by_stays(self) -> int:
        servers = 0
        for stay in self.stays:
            servers = max(servers, stay[1])
        return min(servers, self.most)

    def by_pattern(self) -> int:
        return 0 if self.node.last_request == NO_REQUEST else min(self.node.kind.min, self.most)


class Limits:
    """`review` notes what has changed at a node, and `apply` then sets `low` and `high`."""

    def __init__(self, nodes: Nodes, rule: Rule, controls: Controls) -> None:
        self._nodes, self._rule, self._controls = nodes, rule, controls
        self._pool, self._is_paused = rule.servers, controls.paused
        self._claims: list[_Claim] = []
        self._wanting: dict[int, _Claim] = {}
        self._wanted_units = 0
        self._was_short = False
        self._reviewed: list[_Claim] = []
        self._timers = Timeline()
        self._since = NO_CLOCK
        """When the clock started. The timer of a node with no dated request runs from then."""

    def add(self, node: Node, now: int) -> None:
        self._claims.append(claim := _Claim(node))
        self._set_standing(claim)
        self.review(node, now)

    def use(self, rule: Rule, controls: Controls, now: int) -> None:
        """Go on under new settings or controls, after nodes were forgotten, or with a clock."""
        self._rule, self._controls = rule, controls
        self._pool, self._is_paused = rule.servers, controls.paused
        self._claims = [claim for claim in self._claims if claim.node.index >= 0]
        self._wanting, self._wanted_units, self._reviewed = {}, 0, []
        self._timers = Timeline()
        if rule.clocked and self._since == NO_CLOCK:
            self._since = now
        for claim in self._claims:
            claim.wanted, claim.review_at = 0, NEVER
            if not claim.node.stay():
                claim.stays = ()
            self._set_standing(claim)
            self.review(claim.node, now)

    def renew(self, node: Node, now: int) -> None:
        """Call this after a node's `most` has changed."""
        self._set_standing(self._claims[node.index])
        self.review(node, now)

    def note_request(self, node: Node, time: int, now: int) -> bool:
        """True if this request may change the node's limits."""
        is_first, node.last_request = node.last_request == NO_REQUEST, time
        if node.is_quiet or (is_first and (node.kind.min > 0 or node.kind.always_wakes)):
            self.review(node, now)
            return True
        return False

    def start_stay(self, node: Node, servers: int, now: int) -> None:
        if node.stay() and now != NO_CLOCK:
            claim = self._claims[node.index]
            claim.stays = (*claim.stays, (now + node.stay(), servers))
            self.review(node, now)

    def trim_stays(self, node: Node, servers: int, now: int) -> None:
        """A stay only keeps servers in place. It must not call back those that had to leave."""
        claim = self._claims[node.index]
        if claim.stays:
            claim.stays = tuple([(until, min(n, servers)) for until, n in claim.stays if servers])
            self.review(node, now)

    def end_stays(self, now: int) -> None:
        for node in self._nodes.all:
            self.trim_stays(node, 0, now)

    def forget_clock(self) -> None:
        self._since = NO_CLOCK
        self.end_stays(NO_CLOCK)
        for node in self._nodes.all:
            node.last_request = min(node.last_request, UNDATED)

    def has_news(self) -> bool:
        """True if `apply` may change a limit."""
        return bool(self._reviewed)

    def is_woken(self, node: Node) -> bool:
        return self._claims[node.index].is_woken

    def is_idle(self, node: Node) -> bool:
        return self._claims[node.index].is_idle

    def promised(self, node: Node) -> int:
        """The servers of the node's pin or `min`, whatever the pool and holds allow."""
        least, most = self._controls.range_of(node.name, self._rule, node.kind.max)
        return least if node.last_request == NO_REQUEST else max(least, min(node.kind.min, most))

    def next_timer(self) -> int:
        return self._timers.next_time()

    def fire_timers(self, now: int) -> None:
        while (time := self._timers.next_time()) <= now:
            claim = self._claims[self._timers.take()[0]]
            if claim.review_at == time:
                node, claim.review_at = claim.node, NEVER
                if node.has_work and self._timeout(node) == time:
                    node.last_request = now  # A node is not idle while its work waits.
                self.review(node, now)

    def review(self, node: Node, now: int) -> None:
        """Bring a node's stays and its timer up to date, and work out what it is entitled to."""
        claim = self._claims[node.index]
        if claim.stays:
            claim.stays = tuple([stay for stay in claim.stays if stay[0] > now])
        if node.is_under_way and self._timeout(node) <= now:
            node.last_request = now
        node.is_quiet = self._timeout(node) <= now
        due = NEVER if node.is_quiet else self._timeout(node)
        for stay in claim.stays:
            due = min(due, stay[0])
        if due < claim.review_at:
            claim.review_at = due
            self._timers.add(due, node.index)

        wanted = max(max(claim.least, claim.by_stays()), self._by_requests(claim))
        self._wanted_units += (wanted - claim.wanted) * node.size
        claim.wanted = wanted
        if wanted:
            self._wanting[node.index] = claim
        else:
            self._wanting.pop(node.index, None)
        self._reviewed.append(claim)

    def apply(self, servers: list[int]) -> None:
        """Set the limits of the nodes that were reviewed. `servers` is the present placement."""
        if not self._reviewed:
            return
        claims, self._reviewed = self._reviewed, []
        is_short = self._wanted_units > self._pool
        if is_short or self._was_short:
            claims += self._wanting.values()
        self._was_short = is_short
        for claim in claims:
            claim.granted = claim.wanted
        if is_short:
            self._share_out(list(self._wanting.values()), servers)
        for claim in claims:
            node = claim.node
            claim.is_woken = claim.wanted > max(claim.least, claim.by_stays(), claim.by_pattern())
            is_idle = node.is_quiet and node.kind.idle_after > 0 and not self._is_paused
            claim.is_idle = is_idle and claim.most > claim.granted
            high = claim.granted if claim.is_idle else claim.most
            if node.low != claim.granted or node.high != high:
                node.low, node.high = claim.granted, high
                self._nodes.mark_changed(node)

    def save(self) -> dict[str, Any]:
        stays = [[c.node.index, *stay] for c in self._claims for stay in sorted(c.stays)]
        nodes = save_columns(self._nodes.all, ["last_request"])
        return {"nodes": nodes, "since": self._since, "stays": stays}

    def restore(self, state: dict[str, Any]) -> None:
        """The caller then calls `use`."""
        restore_columns(self._nodes.all, state["nodes"])
        self._since = state["since"]
        for index, until, servers in state["stays"]:
            self._claims[index].stays = (*self._claims[index].stays, (until, servers))

    def _set_standing(self, claim: _Claim) -> None:
        node = claim.node
        least, most = self._controls.range_of(node.name, self._rule, node.kind.max)
        most = min(most, node.most)
        claim.most = min(most, self._pool // node.size, self._controls.held.get(node.name, most))
        claim.least = min(least, claim.most)

    def _timeout(self, node: Node) -> int:
        """When the node becomes quiet, unless a request comes."""
        kind = node.kind
        length = kind.idle_after or (kind.recent_for if kind.always_wakes else 0)
        if not length or self._since == NO_CLOCK:
            return NEVER
        return (node.last_request if node.last_request > UNDATED else self._since) + length

    def _by_requests(self, claim: _Claim) -> int:
        node = claim.node
        is_awake = node.last_request != NO_REQUEST and not (node.is_quiet or self._is_paused)
        return max(claim.by_pattern(), min(int(node.kind.always_wakes and is_awake), claim.most))

    def _share_out(self, claims: list[_Claim], servers: list[int]) -> None:
        """Grant what fits of claims that add up to more than the pool."""
        self._grant_minimums(claims)
        left = self._pool - sum([claim.granted * claim.node.size for claim in claims])

        # Of the stays, those that end first give way.
        stays = sorted([(stay[0], c.node.name, c.node.index) for c in claims for stay in c.stays])
        extra = {c.node.index: max(c.by_stays() - c.granted, 0) for c in claims if c.stays}
        for index, count in extra.items():
            left -= count * self._claims[index].node.size
        for _, _, index in stays:
            size = self._claims[index].node.size
            freed = min(max(-(left // size), 0), extra[index])
            extra[index] -= freed
            left += freed * size
        for index, count in extra.items():
            self._claims[index].granted += count

        # What requests ask for goes by priority, and among equals to those that already have it.
        def order(claim: _Claim) -> tuple[float, bool, bool, str]:
            node, has = claim.node, servers[claim.node.index]
            return (
                -node.kind.priority,
                has < self._by_requests(claim),
                has <= claim.granted,
                node.name,
            )

        for claim in sorted([c for c in claims if self._by_requests(c) > c.granted], key=order):
            more = min(left // claim.node.size, self._by_requests(claim) - claim.granted)
            claim.granted += more
            left -= more * claim.node.size

    def _grant_minimums(self, claims: list[_Claim]) -> None:
        """Where pins and minimums no longer fit, those of the lowest priority give way.

        Among equals, pins come before minimums, and those before the minimums of patterns, for
        which room is only left here. Every node then gets its first server before any its second.
        """
        has_shrunk, pinned = self._rule.lost_units > 0, self._controls.pinned
        asked = [(c, max(c.least, c.by_pattern()) if has_shrunk else c.least) for c in claims]
        fits = sum([count * claim.node.size for claim, count in asked]) <= self._pool
        each_server: list[tuple[float, bool, bool, int, str, int]] = []
        for claim, count in asked:
            node, claim.granted = claim.node, claim.least if fits else 0
            rank = -node.kind.priority, node.name not in pinned, not claim.least
            for server in range(0 if fits else count):
                each_server.append((rank[0], rank[1], rank[2], server, node.name, node.index))
        left = self._pool
        for entry in sorted(each_server):
            claim = self._claims[entry[5]]
            if claim.node.size <= left:
                claim.granted = min(claim.granted + 1, claim.least)
                left -= claim.node.size

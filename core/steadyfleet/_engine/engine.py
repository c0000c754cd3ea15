"""The loop: the order in which requests and time change the demand, and when the pool decides.

`_request` is the whole way of one request, and `observe` that of an observation. Time changes
things in `advance`:

- An **edge** closes a slot of the demand model, which then forecasts anew.
- A **step** advances the modelled queues.
- A **timer** ends a stay, a pin or a hold, makes a node quiet or its source silent, or measures
  a jump.
- A request that came with a duration ends.

Each is followed by a decision if it has changed anything, and precedes a request of the same time.
A decision that was not needed moves nothing, so no shortcut, batching or snapshot changes a move.
"""

from typing import Final

from steadyfleet._durations import MINUTE
from steadyfleet._engine.batch import Batch
from steadyfleet._engine.node import Node
from steadyfleet._engine.state import State
from steadyfleet._limits import MIN_TIME, NEVER, NO_CLOCK, UNDATED
from steadyfleet._records import Move, Observation, Reason

_FORGET_EVERY: Final = 16
"""Nodes that can be forgotten are looked for once in this many slots."""


class Engine(State):
    """Takes requests, observations and time, and leaves the moves in `take_moves`."""

    def feed(self, batch: Batch, start: int, end: int) -> None:
        """Count these rows of a batch."""
        self.settle_if_needed()
        weights, times, durations = batch.weights, batch.times, batch.durations
        for row in range(start, end):
            weight = weights[row] if len(weights) else 1.0
            time = int(times[row]) if len(times) and times[row] >= MIN_TIME else NO_CLOCK
            duration = int(durations[row]) if len(durations) else -1
            self._request(batch, int(batch.nodes[row]), weight, time, duration)

    def _request(self, batch: Batch, name: int, weight: float, time: int, duration: int) -> None:
        # 1. The clock goes to the request, and whatever is due before it happens.
        if time != NO_CLOCK and (time > self.now or not self.is_clocked):
            self._set_clock(time)
        now = self.now
        if now == NO_CLOCK:
            if self.rule.needs_time or duration >= 0:
                return self.reject("missing_time")
        elif self.model.begin_request(now):
            self._make_edge()

        # 2. A request that is behind the clock counts as made now, in its own slot, or not at all.
        if now < self.lags.young_until:
            self.lags.note_request(now)
        lag = now - time if self.is_clocked and time != NO_CLOCK else 0
        if not lag or self.lags.counts_as_now(lag, now, self.max_lag, self.takes_sums):
            time = now
        elif self.model.is_too_late(time, now, duration):
            return self.reject("late")
        node = batch.found[name]
        if node is None or node.index < 0:
            node = batch.found[name] = self._find(batch.names[name])
            if node is None:
                return self.reject("too_many_nodes")

        # 3. It changes its node's demand, and perhaps its limits.
        allocator, before = self.allocator, node.demand()
        allocator.requests += 1
        is_traffic = weight > 0 or (weight == 0 and not self.takes_sums)
        if not (node.kind.work_per_ms or self.takes_sums):
            self.observations.note_request(weight)
        if node.is_observed:
            weight = self.observations.from_log(node, weight)
        if self.model.is_absurd(node, weight):
            self.absurd[node.name] = now, weight
        on_time = self.model.count(node, weight, time, now, duration)
        if self.queues is not None:
            self.queues.arrive(node, weight, on_time, now)
        stamp = now if self.is_clocked and now != NO_CLOCK else UNDATED
        has_new_limits = is_traffic and self.limits.note_request(node, stamp, now)

        # 4. The pool decides, unless that surely moves nothing.
        if self.is_paused:
            self.nodes.mark_changed(node)
        if (not self.is_paused and allocator.may_move(node, before, now)) or has_new_limits:
            self._decide()
        return None

    def observe(self, name: str, new: Observation) -> None:
        """Take what a node's replicas have done. A rejected observation changes nothing."""
        node = self.nodes.by_name.get(self.rule.node_named(name))
        if node is None and not self._may_introduce(name):
            return self.reject("observation_unknown_node")
        if self.is_clocked and new.time < self.now - max(self.max_lag, MINUTE):
            return self.reject("observation_out_of_order")
        if node is not None and (reason := self.observations.rejection(node, new)):
            return self.reject(reason)
        self.settle_if_needed()
        if new.time > self.now:
            self._set_clock(new.time)
        now, is_rate = self.now, self.rule.model.is_rate
        if is_rate and self.model.begin_request(now):
            self._make_edge()
        if (node := self._find(name)) is None:
            return self.reject("observation_too_many_nodes")

        most = node.most
        work = self.observations.observe(node, new, self.servers(node), now)
        if is_rate:
            self._refresh_queues()
            if work > 0:
                self.model.count(node, work, now, now, -1)
            if new.has_traffic():
                self.limits.note_request(node, now, now)
            # A stay of the default length lasts until the replica is ready.
            if node.kind.stay < 0 and new.ready >= self.servers(node):
                self.limits.trim_stays(node, 0, now)
            if node.most != most:
                self.limits.renew(node, now)
            self._decide()
        return None

    def advance(self, time: int) -> None:
        """Let time pass. The clock starts only with the first request."""
        if self.now == NO_CLOCK:
            if self._expire_controls(time):
                self.settle("limit")
            return
        while (due := self._next_event()) <= time:
            model, queues = self.model, self.queues
            self.now = now = max(self.now, due)
            if model.next_end() <= now:
                self._fire_timers()
                self._decide_if_changed()
                model.end_request()
                self._decide()
            else:
                if queues is not None and queues.next_step() <= now:
                    queues.step()
                if model.next_edge() <= now:
                    self._make_edge()
                else:
                    self._fire_timers()
                    self._decide_if_changed()
        self.now = max(self.now, time)

    def next_change(self) -> int:
        """The earliest time at which `advance` can change anything but the clock."""
        return self._next_event() if self.is_settled else MIN_TIME

    def settle(self, reason: Reason) -> None:
        """Meet the limits and then the bound, after a command or a change of settings."""
        if self.now != NO_CLOCK:
            self._expire_controls(self.now)
        self._decide(reason=reason)
        self.is_settled = True

    def settle_if_needed(self) -> None:
        if not self.is_settled:
            self.settle("limit")

    def adopt(self, placement: dict[str, int]) -> None:
        """Move to this placement, whose servers already run. The caller then calls `settle`."""
        self.add(sorted(placement))
        self.limits.end_stays(self.now)
        allocator, first = self.allocator, len(self.allocator.moves)
        allocator.refresh(self.now)
        allocator.move_to([placement.get(node.name, 0) for node in self.nodes.all], "command")
        self._follow_moves(allocator.moves[first:], are_running=True)

    def optimal_cost(self) -> float:
        """S*. This also brings the allocator's `placement` and `optimum` up to date."""
        self.allocator.refresh(self.now)
        self.allocator.optimum.settle()
        return self.allocator.optimum.cost

    def take_moves(self) -> list[Move]:
        moves, self.allocator.moves = self.allocator.moves, []
        return moves

    def _set_clock(self, time: int) -> None:
        if not self.is_clocked:
            self.now = time
        elif self.now != NO_CLOCK:
            self.advance(time)
        else:
            self.advance(time)
            self.now = time
            self.lags.start(time, self.max_lag)
            self.limits.use(self.rule, self.controls, time)

    def _next_event(self) -> int:
        model, queues = self.model, self.queues
        timer = min(min(self.limits.next_timer(), self.next_expiry), model.next_check())
        timer = min(timer, self.observations.next_timer())
        step = NEVER if queues is None else queues.next_step()
        return min(min(timer, step), min(model.next_edge(), model.next_end()))

    def _make_edge(self) -> None:
        closed = self.model.slot
        self.model.make_edge(self.now)
        if self.model.slot // _FORGET_EVERY > closed // _FORGET_EVERY:
            self.forget_idle_nodes()
        self.observations.update_fleet(self.now, self.model.intervals_seen())
        self._refresh_queues()
        self._fire_timers()
        intervals = (self.model.slot - closed) * self.model.slot_ms / self.interval
        self._decide(intervals if self.model.intervals_seen() >= 1 else 0.0)

    def _refresh_queues(self) -> None:
        if self.queues is not None:
            self.queues.refresh()

    def _fire_timers(self) -> None:
        self._expire_controls(self.now)
        self.limits.fire_timers(self.now)
        self.observations.fire_timers(self.now)
        if self.model.next_check() <= self.now:
            self.model.check()

    def _decide_if_changed(self) -> None:
        if self.nodes.changed or self.limits.has_news():
            self._decide()

    def _decide(self, intervals: float = 0.0, reason: Reason = "limit") -> None:
        allocator, first = self.allocator, len(self.allocator.moves)
        allocator.refresh(self.now)
        allocator.meet_limits(reason)
        if not self.is_paused:
            allocator.improve(intervals)
        if len(allocator.moves) > first:
            self._follow_moves(allocator.moves[first:], are_running=False)

    def _follow_moves(self, moves: list[Move], are_running: bool) -> None:
        """Tell the parts that follow the placement."""
        for name in dict.fromkeys(
            [end for move in moves for end in (move.source, move.target) if end]
        ):
            node = self.nodes.by_name[name]
            self.observations.set_servers(node, self.servers(node), self.now)
            if self.queues is not None:
                self.queues.set_servers(node, self.servers(node), self.now, are_running)

    def _may_introduce(self, name: str) -> bool:
        """True if an observation may add a node: by a pattern, or if nothing else names nodes."""
        rule = self.rule
        is_only_source = not (self.allocator.requests or rule.nodes or rule.placement)
        return is_only_source or rule.matches(rule.node_named(name))

    def reject(self, reason: str) -> None:
        self.rejected[reason] = self.rejected.get(reason, 0) + 1

    def _expire_controls(self, time: int) -> bool:
        """Start the durations of new pins and holds. True if older ones are over and dropped."""
        before = self.controls
        if self.next_expiry > time:
            return False
        self.use_controls(before.at(time))
        return len(self.controls.expiries) < len(before.expiries)

    def _find(self, name: str) -> Node | None:
        """The node that a request names, which may be new. None if there is no room for it."""
        name = self.aliases.get(name, name)
        if (node := self.nodes.by_name.get(name)) is not None:
            return node
        known = len(self.nodes.all)
        if not self.make_room(1):
            return None
        if len(self.nodes.all) < known:
            self._decide()
        self.add([name])
        return self.nodes.by_name[name]

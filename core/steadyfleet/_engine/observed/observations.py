"""From an observation to a node's demand, capacity, start time and limit."""

import math
from typing import Any, Final

from steadyfleet._durations import HOUR, MINUTE, SECOND
from steadyfleet._engine.columns import restore_object, save_object
from steadyfleet._engine.node import Node, Nodes, is_queue
from steadyfleet._engine.observed.capacity import Capacity
from steadyfleet._engine.observed.flow import Flow
from steadyfleet._engine.observed.peers import Peers
from steadyfleet._engine.observed.period import Period
from steadyfleet._engine.observed.starts import Starts
from steadyfleet._engine.timeline import Timeline
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._records import Observation
from steadyfleet._settings.rule import Rule

_SHORTEST_PERIOD: Final = 10 * SECOND
_SILENT_AFTER: Final = MINUTE
"""Or after three times the usual gap between a node's observations, if that is longer."""
_LONGEST_GAP: Final = 10 * MINUTE
_LONGEST_HOLD: Final = 6 * HOUR
"""With no observations and no log, a node keeps its last demand for this long."""
_WORKING_FOR: Final = 2 * MINUTE
_LASTING_QUEUE: Final = 6
"""A queue at this many observations in a row shows full replicas, however short it is."""
_BACKLOG_TIME: Final = 5 * MINUTE
"""Waiting requests ask for the capacity that would serve them in this time."""
_USUAL_START_TIME: Final = 2 * MINUTE
"""This is assumed until any start has been seen, unless the settings give a move time."""
_OBEYED_WITHIN: Final = 2 * MINUTE
"""Replicas that are still ready this long after they were taken do not follow the placement."""
_IMPLAUSIBLE: Final = 50
"""No replica serves this many times its capacity, unless two observations in a row say so."""


class Observed:
    """One node, as it was last observed."""

    def __init__(self) -> None:
        self.time, self.gap = NO_CLOCK, 0
        self.placed = self.ready = self.waiting = self.running = 0
        self.queues_in_a_row = 0
        """How many of the latest observations have had a queue."""
        self.finished = self.failed = self.slow = 0
        """Since the first observation."""
        self.worked_at = self.failed_at = NO_CLOCK
        """When it last had any request, and a failed one."""
        self.moved_at = NO_CLOCK
        self.above_since = NEVER
        """Since when it has had more ready replicas than the fleet has placed there."""
        self.is_silent = self.was_implausible = False
        self.review_at = NEVER
        self.level = 0.0
        """The least demand until the next observation, per interval."""
        self.period, self.flow, self.capacity, self.starts = Period(), Flow(), Capacity(), Starts()

    def has_queue(self) -> bool:
        return is_queue(self.waiting, self.ready)

    def is_failing(self) -> bool:
        return not self.is_silent and self.failed_at > self.time - MINUTE


def _is_full(waiting: int, ready: int) -> bool:
    """True if more requests wait than chance explains among those whose prompts are being read."""
    return waiting > ready + 2 * math.sqrt(ready)


class Observations:
    """Writes each node's `floor`, `queued`, `is_working`, `is_observed`, capacity and move time."""

    def __init__(self, nodes: Nodes, rule: Rule) -> None:
        self._nodes, self._rule = nodes, rule
        self.of_node: dict[str, Observed] = {}
        self._timers = Timeline()
        self._peers = Peers()
        self._is_applied: bool | None = True
        """Whether something carries the moves out. None if only the observations can show that."""
        self.is_followed = True
        """While the replicas do not follow the placement, none is timed or taken to be stuck."""

    def use(self, rule: Rule) -> None:
        """Take new settings, or nodes that were forgotten."""
        self._rule, self._timers, known = rule, Timeline(), self._nodes.by_name
        self.of_node = {name: seen for name, seen in self.of_node.items() if name in known}
        for name, seen in self.of_node.items():
            if seen.review_at != NEVER:
                self._timers.add(seen.review_at, known[name].index)
        for node in self._nodes.all:
            self.publish(node)

    def rejection(self, node: Node, new: Observation) -> str | None:
        """Why an observation does not fit those before it, or None if it does."""
        if (seen := self.of_node.get(node.name)) is None:
            return None
        if new.time <= seen.time:
            return "observation_out_of_order"
        # A counter that was read as a difference gives all of its history at once.
        rate = self._peers.estimate(node, seen.capacity)
        most = (
            _IMPLAUSIBLE * rate * max(new.ready, seen.ready, 1) * max(new.time - seen.time, MINUTE)
        )
        seen.was_implausible = 0 < most < new.served and not seen.was_implausible
        return "observation_implausible" if seen.was_implausible else None

    def observe(self, node: Node, new: Observation, placed: int, now: int) -> float:
        """Returns the work that is to be counted as demand."""
        if (seen := self.of_node.get(node.name)) is None:
            seen = self.of_node[node.name] = Observed()
        gap = new.time - seen.time if seen.time != NO_CLOCK else 0
        is_continuous = 0 < gap <= max(_SILENT_AFTER, 3 * seen.gap)
        seen.starts.observe(
            new.ready, placed, new.time, seen.time, self.is_followed and is_continuous
        )
        if is_continuous:
            _add_to_period(seen, new, gap)
        else:
            seen.period = Period()
            seen.flow.restart()
        change, seen.placed = new.ready - seen.ready if is_continuous else 0, placed
        _take(seen, new, gap)
        if change and self._is_applied is None and not self.is_followed:
            self.is_followed = self._shows_following(seen, has_fallen=change < 0)
        seen.above_since = min(seen.above_since, new.time) if new.ready > placed else NEVER
        if self.is_followed and self._rule.model.is_rate:
            seen.starts.hold_if_stuck(
                new.ready, new.time, max(node.move_time, self._peers.start_time)
            )

        work = self._end_period(node, seen) if seen.period.length >= _SHORTEST_PERIOD else 0.0
        self._review_at(node, seen, now + max(_SILENT_AFTER, 3 * seen.gap))
        self.publish(node)
        return work

    def set_applied(self, is_applied: bool | None) -> None:
        if is_applied != self._is_applied:
            self._is_applied, self.is_followed = is_applied, bool(is_applied)

    def note_request(self, weight: float) -> None:
        """Call this for each single request at a node with no given capacity."""
        self._peers.logged_requests += 1
        self._peers.logged_work += weight

    def from_log(self, node: Node, weight: float) -> float:
        """The part of a request's weight that observations have not already counted."""
        return self.of_node[node.name].flow.from_log(weight)

    def set_servers(self, node: Node, servers: int, now: int) -> None:
        if (seen := self.of_node.get(node.name)) is not None:
            seen.placed, seen.moved_at = servers, now
            seen.starts.set_missing(max(servers - seen.ready, 0), now, were_sent=True)

    def next_timer(self) -> int:
        return self._timers.next_time()

    def fire_timers(self, now: int) -> None:
        """A source that goes silent is not zero demand. The log takes over, if there is one."""
        while (time := self._timers.next_time()) <= now:
            node = self._nodes.all[self._timers.take()[0]]
            if (seen := self.of_node[node.name]).review_at != time:
                continue
            if seen.is_silent or seen.flow.is_logged():
                seen.level, seen.worked_at = 0.0, NO_CLOCK
            seen.is_silent, seen.review_at = True, NEVER
            seen.flow.restart()
            if seen.level:
                self._review_at(node, seen, now + _LONGEST_HOLD)
            self.publish(node)

    def update_fleet(self, now: int, intervals_seen: float) -> None:
        """At an edge: work out what stands in for the nodes of which too little is known."""
        if not self.of_node and not self._rule.has_auto_capacity:
            return
        late = now - _OBEYED_WITHIN
        obeys = [seen.is_silent or seen.above_since > late for seen in self.of_node.values()]
        self.is_followed = all(obeys) and (self.is_followed or bool(self._is_applied))
        self._update_peers(intervals_seen)

    def capacity_of(self, node: Node) -> tuple[float, str]:
        """What one replica serves per millisecond, and how that is known."""
        seen = self.of_node.get(node.name)
        return self._peers.capacity_of(node, None if seen is None else seen.capacity)

    def publish(self, node: Node) -> None:
        kind, seen = node.kind, self.of_node.get(node.name)
        if not self._rule.model.is_rate or (seen is None and kind.work_per_ms):
            return
        if kind.learns_capacity:
            node.set_capacity(self.capacity_of(node)[0])
        if seen is not None:
            if kind.learns_move_time:
                assumed = kind.move_time or self._peers.start_time or _USUAL_START_TIME
                node.set_move_time(round(seen.starts.start_time.value(assumed) / SECOND) * SECOND)
            usual = seen.flow.usual.value(self._peers.usual_work.value(1.0))
            interval = kind.interval
            node.is_working = seen.worked_at > seen.time - _WORKING_FOR
            node.is_observed = not seen.is_silent and seen.worked_at != NO_CLOCK
            node.floor = max(seen.level, seen.flow.overflow_rate.value() * interval)
            has_queue = seen.has_queue() and not seen.is_silent
            node.queued = seen.waiting * usual * interval / _BACKLOG_TIME if has_queue else 0.0
            node.offered = seen.flow.present_rate() * interval if node.is_observed else math.inf
            node.most = seen.starts.most
            node.waiting = 0 if seen.is_silent else seen.waiting
            node.is_failing = seen.is_failing()
        self._nodes.mark_changed(node)

    def forget_clock(self) -> None:
        """Keep only the capacities and the start times."""
        for name, old in self.of_node.items():
            seen = self.of_node[name] = Observed()
            seen.capacity, seen.starts.start_time = old.capacity, old.starts.start_time
            seen.is_silent = True

    def save(self) -> dict[str, Any]:
        return {
            "nodes": [[name, save_object(seen)] for name, seen in self.of_node.items()],
            "peers": save_object(self._peers),
            "is_followed": self.is_followed,
            "is_dry_run": None if self._is_applied is None else not self._is_applied,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The caller then calls `use`."""
        for name, stored in state["nodes"]:
            self.of_node[name] = seen = Observed()
            restore_object(seen, stored)
        restore_object(self._peers, state["peers"])
        self._is_applied = None if state["is_dry_run"] is None else not state["is_dry_run"]
        self.is_followed = state["is_followed"]

    def _shows_following(self, seen: Observed, has_fallen: bool) -> bool:
        """True if a change of a node's replicas is hardly one that another autoscaler would make.

        That is so if they leave right after a move, or if every node now has its placement.
        """
        is_prompt = has_fallen and seen.time <= seen.moved_at + _OBEYED_WITHIN
        nodes = [seen] if is_prompt else list(self.of_node.values())
        return all(each.is_silent or each.ready == each.placed for each in nodes)

    def _end_period(self, node: Node, seen: Observed) -> float:
        period, seen.period = seen.period, Period()
        if period.finished:
            self._peers.usual_work.add(period.served / period.finished, 1.0, 64.0)
        was_measured = seen.capacity.is_measured()
        seen.capacity.learn(period, seen.ready)
        if seen.capacity.is_measured() and not was_measured:
            self._update_peers()
        overflows = seen.has_queue() or period.failed > 0
        work = seen.flow.from_period(period, self._peers.usual_work.value(1.0), overflows)
        # Work that has yet to be reported must not look like a fall in demand.
        lately = max(seen.flow.rate.value() * node.kind.interval, 0.0)
        seen.level = min(max(node.forecast, seen.level), lately)
        return work

    def _update_peers(self, intervals_seen: float = 1.0) -> None:
        nodes, pairs = self._nodes, self.of_node.items()
        known = [
            (nodes.by_name[name], s.capacity, s.starts.start_time.value()) for name, s in pairs
        ]
        if self._peers.update(known, nodes.all, self._rule, intervals_seen):
            for node in nodes.all:
                self.publish(node)

    def _review_at(self, node: Node, seen: Observed, time: int) -> None:
        seen.review_at = time
        self._timers.add(time, node.index)


def _add_to_period(seen: Observed, new: Observation, gap: int) -> None:
    period = seen.period
    period.length += gap
    period.served += new.served
    period.finished += new.finished
    period.failed += new.failed
    period.slow += new.slow
    period.growth += new.waiting + new.running - seen.waiting - seen.running
    period.running_time += (seen.running + new.running) / 2 * gap
    stayed_full = _is_full(seen.waiting, seen.ready) and _is_full(new.waiting, new.ready)
    has_lasted = seen.queues_in_a_row >= _LASTING_QUEUE and is_queue(new.waiting, new.ready)
    period.had_room = period.had_room or not (stayed_full or has_lasted)
    period.was_uneven = period.was_uneven or new.ready != seen.ready


def _take(seen: Observed, new: Observation, gap: int) -> None:
    seen.time, seen.is_silent = new.time, False
    seen.gap = min(gap, _LONGEST_GAP)
    seen.ready, seen.waiting, seen.running = new.ready, new.waiting, new.running
    seen.queues_in_a_row = seen.queues_in_a_row + 1 if seen.has_queue() else 0
    seen.finished += new.finished
    seen.failed += new.failed
    seen.slow += new.slow
    if new.has_traffic():
        seen.worked_at = new.time
    if new.failed:
        seen.failed_at = new.time

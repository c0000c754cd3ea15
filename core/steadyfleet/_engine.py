"""The way of a request: through the clock, into the demand, past the screen, to a decision."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from steadyfleet._arrays import Floats, Ints, in_order_of_appearance
from steadyfleet._demand import demand_model
from steadyfleet._demand.inflight import InFlight
from steadyfleet._demand.slots import Rate, Timed
from steadyfleet._limits import MAX_NODES, NO_TIME
from steadyfleet._placement.board import Board
from steadyfleet._placement.optimum import Optimum
from steadyfleet._placement.pool import Pool
from steadyfleet._placement.screen import Screen
from steadyfleet._records import Reason
from steadyfleet._requests import Requests
from steadyfleet._settings.checks import check_name
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names, Stateful

_NEVER = 2**62
_SHORTEST, _SHORT, _LONGEST = 64, 2048, 1 << 20
"""Strides up to `_SHORT` are screened request by request, and longer ones as a whole."""
_FORGET_EVERY = 16
"""Idle nodes are looked for once in this many slots."""


class Engine(Stateful):
    """Feeds the demand, and has the pool decide wherever the bound may have failed."""

    STATE: ClassVar[Names] = ("pool", "demand", "now", "rejected", "settled")

    def __init__(self, name: str, rule: Rule) -> None:
        self.pool = Pool(name, rule)
        self.demand = demand_model(rule)
        self.now: int | None = None
        self.rejected: dict[str, int] = {}
        self.settled = False
        # The rest only saves time. No move depends on it, so it is not in snapshots.
        self._screen: Screen | None = None
        self._stride = _SHORTEST
        self._ids: Ints | None = None
        """Our index of each name of the batch being fed, or -1."""

    def add(self, names: Iterable[str]) -> None:
        self.pool.add(names)
        self.demand.grow(len(self.pool.names))

    def board(self, known: int | None = None) -> Board:
        return self.pool.board(self.demand.demand(known), self.demand.noise)

    def settle(self, reason: Reason) -> None:
        """Meet the limits and then the bound, after anything about them has changed."""
        self.pool.limits_changed()
        self.pool.meet_limits(self.board(), self.now, reason)
        self._decide(self.now)
        self.settled = True

    def feed(self, requests: Requests, names: Sequence[str]) -> None:
        """Count requests in order. Their `nodes` are indexes into `names`."""
        self._ids = self._look_up(names)
        for unknown in (self._ids < 0).nonzero()[0].tolist():
            check_name(names[unknown])
        if not self.settled:
            self.settle("limit")
        rule = self.pool.rule
        if not rule.clocked or (requests.times is None and self.now is None):
            requests.clock = requests.times
            self._admit(self._dated(requests), names)
            return
        requests = self._dated(self._clocked(requests))
        clock, start = requests.clock, 0
        assert clock is not None
        while start < len(clock):
            now = int(clock[start])
            if now == NO_TIME:
                until = now + 1
            else:
                self._wake(now)
                until = self._next_edge()
            end = int(clock.searchsorted(until))
            self._admit(requests[start:end], names)
            start = end

    def advance(self, time: int) -> None:
        """Let time pass: requests end, stays run out, and slots close, each at its own time."""
        if self.now is None or time < self.now:
            return
        demand = self.demand
        while isinstance(demand, Timed):
            edge = self._next_edge()
            if isinstance(demand, InFlight):
                times, nodes, weights = demand.take_ends(min(edge, time))
                self._count(nodes, weights, times, np.zeros(len(nodes), bool))
            if edge > time:
                break
            self._end_stays(edge - 1)
            self.pool.release(edge)
            self.now = edge
            self._turn(demand, edge // demand.width)
        self._end_stays(time)
        self.now = time

    def next_event(self) -> int:
        """When the fleet next decides by itself, if no request comes or ends."""
        return min(self._next_edge(), self._next_release())

    def _next_edge(self) -> int:
        demand = self.demand
        return (
            demand.next_edge() if isinstance(demand, Timed) and demand.born is not None else _NEVER
        )

    def _next_release(self) -> int:
        stays = self.pool.controls.stays
        return int(stays[0][0]) if stays else _NEVER

    def _end_stays(self, until: int, known: int | None = None) -> None:
        while (time := self._next_release()) <= until:
            self.pool.release(time)
            self._decide(time, known)

    def _wake(self, time: int) -> None:
        """Bring the clock to a request's time, and open its slot."""
        self.advance(time)
        self.now = time
        if isinstance(demand := self.demand, Timed):
            slot = time // demand.width
            if demand.born is None:
                demand.born, demand.slot = time, slot
                demand.seen[:] = slot
            elif slot > demand.slot:  # a silence has spaced the edges out
                self._turn(demand, slot)
            demand.silent = 0

    def _turn(self, demand: Timed, slot: int) -> None:
        """A slot's edge: recompute the demand, forget idle nodes, and decide."""
        pool, rule = self.pool, self.pool.rule
        sweep = slot // _FORGET_EVERY > demand.slot // _FORGET_EVERY
        leads = {
            pool.index[name]: node.move_time_ms
            for name, node in rule.nodes.items()
            if node.move_time_ms != rule.move_time_ms
        }
        demand.turn(slot, rule.move_time_ms, leads)
        if sweep and len(idle := demand.idle()):
            kept = np.ones(len(pool.x), bool)
            kept[idle] = pool.x[idle] > 0
            kept[[pool.index[name] for name in pool.needed()]] = True
            if not kept.all():
                pool.keep(kept.nonzero()[0])
                demand.keep(kept.nonzero()[0])
                self._ids = None
        assert demand.born is not None
        self._decide(self.now, spend=slot * demand.width - demand.born >= rule.interval_ms)

    def _clocked(self, requests: Requests) -> Requests:
        """Give each request the latest time seen so far. One with no time takes that as its own."""
        times = np.full(len(requests), NO_TIME) if requests.times is None else requests.times
        start = NO_TIME if self.now is None else self.now
        if len(times) and times[0] >= start and (times[1:] >= times[:-1]).all():
            requests.times = requests.clock = times
        else:
            requests.clock = np.maximum.accumulate(np.maximum(times, start))
            requests.times = np.where(times == NO_TIME, requests.clock, times)
        return requests

    def _dated(self, requests: Requests) -> Requests:
        """Leave out the requests that need a time and came before the fleet knew any."""
        clock, durations = requests.clock, requests.durations
        if not len(requests) or (clock is not None and clock[0] != NO_TIME):
            return requests
        undated = np.ones(len(requests), bool) if clock is None else clock == NO_TIME
        if self.pool.rule.needs_time:
            return self._without(requests, undated, "missing_time")
        if durations is not None:
            return self._without(requests, undated & (durations >= 0), "missing_time")
        return requests

    def _admit(self, requests: Requests, names: Sequence[str]) -> None:
        """Count requests between which the clock has nothing to do."""
        demand, clock = self.demand, requests.clock
        if not len(requests):
            return
        last = NO_TIME if clock is None else int(clock[-1])
        late = requests.times is not clock
        if late and isinstance(demand, Timed):
            requests = self._without(requests, demand.too_late(requests), "late")
        known = len(self.pool.names)
        requests = self._identify(requests, names)
        nodes, weights, times = requests.nodes, requests.weights, requests.clock
        begins = None
        if isinstance(demand, Timed):
            demand.weigh(len(nodes), weights)
        if isinstance(demand, InFlight) and times is not None:
            nodes, weights, times, begins = demand.with_ends(requests, last)
        elif isinstance(demand, Rate) and late:
            weights = demand.backdate(requests)
        self._count(nodes, weights, times, begins, known)
        self.now = self._latest(clock)
        self._end_stays(last)  # in case the last requests were not counted

    def _latest(self, times: Ints | None) -> int | None:
        """The last of these times, or where none has one, the fleet's own."""
        if times is not None and times[-1] == NO_TIME:
            times = times[times != NO_TIME]
        return int(times[-1]) if times is not None and len(times) else self.now

    def _identify(self, requests: Requests, names: Sequence[str]) -> Requests:
        """Put our own indexes in place of the batch's. New nodes are numbered as they appear."""
        if self._ids is None:
            self._ids = self._look_up(names)
        ids = self._ids.take(requests.nodes)
        if len(ids) and ids.min() < 0:
            unknown = in_order_of_appearance(requests.nodes, self._ids < 0)
            new = [names[i] for i in unknown.tolist()]
            room = max(MAX_NODES - len(self.pool.names), 0)
            self.add([name for name in dict.fromkeys(new) if name not in self.pool.index][:room])
            self._ids[unknown] = self._look_up(new)
            ids = self._ids.take(requests.nodes)
            requests.nodes = ids
            return self._without(requests, ids < 0, "too_many_nodes")
        requests.nodes = ids
        return requests

    def _look_up(self, names: Sequence[str]) -> Ints:
        return np.fromiter(map(self.pool.index.get, names, repeat(-1)), np.int64, len(names))

    def _without(self, requests: Requests, bad: NDArray[np.bool_], reason: str) -> Requests:
        if not (count := int(np.count_nonzero(bad))):
            return requests
        self.rejected[reason] = self.rejected.get(reason, 0) + count
        return requests[~bad]

    def _count(
        self,
        nodes: Ints,
        weights: Floats | None,
        times: Ints | None,
        begins: NDArray[np.bool_] | None = None,
        known: int | None = None,
    ) -> None:
        """Take steps in order, and decide after each one that the screen cannot vouch for.

        `begins` marks the steps that are requests. Nodes from the index `known` on are new, and
        take no part in a decision before their first step.
        """
        pool, demand = self.pool, self.demand
        known = len(pool.names) if known is None else known
        longest = _LONGEST if weights is None or not isinstance(demand, InFlight) else _SHORT
        start = 0
        while start < len(nodes):
            end = min(start + min(self._stride, longest), len(nodes))
            if pool.controls.stays and times is not None:
                self._end_stays(int(times[start]), known)
                end = min(end, int(times.searchsorted(self._next_release())))
            part, amounts = nodes[start:end], None if weights is None else weights[start:end]
            screen = None if pool.controls.paused else self._ready_screen(known)
            if len(part) > _SHORT:
                taken, doubt = self._take_whole(screen, part, amounts), False
            else:
                taken, doubt = self._take_in_order(screen, part, amounts)
            end = start + taken
            pool.requests += taken if begins is None else int(begins[start:end].sum())
            if taken and known < len(pool.names):
                known = max(known, int(part[:taken].max()) + 1)
            if doubt:
                self._decide(self._latest(None if times is None else times[:end]), known)
            start = end

    def _take_whole(self, screen: Screen | None, nodes: Ints, weights: Floats | None) -> int:
        """Count all of these steps if the bound holds whatever their order, and otherwise none."""
        demand, used = self.demand, 0.0
        counts = demand.totals(nodes, weights)
        if screen:
            touched = counts != demand.count
            if weights is not None:
                touched[nodes] = True  # even a request of weight 0 makes its node known
            changed = touched.nonzero()[0]
            used = screen.try_growth(changed, demand.level(counts[changed], changed))
        # Aim a little short of where the slack would run out at this pace.
        left = 1 if used > 1 else 1 - used
        self._stride = max(int(len(nodes) * min(0.8 * left / (used + 1e-9), 8)), _SHORT)
        if used > 1:
            return 0
        demand.count = counts
        return len(nodes)

    def _take_in_order(
        self, screen: Screen | None, nodes: Ints, weights: Floats | None
    ) -> tuple[int, bool]:
        """Count steps up to the first in doubt. Tells how many, and whether there was one."""
        demand = self.demand
        counts, earlier = demand.running(nodes, weights)
        doubt = screen.first_doubt(nodes, demand.level(counts, nodes), earlier) if screen else None
        taken = len(nodes) if doubt is None else doubt + 1
        demand.count[nodes[:taken]] = counts[:taken]  # of repeated nodes, the last one stays
        if doubt is None:
            self._stride = max(self._stride, 2 * taken)
        else:
            self._stride = max(len(nodes) // 2 + taken, _SHORTEST)
        return taken, doubt is not None

    def _ready_screen(self, known: int) -> Screen:
        pool = self.pool
        if self._screen is None:
            board = self.board(known)
            self._screen = Screen(pool.rule, board, Optimum(board))
        self._screen.cover(pool.terms(self.demand.noise))
        return self._screen

    def _decide(self, time: int | None, known: int | None = None, spend: bool = False) -> None:
        board = self.board(known)
        optimum = self.pool.keep_bound(board, time, spend)
        self._screen = Screen(self.pool.rule, board, optimum) if optimum else None

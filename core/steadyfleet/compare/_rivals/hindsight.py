"""Yardsticks that know what is coming: the best fixed placement, and the clairvoyant."""

import numpy as np

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet.compare._ledger import Score, score
from steadyfleet.compare._policy import Change, Outlook, Period, Policy, Pool, changes_to, totals
from steadyfleet.compare._rivals.exchange import exchange

MAX_KEPT_DEMANDS = 1 << 21
"""How many (node, interval) demands are kept to find the best fixed placement's worst gap."""
_OUTLOOK_OVERHEAD = 32
_LOOSE_CELLS = 1 << 14
MAX_BLOCK = 256
"""The most intervals that the clairvoyant plans at once."""


class BestFixed:
    """The one placement that would have left least unserved. Its servers are there from the start.

    An interval that brings a node a requests keeps ⌊a / capacity⌋ servers full and one more partly
    so. Counting intervals by node and by that number gives the unserved of every placement.
    """

    name = "best-fixed"

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._cells = np.zeros(0, np.int64)
        self._counts: Floats = np.zeros(0)
        self._sums: Floats = np.zeros(0)
        """For each (node, full servers): how many intervals, and their arrivals."""
        self._loose: list[tuple[Ints, Floats]] = []
        self._loose_size = 0
        self._outlooks: list[Outlook] = []
        self._kept = 0

    def add(self, period: Period) -> None:
        self._loose.append((period._busy, period._loads))
        self._loose_size += len(period._busy) + 16
        if self._loose_size > max(_LOOSE_CELLS, len(self._cells)):
            self._gather()
        self._outlooks.append(period._outlook)
        self._kept += period._outlook.size + _OUTLOOK_OVERHEAD
        if self._kept > MAX_KEPT_DEMANDS and len(self._outlooks) > 1:
            # The placement is not known until the end. Keep the instants that are worst for the
            # best one so far: past this point the gap reported is a real one, if not the largest.
            servers = self._solve()[0]
            self._outlooks.sort(key=lambda outlook: -outlook.gap(servers))
            del self._outlooks[(len(self._outlooks) + 1) // 2 :]
            self._kept = sum(o.size + _OUTLOOK_OVERHEAD for o in self._outlooks)

    def score(self, arrivals: Floats) -> Score:
        servers, unserved = self._solve()
        gap = max((outlook.gap(servers) for outlook in self._outlooks), default=0.0)
        return score(self.name, 0, unserved, arrivals, gap)

    def _gather(self) -> None:
        if not self._loose:
            return
        pool = self._pool
        nodes, loads = (np.concatenate(part) for part in zip(*self._loose, strict=True))
        full = np.minimum(loads // pool.capacity[nodes], pool.servers).astype(np.int64)
        cells = np.concatenate((self._cells, nodes * (pool.servers + 1) + full))
        self._cells, where = np.unique(cells, return_inverse=True)
        self._counts = totals(where, np.concatenate((self._counts, np.ones(len(nodes)))))
        self._sums = totals(where, np.concatenate((self._sums, loads)))
        self._loose, self._loose_size = [], 0

    def _solve(self) -> tuple[Ints, Floats]:
        self._gather()
        pool, width = self._pool, self._pool.servers + 1
        counts, sums = (np.concatenate(([0.0], a.cumsum())) for a in (self._counts, self._sums))

        def unserved(nodes: Ints, servers: Ints) -> Floats:
            first = self._cells.searchsorted(nodes * width + servers)
            end = self._cells.searchsorted((nodes + 1) * width)
            served = (counts[end] - counts[first]) * pool.capacity[nodes] * servers
            short: Floats = np.maximum(sums[end] - sums[first] - served, 0.0)
            return short

        reserve = pool.servers - int(pool.least.sum())
        servers = exchange(pool.least, reserve, pool.least, pool.most, unserved)
        return servers, unserved(np.arange(len(servers)), servers)


class Clairvoyant(Policy):
    """Knows each interval in advance, and makes the fewest moves that serve most of it.

    It pays for moves like any other. Where a move takes over a quarter of an interval, it plans
    for a block of intervals four moves long, since nothing would pay off within one.
    """

    name = "clairvoyant"

    def __init__(self) -> None:
        self._block: list[Period] = []
        self._free_from: int | None = None
        """The end of the last block. Servers may leave in the silence after it."""

    def plan_for(self, interval: int, move_time: int) -> None:
        """Set the length of a block, from the longest move time."""
        self._length = interval * min(MAX_BLOCK, max(1, -(-4 * move_time // interval)))
        self._lead = min(move_time, self._length)
        self._foresight = self._length + self._lead

    def decide(self, period: Period, servers: Ints) -> list[Change]:
        block, pool = self._block, period.pool
        if self._free_from is None:
            self._free_from = period.start
        if len(period._busy):
            block.append(period)
        if not block or not (period.last or period.end >= block[0].start + self._length):
            return []
        time = max(self._free_from, block[0].start - self._lead)
        loads = np.array([padded(each.arrivals, len(servers)) for each in block])
        ends = np.array([[each._scored_end] for each in block])
        ready = np.clip((ends - time - pool.move_time) / pool.interval, 0.0, 1.0)

        def unserved(nodes: Ints, counts: Ints) -> Floats:
            coming = np.maximum(counts - servers[nodes], 0)
            serving = counts - coming + coming * ready[:, nodes]
            short = np.maximum(loads[:, nodes] - pool.capacity[nodes] * serving, 0.0)
            total: Floats = short.sum(axis=0)
            return total

        reserve = pool.servers - int(servers.sum())
        after = exchange(servers, reserve, pool.least, pool.most, unserved)
        self._block, self._free_from = [], block[-1]._scored_end
        return changes_to(time, pool.names, servers, after)

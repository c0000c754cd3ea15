"""The score: what a placement that changes over time leaves unserved."""

import heapq
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet.compare._policy import Period, Pool


@dataclass(frozen=True, slots=True)
class Score:
    """How one policy did after the warm-up."""

    name: str
    moves: int
    unserved: float
    """Σ max(0, arrivals − capacity · servers) / Σ arrivals, over nodes and intervals."""
    starved: int
    """How many nodes had most of their requests unserved."""
    worst_gap: float
    """The largest S − S* at an interval's end, by the fleet's own cost and demand."""


def score(name: str, moves: int, unserved: Floats, arrivals: Floats, gap: float) -> Score:
    """Sum up a policy, from what each node was sent and left unserved."""
    total = float(arrivals.sum())
    share = min(1.0, float(unserved.sum()) / total) if total else 0.0
    return Score(name, moves, share, int(starving(unserved, arrivals).sum()), gap)


def starving(unserved: Floats, arrivals: Floats) -> NDArray[np.bool_]:
    return 2 * unserved > arrivals * (1 + 1e-9)


class Ledger:
    """One policy's servers over time. Changes come in time order, ahead of the periods."""

    def __init__(self, pool: Pool, start: Ints) -> None:
        self._pool = pool
        self.latest = start.copy()
        """Each node's servers after every change so far."""
        self.total = self.peak = int(start.sum())
        self.moves = 0
        self.worst_gap = 0.0
        self.unserved = np.zeros(len(start))
        self.held = start.copy()
        """Each node's servers at the end of the last period scored, on their way or not."""
        self._ready = start.astype(np.float64)
        self._changes: deque[tuple[int, int, int]] = deque()
        self._steps: list[tuple[int, int, int]] = []
        """A heap of (time, node, how many more serve from then on)."""
        self._coming: dict[int, deque[list[int]]] = {}
        """For each node, the [time, count] of arrivals that may still be ahead."""

    def grow(self) -> None:
        """Make room for the pool's new nodes."""
        size = len(self._pool.names)
        if size > len(self.latest):
            self.latest, self.held = padded(self.latest, size), padded(self.held, size)
            self.unserved, self._ready = padded(self.unserved, size), padded(self._ready, size)

    def change(self, time: int, node: int, servers: int, counted: bool) -> None:
        """From `time` on, the node has this many servers. Each one that it gains is a move."""
        more = servers - self.latest.item(node)
        if not more:
            return
        self.latest[node] = servers
        self.total += more
        self._changes.append((time, node, more))
        if more > 0 and counted:
            self.moves += more

    def close(self, period: Period, scored: bool) -> Floats:
        """Go to the period's end. Returns what was unserved at each of its busy nodes."""
        start, end, ready = period.start, period._scored_end, self._ready
        changes, steps = self._changes, self._steps
        while changes and changes[0][0] <= end:
            self._schedule(*changes.popleft())
        mean = ready.copy() if steps and steps[0][0] < end else ready
        while steps and steps[0][0] < end:
            time, node, more = heapq.heappop(steps)
            ready[node] += more
            mean[node] += more * (end - max(time, start)) / (end - start)
        busy = period._busy
        short: Floats = np.maximum(period._loads - period._rates * mean[busy], 0.0)
        if scored:
            self.unserved[busy] += short
            self.worst_gap = max(self.worst_gap, period._outlook.gap(self.held))
        return short

    def _schedule(self, time: int, node: int, more: int) -> None:
        self.held[node] += more
        delay = self._pool.move_time.item(node)
        if delay:
            coming = self._coming.setdefault(node, deque())
            while coming and coming[0][0] <= time:
                coming.popleft()
            if more > 0:
                time += delay
                coming.append([time, more])
            # A node gives up the servers that are furthest from serving before those that serve.
            while more < 0 and coming:
                last = coming[-1]
                withdrawn = min(-more, last[1])
                heapq.heappush(self._steps, (last[0], node, -withdrawn))
                more += withdrawn
                last[1] -= withdrawn
                if not last[1]:
                    coming.pop()
        if more:
            heapq.heappush(self._steps, (time, node, more))

"""Has the fleet hold a node whose next replica finds no host. Time is passed in.

The fleet itself holds a node whose replica never becomes ready, but it must wait for two start
times to know. The scheduler's refusal is known at once. Both try again with one replica, since
trying with all that the node wants would stop as many replicas of the others each time.
"""

import logging
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from steadyfleet_pipeline.apply.desired import PlacementSource
from steadyfleet_pipeline.apply.workloads import Workload

log = logging.getLogger(__name__)

FIRST_HOLD_FACTOR = 4
"""A node's first hold lasts this many schedule timeouts. Each further hold is twice as long."""
MAX_HOLD_S = 1800.0
MARGIN_S = 60.0
"""The fleet keeps a hold for this much longer, so that it lasts until the trial replaces it."""


@dataclass(slots=True)
class _Hold:
    servers: int
    seconds: float
    pool: int
    """The smallest that the pool has been since the hold began."""
    trial_at: float
    """When the node may have one more server. Infinite from then on."""


class Holds:
    def __init__(
        self,
        source: PlacementSource,
        timeout: float,
        counts: Counter[str],
        clock: Callable[[], float],
    ) -> None:
        self._source, self._timeout, self._counts, self._clock = source, timeout, counts, clock
        self._holds: dict[str, _Hold] = {}
        self.stuck_since: dict[str, float] = {}

    def due(
        self, limits: Mapping[str, int], workloads: Sequence[Workload], pool: int
    ) -> list[Callable[[], Awaitable[None]]]:
        """The commands to send now. `limits` has how many servers each stuck node can have."""
        now, nodes = self._clock(), {each.node for each in workloads}
        self.stuck_since = {node: self.stuck_since.get(node, now) for node in limits}
        self._holds = {node: hold for node, hold in self._holds.items() if node in nodes}
        commands: list[Callable[[], Awaitable[None]]] = []
        for each in workloads:
            if now - self.stuck_since.get(each.node, now) >= self._timeout:
                commands.append(partial(self._begin, each, limits[each.node], pool))
            elif hold := self._holds.get(each.node):
                hold.pool = min(hold.pool, pool)
                if pool > hold.pool or (hold.trial_at == math.inf and each.ready > hold.servers):
                    commands.append(partial(self._end, each.node, hold))
                elif now >= hold.trial_at:
                    commands.append(partial(self._try_one, each.node, hold))
        return commands

    async def _begin(self, workload: Workload, servers: int, pool: int) -> None:
        first, last = FIRST_HOLD_FACTOR * self._timeout, self._holds.get(workload.node)
        seconds = max(first, min(2 * last.seconds, MAX_HOLD_S)) if last else first
        await self._source.hold(workload.node, servers, seconds + MARGIN_S)
        self._holds[workload.node] = _Hold(servers, seconds, pool, self._clock() + seconds)
        self.stuck_since.pop(workload.node, None)
        self._counts["holds"] += 1
        reason = workload.scheduler_message.rstrip(".") or "no host has room, or can be given room"
        log.warning(
            f"{workload.name}: only {servers} replicas can be scheduled: {reason}. The fleet gives"
            f" its other units to other nodes, and tries again with one in {seconds:g} s."
        )

    async def _try_one(self, node: str, hold: _Hold) -> None:
        if self._is_in_effect(node, hold):
            await self._source.hold(node, hold.servers + 1, MAX_HOLD_S)
        hold.trial_at = math.inf

    async def _end(self, node: str, hold: _Hold) -> None:
        if self._is_in_effect(node, hold):
            await self._source.unhold(node)
            log.info(f"{node} is no longer held, since there is room for it.")
        self._holds.pop(node, None)

    def _is_in_effect(self, node: str, hold: _Hold) -> bool:
        """An operator may have ended our hold, or have replaced it with another."""
        held = self._source.desired.held if self._source.desired else {}
        return held.get(node) == hold.servers + (hold.trial_at == math.inf)

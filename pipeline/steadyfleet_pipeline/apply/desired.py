"""What `apply` reads from a fleet and what it tells the fleet, both through Kafka."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from steadyfleet_pipeline.apply.lock import GroupLock
from steadyfleet_pipeline.apply.workloads import NO_GOAL, PlacementGoal
from steadyfleet_pipeline.live.client import Client
from steadyfleet_pipeline.live.records import Head, WorkloadSettings

RECENT_MOVES = 1000


@dataclass(frozen=True, slots=True)
class DesiredState:
    """What the fleet's latest head record asks for."""

    goal: PlacementGoal
    paused: bool = False
    restricted: frozenset[str] | None = None
    """The nodes that may hold servers. None until `apply` has gone live with this fleet."""
    pauses: int = 0
    """How many pauses have been seen, so that a pause between two rounds is noticed too."""
    pool: int | None = None
    """The last report of the pool's size that the fleet has."""
    held: Mapping[str, int] = field(default_factory=dict)


class PlacementSource:
    """Follows a fleet's head records, and sends it commands. Each command raises Failure."""

    def __init__(
        self, client: Client, fleet: str, lock: GroupLock, on_change: Callable[[], None]
    ) -> None:
        self._client, self._fleet, self.lock, self._on_change = client, fleet, lock, on_change
        self.desired: DesiredState | None = None
        """None while there is no placement."""
        self._wakes = 0

    def update(self, head: Head | None) -> None:
        if head is None:
            return
        before = self.desired or DesiredState(NO_GOAL)
        # A head counts moves by reason but does not list them. For each new wake move, one node
        # that had no server is taken to be woken. The wake moves in the first head are not new.
        wakes = head.moves_by_reason.get("wake", 0)
        placed = frozenset(node for node, servers in head.placement.items() if servers)
        new = sorted((head.placement[n], n) for n in placed if not before.goal.servers_for(n))
        count = max(0, wakes - self._wakes) if self.desired else 0
        woken = before.goal.woken & placed | {node for _, node in new[:count]}
        self._wakes = wakes
        annotated = set(head.workloads.aliases)
        self.desired = DesiredState(
            PlacementGoal(
                head.servers,
                head.placement,
                pinned_or_drained=frozenset([*head.drained, *head.pinned]),
                woken=woken,
                settings_of=functools.cache(head.node),
                aliases={alias: n for alias, n in head.aliases.items() if alias not in annotated},
                workloads=head.workloads,
                is_live=head.restricted is not None,
            ),
            head.paused,
            restricted=None if head.restricted is None else frozenset(head.restricted),
            pauses=before.pauses + (head.paused and not before.paused),
            pool=head.pool,
            held=head.held,
        )
        if self.desired != before:
            self._on_change()

    async def follow(self) -> None:
        async for head in self._client.follow(self._fleet):
            self.update(head)

    async def restrict(self, nodes: Sequence[str], running: Mapping[str, int] | None) -> None:
        """Allow servers only at `nodes`, and adopt `running` as the placement."""
        await self._client.command(self._fleet, "restrict", names=list(nodes), placement=running)

    async def latest_moves(self) -> Sequence[Mapping[str, Any]]:
        return await self._client.moves(self._fleet, RECENT_MOVES)

    async def report_settings(self, settings: Mapping[str, WorkloadSettings]) -> None:
        await self._client.command(self._fleet, "workloads", workloads=dict(settings))

    async def report_pool(self, units: int) -> None:
        await self._client.command(self._fleet, "pool", pool=units)

    async def report_ready(self, ready: Mapping[str, int]) -> None:
        await self._client.report_ready(self._fleet, ready)

    async def hold(self, node: str, servers: int, seconds: float) -> None:
        duration = max(1, round(seconds * 1000))
        await self._client.command(self._fleet, "hold", node=node, count=servers, duration=duration)

    async def unhold(self, node: str) -> None:
        await self._client.command(self._fleet, "unhold", node=node)

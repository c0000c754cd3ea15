"""Asks a worker what going live would do.

A fleet that goes live adopts the running replicas and moves on from those. That can end far from
the placement that it has reached in a dry run, which began with no replica.
"""

import time
from collections.abc import Callable, Mapping, Sequence

from steadyfleet_pipeline.apply.workloads import PlacementGoal, Workload
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.client import Client

ANSWER_S = 10.0
REFRESH_S = 60.0
"""The demand can change the answer while the placement stays the same."""


class AdoptionPreview:
    """The worker copies the fleet for each answer, so a new placement waits for `gap` seconds."""

    def __init__(
        self, client: Client, fleet: str, gap: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._client, self._fleet, self._gap, self._clock = client, fleet, gap, clock
        self._running: Mapping[str, int] | None = None
        self._goal: PlacementGoal | None = None
        self._answer: Mapping[str, int] | None = None
        self._asked_at = 0.0

    async def placement(
        self, goal: PlacementGoal, workloads: Sequence[Workload]
    ) -> Mapping[str, int] | None:
        """The placement just after going live. None if no worker answers, or if it refuses."""
        running = {each.node: each.requested for each in workloads}
        age_limit = REFRESH_S if goal == self._goal else self._gap
        if running != self._running or self._clock() - self._asked_at >= age_limit:
            self._answer = await self._ask(goal, running)
            self._running, self._goal, self._asked_at = running, goal, self._clock()
        return self._answer

    async def _ask(self, goal: PlacementGoal, running: dict[str, int]) -> dict[str, int] | None:
        try:
            reply = await self._client.command(
                self._fleet,
                "restrict",
                ANSWER_S,
                names=sorted(running),
                placement={node: count for node, count in running.items() if count},
                dry_run=True,
            )
        except Failure:
            return None
        changed = {node: after for node, (_, after) in reply.changed.items()}
        return {**goal.placement, **changed}

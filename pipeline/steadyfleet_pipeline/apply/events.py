"""Tells a workload's owner why it was scaled, and which of its settings have no effect.

Events are written in the background, so no move waits for one, or fails with one.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any

from steadyfleet_pipeline.apply.desired import PlacementSource
from steadyfleet_pipeline.apply.targets.base import Event
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.errors import Failure

log = logging.getLogger(__name__)

MAX_WAITING = 1000
"""Beyond this many, the oldest are dropped."""
REPEAT_S = 600.0
"""Kubernetes deletes an Event after an hour, so a warning that still holds is written again."""
CLOSE_WAIT_S = 5.0


class EventWriter:
    def __init__(
        self,
        source: PlacementSource,
        post: Callable[[Event], Awaitable[None]] | None,
        clock: Callable[[], float],
    ) -> None:
        """With no `post`, the target has no events."""
        self._source, self._post, self._clock = source, post, clock
        self._waiting: deque[Event | tuple[ScaleStep, str]] = deque(maxlen=MAX_WAITING)
        self._task: asyncio.Task[None] | None = None
        self._warned_at: dict[Event, float] = {}
        self._reached: dict[str, int] = {}
        """The placement of each node that has had that many replicas since it last changed."""

    def see(self, goal: PlacementGoal, workloads: Sequence[Workload]) -> None:
        self._reached = {
            each.node: placed
            for each in workloads
            if (placed := goal.servers_for(each.node))
            in (each.requested, self._reached.get(each.node))
        }

    def own_reason(self, step: ScaleStep) -> str:
        """Why a step is taken, unless that is a move of the fleet. Ask before it is taken."""
        if step.temporary:
            return "Replicas start again on other hosts, to clear a host or to replace lost ones."
        if (placed := self._reached.get(step.workload.node)) is None:
            return ""
        who = step.workload.scaled_by
        return f"It returns to its placement of {placed}{who and f', which {who} had changed'}."

    def scaled(self, step: ScaleStep, own_reason: str) -> None:
        self._add([(step, own_reason)])

    def warn(self, problems: Iterable[tuple[str, str]]) -> None:
        """Take all present problems, each with the name of its workload."""
        now, before = self._clock(), self._warned_at
        recent = {event: at for event, at in before.items() if now - at < REPEAT_S}
        events = [Event(name, "SettingRefused", text, is_warning=True) for name, text in problems]
        self._warned_at = {event: recent.get(event, now) for event in events}
        self._add([event for event in events if event not in recent])

    def _add(self, items: Sequence[Event | tuple[ScaleStep, str]]) -> None:
        if self._post and items:
            self._waiting.extend(items)
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._write(self._post))

    async def _write(self, post: Callable[[Event], Awaitable[None]]) -> None:
        while items := [self._waiting.popleft() for _ in range(len(self._waiting))]:
            moves = await self._moves() if any(isinstance(it, tuple) for it in items) else []
            failures = []
            for item in items:
                try:
                    await post(item if isinstance(item, Event) else _scaling(*item, moves))
                except Failure as failure:
                    failures.append(failure)
            if failures:
                log.warning(f"{len(failures)} of the Events were not written: {failures[0]}")

    async def _moves(self) -> Sequence[Mapping[str, Any]]:
        try:
            return await self._source.latest_moves()
        except Failure as failure:
            log.warning(f"Events lack their reasons, since the moves cannot be read: {failure}")
            return []

    async def close(self) -> None:
        if self._task:
            await asyncio.wait([self._task], timeout=CLOSE_WAIT_S)
            self._task.cancel()


def _scaling(step: ScaleStep, own_reason: str, moves: Sequence[Mapping[str, Any]]) -> Event:
    workload = step.workload
    reason, side = ("ScaledUp", "to") if step.change > 0 else ("ScaledDown", "from")
    explanations = (each.get("explanation") for each in moves[::-1] if each[side] == workload.node)
    why = own_reason or next(explanations, "") or "It follows the fleet's placement."
    return Event(
        workload.name, reason, f"Scaled from {workload.requested} to {step.servers}. {why}"
    )

"""Notices when another program keeps undoing our changes to a workload. Time is passed in.

Such a workload is contested. Scaling it again would only restart replicas, so `apply` leaves it
alone until the user has dealt with the other program. None of this outlasts a restart.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload

log = logging.getLogger(__name__)

MAX_UNDONE = 3
"""A workload is contested once this many of our changes were undone within the target's window."""


@dataclass(slots=True)
class _WorkloadDrift:
    written: int | None = None
    """The count that our last call set, while that call is known to be the latest change."""
    undone_at: list[float] = field(default_factory=list)


class DriftDetector:
    def __init__(self, counts: Counter[str]) -> None:
        self._by_name: dict[str, _WorkloadDrift] = {}
        self._counts = counts

    def call_started(self, step: ScaleStep) -> None:
        """A call that is open or has failed may change the count at any time, which is no drift."""
        self._by_name.setdefault(step.workload.name, _WorkloadDrift()).written = None

    def call_succeeded(self, step: ScaleStep) -> None:
        """Call this before an observation, never during one."""
        self._by_name.setdefault(step.workload.name, _WorkloadDrift()).written = step.servers

    def review(
        self, goal: PlacementGoal, workloads: Sequence[Workload], now: float, window: float
    ) -> None:
        """Log the workloads whose count was changed by others since we last set it.

        A workload on hold may be scaled by hand, so what is known of it is forgotten.
        """
        scalable = {each.name: each for each in workloads if not each.on_hold}
        self._by_name = {name: d for name, d in self._by_name.items() if name in scalable}
        for name, drift in self._by_name.items():
            workload = scalable[name]
            if drift.written in (None, workload.requested):
                continue
            drift.written = None
            if workload.requested != goal.servers_for(workload.node):
                drift.undone_at = [*(at for at in drift.undone_at if now - at <= window), now]
                self._counts["undone"] += 1
                self._log(workload, window)

    def _log(self, workload: Workload, window: float) -> None:
        who = workload.scaled_by or "another program"
        event = f"{workload.name}: {who} set it to {workload.requested} after we had scaled it."
        if not self.is_contested(workload):
            log.warning(event)
            return
        log.error(
            f"{event} That has happened {MAX_UNDONE} times within {window / 60:g} minutes, so"
            " apply no longer scales it. Stop that program from setting the count, and then"
            " run `steadyfleet ctl pause` and `steadyfleet ctl resume`, or restart apply."
        )

    def is_contested(self, workload: Workload) -> bool:
        drift = self._by_name.get(workload.name)
        return drift is not None and len(drift.undone_at) >= MAX_UNDONE

    @property
    def contested(self) -> int:
        """How many workloads are contested."""
        return sum(len(drift.undone_at) >= MAX_UNDONE for drift in self._by_name.values())

    def reset(self) -> None:
        self._by_name.clear()

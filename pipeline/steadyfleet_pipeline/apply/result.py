"""What one round found, for the log, the metrics and `--once`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from steadyfleet_pipeline.apply.packing.layout import Layout
from steadyfleet_pipeline.apply.workloads import NO_GOAL, PlacementGoal, Workload


class ApplyState(StrEnum):
    WAITING = "waiting"
    DRY_RUN = "dry_run"
    STANDBY = "standby"
    PAUSED = "paused"
    LIVE = "live"
    BLOCKED = "blocked"


@dataclass(frozen=True, slots=True)
class RoundResult:
    state: ApplyState
    reason: str = ""
    goal: PlacementGoal = NO_GOAL
    workloads: Sequence[Workload] = ()
    warnings: Sequence[str] = ()
    active: bool = False
    """True if a call is open or waits for a retry, or a move or a report is under way."""
    stalled_seconds: float = 0.0
    contested: int = 0
    """How many workloads are left alone because another program keeps undoing our changes."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """Since the start: `grown`, `shrunk`, `failures`, `timeouts`, `undone` and `holds`."""
    layout: Layout | None = None
    """In a dry run, the hosts and what runs on them."""
    untold: Sequence[str] = ()
    """In a dry run, the settings of workloads that the fleet does not have."""
    unreported: bool = False
    """The fleet has yet to be told of a change in the ready servers."""

"""What the stages tell of themselves, and the health that follows from it.

The event loop writes and the HTTP thread reads. So a dict here is replaced, never changed.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from prometheus_client import Histogram

from steadyfleet_pipeline.live.records import Report

_LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


@dataclass(slots=True)
class Stage:
    progress: float = field(default_factory=time.monotonic)
    """When it last got work done, or saw from a fresh answer that there was none."""
    waiting: str | None = "is starting"
    """Why it is not ready."""
    restarts: int = 0
    in_hand: int = 0
    """Folds and commits that are under way."""

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        self.in_hand += 1
        try:
            yield
        finally:
            self.in_hand -= 1


@dataclass(frozen=True, slots=True)
class ShardVitals:
    reports: dict[str, Report]
    lag: int
    held: int
    snapshot_at: float | None
    snapshot_bytes: int


class Vitals:
    def __init__(self, stall_seconds: float) -> None:
        self.intake, self.placer = Stage(), Stage()
        self.stages = {"intake": self.intake, "placer": self.placer}
        self.broker_up = True
        self.settings_taken = False
        self.input_lag: dict[tuple[str, int], int] = {}
        self.shards: dict[int, ShardVitals] = {}
        self.lost_records = 0
        self.uncopied_records = 0
        self.latency = Histogram(
            "steadyfleet_decision_latency_seconds",
            "From reading a request to the commit of the move that it caused.",
            buckets=_LATENCY_BUCKETS,
            registry=None,
        )
        self._stall_seconds = stall_seconds
        self._excused = dict.fromkeys(self.stages, time.monotonic())

    def reports(self) -> dict[str, Report]:
        """The fleets that this worker owns."""
        return {name: r for shard in self.shards.values() for name, r in shard.reports.items()}

    def excuse(self, *stages: str) -> None:
        """These stages are waiting for something that a restart of this worker would not mend."""
        for stage in stages:
            self._excused[stage] = time.monotonic()

    def unhealthy(self) -> str | None:
        for name, stage in self.stages.items():
            idle = time.monotonic() - max(stage.progress, self._excused[name])
            if idle > self._stall_seconds:
                return f"stalled: {name} has made no progress for {idle:.0f} s"
        return None

    def unready(self) -> str | None:
        if not self.broker_up:
            return "the broker is away"
        if self.placer.waiting:
            return f"the placer {self.placer.waiting}"
        if not self.settings_taken:
            return "our settings are on their way through the journal"
        if self.intake.waiting:
            return f"intake {self.intake.waiting}"
        return self.unhealthy()

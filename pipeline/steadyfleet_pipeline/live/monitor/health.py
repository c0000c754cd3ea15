"""What the stages report about themselves, for /healthz, /readyz and the metrics.

The stages only write here: no decision depends on it. The event loop writes and the HTTP thread
reads, so a dict here is replaced and never changed.
"""

import logging
import time
from dataclasses import dataclass, field

from prometheus_client import Histogram

from steadyfleet_pipeline.kafka.clock import KafkaClock
from steadyfleet_pipeline.live.monitor.clock_offsets import ClockOffsets
from steadyfleet_pipeline.live.records import Checkpoint, FleetReport

log = logging.getLogger(__name__)

_LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


@dataclass(slots=True)
class StageHealth:
    """Whether intake, or the placer, is ready and makes progress."""

    progress_at: float = field(default_factory=time.monotonic)
    """When the stage last finished some work, or heard from the broker that there was none."""
    blocked_at: float = 0
    """When it last waited for another stage. Restarting this worker would not end such a wait."""
    waiting: str | None = "is starting"
    """Why it is not ready."""
    restarts: int = 0


@dataclass(slots=True)
class PartitionHealth:
    """What one journal partition has last committed, and how far behind it is."""

    reports: dict[str, FleetReport] = field(default_factory=dict)
    lag: int = 0
    waiting_requests: int = 0
    snapshot_at: float | None = None
    snapshot_bytes: int = 0
    checkpoint: Checkpoint | None = None


class Health:
    """All that one worker's HTTP pages show."""

    def __init__(self, stall_seconds: float, broker: str = "", row_span: int = 0) -> None:
        self.intake, self.placer = StageHealth(), StageHealth()
        self.stages = {"intake": self.intake, "placer": self.placer}
        self.broker_up = True
        self.settings_accepted = False
        self.input_lag: dict[tuple[str, int], int] = {}
        self.partitions: dict[int, PartitionHealth] = {}
        self.clock = KafkaClock()
        self.clocks = ClockOffsets(row_span)
        self.lost_records = 0
        self.uncopied_records = 0
        self.latency = Histogram(
            "steadyfleet_decision_latency_seconds",
            "From reading a request to the commit of the move that it caused.",
            buckets=_LATENCY_BUCKETS,
            registry=None,
        )
        self._stall_seconds, self._broker = stall_seconds, broker
        self._broker_changed_at = time.monotonic()

    def report_broker(self, up: bool) -> None:
        if up != self.broker_up:
            self.broker_up, self._broker_changed_at = up, time.monotonic()
            level, state = (logging.INFO, "back") if up else (logging.ERROR, "away")
            log.log(level, "Kafka at %s is %s.", self._broker, state)

    def warn_unless_broker_is_down(self, message: str) -> None:
        """During an outage every client fails again and again, and the outage is logged once."""
        if self.broker_up:
            log.warning("%s", message)

    def reports(self) -> dict[str, FleetReport]:
        """The fleets that this worker decides for."""
        return {
            name: report.as_of(partition.checkpoint)
            for partition in self.partitions.values()
            for name, report in partition.reports.items()
        }

    def unhealthy(self) -> str | None:
        """Why this worker should be restarted. A broker outage is no such reason."""
        for name, stage in self.stages.items():
            since = max(stage.progress_at, stage.blocked_at, self._broker_changed_at)
            if self.broker_up and (idle := time.monotonic() - since) > self._stall_seconds:
                return f"stalled: {name} has made no progress for {idle:.0f} s"
        return None

    def unready(self) -> str | None:
        if not self.broker_up:
            return "the broker is away"
        if self.placer.waiting:
            return f"the placer {self.placer.waiting}"
        if not self.settings_accepted:
            return "the placers have not accepted this worker's settings yet"
        if self.intake.waiting:
            return f"intake {self.intake.waiting}"
        return self.unhealthy()

"""The health and the log lines of one journal partition."""

import logging
import time
from collections import Counter

from steadyfleet_pipeline.kafka.clients import short_reason
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.monitor.alarm import RejectionAlarm
from steadyfleet_pipeline.live.monitor.fleet_log import FleetLog
from steadyfleet_pipeline.live.monitor.health import Health, PartitionHealth
from steadyfleet_pipeline.live.records import Checkpoint, FleetReport
from steadyfleet_pipeline.output.text import settings_line

log = logging.getLogger(__name__)

REPEAT_SECONDS = 15
MAX_FLEETS_LOGGED = 3
_TIMEOUT_HINT = (
    " Transactions need as many brokers as transaction.state.log.replication.factor says."
)
_REJECTED_BY_PLACER = ("late", "too_many_nodes", "too_many_fleets")


class PartitionMonitor:
    """The `ProcessorListener` of a live run."""

    def __init__(self, config: WorkerConfig, worker: Health) -> None:
        self.health = PartitionHealth()
        self.restored = False
        self.progress_at = worker.placer.progress_at
        self._config, self._worker = config, worker
        self._warned_at = 0.0
        self._fleet_log = FleetLog()
        self._alarm = RejectionAlarm(
            "They came too late for the demand, or past a limit. See docs/pipeline.md."
        )

    def on_restore_progress(self) -> None:
        self.progress_at = time.monotonic()

    def on_restored_empty(self) -> None:
        self.restored = True

    def on_processed(self, waiting: int, needs_commit: bool) -> None:
        self.health.waiting_requests = waiting
        if not needs_commit:
            self.progress_at = time.monotonic()

    def on_committed(
        self,
        checkpoint: Checkpoint,
        reports: dict[str, FleetReport],
        snapshot_bytes: int | None,
        read_at: int | None,
    ) -> None:
        health = self.health
        if health.checkpoint is None or checkpoint.offset != health.checkpoint.offset:
            self.progress_at = time.monotonic()
        if read_at:
            self._worker.latency.observe(
                max(0, self._config.connection.clock.now() - read_at) / 1000
            )
        if snapshot_bytes is not None:
            health.snapshot_at, health.snapshot_bytes = time.monotonic(), snapshot_bytes
        self._log_settings(reports)
        for name in reports.keys() & health.reports.keys():
            now, before = reports[name].summary, health.reports[name].summary
            new = Counter(now["rejections"]) - Counter(before["rejections"])
            rejected = {reason: new[reason] for reason in _REJECTED_BY_PLACER if new[reason]}
            self._alarm.count(now["requests"] - before["requests"], rejected)
        self._fleet_log.update(report.summary for report in reports.values())
        health.checkpoint, health.reports = checkpoint, health.reports | reports
        self.restored = True

    def update(self, lag: int, waits_for_input: bool) -> None:
        self.health.lag = lag
        if waits_for_input:
            self.progress_at = time.monotonic()
        self._alarm.check()

    def failed(self, name: str, error: Exception, was_restored: bool) -> None:
        if was_restored:
            self._worker.placer.restarts += 1
            log.warning("%s: restoring, after %s.", name, short_reason(error))
        elif time.monotonic() - max(self.progress_at, self._warned_at) > REPEAT_SECONDS:
            self._warned_at = time.monotonic()
            hint = _TIMEOUT_HINT if isinstance(error, TimeoutError) else ""
            message = f"{name}: cannot take it over: {short_reason(error)}.{hint}"
            self._worker.warn_unless_broker_is_down(message)

    def forget_fleets(self) -> None:
        """The processor has ended, so its fleets' metrics must not be exported any more."""
        self.health.reports, self.restored = {}, False

    def _log_settings(self, reports: dict[str, FleetReport]) -> None:
        known = self.health.reports
        new = [n for n, r in reports.items() if n not in known or known[n].settings != r.settings]
        for name in new[:MAX_FLEETS_LOGGED]:
            report = reports[name]
            log.info(
                "%s fleet %r, at %d requests and %d moves, with %s.%s",
                "New settings for" if name in known else "Deciding for",
                name,
                report.summary["requests"],
                report.summary["moves"],
                settings_line(report.in_effect),
                " Those are not this worker's settings: `ctl`, or another worker's start, set them."
                if self._config.differs(report)
                else "",
            )
        if len(new) > MAX_FLEETS_LOGGED:
            log.info("Deciding for %d more fleets.", len(new) - MAX_FLEETS_LOGGED)

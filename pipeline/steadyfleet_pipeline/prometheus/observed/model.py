"""One node's replicas and counts, and when they make a whole observation."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from steadyfleet_pipeline.prometheus.exporters import USUAL_TOKENS
from steadyfleet_pipeline.prometheus.observed.scrapes import FORGET_MS, STEP_MS, Gauges, ReplicaId
from steadyfleet_pipeline.reading.observation import ObservationRecord

PERIOD_MS = 10_000
"""The shortest time between two observations of a node."""
PATIENCE_MS = 45_000
"""A replica whose scrapes fail holds up its node's observations for this long, or three scrapes."""
USUAL_REQUESTS = 32
"""The half-life of a usual request's size, in requests."""

Work = Callable[[float, float, float], float]
"""A request's work, from its prompt, output and cached tokens."""


@dataclass(slots=True)
class Replica:
    gauges: Gauges = field(default_factory=dict)
    scraped_at: int = 0
    interval: int = 30_000
    missed: int = 0
    """For how long Prometheus has scraped others since it scraped this one."""
    check_after: int = 0
    """After missing this much, Prometheus is asked whether it is still a target."""

    def take(self, gauges: Gauges, time: int) -> None:
        if self.scraped_at:
            self.interval = min(time - self.scraped_at, 2 * self.interval)
        self.gauges |= gauges
        self.scraped_at, self.missed, self.check_after = time, 0, self.overdue_after

    @property
    def overdue_after(self) -> int:
        return self.interval * 3 // 2 + STEP_MS

    def total(self, kind: str) -> float | None:
        values = [value for (own, _), value in self.gauges.items() if own == kind]
        return sum(values) if values else None


class Model:
    """An observation has at least one new scrape of each replica, so it is never a part of one."""

    def __init__(self, name: str, time: int, has_had_replicas: bool, work: Work) -> None:
        self.name, self.has_had_replicas, self._work = name, has_had_replicas, work
        self.time = self.active_at = time
        """Of the last observation, and of the last sign of a replica or a request."""
        self._stepped_at = 0
        self.replicas: dict[ReplicaId, Replica] = {}
        self.gains = defaultdict[str, float](float)
        self._waiting = self._late = self._open = 0.0
        self._counts_begun = False
        self._prompts = self._outputs = self._requests = 0.0
        """Fading sums."""

    def end_step(self, time: int, may_observe: bool) -> ObservationRecord | None:
        """Call this for each step in which Prometheus was scraping."""
        self._drop_gone_replicas(time)
        if time <= self.time:  # An earlier run has observed this.
            self.gains.clear()
        if time < self.time + PERIOD_MS or not may_observe:
            return None
        fresh = {
            key: replica
            for key, replica in self.replicas.items()
            if replica.scraped_at > self.time and time - replica.scraped_at <= replica.overdue_after
        }
        missing = [replica for key, replica in self.replicas.items() if key not in fresh]
        if any(each.missed < max(PATIENCE_MS, 3 * each.interval) for each in missing):
            return None
        if fresh or (self.has_had_replicas and not missing):
            return self._observe(time, fresh)
        # Nothing is known of its replicas, which may be unscraped or of another kind.
        if not self.gains["failed"] and missing:
            return None
        self.time = time
        return ObservationRecord(
            version=1, observed=self.name, time=time, failed=self.gains.pop("failed")
        )

    def _drop_gone_replicas(self, time: int) -> None:
        pause, self._stepped_at = time - self._stepped_at, time
        for key, replica in list(self.replicas.items()):
            if replica.scraped_at < time:  # A longer pause was an outage of Prometheus.
                replica.missed += pause if pause <= replica.interval else STEP_MS
            if replica.missed > replica.check_after:
                replica.check_after = replica.missed * 9 // 8
                if replica.missed > FORGET_MS or not key.reader.is_listed(key, time):
                    del self.replicas[key]

    def _observe(self, time: int, replicas: dict[ReplicaId, Replica]) -> ObservationRecord:
        gains, self.gains = self.gains, defaultdict(float)
        waiting = sum(map(_waiting, replicas.values()))
        running = sum(each.total("running") or 0 for each in replicas.values())
        self._counts_begun |= gains["begun"] > 0
        served, lost = self._served(gains), self._lost(gains, waiting, running)
        # A client that leaves was let down only if requests had to wait. The gateway's timeouts
        # are among those that left.
        has_queue = bool(waiting or self._waiting)
        aborted = max(gains["aborted"], lost) * has_queue
        if lost and has_queue:  # Their work must not count both as served and as failed.
            served *= gains["finished"] / (gains["finished"] + lost)
        self.time, self._waiting = time, waiting
        return ObservationRecord(
            version=1,
            observed=self.name,
            time=time,
            ready=sum(each.total("ready") or 0 for each in replicas.values()),
            waiting=waiting,
            running=running,
            served=round(served, 3),
            finished=gains["finished"],
            failed=max(gains["failed"], aborted),
            slow=round(self._slow(gains, running), 3),
        )

    def _lost(self, gains: defaultdict[str, float], waiting: float, running: float) -> float:
        """The requests that had a first token, and have neither finished nor still run.

        Most versions of vLLM count no request whose client has left. A preempted request seems
        lost too, so its end is taken off the next losses.
        """
        unfinished = self._open + gains["begun"] - gains["finished"]
        self._open = min(max(unfinished, -waiting), running)
        return max(unfinished - running, 0)

    def _served(self, gains: defaultdict[str, float]) -> float:
        """An output token's work depends on its request's size, so a usual request's is taken."""
        left = 0.5 ** (gains["finished"] / USUAL_REQUESTS)
        self._prompts = self._prompts * left + gains["prompt"]
        self._outputs = self._outputs * left + gains["output"]
        self._requests = (
            self._requests * left + gains["begun" if self._counts_begun else "finished"]
        )
        per_token = 0.0
        if self._outputs:
            tokens = self._prompts + self._outputs
            requests = max(self._requests, 1) if self._requests else tokens / USUAL_TOKENS
            prompt, output = self._prompts / requests, self._outputs / requests
            per_token = (self._work(prompt, output, 0) - self._work(prompt, 0, 0)) / output
        own = max(gains["prompt"] - gains["received"], 0)
        return self._work(own, 0, min(gains["cached"], own)) + gains["output"] * per_token

    def _slow(self, gains: defaultdict[str, float], running: float) -> float:
        """The histograms do not say which requests missed both targets, so take the larger."""
        self._late += max(gains["first_token"], 0)
        late = min(self._late, gains["finished"])
        self._late = min(self._late - late, running)  # These count once they have finished.
        share = gains["token"] / gains["all_token"] if gains["all_token"] else 0
        return max(late, min(share, 1) * gains["finished"])


def _waiting(replica: Replica) -> float:
    for_capacity = replica.total("for_capacity")
    return (replica.total("waiting") or 0) if for_capacity is None else for_capacity

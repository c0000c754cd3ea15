"""How far the senders' timestamps are from the wall clock, by input partition and by node."""

import logging
from dataclasses import dataclass

import numpy as np

from steadyfleet import NO_TIME
from steadyfleet.internal import DAY, MINUTE, SECOND
from steadyfleet_pipeline.reading.batch import Batch

log = logging.getLogger(__name__)

AHEAD_MS = 5 * SECOND
BEHIND_MS = MINUTE
"""A request that is stamped further from the wall clock than these makes its node count as off."""
MAX_NODES = 20
FORGET_MS = 5 * MINUTE
REPEAT_MS = 10 * MINUTE
NODES_LOGGED = 3


@dataclass(frozen=True, slots=True)
class ClockOffset:
    seconds: float
    """The timestamp less the wall time of reading: negative for requests that are behind."""
    source: str
    seen_at: int


class ClockOffsets:
    """Measures the senders' clocks. Give it only rows that were read with no backlog."""

    def __init__(self, row_span: int = 0) -> None:
        self.partitions: dict[tuple[str, int], ClockOffset] = {}
        """The mean offset of each partition's latest rows."""
        self.nodes: dict[str, ClockOffset] = {}
        """The nodes that are furthest off, each with the mean offset of its rows that are off."""
        self._behind = BEHIND_MS + row_span
        self._recent_at: int | None = None
        self._warned_at: dict[bool, int] = {}

    def measure(self, partition: tuple[str, int], source: str, batch: Batch, wall: int) -> None:
        if batch.times is None or not (dated := batch.times != NO_TIME).any():
            return
        offsets = batch.times[dated] - wall
        self.partitions = self.partitions | {
            partition: ClockOffset(float(offsets.mean()) / SECOND, source, wall)
        }
        if offsets.max() > -DAY:
            self._recent_at = wall
        elif self._recent_at is None:
            return  # A recording is being sent, and no live request competes with it.
        if (off := (offsets > AHEAD_MS) | (offsets < -self._behind)).any():
            nodes = batch.nodes[dated][off]
            means = np.bincount(nodes, offsets[off]) / np.maximum(np.bincount(nodes), 1) / SECOND
            worst = np.argsort(-np.abs(means))[: min(MAX_NODES, np.count_nonzero(means))].tolist()
            known = self.nodes | {
                batch.names[n]: ClockOffset(means[n], source, wall) for n in worst
            }
            furthest = sorted(known.items(), key=lambda item: -abs(item[1].seconds))
            self.nodes = dict(furthest[:MAX_NODES])

    def check(self, wall: int) -> None:
        """Forget old measurements, and warn of the nodes that are ahead and of those behind."""
        self.partitions = {k: o for k, o in self.partitions.items() if wall - o.seen_at < FORGET_MS}
        self.nodes = {k: o for k, o in self.nodes.items() if wall - o.seen_at < FORGET_MS}
        for ahead in (True, False):
            off = [(node, o) for node, o in self.nodes.items() if (o.seconds > 0) == ahead]
            if off and wall - self._warned_at.get(ahead, 0) >= REPEAT_MS:
                self._warned_at[ahead] = wall
                named = [f"{n!r} in {o.source} by {_in_words(o.seconds)}" for n, o in off]
                log.warning(_AHEAD if ahead else _BEHIND, ", ".join(named[:NODES_LOGGED]))


_AHEAD = (
    "Requests are stamped ahead of Kafka's clock: %s. Up to a day ahead, they count at the"
    " time of their Kafka record, or of their arrival if that is earlier."
    " Check the sender's clock and --input-timezone."
)
_BEHIND = (
    "Requests are stamped behind Kafka's clock: %s. They count while they are within"
    " --max-lag of the newest requests, but servers follow them that much later."
    " Check the sender's clock and its delay, and --input-timezone."
)


def _in_words(seconds: float) -> str:
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if abs(seconds) >= 2 * unit[1]), ("seconds", 1))
    return f"{abs(seconds) / size:,.0f} {name}"

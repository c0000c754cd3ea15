"""The wall time that workers use: Kafka's, so that one machine's wrong clock does no harm."""

import logging
import math
import time

from steadyfleet_pipeline.output.text import rough_duration

log = logging.getLogger(__name__)

NO_TIMESTAMP = -1
"""A record's timestamp that every broker accepts, for writers that do not know Kafka's time."""
AGREE_MS = 5000
"""Clocks that are this close agree. A reading of Kafka's clock is always a little old."""
SMALL_STEP_MS = 60_000
"""A step forward of up to this much is followed at once, since it makes no request late."""
CONFIRM_FORWARD_MS, CONFIRM_BACKWARD_MS = 15 * 60_000, 30_000
"""How long a larger step of Kafka's clock must last to be followed. While our time is behind,
requests count at their arrival, so waiting is safe. While it is ahead, they may be late."""
WARN_MS = 30_000
REPEAT_MS = 10 * 60_000


class KafkaClock:
    """Runs on the monotonic clock, and is set by readings of the broker's clock.

    So a step of this machine's clock changes nothing, and nor does a brief step of the broker's.
    Until the first reading, it is this machine's clock.
    """

    def __init__(self) -> None:
        self._offset: float | None = None
        """Our time less the monotonic clock."""
        self._step_seen_at: dict[bool, float] = {}
        """Since when the readings have been ahead of our time (True), or behind it (False)."""
        self._warned_at: float | None = None

    def now(self) -> int:
        """Epoch milliseconds."""
        return int(_machine_ms() if self._offset is None else _monotonic_ms() + self._offset)

    def machine_error(self) -> float:
        """The milliseconds by which this machine's clock is ahead."""
        return 0 if self._offset is None else _machine_ms() - _monotonic_ms() - self._offset

    def note(self, broker_time: int) -> None:
        """Take a reading: the timestamp that the broker has just given a transaction marker."""
        moment, machine = _monotonic_ms(), _machine_ms()
        # Where the two agree, the machine's clock is the better reading, since it has no delay.
        offset = (machine if abs(machine - broker_time) <= AGREE_MS else broker_time) - moment
        step = 0 if self._offset is None else offset - self._offset
        if not -AGREE_MS <= step <= SMALL_STEP_MS:
            forward = step > 0
            since = self._step_seen_at.get(forward, moment)
            self._step_seen_at = {forward: since}
            if moment - since < (CONFIRM_FORWARD_MS if forward else CONFIRM_BACKWARD_MS):
                return
            log.warning(
                "Kafka's clock was set %s by %s, and this worker now follows it.",
                "forward" if forward else "back",
                rough_duration(abs(step) / 1000),
            )
        self._offset, self._step_seen_at = offset, {}

    def check(self) -> None:
        """Warn while this machine's clock is wrong, and say when it is right again."""
        error, moment = self.machine_error(), _monotonic_ms()
        warned_at = -math.inf if self._warned_at is None else self._warned_at
        if abs(error) > WARN_MS and moment - warned_at >= REPEAT_MS:
            self._warned_at = moment
            log.warning(
                "This machine's clock is %s %s the time that Kafka has given. The worker goes by"
                " Kafka's time. Check the clocks of this machine and of the brokers.",
                rough_duration(abs(error) / 1000),
                "ahead of" if error > 0 else "behind",
            )
        elif abs(error) <= AGREE_MS and self._warned_at is not None:
            self._warned_at = None
            log.info("This machine's clock agrees with Kafka's again.")


def _machine_ms() -> float:
    return time.time() * 1000


def _monotonic_ms() -> float:
    return time.monotonic() * 1000

"""Which part of the day or the week, by local time, a slot is in."""

import functools
from datetime import datetime, tzinfo

from steadyfleet._durations import WEEK
from steadyfleet._limits import MAX_TIME, MIN_TIME


class Parts:
    """A slot is in the part that holds its middle."""

    def __init__(self, period: int, slot_ms: int, zone: tzinfo) -> None:
        self._period, self.slot_ms, self._zone = period, slot_ms, zone
        self._is_utc = zone.utcoffset(None) is not None and not zone.utcoffset(None)
        self.count = max(1, min(period // slot_ms, 144 if period % WEEK else 168))
        self.period_slots = period / slot_ms
        self.slots = self.period_slots / self.count
        """The slots in a part."""

    def at(self, slot: int) -> int:
        return (slot * self.slot_ms + self._shift(slot)) % self._period * self.count // self._period

    def rest(self, slot: int, end: int) -> int:
        """How many slots from this one on, and before `end`, are surely in the same part."""
        period, local = self._period, (slot * self.slot_ms + self._shift(slot)) % self._period
        part_end = -(-(local * self.count // period + 1) * period // self.count)
        length = min(-((local - part_end) // self.slot_ms), end - slot)
        while self._shift(slot) != self._shift(slot + length - 1):  # The clocks change.
            length //= 2
        return length

    def _shift(self, slot: int) -> int:
        """From the start of a slot in UTC to its middle in local time."""
        half = self.slot_ms // 2
        return half if self._is_utc else half + _offset(slot * self.slot_ms + half, self._zone)


@functools.lru_cache(maxsize=1024)
def _offset(time: int, zone: tzinfo) -> int:
    instant = min(max(time, MIN_TIME + WEEK), MAX_TIME - WEEK) // 1000
    offset = datetime.fromtimestamp(instant, zone).utcoffset()
    return int(offset.total_seconds()) * 1000 if offset else 0

"""What a profile expects, some time after an edge."""

import math
from typing import Final

from steadyfleet._engine.demand.noise import is_outlier
from steadyfleet._engine.demand.profile import DEVIATIONS, Profile
from steadyfleet._engine.demand.rate import Traffic

_CHANGE_SLOTS: Final = 4
"""A change counts as sudden for this many slots, in which the recent means catch up with it."""


class Outlook:
    """For as long a time as a slot, which starts `lead` milliseconds after the slot `slot` does.

    A rush that begins inside a part shows there only in part. So with `to_peak`, a sudden rise
    goes to the next part's level if that is higher.
    """

    def __init__(self, profile: Profile, slot: int, lead: int, to_peak: bool) -> None:
        parts, self._records = profile.parts, profile.records
        first, last = slot + lead // parts.slot_ms, slot - (-lead // parts.slot_ms)
        self._first, self._share = profile.row(first), lead % parts.slot_ms / parts.slot_ms
        self._last = self._first if last == first else profile.row(last)
        self.has_history = self._first is not None or self._last is not None

        earlier = slot - max(1, min(_CHANGE_SLOTS, int(parts.slots)))
        self._earlier = profile.row(earlier) if parts.at(earlier) != parts.at(last) else None
        """None unless the profile may expect a change."""
        self._has_closed = parts.at(earlier) != parts.at(slot)
        self._slots = parts.slots
        has_peak = to_peak and parts.slots >= 2 and self._earlier is not None
        self._peak = profile.row(last + int(parts.slots)) if has_peak else None

    def level(self, index: int, otherwise: float) -> float:
        """The traffic to expect at a node. It is `otherwise` where the profile has no history."""
        first, last = self._first, self._last
        level = otherwise if first is None else first.of(index)
        if not self._share:
            return level
        return level + ((otherwise if last is None else last.of(index)) - level) * self._share

    def sudden_change(self, traffic: Traffic) -> tuple[float, float]:
        """A floor and a ceiling for the forecast, if the traffic is about to jump or to drop."""
        earlier, peak, index = self._earlier, self._peak, traffic.node.index
        if earlier is None:
            return 0.0, math.inf
        # What today's traffic has just taught the profile is no change that it expects.
        record = self._records[index]
        before = record.last_mean if self._has_closed else earlier.of(index)
        level = self.level(index, before)
        is_sudden = is_outlier(level, before, traffic.noise.usual / self._slots, DEVIATIONS)
        if not (is_sudden and record.is_reliable(level - before)):
            return 0.0, math.inf
        if level < before:
            return 0.0, level
        return level if peak is None else max(level, peak.of(index)), math.inf

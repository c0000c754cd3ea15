"""Each node's mean traffic by local time of the day or the week, in requests per slot."""

import math
from datetime import tzinfo
from typing import Any, Final

import numpy as np
from librt.vecs import vec
from numpy.typing import NDArray

from steadyfleet._arrays import padded
from steadyfleet._durations import DAY
from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.demand.noise import is_outlier
from steadyfleet._engine.demand.parts import Parts
from steadyfleet._engine.demand.rate import Edge, Traffic

DEVIATIONS: Final = 4.0
"""Traffic that differs from the profile by more standard deviations than this is an outlier."""
_STALE_PERIODS: Final = 4
_RELIABLE_ERRORS: Final = 8
"""A change is followed in full only if it is this many times the profile's recent error."""
_ERROR_HALF_LIVES_IN_PERIOD: Final = 12
"""That error fades within a period, so that a one-off spike is forgotten by the next."""
_MOST_POINTS: Final = 4.0
_NO_ROW: Final = np.zeros(0, np.float32)


class Part:
    """One time of the period. Its rows go by node, in single precision, and may end early."""

    def __init__(self) -> None:
        self.means: NDArray[np.float32] = _NO_ROW
        self.withheld: NDArray[np.float32] = _NO_ROW
        """By how much the last period's outliers differ from the mean."""
        self.slots_seen = 0.0
        self.updated = 0


class Row:
    """A part's means or outliers, in a form that is quick to read."""

    def __init__(self, values: NDArray[np.float32]) -> None:
        self._values = vec[float](values.astype(np.float64))

    def of(self, index: int) -> float:
        return self._values[index] if index < len(self._values) else 0.0


class Record:
    """How one node has lately gone, against the profile."""

    def __init__(self) -> None:
        self.open_sum = 0.0
        """Its traffic in the part in progress."""
        self.last_mean = 0.0
        """The mean of the part that was closed last, from before that part was added to it."""
        self.error = 0.0
        """The fading mean of the squared differences that were outliers."""
        self.points = 0.0
        """One more for each sudden rise that came as expected, and two fewer for each other."""

    def is_reliable(self, change: float) -> bool:
        is_large = change * change > _RELIABLE_ERRORS * _RELIABLE_ERRORS * self.error
        return is_large and self.points >= 0


class Profile:
    """A period has at most 168 parts, so memory does not depend on the interval.

    An outlier is withheld from the mean, so that a one-off spike or a gap in logging is not
    expected again. If the next period has an outlier in the same direction, the mean moves all the
    way to the nearer of the two.
    """

    def __init__(self, period: int, slot_ms: int, zone: tzinfo, shorter: "Profile | None") -> None:
        self.parts = Parts(period, slot_ms, zone)
        self._shorter = shorter
        """A part with no history is compared with this profile, or else with the part before."""
        # A week of days, or four of any longer period.
        self._half_life = (7 if period <= DAY else 4) * self.parts.period_slots
        self._error_fade = math.pow(0.5, _ERROR_HALF_LIVES_IN_PERIOD / self.parts.count)
        self._history: dict[int, Part] = {}
        self._rows: dict[int, Row] = {}
        """The means of the parts that have been read lately."""
        self.records: list[Record] = []
        self._open_slots = self._open_last = 0
        """How many slots the part in progress has had, and the last of them."""
        self._last_busy = 0
        """The last slot in which any node had traffic, or the first slot."""

    def keep(self, old_indexes: list[int]) -> None:
        kept = np.array(old_indexes, np.int64)
        self.records, self._rows = [self.records[index] for index in old_indexes], {}
        for part in self._history.values():
            part.means = part.means[kept[kept < len(part.means)]]
            part.withheld = part.withheld[kept[kept < len(part.withheld)]]

    def row(self, slot: int) -> Row | None:
        """The means for a slot, or None if its part has too little or too old a history."""
        number = self.parts.at(slot)
        part = self._history.get(number)
        if part is None or part.slots_seen < self.parts.slots / 2:
            return None
        if slot - part.updated > _STALE_PERIODS * self.parts.period_slots:
            return None
        if number not in self._rows:
            self._rows[number] = Row(part.means)
        return self._rows[number]

    def add_slots(self, edge: Edge, due: list[Traffic], everyone: list[Traffic]) -> None:
        """Once the fleet has been silent for a period, more silence is left out as missing data."""
        parts, slot = self.parts, edge.closed
        if edge.observed < 1:
            self._last_busy, slot = edge.closed, edge.closed + 1
        for traffic in due:
            if traffic.arrived and edge.observed == 1:
                self.records[traffic.node.index].open_sum += traffic.arrived
                self._last_busy = edge.closed
        end = min(edge.opened, self._last_busy + 1 + int(parts.period_slots))
        while slot < end:
            length = parts.rest(slot, end)
            slot += length
            self._open_slots, self._open_last = self._open_slots + length, slot - 1
            if parts.at(slot) != parts.at(slot - 1) or parts.count == 1:
                self._close_part(edge, everyone)
        if self._open_slots and end < edge.opened:
            self._close_part(edge, everyone)

    def add_late(self, index: int, weight: float, slot: int) -> None:
        if self._open_last - self._open_slots < slot <= self._open_last:
            self.records[index].open_sum += weight
        elif (part := self._history.get(self.parts.at(slot))) is not None:
            part.means = padded(part.means, len(self.records))
            part.means[index] += np.float32(weight / max(part.slots_seen, 1.0))
            self._rows.pop(self.parts.at(slot), None)

    def save(self) -> dict[str, Any]:
        parts = self._history.items()
        return {
            "parts": [[n, p.means, p.withheld, p.slots_seen, p.updated] for n, p in parts],
            "records": save_columns(self.records, ["open_sum", "last_mean", "error", "points"]),
            "open": [self._open_slots, self._open_last, self._last_busy],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for number, *fields in state["parts"]:
            part = self._history[number] = Part()
            part.means, part.withheld, part.slots_seen, part.updated = fields
        restore_columns(self.records, state["records"])
        self._open_slots, self._open_last, self._last_busy = state["open"]

    def _close_part(self, edge: Edge, everyone: list[Traffic]) -> None:
        slots, last = self._open_slots, self._open_last
        is_known, means = self.row(last) is not None, self._expected(edge, everyone)
        old = self._history.get(self.parts.at(last)) if is_known else None
        withheld, part = Row(_NO_ROW if old is None else old.withheld), Part()
        part.updated, part.slots_seen = last, float(slots)
        if old is not None:
            age = max(last - old.updated, 0)
            part.slots_seen += old.slots_seen * math.pow(0.5, age / self._half_life)

        is_gap = self._is_gap(means, everyone)
        left_out, has_outliers = vec[float]([0.0] * len(means)), False
        for index, record in enumerate(self.records):
            seen, mean = record.open_sum / slots, means[index]
            spread = everyone[index].noise.usual / slots
            is_odd = is_gap or is_outlier(seen, mean, spread, DEVIATIONS)
            if not is_gap:
                self._judge(record, seen, mean, spread if is_known else math.inf, is_odd)
            record.open_sum, record.last_mean = 0.0, mean
            if is_odd:
                earlier = withheld.of(index)
                repeated = min(max(seen - mean, min(earlier, 0.0)), max(earlier, 0.0))
                means[index] = max(mean + repeated, 0.0)
                left_out[index], has_outliers = seen - means[index], True
            else:
                means[index] = max(mean + (seen - mean) * (slots / part.slots_seen), 0.0)
        part.means = np.array(means, np.float32)
        part.withheld = np.array(left_out, np.float32) if has_outliers else _NO_ROW
        self._history[self.parts.at(last)], self._rows, self._open_slots = part, {}, 0

    def _expected(self, edge: Edge, everyone: list[Traffic]) -> vec[float]:
        """What each node's traffic in the part in progress is compared with."""
        row, shorter = self.row(self._open_last), self._shorter
        if row is None:
            before = self._open_last - self._open_slots
            row = self.row(before) if shorter is None else shorter.row(edge.closed)
        means = vec[float]([0.0] * len(everyone))
        for index, traffic in enumerate(everyone):
            if row is not None:
                means[index] = row.of(index)
            elif shorter is None:
                means[index] = self.records[index].open_sum / self._open_slots
            else:
                means[index] = traffic.arrived
        return means

    def _is_gap(self, means: vec[float], everyone: list[Traffic]) -> bool:
        """The fleet as a whole can be too silent, even if no single node is."""
        expected = 0.0
        for index, record in enumerate(self.records):
            if record.open_sum:
                return False
            expected += means[index] / everyone[index].noise.usual
        return is_outlier(0.0, expected * self._open_slots, 1.0, DEVIATIONS)

    def _judge(self, record: Record, seen: float, mean: float, spread: float, is_odd: bool) -> None:
        miss = (seen - mean) * (seen - mean) if is_odd else 0.0
        record.error = record.error * self._error_fade + miss * (1 - self._error_fade)
        if mean > record.last_mean and is_outlier(mean, record.last_mean, spread, DEVIATIONS):
            points = record.points + (1 if 2 * seen > mean + record.last_mean else -2)
            record.points = min(max(points, -_MOST_POINTS), _MOST_POINTS)

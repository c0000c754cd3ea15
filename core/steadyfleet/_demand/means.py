"""The averages from which forecasts are made. All are in requests per slot."""

import functools
from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet._limits import MAX_TIME, MIN_TIME
from steadyfleet._settings.units import DAY, WEEK
from steadyfleet._snapshot import Names, Stateful


class Recent(Stateful):
    """Fading means of each node's traffic, one row for each half-life."""

    STATE: ClassVar[Names] = ("sums", "mass")

    def __init__(self, half_lives: Sequence[float], least: float = 1.0) -> None:
        """Half-lives are in slots. A young mean is taken over `least` slots, not extrapolated."""
        self.fade: Floats = np.array([0.5 ** (1 / half_life) for half_life in half_lives])
        self._full = 1 / (1 - self.fade)
        self._least = np.minimum(least, self._full)
        self.sums: Floats = np.zeros((len(half_lives), 0))
        self.mass: Floats = np.zeros(len(half_lives))

    def keep(self, size: int, nodes: Ints) -> None:
        self.sums = padded(self.sums, size).take(nodes, axis=1)

    def close(self, arrived: Floats, watched: float, empty: int) -> None:
        """Add one slot, and then `empty` slots with no request."""
        self.sums = padded(self.sums, len(arrived)) * self.fade[:, None] + arrived
        self.mass = self.mass * self.fade + watched
        if empty:
            left = np.array([fade**empty for fade in self.fade.tolist()])
            self.sums *= left[:, None]
            self.mass = self.mass * left + (1 - left) * self._full

    def absorb(self, size: int, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        """Add late requests. Returns the share of each that the shortest half-life still feels."""
        self.sums = padded(self.sums, size)
        distinct, which = np.unique(ages, return_inverse=True)
        # Python's own power: numpy's may round an item differently by its place in the array.
        left = np.array([[q ** (age - 1) for age in distinct.tolist()] for q in self.fade.tolist()])
        for row, shares in zip(self.sums, left, strict=True):
            np.add.at(row, nodes, weights * shares[which])
        felt: Floats = left[0][which] * self.fade[0]
        return felt

    def means(self) -> Floats:
        return self.sums / np.maximum(self.mass, self._least)[:, None]

    def steps(self) -> Floats:
        """By how much one more request in the open slot will raise each mean."""
        return 1 / np.maximum(self.mass * self.fade + 1, self._least)


class Profile(Stateful):
    """Each node's mean traffic by local time of the day or the week.

    A period has at most 168 parts, so memory does not depend on the interval.
    """

    STATE: ClassVar[Names] = ("rows", "mass", "updated")

    def __init__(self, period: int, width: int, zone: tzinfo) -> None:
        self._period, self._width, self._zone = period, width, zone
        self._parts = max(1, min(period // width, 144 if period % WEEK else 168))
        self._slots = period / width / self._parts
        """Slots in a part."""
        # A week of days, or four of any longer period.
        self._half_life = (7 if period <= DAY else 4) * period / width
        self.rows: list[NDArray[np.float32]] = [np.zeros(0, np.float32)] * self._parts
        self.mass = [0.0] * self._parts
        self.updated = [0] * self._parts

    def keep(self, nodes: Ints) -> None:
        self.rows = [row[nodes[: np.searchsorted(nodes, len(row))]] for row in self.rows]

    def close(self, slot: int, arrived: Floats, watched: float, empty: int) -> None:
        """Add one slot, and then `empty` slots with no request."""
        if watched == 1:
            self._add(self._part(slot), slot, 1.0, arrived)
        end = slot + 1 + empty
        if empty * self._width <= self._period:
            stride = max(1, int(self._slots))
            for start in range(slot + 1, end, stride):
                self._add(self._part(start), start, min(stride, end - start), None)
            return
        # Whole periods of silence reach every part alike.
        per_period = 0.5 ** (self._period / self._width / self._half_life)
        mass = self._slots * (1 - 0.5 ** (empty / self._half_life)) / (1 - per_period)
        for part in range(self._parts):
            self._add(part, end, mass, None)

    def absorb(self, size: int, nodes: Ints, weights: Floats, slots: Ints) -> None:
        """Add late requests."""
        distinct, which = np.unique(slots, return_inverse=True)
        parts = np.array([self._part(slot) for slot in distinct.tolist()])[which]
        for part in np.unique(parts).tolist():
            if self.mass[part]:
                own = parts == part
                self.rows[part] = padded(self.rows[part], size)
                shares = (weights[own] / max(self.mass[part], 1)).astype(np.float32)
                np.add.at(self.rows[part], nodes[own], shares)

    def expect(self, slot: int, lead: int, otherwise: Floats) -> Floats:
        """The traffic in the slot, or in as long a time that starts `lead` milliseconds later."""
        whole, rest = divmod(lead, self._width)
        expected = self._at(slot + whole, otherwise)
        if rest and (later := self._at(slot + whole + 1, otherwise)) is not expected:
            return expected + (later - expected) * (rest / self._width)
        return expected

    def _at(self, slot: int, otherwise: Floats) -> Floats:
        part = self._part(slot)
        if self.mass[part] < self._slots / 2:
            return otherwise
        return padded(self.rows[part], len(otherwise)).astype(np.float64)

    def _part(self, slot: int) -> int:
        local = _local(slot * self._width + self._width // 2, self._zone)
        return local % self._period * self._parts // self._period

    def _add(self, part: int, slot: int, mass: float, arrived: Floats | None) -> None:
        old = self.mass[part] * 0.5 ** (max(slot - self.updated[part], 0) / self._half_life)
        row = self.rows[part] * np.float32(old / (old + mass))
        if arrived is not None:
            row = padded(row, len(arrived)) + (arrived / (old + mass)).astype(np.float32)
        self.rows[part], self.mass[part], self.updated[part] = row, old + mass, slot


@functools.lru_cache(maxsize=64)
def _local(time: int, zone: tzinfo) -> int:
    instant = min(max(time, MIN_TIME + WEEK), MAX_TIME - WEEK) // 1000
    offset = datetime.fromtimestamp(instant, zone).utcoffset()
    return time + (int(offset.total_seconds()) * 1000 if offset else 0)

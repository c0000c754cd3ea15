"""Time series in bounded memory. Where points are merged, the worst is kept and not a mean."""

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet.internal import DAY, HOUR, MINUTE, SECOND, Floats, Ints, padded

MIN_POINTS = 8
"""A series with no more points than this is never widened."""
_ROUND_TIMES = (
    *(count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    DAY,
)
_SERIES, _TIME, _SCORED, _RANK, _AMOUNT = range(5)


def widths_from(least: int, timed: bool) -> list[int]:
    """The widths that a point or a chart's column may have. Each is a multiple of the one before.

    >>> [width // 60_000 for width in widths_from(60_000, timed=True)[:7]]
    [1, 2, 10, 30, 60, 120, 360]
    """
    widths = [least]
    while (last := widths[-1]) < 1 << 50:
        rounder = (time for time in _ROUND_TIMES if timed and time > last and time % last == 0)
        widths.append(next(rounder, 2 * last))
    return widths


class Peaks:
    """Many series with about `most` points in all. The longest series are widened first.

    Of the points of a series that share a width, the one of the highest rank stays, with its own
    time and values, and with the sum of their amounts. Scored points and others are kept apart.
    """

    def __init__(self, widths: list[int], most: int, values: int) -> None:
        self._widths, self._most = np.array(widths), most
        self._levels: Ints = np.zeros(0, np.int64)
        """For each series, the index of its width."""
        self._parts = [np.zeros((_AMOUNT + 1 + values, 0))]
        self._added = 0

    def add(
        self,
        series: ArrayLike,
        times: ArrayLike,
        scored: ArrayLike,
        rank: ArrayLike,
        amount: ArrayLike,
        *values: ArrayLike,
    ) -> None:
        """Add points in any order. A single number stands for the same one at each point."""
        columns = np.broadcast_arrays(series, times, scored, rank, amount, *values)
        self._parts.append(np.array(columns, np.float64))
        self._added += self._parts[-1].shape[1]
        if self._added > self._most:
            self._compact()

    def points(self) -> tuple[Ints, Ints, Floats]:
        """The series, the times, and a row for the amounts and for each value.

        They are in order of series, and then of time.
        """
        if len(self._parts) > 1:
            self._compact()
        rows = self._parts[0]
        return rows[_SERIES].astype(np.int64), rows[_TIME].astype(np.int64), rows[_AMOUNT:]

    def width(self, series: int) -> int:
        level = self._levels[series] if series < len(self._levels) else 0
        return int(self._widths[level])

    def _compact(self) -> None:
        rows = np.hstack(self._parts)
        rows = rows[:, np.lexsort((rows[_TIME], rows[_SERIES]))]
        self._levels = padded(self._levels, int(rows[_SERIES].max(initial=-1)) + 1)
        while rows.size:
            rows = self._merged(rows)
            counts = np.bincount(rows[_SERIES].astype(np.int64))
            if rows.shape[1] <= self._most or counts.max() <= MIN_POINTS:
                break
            self._levels[counts > max(counts.max() // 2, MIN_POINTS)] += 1
        self._parts, self._added = [rows], 0

    def _merged(self, rows: Floats) -> Floats:
        series, times = rows[:_SCORED].astype(np.int64)
        keys = np.array((series, times // self._widths[self._levels[series]], rows[_SCORED]))
        is_first = np.append(True, np.diff(keys).any(axis=0))
        firsts, group = is_first.nonzero()[0], is_first.cumsum() - 1
        highest = (rows[_RANK] == np.maximum.reduceat(rows[_RANK], firsts)[group]).nonzero()[0]
        merged = rows[:, highest[np.append(True, np.diff(group[highest]) > 0)]]
        merged[_AMOUNT] = np.add.reduceat(rows[_AMOUNT], firsts)
        return merged

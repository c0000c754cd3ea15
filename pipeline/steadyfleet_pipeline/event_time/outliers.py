"""Telling a wrong timestamp from a real gap in the traffic, within one input partition.

When a row's time jumps far ahead, the next few rows decide. After a real gap they stay at the new
time. After a wrong timestamp they are back at the old time.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.reading.batch import Batch, Note, Rejection, concat, empty

JUMP_MS = 5 * 60_000
"""A row that is further ahead of the watermark than this must be confirmed by the next rows."""
FAR_APART_MS = 180 * 86_400_000
"""Timestamps that are further apart than this cannot belong to the same stream of requests."""
ROWS_CHECKED = 5
MAJORITY = 3
MAX_CLOCK_ERROR_MS = 86_400_000
"""A wrong clock or time zone explains a timestamp that is off by this much. More is absurd."""
REASON = "absurd_time"
_AHEAD = "stamped far ahead of the requests around them, and counted at those requests' time"

Times = NDArray[np.int64]


class TimestampOutlierFilter:
    """Passes rows on in their order. The result does not depend on how the rows are batched.

    A row that is ahead of its neighbours takes their time. One with an absurd time is rejected if
    `strict`, and otherwise passes with no time. Where rows are sums over `row_span` milliseconds,
    a row of the previous span does not contradict a jump.
    """

    def __init__(
        self,
        strict: bool,
        watermark: int = NO_TIME,
        live_since: int | None = None,
        row_span: int = 0,
    ) -> None:
        self.watermark = watermark
        """The latest time that has passed the filter."""
        self.live_since = live_since
        """The wall time since which the watermark has been near the wall clock."""
        self.pending = empty()
        """A jump that is not yet confirmed or refused, and the few rows after it."""
        self._strict = strict
        self._tolerance = JUMP_MS + row_span
        self._read_through = NO_TIME
        """The wall time at which a live partition last had no backlog. Jumps are measured from this
        time if it is later than the watermark, so the first request after a silence is no jump."""
        self._refused: list[int] = []
        """The future timestamps that were refused since the last accepted row."""

    def add(self, batch: Batch, wall: int) -> Batch:
        """The rows that may pass now, with the batch's rejections and the filter's own."""
        return self._filter(concat([self.pending, batch]), wall, more_coming=True, ended=False)

    def flush(self, wall: int, ended: bool = False) -> Batch:
        """Decide on the pending rows, because the partition is idle or has `ended`."""
        passed = self._filter(concat([self.pending]), wall, more_coming=False, ended=ended)
        self.note_no_backlog(wall)
        return passed

    def note_no_backlog(self, wall: int) -> None:
        """Everything up to `wall` has been read, so a live request with that time is no jump."""
        if self.live_since is not None:
            self._read_through = wall

    def _filter(self, batch: Batch, wall: int, more_coming: bool, ended: bool) -> Batch:
        self.pending = empty()
        times = batch.times
        if times is None:
            return batch
        corrected: dict[int, int] = {}
        start, span, end = 0, len(times), len(times)
        while start < end:
            stop = min(start + span, end)
            for row in self._doubtful_jumps(times, start, stop):
                self._accept(times[start:row])
                start = row
                real = self._is_real(times[row : row + 1 + ROWS_CHECKED], wall, more_coming, ended)
                if real is None:
                    end = row
                    break
                if not real:
                    # The later jumps were measured from this row's time, so they must be searched
                    # again. Short spans keep the time linear in a batch that is full of such rows.
                    corrected[row] = self._corrected(times[row : row + 2])
                    start, span = row + 1, 16
                    break
            else:
                self._accept(times[start:stop])
                start, span = stop, span * 4
        if self.watermark > wall + JUMP_MS:
            self.live_since = None
        elif self.watermark >= wall - JUMP_MS and self.live_since is None:
            self.live_since = wall
        return self._edited(batch, corrected, end) if corrected or end < len(times) else batch

    def _accept(self, times: Times) -> None:
        if len(times):
            self.watermark = max(self.watermark, int(times.max()))
            self._refused = []

    def _doubtful_jumps(self, times: Times, start: int, stop: int) -> list[int]:
        """The rows that jump ahead, except those whose next three rows all confirm the jump."""
        clock = max(self.watermark, self._read_through)
        part = times[start:stop]
        if part.max() <= clock + JUMP_MS:
            return []
        before = np.maximum.accumulate(np.concatenate(([clock], part[:-1])))
        jumps = np.flatnonzero(part > before + JUMP_MS)
        rows = jumps + start
        confirmed = (rows + MAJORITY < len(times)) & (before[jumps] != NO_TIME)
        for step in range(1, MAJORITY + 1):
            confirmed &= times.take(rows + step, mode="clip") >= times[rows] - self._tolerance
        doubtful: list[int] = rows[~confirmed].tolist()
        return doubtful

    def _corrected(self, rows: Times) -> int:
        """The time that the first of these rows takes, or `NO_TIME` if its own time is absurd."""
        clock = max(self.watermark, self._read_through)
        nearby = int(rows[-1]) if clock == NO_TIME else clock
        return nearby if 0 < int(rows[0]) - nearby <= MAX_CLOCK_ERROR_MS else NO_TIME

    def _is_real(self, rows: Times, wall: int, more_coming: bool, ended: bool) -> bool | None:
        """True if the first of these times is real. None if that depends on rows still to come.

        Three of the next five rows decide. With fewer votes, a time in the past stands unless
        outvoted. A time in the future needs support. Only a replay has such times, because a live
        run calls `limit_to_wall_clock` first.
        """
        time, after = int(rows[0]), [int(other) for other in rows[1:]]
        first, future = self.watermark == NO_TIME, time > wall + JUMP_MS
        if first and len(following := after[:MAJORITY]) == MAJORITY:
            together = max(following) - min(following) <= FAR_APART_MS
            if together and min(following) > time + FAR_APART_MS:
                return False  # A single row in the distant past would start the clock too early.
        agree = sum(other >= time - self._tolerance for other in after)
        differ = len(after) - agree - after.count(NO_TIME)
        if max(agree, differ) >= MAJORITY:
            return agree > differ
        if more_coming and len(after) < ROWS_CHECKED:
            return None
        if not future:
            return agree >= differ or (first and time >= wall - JUMP_MS)
        if first:
            needed = 0 if ended else 1
        elif time - self.watermark > FAR_APART_MS:
            needed = MAJORITY
        else:
            needed = 1 if self.watermark <= wall + JUMP_MS else 0
        # On a slow topic rows come one at a time, so earlier refused rows can confirm this one.
        agree += sum(abs(time - other) <= FAR_APART_MS for other in self._refused)
        if agree >= max(needed, differ):
            return True
        self._refused = [*self._refused[-MAJORITY:], time]
        return False

    def _edited(self, batch: Batch, corrected: dict[int, int], end: int) -> Batch:
        """The rows before `end`, with their corrected times. The rest become pending."""
        assert batch.times is not None
        self.pending = batch.take(np.arange(end, len(batch))).compact()
        passed = batch.take(slice(end))
        passed.times = batch.times[:end].copy()
        passed.times[list(corrected)] = list(corrected.values())
        absurd = [row for row, time in corrected.items() if time == NO_TIME and self._strict]
        moved = [row for row, time in corrected.items() if time != NO_TIME]
        if absurd:
            passed = passed.take(np.delete(np.arange(end), absurd))
        rejections = [rejection(int(batch.times[row]), int(batch.origins[row])) for row in absurd]
        notes = [Note(_AHEAD, len(moved), int(batch.origins[moved[0]]))] if moved else []
        return replace(
            passed.with_report_of(batch),
            rejections=batch.rejections + rejections,
            notes=batch.notes + notes,
        )


def rejection(time: int, origin: int) -> Rejection:
    detail = f"{iso(time)} is far from the times around it. Check the clock of its sender."
    return Rejection(REASON, origin, detail)

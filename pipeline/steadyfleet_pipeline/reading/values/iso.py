"""ISO 8601 times, a column at once.

A column's times nearly always share one shape, such as `dddd-dd-ddTdd:dd:dd.dddZ`. They are laid
side by side as a matrix of bytes, checked against the shape, and read with arithmetic. A text
that does not fit is left for `times.time_ms`, which defines how every spelling is read.

A pyarrow cast is no faster on large batches, adds about 40 MB to a worker, and refuses a whole
column for one bad time, a decimal comma or the suffix ` UTC`.
"""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.values.times import EPOCH, LATEST_MS, since_epoch

MAX_SHAPES = 12
"""Enough for a writer that drops trailing zeros from nine decimals."""
MIN_ROWS = 24
"""Fewer rows are faster to read one by one."""

_ROWS_AT_ONCE = 16384  # So that the matrix stays in the processor's cache.
_SHAPE = re.compile(
    rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,](?P<fraction>\d{1,9}))?"
    rb"(?P<zone>Z| UTC| ?(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?"
)
_MONTH_STARTS = np.arange(230 * 12 + 1).astype("M8[M]").astype("M8[D]").astype(np.int32)
_MONTH_DAYS = np.diff(_MONTH_STARTS).astype(np.uint8)


def iso_column(
    data: NDArray[np.uint8], starts: NDArray[Any], lengths: NDArray[Any], zone: tzinfo
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Epoch milliseconds of the texts `data[start : start + length]`, and which were read."""
    times = np.zeros(len(starts), np.int64)
    done = np.zeros(len(starts), np.bool_)
    waiting = lengths >= len("2026-01-05T08:00:00")
    for _ in range(MAX_SHAPES):
        if np.count_nonzero(waiting) < MIN_ROWS:
            break
        first = int(waiting.argmax())
        waiting[first] = False
        shape = _SHAPE.fullmatch(data[starts[first] : starts[first] + lengths[first]].tobytes())
        if not shape:
            continue
        alike = waiting & (lengths == lengths[first])
        alike[first] = True
        rows = None if alike.all() else np.flatnonzero(alike)
        texts = sliding_window_view(data, shape.end())
        for at in range(0, len(starts if rows is None else rows), _ROWS_AT_ONCE):
            part = slice(at, at + _ROWS_AT_ONCE) if rows is None else rows[at : at + _ROWS_AT_ONCE]
            times[part], done[part] = _read(_byte_matrix(texts, starts[part]), shape, zone)
        waiting &= ~done
    return times, done


def _byte_matrix(texts: NDArray[np.uint8], starts: NDArray[Any]) -> NDArray[np.uint8]:
    """A matrix whose row i holds byte i of every text."""
    steps = np.diff(starts)
    if len(steps) and (steps == steps[0]).all():
        return texts[starts[0] : starts[-1] + 1 : steps[0]].T.copy()
    return np.ascontiguousarray(texts[starts].T)


def _read(
    matrix: NDArray[np.uint8], shape: re.Match[bytes], zone: tzinfo
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    template = np.frombuffer(shape[0], np.uint8)
    is_digit = (template >= ord("0")) & (template <= ord("9"))
    # Bytes wrap around, so that one comparison finds those below their range too.
    matrix -= np.where(is_digit, np.uint8(ord("0")), template)[:, None]
    fits = (matrix <= (is_digit * np.uint8(9))[:, None]).all(axis=0)

    def pair(at: int) -> NDArray[np.uint8]:
        return np.asarray(matrix[at] * np.uint8(10) + matrix[at + 1])

    month, day = pair(5) - np.uint8(1), pair(8) - np.uint8(1)
    hour, minute, second = pair(11), pair(14), pair(17)
    months = (pair(0).astype(np.int32) * 100 + pair(2) - 1970) * 12 + month
    fits &= (month < 12) & (months >= 0) & (months < len(_MONTH_DAYS))
    fits &= (day < _MONTH_DAYS.take(months, mode="clip")) & (hour < 24)
    fits &= (minute < 60) & (second < 60)
    minutes = ((_MONTH_STARTS.take(months, mode="clip") + day) * 24 + hour) * 60 + minute
    if shape["sign"]:
        hours = pair(shape.start("hours"))
        fits &= hours < 24
        offset = hours.astype(np.int32) * 60
        if shape["minutes"]:
            offset_minutes = pair(shape.start("minutes"))
            fits &= offset_minutes < 60
            offset += offset_minutes
        minutes += offset if shape["sign"] == b"-" else -offset
    milliseconds = second.astype(np.int32) * 1000
    for at, worth in zip(range(*shape.span("fraction")), (100, 10, 1), strict=False):
        milliseconds += matrix[at].astype(np.int32) * worth
    times = minutes.astype(np.int64) * 60_000 + milliseconds
    if not shape["zone"]:
        times = from_local(np.where(fits, times, 0), zone)
    return times, fits & (times >= 0) & (times < LATEST_MS)


def from_local(times: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Turn the milliseconds that a wall clock in `zone` shows into epoch milliseconds."""
    if zone is UTC:
        return times
    minutes, positions = np.unique(times // 60_000, return_inverse=True)
    wall: datetime = EPOCH.replace(tzinfo=None)
    starts = [since_epoch(wall + timedelta(minutes=minute), zone) for minute in minutes.tolist()]
    return np.array(starts, np.int64)[positions] + times % 60_000

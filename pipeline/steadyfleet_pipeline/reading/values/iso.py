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

Bytes = NDArray[np.uint8]
Times = tuple[NDArray[np.int64], NDArray[np.bool_]]
"""Epoch milliseconds, and which of them were read."""

MAX_SHAPES = 12
"""Enough for a writer that drops trailing zeros from nine decimals."""
MIN_ROWS = 24
"""Fewer rows are faster to read one by one."""

_MINUTE = len("2026-01-05T08:00")
_ROWS_AT_ONCE = 32768  # So that the matrix stays in the processor's cache.
_SHAPE = re.compile(
    rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,](?P<fraction>\d{1,9}))?"
    rb"(?P<zone>Z| UTC| ?(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?"
)
_MONTH_STARTS = np.arange(230 * 12 + 1).astype("M8[M]").astype("M8[D]").astype(np.int32)
_MONTH_DAYS = np.diff(_MONTH_STARTS).astype(np.uint8)


def iso_column(data: Bytes, starts: NDArray[Any], lengths: NDArray[Any], zone: tzinfo) -> Times:
    """Read the texts `data[start : start + length]`."""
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
            times[part], done[part] = _read(_texts_at(texts, starts[part]), shape, zone)
        waiting &= ~done
    return times, done


def _texts_at(texts: Bytes, starts: NDArray[Any]) -> Bytes:
    """A row for each text. If the texts are evenly spaced, nothing is copied."""
    steps = np.diff(starts)
    if len(steps) and (steps == steps[0]).all():
        return texts[starts[0] : starts[-1] + 1 : steps[0]]
    return np.asarray(texts[starts])


def _read(texts: Bytes, shape: re.Match[bytes], zone: tzinfo) -> Times:
    # Neighbours in a large log mostly share their minute, which is read once for each run of them.
    halves = texts[:, :_MINUTE].view(np.uint64)
    differs = (halves[1:, 0] != halves[:-1, 0]) | (halves[1:, 1] != halves[:-1, 1])
    firsts = np.flatnonzero(np.concatenate(([True], differs)))
    counts = np.diff(firsts, append=len(texts))
    minutes, minute_fits = _minutes(texts[firsts, :_MINUTE], shape[0][:_MINUTE])
    rest, rest_fits = _after_minute(texts[:, _MINUTE:], shape)
    times, fits = minutes.repeat(counts) + rest, minute_fits.repeat(counts) & rest_fits
    if not shape["zone"]:
        times = from_local(np.where(fits, times, 0), zone)
    return times, fits & (times >= 0) & (times < LATEST_MS)


def _minutes(texts: Bytes, example: bytes) -> Times:
    """Read texts such as `2026-01-05T08:00`."""
    digits, fits = _digits(texts, example)
    century, year, month, day, hour, minute = (_pair(digits, at) for at in (0, 2, 5, 8, 11, 14))
    month, day = month - np.uint8(1), day - np.uint8(1)
    months = (century.astype(np.int32) * 100 + year - 1970) * 12 + month
    fits &= (month < 12) & (months >= 0) & (months < len(_MONTH_DAYS))
    fits &= (day < _MONTH_DAYS.take(months, mode="clip")) & (hour < 24) & (minute < 60)
    minutes = ((_MONTH_STARTS.take(months, mode="clip") + day) * 24 + hour) * 60 + minute
    return minutes.astype(np.int64) * 60_000, fits


def _after_minute(
    texts: Bytes, shape: re.Match[bytes]
) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
    """The milliseconds that texts such as `:00.250+01:00` add to their minute."""
    digits, fits = _digits(texts, shape[0][_MINUTE:])
    second = _pair(digits, 1)
    fits &= second < 60
    milliseconds = second.astype(np.int32) * 1000
    for at, worth in zip(range(*shape.span("fraction")), (100, 10, 1), strict=False):
        milliseconds += digits[at - _MINUTE].astype(np.int32) * worth
    for group, limit, worth in (("hours", 24, 3_600_000), ("minutes", 60, 60_000)):
        if shape[group]:
            offset = _pair(digits, shape.start(group) - _MINUTE)
            fits &= offset < limit
            milliseconds += offset.astype(np.int32) * (worth if shape["sign"] == b"-" else -worth)
    return milliseconds, fits


def _digits(texts: Bytes, example: bytes) -> tuple[Bytes, NDArray[np.bool_]]:
    """A matrix whose row i holds digit i of every text, and which texts are like the example."""
    template, matrix = np.frombuffer(example, np.uint8), texts.T.copy()
    is_digit = (template >= ord("0")) & (template <= ord("9"))
    # Bytes wrap around, so that one comparison finds those below their range too.
    matrix -= np.where(is_digit, np.uint8(ord("0")), template)[:, None]
    return matrix, np.asarray((matrix <= (is_digit * np.uint8(9))[:, None]).all(axis=0))


def _pair(digits: Bytes, at: int) -> Bytes:
    return np.asarray(digits[at] * np.uint8(10) + digits[at + 1])


def from_local(times: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Turn the milliseconds that a wall clock in `zone` shows into epoch milliseconds."""
    if zone is UTC:
        return times
    minutes, positions = np.unique(times // 60_000, return_inverse=True)
    wall: datetime = EPOCH.replace(tzinfo=None)
    starts = [since_epoch(wall + timedelta(minutes=minute), zone) for minute in minutes.tolist()]
    return np.array(starts, np.int64)[positions] + times % 60_000

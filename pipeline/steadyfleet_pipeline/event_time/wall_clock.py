"""Keeping the timestamps of a live run from passing the wall clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet_pipeline.event_time.outliers import JUMP_MS, MAX_CLOCK_ERROR_MS, rejection
from steadyfleet_pipeline.reading.batch import Batch

MAX_AHEAD_MS = 2000
"""Event time passes the wall clock by at most this much."""


def limit_to_wall_clock(batch: Batch, records: Sequence[Any], wall: int, strict: bool) -> Batch:
    """Give a row that is stamped in the future the time at which its record was written.

    That is a row over `MAX_AHEAD_MS` ahead of `wall`. In a backlog it is also one far ahead of its
    record's Kafka timestamp, if other rows agree with theirs. A row that no wrong clock or time
    zone explains is rejected if `strict`, and otherwise passes with no time.
    """
    if batch.times is None or not len(batch):
        return batch
    first_written = records[0].timestamp or wall
    if batch.times.max() <= min(wall + MAX_AHEAD_MS, first_written + JUMP_MS):
        return batch
    of_row = np.array([record.offset for record in records], np.int64).searchsorted(batch.origins)
    written, credible = _written_at(records, wall)
    written, credible = written[of_row], credible[of_row]
    absurd, ahead = batch.times > wall + MAX_CLOCK_ERROR_MS, batch.times > wall + MAX_AHEAD_MS
    if (credible & (batch.times >= written - JUMP_MS) & (batch.times <= written + JUMP_MS)).any():
        ahead |= credible & (batch.times > written + JUMP_MS)
    times = np.where(ahead, written, batch.times)
    times[absurd] = NO_TIME
    limited = replace(batch, times=times)
    if not strict or not absurd.any():
        return limited
    passed = limited.take(~absurd).with_report_of(batch)
    found = zip(batch.times[absurd].tolist(), batch.origins[absurd].tolist(), strict=True)
    passed.rejections = batch.rejections + [rejection(time, origin) for time, origin in found]
    return passed


def _written_at(records: Sequence[Any], wall: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The latest credible Kafka timestamp up to each record, and whether its own is credible."""
    stamps = np.array([record.timestamp or 0 for record in records], np.int64)
    credible = (stamps <= wall) & (stamps > wall - MAX_CLOCK_ERROR_MS)
    first = stamps[credible.argmax()] if credible.any() else wall
    return np.maximum.accumulate(np.where(credible, stamps, first)), credible

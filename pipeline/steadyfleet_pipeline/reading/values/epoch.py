"""Times that are numbers: epoch seconds down to nanoseconds, and spreadsheets' days."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.rejections import Unusable, quoted

LATEST_MS = 7_258_118_400_000
"""The start of 2200. Times run from 1970 up to this."""
SMALL_TIMES_MS = 10**11
"""A time before this, in 1973, is more likely a count of seconds than a date."""
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_MODERN_S = 315_532_800
"""The start of 1980. From then until 2200, a number is a valid date in at most one unit."""


def likely_unit(value: float) -> str | None:
    """The unit in which this number is a date from 1980 to 2199."""
    for unit, scale in PER_SECOND.items():
        if _MODERN_S * scale <= value < LATEST_MS // 1000 * scale:
            return unit
    return None


def epoch_ms(value: float, declared: str | None) -> int:
    """Epoch milliseconds. A number too small for a date counts from the start of 1970."""
    likely = likely_unit(value)
    unit = declared or likely or "s"
    if likely and unit != likely:
        raise Unusable(
            "implausible_time",
            f"{quoted(value)} is not a likely date in {unit}, but is one in {likely}."
            f" Give --time-format {likely}.",
        )
    if isinstance(value, float) and not math.isfinite(value):
        raise Unusable("bad_time", f"{value} is not a time.")
    if not 0 <= value < LATEST_MS // 1000 * PER_SECOND[unit]:
        raise Unusable(
            "implausible_time",
            f"{quoted(value)} is not a date from 1970 to 2199 in s, ms, us or ns.",
        )
    if value == int(value):
        return int(value) * 1000 // PER_SECOND[unit]
    # By way of microseconds, since the float nearest to x.123 may lie just below it.
    return round(value * (1e6 / PER_SECOND[unit])) // 1000


def epoch_column(
    values: NDArray[Any], declared: str | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """`epoch_ms` for the values that are in the column's main unit, and a mask of those values."""
    unit = declared or likely_unit(values[len(values) // 2].item()) or "s"
    scale = PER_SECOND[unit]
    done = (values >= _MODERN_S * scale) & (values < LATEST_MS // 1000 * scale)
    if not done.all():
        if declared or unit == "s":
            done |= (values >= 0) & (values < _MODERN_S)
        values = np.where(done, values, 0)
    if values.dtype.kind == "i":
        return values * 1000 if scale == 1 else values // (scale // 1000), done
    if unit == "ns":  # A float has too few digits for nanoseconds.
        done[:] = False
    return np.rint(values * (1e6 / scale)).astype(np.int64) // 1000, done

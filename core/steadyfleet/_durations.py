"""Lengths of time, in milliseconds."""

from typing import Final

SECOND: Final = 1000
MINUTE: Final = 60 * SECOND
HOUR: Final = 60 * MINUTE
DAY: Final = 24 * HOUR
WEEK: Final = 7 * DAY


def rounded_up(length: int, unit: int) -> int:
    """The smallest multiple of `unit` that is at least `length`. A unit of 0 changes nothing."""
    return -(-length // unit) * unit if unit else length

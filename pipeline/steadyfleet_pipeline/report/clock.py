"""Local times. The charts get their offsets from here, so that they agree with the tables."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

from steadyfleet.internal import WEEK

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def local_time(ms: int, zone: tzinfo) -> str:
    """The offset tells apart the two hours of an autumn clock change."""
    return f"{_moment(ms, zone):%Y-%m-%d %H:%M:%S}".removesuffix(":00") + _offset_text(ms, zone)


def offsets(zone: tzinfo, first: int, end: int) -> list[dict[str, object]]:
    """The zone's offset at `first` and after each clock change, with its text after a time."""

    def offset(ms: int) -> int:
        return (_moment(ms, zone).utcoffset() or timedelta()) // _MILLISECOND

    def change(start: int, stop: int) -> int:
        return start + bisect_left(
            range(start, stop), True, key=lambda t: offset(t) != offset(start)
        )

    weeks = pairwise([*range(first, end, WEEK), end])
    times = [
        first,
        *(change(start, stop) for start, stop in weeks if offset(start) != offset(stop)),
    ]
    return [
        {"time": time, "offset": offset(time), "text": _offset_text(time, zone)} for time in times
    ]


def _offset_text(ms: int, zone: tzinfo) -> str:
    return "" if str(zone) == "UTC" else f" {_moment(ms, zone).isoformat(timespec='seconds')[19:]}"


def _moment(ms: int, zone: tzinfo) -> datetime:
    return (_EPOCH + ms * _MILLISECOND).astimezone(zone)

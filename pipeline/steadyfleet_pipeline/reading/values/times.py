"""Reading a time: an epoch number, or the spellings of standards, logs and spreadsheets.

dateutil is not used: it refuses the time of an access log, reverses the sign in `GMT+0100`, fills
in a missing year, and takes three to five times as long.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.rejections import Unusable, described, quoted
from steadyfleet_pipeline.reading.values.hints import FormatHint
from steadyfleet_pipeline.reading.values.text import as_text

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


MAX_CHARACTERS = 100
ORDERS = ("day-first", "month-first")
NAMED_FORMATS = (*PER_SECOND, "excel", *ORDERS)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_MS = timedelta(milliseconds=1)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: month
    for month, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_DAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {"t", "at", "of", "st", "nd", "rd", "th"} | {
    name[:length] for name in _DAY_NAMES.split() for length in (3, 4, None)
}
_ZONE_HOURS = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    # The zones of RFC 2822, and then abbreviations that have only one meaning.
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "kst": 9,
    "sgt": 8,
}

_NUMBER = re.compile(r"[+-]?\d+(?P<fraction>[.,]\d*)?(?P<exponent>e[+-]?\d+)?", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)?(?!\d)", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?<!\d)(?P<hour>\d\d?):|(?<=\d{4} )(?P<dotted>\d\d?)\.)(?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>z\b|[a-z]{2,5}\b)?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?!\d)"
    # Go, Java and JavaScript write more after the offset, which can be ignored.
    r"(?: [a-z]{3,5}\b| [+-]\d+)?(?: m=\S+)?)?(?: ?\([^()]*\)|\[[\w/+-]+\])?",
    re.ASCII,
)
_TOKEN = re.compile(r"[0-9]+|[a-z]+|[^ ,./:_-]")


def time_ms(value: object, form: str | None, zone: tzinfo, dates: FormatHint) -> int:
    """Epoch milliseconds. `form` is `--time-format`, and `zone` that of a time that names none."""
    text = None if isinstance(value, bool) else as_text(value)
    if text is None or len(text) > MAX_CHARACTERS:
        raise Unusable("bad_time", f"{described(value)} is not a time.", value)
    try:
        if form and form not in NAMED_FORMATS:
            moment = _parse_with_pattern(text, form, zone)
        else:
            text = " ".join(text.lower().removeprefix("'").replace("−", "-").split())
            text = text[1:-1] if text[:1] + text[-1:] == "[]" else text
            amount = _amount(text)
            if amount is not None and form == "excel":
                moment = datetime(1899, 12, 30) + round(amount * 864e5) * _MS  # noqa: DTZ001
            elif amount is None or (form is None and _is_compact(text, amount)):
                moment = _parse_text(text, zone, dates)
            else:
                return epoch_ms(amount, form if form in PER_SECOND else None)
        result = since_epoch(moment, zone)
    except (ValueError, OverflowError):
        wanted = f"in the format {quoted(form)}" if form else "that we know"
        raise Unusable(
            "bad_time",
            f"{described(value)} is not a time {wanted}. Describe it with --time-format, name"
            " another field with --time-field, or give --time-field none.",
            value,
        ) from None
    if not 0 <= result < LATEST_MS:
        raise Unusable("implausible_time", "the time is not from 1970 to 2199.", value)
    return result


def since_epoch(moment: datetime, zone: tzinfo) -> int:
    """Epoch milliseconds. A local time that a clock change repeats is taken as the first."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - EPOCH) // _MS


def _amount(text: str) -> float | None:
    match = _NUMBER.fullmatch(text)
    if not match:
        return None
    if match["exponent"] and match["fraction"] and len(match["fraction"]) < 7:
        raise Unusable(
            "bad_time",
            f"{quoted(text)} has lost its last digits, as when a spreadsheet shortens a long"
            " number. Save the column with all of its digits.",
        )
    return float(text.replace(",", ".")) if match["fraction"] or match["exponent"] else int(text)


def _is_compact(text: str, amount: float) -> bool:
    """True for digits such as 202601050800, which are not a plausible date in any epoch unit."""
    return len(text) in (12, 14) and text.isdigit() and not likely_unit(amount) and text < "22"


def _parse_with_pattern(text: str, pattern: str, zone: tzinfo) -> datetime:
    if "%Z" not in pattern:
        return datetime.strptime(text, pattern)  # noqa: DTZ007 - the caller gives the zone
    # strptime knows only this machine's abbreviations, and ignores the one that it reads.
    for word in reversed(re.findall("[a-z]+", text.lower())):
        with suppress(ValueError):
            moment = datetime.strptime(text, pattern.replace("%Z", word))  # noqa: DTZ007
            return moment.replace(tzinfo=moment.tzinfo or _abbreviated_zone(word, moment, zone))
    raise ValueError


def _parse_text(text: str, zone: tzinfo, dates: FormatHint) -> datetime:
    if compact := _COMPACT.match(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + text[compact.end() :]
    clock = _CLOCK.search(text)
    if not clock:
        return datetime(*_date(text, dates))  # noqa: DTZ001 - the caller gives the zone
    hour = int(clock["hour"] or clock["dotted"])
    if clock["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"] == "p")
    minute, second = int(clock["minute"]), int(clock["second"] or 0)
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
        raise ValueError
    millisecond = int((clock["fraction"] or "").ljust(3, "0")[:3])
    day = _date(f"{text[: clock.start()]} {text[clock.end() :]}", dates)
    # Adding lets 24:00 and a leap second roll over.
    moment = datetime(*day) + timedelta(  # noqa: DTZ001
        0, hour * 3600 + minute * 60 + second, millisecond * 1000
    )
    if clock["sign"]:
        minutes = int(clock["minutes"] or 0)
        if minutes > 59:
            raise ValueError
        offset = timedelta(hours=int(clock["hours"]), minutes=minutes)
        return moment.replace(tzinfo=timezone(-offset if clock["sign"] == "-" else offset))
    if clock["zone"]:
        return moment.replace(tzinfo=_abbreviated_zone(clock["zone"], moment, zone))
    return moment


def _abbreviated_zone(abbreviation: str, moment: datetime, zone: tzinfo) -> tzinfo:
    """The offset that an abbreviation has in the input zone, or else its usual offset."""
    hours = _ZONE_HOURS.get(abbreviation)
    if zone is not UTC and hours != 0:
        # A log may say CST in summer, so January and July are tried too.
        for month in (moment.month, 1, 7):
            local = moment if month == moment.month else moment.replace(month=month)
            offset = zone.utcoffset(local)
            if offset is not None and zone.tzname(local) == abbreviation.upper():
                return timezone(offset)
    if hours is None:
        raise ValueError
    return timezone(timedelta(hours=hours))


def _date(text: str, dates: FormatHint) -> tuple[int, int, int]:
    tokens = [token for token in _TOKEN.findall(text) if token not in _FILLERS]
    digits = [token for token in tokens if token.isascii() and token.isdigit()]
    months = [_MONTHS[token] for token in tokens if token in _MONTHS]
    if len(tokens) != 3 or len(digits) + len(months) != 3 or len(months) > 1:
        raise ValueError
    if months:
        day, year = reversed(digits) if len(digits[0]) == 4 else digits
        return _year(year), months[0], int(day)
    if len(digits[0]) == 4:
        return int(digits[0]), int(digits[1]), int(digits[2])
    if len(digits[2]) != 4 and "-" in text:  # 26-01-05 could be any of three dates.
        raise ValueError
    first, second, full_year = int(digits[0]), int(digits[1]), _year(digits[2])
    if _order(first, second, text, dates) == "day-first":
        return full_year, second, first
    return full_year, first, second


def _order(first: int, second: int, text: str, dates: FormatHint) -> str:
    if dates.declared:
        return dates.declared
    if "." in text or first == second:  # Dates with dots always have the day first.
        return "day-first"
    if not 1 <= min(first, second) <= 12 or max(first, second) > 31:
        raise ValueError
    if max(first, second) > 12:
        order = "day-first" if first > 12 else "month-first"
        dates.observe(order)
        return order
    if dates.choice is None:
        raise Unusable(
            "ambiguous_time",
            f"day and month could be {first} and {second}, or the other way round."
            " Give --time-format day-first or --time-format month-first.",
        )
    return dates.choice


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 70 else 2000)

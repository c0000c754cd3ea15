"""Numbers and durations, as programs and spreadsheets write them."""

import math
import re
from decimal import Decimal

from steadyfleet_pipeline.reading.rejections import Unusable, quoted
from steadyfleet_pipeline.reading.values.hints import FormatHint, FormatHints

MAX_CHARACTERS = 400
UNIT_MS = {"ns": 1e-6, "us": 1e-3, "ms": 1.0, "s": 1e3, "m": 6e4, "h": 3.6e6, "d": 8.64e7}

_UNIT_WORDS = {
    "ns": "ns nanos nanoseconds",
    "us": "us µs μs micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "m": "m min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}

_TO_ASCII = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPACERS = "[ '’_\u00a0\u202f\u2009]"
_SPELLINGS = {
    choice: re.compile(
        rf"([+-]?(?:\d*|[1-9]\d{{0,2}}(?:{_SPACERS}\d{{3}})+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}))(?:[{mark}](\d*))?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for choice, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_EXPONENTS = {"k": 3, "K": 3, "M": 6, "Mil": 6, "G": 9, "Bil": 9, "T": 12, "Tri": 12}
_SCALED = re.compile(rf"([-+\d.,]+)\s?({'|'.join(_EXPONENTS)})")
_NOT_DIGIT = re.compile(r"[^\d+-]")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_ISO_MARKS = re.compile(r"^p(\d+d)?(?:t|$)")
_PART = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([a-zµμ]+) ?")


def number(value: object, hints: FormatHints) -> float:
    """The value as a number, or NaN where it is none."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return math.nan
    if not isinstance(value, str):
        return float(value) if abs(value) < 1e300 else math.nan
    text = value.strip() if value.isascii() else value.strip().translate(_TO_ASCII)
    if len(text) > MAX_CHARACTERS:
        return math.nan
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        choice = (hints.comma if ambiguous[1] == "," else hints.point).choice
        if choice is None:
            raise Unusable(
                "ambiguous_number",
                f"{quoted(text)} could be a fraction or a thousand."
                " Give --decimal-mark point or --decimal-mark comma.",
            )
        return _parse_with_mark(text, choice)
    for choice in _SPELLINGS:
        if not math.isnan(result := _parse_with_mark(text, choice)):
            if "." in text or "," in text:
                hints.comma.observe(choice)
                hints.point.observe(choice)
            return result
    return math.nan


def plain_number(value: object) -> float:
    """The value as a number if it is one whatever the decimal mark, or with a point. Else NaN."""
    try:
        return number(value, FormatHints(FormatHint(), FormatHint(), FormatHint("point")))
    except Unusable:
        return math.nan


def scaled_number(value: object, hints: FormatHints) -> float:
    """Like `number`, but also as Grafana shortens one: `1.10 K`, `2.5 Mil`."""
    if isinstance(value, str) and (scaled := _SCALED.fullmatch(value.strip()[:MAX_CHARACTERS])):
        return float(Decimal(repr(number(scaled[1], hints))).scaleb(_EXPONENTS[scaled[2]]))
    return number(value, hints)


def duration_ms(value: object, unit: str, hints: FormatHints) -> float:
    """A number in `unit`, or text such as `250ms`, `1m30s`, `PT1.5S` or `0:07:15`. Else NaN."""
    amount = number(value, hints)
    if not math.isnan(amount) or not isinstance(value, str) or len(value) > MAX_CHARACTERS:
        return amount * UNIT_MS[unit]
    text = _ISO_MARKS.sub(r"\1", value.strip().lower())
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups())
        return ((hours * 60 + minutes) * 60 + seconds) * 1000
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(word not in UNITS for _, word in parts):
        return math.nan
    return sum(float(count) * UNIT_MS[UNITS[word]] for count, word in parts)


def _parse_with_mark(text: str, choice: str) -> float:
    match = _SPELLINGS[choice].fullmatch(text)
    if not match:
        return math.nan
    whole, fraction, exponent = match.groups("")
    try:
        return float(f"{_NOT_DIGIT.sub('', whole)}.{fraction}{exponent}")
    except ValueError:
        return math.nan

"""The message for a record that lacks a field, with a hint where another field would serve."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from datetime import UTC

from steadyfleet_pipeline.reading.fields import MAX_LISTED, Field, normalized
from steadyfleet_pipeline.reading.rejections import Unusable, quoted
from steadyfleet_pipeline.reading.values.hints import FormatHint, FormatHints
from steadyfleet_pipeline.reading.values.numbers import duration_ms, scaled_number
from steadyfleet_pipeline.reading.values.times import SMALL_TIMES_MS, time_ms

UNKNOWN = ...
"""Stands for a value that was not looked at."""

_FIELD_NAME = re.compile(
    r"[@#_]?(?:(?:[^\W\d_]{1,25}+\d{0,3}+|\d{1,3}+[a-z]?)(?:[-_.:/ ()#%]++|$))+"
)
"""Words with at most a short number each. A key or a token mixes letters and digits."""
_IN_A_PROMPT = re.compile(
    r"(?:^|\.)(?:prompts?|completions?|messages|content|text|input|output|arguments)\.",
    re.IGNORECASE,
)
_POINT = FormatHint("point")
_HINTS = FormatHints(FormatHint("day-first"), _POINT, _POINT)


def may_be_a_record(header: Collection[str]) -> bool:
    """True if a name is a number or a date, or if half of them are unlike a field's name."""
    has_number = any(re.fullmatch(r"[\d\W]*\d[\d\WTZ]*", name[:40]) for name in header)
    odd = sum(bool(name) and not _is_like_a_name(name) for name in header)
    return has_number or 2 * odd >= len(header) > 0


def listed_fields(names: Collection[str], show_content: bool) -> str:
    """The first of these names for a message, and how many are not shown."""
    shown = list(names) if show_content else _harmless(names)
    parts = [*map(quoted, shown[:MAX_LISTED]), *["..."] * (len(shown) > MAX_LISTED)]
    if withheld := len(names) - len(shown):
        parts.append(f"{withheld:,} that only --show-content lists")
    return ", ".join(parts) or "none"


def missing_message(field: Field, found: Mapping[str, object], show_content: bool = False) -> str:
    """`found` has the record's fields, each with its value. No value is shown."""
    if field.name in found:
        return f"the field {quoted(field.name)} is empty."
    likely = _likely_field(field, {name: found[name] for name in _harmless(found)})
    return (
        f"no {quoted(field.name)} field (found {listed_fields(found, show_content)})."
        f" Name yours with --{field.flag}.{f' Did you mean {likely}?' if likely else ''}"
    )


def _harmless(names: Collection[str]) -> list[str]:
    """The names that cannot be a user's text, as the first row of a table with no header is."""
    outside = [name for name in names if not _IN_A_PROMPT.search(name)]
    return [] if may_be_a_record(outside) else list(filter(_is_like_a_name, outside))


def _is_like_a_name(name: str) -> bool:
    is_short = len(name) <= 100 and name.count(" ") <= 3
    return is_short and not re.search(r"\bsk-", name) and bool(_FIELD_NAME.fullmatch(name))


def _likely_field(field: Field, found: Mapping[str, object]) -> str | None:
    usable = [name for name, value in found.items() if _suits(field.flag, value)]
    wanted = normalized(field.name)
    similar = [name for name in usable if normalized(name).endswith("." + wanted)]
    if field.named:
        cutoff = 0.8 if UNKNOWN in found.values() else 0.6
        similar += difflib.get_close_matches(field.name, usable, 1, cutoff)
    else:  # Nobody mistyped a default name, so `code` is no candidate for `node`.
        words = (wanted, "model") if field.flag == "node-field" else (wanted,)
        similar += sorted((n for n in usable if any(w in normalized(n) for w in words)), key=len)
    return next(iter(similar), None)


def _suits(flag: str, value: object) -> bool:
    """True if a field with this value could be what the flag asks for."""
    if value is UNKNOWN or flag == "where":
        return True
    if flag == "weight-field":
        return math.isfinite(scaled_number(value, _HINTS)) and not _is_time(value)
    if flag == "time-field":
        return _is_time(value)
    is_amount = math.isfinite(duration_ms(value, "s", _HINTS))
    if flag == "duration-field":
        return is_amount or _is_time(value)
    is_word = isinstance(value, str) and 0 < len(value) <= 200 and value.count(" ") <= 3
    return is_word and "{" not in str(value) and not is_amount and not _is_time(value)


def _is_time(value: object) -> bool:
    try:
        return time_ms(value, None, UTC, _HINTS.dates) >= SMALL_TIMES_MS
    except Unusable:
        return False

"""Names, numbers, times and moves, as text for people."""

import re
import time
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from steadyfleet.internal import DAY, HOUR, MINUTE, SECOND, show_duration

_NAMES_LISTED = 10
_MAX_NAME_WIDTH = 48
_LONG_FRACTION = re.compile(r"(?<==)\d+\.\d{5,}(?![\de])")
_PER = {0: "at once", SECOND: "a second", MINUTE: "a minute", HOUR: "an hour", DAY: "a day"}


def plain(text: object) -> str:
    """Escape control characters, so that a user's text cannot act on the terminal."""
    if (shown := str(text)).isprintable():
        return shown
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in shown)


def figure(value: float) -> str:
    """A number with four significant digits, or as a whole number from 1,000 on."""
    if value == 0 or 1000 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def approximate(value: float) -> str:
    """Three significant digits, with large numbers in words, such as `117 million`."""
    value = float(f"{value:.3g}")
    for word, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.3g} {word}"
    return figure(value)


def roughly(value: float) -> str:
    """The same with two significant digits, for an estimate."""
    return approximate(float(f"{value:.2g}"))


def counted(count: int, noun: str) -> str:
    """Such as `1 server` or `1,200 servers`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def per_interval(interval_ms: int) -> str:
    """Such as `a minute` or `every 10m`. An interval of 0 stands for work in flight."""
    return _PER.get(interval_ms) or f"every {show_duration(interval_ms)}"


def seconds_since(timestamp: str) -> float:
    return time.time() - datetime.fromisoformat(timestamp).timestamp()


def rough_duration(seconds: float) -> str:
    """A length of time in its one most readable unit, such as `40 seconds` or `2 hours`."""
    for unit, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 1.5 * length:
            return counted(round(seconds / length), unit)
    return counted(max(0, round(seconds)), "second")


def short_name(name: str) -> str:
    text = plain(name)
    return text if len(text) <= _MAX_NAME_WIDTH else text[: _MAX_NAME_WIDTH - 3] + "..."


def listed(names: Sequence[str]) -> str:
    """The first few names, each cut to a readable length, and the number of the rest."""
    shown = ", ".join(short_name(name) for name in names[:_NAMES_LISTED])
    rest = len(names) - _NAMES_LISTED
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def settings_line(in_effect: Mapping[str, str], rounded: bool = False) -> str:
    """`rounded` shortens long fractions, such as a default β of 66.6666666667."""
    line = plain(" ".join(f"{name}={value}" for name, value in in_effect.items()))
    return (
        _LONG_FRACTION.sub(lambda n: figure(float(n[0])).replace(",", ""), line)
        if rounded
        else line
    )


def explain(move: Mapping[str, Any]) -> str:
    """Say what a move did, and why. The moves of earlier releases have no explanation."""
    when = f"At {move['time']}" if move["time"] else f"After {move['requests']:,} requests"
    source, target = (move[end] or "the reserve" for end in ("from", "to"))
    what = move.get("explanation") or f"a server went from {source} to {target} ({move['reason']})."
    now = (f"{move[end]} has {move[f'{end}_servers']:,}" for end in ("to", "from") if move[end])
    return plain(f"#{move['seq']} {when}, {what} Now {' and '.join(now)}.")

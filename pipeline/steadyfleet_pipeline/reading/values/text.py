"""Text in a mixture of encodings, absent values, and scalars as text."""

import codecs
import math

_BLANKS = frozenset({"", "-", "null", "none", "nil", "n/a", "#n/a", "na", "\\n"})
_INVISIBLE = "\ufeff\u200b"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("steadyfleet.windows-1252", _as_windows_1252)


def decoded(data: bytes) -> str:
    """UTF-8, with any other byte read as Windows-1252.

    Deciding byte by byte gives a name the same reading whatever else its file or record holds.
    """
    return data.decode("utf-8", "steadyfleet.windows-1252")


def is_blank(value: object) -> bool:
    """Tell whether this is how logs and databases write a number or a time that they lack."""
    return value is None or (isinstance(value, str) and value.strip().lower() in _BLANKS)


def as_text(value: object) -> str | None:
    """A JSON scalar as a CSV cell would hold it, so that 7, 7.0 and "7" are one node."""
    if isinstance(value, str):
        return value.strip().strip(_INVISIBLE).strip()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value) if value.bit_length() <= 1024 else None
    if isinstance(value, float) and math.isfinite(value):
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else None

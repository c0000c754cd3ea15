"""The fast path for JSON: msgspec decodes the fields in use and skips the rest."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.fields import key_paths
from steadyfleet_pipeline.reading.records.payload import (
    MAX_DEPTH,
    MAX_RECORD_BYTES,
    PREFIX_BYTES,
    SAFE_BYTES,
    over_limits,
)

BLOCK_BYTES = 1 << 18
"""Values are taken in blocks, so that they stay in the processor's cache from pass to pass."""

KeyPath = tuple[str, ...]
KeyTree = dict[str, Any]
"""For each key, the keys inside it, or else the type of its value."""
Getter = Callable[[list[Any]], list[Any]]
Columns = dict[str, list[Any]]

_SCALAR = str | int | float | None
# The interpreter runs these three times as fast as `attrgetter`, which serves for the rest.
_GETTERS: dict[str, Getter] = {
    "f0": lambda records: [record.f0 for record in records],
    "f1": lambda records: [record.f1 for record in records],
    "f2": lambda records: [record.f2 for record in records],
    "f3": lambda records: [record.f3 for record in records],
}


class FieldPicker:
    """Picks fields from many values by their exact names. Other values are left to the caller."""

    def __init__(
        self,
        names: Sequence[str],
        optional: Sequence[str],
        any_type: Collection[str],
        absent: Sequence[KeyPath],
    ) -> None:
        """A value is left to the caller if it may have an `optional` field in another spelling.

        So is a value that has something at one of the paths `absent`, and one with true, false, a
        list or an object in a field that is not of `any_type`.
        """
        self._optional = optional
        every = [path for name in names for path in key_paths(name)]
        # A struct cannot hold both `a` and `a.b`, nor a key that JSON must escape.
        every += (absent := [path for path in [("specversion",), *absent] if path not in every])
        self._supported = "specversion" not in names and all(
            all(key.isprintable() and not {'"', "\\"} & set(key) for key in path)
            and not any(other != path and other[: len(path)] == path for other in every)
            for path in every
        )
        self._names = names
        types = {name: Any if name in any_type else _SCALAR for name in names}
        self._loose = _Decoder(types, absent, exact=False) if self._supported else None
        self._exact: _Decoder | None = None
        """For the fields of the first block, for as long as no record has any other key."""
        self._is_first = True

    def pick(self, values: Sequence[Any]) -> tuple[Columns, list[int]]:
        """Each name's column, and the rows that need a closer look."""
        if self._loose is None:
            return {name: [None] * len(values) for name in self._names}, [*range(len(values))]
        columns: Columns = {name: [] for name in self._names}
        left: list[int] = []
        usual = values[len(values) // 2]
        size = 1 + BLOCK_BYTES // (200 + (len(usual) if isinstance(usual, bytes) else 0))
        for start in range(0, len(values), size):
            block = values[start : start + size]
            if (found := self._pick_exact(block)) is None:
                found, rows = self._pick_loose(self._loose, block)
                left += (start + row for row in rows)
            for name, column in columns.items():
                column += found.get(name) or [None] * len(block)
        return columns, left

    def _pick_exact(self, values: Sequence[Any]) -> Columns | None:
        """A record with only scalars under known keys is not too deep, and respells no field."""
        with suppress(TypeError, ValueError):
            if self._exact and len(b"".join(values)) <= MAX_RECORD_BYTES:
                return self._exact.columns(list(map(self._exact.decode, _without_prefix(values))))
        self._exact = None
        return None

    def _pick_loose(self, decoder: "_Decoder", values: Sequence[Any]) -> tuple[Columns, list[int]]:
        values = _without_prefix(_within_limits(values))
        records, left = decoder.decode_each(values)
        columns = decoder.columns(records)
        for name in self._optional:
            if not all(columns[name]):
                left += _rows_with_respelling(values, name)
        if self._is_first:
            types = {name: _SCALAR for name, column in columns.items() if any(column)}
            self._exact, self._is_first = _Decoder(types, (), exact=True), False
        return columns, left


class _Decoder:
    """Decodes the fields in `types`. If `exact`, it fails for a record with any other key."""

    def __init__(self, types: Mapping[str, Any], absent: Sequence[KeyPath], exact: bool) -> None:
        tree: KeyTree = {}
        self._getters = {
            name: [_getter(_add_path(tree, path, leaf)) for path in key_paths(name)]
            for name, leaf in types.items()
        }
        # A record with one of these, such as a CloudEvent, fails to decode. The others pay little.
        for path in absent:
            _add_path(tree, path, None)
        record = _struct(tree, exact)
        self.decode, self._blank = msgspec.json.Decoder(record).decode, record()

    def decode_each(self, values: Sequence[bytes]) -> tuple[list[Any], list[int]]:
        """The records, and the rows that failed. Those have a record with no fields."""
        records: list[Any] = []
        failed: list[int] = []
        remaining = iter(values)
        while True:
            # One call a value: joined into one buffer, two broken values could pass for good ones.
            try:
                records.extend(map(self.decode, remaining))
                return records, failed
            except (ValueError, RecursionError):
                failed.append(len(records))
                records.append(self._blank)

    def columns(self, records: list[Any]) -> Columns:
        return {name: _column(records, getters) for name, getters in self._getters.items()}


def _within_limits(values: Sequence[Any]) -> Sequence[bytes]:
    """The values, of which one that is null or over a limit becomes empty."""
    try:
        longest = max(map(len, values))
    except TypeError:
        return _within_limits([value if isinstance(value, bytes) else b"" for value in values])
    if longest > MAX_RECORD_BYTES or (longest > SAFE_BYTES and _may_be_too_deep(values)):
        return [b"" if over_limits(value) else value for value in values]
    return values


def _without_prefix(values: Sequence[bytes]) -> Sequence[bytes]:
    """The values without a registry's prefix, if the first has one."""
    if values[0][:1] in PREFIX_BYTES:
        return [value[PREFIX_BYTES.get(value[:1], 0) :] for value in values]
    return values


def _may_be_too_deep(values: Sequence[bytes]) -> bool:
    codes = np.frombuffer(b"".join(values), np.uint8) | np.uint8(0x20)  # [ becomes {
    openings = np.flatnonzero(codes == ord("{")).searchsorted(np.cumsum([0, *map(len, values)]))
    return bool(np.diff(openings).max() > MAX_DEPTH)


def _rows_with_respelling(values: Sequence[bytes], name: str) -> list[int]:
    if not len(offsets := respellings(b"".join(values), name)):
        return []
    return list(np.cumsum(list(map(len, values))).searchsorted(offsets, "right").tolist())


def _getter(path: str) -> Getter:
    return _GETTERS.get(path, lambda records: list(map(attrgetter(path), records)))


def _column(records: list[Any], getters: list[Getter]) -> list[Any]:
    column = getters[0](records)
    for getter in getters[1:]:
        if not all(column):
            column = [b if a is None else a for a, b in zip(column, getter(records), strict=True)]
    return column


def _add_path(tree: KeyTree, path: KeyPath, leaf: Any) -> str:
    """Add a path to the tree, and return the attributes that lead along it."""
    branch: Any = tree.setdefault(path[0], {} if path[1:] else leaf)
    attribute = f"f{list(tree).index(path[0])}"
    return f"{attribute}.{_add_path(branch, path[1:], leaf)}" if path[1:] else attribute


def _struct(tree: KeyTree, exact: bool) -> type[msgspec.Struct]:
    fields: list[Any] = []
    for position, branch in enumerate(tree.values()):
        inner = _struct(branch, exact) if isinstance(branch, dict) else None
        fields.append((f"f{position}", inner or branch, inner() if inner else None))
    keys = {f"f{position}": key for position, key in enumerate(tree)}
    return msgspec.defstruct(
        "Picked", fields, rename=keys, frozen=True, gc=False, forbid_unknown_fields=exact
    )


_LOWER_CASE = np.uint8(0x20)
_QUOTE, _BACKSLASH = b'"\\'
_IS_EDGE = np.array([code in b'" \\' or code > 127 for code in range(256)])
"""The bytes that can be next to the word in a key: the quote, or padding."""


def respellings(data: bytes, word: str) -> NDArray[np.intp]:
    """The offsets at which this lower-case word may be a key with capitals or padding.

    Most records lack the default weight or time. This finds cheaply, without parsing, the few
    that may have it in another spelling, such as `Weight`.
    """
    codes, letters = np.frombuffer(data, np.uint8), word.encode()
    if letters[0] not in data and letters.upper()[0] not in data:
        return np.empty(0, np.intp)
    size, lower = len(letters), codes | _LOWER_CASE
    starts = np.flatnonzero((lower[:-size] == letters[0]) & (lower[size - 1 : -1] == letters[-1]))
    starts = starts[_IS_EDGE[codes[starts + size]]]
    if not len(starts):
        return np.empty(0, np.intp)
    before, after = codes[starts - 1], codes[starts + size]
    similar, exact = np.ones(len(starts), np.bool_), (before == _QUOTE) & (after == _QUOTE)
    for at, letter in enumerate(letters):
        similar &= lower[starts + at] == letter | 0x20
        exact &= codes[starts + at] == letter
    # Padding may be written as an escape, such as \t or \u00a0.
    after_escape = (codes[starts - 2] == _BACKSLASH) | (
        codes.take(starts - 6, mode="clip") == _BACKSLASH
    )
    return np.asarray(starts[similar & ~exact & (_IS_EDGE[before] | after_escape)])

"""Writing the attributes of one record for each node into a snapshot, and reading them back.

The attributes' names are the stored keys. To rename one, add a migration in `_snapshot`.
"""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from librt.vecs import vec


def save_columns(records: Sequence[object], names: Sequence[str]) -> dict[str, Any]:
    """An array for each attribute. Attributes that are `vec`s are joined, with their lengths."""
    columns: dict[str, Any] = {}
    for name in names if records else ():
        values = list(map(attrgetter(name), records))
        if isinstance(values[0], float | int):
            columns[name] = np.array(values, np.float64 if type(values[0]) is float else np.int64)
        else:
            lengths = np.array([len(value) for value in values], np.int64)
            columns[name] = {"lengths": lengths, "joined": np.frombuffer(b"".join(values))}
    return columns


def restore_columns(records: Sequence[object], columns: dict[str, Any]) -> None:
    """Set the attributes that `columns` has. The others keep their values."""
    for name, column in columns.items() if records else ():
        if isinstance(column, dict):
            lengths, joined = column["lengths"].tolist(), column["joined"]
            ends = column["lengths"].cumsum().tolist()
            for record, length, end in zip(records, lengths, ends, strict=True):
                setattr(record, name, vec[float](joined[end - length : end]))
        else:
            kind = type(getattr(records[0], name))
            for record, value in zip(records, column.tolist(), strict=True):
                setattr(record, name, kind(value))


def save_object(record: object) -> dict[str, Any]:
    """All attributes of a record that holds numbers, `vec`s and other such records."""
    stored: dict[str, Any] = {}
    for name in dir(record):
        if name.startswith("_") or callable(value := getattr(record, name)):
            continue
        if isinstance(value, int | float):
            stored[name] = None if value == math.inf else value
        else:
            stored[name] = list(value) if hasattr(value, "__len__") else save_object(value)
    return stored


def restore_object(record: object, stored: dict[str, Any]) -> None:
    for name, value in stored.items():
        if isinstance(value, dict):
            restore_object(getattr(record, name), value)
        elif isinstance(value, list):
            setattr(record, name, vec[float](value))
        else:
            setattr(record, name, math.inf if value is None else value)

"""Writing the attributes of one record for each node into a snapshot, and reading them back.

The attributes' names are the stored keys. To rename one, add a migration in `_snapshot`.
"""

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

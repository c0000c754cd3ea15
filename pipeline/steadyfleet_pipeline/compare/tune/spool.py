"""A recording, read once and kept on disk, so that many processes can replay it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from steadyfleet import NO_TIME
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.batch import Batch

_ROW = np.dtype([("node", np.int32), ("time", np.int64), ("clock", np.int64), ("weight", float)])
_ROWS_AT_ONCE = 1 << 17


@dataclass(frozen=True, slots=True)
class Spool:
    path: str
    names: list[str]
    rows: int
    weighted: bool
    peak: float
    """The most that came in one interval."""

    @classmethod
    def write(cls, path: str, batches: Iterable[Batch], interval: int) -> Self:
        index: dict[str, int] = {}
        count, weighted, now = 0, False, NO_TIME
        peak = carried = 0.0
        try:
            with open(path, "wb") as file:
                for batch in filter(len, batches):
                    rows = np.empty(len(batch), _ROW)
                    ids = np.array([index.setdefault(name, len(index)) for name in batch.names])
                    rows["node"] = ids[batch.nodes]
                    rows["time"] = NO_TIME if batch.times is None else batch.times
                    rows["clock"] = np.maximum.accumulate(np.maximum(rows["time"], now))
                    rows["weight"] = 1 if batch.weights is None else batch.weights
                    if not len(rows := rows[rows["clock"] != NO_TIME]):
                        continue
                    file.write(rows.tobytes())
                    slots, where = np.unique(rows["clock"] // interval, return_inverse=True)
                    sums = np.bincount(where, rows["weight"]).tolist()
                    sums[0] += carried * (slots[0] == now // interval)
                    peak, carried, now = max(peak, *sums), sums[-1], int(rows["clock"][-1])
                    count, weighted = count + len(rows), weighted or batch.weights is not None
        except OSError as error:
            raise Failure(f"{path}: {error.strerror}. Set TMPDIR to a roomier folder.") from None
        return cls(path, list(index), count, weighted, peak)

    def time_at(self, share: float) -> int:
        """The clock after this share of the requests."""
        row = min(int(share * self.rows), self.rows - 1)
        return int(np.fromfile(self.path, _ROW, 1, offset=row * _ROW.itemsize)["clock"][0])

    def batches(self, since: int = NO_TIME, before: int = -NO_TIME - 1) -> Iterator[Batch]:
        with open(self.path, "rb") as file:
            while len(rows := np.fromfile(file, _ROW, _ROWS_AT_ONCE)):
                first, end = rows["clock"].searchsorted([since, before])
                if not end:
                    return
                if not len(rows := rows[first:end]):
                    continue
                weights = rows["weight"].copy() if self.weighted else None
                origins = np.zeros(len(rows), np.int64)
                yield Batch(self.names, rows["node"], origins, weights, rows["time"].copy())

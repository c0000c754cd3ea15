"""A recording, read once and kept on disk, so that many processes can replay it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet.internal import Learned, Rule
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.batch import Batch

_ROW = np.dtype(
    [("node", "i4"), ("time", "i8"), ("clock", "i8"), ("weight", "f8"), ("outcome", "u1")]
)
_ROWS_AT_ONCE = 1 << 17


@dataclass(frozen=True, slots=True)
class RequestCache:
    path: str
    names: list[str]
    rows: int
    weighted: bool
    learned: dict[str, Learned] = field(default_factory=dict)
    """What a replay of the recording learned, if any capacity is `auto`."""

    @classmethod
    def write(cls, path: str, batches: Iterable[Batch]) -> Self:
        index: dict[str, int] = {}
        count, weighted, now = 0, False, NO_TIME
        try:
            with open(path, "wb") as file:
                for batch in filter(len, batches):
                    rows = np.empty(len(batch), _ROW)
                    ids = np.array([index.setdefault(name, len(index)) for name in batch.names])
                    rows["node"] = ids[batch.nodes]
                    rows["time"] = NO_TIME if batch.times is None else batch.times
                    rows["clock"] = np.maximum.accumulate(np.maximum(rows["time"], now))
                    rows["weight"] = 1 if batch.weights is None else batch.weights
                    rows["outcome"] = 0 if batch.outcomes is None else batch.outcomes
                    if not len(rows := rows[rows["clock"] != NO_TIME]):
                        continue
                    file.write(rows.tobytes())
                    now = int(rows["clock"][-1])
                    count, weighted = count + len(rows), weighted or batch.weights is not None
        except OSError as error:
            raise Failure(
                f"{path}: {error.strerror}. Set TMPDIR to a folder with more space."
            ) from None
        return cls(path, list(index), count, weighted)

    def time_at(self, share: float) -> int:
        """The clock after this share of the requests."""
        row = min(int(share * self.rows), self.rows - 1)
        return int(np.fromfile(self.path, _ROW, 1, offset=row * _ROW.itemsize)["clock"][0])

    def first_seen(self, before: int) -> dict[str, int]:
        """The time of each node's first request, for the nodes that have one before this time."""
        seen: dict[str, int] = {}
        for rows in self._rows(NO_TIME, before):
            nodes, first = np.unique(rows["node"], return_index=True)
            for node, time in zip(nodes.tolist(), rows["clock"][first].tolist(), strict=True):
                seen.setdefault(self.names[node], time)
        return seen

    def peak_load(self, rule: Rule, before: int) -> float:
        """How many units the busiest interval before this time would keep busy."""
        length = max(rule.interval_ms, rule.row_span_ms)
        nodes = map(rule.node, self.names)
        per_interval = np.array([float(node.capacity or 1) / node.size for node in nodes])
        capacities = per_interval * length / rule.interval_ms
        peak, carried, last_slot = 0.0, 0.0, None
        for rows in self._rows(NO_TIME, before):
            loads = rule.raised(rows["weight"], len(rows)) / capacities[rows["node"]]
            slots, where = np.unique(rows["clock"] // length, return_inverse=True)
            sums = np.bincount(where, loads).tolist()
            sums[0] += carried * (slots[0] == last_slot)
            peak, carried, last_slot = max(peak, *sums), sums[-1], slots[-1]
        return float(peak)

    def batches(
        self, since: int = NO_TIME, before: int = -NO_TIME - 1, parts: int = 1
    ) -> Iterator[Batch]:
        """The requests between these times. The whole recording is at least `parts` batches."""
        for rows in self._rows(since, before, parts):
            weights = rows["weight"].copy() if self.weighted else None
            origins = np.zeros(len(rows), np.int64)
            times, outcomes = rows["time"].copy(), rows["outcome"]
            yield Batch(self.names, rows["node"], origins, weights, times, outcomes=outcomes)

    def _rows(self, since: int, before: int, parts: int = 1) -> Iterator[NDArray[np.void]]:
        at_once = min(_ROWS_AT_ONCE, self.rows // parts + 1)
        with open(self.path, "rb") as file:
            while len(rows := np.fromfile(file, _ROW, at_once)):
                first, end = rows["clock"].searchsorted([since, before])
                if not end:
                    return
                if first < end:
                    yield rows[first:end]

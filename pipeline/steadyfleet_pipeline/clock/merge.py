"""Putting several partitions' rows in one order of event time."""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet_pipeline.reading.batch import Batch, concat

END_OF_TIME = 2**63 - 1

Source = TypeVar("Source", bound=Hashable)
Keyed = tuple[NDArray[np.int64], Batch]


@dataclass(slots=True)
class Queue:
    """One source's waiting rows. A row's key is the latest time in its source up to that row."""

    bound: int = NO_TIME
    """The source will bring nothing earlier that we wait for."""
    key: int = NO_TIME
    parts: deque[Keyed] = field(default_factory=deque)
    rows: int = 0

    def put(self, batch: Batch) -> None:
        if not len(batch):
            return
        if batch.times is None:
            keys = np.full(len(batch), self.key, np.int64)
        else:
            keys = np.maximum.accumulate(batch.times)
            keys[: keys.searchsorted(self.key)] = self.key
        self.key = int(keys[-1])
        self.bound = max(self.bound, self.key)
        self.parts.append((keys, batch))
        self.rows += len(batch)

    def take(self, through: int) -> list[Keyed]:
        taken = []
        while self.parts and int(self.parts[0][0][0]) <= through:
            keys, batch = self.parts.popleft()
            cut = int(keys.searchsorted(through, "right"))
            if cut < len(keys):
                self.parts.appendleft((keys[cut:], batch.take(slice(cut, None))))
                keys, batch = keys[:cut], batch.take(slice(cut))
            taken.append((keys, batch))
            self.rows -= cut
        return taken


class Merge(Generic[Source]):
    """Releases rows by key, then by the order in which their sources were first named.

    A source keeps its own order. A row waits until no source can bring an earlier one, so the
    result is the same however the sources interleave.
    """

    def __init__(self) -> None:
        self.queues: dict[Source, Queue] = {}

    @property
    def held(self) -> int:
        return sum(queue.rows for queue in self.queues.values())

    def queue(self, source: Source) -> Queue:
        """A source's queue. From its first mention, a source holds the others back."""
        if source not in self.queues:
            self.queues[source] = Queue()
        return self.queues[source]

    def promise(self, source: Source, bound: int) -> None:
        """Stop waiting for rows of this source from before `bound`."""
        queue = self.queue(source)
        queue.bound = max(queue.bound, bound)

    def release(self, through: int = NO_TIME) -> Batch:
        """The rows whose turn has come, and any with a key up to `through`."""
        queues = list(self.queues.values())
        bound, slowest = min(((q.bound, rank) for rank, q in enumerate(queues)), default=(0, 0))
        parts: list[Keyed] = []
        givers = 0
        for rank, queue in enumerate(queues):
            if queue.rows and (taken := queue.take(max(through, bound - (rank > slowest)))):
                parts += taken
                givers += 1
        rows = concat([batch for _, batch in parts])
        if givers > 1:
            return rows.take(np.concatenate([keys for keys, _ in parts]).argsort(kind="stable"))
        return rows

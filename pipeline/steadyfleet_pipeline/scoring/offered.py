"""Requests to score, for a recording that has only observations."""

from collections import defaultdict

import numpy as np

from steadyfleet_pipeline.reading.batch import FAILED, SERVED, Batch, NodeObservation

MOST_ROWS = 16
"""More served or failed requests than this in one observation become so many equal rows."""


class OfferedWork:
    """What each observation served, and its failures, each as the node's usual request."""

    def __init__(self) -> None:
        self._has_requests = False
        self._served, self._finished = defaultdict[str, float](float), defaultdict[str, int](int)

    @property
    def is_used(self) -> bool:
        return any(self._served.values()) and not self._has_requests

    def requests(self, batch: Batch) -> Batch:
        """The batch itself, once the recording has had a request of its own."""
        self._has_requests |= bool(len(batch))
        if self._has_requests or not batch.observations:
            return batch
        seen = batch.observations
        # Each observation has two items: what it served, and what failed.
        work = np.ravel([(each.served, self._failed_work(each)) for each in seen])
        counts = np.ravel([(each.finished, each.failed) for each in seen]).clip(1, MOST_ROWS)
        items = np.repeat(np.arange(len(work)), counts * (work > 0))
        names, nodes = np.unique([each.node for each in seen], return_inverse=True)
        rows, times = items // 2, np.array([each.time for each in seen])
        return Batch(
            names.tolist(),
            nodes[rows].astype(np.int32),
            rows,
            (work / counts)[items],
            times[rows],
            outcomes=np.array([SERVED, FAILED], np.uint8)[items % 2],
        )

    def _failed_work(self, seen: NodeObservation) -> float:
        self._served[seen.node] += seen.served
        self._finished[seen.node] += seen.finished
        if not seen.failed:
            return 0.0
        like = [seen.node] if self._finished[seen.node] else list(self._finished)
        served, finished = (
            sum(map(each.__getitem__, like)) for each in (self._served, self._finished)
        )
        return seen.failed * (served / finished if finished else 1)

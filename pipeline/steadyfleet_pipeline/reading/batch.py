"""What every reader produces: requests in columns, and the records that were rejected."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Rejection:
    """One record that could not be used."""

    reason: str
    """A word from a fixed set. It becomes a metric label, so it never holds the user's text."""
    origin: int
    """The line in a file, or the offset in a partition."""
    detail: str
    """What was wrong and what to do about it, in a sentence."""


@dataclass(slots=True)
class Batch:
    """Requests in order. Row i is a request at the node `names[nodes[i]]`."""

    names: list[str]
    nodes: NDArray[np.int32]
    origins: NDArray[np.int64]
    """Each row's line in a file, or offset in a partition."""
    weights: NDArray[np.float64] | None = None
    """None where every weight is 1."""
    times: NDArray[np.int64] | None = None
    """Epoch milliseconds, with `steadyfleet.NO_TIME` in a row that has none. None where none has."""
    durations: NDArray[np.int64] | None = None
    """Milliseconds, with -1 in a row that has none."""
    fleet_names: list[str] = field(default_factory=list)
    fleets: NDArray[np.int32] | None = None
    """Each row's `--fleet-field`, as an index into `fleet_names`."""
    rejections: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    """Records that a filter left out on purpose."""

    def __len__(self) -> int:
        return len(self.nodes)

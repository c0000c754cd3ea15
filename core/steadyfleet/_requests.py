"""A caller's requests, checked and put in columns."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from steadyfleet._arrays import Floats, Ints
from steadyfleet._limits import (
    MAX_DURATION_MS,
    MAX_NAME,
    MAX_SERVERS,
    MAX_TIME,
    MAX_WEIGHT,
    MIN_TIME,
    NO_TIME,
)
from steadyfleet._records import Observation


@dataclass(slots=True)
class Requests:
    """Row i is one request at the node `nodes[i]`."""

    nodes: Ints
    weights: Floats | None = None
    times: Ints | None = None
    """When each was made."""
    durations: Ints | None = None

    def __len__(self) -> int:
        return len(self.nodes)


def gather(
    nodes: Sequence[str] | ArrayLike,
    weights: ArrayLike | None,
    times: ArrayLike | None,
    durations: ArrayLike | None,
    names: Sequence[str] | None,
    allow_ends: bool,
) -> tuple[Requests, Sequence[str]]:
    """Check the arguments of `Fleet.feed`. Raises ValueError with the first thing that is wrong."""
    if names is None:
        if isinstance(nodes, str):
            raise ValueError("nodes must be a sequence of names. For one request, use `request`.")
        indexes: dict[Any, int] = {}
        listed: Any = nodes.tolist() if isinstance(nodes, np.ndarray) else nodes
        nodes = [indexes.setdefault(name, len(indexes)) for name in listed]
        names = list(indexes)
    ids = _whole("nodes", nodes, None)
    if len(ids) and not 0 <= ids.min() <= ids.max() < len(names):
        raise ValueError(f"nodes must be indexes into the {len(names)} names.")
    requests = Requests(ids)
    if weights is not None:
        requests.weights = _column("weights", weights, len(ids)).astype(np.float64, copy=False)
        least = -MAX_WEIGHT if allow_ends else 0
        if len(ids) and not least <= requests.weights.min() <= requests.weights.max() <= MAX_WEIGHT:
            raise ValueError(
                f"weights must be from 0 to {MAX_WEIGHT:g}. Only inflight demand takes less."
            )
    if times is not None:
        requests.times = stamps = _whole("times", times, len(ids))
        if len(ids) and (
            stamps.max() > MAX_TIME
            or (stamps.min() < MIN_TIME and ((stamps < MIN_TIME) & (stamps != NO_TIME)).any())
        ):
            raise ValueError("times must be epoch milliseconds, from the year 1 to 9999.")
    if durations is not None and allow_ends:
        requests.durations = _whole("durations", durations, len(ids))
        if len(ids) and requests.durations.max() > MAX_DURATION_MS:
            raise ValueError("durations must be milliseconds, and at most ten years.")
    return requests, names


def observation(node: object, time: Any, *values: Any) -> Observation | None:
    """Check the arguments of `Fleet.observe`. None if they cannot be right."""
    if not isinstance(node, str) or not 0 < len(node) <= MAX_NAME:
        return None
    if not all(isinstance(each, numbers.Real) for each in (time, *values)):
        return None
    if not (MIN_TIME <= time <= MAX_TIME and all(0 <= each <= MAX_WEIGHT for each in values)):
        return None
    ready, waiting, running, served, finished, failed, slow = values
    # Counts from metrics are often interpolated, so they need not be whole.
    before, after = (
        map(round, (time, ready, waiting, running)),
        map(round, (finished, failed, slow)),
    )
    new = Observation._make((*map(int, before), float(served), *map(int, after)))
    return new if new.slow <= new.finished and new.ready <= MAX_SERVERS else None


def _column(what: str, values: ArrayLike, size: int | None) -> NDArray[Any]:
    column = np.asarray(values)
    if column.ndim != 1 or size not in (None, len(column)):
        raise ValueError(f"{what} must be a flat sequence with one item for each request.")
    return column


def _whole(what: str, values: ArrayLike, size: int | None) -> Ints:
    column = _column(what, values, size)
    if column.dtype.kind == "M":
        column = column.astype("datetime64[ms]")
    elif column.dtype.kind == "m":
        column = column.astype("timedelta64[ms]")
    elif len(column) and column.dtype.kind not in "iu":
        unit = "" if size is None else " of milliseconds"
        raise ValueError(f"{what} must be whole numbers{unit}, not {column.dtype}.")
    return column.astype(np.int64, copy=False)

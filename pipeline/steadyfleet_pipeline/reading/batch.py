"""What every reader produces: requests in columns, and the records that were rejected."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from steadyfleet import NO_TIME

SERVED, FAILED, CANCELLED, HELD, OBSERVED = 1, 2, 3, 4, 5
"""The values of `Batch.outcomes`, which are stored in the journal. 0 means unknown. A row that is
OBSERVED is no request but an observation record, which `FleetSet` takes out."""
ESTIMATED = 0x80
"""Added to an outcome where the request's work is unknown. Its weight is then a guess, which the
fleet replaces by that of the node's usual request."""
ANSWER_BITS = 16
"""The low bits of an id in `Batch.ids` are a digest of the tokens served, or 0."""


class Timing(Struct, tag=0, array_like=True, omit_defaults=True, frozen=True, gc=False):
    """How a gateway's request went. Times are milliseconds from its arrival."""

    age: int
    first_token: int | None = None
    output: int = 0
    """Tokens."""
    answered_by: str = ""


class Counts(Struct, tag=1, array_like=True, omit_defaults=True, frozen=True, gc=False):
    """The amounts of an `ObservationRecord`."""

    source: int
    """A digest of the record's own name for the node, and of its gateway."""
    is_gateway: bool
    ready: float | None = None
    waiting: float | None = None
    running: float | None = None
    served: float | None = None
    finished: float | None = None
    failed: float | None = None
    slow: float | None = None
    held: float = 0
    unstreamed: float = 0

    @property
    def has_load(self) -> bool:
        """True unless it has only the ready replicas, or only a gateway's open requests."""
        load = self.waiting, self.running, self.served, self.finished, self.failed
        return not self.is_gateway and load.count(None) < len(load)


class NodeObservation(NamedTuple):
    """The arguments of `Fleet.observe`, which is called before the request in this row."""

    row: int
    node: str
    time: int
    ready: int
    waiting: int
    running: int
    served: float
    finished: int
    failed: int
    slow: int


class LeftOut(NamedTuple):
    """An event that is no demand for a replica, such as a health check."""

    reason: str
    origin: int
    id: int
    """As in `Batch.ids`."""


@dataclass(frozen=True, slots=True)
class Rejection:
    """One record that could not be used."""

    reason: str
    """A word from a fixed set. It becomes a metric label, so it never holds the user's text."""
    origin: int
    """The line in a file, or the offset in a partition."""
    detail: str
    """What was wrong and what to do about it, in a sentence."""


@dataclass(frozen=True, slots=True)
class Note:
    """Something irregular in the input that was handled, and is reported to the user."""

    text: str
    """Never quotes a record, so that a run has only a few distinct texts."""
    count: int = 0
    """How many records it concerns, or 0 where it is about the whole input."""
    origin: int | None = None
    """The line or offset of the first such record."""
    warning: bool = False
    """True if requests are probably being miscounted."""


@dataclass(slots=True)
class Batch:
    """Requests in order. Row i is a request at the node `names[nodes[i]]`."""

    names: list[str]
    nodes: NDArray[np.int32]
    origins: NDArray[np.int64]
    """Each row's line in a file, or offset in a partition. A record's events share it."""
    weights: NDArray[np.float64] | None = None
    """None where every weight is 1."""
    times: NDArray[np.int64] | None = None
    """Epoch milliseconds, with `NO_TIME` in a row that has none. None where none has."""
    durations: NDArray[np.int64] | None = None
    """Milliseconds, with -1 in a row that has none."""
    fleet_names: list[str] = field(default_factory=list)
    fleets: NDArray[np.int32] | None = None
    """Each row's `--fleet-field`, as an index into `fleet_names`."""
    rejections: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    """Records that a filter left out on purpose."""
    notes: list[Note] = field(default_factory=list)
    source: str = ""
    """The file that the rejections and notes are about."""
    outcomes: NDArray[np.uint8] | None = None
    """How each request ended, where a gateway says so."""
    ids: NDArray[np.int64] | None = None
    """A digest of each request's id, with 0 in a row that has none. Only beside `outcomes`."""
    left_out: list[LeftOut] = field(default_factory=list)
    details: NDArray[np.object_] | None = None
    """Each row's `Timing`, `Counts` or None. Only beside `outcomes`."""
    observations: Sequence[NodeObservation] = ()
    """Only in the batches that a `FleetSet` gives out, whose rows are all requests."""

    def __len__(self) -> int:
        return len(self.nodes)

    def take(self, rows: slice | NDArray[Any]) -> "Batch":
        """These rows alone, without the rejections, notes and skips."""
        return Batch(
            self.names,
            self.nodes[rows],
            self.origins[rows],
            None if self.weights is None else self.weights[rows],
            None if self.times is None else self.times[rows],
            None if self.durations is None else self.durations[rows],
            self.fleet_names,
            None if self.fleets is None else self.fleets[rows],
            outcomes=None if self.outcomes is None else self.outcomes[rows],
            ids=None if self.ids is None else self.ids[rows],
            details=None if self.details is None else self.details[rows],
        )

    def is_observation(self) -> NDArray[np.bool_] | None:
        """Which rows are observation records, or None if none is."""
        if self.details is None or self.outcomes is None:
            return None
        found: NDArray[np.bool_] = self.outcomes == OBSERVED
        return found if found.any() else None

    def requests(self) -> "Batch":
        """The same batch without its observation records."""
        found = self.is_observation()
        return self if found is None else self.take(~found).compact().with_report_of(self)

    def steps(self) -> Iterator["Batch | NodeObservation"]:
        """The runs of requests, and the observations between them."""
        start = 0
        for observation in self.observations:
            if start < observation.row:
                yield self.take(slice(start, observation.row))
                start = observation.row
            yield observation
        if start < len(self):
            yield self.take(slice(start, None))

    @property
    def has_report(self) -> bool:
        """True if the batch has rejections, notes or skipped records."""
        return bool(self.rejections or self.notes or self.skipped or self.left_out)

    def with_report_of(self, other: "Batch") -> "Batch":
        """These rows, with the other batch's rejections, notes and skips."""
        return replace(
            self,
            rejections=other.rejections,
            notes=other.notes,
            skipped=other.skipped,
            source=other.source,
            left_out=other.left_out,
        )

    def compact(self) -> "Batch":
        """The same batch, without the names that no row uses."""
        names, nodes = _used(self.names, self.nodes)
        if self.fleets is None:
            return replace(self, names=names, nodes=nodes)
        fleet_names, fleets = _used(self.fleet_names, self.fleets)
        return replace(self, names=names, nodes=nodes, fleet_names=fleet_names, fleets=fleets)


def empty() -> Batch:
    """A batch of no rows."""
    return Batch([], np.empty(0, np.int32), np.empty(0, np.int64))


def concat(batches: Sequence[Batch]) -> Batch:
    """One batch with the rows, rejections, notes and skips of these, in order."""
    parts = [batch for batch in batches if len(batch)]
    if len(parts) <= 1:
        whole = parts[0].take(slice(None)) if parts else empty()
    else:
        sizes = [len(part) for part in parts]
        whole = Batch(
            *_merged([(part.names, part.nodes) for part in parts]),
            np.concatenate([part.origins for part in parts]),
            _joined([part.weights for part in parts], sizes, 1.0),
            _joined([part.times for part in parts], sizes, NO_TIME),
            _joined([part.durations for part in parts], sizes, -1),
            outcomes=_joined([part.outcomes for part in parts], sizes, np.uint8(0)),
            ids=_joined([part.ids for part in parts], sizes, 0),
            details=_joined([part.details for part in parts], sizes, None),
        )
        labels = [(part.fleet_names, part.fleets) for part in parts if part.fleets is not None]
        if labels:
            whole.fleet_names, whole.fleets = _merged(labels)
    for batch in batches:
        whole.rejections += batch.rejections
        whole.notes += batch.notes
        whole.skipped += batch.skipped
        whole.left_out += batch.left_out
    return whole


def _used(names: list[str], codes: NDArray[np.int32]) -> tuple[list[str], NDArray[np.int32]]:
    used = np.zeros(len(names), np.bool_)
    used[codes] = True
    if used.all():
        return names, codes
    renumbered = np.cumsum(used, dtype=np.int32) - np.int32(1)
    return [names[code] for code in np.flatnonzero(used).tolist()], renumbered[codes]


def _merged(
    parts: Sequence[tuple[list[str], NDArray[np.int32]]],
) -> tuple[list[str], NDArray[np.int32]]:
    index: defaultdict[str, int] = defaultdict(count().__next__)
    columns = []
    for names, codes in parts:
        if len(names) > len(codes):
            names, codes = _used(names, codes)
        renumbered = np.fromiter(map(index.__getitem__, names), np.int32, len(names))
        columns.append(renumbered.take(codes))
    return list(index), np.concatenate(columns)


def _joined(
    columns: Sequence[NDArray[Any] | None], sizes: Sequence[int], absent: float | np.uint8 | None
) -> NDArray[Any] | None:
    if all(column is None for column in columns):
        return None
    return np.concatenate(
        [
            np.full(size, absent) if column is None else column
            for column, size in zip(columns, sizes, strict=True)
        ]
    )

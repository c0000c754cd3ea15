"""The journal's entries: a fleet's whole input. See docs/records.md."""

from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.batch import Batch

VERSION = 1
MAX_BYTES = 900_000
"""Of one record in any of our topics. Kafka's default limit is 1 MiB."""
_MAGIC = b"SFJ"
_PREFIX = _MAGIC + bytes([VERSION])

Action = Literal[
    "pause", "resume", "drain", "undrain", "pin", "unpin", "resize", "adopt", "restrict", "set"
]


class Column(Struct, array_like=True):
    """Whole numbers, as their distances from `base` in `width` bytes each.

    With a width of 0 there is no data, and the numbers count up from `base`.
    """

    base: int
    width: Literal[0, 1, 2, 4, 8]
    data: bytes

    @classmethod
    def of(cls, values: NDArray[Any], rising: bool = False) -> "Column":
        least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
        if rising and most - least == len(values) - 1:
            return cls(least, 0, b"")
        width: Literal[1, 2, 4]
        for width in (1, 2, 4):
            if most - least < 1 << 8 * width:
                return cls(least, width, (values - least).astype(f"<u{width}").tobytes())
        return cls(0, 8, values.astype("<i8").tobytes())

    def values(self, count: int) -> NDArray[np.int64]:
        if not self.width:
            return np.arange(self.base, self.base + count, dtype=np.int64)
        kind = "<i8" if self.width == 8 else f"<u{self.width}"
        values = np.frombuffer(self.data, kind, count).astype(np.int64)
        values += self.base
        return values


class Table(Struct, omit_defaults=True):
    """Requests in columns, each with its fleet."""

    count: int
    names: list[str]
    nodes: Column
    offsets: Column
    fleet_names: list[str]
    fleets: Column | None = None
    weights: bytes | None = None
    times: Column | None = None
    durations: Column | None = None

    @classmethod
    def of(cls, batch: Batch) -> "Table":
        several = batch.fleets is not None and len(batch.fleet_names) > 1
        return cls(
            len(batch),
            batch.names,
            Column.of(batch.nodes),
            Column.of(batch.origins, rising=True),
            batch.fleet_names,
            Column.of(batch.fleets) if several and batch.fleets is not None else None,
            None if batch.weights is None else batch.weights.astype("<f8").tobytes(),
            None if batch.times is None else Column.of(batch.times),
            None if batch.durations is None else Column.of(batch.durations),
        )

    def batch(self) -> Batch:
        count = self.count
        return Batch(
            self.names,
            self.nodes.values(count).astype(np.int32),
            self.offsets.values(count),
            None if self.weights is None else np.frombuffer(self.weights, "<f8", count),
            None if self.times is None else self.times.values(count),
            None if self.durations is None else self.durations.values(count),
            self.fleet_names,
            np.zeros(count, np.int32)
            if self.fleets is None
            else self.fleets.values(count).astype(np.int32),
        )


class Rows(Struct, tag="rows", kw_only=True, omit_defaults=True):
    """What the offsets from `first` up to `end` of one input partition hold for this shard."""

    reader: str
    """The `--fleet` of the workers that share the input."""
    source: str
    log: str
    first: int
    end: int
    watermark: int
    wall: int
    resumed: bool = False
    """Intake starts here, and all that comes before is in the journal already."""
    table: Table | None = None
    rejected: dict[str, list[int]] = {}
    """The offsets of rejected records, by reason. They count against the fleet `keeper`."""
    keeper: str = ""


class Beat(Struct, tag="beat", kw_only=True):
    """Says which input partitions there are, and which of ours have nothing unread."""

    reader: str
    wall: int
    topics: dict[str, int]
    quiet: list[tuple[str, str, int]]
    """Each with its log and position, by which a stale beat is known."""
    steady: bool
    """Intake has been listening without a break for a while, so silence is real: a tick."""


class Plan(Struct, tag="plan", kw_only=True):
    """The settings that a worker was started with."""

    id: str
    reader: str
    fleets: dict[str, dict[str, Any]]
    template: dict[str, Any] | None = None
    """For fleets that `--fleet-field` names."""
    reset_demand: bool = False


class Command(Struct, tag="command", kw_only=True, omit_defaults=True):
    """An operator's order."""

    id: str
    fleet: str
    action: Action
    node: str = ""
    count: int = 0
    placement: dict[str, int] | None = None
    names: list[str] | None = None
    changes: dict[str, str] = {}
    reset_demand: bool = False


Entry = Rows | Beat | Plan | Command
_decoder: msgspec.msgpack.Decoder[Entry] = msgspec.msgpack.Decoder(Entry)


def source_name(topic: str, partition: int) -> str:
    return f"{topic}[{partition}]"


def encode(entry: Entry) -> bytes:
    return _PREFIX + msgspec.msgpack.encode(entry)


def decode(value: bytes | None) -> Entry | None:
    """The entry that a record holds, or None if it is none of ours."""
    if not value or len(value) < len(_PREFIX) or not value.startswith(_MAGIC):
        return None
    if not value.startswith(_PREFIX):
        raise Failure(
            f"the journal holds an entry of version {value[len(_MAGIC)]}, but this steadyfleet"
            f" reads version {VERSION}. Upgrade steadyfleet."
        )
    try:
        return _decoder.decode(memoryview(value)[len(_PREFIX) :])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None

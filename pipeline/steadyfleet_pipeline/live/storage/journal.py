"""The journal's entries: a fleet's whole input. See docs/records.md."""

from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.storage import migrations
from steadyfleet_pipeline.reading.batch import Batch, Counts, Timing

VERSION = 2
MAX_BYTES = 900_000
"""The largest record in any of our topics. Kafka's default limit is 1 MiB."""
_MAGIC = b"SFJ"
_PREFIX = _MAGIC + bytes([VERSION])

Action = Literal[
    "pause", "resume", "drain", "undrain", "pin", "unpin", "hold", "unhold", "forget",
    "resize", "pool", "ready", "adopt", "restrict", "set", "explain", "workloads",
]  # fmt: skip


class DamagedEntry(Exception):
    """A record is marked as a journal entry, but cannot be read as one."""


class IntColumn(Struct, array_like=True):
    """Whole numbers, as their distances from `base` in `width` bytes each.

    With a width of 0 there is no data, and the numbers count up from `base`.
    """

    base: int
    width: Literal[0, 1, 2, 4, 8]
    data: bytes

    @classmethod
    def of(cls, values: NDArray[Any], rising: bool = False) -> "IntColumn":
        least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
        if rising and most - least == len(values) - 1 and (values[1:] > values[:-1]).all():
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


class RequestColumns(Struct, omit_defaults=True):
    """Requests and observation records in columns, each with its fleet."""

    count: int
    names: list[str]
    nodes: IntColumn
    offsets: IntColumn
    fleet_names: list[str]
    fleets: IntColumn | None = None
    weights: bytes | None = None
    times: IntColumn | None = None
    durations: IntColumn | None = None
    outcomes: bytes | None = None
    ids: bytes | None = None
    details: list[Timing | Counts | None] | None = None

    @classmethod
    def of(cls, batch: Batch) -> "RequestColumns":
        several = batch.fleets is not None and len(batch.fleet_names) > 1
        return cls(
            len(batch),
            batch.names,
            IntColumn.of(batch.nodes),
            IntColumn.of(batch.origins, rising=True),
            batch.fleet_names,
            IntColumn.of(batch.fleets) if several and batch.fleets is not None else None,
            None if batch.weights is None else batch.weights.astype("<f8").tobytes(),
            None if batch.times is None else IntColumn.of(batch.times),
            None if batch.durations is None else IntColumn.of(batch.durations),
            None if batch.outcomes is None else batch.outcomes.astype(np.uint8).tobytes(),
            None if batch.ids is None else batch.ids.astype("<i8").tobytes(),
            None if batch.details is None else batch.details.tolist(),
        )

    def batch(self) -> Batch:
        try:
            batch = self._unchecked()
        except (ValueError, OverflowError):
            raise DamagedEntry from None
        for codes, names in ((batch.nodes, self.names), (batch.fleets, self.fleet_names)):
            if (
                codes is not None
                and len(codes)
                and not 0 <= codes.min() <= codes.max() < len(names)
            ):
                raise DamagedEntry
        return batch

    def _unchecked(self) -> Batch:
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
            outcomes=None
            if self.outcomes is None
            else np.frombuffer(self.outcomes, np.uint8, count),
            ids=None if self.ids is None else np.frombuffer(self.ids, "<i8", count),
            details=None if self.details is None else np.fromiter(self.details, object, count),
        )


class RequestRange(Struct, tag="requests", kw_only=True, omit_defaults=True):
    """The requests that one input partition holds for this journal partition's fleets."""

    input_group: str
    """The `--fleet` of the workers that share the input topics."""
    source: str
    """The input partition."""
    log: str
    """Tells a recreated topic from the one before. See `Position.log`."""
    first: int
    end: int
    """The range covers the input offsets from `first` up to, but not including, `end`."""
    watermark: int
    wall: int
    """The wall time at which intake read the range."""
    resumed: bool = False
    """The first entry after an assignment. It may follow a gap, as when an offset was reset."""
    requests: RequestColumns | None = None
    rejected: dict[str, list[int]] = {}
    """The offsets of rejected records, by reason. They count against `default_fleet`."""
    left_out: dict[str, list[tuple[int, int]]] = {}
    """Likewise the events that were no demand, each as its offset and id."""
    default_fleet: str = ""


class Heartbeat(Struct, tag="heartbeat", kw_only=True):
    """Says which input partitions exist, and which of one worker's partitions are idle."""

    input_group: str
    wall: int
    topics: dict[str, int]
    """Each input topic's partition count."""
    idle: list[tuple[str, str, int]]
    """Each idle source with its log and offset, which reveal a heartbeat that is out of date."""
    stable: bool
    """Intake has been connected without a break for a while, so idleness means no demand."""
    caught_up: list[tuple[str, str, int]] = []
    """Likewise the sources that have requests, but no backlog."""
    backlogged: list[tuple[str, str, int]] = []
    """Likewise the worker's other sources. Their offsets reveal entries that the journal lacks."""


class SettingsUpdate(Struct, tag="settings", kw_only=True):
    """The settings that a worker was started with."""

    id: str
    input_group: str
    fleets: dict[str, dict[str, Any]]
    template: dict[str, Any] | None = None
    """For fleets that `--fleet-field` names."""
    reset_demand: bool = False
    check_only: bool = False
    """Reply whether the settings would be accepted, and change nothing."""


class Command(Struct, tag="command", kw_only=True, omit_defaults=True):
    """A command from `ctl` or `apply`."""

    id: str
    """Empty for a report, which gets no reply and does no harm if it is repeated."""
    fleet: str
    action: Action
    node: str = ""
    count: int = 0
    placement: dict[str, int] | None = None
    names: list[str] | None = None
    changes: dict[str, str] = {}
    workloads: dict[str, Any] = {}
    """The `WorkloadSettings` of all nodes. They replace those of the last report."""
    reset_demand: bool = False
    duration: int = 0
    """A pin or a hold ends after this many milliseconds of wall time. 0 means never."""
    pool: int | None = None
    """The units that the pool really has. None returns to the setting `servers`."""
    dry_run: bool = False
    """Reply with the effect that the command would have, and change nothing."""
    wall: int = 0
    """The sender's wall time."""


Entry = RequestRange | Heartbeat | SettingsUpdate | Command
_decoder: msgspec.msgpack.Decoder[Entry] = msgspec.msgpack.Decoder(Entry)


def encode(entry: Entry) -> bytes:
    return _PREFIX + msgspec.msgpack.encode(entry)


def decode(value: bytes | None) -> Entry | None:
    """The entry that a record holds, or None if it is not a journal entry."""
    if not value or len(value) < len(_PREFIX) or not value.startswith(_MAGIC):
        return None
    version, data = value[len(_MAGIC)], memoryview(value)[len(_PREFIX) :]
    if version > VERSION:
        raise Failure(
            f"the journal holds an entry of version {version}, but this steadyfleet reads up to"
            f" version {VERSION}. Upgrade steadyfleet."
        )
    try:
        return _decoder.decode(migrations.entry_from_version_1(data) if version == 1 else data)
    except migrations.ERRORS:
        raise DamagedEntry from None

"""Where intake resumes in an input partition, and noticing when those records are gone."""

from dataclasses import dataclass

import msgspec
from msgspec import Struct

from steadyfleet import NO_TIME
from steadyfleet_pipeline.event_time.outliers import JUMP_MS
from steadyfleet_pipeline.live.records import InputOffset


class Position(Struct, frozen=True, kw_only=True):
    """A committed offset. All fields are also stored in that offset's metadata, as JSON."""

    offset: int
    log: str
    """The topic's id. After the partition was truncated, `+` and the offset that we had reached
    follow, so that the placer does not take the reused offsets for duplicates."""
    partitions: int = 0
    clock: int = NO_TIME
    """The partition's watermark."""
    live_since: int | None = None
    version: int = 1

    def credible_at(self, wall: int) -> "Position":
        """This position, without its watermark if a wrong wall clock put that in the future."""
        if self.clock <= wall + JUMP_MS:
            return self
        return msgspec.structs.replace(self, clock=NO_TIME, live_since=None)

    def metadata(self) -> str:
        return msgspec.json.encode(self).decode()


@dataclass(frozen=True, slots=True)
class LogExtent:
    """The offsets that the broker has of a partition now."""

    topic_id: str
    """Empty where the broker has no ids, before Kafka 2.8."""
    partitions: int
    first: int
    end: int


@dataclass(frozen=True, slots=True)
class StartPosition:
    """Where to read from, and in words and in records what was lost before that."""

    position: Position
    loss: str | None = None
    lost: int = 0


def saved_position(offset: int, metadata: str | None) -> Position | None:
    """Read our metadata. An operator's tool leaves none when it moves an offset."""
    try:
        saved = msgspec.json.decode(metadata or "", type=Position)
    except msgspec.DecodeError:
        return None
    return saved if saved.offset == offset else None


def choose_start(
    committed: tuple[int, str | None] | None,
    processed: InputOffset | None,
    extent: LogExtent,
    latest: bool,
) -> StartPosition:
    """Resume at the committed offset or, if the group has lost that, at the processed offset."""
    fresh = Position(offset=extent.first, log=extent.topic_id, partitions=extent.partitions)
    if committed:
        log = (
            processed.log
            if processed and _id(processed.log) == extent.topic_id
            else extent.topic_id
        )
        known = saved_position(*committed) or Position(offset=committed[0], log=log)
    elif processed:
        known = Position(offset=processed.offset, log=processed.log)
    else:
        return StartPosition(msgspec.structs.replace(fresh, offset=extent.end) if latest else fresh)
    known = msgspec.structs.replace(known, partitions=extent.partitions)
    if extent.topic_id and _id(known.log) not in ("", extent.topic_id):
        return StartPosition(fresh, "the topic was recreated, so its offsets have started again")
    if known.offset > extent.end:
        offset = extent.end if extent.topic_id else extent.first
        log = f"{_id(known.log)}+{known.offset}"
        return StartPosition(
            msgspec.structs.replace(known, offset=offset, log=log),
            f"it ends at offset {extent.end}, but we had read up to {known.offset}:"
            " it was recreated or cut short",
        )
    if (lost := extent.first - known.offset) > 0:
        return StartPosition(
            msgspec.structs.replace(known, offset=extent.first),
            f"{lost} records are lost: offsets {known.offset} to {extent.first - 1}"
            " were deleted before we read them",
            lost,
        )
    return StartPosition(known)


def _id(log: str) -> str:
    return log.partition("+")[0]

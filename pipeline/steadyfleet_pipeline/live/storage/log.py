"""One partition number across our topics, as the placer's logic sees it.

Kafka stands behind these protocols in a run, and a list in memory in the simulator.
"""

from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Literal, NamedTuple, Protocol

Log = Literal["journal", "moves", "heads", "state"]
Headers = Sequence[tuple[str, bytes]]

FIRST_SPAN = 8


class Record(Protocol):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Headers


class Outgoing(NamedTuple):
    log: Log
    key: bytes
    value: bytes
    headers: Headers = ()


class Reader(Protocol):
    async def bounds(self, log: Log) -> tuple[int, int]:
        """The first offset, and the one up to which every transaction is decided."""

    def read(self, log: Log, start: int, end: int) -> AsyncIterator[Sequence[Record]]:
        """The committed records from `start` up to `end`."""


class Writer(Protocol):
    async def confirm(self) -> None:
        """Raise unless the group still gives us this partition."""

    async def fence(self) -> int:
        """Make every earlier writer's open and future transactions fail.

        Returns the offset of a record that we then committed to the heads topic.
        """

    async def begin(self) -> None: ...

    async def send(self, records: Iterable[Outgoing]) -> None:
        """Return once the broker has every one, or raise."""

    async def commit(self) -> None: ...


async def backwards(
    reader: Reader, log: Log, end: int | None = None
) -> AsyncIterator[tuple[Sequence[Record], bool]]:
    """Ever longer spans from the end to the start, each read forwards.

    With the records comes whether their span is now complete.
    """
    first, last = await reader.bounds(log)
    stop, span = last if end is None else end, FIRST_SPAN
    while stop > first:
        start = max(first, stop - span)
        async for records in reader.read(log, start, stop):
            yield records, False
        yield (), True
        stop, span = start, span * 2

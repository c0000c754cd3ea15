"""Documents of any size on a compacted topic: versioned, checksummed, and cut into records.

A piece's key is `KIND/INDEX/NAME`, and its header `steadyfleet` is `VERSION COUNT CRC32`. So a
small document is one record whose value is the document itself.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import msgspec

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.storage.journal import MAX_BYTES
from steadyfleet_pipeline.live.storage.log import Log, Outgoing, Reader, Record, backwards

VERSION = 1
HEADER = "steadyfleet"

Name = tuple[str, str]
"""A document's kind and name."""
Document = TypeVar("Document")


class Damaged(Failure):
    """A document that cannot be read."""


def cut(log: Log, kind: str, name: str, data: bytes) -> Iterator[Outgoing]:
    starts = range(0, len(data), MAX_BYTES)
    headers = [(HEADER, b"%d %d %d" % (VERSION, len(starts), zlib.crc32(data)))]
    for index, start in enumerate(starts):
        key = f"{kind}/{index}/{name}".encode()
        yield Outgoing(log, key, data[start : start + MAX_BYTES], headers)


class Shelf:
    """The latest pieces of the wanted documents, as compaction would leave them."""

    def __init__(self, wanted: Callable[[Name], bool]) -> None:
        self._wanted = wanted
        self._pieces: dict[Name, dict[int, Record]] = {}

    def add(self, record: Record) -> Name | None:
        """Take a record, in any order. Returns its document's name if it is that one's last."""
        kind, _, rest = (record.key or b"").decode(errors="replace").partition("/")
        number, _, name = rest.partition("/")
        if not (number.isdecimal() and len(number) < 9 and self._wanted((kind, name))):
            return None
        pieces, index = self._pieces.setdefault((kind, name), {}), int(number)
        if index not in pieces or pieces[index].offset < record.offset:
            pieces[index] = record
        return (kind, name) if _header(record)[1] == index + 1 else None

    def names(self) -> list[Name]:
        """The documents whose first piece is here. Read backwards, the rest are here too."""
        return [name for name, pieces in self._pieces.items() if 0 in pieces]

    def __contains__(self, name: Name) -> bool:
        return 0 in self._pieces.get(name, ())

    def data(self, name: Name) -> bytes:
        pieces = self._pieces[name]
        what = f"the {name[0]} at offset {min(piece.offset for piece in pieces.values())}"
        version, count, checksum = _header(pieces[0]) if 0 in pieces else (0, 0, 0)
        if version > VERSION:
            raise Failure(
                f"{what} is of version {version}, but this steadyfleet reads version {VERSION}."
                " Upgrade steadyfleet."
            )
        if not 0 < count <= len(pieces) or any(index not in pieces for index in range(count)):
            raise Damaged(f"{what} is damaged: a piece of it is missing or is not ours")
        data = b"".join(pieces[index].value or b"" for index in range(count))
        if zlib.crc32(data) != checksum:
            raise Damaged(f"{what} is damaged: its checksum is wrong")
        return data

    def get(self, name: Name, kind: type[Document]) -> Document | None:
        """A JSON document, or None if it is not here."""
        if name not in self:
            return None
        try:
            return msgspec.json.decode(self.data(name), type=kind)
        except msgspec.DecodeError as error:
            raise Damaged(f"the {name[0]} is damaged: {error}") from None


async def latest(
    reader: Reader,
    log: Log,
    wanted: Callable[[Name], bool],
    enough: Callable[[Shelf], bool],
    end: int | None = None,
) -> Shelf:
    """Read a topic from its end until there is enough. That needs no compaction to be quick."""
    shelf = Shelf(wanted)
    async for records, whole in backwards(reader, log, end):
        for record in records:
            shelf.add(record)
        if whole and enough(shelf):
            break
    return shelf


def _header(record: Record) -> tuple[int, int, int]:
    words = (dict(record.headers).get(HEADER) or b"").split()[:3]
    numbers = [int(word) if word.isdigit() and len(word) < 12 else 0 for word in words]
    version, count, checksum = [*numbers, 0, 0, 0][:3]
    return version, count, checksum

"""Documents of any size on a compacted topic: versioned, checksummed, and cut into records.

A chunk's key is `KIND/INDEX/NAME`, and its header `steadyfleet` is `VERSION COUNT CRC32`. So a
small document is one record whose value is the document itself.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import msgspec

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.storage import migrations
from steadyfleet_pipeline.live.storage.journal import MAX_BYTES
from steadyfleet_pipeline.live.storage.log import (
    Log,
    LogReader,
    OutgoingRecord,
    StoredRecord,
    read_backwards,
)

HEADER = "steadyfleet"
_MIGRATIONS = {
    "checkpoint": [migrations.checkpoint_from_version_1],
    "snapshot": [migrations.snapshot_from_version_1],
}
"""By kind of document, the steps from version 1 to the present version. Other kinds are at 1."""

DocumentKey = tuple[str, str]
"""A document's kind and name."""
Document = TypeVar("Document")


class DamagedDocument(Failure):
    """A document that cannot be read."""


def to_chunks(log: Log, kind: str, name: str, data: bytes) -> Iterator[OutgoingRecord]:
    starts = range(0, len(data), MAX_BYTES)
    headers = [(HEADER, b"%d %d %d" % (_version_of(kind), len(starts), zlib.crc32(data)))]
    for index, start in enumerate(starts):
        key = f"{kind}/{index}/{name}".encode()
        yield OutgoingRecord(log, key, data[start : start + MAX_BYTES], headers)


class ChunkAssembler:
    """The latest chunks of the wanted documents, as compaction would leave them."""

    def __init__(self, wanted: Callable[[DocumentKey], bool]) -> None:
        self._wanted = wanted
        self._chunks: dict[DocumentKey, dict[int, StoredRecord]] = {}

    def add(self, record: StoredRecord) -> DocumentKey | None:
        """Take a record, in any order. Returns its document's key if it is the last chunk."""
        kind, _, rest = (record.key or b"").decode(errors="replace").partition("/")
        number, _, name = rest.partition("/")
        if not (number.isdecimal() and len(number) < 9 and self._wanted((kind, name))):
            return None
        chunks, index = self._chunks.setdefault((kind, name), {}), int(number)
        if index not in chunks or chunks[index].offset < record.offset:
            chunks[index] = record
        return (kind, name) if _header(record)[1] == index + 1 else None

    def names(self) -> list[DocumentKey]:
        """The documents whose first chunk is here. Reading backwards finds that chunk last."""
        return [name for name, chunks in self._chunks.items() if 0 in chunks]

    def __contains__(self, name: DocumentKey) -> bool:
        return 0 in self._chunks.get(name, ())

    def data(self, name: DocumentKey) -> bytes:
        """The whole document, checked, and migrated to the present version of its kind."""
        chunks = self._chunks[name]
        what = f"the {name[0]} at offset {min(chunk.offset for chunk in chunks.values())}"
        version, count, checksum = _header(chunks[0]) if 0 in chunks else (0, 0, 0)
        if version > (present := _version_of(name[0])):
            raise Failure(
                f"{what} is of version {version}, but this steadyfleet reads up to version"
                f" {present}. Upgrade steadyfleet."
            )
        if not 0 < count <= len(chunks) or any(index not in chunks for index in range(count)):
            raise DamagedDocument(
                f"{what} is damaged: a chunk of it is missing or was not written by steadyfleet"
            )
        data = b"".join(chunks[index].value or b"" for index in range(count))
        if zlib.crc32(data) != checksum:
            raise DamagedDocument(f"{what} is damaged: its checksum is wrong")
        try:
            for migrate in _MIGRATIONS.get(name[0], [])[version - 1 :]:
                data = migrate(data)
        except migrations.ERRORS as error:
            raise DamagedDocument(f"{what} is damaged: {error!r}") from None
        return data

    def get(self, name: DocumentKey, kind: type[Document]) -> Document | None:
        """A JSON document, or None if it is not here."""
        if name not in self:
            return None
        try:
            return msgspec.json.decode(self.data(name), type=kind)
        except msgspec.DecodeError as error:
            raise DamagedDocument(f"the {name[0]} is damaged: {error}") from None


async def read_latest(
    reader: LogReader,
    log: Log,
    wanted: Callable[[DocumentKey], bool],
    enough: Callable[[ChunkAssembler], bool],
    end: int | None = None,
) -> ChunkAssembler:
    """Read a topic backwards until `enough` is true. This is quick even before compaction."""
    documents = ChunkAssembler(wanted)
    async for records, whole in read_backwards(reader, log, end):
        for record in records:
            documents.add(record)
        if whole and enough(documents):
            break
    return documents


def _version_of(kind: str) -> int:
    return 1 + len(_MIGRATIONS.get(kind, ()))


def _header(record: StoredRecord) -> tuple[int, int, int]:
    words = (dict(record.headers).get(HEADER) or b"").split()[:3]
    numbers = [int(word) if word.isdigit() and len(word) < 12 else 0 for word in words]
    version, count, checksum = [*numbers, 0, 0, 0][:3]
    return version, count, checksum

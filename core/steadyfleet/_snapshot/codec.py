"""The bytes of a snapshot.

    "steadyfleet\\0" | version: u32 | CRC-32 of the rest: u32 | JSON's length: u64 | JSON | arrays

All is little-endian. In the JSON, an array is `{"\\0": [type, shape, offset]}`. The engine's `save`
methods give the JSON's keys. To change a key or its meaning, raise the version and add a migration.
"""

import json
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from steadyfleet._records import SnapshotError

VERSION = 3
_MAGIC = b"steadyfleet\0"
_HEADER = struct.Struct("<12sII")
_LENGTH = struct.Struct("<Q")
_ARRAY = "\0"
_TYPES = ("<f4", "<f8", "<i8")


def pack(state: Mapping[str, Any]) -> bytes:
    chunks: list[bytes | memoryview] = []
    size = 0

    def encode_array(array: Any) -> dict[str, Any]:
        nonlocal size
        kind = array.dtype.newbyteorder("<")
        chunks.append(array.astype(kind, copy=False).ravel().view(np.uint8).data)
        offset, size = size, size + len(chunks[-1])
        return {_ARRAY: [kind.str, array.shape, offset]}

    text = json.dumps(state, default=encode_array, separators=(",", ":"), allow_nan=False).encode()
    chunks[:0] = _LENGTH.pack(len(text)), text
    checksum = 0
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
    return b"".join([_HEADER.pack(_MAGIC, VERSION, checksum), *chunks])


def unpack(data: bytes) -> tuple[int, dict[str, Any]]:
    """The version of a snapshot, and its state in the form of that version."""
    if len(data) < _HEADER.size + _LENGTH.size or data[: len(_MAGIC)] != _MAGIC:
        raise SnapshotError("this is not a steadyfleet snapshot, or it was cut short.")
    _, version, checksum = _HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise SnapshotError(
            f"the snapshot is of version {version}, but this steadyfleet reads versions 1 to"
            f" {VERSION}. Upgrade steadyfleet."
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise SnapshotError("the snapshot is damaged: its checksum is wrong. Use an earlier one.")
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]

    def decode_array(item: dict[str, Any]) -> Any:
        # A node may have any name, but never a list as its value.
        if not isinstance(item.get(_ARRAY), list):
            return item
        kind, shape, offset = item[_ARRAY]
        if kind not in _TYPES:
            raise SnapshotError(f"the snapshot holds an array of the unknown type {kind!r}.")
        flat = np.frombuffer(body, kind, math.prod(shape), end + offset)
        return flat.reshape(shape).astype(kind[1:])

    state: dict[str, Any] = json.loads(bytes(body[_LENGTH.size : end]), object_hook=decode_array)
    return version, state

"""The note that the acting `apply` keeps in Kafka for the process that will act after it.

It has what no observation shows: the calls that may still act, and the counts that a hook was told.
"""

import base64
import zlib
from collections.abc import Mapping

import msgspec
from msgspec import Struct

from steadyfleet_pipeline.errors import Failure

VERSION = "1"
MAX_CHARACTERS = 4096
"""Kafka's default limit for the text that goes with a committed offset."""
MAX_NODES = 256


class NodeNote(Struct, array_like=True, frozen=True):
    requested: int
    occupied: int
    moving: bool = False
    """Its count has changed so lately that an observation may not show it."""
    call: int = 0
    call_seconds: int = 0
    """For this long, a call for `call` servers may still act."""
    traceable: bool = False
    """Only that call can have led to its count, so an observation of the count shows its end."""


Note = Mapping[str, NodeNote]
"""By the name of the workload."""


def encode(note: Note) -> str:
    """Where not all nodes fit, those with a call are kept first, and then the largest."""
    names = sorted(note, key=lambda n: (not note[n].call_seconds, -note[n].occupied, n))[:MAX_NODES]
    while True:
        packed = zlib.compress(msgspec.json.encode({name: note[name] for name in names}))
        if len(text := f"{VERSION} {base64.b85encode(packed).decode()}") <= MAX_CHARACTERS:
            return text
        del names[len(names) * 3 // 4 :]


def decode(text: str) -> Note:
    """A tool that resets the group's offsets leaves no text, which is an empty note."""
    version, _, packed = text.partition(" ")
    if version.isdecimal() and version != VERSION:
        raise Failure("a later release of `apply` has acted on this fleet. Upgrade steadyfleet.")
    try:
        data = zlib.decompress(base64.b85decode(packed))
        return msgspec.json.decode(data, type=dict[str, NodeNote])
    except (ValueError, zlib.error, msgspec.DecodeError):
        return {}

"""The record that says what a node's replicas do. It stands among the requests of any input."""

import re
import zlib
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from steadyfleet.internal import MAX_NAME, MAX_SERVERS, MAX_WEIGHT
from steadyfleet_pipeline.reading.batch import Counts
from steadyfleet_pipeline.reading.gateway import (
    EVENT_KEYS,
    MAX_ID,
    VERSION,
    RequestEvent,
    event_of,
    time_of,
)
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.values.numbers import plain_number

_Amount = Annotated[float, Meta(ge=0, le=MAX_WEIGHT)]


class ObservationRecord(Struct, kw_only=True, omit_defaults=True, gc=False):
    """The amounts are those of `Fleet.observe`. None stands for one that the sender cannot know."""

    version: int = msgspec.field(name="steadyfleet")
    observed: Annotated[str, Meta(min_length=1, max_length=MAX_NAME)]
    """The node."""
    time: int
    """Epoch milliseconds. In JSON, any time that needs no format is read."""
    ready: Annotated[float, Meta(ge=0, le=MAX_SERVERS)] | None = None
    waiting: _Amount | None = None
    running: _Amount | None = None
    served: _Amount | None = None
    finished: _Amount | None = None
    failed: _Amount | None = None
    slow: _Amount | None = None
    gateway: Annotated[str, Meta(max_length=MAX_ID)] = ""
    """Names a gateway's process. The record then has only the requests that are open there."""
    held: _Amount = 0
    """Open requests that the gateway holds back, and that no replica has seen."""
    unstreamed: _Amount = 0
    """Open requests with no first token to show whether they wait or run."""

    def counts(self) -> Counts:
        return Counts(
            zlib.crc32(f"{self.gateway}/{self.observed}".encode(errors="replace")),
            bool(self.gateway),
            *(self.ready, self.waiting, self.running, self.served, self.finished),
            *(self.failed, self.slow, self.held, self.unstreamed),
        )


OwnRecord = RequestEvent | ObservationRecord
KEYS = tuple(dict.fromkeys((*EVENT_KEYS, *ObservationRecord.__struct_encode_fields__)))
"""All that `record_of` reads of our own records and of a LiteLLM event."""


def record_of(document: Mapping[str, Any]) -> OwnRecord | None:
    """The observation or the gateway's event that a JSON object describes, if it is either.

    Raises Unusable for a record of ours that is malformed, or of a newer version.

    >>> record_of({"steadyfleet": 1, "observed": "chat", "time": "2026-01-05T08:00:00Z"}).time
    1767600000000
    """
    if "observed" not in document or plain_number(document.get("steadyfleet")) != VERSION:
        return event_of(document)
    given = {**document, "steadyfleet": VERSION, "time": time_of(document.get("time"))}
    try:
        return msgspec.convert(given, ObservationRecord, strict=False)  # A number may be text.
    except (msgspec.ValidationError, UnicodeError) as error:
        # The library's own message may quote the value.
        found = re.search(r"at `\$\.(\w+)`$", str(error))
        key = found[1] if found else "observed"
        wanted = {"time": "a time", "observed": "a name", "gateway": "a name"}
        raise Unusable(
            "observation_invalid",
            f"the observation's {key} is not {wanted.get(key, 'a number of 0 or more')}."
            " Leave out an amount that is unknown, such as the growth of a counter that was reset.",
        ) from None

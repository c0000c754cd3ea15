"""Turning journal entries, checkpoints and snapshots of version 1 into version 2.

Version 2 renamed keys, and changed no value. Keys that are absent take their fields' defaults.
Each function raises one of `ERRORS` if the data is damaged.
"""

from typing import Any

from msgspec import json, msgpack

ERRORS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)

_ENTRY_TYPES = {"rows": "requests", "beat": "heartbeat", "plan": "settings", "command2": "command"}


def entry_from_version_1(data: bytes | memoryview) -> bytes:
    entry = msgpack.decode(data)
    entry["type"] = _ENTRY_TYPES.get(entry["type"], entry["type"])
    _rename(entry, reader="input_group", table="requests", keeper="default_fleet")
    _rename(entry, quiet="idle", steady="stable")
    return msgpack.encode(entry)


def checkpoint_from_version_1(data: bytes) -> bytes:
    checkpoint = {"decision_version": 1} | json.decode(data)
    _rename(checkpoint, marks="inputs", era="period", ahead="published_ahead")
    return json.encode(checkpoint)


def snapshot_from_version_1(data: bytes) -> bytes:
    snapshot = msgpack.decode(data)
    _rename(snapshot, lanes="inputs")
    for origin, _, _ in snapshot["fleets"].values():
        _rename(origin, reader="input_group")
    for group in snapshot["inputs"].values():
        _rename(group, pace="lag")
        _rename(group["lag"], patience="batch_delay", patience_at="batch_delay_at")
        for source in group["sources"].values():
            _rename(source, marks="next_offsets", silent_until="idle_until")
            _rename(source, newest_when_quiet="newest_when_idle")
    return msgpack.encode(snapshot)


def _rename(fields: dict[str, Any], **names: str) -> None:
    for old in names.keys() & fields.keys():
        fields[names[old]] = fields.pop(old)

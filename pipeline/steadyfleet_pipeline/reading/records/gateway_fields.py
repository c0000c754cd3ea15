"""Finding in JSON records what no flag names: a gateway's event, a status, and token counts."""

from collections.abc import Sequence
from typing import Any, TypedDict

import msgspec

from steadyfleet_pipeline.reading import gateway
from steadyfleet_pipeline.reading.chunk import EVENTS
from steadyfleet_pipeline.reading.fields import Opener, find, key_paths, lookup
from steadyfleet_pipeline.reading.gateway import MARKS, RequestEvent
from steadyfleet_pipeline.reading.observation import KEYS, record_of
from steadyfleet_pipeline.reading.records.picker import FieldPicker
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules

_NO_CALL = RequestEvent(version=gateway.VERSION, outcome="not_inference")
_Fields: Any = TypedDict("_Fields", dict.fromkeys(KEYS, Any), total=False)  # type: ignore[misc]
_WITHOUT_PROMPT = msgspec.json.Decoder(_Fields).decode
"""It skips every other key, and so the prompt and the answer."""


class GatewayFields:
    """Keeps the fast path as narrow as the records are.

    `picker` leaves a record with any of these fields to the slow path, until `widen` has seen
    that field. Both paths give the same values, so only the speed depends on earlier records.
    """

    def __init__(self, rules: Rules, opened: Opener) -> None:
        self._rules, self._opened, self._envelope = rules, opened, rules.envelope
        self._fields = [field for field in rules.fields if field.in_value]
        self._named = [field.name for field in self._fields]
        self._unnamed = rules.unnamed
        self._outer_keys = {path[0] for name in rules.known.leading for path in key_paths(name)}
        self._seen: list[str] = []
        self.picker = self._picker()

    def in_record(self, scopes: Sequence[dict[str, Any]], has_node: bool) -> dict[str, Any]:
        """The slow path: a parsed record's values, with its event under `EVENTS`."""
        found: dict[str, Any] = {}
        if not all(map(self._outer_keys.isdisjoint, scopes)):
            for scope in reversed(scopes):
                pairs = ((name, lookup(scope, name, False, self._opened)) for name in self._unnamed)
                found |= {name: value for name, value in pairs if value is not None}
        inner = find(scopes, self._envelope, self._opened) if self._envelope else None
        inner = self._opened(inner) if isinstance(inner, str) else inner
        for scope in [inner, *scopes] if isinstance(inner, dict) else scopes:
            if event := record_of(scope):
                return found | {EVENTS: event}
        # Most of a service's spans and log records are not about a model.
        is_telemetry = any("timeUnixNano" in one or "startTimeUnixNano" in one for one in scopes)
        if is_telemetry and self._rules.node_is_model and not has_node:
            found[EVENTS] = _NO_CALL
        return found

    def widen(self, document: dict[str, Any]) -> bool:
        """Let the picker take the fields that this record has. True if any of them is new."""
        new = [name for name in MARKS if document.get(name) is not None]
        new += (name for name in self._unnamed if lookup(document, name) is not None)
        if new := [name for name in new if name not in (*self._seen, *self._named)]:
            self._seen += new
            self.picker = self._picker()
        return bool(new)

    def add_events(
        self, values: Sequence[Any], columns: dict[str, list[Any]], slow_rows: set[int]
    ) -> None:
        """The fast path: add the column `EVENTS` to what was picked, or add to `slow_rows`."""
        for mark in filter(columns.__contains__, MARKS):
            events = columns.setdefault(EVENTS, [None] * len(values))
            decode = _WITHOUT_PROMPT if mark in KEYS else msgspec.json.decode
            for row, value in enumerate(columns[mark]):
                if value is not None and not events[row] and row not in slow_rows:
                    try:
                        events[row] = record_of(decode(values[row]))
                    except (Unusable, ValueError, RecursionError):
                        slow_rows.add(row)
        # An event inside an envelope is rare, and has no fast path.
        for name in (f"{self._envelope}.{mark}" for mark in MARKS):
            slow_rows.update(row for row, it in enumerate(columns.get(name, ())) if it is not None)

    def _picker(self) -> FieldPicker:
        names, known = [*self._named, *self._seen], self._rules.known
        is_wide = not set(known.leading).isdisjoint(names)
        watched = (name for name in self._unnamed if is_wide or name in known.leading)
        absent = [path for name in watched for path in key_paths(name)]
        absent += [(mark,) for mark in MARKS]
        if self._envelope:
            absent += [(*path, mark) for path in key_paths(self._envelope) for mark in MARKS]
        optional = [field.name for field in self._fields if not field.expected]
        return FieldPicker(names, optional, names if self._rules.filters else self._seen, absent)

"""Avro values, with their schemas from a Schema Registry."""

import io
import json
import re
import uuid
from collections.abc import Callable
from functools import cache, partial
from time import monotonic
from typing import Any

import msgspec

from steadyfleet_pipeline.reading.registry import (
    RegisteredSchema,
    RegistryClient,
    SchemaReference,
)
from steadyfleet_pipeline.reading.rejections import Unusable, quoted

MAX_SCHEMAS = 1000
"""The size of each of the two caches, for usable schemas and for unusable ones."""
MAX_REFERENCES = 100
RETRY_AFTER_S = 10
"""How long an unknown or unusable schema is remembered. It may be registered at any time."""

_OWN = "steadyfleet-"
"""Marks our lenient variant of a logical type, so that fastavro's own stay as they are."""
_CONTEXT = re.compile(r":\.[^:]*:")


class AvroDecoder:
    """Decodes the values of one topic, and fetches each schema once."""

    def __init__(self, registry: RegistryClient, topic: str | None) -> None:
        self._registry, self._topic = registry, topic
        self._schemas: dict[bytes, Any] = {}
        # Kept apart, so that a flood of stray values cannot evict the schemas in use.
        self._unusable: dict[bytes, tuple[float, str, str]] = {}

    def decode(self, prefix: bytes, body: bytes) -> object:
        """Read a value. `prefix` is the byte 0 and a schema's id, or the byte 1 and its GUID."""
        import fastavro

        schema = self._schemas[prefix] if prefix in self._schemas else self._load(prefix)
        stream = io.BytesIO(body)
        try:
            # Bytes that are not UTF-8 reject a record only if they are in a field that is used.
            value = fastavro.schemaless_reader(
                stream, schema, None, handle_unicode_errors="surrogateescape"
            )
            if stream.tell() == len(body):
                return msgspec.to_builtins(value)
        except Exception:  # On damaged bytes, fastavro may raise any exception.
            pass
        raise Unusable("bad_avro", f"the value does not fit its Avro schema ({_name(prefix)}).")

    def _load(self, prefix: bytes) -> Any:
        retry_at, reason, detail = self._unusable.get(prefix, (0.0, "", ""))
        if reason and monotonic() < retry_at:
            raise Unusable(reason, detail)
        try:
            if prefix[0]:
                registered = self._registry.by_guid(str(uuid.UUID(bytes=prefix[1:])))
            elif prefix[1] < 0x80:
                registered = self._registry.by_id(int.from_bytes(prefix[1:]), self._topic)
            else:
                raise Unusable("bad_avro", "the value starts with a negative schema id.")
            schema = self._parse(registered, _name(prefix), {}, set())
        except Unusable as error:
            entry = monotonic() + RETRY_AFTER_S, error.reason, error.detail
            _remember(self._unusable, prefix, entry)
            raise
        _remember(self._schemas, prefix, schema)
        return schema

    def _parse(
        self, registered: RegisteredSchema, name: str, types: dict[str, Any], seen: set[Any]
    ) -> Any:
        """Parse a schema after those that it refers to, which add their named types to `types`."""
        import fastavro

        kind = registered.schema_type or "AVRO"
        if kind == "JSON":
            raise Unusable("bad_json", "the value after the Schema Registry prefix is not JSON.")
        if kind != "AVRO":
            kind = "Protobuf" if kind == "PROTOBUF" else quoted(kind)
            raise Unusable("unsupported_format", f"the value is {kind}. We read JSON and Avro.")
        context = _CONTEXT.match(registered.subject or "")
        for reference in registered.references or ():
            if context and not _CONTEXT.match(reference.subject):  # It inherits the context.
                reference = SchemaReference(context[0] + reference.subject, reference.version)
            if reference not in seen and len(seen) < MAX_REFERENCES:
                seen.add(reference)
                self._parse(self._registry.by_reference(reference), name, types, seen)
        _register_logical_types()
        try:
            return fastavro.parse_schema(_for_reading(json.loads(registered.schema)), types)
        except Exception:  # As in `decode`.
            raise Unusable("bad_avro", f"the registry's {name} is not valid Avro.") from None


def _name(prefix: bytes) -> str:
    return f"schema {uuid.UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:])}"


def _remember(entries: dict[bytes, Any], key: bytes, entry: object) -> None:
    if key not in entries and len(entries) >= MAX_SCHEMAS:
        del entries[next(iter(entries))]
    entries[key] = entry


def _for_reading(schema: Any) -> Any:
    """The schema without what only serves schema evolution, and with lenient logical types.

    Registries accept defaults and aliases that fastavro refuses, and decoding never uses them.
    """
    if isinstance(schema, list):
        return list(map(_for_reading, schema))
    if not isinstance(schema, dict):
        return schema
    result = {
        key: _for_reading(value)
        for key, value in schema.items()
        if key not in ("default", "aliases")
    }
    if "logicalType" in result:
        result["logicalType"] = f"{_OWN}{result['logicalType']}"
    return result


@cache
def _register_logical_types() -> None:
    from fastavro.read import LOGICAL_READERS

    for key, reader in list(LOGICAL_READERS.items()):
        LOGICAL_READERS[key.replace("-", f"-{_OWN}", 1)] = partial(_read_leniently, reader)


def _read_leniently(reader: Callable[..., object], raw: object, *schemas: object) -> object:
    """An invalid value becomes an object, which rejects the record only if its field is used."""
    try:
        return reader(raw, *schemas)
    except Exception:  # Each logical type has errors of its own.
        return {"invalid": raw}

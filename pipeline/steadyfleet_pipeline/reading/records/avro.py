"""Avro values, with their schemas from a Schema Registry."""

import base64
import io
import json
from typing import Any

import msgspec

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.rejections import Unusable, shown

TIMEOUT_S = 5
MAX_SCHEMAS = 1000
MAX_SCHEMA_BYTES = 4 << 20
MAX_REFERENCES = 100


class RegistryUnavailable(Failure):
    """The registry gave no answer. That is not the record's fault, so it must be read again."""


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str = "AVRO"
    references: list[_Reference] = []


class Registry:
    """Fetches each schema once."""

    def __init__(self, url: str, auth: str | None) -> None:
        self._url = url
        self._auth = auth and "Basic " + base64.b64encode(auth.encode()).decode()
        self._schemas: dict[str, Any] = {}

    def decode(self, address: str, body: bytes) -> object:
        """Read a value whose schema is at `address`, such as `ids/42`."""
        import fastavro

        schema = self._schema(address)
        stream = io.BytesIO(body)
        try:
            document = msgspec.to_builtins(fastavro.schemaless_reader(stream, schema, None))
            if stream.tell() == len(body):
                return document
        except Exception:  # On damaged bytes, fastavro raises whatever it happens to meet.
            pass
        raise Unusable("bad_avro", f"the value does not fit its Avro schema ({address}).")

    def _schema(self, address: str) -> Any:
        if address not in self._schemas:
            if len(self._schemas) >= MAX_SCHEMAS:
                del self._schemas[next(iter(self._schemas))]
            try:
                self._schemas[address] = self._parsed(f"schemas/{address}", {}, set())
            except Unusable as error:
                self._schemas[address] = error
        schema = self._schemas[address]
        if isinstance(schema, Unusable):
            raise Unusable(schema.reason, schema.detail)
        return schema

    def _parsed(self, path: str, named: dict[str, Any], seen: set[_Reference]) -> Any:
        from urllib.parse import quote

        import fastavro

        entry = self._fetch(path)
        if entry.schema_type == "JSON":
            raise Unusable("bad_json", "the value after the Schema Registry prefix is not JSON.")
        if entry.schema_type != "AVRO":
            kind = "Protobuf" if entry.schema_type == "PROTOBUF" else shown(entry.schema_type)
            raise Unusable("unsupported_format", f"the value is {kind}. We read JSON and Avro.")
        for reference in entry.references:
            if reference not in seen and len(seen) < MAX_REFERENCES:
                seen.add(reference)
                subject = quote(reference.subject, safe="")
                self._parsed(f"subjects/{subject}/versions/{reference.version}", named, seen)
        try:
            return fastavro.parse_schema(json.loads(entry.schema), named)
        except Exception:  # As in `decode`.
            raise Unusable("bad_avro", f"the registry's {path} is not valid Avro.") from None

    def _fetch(self, path: str) -> _Schema:
        from http.client import HTTPException
        from urllib.error import HTTPError
        from urllib.request import Request, urlopen

        advice = "Check --schema-registry."
        try:
            request = Request(f"{self._url}/{path}")
            if self._auth:
                request.add_unredirected_header("Authorization", self._auth)
            with urlopen(request, timeout=TIMEOUT_S) as response:
                return msgspec.json.decode(response.read(MAX_SCHEMA_BYTES), type=_Schema)
        except HTTPError as error:
            with error:
                # Any web server says 404. A registry adds a code of its own for what is missing.
                if error.code == 404 and b"4040" in error.read(1000):
                    raise Unusable("bad_avro", f"the registry has no {path}. {advice}") from None
            problem = f"answers {error.code}"
            if error.code in (401, 403):
                advice = "Set STEADYFLEET_SCHEMA_REGISTRY_AUTH to USER:PASSWORD."
        except msgspec.DecodeError:
            problem = "answers with something that is not a schema"
        except (OSError, HTTPException, ValueError) as error:
            problem = f"cannot be reached ({getattr(error, 'reason', type(error).__name__)})"
        raise RegistryUnavailable(f"the Schema Registry at {self._url} {problem}. {advice}")

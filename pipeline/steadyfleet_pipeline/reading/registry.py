"""Fetching schemas from a Schema Registry, and telling a missing schema from an outage."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote

import msgspec

from steadyfleet_pipeline.credentials import Credentials
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.input_options import InputOptions

if TYPE_CHECKING:
    from ssl import SSLContext

TIMEOUT_S = 5
MAX_SCHEMA_BYTES = 4 << 20

_NO_SUCH_PATH = (400, 404, 405, 422, 501)
"""What a registry may answer about a stray id, or about GUIDs if it does not support them."""


class RegistryUnavailable(Failure):
    """The registry gave no answer. That is not the record's fault, so it must be read again."""


class SchemaReference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class RegisteredSchema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    """None means Avro."""
    subject: str | None = None
    references: list[SchemaReference] | None = None


@dataclass(frozen=True, slots=True)
class RegistryClient:
    """Makes one request for each call. The caller does the caching."""

    url: str
    credentials: Credentials
    tls: "SSLContext | None"

    @classmethod
    def from_config(cls, config: Config) -> "RegistryClient | None":
        options = config.read(InputOptions)
        if not (url := options.schema_registry):
            return None
        where = config.sources.get("schema-registry", "--schema-registry")
        if not re.fullmatch(r"https?://[!-~]+", url):
            raise UsageError(f"{where}: expected an address such as http://registry:8081.")
        if "@" in url:
            raise UsageError(f"{where}: put the credentials in STEADYFLEET_SCHEMA_REGISTRY_AUTH.")
        credentials = Credentials.from_config(config, "schema-registry", "the Schema Registry")
        return cls(url.rstrip("/"), credentials, _tls(config) if "https:" in url else None)

    def by_id(self, number: int, topic: str | None) -> RegisteredSchema:
        """Ids are unique only within a context. The topic's subject tells the registry which."""
        path = f"schemas/ids/{number}"
        if topic:
            status, body = self._get(f"{path}?subject={quote(topic, safe='')}-value")
            if status not in (403, *_NO_SUCH_PATH):  # The schema may be under another subject.
                return self._schema_in(status, body)
        return self._fetch(path)

    def by_guid(self, guid: str) -> RegisteredSchema:
        return self._fetch(f"schemas/guids/{guid}")

    def by_reference(self, reference: SchemaReference) -> RegisteredSchema:
        subject = quote(reference.subject, safe="")
        return self._fetch(f"subjects/{subject}/versions/{reference.version}?deleted=true")

    def _fetch(self, path: str) -> RegisteredSchema:
        status, body = self._get(path)
        # A registry adds an error code of its own, 404NN. A plain 404 may also come from a proxy
        # whose registry is down, so it counts only if it repeats after the registry has answered.
        missing = status == 404 and b"4040" in body[:1000]
        if not missing and status in _NO_SUCH_PATH and self._is_up():
            status, body = self._get(path)
            missing = status in _NO_SUCH_PATH
        if missing:
            name = path.partition("?")[0]
            raise Unusable("bad_avro", f"the registry has no {name}. Check --schema-registry.")
        return self._schema_in(status, body)

    def _is_up(self) -> bool:
        for path, sign in (("schemas/types", b'"AVRO"'), ("config", b'"compatibility')):
            status, body = self._get(path)
            if status == 200 and sign in body:
                return True
        return False

    def _schema_in(self, status: int, body: bytes) -> RegisteredSchema:
        if status in (401, 403):
            raise self._unavailable(f"answers {status}", f"Check {self.credentials.choices}.")
        if status != 200:
            raise self._unavailable(f"answers {status}")
        with suppress(ValueError, RecursionError):
            return msgspec.json.decode(body, type=RegisteredSchema)
        raise self._unavailable("answers with something that is not a schema")

    def _get(self, path: str) -> tuple[int, bytes]:
        from steadyfleet_pipeline.http_client import NoAnswer, Request, TlsFailed

        authorization = self.credentials.header(RegistryUnavailable)
        headers = {"Authorization": authorization} if authorization else {}
        request = Request(
            f"{self.url}/{path}", TIMEOUT_S, MAX_SCHEMA_BYTES, headers, tls=self.tls, use_proxy=True
        )
        try:
            response = request.send_blocking()
        except TlsFailed as error:
            advice = "Check --tls-ca, --tls-cert and --schema-registry."
            raise self._unavailable(str(error), advice) from None
        except NoAnswer as error:
            raise self._unavailable(str(error)) from None
        return response.status, response.body

    def _unavailable(self, problem: str, advice: str = "Check --schema-registry.") -> Failure:
        return RegistryUnavailable(f"the Schema Registry at {self.url} {problem}. {advice}")


def _tls(config: Config) -> "SSLContext | None":
    """Kafka's TLS settings. The system's authorities stay trusted: the registry may use those."""
    from steadyfleet_pipeline.kafka.login import tls_context

    if context := tls_context(config):
        context.load_default_certs()
    return context

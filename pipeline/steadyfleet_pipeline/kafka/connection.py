"""Makes Kafka clients, and turns their connection errors into one-line messages."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.kafka import aiokafka_internals
from steadyfleet_pipeline.kafka.clock import KafkaClock
from steadyfleet_pipeline.kafka.login import SaslLogin, sasl_login, tls_context
from steadyfleet_pipeline.kafka.tokens import TokenError
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import is_loopback, suggestion

CONNECT_SECONDS = 10

AnyClient = TypeVar("AnyClient")

# With no handler anywhere, Python prints aiokafka's warnings above our one clear line.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


class Unreachable(Failure):
    """No broker answered. Unlike a refused login, this is worth retrying."""


@dataclass(frozen=True, slots=True)
class Connection:
    """Where Kafka is and how to log in. `Connection("localhost:9092")` has no TLS or login."""

    broker: str
    """One HOST:PORT, or several with commas between them."""
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    sasl: SaslLogin | None = None
    clock: KafkaClock = field(default_factory=KafkaClock, repr=False, compare=False)
    """The time for records and decisions. A worker sets it from the transactions that it sees."""

    @classmethod
    def from_config(cls, config: Config, broker: str | None = None) -> Self:
        """Read the Kafka options. `broker` overrides --broker, as a kafka:// address does."""
        options = config.read(KafkaOptions)
        broker, tls, sasl = broker or options.broker, tls_context(config), sasl_login(config)
        hosts = (address.rpartition(":")[0].strip("[]") for address in broker.split(","))
        is_exposed = not tls and not all(map(is_loopback, hosts))
        # SCRAM proves that it knows the password without sending it.
        if sasl and is_exposed and "SCRAM" not in sasl.mechanism and not options.sasl_plaintext:
            raise UsageError(
                f"without TLS, a {sasl.mechanism} login sends its secret to {broker} unencrypted."
                " Add --tls, or --sasl-plaintext if that network is safe."
            )
        return cls(broker, tls, sasl)

    def consumer(self, *topics: str, **options: Any) -> AIOKafkaConsumer:
        """A consumer, not yet started, that reads committed records and has auto-commit off."""
        defaults: dict[str, Any] = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
        }
        return aiokafka_internals.new_consumer(
            *topics, **self._client_options() | defaults | options
        )

    def producer(self, **options: Any) -> AIOKafkaProducer:
        """An idempotent producer, not yet started."""
        return aiokafka_internals.new_producer(
            **self._client_options() | {"enable_idempotence": True} | options
        )

    def admin(self, **options: Any) -> AIOKafkaAdminClient:
        """An admin client, not yet started."""
        return aiokafka_internals.new_admin(**self._client_options() | options)

    @contextlib.asynccontextmanager
    async def started(self, client: AnyClient) -> AsyncIterator[AnyClient]:
        """Start a client, and close it afterwards. Kafka's errors come out as a `Failure`."""
        opened: Any = client
        try:
            # A client can retry a refused login for ever, and never says why it was refused.
            await self.topics()
            await opened.start()
            yield client
        except errors.KafkaError as error:
            raise self.failure(error) from None
        finally:
            close = opened.close if isinstance(client, AIOKafkaAdminClient) else opened.stop
            # With the broker gone, a producer would wait for ever to flush, and a consumer can
            # raise a CancelledError of its own. Neither may hide the original error.
            closing = asyncio.gather(close(), return_exceptions=True)
            await asyncio.wait([closing], timeout=CONNECT_SECONDS)
            closing.cancel()

    async def topics(self) -> dict[str, int]:
        """The topics that we may see, each with its number of partitions. Creates none."""
        failures = []
        for address in self.broker.split(","):
            try:
                if self.sasl and self.sasl.tokens:
                    await self.sasl.tokens.token()  # This has a time limit of its own.
                async with asyncio.timeout(CONNECT_SECONDS):
                    return await aiokafka_internals.list_topics(address, **self._login_options())
            except TokenError as error:
                kind = Unreachable if error.transient else Failure
                raise kind(f"cannot log in to Kafka: {error.reason}") from None
            except (OSError, errors.KafkaError, ValueError) as error:
                failures.append(self._connect_failure(address, error))
        raise min(failures, key=lambda failure: isinstance(failure, Unreachable))

    async def partitions(self, topic: str) -> int:
        """How many partitions a topic has. A missing one is a `Failure`, and is not created."""
        topics = await self.topics()
        if topic not in topics:
            hint = suggestion(topic, topics) or " Check the name, or create the topic."
            unseen = ", or we may not describe it" if self.sasl or self.tls else ""
            raise Failure(f"there is no topic {topic!r} at {self.broker}{unseen}.{hint}")
        return topics[topic]

    def failure(self, error: Exception) -> Failure:
        """One line for an error that a started client raised."""
        if isinstance(error, Failure):
            return error
        if "AuthorizationFailed" in type(error).__name__:
            return Failure(
                f"Kafka at {self.broker} denied access: {error}."
                " Grant the ACLs that docs/kafka.md lists."
            )
        if isinstance(error, errors.UnsupportedCodecError):
            return Failure(
                f"cannot decompress a record batch from Kafka at {self.broker}: {error}."
                " Start after those records, or copy them to a new topic with Kafka's own client."
            )
        if isinstance(error, errors.InvalidTimestampError):
            return Failure(
                f"Kafka at {self.broker} refused a record because its timestamp is too far from"
                " the broker's clock. Check this machine's clock, and the times in the input."
            )
        silence = TimeoutError | errors.KafkaConnectionError | errors.KafkaTimeoutError
        if isinstance(error, silence) or getattr(error, "retriable", False):
            return Unreachable(
                f"Kafka at {self.broker} stopped answering ({type(error).__name__})."
                " Check that it is up, and that its advertised listeners can be reached from here."
            )
        return Failure(f"Kafka at {self.broker} refused: {error}.")

    def _connect_failure(self, address: str, error: Exception) -> Failure:
        where = f"cannot connect to Kafka at {address}"
        if isinstance(error, ssl.SSLCertVerificationError):
            return Failure(
                f"{where}: its certificate is not trusted ({error.verify_message.rstrip('.')})."
                " Check --tls-ca, and that --broker is a name on the certificate."
            )
        if self.sasl and (reason := _refused_login(self.sasl, error)):
            return Failure(f"{where}: {reason}")
        if isinstance(error, socket.gaierror):
            return Unreachable(f"{where}: no such host. Check --broker.")
        if isinstance(error, TimeoutError):
            reason = f"no answer in {CONNECT_SECONDS} s"
        elif isinstance(error, ssl.SSLError | ConnectionResetError) or not isinstance(
            error, OSError
        ):
            reason = "it closed the connection"
        else:
            # asyncio reports a refusal on several addresses as one error with no number.
            cause = os.strerror(error.errno).lower() if error.errno else "connection refused"
            return Unreachable(
                f"{where}: {cause}. Check --broker, or start one with `steadyfleet broker`."
            )
        wants = "--tls-cert or SASL, or takes no TLS" if self.tls else "--tls or SASL"
        return Unreachable(f"{where}: {reason}. Check the port, and whether it needs {wants}.")

    def _client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.broker.split(","), **self._login_options()}

    def _login_options(self) -> dict[str, Any]:
        transport = "SSL" if self.tls else "PLAINTEXT"
        options = {"client_id": "steadyfleet", "ssl_context": self.tls}
        if self.sasl is None:
            return options | {"security_protocol": transport}
        return {
            **options,
            "security_protocol": f"SASL_{transport}",
            "sasl_mechanism": self.sasl.mechanism,
            "sasl_plain_username": self.sasl.username,
            "sasl_plain_password": self.sasl.password,
            "sasl_oauth_token_provider": self.sasl.tokens,
        }


def _refused_login(sasl: SaslLogin, error: Exception) -> str | None:
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return f"it does not offer {sasl.mechanism}. Check the port and --sasl-mechanism."
    if isinstance(error, errors.IllegalSaslStateError):
        return "this port takes no SASL. Leave out the --sasl flags."
    if not isinstance(error, errors.SaslAuthenticationFailed | errors.AuthenticationFailedError):
        return None
    if sasl.tokens:
        return "it refused the token. Check its audience, scope and rights, and --sasl-extension."
    return (
        f"it refused the {sasl.mechanism} login of {sasl.username!r}."
        " Check the user and the password."
    )

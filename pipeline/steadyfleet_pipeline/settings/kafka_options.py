"""The options that say where Kafka is and how to log in."""

import re

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.options import Group, one_of, option, shell_words

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w-]{1,63}(?:\.[\w-]{1,63})*\.?)(?::([0-9]{1,5}))?")
DEFAULT_PORT = 9092
SCHEME = "kafka://"


def brokers(text: str) -> str:
    """Read `a:9092,b`, and fill in the port."""
    addresses = []
    for part in text.split(","):
        found = _ADDRESS.fullmatch(part.strip())
        if not found or not 0 < int(found[2] or DEFAULT_PORT) < 65536:
            raise ValueError("HOST:PORT, or several with commas between them")
        addresses.append(f"{found[1]}:{found[2] or DEFAULT_PORT}")
    return ",".join(addresses)


def topic_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", text) or text in (".", ".."):
        raise ValueError("a topic's name: up to 249 letters, digits, dots, dashes and underscores")
    return text


def command_words(text: str) -> tuple[str, ...]:
    words = shell_words(text)
    if not words or "\0" in text or {"|", "||", "&&", ";", ">", "<"} & set(words):
        raise ValueError("one program and its arguments (put a pipeline in a script)")
    return words


def sasl_extension(text: str) -> tuple[str, str]:
    """Read `KEY=VALUE`, with the characters that RFC 7628 allows."""
    found = re.fullmatch(r"([A-Za-z]+)=([ -~]+)", text)
    if not found or found[1] == "auth":
        raise ValueError("KEY=VALUE, with a key of letters only, such as logicalCluster=lkc-1")
    return found[1], found[2]


def parse_url(url: str) -> tuple[str, str]:
    """The brokers and the topic of `kafka://HOST:PORT/TOPIC`."""
    if "@" in url:
        raise UsageError(
            "a kafka:// address takes no user or password."
            " Use --sasl-username and STEADYFLEET_SASL_PASSWORD."
        )
    address, _, topic = url[len(SCHEME) :].partition("/")
    try:
        return brokers(address), topic_name(topic.removesuffix("/"))
    except ValueError as error:
        raise UsageError(f"{url!r} is not kafka://HOST:PORT/TOPIC: expected {error}.") from None


def one_topic(config: Config) -> str:
    """The single topic that a command writes to. Raises UsageError if several are given."""
    config.require("topic")
    topic, *others = config.read(TopicOptions).topic
    if others:
        raise UsageError(f"{config.sources['topic']}: this command writes to one topic. Name one.")
    return topic


class TopicOptions(Group, title="requests"):
    topic: tuple[str, ...] = option("TOPIC", "the topic of requests", topic_name, repeat=True)


class KafkaOptions(Group, title="Kafka"):
    broker: str = option("HOST:PORT", "a broker, or several with commas", brokers, "localhost:9092")
    tls: bool = option(None, "connect with TLS (any other --tls flag implies it)")
    tls_ca: str | None = option("FILE", "the authorities to trust, as PEM (default: the system's)")
    tls_cert: str | None = option("FILE", "our certificate for mutual TLS, as PEM")
    tls_key: str | None = option("FILE", "its key, unless --tls-cert holds that too")
    tls_key_password: str | None = option("TEXT", "the password of an encrypted key", secret=True)
    sasl_mechanism: str | None = option(
        "NAME",
        "PLAIN (the default), SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER (implied by tokens)",
        one_of("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"),
    )
    sasl_plaintext: bool = option(None, "allow a password or a token to travel without TLS")
    sasl_username: str | None = option("NAME", "log in with SASL as this user")
    sasl_password: str | None = option("TEXT", "that user's password", secret=True)
    sasl_password_file: str | None = option(
        "FILE", "a file that holds the password (or set STEADYFLEET_SASL_PASSWORD)"
    )
    sasl_token_command: tuple[str, ...] | None = option(
        "COMMAND",
        "log in with the OAUTHBEARER token that this program prints",
        command_words,
        unquoted=True,
    )
    sasl_token_url: str | None = option(
        "URL", "get tokens from this OAuth endpoint, with the user and password as the client's"
    )
    sasl_token_scope: str | None = option("SCOPE", "the scope to ask --sasl-token-url for")
    sasl_extension: tuple[tuple[str, str], ...] = option(
        "KEY=VALUE", "an OAUTHBEARER extension to send with the token", sasl_extension, repeat=True
    )

"""Turning the TLS and SASL options into what a client needs to log in."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from steadyfleet_pipeline.encoding import read_text
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.kafka.tokens import TokenCache, TokenCommand, TokenEndpoint, TokenSource
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import is_http_url

OAUTHBEARER = "OAUTHBEARER"


@dataclass(frozen=True, slots=True)
class SaslLogin:
    """A user and a password, or for OAUTHBEARER the tokens."""

    mechanism: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: TokenCache | None = field(default=None, repr=False)


def sasl_login(config: Config) -> SaslLogin | None:
    options = config.read(KafkaOptions)
    username, password = options.sasl_username, _password(config)
    if username and not password:
        raise UsageError(
            "--sasl-username needs a password."
            " Set STEADYFLEET_SASL_PASSWORD, or name a file with --sasl-password-file."
        )
    if options.sasl_token_scope and not options.sasl_token_url:
        raise UsageError("--sasl-token-scope needs --sasl-token-url.")
    if options.sasl_token_command or options.sasl_token_url:
        if options.sasl_mechanism not in (None, OAUTHBEARER):
            raise UsageError(
                f"{options.sasl_mechanism} takes no token. Leave out --sasl-mechanism."
            )
        source = _token_source(options, password)
        return SaslLogin(OAUTHBEARER, tokens=TokenCache(source, dict(options.sasl_extension)))
    if options.sasl_mechanism == OAUTHBEARER or options.sasl_extension:
        what = "--sasl-extension" if options.sasl_extension else OAUTHBEARER
        raise UsageError(f"{what} needs tokens. Give --sasl-token-command or --sasl-token-url.")
    if not username and (password or options.sasl_mechanism):
        raise UsageError("SASL needs a user as well. Name one with --sasl-username.")
    return SaslLogin(options.sasl_mechanism or "PLAIN", username, password) if username else None


def _token_source(options: KafkaOptions, password: str | None) -> TokenSource:
    url, client = options.sasl_token_url, options.sasl_username
    if not url:
        if client or password:
            raise UsageError("--sasl-token-command takes no user or password. Leave them out.")
        return TokenCommand(options.sasl_token_command or ())
    if options.sasl_token_command:
        raise UsageError("both --sasl-token-command and --sasl-token-url are set. Keep one.")
    # The URL is not shown, since it may hold a password.
    if not is_http_url(url) or "@" in urlsplit(url).netloc:
        raise UsageError(
            "--sasl-token-url: expected https://HOST/PATH or http://HOST/PATH, with no password."
        )
    if not client or not password:
        raise UsageError(
            "--sasl-token-url needs the client id as --sasl-username, and the client secret in"
            " STEADYFLEET_SASL_PASSWORD or --sasl-password-file."
        )
    trusted = ssl.create_default_context()
    if options.tls_ca:
        trusted.load_verify_locations(options.tls_ca)
    return TokenEndpoint(url, client, password, options.sasl_token_scope, trusted)


def _password(config: Config) -> str | None:
    options = config.read(KafkaOptions)
    if not options.sasl_password_file:
        return options.sasl_password
    where = config.sources["sasl-password-file"]
    if options.sasl_password:
        raise UsageError(f"both STEADYFLEET_SASL_PASSWORD and {where} are set. Keep one.")
    return read_text(options.sasl_password_file, where, UsageError).rstrip("\r\n")


def tls_context(config: Config) -> ssl.SSLContext | None:
    """The context that the --tls options describe, or None if none of them is given."""
    options = config.read(KafkaOptions)
    authorities, certificate, key = options.tls_ca, options.tls_cert, options.tls_key
    if not (options.tls or authorities or certificate or key):
        return None
    if key and not certificate:
        raise UsageError("--tls-key needs its certificate. Name it with --tls-cert.")
    for name, path in (("tls-ca", authorities), ("tls-cert", certificate), ("tls-key", key)):
        try:
            if path:
                Path(path).open("rb").close()
        except OSError as error:
            raise UsageError(f"{config.sources[name]}: {error.strerror}. Check the path.") from None
    try:
        context = ssl.create_default_context(cafile=authorities)
    except ssl.SSLError:
        raise UsageError(
            f"--tls-ca: {authorities} holds no PEM certificate."
            " Export it from a Java trust store with `keytool -exportcert -rfc`."
        ) from None
    if certificate:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, options.tls_key_password or "")
        except (ssl.SSLError, ValueError):
            raise UsageError(
                f"--tls-cert: cannot use {certificate}. It and --tls-key must be PEM and match,"
                " and an encrypted key needs STEADYFLEET_TLS_KEY_PASSWORD."
            ) from None
    return context

"""Tokens for SASL OAUTHBEARER, from a command or from an OAuth 2.0 token endpoint.

No message here quotes a command, its output or an endpoint's answer, since each may hold a secret.
"""

import asyncio
import base64
import contextlib
import json
import logging
import math
import os
import re
import signal
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from urllib.parse import quote_plus, urlencode

from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider

from steadyfleet_pipeline.http_client import NoAnswer, Request, TlsFailed

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 15
MAX_ANSWER_BYTES = 64 << 10
DEFAULT_LIFETIME_SECONDS = 120
"""Assumed for a token that states no expiry, such as Amazon MSK's, which last 15 minutes."""
RETRY_SECONDS = 1

_OAUTH_ERRORS = re.compile(rb"invalid_(?:request|client|grant|scope)|unauthorized_client")


class TokenError(errors.KafkaError):  # type: ignore[misc]
    """There is no valid token. As a `KafkaError`, it makes aiokafka retry the connection."""

    def __init__(self, reason: str, transient: bool = False) -> None:
        super().__init__(reason)
        self.reason, self.transient = reason, transient


class TokenCommand:
    """Runs a program, with no shell, and takes its standard output."""

    flag = "--sasl-token-command"

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words

    async def fetch(self) -> bytes:
        try:
            process = await asyncio.create_subprocess_exec(
                *self._words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except OSError as error:
            raise TokenError(f"cannot be started: {error.strerror}. Check the path") from None
        assert process.stdout
        try:
            answer = await _read_limited(process.stdout)
            status = await process.wait()
        except BaseException:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    process.kill()
                else:
                    os.killpg(process.pid, signal.SIGKILL)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(process.communicate(), 1)
            raise
        if status:
            raise TokenError(f"exited with {status}. Run it by hand to see why", transient=True)
        return answer


class TokenEndpoint:
    """Asks for a token with the client credentials grant (RFC 6749, section 4.4)."""

    flag = "--sasl-token-url"

    def __init__(
        self, url: str, client: str, secret: str, scope: str | None, tls: ssl.SSLContext
    ) -> None:
        login = base64.b64encode(f"{quote_plus(client)}:{quote_plus(secret)}".encode()).decode()
        headers = {
            "Authorization": f"Basic {login}",
            "Accept": "application/json",
            "Content-Type": "application/x-www-form-urlencoded",
        }
        form = urlencode({"grant_type": "client_credentials"} | ({"scope": scope} if scope else {}))
        self._request = Request(url, TIMEOUT_SECONDS, MAX_ANSWER_BYTES, headers, form.encode(), tls)

    async def fetch(self) -> bytes:
        try:
            response = await self._request.send()
        except TlsFailed as error:
            raise TokenError(f"{error}. Check the URL and --tls-ca") from None
        except NoAnswer as error:
            raise TokenError(f"{error}. Check the URL and the network", transient=True) from None
        status, answer = response.status, response.body
        if status in (408, 429) or status >= 500:
            raise TokenError(f"answered {status}. Check the identity provider", transient=True)
        if status != 200:
            code = f" ({found[0].decode()})" if (found := _OAUTH_ERRORS.search(answer)) else ""
            raise TokenError(
                f"answered {status}{code}."
                " Check the URL, --sasl-username, the password and --sasl-token-scope"
            )
        if not answer.lstrip().startswith(b"{"):
            raise TokenError("did not answer with JSON. Check the URL")
        return answer


TokenSource = TokenCommand | TokenEndpoint
"""Its `fetch` gives a bare token or JSON with `access_token`, or raises `TokenError`."""


async def _read_limited(stream: asyncio.StreamReader) -> bytes:
    data = b""
    while more := await stream.read(MAX_ANSWER_BYTES):
        if len(data := data + more) > MAX_ANSWER_BYTES:
            raise TokenError(f"gave over {MAX_ANSWER_BYTES >> 10} KiB. Expected only a token")
    return data


class TokenCache(AbstractTokenProvider):  # type: ignore[misc]
    """Gives each new connection a token, and fetches another once half its lifetime has passed.

    While fetching fails, the old token is used until it expires.
    """

    def __init__(
        self,
        source: TokenSource,
        extensions: Mapping[str, str] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._source, self._extensions, self._clock = source, dict(extensions or {}), clock
        self._token = ""
        self._refresh_at = self._expires_at = -math.inf
        self._error: TokenError | None = None
        self._refreshing: asyncio.Task[None] | None = None

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        if self._clock() >= self._refresh_at:
            task = self._refreshing
            if task is None or task.done() or task.get_loop() is not asyncio.get_running_loop():
                task = self._refreshing = asyncio.create_task(self._refresh())
            await asyncio.shield(task)  # Connections that open together share one fetch.
        if self._error and self._clock() >= self._expires_at:
            reason = f"{self._source.flag} {self._error.reason}."
            raise TokenError(reason, self._error.transient)
        return self._token

    async def _refresh(self) -> None:
        began = self._clock()
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                self._token, lifetime = _parse(await self._source.fetch(), began)
        except TimeoutError:
            reason = f"gave no token in {TIMEOUT_SECONDS} s. Try it by hand"
            self._note_failure(TokenError(reason, transient=True))
        except TokenError as error:
            self._note_failure(error)
        else:
            self._error = None
            self._refresh_at, self._expires_at = began + lifetime / 2, began + lifetime

    def _note_failure(self, error: TokenError) -> None:
        # A failure of the very first fetch ends the command, which then prints the reason.
        if self._token and not (self._error and self._error.reason == error.reason):
            log.warning("Cannot refresh the Kafka token: %s %s.", self._source.flag, error.reason)
        self._error, self._refresh_at = error, self._clock() + RETRY_SECONDS


def _parse(answer: bytes, now: float) -> tuple[str, float]:
    """The token, and the seconds until the earlier of `expires_in` and the JWT claim `exp`."""
    text = answer.decode(errors="replace").strip()
    fields = _json_object(text) if text.startswith("{") else {"access_token": text}
    token = fields.get("access_token")
    if not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
        raise TokenError('gave no token. Expected one word, or JSON with "access_token"')
    lifetimes = []
    if (seconds := _number(fields.get("expires_in"))) is not None:
        lifetimes.append(seconds)
    if token.count(".") == 2:
        with contextlib.suppress(ValueError):
            claims = _json_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
            if (expiry := _number(claims.get("exp"))) is not None:
                lifetimes.append(expiry - now)
    lifetime = min(lifetimes, default=DEFAULT_LIFETIME_SECONDS)
    if lifetime <= 0:
        reason = "gave a token that has expired. Check it, and this machine's clock"
        raise TokenError(reason, transient=True)
    return token, lifetime


def _json_object(text: str | bytes) -> dict[str, object]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _number(value: object) -> float | None:
    """Some providers send numbers as strings."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if math.isfinite(number) else None

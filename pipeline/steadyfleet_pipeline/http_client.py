"""The HTTP client: one request, with a deadline and a size limit for its whole answer.

No error here quotes a URL, a header or an answer, since each may hold a secret.
"""

import asyncio
import re
import ssl
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from urllib.parse import urlsplit


class NoAnswer(Exception):
    """No whole answer came. The text continues a sentence that begins with the server's name."""


class CannotConnect(NoAnswer):
    """The address is wrong, or nothing there speaks HTTP."""


class TlsFailed(NoAnswer):
    """One side does not accept the other's certificate, or the server does not speak TLS."""


class TooLate(NoAnswer):
    """The deadline passed. The server may still have acted on the request."""


class CutOff(NoAnswer):
    """The connection ended before the answer did. The server may have acted on the request."""


class TooLarge(NoAnswer):
    """The answer, once decompressed, is over the limit."""


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    headers: Mapping[str, str]
    """Their names match in any letter case."""
    body: bytes


@dataclass(frozen=True, slots=True, repr=False)
class Request:
    """A GET, or a POST of `body`. An answer of any status is returned, and nothing is retried."""

    url: str
    seconds: float
    """The deadline, from looking up the host's name to the answer's last byte."""
    max_bytes: int
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None
    tls: ssl.SSLContext | None = None
    use_proxy: bool = False
    """Obey the variables HTTP_PROXY, HTTPS_PROXY and NO_PROXY."""

    async def send(self) -> Response:
        """Raises `NoAnswer`."""
        import aiohttp  # It takes a quarter of a second, and most commands make no request.
        from yarl import URL

        try:
            # An address that needs no escapes is sent as it is. yarl would undo some of its own.
            url = URL(self.url, encoded=bool(re.fullmatch(r"[!-~]+", self.url)))
            async with (
                asyncio.timeout(self.seconds),
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session,
                session.request(
                    "GET" if self.body is None else "POST",
                    url,
                    data=self.body,
                    headers=self.headers,
                    ssl=self.tls or True,
                    proxy=self._proxy(),
                    # A redirect would take our headers to another host, and make a POST a GET.
                    allow_redirects=not self.headers and self.body is None,
                ) as response,
            ):
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > self.max_bytes:
                        raise TooLarge(f"answers with over {self.max_bytes:,} bytes")
                return Response(response.status, response.headers, bytes(body))
        except TimeoutError:
            raise TooLate(f"gave no whole answer in {self.seconds:g} s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise _explained(error) from None

    def send_blocking(self) -> Response:
        """As `send`, for code that cannot await, even if its thread is running an event loop."""
        outcome = Future[Response]()

        async def send() -> None:
            try:
                outcome.set_result(await self.send())
            except Exception as error:
                outcome.set_exception(error)

        # As a daemon, the thread does not delay the exit after a signal.
        threading.Thread(target=asyncio.run, args=[send()], name="request", daemon=True).start()
        return outcome.result()

    def _proxy(self) -> str | None:
        # aiohttp's own `trust_env` would also send the passwords in ~/.netrc.
        from urllib.request import getproxies, proxy_bypass

        parts = urlsplit(self.url)
        proxy = getproxies().get(parts.scheme) if self.use_proxy else None
        if not proxy or proxy_bypass(parts.netloc.rpartition("@")[2]):
            return None
        return proxy if "://" in proxy else f"http://{proxy}"


def _explained(error: Exception) -> NoAnswer:
    import aiohttp

    cause = error.__cause__
    if isinstance(cause, ssl.SSLError):
        return TlsFailed(f"fails the TLS handshake ({cause.strerror})")
    if isinstance(error, aiohttp.ClientConnectorError):
        return CannotConnect(f"cannot be reached ({error.strerror or type(cause).__name__})")
    if isinstance(error, aiohttp.ClientPayloadError):
        return CutOff("sent an answer that was cut off")
    if isinstance(error, aiohttp.ClientConnectionError | OSError):
        return CutOff("cut off the connection before it had answered")
    return CannotConnect(f"cannot be reached by HTTP ({type(error).__name__})")

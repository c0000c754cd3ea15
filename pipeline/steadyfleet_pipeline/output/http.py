"""The read-only HTTP server behind the metrics and health pages of `run` and `apply`.

It runs on its own thread and event loop, so it answers while the main loop is busy or stuck.
Pages are computed on that thread, and must only read state that is replaced whole.
"""

import asyncio
import contextlib
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError

from steadyfleet_pipeline.errors import Failure

log = logging.getLogger(__name__)
# A malformed request is answered with 400. It is the client's fault, so it is not logged.
log.addFilter(
    lambda line: not (line.exc_info and isinstance(line.exc_info[1], HttpProcessingError))
)

MAX_CONNECTIONS = 128
"""A connection beyond this closes the oldest, so slow clients cannot lock a health check out."""
CONNECTION_SECONDS = 30.0
"""How long a client has to send its request and read the answer."""
_KERNEL_BACKLOG = 1024
_ACCEPTS_PER_ITERATION = 8
"""Few enough that a prompt request is answered before newer connections make it the oldest."""

TEXT = "text/plain; charset=utf-8"
JSON = "application/json"
PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"


class Answer(NamedTuple):
    status: int
    content_type: str
    body: bytes

    @classmethod
    def line(cls, status: int, text: str) -> "Answer":
        """One line of plain text."""
        return cls(status, TEXT, f"{text}\n".encode())


GetPage = Callable[[str], Answer]
"""Takes a request's path and query, still percent-encoded. A ValueError is answered with 400."""


class CannotListen(Failure):
    def __init__(self, address: tuple[str, int], flag: str, error: OSError) -> None:
        self.errno = error.errno
        # Only errors of name resolution have a negative number.
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        super().__init__(
            f"cannot listen on {address[0]}:{address[1]}: {reason}. Choose another {flag}."
        )


def listen(address: tuple[str, int], flag: str) -> socket.socket:
    """A socket that listens at this address. `flag` is named in an error."""
    ipv6 = ":" in address[0]
    try:
        return socket.create_server(
            address,
            family=socket.AF_INET6 if ipv6 else socket.AF_INET,
            dualstack_ipv6=ipv6 and socket.has_dualstack_ipv6(),
        )
    except OSError as error:
        raise CannotListen(address, flag, error) from None


@contextlib.contextmanager
def serve(address: tuple[str, int], get: GetPage, flag: str) -> Iterator[str]:
    """Answer GET and HEAD with `get`, and yield the base URL. `flag` is named in an error."""
    listener = listen(address, flag)
    host, port = listener.getsockname()[:2]
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with listener, asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(_serve_until(stop, listener, get))

    thread = threading.Thread(target=run, name="http", daemon=True)
    thread.start()
    try:
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(timeout=2)


async def _serve_until(stop: asyncio.Event, listener: socket.socket, get: GetPage) -> None:
    pages = _BoundedServer(get)
    loop = asyncio.get_running_loop()
    server = await loop.create_server(pages, sock=listener, backlog=_ACCEPTS_PER_ITERATION)
    listener.listen(_KERNEL_BACKLOG)  # asyncio uses one number for both purposes.
    await stop.wait()
    # A connection that was just accepted can be closed only a few iterations later.
    loop.remove_reader(listener)
    for _ in range(5):
        await asyncio.sleep(0)
    server.close()
    pages.close_connections()


class _BoundedServer(web.Server):
    """Answers one request on each connection, and limits the connections' number and age."""

    def __init__(self, get: GetPage) -> None:
        super().__init__(self._respond, logger=log, access_log=None, auto_decompress=False)
        self._get = get
        self._open: dict[web.RequestHandler, tuple[asyncio.Transport, asyncio.TimerHandle]] = {}

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        timer = asyncio.get_running_loop().call_later(CONNECTION_SECONDS, self._abort, handler)
        self._open[handler] = transport, timer
        if len(self._open) > MAX_CONNECTIONS:
            self._abort(next(iter(self._open)))

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        if handler in self._open:
            self._open.pop(handler)[1].cancel()

    def close_connections(self) -> None:
        for handler in list(self._open):
            self._abort(handler)

    def _abort(self, handler: web.RequestHandler) -> None:
        transport, timer = self._open.pop(handler)
        timer.cancel()
        transport.abort()

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        headers = {"X-Content-Type-Options": "nosniff"}
        if request.method in ("GET", "HEAD"):
            try:
                answer = self._get(request.raw_path)
            except ValueError:
                answer = Answer.line(400, "That is not a URL.")
        else:
            status = 405 if request.method in ("POST", "PUT", "PATCH", "DELETE") else 501
            answer = Answer.line(status, f"Error {status}. These pages are read-only: use GET.")
            headers["Allow"] = "GET,HEAD"
        headers["Content-Type"] = answer.content_type
        response = web.Response(status=answer.status, body=answer.body, headers=headers)
        response.force_close()
        return response

"""/metrics, /status, /healthz and /readyz. Nothing here changes anything.

It has threads of its own, so that it still answers, and tells, when the event loop is stuck.
"""

import contextlib
import errno
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs, urlsplit

import msgspec
from prometheus_client import CollectorRegistry, generate_latest

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.monitor.vitals import Vitals

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = ("127.0.0.1", 9464)
MAX_CONNECTIONS = 32
_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"

Answer = tuple[int, str, bytes]


class Pages:
    def __init__(self, vitals: Vitals, metrics: CollectorRegistry, fleet: str) -> None:
        self._vitals, self._metrics, self._fleet = vitals, metrics, fleet

    def get(self, target: str) -> Answer:
        url = urlsplit(target)
        match url.path:
            case "/metrics":
                return 200, _METRICS, generate_latest(self._metrics)
            case "/status":
                return self._status(parse_qs(url.query).get("fleet", [self._fleet])[0])
            case "/healthz":
                return _check(self._vitals.unhealthy())
            case "/readyz":
                return _check(self._vitals.unready())
        return 404, _TEXT, b"There are /metrics, /status?fleet=NAME, /healthz and /readyz.\n"

    def _status(self, fleet: str) -> Answer:
        reports = self._vitals.reports()
        if fleet in reports:
            return 200, _JSON, msgspec.json.encode(reports[fleet].summary)
        error = "this worker does not own that fleet. `steadyfleet status` finds any fleet."
        return 404, _JSON, msgspec.json.encode({"error": error, "fleets": sorted(reports)})


def _check(problem: str | None) -> Answer:
    return 503 if problem else 200, _TEXT, f"{problem or 'ok'}\n".encode()


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 5
    error_content_type = _TEXT
    error_message_format = "Error %(code)d. These pages are read-only: use GET.\n"

    def do_GET(self) -> None:
        self.wfile.write(self._answer())

    def do_HEAD(self) -> None:
        self._answer()

    def do_POST(self) -> None:
        self.send_error(405)

    do_PUT = do_PATCH = do_DELETE = do_POST

    def _answer(self) -> bytes:
        try:
            status, kind, body = self.server.pages.get(self.path)
        except ValueError:
            status, kind, body = 400, _TEXT, b"That is not a URL.\n"
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        return body

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: tuple[str, int], pages: Pages) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.pages = pages
        self._room = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(timeout=1)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A client that hangs up is no news.
            log.exception("An HTTP request failed.")


@contextlib.contextmanager
def serving(address: tuple[str, int] | None, pages: Pages) -> Iterator[str]:
    """Serve the pages, and give their URL."""
    with _bind(address, pages) as server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        host, port = server.socket.getsockname()[:2]
        try:
            yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        finally:
            server.shutdown()


def _bind(address: tuple[str, int] | None, pages: Pages) -> _Server:
    host, port = address or DEFAULT_ADDRESS
    try:
        return _Server((host, port), pages)
    except OSError as error:
        if address is None and error.errno == errno.EADDRINUSE:
            log.warning("Port %d is taken, so we use a free one. Choose one with --http.", port)
            return _bind((host, 0), pages)
        raise Failure(
            f"cannot listen on {host}:{port}: {error.strerror}. Choose another --http."
        ) from None

"""A server on loopback that answers with whatever bytes a test gives it, whole or not."""

import contextlib
import socketserver
import threading
import time

from steadyfleet_pipeline.kafka.embedded import HOST

OK = b"HTTP/1.1 200 OK\r\nConnection: close\r\n"
"""The start of an answer. More headers and an empty line follow."""


def dripping(start):
    """An answer that goes on for ever, and is never silent for long."""
    yield start
    while True:
        time.sleep(0.02)
        yield b" "


@contextlib.contextmanager
def answering(parts_for):
    """Sends the parts that `parts_for(request)` gives, and closes. Has `url` and `requests`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                server.requests.append(request := self.request.recv(1 << 16).decode("latin-1"))
                for part in parts_for(request):
                    self.request.sendall(part)

    with socketserver.ThreadingTCPServer((HOST, 0), Handler) as server:
        server.daemon_threads, server.requests = True, []
        server.url = f"http://{HOST}:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()

"""Reading the bodies of many requests at once, within a limit on memory."""

import asyncio

from aiohttp import web

from steadyfleet_pipeline.reading.records.posted import too_large

READ_SECONDS = 30
SHARED_BYTES = 8 << 20
"""While the bodies being read hold more than this, only the oldest and the small ones go on."""
SMALL_BYTES = 256 << 10
_PAUSE_SECONDS = 0.01


class BodyReader:
    """A sender is slowed down and not refused, because LiteLLM by default never sends again."""

    def __init__(self) -> None:
        self._bodies: dict[int, bytearray] = {}
        """Oldest first."""

    async def read(self, request: web.BaseRequest, max_bytes: int) -> bytearray:
        """The decompressed body. Raises Unusable, TimeoutError, or an error of aiohttp."""
        if (request.content_length or 0) > max_bytes:
            raise too_large(f"{max_bytes >> 20} MiB")
        body = bytearray()
        self._bodies[id(body)] = body
        try:
            async with asyncio.timeout(READ_SECONDS):
                async for chunk in request.content.iter_any():
                    if len(body) + len(chunk) > max_bytes:
                        raise too_large(f"{max_bytes >> 20} MiB")
                    body += chunk
                    while self._must_wait(body):
                        await asyncio.sleep(_PAUSE_SECONDS)
        finally:
            del self._bodies[id(body)]
        return body

    def _must_wait(self, body: bytearray) -> bool:
        if len(body) <= SMALL_BYTES or next(iter(self._bodies)) == id(body):
            return False
        return sum(map(len, self._bodies.values())) > SHARED_BYTES

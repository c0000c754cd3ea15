"""Calling a user's URL or program, with a limit on its time and on its answer."""

import asyncio
import base64
import contextlib
import os
import re
import shutil
import signal
from collections.abc import Mapping, Sequence
from typing import Protocol
from urllib.parse import quote, unquote, urlsplit

from steadyfleet_pipeline.apply.targets.base import CallFailed, CallNotMade, CallUnanswered, quoted
from steadyfleet_pipeline.apply.targets.output_pipe import OutputPipe
from steadyfleet_pipeline.apply.targets.retry_after import RetryAfterGate, requested_wait
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.http_client import CannotConnect, NoAnswer, Request, TlsFailed

MAX_ANSWER_BYTES = 4 << 20
Placeholders = Mapping[str, str | int]


class HookCall(Protocol):
    name: str
    """Its name in error messages. It contains no secret."""
    secrets: Sequence[str]
    """What its answers may repeat of the request, and no message may show."""

    async def __call__(self, values: Placeholders, body: bytes | None, timeout: float) -> bytes:
        """Return the answer, or raise CallFailed."""


class UrlCall:
    """A POST of `body`, or a GET where there is none."""

    def __init__(self, url: str, token: str | None) -> None:
        self._url, self._gate = url, RetryAfterGate()
        self._headers = {"Content-Type": "application/json"}
        parts = urlsplit(url)
        if token:
            if parts.username or not (token.isascii() and token.isprintable()):
                raise UsageError(
                    "STEADYFLEET_WEBHOOK_TOKEN must be one line of ASCII, and cannot be used"
                    " with a user name in the URL."
                )
            self._headers["Authorization"] = f"Bearer {token}"
        # Paths and queries often carry secrets.
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        self.secrets: Sequence[str] = _secrets(url, token or "")

    async def __call__(self, values: Placeholders, body: bytes | None, timeout: float) -> bytes:
        self._gate.check()
        url = self._url.replace("{fleet}", quote(str(values.get("fleet")), safe=""))
        try:
            response = await Request(url, timeout, MAX_ANSWER_BYTES, self._headers, body).send()
        except NoAnswer as error:
            kind = CallNotMade if isinstance(error, CannotConnect | TlsFailed) else CallUnanswered
            raise kind(f"{self.name} {error}.") from None
        if 200 <= response.status < 300:
            return response.body
        message = f"{self.name} answered {response.status}: {quoted(response.body, self.secrets)}"
        if response.status in (502, 504):  # A proxy has given up on the hook.
            raise CallUnanswered(message)
        raise self._gate.failure(message, requested_wait(response.headers))


def _secrets(url: str, token: str) -> list[str]:
    """The parts of a request that may be secret, longest first. Too short a text is no secret."""
    parts = urlsplit(url)
    login = f"{parts.username or ''}:{parts.password or ''}"
    values = (pair.rpartition("=")[2] for pair in parts.query.split("&"))
    found = {*login.split(":", 1), *parts.path.split("/"), *values}
    found |= {*map(unquote, found), base64.b64encode(unquote(login).encode()).decode()}
    found.add(token)
    return sorted((text for text in found if len(text) >= 6), key=len, reverse=True)


class ProgramCall:
    """A program that gets `values` in its arguments and `body` as its input. No shell is used."""

    def __init__(self, words: Sequence[str]) -> None:
        if shutil.which(words[0]) is None:
            raise UsageError(
                f"cannot run {words[0]!r}: it is not an executable file, or not on the PATH."
            )
        self._words = words
        self.name = quoted(words[0])
        self.secrets: Sequence[str] = ()

    async def __call__(self, values: Placeholders, body: bytes | None, timeout: float) -> bytes:
        # One pass, so that a node called "{servers}" stays as it is.
        arguments = [
            re.sub(r"\{(\w+)\}", lambda match: str(values.get(match[1], match[0])), word)
            for word in self._words[1:]
        ]
        try:
            with OutputPipe(MAX_ANSWER_BYTES + 1) as output, OutputPipe(MAX_ANSWER_BYTES) as errors:
                process = await asyncio.create_subprocess_exec(
                    self._words[0],
                    *arguments,
                    stdin=asyncio.subprocess.PIPE,
                    stdout=output.write_end,
                    stderr=errors.write_end,
                    start_new_session=True,
                )
                status = await _wait_or_kill(process, body or b"", timeout)
        except TimeoutError:
            raise CallUnanswered(f"{self.name} did not end in {timeout:g} s.") from None
        except (OSError, ValueError) as error:
            raise CallNotMade(f"cannot run {self.name}: {quoted(str(error))}.") from None
        if status != 0:
            said = quoted(bytes(errors.data or output.data))
            kind = CallUnanswered if status < 0 else CallFailed  # A signal has killed it.
            raise kind(f"{self.name} exited with {status}: {said}")
        return bytes(output.data)


async def _wait_or_kill(process: asyncio.subprocess.Process, body: bytes, timeout: float) -> int:
    """Wait for the program's own exit. Processes that it leaves in the background keep running."""
    assert process.stdin
    try:
        async with asyncio.timeout(timeout):
            process.stdin.write(body)
            process.stdin.close()
            return await process.wait()
    finally:
        if process.returncode is None:
            # Kill its children too, since a child that kept running could undo a later call.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()

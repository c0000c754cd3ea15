"""The file of `--moves`."""

import contextlib
import sys
from collections.abc import Iterable, Mapping, Sequence
from types import TracebackType
from typing import Any, BinaryIO, Self

import msgspec

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.destination import check_destination


class MovesFile:
    """Writes JSON Lines. An older file stays as it is until there is a result to replace it."""

    def __init__(self, path: str | None, sources: Sequence[str]) -> None:
        self._path = path
        self._file: BinaryIO | None = sys.stdout.buffer if path == "-" else None
        if path is not None and path != "-":
            check_destination("--moves", path, sources)

    @property
    def wanted(self) -> bool:
        return self._path is not None

    def write(self, records: Iterable[Mapping[str, Any]]) -> None:
        if self._path is None:
            return
        try:
            self._file = self._file or open(self._path, "wb")  # noqa: SIM115
            self._file.write(msgspec.json.Encoder().encode_lines(records))
            self._file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise Failure(f"{self._path}: {error.strerror}. Give --moves another file.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if kind is None:
            self.write([])
        if self._file and self._path != "-":
            with contextlib.suppress(OSError):  # each write was flushed, and has told of it
                self._file.close()

"""One file's bytes: decompressed, converted from UTF-16 or UTF-32, and cut into lines."""

import codecs
import io
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import compress
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.encoding import decode
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.records.payload import MAX_RECORD_BYTES

HEAD_BYTES = 1 << 18
"""How much of a file is looked at to tell its format."""
MAX_LAYERS = 3
"""How many times over a file may be compressed."""
MAX_BLOCK_LINES = 1 << 17
"""Bounds the memory for a block of very short lines."""

_REFUSED = (
    (rb"PK\x03\x04", "a zip archive or a workbook. Unpack it, or save the sheet as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (rb"(?s:.{257})ustar[\0 ]", "a tar archive. Unpack it, and name the files"),
    (rb"Obj\x01", "an Avro container file. Convert it to JSON Lines or Parquet"),
    (rb"ARROW1|ORC[\0-\x1f]", "an Arrow or ORC file. Convert it to Parquet"),
    (rb"\x04\x22\x4d\x18|7z\xbc\xaf", "packed with lz4 or 7-Zip. Unpack it"),
    (rb"%PDF-|SQLite format 3", "a PDF or a database. Export the requests as CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer. Fetch the file with `git lfs pull`"),
)
_RETURNS = re.compile(rb"\r(?<!\0\0\r)(?<!\0\0.\r)\r*\n?")


class LineBlock(NamedTuple):
    """Whole lines. Only a file's last may lack its line feed."""

    data: bytes
    line: int
    """The number of the first line."""
    height: int
    """The number of lines."""

    def lines(self) -> list[bytes]:
        return self.data.split(b"\n")[: self.height]

    def numbers(self) -> NDArray[np.int64]:
        return np.arange(self.line, self.line + self.height, dtype=np.int64)

    def filled_lines(self) -> tuple[list[bytes], NDArray[np.int64]]:
        """The lines that are not blank, and their numbers."""
        lines = self.lines()
        if all(lines) and not any(map(bytes.isspace, lines)):
            return lines, self.numbers()
        filled = list(map(bool, map(bytes.strip, lines)))
        return list(compress(lines, filled)), self.numbers()[filled]


class _RewoundStream(io.RawIOBase):
    """A stream with the bytes that were already taken from it put back in front."""

    def __init__(self, head: bytes, rest: Callable[[int], bytes]) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        if not self._head:
            return self._rest(size)
        taken, self._head = self._head[:size], self._head[size:]
        return taken


class InputFile:
    """An open file. `head` holds its first bytes, and `read` starts from the first byte too."""

    head: bytes
    _stream: _RewoundStream

    def __init__(self, name: str, file: IO[bytes], stack: ExitStack) -> None:
        self.name = name
        self.consumed = 0
        """Bytes taken from the file itself, for the progress bar."""
        self.notes: list[Note] = []
        self.file: IO[bytes] | None = file
        """The file itself, or None if it is compressed."""
        self._utf8 = True

        def counted(size: int) -> bytes:
            data = file.read(size)
            self.consumed += len(data)
            return data

        self._begin(counted)
        for _ in range(MAX_LAYERS):
            if decompressor := _decompressor(self.head, self._stream):
                self.file = None
                self._begin(stack.enter_context(decompressor).read)
        for start, what in _REFUSED:
            if re.match(start, self.head):
                raise self.failure(f"this is {what}.")
        encoding = decode(self.head[:4]).encoding
        if encoding.startswith(("utf-16", "utf-32")):  # The parsers look for ASCII delimiters.
            stream: Any = self._stream
            self._begin(codecs.EncodedFile(stream, "utf-8", encoding, "replace").read)
        while self.head.startswith(codecs.BOM_UTF8):
            self.head = self.head[len(self._stream.read(len(codecs.BOM_UTF8))) :]

    def failure(self, problem: str, line: int | None = None) -> Failure:
        return Failure(f"{self.name}{f' line {line}' if line else ''}: {problem}")

    def read(self, size: int = HEAD_BYTES, /) -> bytes:
        return self._stream.read(size)

    def blocks(self, size: int) -> Iterator[LineBlock]:
        """The lines, ending in LF or CRLF. An overlong line is cut, but stays over the limit."""
        line, rest = 1, b""
        while True:
            data = self.read(max(size, min(len(rest), MAX_RECORD_BYTES // 4)))
            if data and b"\n" not in data:
                data, rest = rest[: MAX_RECORD_BYTES + 2] + data, b""
                ended = data.rstrip(b"\r")  # A last CR may be half of a CRLF.
                data = _line_feeds(ended) + data[len(ended) :]
                if b"\n" not in data:
                    rest = data
                    continue
            end = data.rfind(b"\n") + 1
            whole, rest = _line_feeds(b"".join((rest, memoryview(data)[:end]))), data[end:]
            if whole:
                self._note_encoding(whole)
                for block in _limited_blocks(whole, line):
                    yield block
                    line += block.height
            if not data:
                return

    def _note_encoding(self, data: bytes) -> None:
        if self._utf8 and not data.isascii() and decode(data).encoding != "utf-8":
            self._utf8 = b"\0" in data or b"\\u0000" in data  # Binary values are not text.
            if not self._utf8:
                self.notes.append(Note("values that are not UTF-8 were read as Windows-1252."))

    def _begin(self, read: Callable[[int], bytes]) -> None:
        """Take the file's bytes from `read` from now on, and fill `head`."""

        def guarded(size: int) -> bytes:
            try:
                return read(size)
            except EOFError:
                raise self.failure("the compressed data is cut off. Copy it again.") from None
            except Failure:
                raise
            except Exception as error:  # Each decompressor has errors of its own.
                # A decompressor's own message may quote the data.
                why = f" ({error.strerror})" if isinstance(error, OSError) and error.errno else ""
                kind = "cannot be read" if why else "is damaged or cut off"
                raise self.failure(f"it {kind}{why}. Copy it again.") from None

        self.head = b""
        while len(self.head) < HEAD_BYTES and (more := guarded(HEAD_BYTES)):
            self.head += more
        ended = len(self.head) < HEAD_BYTES  # A terminal would wait for a second Ctrl-D.
        self._stream = _RewoundStream(self.head, (lambda _: b"") if ended else guarded)


@contextmanager
def opened(path: str) -> Iterator[InputFile]:
    """Open a file, or standard input for `-`."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise _open_failure(path, error) from None
        yield InputFile(name_of(path), file, stack)


def name_of(path: str) -> str:
    return "standard input" if path == "-" else plain(path)


def size_of(path: str) -> int | None:
    """The file's size, or None for a pipe. Fails for a path that cannot be opened."""
    if path == "-":
        return None
    try:
        status = os.stat(path)
    except OSError as error:
        raise _open_failure(path, error) from None
    if stat.S_ISDIR(status.st_mode):
        example = plain(os.path.join(path, "*"))
        raise Failure(f"{name_of(path)} is a folder. Name the files in it, as in {example}.")
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _open_failure(path: str, error: OSError) -> Failure:
    return Failure(f"{name_of(path)}: {error.strerror}. Check the path.")


def _decompressor(head: bytes, stream: Any) -> Any:
    if head.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.open(stream)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
        import pyarrow

        return pyarrow.CompressedInputStream(pyarrow.PythonFile(stream, "r"), "zstd")
    if re.match(rb"BZh[1-9]1AY&SY", head):
        import bz2

        return bz2.open(stream)
    if head.startswith(b"\xfd7zXZ\0"):
        import lzma

        return lzma.open(stream)
    return None


def _limited_blocks(data: bytes, line: int) -> Iterator[LineBlock]:
    """Cut lines into blocks of at most MAX_BLOCK_LINES. `line` is the number of the first."""
    is_end = np.frombuffer(data, np.uint8) == ord("\n")
    height = int(np.count_nonzero(is_end)) + (not data.endswith(b"\n"))
    if height <= MAX_BLOCK_LINES:
        yield LineBlock(data, line, height)
    else:
        middle = int(np.flatnonzero(is_end)[height // 2]) + 1
        yield from _limited_blocks(data[:middle], line)
        yield from _limited_blocks(data[middle:], line + height // 2 + 1)


def _line_feeds(data: bytes) -> bytes:
    """Turn each CR that ends a line by itself into LF, unless it may be part of a binary prefix."""
    if b"\r" not in data:
        return data
    codes = np.frombuffer(data, np.uint8)
    if codes[-1] != ord("\r") and not ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any():
        return data
    return _RETURNS.sub(lambda end: b"\n" if end[0].endswith(b"\n") else b"\n" * len(end[0]), data)

"""Cutting JSON text into records: one a line, in an array, or printed one after another."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.files.input_file import InputFile, LineBlock
from steadyfleet_pipeline.reading.records.payload import LENIENT, MAX_RECORD_BYTES, PREFIX_BYTES
from steadyfleet_pipeline.reading.values.text import escaped

BLOCK_BYTES = 1 << 19
RECORDS_AT_ONCE = 8192

_NOISE = re.compile(
    rb"[\s\x1a]*(?:$|Processed a total of \d+ messages|Option --\S+ is deprecated"
    rb"|The consumer rebalance protocol|% (?:Reached end of topic|Auto-selecting))"
)
_OBJECT = re.compile(rb'\s*\{|\0[\0-\x02]|\x01.{16}\{"', re.DOTALL)
_TOO_LARGE = "a document is too large for one record, so each item of its first list is a record."
_PART = re.compile(rb"\S+ (stdout|stderr) ([FP])\S* ?")
_UP_TO_LIST = re.compile(r"\{[^\[]{0,4096}(?=\[\s*\{)")
_AFTER_LIST = re.compile(r"[^{\[]*")
_BETWEEN = re.compile(r"[\s,\x1a\x1e\ufeff]*")


class RecordTexts(NamedTuple):
    """Some records' text, and the line on which each starts."""

    values: list[bytes]
    origins: NDArray[np.int64]


def is_noise(line: bytes) -> bool:
    """True for an empty line, or a notice that a Kafka tool prints among the records."""
    return bool(_NOISE.match(line))


def layout_of(lines: list[bytes]) -> Literal["lines", "documents"] | None:
    """How the records are laid out in a source that starts with these lines, if it is JSON."""
    first = lines[0].strip()
    objects = [line for line in lines if _OBJECT.match(line)]
    if re.match(rb"\[\s*(?:$|[{\[\]])|\x1e", first):
        # An array, unless it is one bad record at the top of JSON Lines.
        by_line = bool(objects) and first.endswith(b"]")
    elif _OBJECT.match(first) or 3 * len(objects) >= len(lines):
        alone = sum(map(_is_one_record, lines))
        by_line = 2 * alone >= len(objects) and first != b"{" and not _holds_several(first)
    elif any(line.rstrip() in (b"[", b"{") for line in lines[:5]):
        by_line = False  # Under a comment or a title, which will be rejected.
    else:
        return None
    return "lines" if by_line else "documents"


def _is_one_record(line: bytes) -> bool:
    return line[:1] in PREFIX_BYTES or (line.lstrip()[:1] == b"{" and line.rstrip()[-1:] == b"}")


def _holds_several(line: bytes) -> bool:
    text = escaped(line)
    try:
        return text[LENIENT.raw_decode(text)[1] :].lstrip(" ,").startswith("{")
    except (ValueError, RecursionError):
        return False


class LineSplitter:
    """Splits one record from each line. A registry prefix may hold a line feed, as id 10 does."""

    def __init__(self) -> None:
        self._held: tuple[bytes, int] | None = None

    def piece(self, block: LineBlock) -> RecordTexts:
        if not self._held and b"\0" not in block.data:
            return RecordTexts(*block.filled_lines())
        values, origins = [], []
        for origin, value in enumerate(block.lines(), block.line):
            if self._held:
                value, origin, self._held = self._held[0] + b"\n" + value, self._held[1], None
            if len(value) < PREFIX_BYTES.get(value[:1], 0):
                self._held = value, origin
            elif value.strip():
                values.append(value)
                origins.append(origin)
        return RecordTexts(values, np.array(origins, np.int64))

    def rest(self) -> RecordTexts:
        """The incomplete prefix that is still held, if any."""
        held, self._held = [self._held] if self._held else [], None
        return RecordTexts([value for value, _ in held], np.array([at for _, at in held], np.int64))


def container_lines(source: InputFile) -> Iterator[RecordTexts]:
    """The lines of a container's log. The runtime cuts a long one into parts, marked P."""
    begun: dict[bytes, tuple[bytearray, int]] = {}
    for block in source.blocks(BLOCK_BYTES):
        values, origins = [], []
        for line, origin in zip(*block.filled_lines(), strict=True):
            if (part := _PART.match(line)) and (part[2] == b"P" or part[1] in begun):
                text, origin = begun.setdefault(part[1], (bytearray(part[0]), origin))
                if len(text) <= MAX_RECORD_BYTES:
                    text += line[part.end() :].removesuffix(b"\r")
                if part[2] == b"P":
                    continue
                line = bytes(begun.pop(part[1])[0])
            values.append(line)
            origins.append(origin)
        yield RecordTexts(values, np.array(origins, np.int64))
    rest = begun.values()
    yield RecordTexts([bytes(text) for text, _ in rest], np.array([at for _, at in rest], np.int64))


class DocumentSplitter:
    """Splits records that span or share lines. A broken record does not affect the next."""

    def __init__(self, source: InputFile) -> None:
        self._source = source
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._text, self._at, self._line, self._ended = "", 0, 1, False
        self._indent: str | None = ""
        """The indentation of the next record, or None if that record does not start its line."""
        self._in_envelope = False

    def pieces(self) -> Iterator[RecordTexts]:
        values: list[bytes] = []
        origins: list[int] = []
        size, in_array = 0, False
        while self._skip_to_next():
            if self._text[self._at] == ("]" if in_array else "["):
                in_array, self._indent = not in_array, None
                self._take(self._at + 1)
                if self._in_envelope and not in_array:
                    self._skip_envelope(_AFTER_LIST)
                continue
            line, record = self._line, self._record(in_array)
            if record is None:
                continue
            origins.append(line)
            values.append(record.encode("utf-8", "surrogateescape"))
            size += len(values[-1])
            if len(values) >= RECORDS_AT_ONCE or size >= 8 * BLOCK_BYTES:
                yield RecordTexts(values, np.array(origins, np.int64))
                values, origins, size = [], [], 0
        if in_array:
            self._source.notes.append(Note("its array is not closed, so it may be cut off."))
        yield RecordTexts(values, np.array(origins, np.int64))

    def _more(self) -> bool:
        """Read on, at least doubling what is held, so that a long record takes linear time."""
        data = b"" if self._ended else self._source.read(max(BLOCK_BYTES, self._held()))
        self._ended = not data
        self._text = self._text[self._at :] + self._decoder.decode(data, final=self._ended)
        self._at = 0
        return not self._ended

    def _held(self) -> int:
        return len(self._text) - self._at

    def _take(self, end: int) -> str:
        taken, self._at = self._text[self._at : end], end
        self._line += taken.count("\n")
        return taken

    def _skip_to_next(self) -> bool:
        while True:
            gap = _BETWEEN.match(self._text, self._at)
            assert gap
            _, newline, indent = self._take(gap.end()).rpartition("\n")
            if newline or self._indent is not None:
                self._indent = (indent if newline else f"{self._indent}{indent}")[:200]
            if self._held() or not self._more():
                return self._held() > 0

    def _skip_envelope(self, part: re.Pattern[str]) -> bool:
        """Skip what is before or after the list in a document that is too large for a record."""
        if self._held() < BLOCK_BYTES:
            self._more()
        if found := part.match(self._text, self._at):
            self._take(found.end())
            self._in_envelope = part is _UP_TO_LIST
            self._source.notes.append(Note(_TOO_LARGE))
        return bool(found)

    def _record(self, in_array: bool) -> str | None:
        """The next record, or None if a list in it is to be read item by item instead."""
        indent, self._indent = self._indent, None
        while True:
            try:
                end = LENIENT.raw_decode(self._text, self._at)[1]
                large = end - self._at > MAX_RECORD_BYTES
                if large and not in_array and self._skip_envelope(_UP_TO_LIST):
                    return None
                if end < len(self._text) - 2 or self._ended:  # A number may go on.
                    return self._take(end)
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                large = self._held() > MAX_RECORD_BYTES and cut
                if large and not in_array and self._skip_envelope(_UP_TO_LIST):
                    return None
                if not cut or self._ended or self._held() > MAX_RECORD_BYTES:
                    return self._broken(indent)
            except RecursionError:
                return self._broken(indent)
            self._more()

    def _broken(self, indent: str | None) -> str:
        """Take everything up to what looks like the start of the next record."""
        if self._text[self._at] not in "{[":
            following = re.compile(r"(?=[{\n])")
        elif indent is None:
            following = re.compile(r"(?<=\})(?=\s*+,?\s*+\{)|(?=\n\{)")
        else:
            following = re.compile(rf"(?=\n{re.escape(indent)}\{{)|(?<=\}})(?=,?\{{\")")
        kept = self._take(self._at + 1)
        while not (found := following.search(self._text, self._at)) and not self._ended:
            taken = self._take(max(self._at, len(self._text) - 256))
            kept += taken if len(kept) <= MAX_RECORD_BYTES else ""
            self._more()
        return kept + self._take(found.start() if found else len(self._text))

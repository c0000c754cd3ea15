"""Files that hold whole records as a topic does: JSON, container logs, and OTLP in protobuf."""

from collections.abc import Iterator
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.files import dumps, parallel
from steadyfleet_pipeline.reading.files.columns import refuse_kafka_fields
from steadyfleet_pipeline.reading.files.input_file import InputFile, LineBlock
from steadyfleet_pipeline.reading.files.json_text import (
    DocumentSplitter,
    LineSplitter,
    RecordTexts,
    container_lines,
    is_noise,
)
from steadyfleet_pipeline.reading.records.extractor import FieldExtractor
from steadyfleet_pipeline.reading.records.metadata import Record
from steadyfleet_pipeline.reading.records.otlp import may_be_protobuf
from steadyfleet_pipeline.reading.records.payload import MAX_RECORD_BYTES
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules

SAMPLE_RECORDS = 20


class JsonRecords:
    """Reads a file whose records are as on a topic, or are a dump's wrappers around such."""

    def __init__(self, source: InputFile, rules: Rules, whole: bool) -> None:
        self._source, self._rules, self._whole = source, rules, whole
        self._extractor = FieldExtractor(rules, whole)
        self._unwrap: dumps.Unwrap | None = None

    def by_line(self, sample: list[bytes]) -> Iterator[Chunk]:
        self._recognise(sample)
        plain = not (self._unwrap or self._whole or self._rules.events_field)
        fast_path = self._read_with_pyarrow if plain else None
        lines = LineSplitter()
        for block, chunk in parallel.parse_ahead(
            self._source.blocks(parallel.BLOCK_BYTES), fast_path
        ):
            yield from self._read(lines.rest() if chunk else lines.piece(block))
            if chunk:
                yield chunk
        yield from self._read(lines.rest())

    def by_document(self) -> Iterator[Chunk]:
        pieces = DocumentSplitter(self._source).pieces()
        first = next(pieces)
        self._recognise(first.values)
        for piece in chain([first], pieces):
            yield from self._read(piece)

    def of_container(self) -> Iterator[Chunk]:
        refuse_kafka_fields(self._source, self._rules)
        for piece in container_lines(self._source):
            yield from self._read(piece)

    def _recognise(self, sample: list[bytes]) -> None:
        self._unwrap = dumps.tool_of(sample[:SAMPLE_RECORDS])
        if self._unwrap is None:
            refuse_kafka_fields(self._source, self._rules)

    def _read_with_pyarrow(self, block: LineBlock) -> Chunk | None:
        from steadyfleet_pipeline.reading.files.arrow import json_block

        return json_block(block, self._rules)

    def _read(self, piece: RecordTexts) -> Iterator[Chunk]:
        values, origins = piece
        if not values:
            return
        chunk = self._extract(values, origins)
        if chunk.unreadable and not all(kept := [not is_noise(value) for value in values]):
            yield from self._read(RecordTexts(list(compress(values, kept)), origins[kept]))
        else:
            yield chunk

    def _extract(self, values: list[bytes], origins: NDArray[np.int64]) -> Chunk:
        if self._unwrap is None:
            return self._extractor.from_values(values, origins)
        records: list[Record] = []
        inside: list[bytes | Unusable | None] = []
        for value in values:
            try:
                records.append(dumps.unwrapped(value, self._unwrap))
                inside.append(records[-1].value)
            except Unusable as error:
                records.append(Record(None))
                inside.append(error.with_traceback(None))
        chunk = self._extractor.from_values(inside, origins, records)
        chunk.formats.insert(0, "Kafka dump")
        return chunk


def is_protobuf(head: bytes) -> bool:
    return may_be_protobuf(head) or (head[:1] == b"\0" and may_be_protobuf(head[4:]))


def protobuf_chunks(source: InputFile, extractor: FieldExtractor) -> Iterator[Chunk]:
    """OTLP as the Collector's file exporter writes it, with each export's size in front, or bare.

    In messages, a "line" is an export.
    """
    framed, number = source.head[:1] == b"\0", 0
    while not number or framed:
        number += 1
        if framed and not (prefix := _read(source, 4)):
            return
        size = int.from_bytes(prefix) if framed else MAX_RECORD_BYTES + 1
        if framed and size > MAX_RECORD_BYTES:
            raise source.failure("this is not an OpenTelemetry export like those before.", number)
        yield extractor.from_values([_read(source, size)], np.array([number], np.int64))


def _read(source: InputFile, size: int) -> bytes:
    data = b""
    while len(data) < size and (more := source.read(size - len(data))):
        data += more
    return data

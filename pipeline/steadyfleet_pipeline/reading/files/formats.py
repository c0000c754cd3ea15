"""Recognising a file's format from its content, and reading it into chunks."""

import re
from collections.abc import Iterator
from itertools import filterfalse, islice
from typing import NamedTuple

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.fields import matches
from steadyfleet_pipeline.reading.files import text_log
from steadyfleet_pipeline.reading.files.columns import refuse_kafka_fields
from steadyfleet_pipeline.reading.files.delimited import DelimitedTable
from steadyfleet_pipeline.reading.files.dumps import ConsoleColumns
from steadyfleet_pipeline.reading.files.header import find_header
from steadyfleet_pipeline.reading.files.input_file import InputFile
from steadyfleet_pipeline.reading.files.json_text import is_noise, layout_of
from steadyfleet_pipeline.reading.files.record_file import JsonRecords, is_protobuf, protobuf_chunks
from steadyfleet_pipeline.reading.log_lines import CONTAINER
from steadyfleet_pipeline.reading.records.extractor import FieldExtractor
from steadyfleet_pipeline.reading.rules import Rules

SAMPLE_LINES = 100
LOG_SAMPLE_LINES = 1000
"""A pod's log starts with many lines that are not requests."""

_WE_READ = "We read CSV, JSON, Parquet, OpenTelemetry and text logs."


class FileContent(NamedTuple):
    """A file whose format is known, and whose chunks are read as they are asked for."""

    format: str
    chunks: Iterator[Chunk]
    default_mark: str | None = "point"
    """The decimal mark to assume, unless the numbers in the file show another."""


def recognise(source: InputFile, rules: Rules, whole: bool) -> FileContent:
    """Start to read a file. With `whole`, the chunks also keep the complete records."""
    if source.head.startswith(b"PAR1"):
        from steadyfleet_pipeline.reading.files import parquet

        return FileContent("Parquet", parquet.chunks(source, rules, whole))
    if is_protobuf(source.head):
        refuse_kafka_fields(source, rules)
        return FileContent("protobuf", protobuf_chunks(source, FieldExtractor(rules, whole)))
    start = list(islice(filterfalse(is_noise, source.head.splitlines()), LOG_SAMPLE_LINES))
    lines = start[:SAMPLE_LINES]
    if not lines:
        return FileContent("empty", iter(()))
    columns = ConsoleColumns.of(lines)
    if columns and (columns.labelled or columns.separator == b"\t" or not rules.line_pattern):
        return FileContent("Kafka dump", columns.chunks(source, FieldExtractor(rules, whole)))
    if layout := layout_of(lines):
        records = JsonRecords(source, rules, whole)
        chunks = records.by_line(lines) if layout == "lines" else records.by_document()
        return FileContent("JSON", chunks)
    form, share = text_log.format_of(start, rules)
    if share < 0.5 and not (form and _lacks_node(source, rules)):
        return _table(source, rules, whole, lines[0])
    if form == CONTAINER:
        return FileContent(form, JsonRecords(source, rules, whole).of_container())
    return FileContent(form, text_log.chunks(source, rules, whole, form))


def _lacks_node(source: InputFile, rules: Rules) -> bool:
    """True if the file, read as a table, would have no column for the node."""
    return not matches(rules.node.name, find_header(source.head, rules).names)


def _table(source: InputFile, rules: Rules, whole: bool, first: bytes) -> FileContent:
    if re.match(rb"\s*<[?!A-Za-z]", first) and first.rstrip().endswith(b">"):
        raise source.failure(f"this is XML or HTML. {_WE_READ}")
    if re.search(rb"[\0-\x08]", first):
        raise source.failure(
            "this is not text, or is UTF-16 without a byte order mark."
            f" {_WE_READ} Save text as UTF-8."
        )
    table = DelimitedTable(source, rules, whole)
    form = "Grafana CSV" if table.reshaping else "CSV"
    return FileContent(form, table.chunks(), "point" if table.delimiter == "," else None)

"""Parquet, a few thousand rows at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.files.arrow import ArrowColumn, builtins
from steadyfleet_pipeline.reading.files.columns import Columns
from steadyfleet_pipeline.reading.files.input_file import InputFile
from steadyfleet_pipeline.reading.missing import UNKNOWN
from steadyfleet_pipeline.reading.records.payload import encoded
from steadyfleet_pipeline.reading.rules import Rules

ROWS_AT_ONCE = 1 << 15


def chunks(source: InputFile, rules: Rules, whole: bool) -> Iterator[Chunk]:
    with ExitStack() as stack:
        file = source.file
        if file is None or not file.seekable():  # Parquet is read from its end.
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, file)
        try:
            yield from _chunks(source, file, rules, whole)
        except (pa.ArrowException, OSError, ValueError, TypeError, KeyError):
            raise source.failure(
                "this Parquet file is damaged or cut off. Copy it again."
            ) from None


def _chunks(source: InputFile, file: IO[bytes], rules: Rules, whole: bool) -> Iterator[Chunk]:
    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    tops = table.schema_arrow.names
    columns = Columns(source, rules, tops, whole, example=list(map(_shape, table.schema_arrow)))
    keys = columns.keys()
    positions = [*columns.positions.values(), *columns.of_events]
    used = None if whole else [*{tops[at] for at in positions}]
    size, row = file.seek(0, 2), 0
    for part in table.iter_batches(ROWS_AT_ONCE, columns=used):
        origins = np.arange(row + 1, row + 1 + len(part), dtype=np.int64)
        picked = columns.picked(lambda at: ArrowColumn(part.column(tops[at])))  # noqa: B023
        chunk = Chunk(origins, picked, header=columns.header)
        if whole:
            rows = zip(*map(builtins, part.columns), strict=True)
            chunk.whole_records = [
                (encoded(dict(zip(keys, one, strict=True))), None, ()) for one in rows
            ]
        row += len(part)
        if source.file:
            source.consumed = size * row // max(row, table.metadata.num_rows, 1)
        if len(part):
            yield chunk


def _shape(column: Any) -> object:
    """The names inside a column, without reading it."""
    is_struct = pa.types.is_struct(column.type)
    return {inner.name: _shape(inner) for inner in column.type} if is_struct else UNKNOWN

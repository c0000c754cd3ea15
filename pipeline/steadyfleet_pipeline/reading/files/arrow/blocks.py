"""Fast paths for blocks of text in which every line is one well-formed record.

Each returns None for any block that it might read differently from the line-by-line reader.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.fields import Field, flattened, lookup
from steadyfleet_pipeline.reading.files.arrow.column import ArrowColumn
from steadyfleet_pipeline.reading.files.input_file import LineBlock
from steadyfleet_pipeline.reading.files.table.columns import Columns
from steadyfleet_pipeline.reading.records.payload import (
    MAX_RECORD_BYTES,
    SAFE_BYTES,
    document_of,
    over_limits,
)
from steadyfleet_pipeline.reading.records.spelling import respellings
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_OF_EVENTS = (b"steadyfleet", b"model_group", b"gen_ai.", b"UnixNano")
"""Text with none of these holds no gateway's event."""


def csv_block(block: LineBlock, delimiter: str, width: int, columns: Columns) -> Chunk | None:
    if len(block.data) > MAX_RECORD_BYTES or b"\0" in block.data or block.data[:1] == b"\xef":
        return None  # pyarrow would drop a byte order mark.
    used = [str(at) for at in set(columns.positions.values())]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block.data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(block.data) + 1,
                column_names=[str(at) for at in range(width)],
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pa.binary()), include_columns=used
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.height:
        return None
    picked = columns.picked(lambda at: ArrowColumn(table[str(at)]))
    return Chunk(block.numbers(), picked, header=columns.header)


def json_block(block: LineBlock, rules: Rules) -> Chunk | None:
    """Read JSON Lines whose fields all have the types of the block's first record."""
    if not _is_one_object_a_line(block) or any(mark in block.data for mark in _OF_EVENTS):
        return None
    known = _known_fields_in(block.data, rules)
    if any("." in name and name.encode() in block.data for name in known):
        return None  # A key may hold the dot.
    try:
        first = document_of(block.data[: block.data.index(b"\n")])
        table = pyarrow.json.read_json(
            pa.BufferReader(block.data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=_schema(first, rules, known), unexpected_field_behavior="ignore"
            ),
        )
        table.validate(full=True)
    except (Unusable, ValueError, pa.ArrowException):
        return None
    if len(table) != block.height:
        return None
    chunk = Chunk(block.numbers(), header=flattened(first))
    for field in [*rules.fields, *(Field(name, "", False, False) for name in known)]:
        top, *inner = field.name.split(".")
        array = table[top].combine_chunks()
        for key in inner:
            array = array.flatten()[array.type.get_field_index(key)]
        if array.null_count and (field.expected or len(respellings(block.data, field.name))):
            return None  # The field may be there in another spelling.
        if array.null_count < len(array):
            chunk.columns[field.name] = ArrowColumn(array)
    chunk.columns[rules.node.name].distinct()
    return chunk


def _known_fields_in(data: bytes, rules: Rules) -> list[str]:
    """The fields that no flag names, and whose keys are somewhere in this text."""

    def may_be_there(name: str) -> bool:
        return name.rpartition(".")[2].encode() in data

    is_wide = any(map(may_be_there, rules.known.leading))
    return list(filter(may_be_there, rules.unnamed)) if is_wide else []


def _is_one_object_a_line(block: LineBlock) -> bool:
    """`}`, a line feed and `{` never follow each other inside a value, so none spans lines."""
    data = block.data
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    if len(ends) != block.height or b"\0" in data:
        return False
    starts = np.concatenate(([0], ends[:-1] + 1))
    lasts = ends - 1 - (codes[ends - 1] == ord("\r"))
    if not ((codes[starts] == ord("{")) & (codes[lasts] == ord("}"))).all():
        return False
    long = np.flatnonzero(ends - starts > SAFE_BYTES)
    return not any(over_limits(data[starts[row] : ends[row]]) for row in long.tolist())


def _schema(first: dict[str, Any], rules: Rules, known: list[str]) -> Any:
    # A CloudEvent fails to fit, as does a field that the first record lacks.
    tree: dict[str, Any] = {"specversion": pa.null()}
    amounts = {term.name for _, term in rules.weight} - {rules.node.name}
    for name in [*(field.name for field in rules.fields), *known]:
        *outer, last = name.split(".")
        branch = tree
        for key in outer:
            branch = branch.setdefault(key, {})
            if not isinstance(branch, dict):
                raise ValueError("one field is inside another")
        if last in branch:
            raise ValueError("one field is inside another")
        kind = type(lookup(first, name))
        kind = float if kind is int and name in amounts else kind
        branch[last] = _TYPES.get(kind, pa.null())
    return pa.schema(_struct(tree))


def _struct(tree: dict[str, Any]) -> Any:
    return pa.struct({k: _struct(v) if isinstance(v, dict) else v for k, v in tree.items()})

"""The fast paths for large files, which use pyarrow. It is slow to import, so only they import it.

Each returns None for any block that it might read differently from the line-by-line reader.
"""

from datetime import tzinfo
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json
from numpy.typing import NDArray

from steadyfleet_pipeline.encoding import decode
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.chunk import Chunk, Rows
from steadyfleet_pipeline.reading.fields import Field, flattened, lookup
from steadyfleet_pipeline.reading.files.columns import Columns
from steadyfleet_pipeline.reading.files.input_file import LineBlock
from steadyfleet_pipeline.reading.records.payload import (
    MAX_RECORD_BYTES,
    SAFE_BYTES,
    document_of,
    over_limits,
)
from steadyfleet_pipeline.reading.records.picker import respellings
from steadyfleet_pipeline.reading.rejections import Unusable, quoted
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.iso import Times, from_local, iso_column
from steadyfleet_pipeline.reading.values.times import LATEST_MS, PER_SECOND, epoch_column


class ArrowColumn:
    """A `Column` that pyarrow has read."""

    def __init__(self, array: Any) -> None:
        if isinstance(array, pa.ChunkedArray):
            array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        self._array = array
        self._is_text = array.type in (pa.binary(), pa.string())
        self._distinct: tuple[list[object], NDArray[np.int32]] | None = None

    def distinct(self, rows: Rows | None = None) -> tuple[list[object], NDArray[np.int32]]:
        if rows is not None:
            return _distinct(self._array.take(rows))
        if self._distinct is None:
            self._distinct = _distinct(self._array)
        return self._distinct

    def numbers(self, points: bool) -> NDArray[np.float64] | None:
        kind = self._array.type
        if self._is_text:
            plain = points or not pc.any(pc.match_substring(self._array, ".")).as_py()
            return self._cast(pa.float64()) if plain else None
        is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        return self._cast(pa.float64()) if is_number else None

    def times(self, unit: str | None, zone: tzinfo) -> Times | None:
        array = self._array
        if pa.types.is_timestamp(array.type):
            times = array.cast(pa.int64()).fill_null(-1).to_numpy()
            scale = PER_SECOND[array.type.unit]
            done = (times >= 0) & (times < LATEST_MS // 1000 * scale)
            times = np.where(done, times, 0)
            times = times * 1000 if scale == 1 else times // (scale // 1000)
            times = times if array.type.tz else from_local(times, zone)
            return times, done & (times >= 0) & (times < LATEST_MS)
        if not self._is_text:
            whole = pa.types.is_integer(array.type) and not array.null_count
            numbers = self._cast(pa.int64()) if whole else self.numbers(points=False)
            return None if numbers is None else epoch_column(numbers, unit)
        _, offsets, data = array.buffers()
        if not data:
            return None
        edges = np.frombuffer(offsets, np.int32)[array.offset : array.offset + len(array) + 1]
        codes = np.frombuffer(data, np.uint8)[: edges[-1]]
        if (codes[edges[0] : edges[0] + 64] == ord(":")).any() or codes.max(initial=0) > ord("9"):
            return iso_column(codes, edges[:-1], np.diff(edges), zone)
        numbers = self._cast(pa.int64() if codes.min(initial=0) >= ord("0") else pa.float64())
        return None if numbers is None else epoch_column(numbers, unit)

    def _cast(self, kind: Any) -> NDArray[Any] | None:
        array = self._array
        if self._is_text:
            array = array.view(pa.string())
            if kind == pa.float64() and pc.min(lengths := pc.binary_length(array)).as_py() == 0:
                array = pc.if_else(pc.equal(lengths, 0), pa.scalar(None, pa.string()), array)
        try:
            return np.asarray(array.cast(kind).to_numpy(zero_copy_only=False))
        except pa.ArrowException:
            return None


def builtins(array: Any) -> list[Any]:
    """An array's values as JSON would hold them."""
    if array.type in (pa.binary(), pa.large_binary(), pa.string(), pa.large_string()):
        raw = array.cast(pa.binary())  # A Parquet string may not be valid UTF-8.
        try:
            return list(raw.cast(pa.string()).to_numpy(zero_copy_only=False).tolist())
        except pa.ArrowInvalid:
            return [None if value is None else decode(value).text for value in raw.to_pylist()]
    try:
        try:
            values = array.cast(_without_nanoseconds(array.type), safe=False).to_pylist(
                maps_as_pydicts="lossy"
            )
        except OverflowError:  # A date that Python cannot hold.
            values = array.cast(pa.string()).to_pylist()
        return list(msgspec.to_builtins(values, str_keys=True))
    except (pa.ArrowException, ValueError, TypeError):
        raise Failure(
            f"a Parquet column of the type {quoted(str(array.type))} holds a value that cannot be"
            " read. Export it as text."
        ) from None


def _without_nanoseconds(kind: Any) -> Any:
    """The same type with no nanoseconds, which Python's times lack."""
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return pa.timestamp("us", kind.tz)
    if pa.types.is_duration(kind) and kind.unit == "ns":
        return pa.duration("us")
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_nanoseconds(field.type)) for field in kind])
    return kind


def _distinct(array: Any) -> tuple[list[object], NDArray[np.int32]]:
    try:
        coded = pc.dictionary_encode(array, null_encoding="encode")
    except pa.ArrowNotImplementedError:
        return builtins(array), np.arange(len(array), dtype=np.int32)
    return builtins(coded.dictionary), coded.indices.to_numpy()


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

"""A column that pyarrow has read."""

from datetime import tzinfo
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from steadyfleet_pipeline.encoding import decode
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.chunk import Rows, Times
from steadyfleet_pipeline.reading.rejections import quoted
from steadyfleet_pipeline.reading.values.epoch import LATEST_MS, PER_SECOND, epoch_column
from steadyfleet_pipeline.reading.values.iso import from_local, iso_column


class ArrowColumn:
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

"""A stable sort by time, of any number of rows, in bounded memory.

Whether the input is in order is known only at its end, so all rows first go to a temporary file,
at 5 to 40 bytes each. They are stored as sorted runs, which are then merged. Input that is in
order makes one run, which is simply read back.
"""

import os
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.batch import Batch, concat

PIECE_ROWS = 1 << 16
RUN_ROWS = 1 << 19
MAX_MERGED = 16
"""Runs that are open at once, each with one piece in memory."""
MAX_NAME_CHARACTERS = 1 << 23
"""The limit on names in memory. Many long, distinct names make the runs shorter."""
IN_MEMORY_BYTES = 8 << 20


class _Pickler(pickle.Pickler):
    """Stores whole numbers as distances from the least, which mostly take one or two bytes."""

    def reducer_override(self, item: object) -> Any:
        if not isinstance(item, np.ndarray) or item.dtype.kind != "i" or not item.size:
            return NotImplemented
        least = item.min()
        kind = np.min_scalar_type(int(item.max()) - int(least))
        return _from_distances, (least, (item - least).astype(kind))


def _from_distances(least: np.signedinteger[Any], distances: NDArray[Any]) -> NDArray[Any]:
    """A distance that overflows the signed type wraps back in the addition."""
    numbers = distances.astype(least.dtype)
    numbers += least
    return numbers


class SpillFile:
    """Stores objects in a temporary file that only this process can open."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115 - see close

    def put(self, item: object) -> int:
        return self._append(lambda file: _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(item))

    def get(self, place: int) -> Any:
        self._file.seek(place)
        return pickle.load(self._file)

    def write(self, data: bytes) -> int:
        return self._append(lambda file: file.write(data))

    def read(self, place: int, size: int) -> bytes:
        self._file.seek(place)
        return self._file.read(size)

    def _append(self, write: Callable[[IO[bytes]], object]) -> int:
        try:
            place = self._file.seek(0, os.SEEK_END)
            write(self._file)
            self._file.flush()
        except OSError as error:
            raise Failure(
                f"cannot write a temporary file to put the input in order: {error.strerror}."
                " Set TMPDIR to a folder with more room."
            ) from None
        return place

    def close(self) -> None:
        try:
            self._file.close()
        except OSError:  # The disk is full, which `put` has already reported.
            return


class _KeyedBatch(NamedTuple):
    keys: NDArray[np.int64]
    batch: Batch

    def take(self, rows: slice | NDArray[Any]) -> "_KeyedBatch":
        batch = self.batch.take(rows)
        shared = self.keys is self.batch.times and batch.times is not None
        return _KeyedBatch(batch.times if shared else self.keys[rows], batch)  # type: ignore[arg-type]


class TimeSorter:
    """Takes batches, and returns their rows by time. A row with no time keeps its place."""

    def __init__(self, spill: SpillFile) -> None:
        self._spill = spill
        self._runs: list[deque[int]] = []
        self._waiting: list[_KeyedBatch] = []
        self._rows = self._characters = 0
        self._in_order = True
        self._last_key = self._last_stored = NO_TIME

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        keys = self._keys(batch)
        self._in_order &= bool(keys[0] >= self._last_key and _ascends(keys))
        self._last_key = int(keys[-1])
        self._waiting.append(_KeyedBatch(keys, batch))
        self._rows += len(batch)
        self._characters += sum(map(len, batch.names)) + 50 * len(batch.names)
        enough = PIECE_ROWS // 2 if self._in_order else RUN_ROWS
        if self._rows >= enough or self._characters >= MAX_NAME_CHARACTERS:
            self._store()

    def batches(self) -> Iterator[Batch]:
        self._store()
        runs = self._runs
        at = 0
        while len(runs) > MAX_MERGED:
            # Only neighbours are merged, which keeps ties in order, and no more than must be.
            count = min(MAX_MERGED, len(runs) - MAX_MERGED + 1)
            at = at if at + count <= len(runs) else 0
            runs[at : at + count] = [deque(self._spilled(self._merged(runs[at : at + count])))]
            at += 1
        for piece in self._merged(runs):
            yield piece.batch

    def _keys(self, batch: Batch) -> NDArray[np.int64]:
        if batch.times is None:
            return np.full(len(batch), self._last_key, np.int64)
        absent = batch.times == NO_TIME
        if not absent.any():
            return batch.times
        before = np.maximum.accumulate(np.where(absent, 0, np.arange(1, len(batch) + 1)))
        return np.concatenate(([self._last_key], batch.times))[before]

    def _store(self) -> None:
        if not self._waiting:
            return
        whole = _sorted(self._waiting)
        if not self._runs or whole.keys[0] < self._last_stored:
            self._runs.append(deque())
        self._runs[-1].extend(self._spilled([whole]))
        self._last_stored = int(whole.keys[-1])
        self._waiting, self._rows, self._characters, self._in_order = [], 0, 0, True

    def _spilled(self, pieces: Iterable[_KeyedBatch]) -> Iterator[int]:
        for whole in pieces:
            count = -(-len(whole.keys) // PIECE_ROWS)
            size = -(-len(whole.keys) // count)
            for start in range(0, len(whole.keys), size):
                keys, batch = whole.take(slice(start, start + size))
                yield self._spill.put(_KeyedBatch(keys, batch.compact() if count > 1 else batch))

    def _merged(self, runs: list[deque[int]]) -> Iterator[_KeyedBatch]:
        heads: dict[int, _KeyedBatch] = {
            at: self._spill.get(run.popleft()) for at, run in enumerate(runs)
        }
        while heads:
            # No row still on disk comes before the earliest last row of the pieces in memory.
            bound, bounding = min((int(head.keys[-1]), at) for at, head in heads.items())
            ready = []
            for at, head in list(heads.items()):
                cut = int(head.keys.searchsorted(bound, "right" if at <= bounding else "left"))
                if cut:
                    ready.append(head.take(slice(cut)))
                if cut < len(head.keys):
                    heads[at] = head.take(slice(cut, None))
                elif runs[at]:
                    heads[at] = self._spill.get(runs[at].popleft())
                else:
                    del heads[at]
            yield _sorted(ready)


def _ascends(keys: NDArray[np.int64]) -> bool:
    return bool((keys[1:] >= keys[:-1]).all())


def _sorted(pieces: list[_KeyedBatch]) -> _KeyedBatch:
    if len(pieces) == 1:
        whole = pieces[0]
    else:
        batch = concat([piece.batch for piece in pieces])
        if batch.times is not None and all(piece.keys is piece.batch.times for piece in pieces):
            whole = _KeyedBatch(batch.times, batch)
        else:
            whole = _KeyedBatch(np.concatenate([piece.keys for piece in pieces]), batch)
    return whole if _ascends(whole.keys) else whole.take(np.argsort(whole.keys, kind="stable"))

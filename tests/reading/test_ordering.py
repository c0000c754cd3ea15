"""Recordings are replayed in stable time order, through a temporary file."""

import errno
import random
import tempfile
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from steadyfleet import NO_TIME
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.files import ordering, read_files
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import read, result_of


@pytest.mark.parametrize("seed", range(20))
def test_the_order_is_that_of_a_stable_sort(seed, monkeypatch):
    rng = random.Random(seed)
    for name, most in (("PIECE_ROWS", 20), ("RUN_ROWS", 60), ("MAX_MERGED", 5)):
        monkeypatch.setattr(ordering, name, rng.randint(2, most))
    monkeypatch.setattr(ordering, "IN_MEMORY_BYTES", 1000)
    jitter, rows, key = rng.choice([1, 10, 10_000]), [], NO_TIME
    with closing(ordering.SpillFile()) as spill:
        sorter = ordering.TimeSorter(spill)
        for _ in range(30):
            part = []
            for origin in range(len(rows), len(rows) + rng.randint(1, 25)):
                time = NO_TIME if rng.random() < 0.05 else origin // 9 + rng.randrange(jitter)
                key = key if time == NO_TIME else time
                part.append((key, origin, f"n{origin}", time))
            rows += part
            _, origins, names, times = zip(*part, strict=True)
            nodes = np.arange(len(part), dtype=np.int32)
            sorter.add(Batch(list(names), nodes, np.array(origins), times=np.array(times)))
        result = result_of(sorter.batches())
    assert list(zip(result.origins, result.nodes, strict=True)) == [r[1:3] for r in sorted(rows)]


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_whole_numbers_of_any_range_come_back_from_the_temporary_file(kind):
    least, most = np.iinfo(kind).min, np.iinfo(kind).max
    pairs = [(7, 7), (-1, 254), (-1, 255), (5, 65_541), (least, most), (most - 300, most), ()]
    with closing(ordering.SpillFile()) as spill:
        for pair in pairs:
            back = spill.get(spill.put(np.array(pair, kind)))
            assert (tuple(back.tolist()), back.dtype) == (pair, kind)


def test_several_files_are_merged_with_ties_in_the_order_given(saved):
    first, second = saved("node,time\na,1\nb,3\n"), saved('{"node":"c","time":1,"weight":2}\n?')
    result = read(first, saved(""), second)
    assert (result.nodes, result.weights) == (["a", "c", "b"], [1, 2, 1])
    assert f"at {second} line 2" in result.report


def test_memory_does_not_follow_the_rows(monkeypatch):
    for name, value in (("PIECE_ROWS", 1000), ("RUN_ROWS", 4000), ("MAX_MERGED", 4)):
        monkeypatch.setattr(ordering, name, value)
    monkeypatch.setattr(ordering, "IN_MEMORY_BYTES", 1000)

    def peak(batches):
        rng, nodes = np.random.default_rng(0), np.zeros(1000, np.int32)
        tracemalloc.start()
        with closing(ordering.SpillFile()) as spill:
            sorter = ordering.TimeSorter(spill)
            for _ in range(batches):
                sorter.add(
                    Batch(["a"], nodes, np.arange(1000), times=rng.integers(10**9, size=1000))
                )
            assert sum(map(len, sorter.batches())) == 1000 * batches
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(160) < 1.5 * peak(32)


def test_a_full_disk_is_a_clear_failure(saved, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", full)
    with pytest.raises(Failure, match="TMPDIR"):
        read(saved("node\na\n"))


def test_progress_only_rises_and_ends_at_its_total(saved):
    calls = []
    paths = [str(saved("node\na\n")), str(saved("node\nb\n"))]
    list(read_files(paths, Rules.of(), lambda done, total: calls.append((done, total))))
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1] == calls[0][1]

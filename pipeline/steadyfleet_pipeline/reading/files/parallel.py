"""Running a fast parser on the next few blocks, on other threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from steadyfleet_pipeline.reading.chunk import Chunk
from steadyfleet_pipeline.reading.files.input_file import LineBlock

BLOCK_BYTES = 3 << 19
PYARROW_FROM_BYTES = 1 << 20
"""Reading this much of a file takes less time than importing pyarrow."""
MAX_THREADS = 4


def parse_ahead(
    blocks: Iterable[LineBlock], fast_path: Callable[[LineBlock], Chunk | None] | None
) -> Iterator[tuple[LineBlock, Chunk | None]]:
    """Each block in order, with its chunk, or None if the fast path did not read it."""
    threads = min(MAX_THREADS, os.cpu_count() or 1)
    waiting: deque[tuple[LineBlock, Future[Chunk | None]]] = deque()
    size = 0
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            size += len(block.data)
            if fast_path is None or size <= PYARROW_FROM_BYTES:
                yield block, None
                continue
            waiting.append((block, pool.submit(fast_path, block)))
            if len(waiting) > threads:
                block, attempt = waiting.popleft()
                yield block, attempt.result()
        for block, attempt in waiting:
            yield block, attempt.result()

"""A worker frees cycles, however few objects they are."""

import asyncio
import gc
import weakref

from steadyfleet_pipeline.live import worker


class Fetch:
    def __init__(self):
        self.cycle = self


async def test_a_lone_cycle_is_freed(monkeypatch):
    monkeypatch.setattr(worker, "COLLECT_SECONDS", 0)
    threshold = gc.get_threshold()
    collector = asyncio.create_task(worker.collect_garbage())
    try:
        await asyncio.sleep(0)
        left = weakref.ref(Fetch())
        assert left() is not None
        for _ in range(3):
            await asyncio.sleep(0)
        assert left() is None
    finally:
        collector.cancel()
        gc.unfreeze()
        gc.set_threshold(*threshold)

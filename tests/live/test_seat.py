"""A seat that has lost its partition ends, even if its cancellation is swallowed."""

import asyncio
import contextlib
from unittest.mock import AsyncMock, Mock

import pytest
from aiokafka import TopicPartition

from steadyfleet_pipeline.live.monitor.vitals import Vitals
from steadyfleet_pipeline.live.placer import seat as seats


@pytest.mark.parametrize("outcome", [TimeoutError, None], ids=["times-out", "succeeds"])
async def test_an_evicted_seat_neither_fences_again_nor_publishes(monkeypatch, outcome):
    waiting = asyncio.Event()

    async def take_over(_):
        waiting.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        if outcome:
            raise outcome

    owner = AsyncMock(take_over=AsyncMock(side_effect=take_over))
    monkeypatch.setattr(seats, "Owner", lambda *_: owner)
    for client in ("KafkaReader", "KafkaWriter"):
        monkeypatch.setattr(seats, client, lambda *_: AsyncMock())
    seat = seats.Seat(Mock(), Mock(), Vitals(60), Mock(), TopicPartition("journal", 0))
    task = asyncio.create_task(seat.serve(lambda: None))
    await waiting.wait()

    seat.evict(task)
    done, _ = await asyncio.wait([task], timeout=30)
    assert done
    assert (owner.take_over.await_count, owner.commit.await_count) == (1, 0)

"""The placer's service and agent, with no broker."""

import asyncio
import contextlib
from unittest.mock import AsyncMock, Mock

import pytest
from aiokafka import TopicPartition

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.live.placer import service
from steadyfleet_pipeline.live.placer.agent import PlacerAgent
from steadyfleet_pipeline.live.placer.processor import PartitionProcessor
from steadyfleet_pipeline.live.placer.record_queue import MAX_WAITING, RecordQueue
from support.memory_log import Stored

PARTITION = TopicPartition("journal", 0)


@pytest.mark.parametrize("outcome", [TimeoutError, None], ids=["times-out", "succeeds"])
async def test_a_revoked_partition_is_not_fenced_again_even_if_the_cancel_is_swallowed(
    monkeypatch, outcome
):
    restores, waiting, commit = [], asyncio.Event(), AsyncMock()

    async def restore(processor):
        restores.append(processor)
        processor.state, processor._transactions = Mock(offset=7), Mock()
        waiting.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        if outcome:
            raise outcome

    monkeypatch.setattr(PartitionProcessor, "restore", restore)
    monkeypatch.setattr(PartitionProcessor, "commit", commit)
    for client in ("KafkaReader", "KafkaWriter"):
        monkeypatch.setattr(service, client, lambda *_: AsyncMock())
    placer = service.PlacerService(Mock(), Mock(), Health(60))
    placer._consumer = Mock()
    async with asyncio.timeout(30), asyncio.TaskGroup() as placer._task_group:
        placer.on_partitions_assigned([PARTITION])
        await waiting.wait()
        placer.on_partitions_assigned([])
    assert (len(restores), commit.await_count) == (1, 0)


async def test_a_full_queue_pauses_its_partition_and_a_restore_drops_what_was_fetched():
    consumer = Mock()
    queue = RecordQueue(consumer, PARTITION, lambda *_: None)
    queue.assigned = True
    queue.seek(10)
    queue.add([Stored(offset, None, None) for offset in range(10, 10 + MAX_WAITING)])
    assert consumer.method_calls[-1][0] == "pause"
    assert [record.offset for record in await queue.fetch(2, 0)] == [10, 11]
    assert consumer.method_calls[-1][0] == "resume"
    queue.reset(None)
    queue.add([Stored(99, None, None)])
    queue.seek(11)
    assert await queue.fetch(5, 0) == []
    consumer.seek.assert_called_with(PARTITION, 11)


async def test_an_error_in_the_rule_is_never_retried_and_the_agent_goes_on():
    def own_cost():
        raise OSError("a file that the cost reads")  # From Kafka, this would be transient.

    async with PlacerAgent("test") as agent:
        with pytest.raises(Failure, match="the placer failed"):
            await agent.run(own_cost)
        assert await agent.run(lambda: 3) == 3

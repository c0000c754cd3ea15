"""`steadyfleet run`: intake and the placer in one process, restarted after transient errors."""

import asyncio
import contextlib
import gc
import itertools
import logging
import signal
import time
from collections.abc import Awaitable, Callable

from aiokafka import errors

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.clients import (
    client_cancellation_as_error,
    is_transient,
    short_reason,
)
from steadyfleet_pipeline.kafka.connection import Unreachable
from steadyfleet_pipeline.live.config import WorkerConfig
from steadyfleet_pipeline.live.intake.input_topics import InputChanged
from steadyfleet_pipeline.live.intake.service import IntakeService
from steadyfleet_pipeline.live.monitor import metrics
from steadyfleet_pipeline.live.monitor.health import Health
from steadyfleet_pipeline.live.monitor.server import Pages, serving
from steadyfleet_pipeline.live.placer.agent import PlacerAgent
from steadyfleet_pipeline.live.placer.context import ProcessorContext
from steadyfleet_pipeline.live.placer.service import PlacerService
from steadyfleet_pipeline.live.storage import topics
from steadyfleet_pipeline.output import logs
from steadyfleet_pipeline.output.text import settings_line
from steadyfleet_pipeline.reading.records import RegistryUnavailable

log = logging.getLogger(__name__)

DEFAULT_STALL_MS = 60_000
RETRY_SECONDS = 1
COLLECT_SECONDS = 1
COLLECTIONS_PER_FULL = 20
STOP_SECONDS = 3
"""How long intake gets to finish. The placer gets more, for its last snapshot."""


async def run(config: WorkerConfig) -> None:
    """Work until SIGINT or SIGTERM. A second signal skips the last snapshot, and loses nothing."""
    options = config.options
    stall_seconds = (options.stall_timeout or DEFAULT_STALL_MS) / 1000
    health = Health(stall_seconds, config.connection.broker, config.fleets.row_span_ms)
    health.clock = config.connection.clock
    worker = Worker(config, health)
    registry = metrics.registry(health, options.node_series, config.differs)
    with serving(options.http, Pages(health, registry, config.fleets.router.default)) as url:
        work = asyncio.create_task(worker.work(url))
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, worker.stop, work)
        with contextlib.suppress(asyncio.CancelledError):
            await work
    log.info("Stopped.")


class Worker:
    """Runs the stages, starts them again after transient errors, and stops them in order."""

    def __init__(self, config: WorkerConfig, health: Health) -> None:
        self._config, self._health = config, health
        self._stop = asyncio.Event()
        self._started = False

    def stop(self, work: asyncio.Task[None]) -> None:
        if self._stop.is_set() or not self._started:
            work.cancel()
        self._stop.set()

    async def work(self, url: str) -> None:
        config = self._config
        for topic in config.inputs:
            await config.connection.partitions(topic)
        self._layout = await topics.prepare(config.connection, config.topics, config.storage)
        for name, settings in config.fleets.settings.items():
            log.info("Settings of fleet %r: %s", name, settings_line(settings.in_effect()))
        log.info("Metrics, status and health are at %s", url)
        async with PlacerAgent(config.topics.group) as agent:
            retention = self._layout.retention_ms / 1000
            context = ProcessorContext(
                config.costs,
                agent.run,
                retention,
                config.accept_loss,
                config.weight_field,
                now=lambda: config.connection.clock.now() / 1000,
            )
            placer = PlacerService(config, context, self._health)
            intake = IntakeService(config, self._layout.partitions, placer.idle, self._health)
            self._started = True
            try:
                await self._run_stages(intake, placer)
            except ExceptionGroup as group:
                raise _most_serious(group) from None

    async def _run_stages(self, intake: IntakeService, placer: PlacerService) -> None:
        async with asyncio.TaskGroup() as tasks:
            reading = tasks.create_task(self._supervise("intake", intake.run))
            placing = tasks.create_task(self._supervise("placer", placer.run))
            others = [
                tasks.create_task(self._supervise("feedback", intake.feedback.run)),
                tasks.create_task(intake.rejected.run()),
                tasks.create_task(collect_garbage()),
            ]
            await self._stop.wait()
            log.info("Stopping.")
            intake.stopping = True
            copied = tasks.create_task(intake.rejected.idle.wait())
            await asyncio.wait([reading, copied], timeout=STOP_SECONDS)
            placer.stopping = True
            # Without a broker, the placer cannot take its last snapshot.
            await asyncio.wait([placing], timeout=5 * STOP_SECONDS if intake.has_broker else 0)
            for task in (reading, placing, copied, *others):
                task.cancel()

    async def _supervise(self, name: str, run_stage: Callable[[], Awaitable[None]]) -> None:
        """Run a stage. After a transient error, run it again, which makes new Kafka clients."""
        while not self._stop.is_set():
            try:
                with client_cancellation_as_error():
                    await run_stage()
                return
            except Exception as raised:
                error = _most_serious(raised)
                if isinstance(error, errors.KafkaError) and not is_transient(error):
                    raise self._config.connection.failure(error) from None
                expected = is_transient(error) or isinstance(
                    error, InputChanged | RegistryUnavailable
                )
                if isinstance(error, Failure) and not expected:
                    raise error from None
                if name in self._health.stages:
                    self._health.stages[name].restarts += 1
                why = short_reason(error) if expected else logs.describe(error)
                self._health.warn_unless_broker_is_down(f"The {name} starts again ({why}).")
            await self._wait_for_broker()

    async def _wait_for_broker(self) -> None:
        config = self._config
        while not self._stop.is_set():
            await asyncio.sleep(RETRY_SECONDS)
            try:
                with client_cancellation_as_error():
                    layout = await topics.prepare(
                        config.connection, config.topics, config.storage, create=False
                    )
            except (Unreachable, OSError, errors.KafkaError):
                self._health.report_broker(up=False)
                continue
            if layout.partitions != self._layout.partitions:
                raise Failure("our topics' number of partitions has changed. Start us again.")
            self._health.report_broker(up=True)
            return


def _most_serious(error: Exception) -> Exception:
    """Among the errors of several tasks, one that is not transient, if there is any."""
    if not isinstance(error, ExceptionGroup):
        return error
    return min(map(_most_serious, error.exceptions), key=is_transient)


async def collect_garbage() -> None:
    """Run the garbage collector after each second of CPU time, and not by counting allocations.

    A fetch allocates tens of thousands of objects and no cycles, so collecting then wastes time.
    But each of the few cycles that the clients do leave keeps a whole fetch in memory.
    Most collections skip the old objects, of which 1,000 fleets have very many.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(200_000, 2, 2)
    for count in itertools.count(1):
        due = time.process_time() + COLLECT_SECONDS
        await asyncio.sleep(COLLECT_SECONDS)
        while time.process_time() < due:
            await asyncio.sleep(COLLECT_SECONDS / 2)
        gc.collect(1 if count % COLLECTIONS_PER_FULL else 2)

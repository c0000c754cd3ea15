"""The `apply` process: it follows its fleets in Kafka and runs rounds until it is told to stop."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Coroutine, Sequence
from contextvars import ContextVar
from typing import Any

from steadyfleet_pipeline.apply.desired import PlacementSource
from steadyfleet_pipeline.apply.dry_run import DryRunPrinter
from steadyfleet_pipeline.apply.jobs import FleetJob
from steadyfleet_pipeline.apply.lock import GroupLock
from steadyfleet_pipeline.apply.metrics import ApplyMonitor
from steadyfleet_pipeline.apply.preview import AdoptionPreview
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.result import ApplyState, RoundResult
from steadyfleet_pipeline.apply.workloads import distance
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.client import Client
from steadyfleet_pipeline.output import http
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.settings.apply_options import SCHEDULE_TIMEOUT_S, ApplyOptions

log = logging.getLogger(__name__)

ACTIVE_POLL_S = 1.0
MIN_ROUND_GAP_S = 0.1
"""Limits the load on the target when the placement changes quickly."""
READY_POLL_S = 0.5
ONCE_FAILURES = 3

_log_prefix: ContextVar[str] = ContextVar("log_prefix", default="")


async def release(client: Client, fleets: Sequence[str]) -> None:
    """Undo going live, so that the next `apply` adopts what runs then."""
    for fleet in fleets:
        await client.command(fleet, "restrict", names=None)
        print(f"Any node may hold servers of {plain(fleet)} again.")
        if (head := await client.head(fleet)) and head.workloads.reported:
            await client.command(fleet, "workloads")
            print("The workloads' sizes and annotations no longer apply.")
        if head and head.pool is not None:
            await client.command(fleet, "pool", pool=None)
            print("Its pool is the setting `servers` again.")


async def until_stopped(work: Coroutine[Any, Any, None], once: bool) -> None:
    """Run until SIGTERM or SIGINT or, with --once, until there is nothing more to do."""
    task = asyncio.create_task(work)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    try:
        await task
    except asyncio.CancelledError:
        if once:
            raise Failure("stopped before the placement was carried out.") from None


async def serve(
    connection: Connection, group: str, jobs: Sequence[FleetJob], options: ApplyOptions
) -> None:
    """Run the rounds of all fleets side by side."""
    monitor = ApplyMonitor([job.fleet for job in jobs], options.poll)
    for handler in logging.getLogger().handlers:
        handler.addFilter(_name_the_fleet)
    async with contextlib.AsyncExitStack() as stack:
        for job in jobs:
            stack.push_async_callback(job.target.close)
            name = await job.target.open(job.changed.set)
            log.info(f"the target for the fleet {job.fleet} is {name}.")
        if options.metrics:
            url = stack.enter_context(http.serve(options.metrics, monitor.page, "--metrics"))
            log.info(f"metrics are on {url}/metrics")
        client = await stack.enter_async_context(Client(connection, group))
        tasks = []
        for job in jobs:
            lock = GroupLock(connection, group, job.fleet, job.changed.set)
            tasks.append(asyncio.create_task(_serve(client, lock, job, monitor, len(jobs) > 1)))
        stack.push_async_callback(_cancel, *tasks)
        # With --once, a fleet that fails does not interrupt the moves of the others.
        await asyncio.wait(
            tasks, return_when=asyncio.ALL_COMPLETED if options.once else asyncio.FIRST_EXCEPTION
        )
        for job, task in zip(jobs, tasks, strict=True):
            if error := task.done() and task.exception():
                if isinstance(error, Failure) and len(jobs) > 1:
                    raise Failure(f"fleet {job.fleet}: {error}")
                raise error


def _name_the_fleet(record: logging.LogRecord) -> bool:
    record.msg, record.args = _log_prefix.get() + record.getMessage(), None
    return True


async def _serve(
    client: Client, lock: GroupLock, job: FleetJob, monitor: ApplyMonitor, is_one_of_many: bool
) -> None:
    changed, options = job.changed, job.options
    poll, timeout = options.poll, options.move_timeout
    _log_prefix.set(f"fleet {job.fleet}: " if is_one_of_many else "")
    async with contextlib.AsyncExitStack() as stack:
        source = PlacementSource(client, job.fleet, lock, changed.set)
        source.update(await client.head(job.fleet))
        reconciler = Reconciler(
            source,
            job.target,
            max_moves=options.parallel,
            timeout=timeout,
            schedule_timeout=options.schedule_timeout or min(SCHEDULE_TIMEOUT_S, timeout / 2),
            confirm=options.confirm_time,
            dry_run=options.dry_run,
            on_change=changed.set,
        )
        work = [source.follow()]
        if not options.dry_run:
            work.append(_hold_lock(source))
        if not (options.dry_run and options.once):
            work.append(_report_ready(reconciler))
        background = [asyncio.create_task(each) for each in work]
        for task in background:
            task.add_done_callback(lambda _: changed.set())
        stack.push_async_callback(_cancel, *background)
        stack.push_async_callback(reconciler.close)  # This runs first, while the lock is held.
        heading = f"Fleet {job.fleet}:" if is_one_of_many else ""
        dry_run = DryRunPrinter(job.target, AdoptionPreview(client, job.fleet, poll), heading)
        was_woken = False
        while not (ended := [task for task in background if task.done()]):
            changed.clear()
            result = await reconciler.run_round()
            monitor.show(job.fleet, result)
            if result.state is ApplyState.DRY_RUN:
                await dry_run.show(result, source.desired)
            if options.once and finished(result, timeout):
                dry_run.check()
                return
            await asyncio.sleep(min(poll, MIN_ROUND_GAP_S))
            # A workload's status follows its pods, so a change is looked at once more.
            busy = result.active or result.unreported or was_woken
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(poll, ACTIVE_POLL_S) if busy else poll):
                    await changed.wait()
            was_woken = changed.is_set()
        ended[0].result()


async def _hold_lock(source: PlacementSource) -> None:
    while source.desired is None:  # The first worker makes the topic that the lock needs.
        await asyncio.sleep(MIN_ROUND_GAP_S)
    await source.lock.run()


async def _report_ready(reconciler: Reconciler) -> None:
    while True:
        await asyncio.sleep(READY_POLL_S)
        reconciler.report_ready()


async def _cancel(*tasks: asyncio.Task[None]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def finished(result: RoundResult, timeout: float) -> bool:
    """Whether `--once` has done its work. Raises Failure if it cannot succeed."""
    if result.state is ApplyState.DRY_RUN:
        return True
    if result.state is not ApplyState.LIVE:
        if result.active:
            return False
        raise Failure(f"not carried out: {result.reason}")
    given_up = (
        result.stalled_seconds >= timeout or result.counts.get("failures", 0) >= ONCE_FAILURES
    )
    if result.active and not given_up:
        return False
    off = [w for w in result.workloads if not w.on_hold and distance(result.goal, w)]
    if off:
        raise Failure(
            f"not carried out for {len(off)} of {len(result.workloads)} nodes: {off[0].name} is"
            f" placed at {result.goal.servers_for(off[0].node)}, holds {off[0].occupied}"
            f" and has {off[0].ready} ready or unconfirmed. The lines above say why."
        )
    return not result.active and not result.unreported

"""The `apply` process: it follows the fleet in Kafka and runs rounds until it is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Mapping, Sequence

from steadyfleet_pipeline.apply.driver import Driver, Orders, Report, State
from steadyfleet_pipeline.apply.metrics import Monitor
from steadyfleet_pipeline.apply.plan import Goal, distance
from steadyfleet_pipeline.apply.preview import Preview
from steadyfleet_pipeline.apply.targets.base import Target
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.client import Client
from steadyfleet_pipeline.live.records import Head
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.settings.apply_options import MOVE_TIMEOUT_S, POLL_S
from steadyfleet_pipeline.settings.config import Config

ACTIVE_POLL_S = 1.0
LEAST_GAP_S = 0.1
"""Between rounds, however fast the placement changes: each round asks the target."""
ONCE_FAILURES = 3


class Following:
    """A fleet's latest head. It keeps the last one while Kafka is away."""

    def __init__(self, client: Client, fleet: str, wake: Callable[[], None]) -> None:
        self._client, self._fleet, self._wake = client, fleet, wake
        self.orders: Orders | None = None

    def take(self, head: Head | None) -> None:
        if head is None:
            return
        goal = Goal(head.servers, head.placement, frozenset([*head.drained, *head.pinned]))
        restricted = None if head.restricted is None else frozenset(head.restricted)
        orders = Orders(goal, head.paused, restricted)
        if orders != self.orders:
            self.orders = orders
            self._wake()

    async def follow(self) -> None:
        async for head in self._client.follow(self._fleet):
            self.take(head)

    async def restrict(self, nodes: Sequence[str], running: Mapping[str, int] | None) -> None:
        await self._client.command(self._fleet, "restrict", names=list(nodes), placement=running)


async def release(config: Config) -> None:
    """Undo going live, so that the next `apply` adopts what runs then."""
    async with Client(Connection.from_config(config), group=config["group"]) as client:
        await client.command(config["fleet"], "restrict", names=None)
    print(f"Any node may hold servers of {plain(config['fleet'])} again.")


async def serve(config: Config, target: Target) -> None:
    """Run until SIGTERM or SIGINT or, with --once, until there is nothing more to do."""
    work = asyncio.create_task(_serve(config, target))
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, work.cancel)
    try:
        await work
    except asyncio.CancelledError:
        if config["once"]:
            raise Failure("stopped before the placement was carried out.") from None


async def _serve(config: Config, target: Target) -> None:
    woken = asyncio.Event()
    poll, timeout = config["poll"] or POLL_S, config["move-timeout"] or MOVE_TIMEOUT_S
    monitor = Monitor(config["fleet"], poll)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(target.close)
        if config["metrics"]:
            await stack.enter_async_context(monitor.serving(*config["metrics"]))
        client = Client(Connection.from_config(config), group=config["group"])
        await stack.enter_async_context(client)
        source = Following(client, config["fleet"], woken.set)
        source.take(await client.head(config["fleet"]))
        following = asyncio.create_task(source.follow())
        following.add_done_callback(lambda _: woken.set())
        stack.push_async_callback(_end, following)
        driver = Driver(
            source,
            target,
            max_moves=config["parallel"],
            timeout=timeout,
            dry_run=config["dry-run"],
            wake=woken.set,
        )
        stack.push_async_callback(driver.close)
        preview = Preview(target)
        while not following.done():
            woken.clear()
            report = await driver.round()
            monitor.show(report)
            if report.state is State.DRY_RUN:
                await preview.show(report, source.orders)
            if config["once"] and finished(report, timeout):
                preview.check()
                return
            await asyncio.sleep(min(poll, LEAST_GAP_S))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(poll, ACTIVE_POLL_S) if report.active else poll):
                    await woken.wait()
        following.result()


async def _end(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


def finished(report: Report, timeout: float) -> bool:
    """Whether `--once` has done its work. Raises Failure where it will not."""
    if report.state is State.DRY_RUN:
        return True
    if report.state is not State.LIVE:
        if report.active:
            return False
        raise Failure(f"not carried out: {report.why}")
    hopeless = report.stalled >= timeout or report.counts.get("failures", 0) >= ONCE_FAILURES
    if report.active and not hopeless:
        return False
    off = [w for w in report.workloads if not w.hold and distance(report.goal, w)]
    if off:
        raise Failure(
            f"not carried out for {len(off)} of {len(report.workloads)} nodes: {off[0].name} is"
            f" placed at {report.goal.of(off[0].node)}, holds {off[0].held} and has {off[0].ready}"
            " ready or unconfirmed. The lines above say why."
        )
    return not report.active

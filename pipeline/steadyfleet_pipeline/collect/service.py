"""The `collect` process: it serves until it is told to stop."""

import asyncio
import logging
import signal

from aiohttp import web

from steadyfleet_pipeline.collect.readiness import Readiness
from steadyfleet_pipeline.collect.server import Server
from steadyfleet_pipeline.collect.sink import WRITE_SECONDS, Sink
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.storage.topics import Topics
from steadyfleet_pipeline.output.http import listen
from steadyfleet_pipeline.settings.collect_options import CollectOptions, listen_address
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.kafka_options import one_topic
from steadyfleet_pipeline.settings.run_options import GroupOptions

log = logging.getLogger(__name__)

IDLE_SECONDS = 120
"""How long a connection may stay open between requests."""
BUFFER_BYTES = 32 << 10
"""aiohttp stops reading a connection at twice this much. Each waiting sender fills its buffer."""


async def run(config: Config) -> None:
    """After SIGINT or SIGTERM, the batches that are under way are still written and answered."""
    address, topic = listen_address(config), one_topic(config)
    connection, topics = Connection.from_config(config), Topics(config.read(GroupOptions).group)
    if topic in topics.names():
        raise UsageError(f"{topic} is one of our own topics. Give --topic another name.")
    # aiohttp logs a malformed request with its text, which may hold a prompt or a key.
    logging.getLogger("aiohttp.server").addFilter(_without_request_text)
    sink, readiness, stop = Sink(connection, topic), Readiness(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    runner = web.AppRunner(
        Server(sink, readiness, config.read(CollectOptions)).application(),
        access_log=None,
        keepalive_timeout=IDLE_SECONDS,
        read_bufsize=BUFFER_BYTES,
        shutdown_timeout=WRITE_SECONDS,
    )
    await runner.setup()
    site = web.SockSite(runner, listen(address, "--listen"), backlog=1024)
    await site.start()
    log.info("Events are taken at %s/v1/events, and written to %s.", site.name, topic)
    work = (stop.wait(), sink.keep_connected(), readiness.follow(connection, topics))
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        await runner.cleanup()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _without_request_text(record: logging.LogRecord) -> bool:
    kind = record.exc_info[0].__name__ if record.exc_info and record.exc_info[0] else "an error"
    record.msg, record.args, record.exc_info = f"A request to collect failed ({kind}).", None, None
    return True

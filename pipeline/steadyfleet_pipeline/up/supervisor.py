"""The `up` process: it starts the broker and the parts, keeps them running, and stops them."""

import asyncio
import contextlib
import fcntl
import logging
import signal
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import HOST, Broker, bind_error
from steadyfleet_pipeline.kafka.writer import ensure_topic
from steadyfleet_pipeline.output import http
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.kafka_options import DEFAULT_PORT
from steadyfleet_pipeline.settings.run_options import WorkerOptions
from steadyfleet_pipeline.settings.up_options import EmbeddedOptions
from steadyfleet_pipeline.up.pages import Pages
from steadyfleet_pipeline.up.part import BrokerPart, Part
from steadyfleet_pipeline.up.plan import Flags, Plan

log = logging.getLogger(__name__)

DEFAULT_HTTP_PORT = 9464
CHECK_SECONDS = 0.5
_DURABLE = {"log.flush.interval.messages": "1"}
"""With no second copy of the data, only a write that is on the disk survives a loss of power."""


def run(config: Config, plan: Plan, flags: Flags) -> None:
    """Work until SIGINT or SIGTERM. A second signal kills the parts, which loses nothing."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        pages, parts = Pages(), list[Part]()
        address = config.read(WorkerOptions).http or (HOST, _if_free(DEFAULT_HTTP_PORT, "--http"))
        url = stack.enter_context(http.serve(address, pages.get, "--http"))
        log.info("Metrics, status and health of all parts are at %s", url)
        embedded = None
        if "broker" not in config.given:
            embedded = stack.enter_context(_embedded_broker(config.read(EmbeddedOptions)))
        connection = Connection.from_config(config, embedded.address if embedded else None)
        # On the user's own Kafka, a topic that nobody writes to is probably misspelt.
        if embedded or {"collect", "follow"} & set(plan.commands):
            for topic in plan.topics:
                asyncio.run(ensure_topic(connection, topic))
        parts += plan.parts(flags, connection.broker)
        parts += [BrokerPart(embedded)] if embedded else []
        pages.parts = parts
        if "apply" not in plan.commands:
            log.info("Nothing is scaled, since there is no --kubernetes, --webhook or --command.")
        _supervise(parts)


def _supervise(parts: Sequence[Part]) -> None:
    try:
        was_ready = False
        while True:
            for part in parts:
                part.keep_running()
            if not was_ready and not any(part.problem("/readyz") for part in parts):
                was_ready = True
                log.info("Ready: %s.", ", ".join(part.name for part in parts))
            time.sleep(CHECK_SECONDS)
    finally:
        for part in parts:
            part.stop()


@contextlib.contextmanager
def _embedded_broker(options: EmbeddedOptions) -> Iterator[Broker]:
    folder = Path(options.data_dir).expanduser()
    with _locked(folder):
        port = options.broker_port or _if_free(DEFAULT_PORT, "--broker-port")
        with Broker(port, folder, _DURABLE, flags=("--broker-port", "--data-dir")) as broker:
            log.info("Kafka is at %s, and keeps its topics in %s", broker.address, folder)
            yield broker


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock however we end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / "up.lock").open("w")
    except OSError as error:
        raise Failure(f"{folder}: {error.strerror}. Check --data-dir.") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(
                f"another `steadyfleet up` uses {folder}. Stop it, or give another --data-dir."
            ) from None
        yield


def _if_free(port: int, flag: str) -> int:
    """A default port, or 0 for any free one if it is taken."""
    if bind_error(port) is None:
        return port
    log.warning("Port %d is taken, so we use a free one. Choose one with %s.", port, flag)
    return 0

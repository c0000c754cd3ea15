"""Real Apache Kafka as a child process, on loopback, with no Docker."""

import base64
import random
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.java import class_path, find_java

HOST = "127.0.0.1"
START_SECONDS = 180
PORTS = range(12000, 32000)
MAX_CLAIMS = 32
_claims: list[int] = []
_STARTED = "Kafka Server started"

_JVM = (
    "-Xms64m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:-UsePerfData",
    # The optimising compiler would take a core from the pipeline for the first minutes.
    "-XX:TieredStopAtLevel=1",
    "-Djava.awt.headless=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)

_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    "num.network.threads": "2",
    "num.io.threads": "4",
    "log.cleaner.dedupe.buffer.size": str(8 << 20),
    # A start waits for a heartbeat, and one after a crash for the old session to end.
    "broker.heartbeat.interval.ms": "250",
    "broker.session.timeout.ms": "6000",
}


def free_port() -> int:
    """A port that nothing listens on.

    It lies below those that systems give to outgoing connections, one of which could otherwise
    take it before the server does, or while the server restarts.
    """
    for port in random.SystemRandom().sample(PORTS, 200):
        if bind_error(port) is None and _claim(port):
            return port
    raise Failure(f"found no free port on {HOST}. Check that the loopback interface is up.")


def _claim(port: int) -> bool:
    """Keep `free_port`, in any process, from giving a port again before its server has started.

    The claim is the UDP port of the same number, which is in no server's way.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        try:
            claim.bind((HOST, port))
        except OSError:
            return False
        _claims.append(claim.detach())
    if len(_claims) > MAX_CLAIMS:
        socket.close(_claims.pop(0))
    return True


def bind_error(port: int) -> str | None:
    """Why a server could not listen on this port, or None if it could."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            return error.strerror
    return None


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class Broker:
    """One broker that is its own controller. Use it in a `with`, or call `start` and `close`.

    Topics last until `close`, unless `data` names a folder. `properties` override our own,
    and `formatting` adds arguments for Kafka's storage tool. `flags` are those that set the port
    and the folder, for messages.
    """

    def __init__(
        self,
        port: int | None = None,
        data: Path | None = None,
        properties: Mapping[str, str] | None = None,
        formatting: Sequence[str] = (),
        cluster_id: str | None = None,
        flags: tuple[str, str] = ("--port", "--data"),
    ) -> None:
        self._port_flag, self._data_flag = flags
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self.process: Child | None = None
        java, jars = find_java(), class_path()
        self._formatting = [f"--cluster-id={cluster_id or new_cluster_id()}", *formatting]
        self.scratch = Path(tempfile.mkdtemp(prefix="steadyfleet-kafka-"))
        # Kafka takes every folder that it finds for a partition, so it gets an empty subfolder.
        self._logs = (data or self.scratch).absolute() / "kafka"
        # Kafka unpacks its compression libraries and loads them, which a container's /tmp forbids.
        self._libraries = self._logs.with_name("kafka-libraries")
        self._java = [java, *_JVM, f"-Djava.io.tmpdir={self._libraries}", "-cp", jars]
        controller = f"{HOST}:{free_port()}"
        self._properties = {
            **_PROPERTIES,
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": str(self._logs),
            **(properties or {}),
        }

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Start it, also after `stop` or `kill`, and wait until it serves clients."""
        self.launch()
        self.wait_until_ready()

    def launch(self) -> Child:
        """Start it, and do not wait until it serves clients."""
        if reason := bind_error(self.port):
            raise Failure(
                f"cannot listen on {self.address}: {reason}. Choose another {self._port_flag}."
            )
        if "," in str(self._logs):
            raise Failure(f"{self._logs.parent}: Kafka cannot use a path that has a comma in it.")
        try:
            self._logs.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(self._libraries, ignore_errors=True)  # A killed broker leaves them.
            self._libraries.mkdir(exist_ok=True)
        except OSError as error:
            raise Failure(
                f"{self._logs.parent}: {error.strerror}. Check {self._data_flag}."
            ) from None
        file = self.scratch / "server.properties"
        file.write_text("".join(f"{k}={_escaped(v)}\n" for k, v in self._properties.items()))
        if not (self._logs / "meta.properties").exists():
            tool = self._run("kafka.tools.StorageTool", "format", f"-c{file}", *self._formatting)
            if tool.wait():
                raise Failure(f"Kafka could not prepare {self._logs}: {self.last_error_line()}")
        return self._run("kafka.Kafka", str(file))

    def has_started(self) -> bool:
        """Whether the latest launch has come far enough to serve clients."""
        return self.process is not None and _STARTED in self.process.output()

    def wait_until_ready(self) -> None:
        assert self.process
        deadline = time.monotonic() + START_SECONDS
        while not self.has_started():
            if self.process.status() is not None:
                raise Failure(f"Kafka did not start: {self.last_error_line()}")
            if time.monotonic() > deadline:
                raise Failure(f"Kafka did not start in {START_SECONDS} s: {self.last_error_line()}")
            time.sleep(0.05)

    def stop(self) -> None:
        """Shut it down cleanly, and keep its topics."""
        if self.process:
            self.process.stop()

    def kill(self) -> None:
        """Kill it with SIGKILL, and keep its topics."""
        if self.process:
            self.process.kill()

    def close(self) -> None:
        """Stop the broker, and remove its temporary folder."""
        try:
            if not self._logs.is_relative_to(self.scratch):
                self.stop()
        finally:
            self.kill()
            shutil.rmtree(self.scratch, ignore_errors=True)

    def last_error_line(self) -> str:
        """The last error in the broker's output, or else its last line."""
        assert self.process
        lines = [line for line in self.process.output().splitlines() if line[:1].strip()]
        errors = [line for line in lines if "Exception" in line or "Error" in line]
        return (errors or lines or [f"exit status {self.process.status()}"])[-1][:400]

    def _run(self, *words: str) -> Child:
        self.process = Child([*self._java, *words], self.scratch / "kafka.log", self.scratch)
        return self.process


def _escaped(value: str) -> str:
    """A value for a Java properties file, which is not read as UTF-8."""
    units = memoryview(value.encode("utf-16", "surrogatepass")).cast("H")[1:]
    return "".join(chr(u) if 32 <= u < 127 and u != ord("\\") else f"\\u{u:04x}" for u in units)

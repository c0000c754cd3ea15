"""What `apply` tells Prometheus and the kubelet. One scrape shows one round."""

import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterator, Mapping

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from steadyfleet_pipeline.apply.driver import Report, State
from steadyfleet_pipeline.apply.plan import distance
from steadyfleet_pipeline.errors import Failure

log = logging.getLogger(__name__)

MAX_NODE_SERIES = 200
STUCK_S = 300.0
"""A round that takes this much longer than the poll will never end: every call has a limit."""


class Monitor:
    """Holds the latest round's report."""

    def __init__(self, fleet: str, poll: float) -> None:
        self._fleet, self._poll = fleet, poll
        self._report = Report(State.WAITING, "starting.")
        self._at = time.monotonic()
        self._ready = False
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def show(self, report: Report) -> None:
        self._report, self._at, self._ready = report, time.monotonic(), True

    def collect(self) -> Iterator[Metric]:
        report, workloads = self._report, self._report.workloads
        driven = [each for each in workloads if not each.hold]
        states = {state.value: state is report.state for state in State}
        yield self._gauge("state", "1 for the state that apply is in.", "state", states)
        for name, text, value in (
            (
                "gap_servers",
                "Servers that must still start or stop for the placement to be carried out.",
                sum(distance(report.goal, each) for each in driven),
            ),
            (
                "stalled_seconds",
                "The longest that a node has been off its placement without getting nearer.",
                report.stalled,
            ),
            (
                "moves_under_way",
                "Servers that are starting or stopping, and have not timed out.",
                sum(each.under_way for each in workloads),
            ),
            ("held_workloads", "Workloads that are left alone.", len(workloads) - len(driven)),
            ("warnings", "Standing warnings, such as an HPA. See the log.", len(report.warnings)),
        ):
            yield self._gauge(name, text, None, {"": value})
        largest = sorted(workloads, key=lambda each: (-each.held, each.node))
        ready = {each.node: each.ready for each in largest[:MAX_NODE_SERIES]}
        if rest := largest[MAX_NODE_SERIES:]:
            ready["(other)"] = ready.get("(other)", 0) + sum(each.ready for each in rest)
        yield self._gauge("node_ready", "Servers that are ready at a node.", "node", ready)
        for name, text in (
            ("grown", "Servers that workloads were told to add."),
            ("shrunk", "Servers that workloads were told to give up."),
            ("failures", "Calls that failed."),
            ("timeouts", "Moves that did not end within --move-timeout."),
        ):
            counter = CounterMetricFamily(f"steadyfleet_apply_{name}", text, labels=["fleet"])
            counter.add_metric([self._fleet], report.counts.get(name, 0))
            yield counter

    def _gauge(
        self, name: str, text: str, label: str | None, values: Mapping[str, float]
    ) -> Metric:
        labels = ["fleet", label] if label else ["fleet"]
        gauge = GaugeMetricFamily(f"steadyfleet_apply_{name}", text, labels=labels)
        for key, value in values.items():
            gauge.add_metric([self._fleet, key][: len(labels)], value)
        return gauge

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _healthz(self, _: web.Request) -> web.Response:
        # Blocked is alive: a restart mends neither RBAC nor an API server.
        if time.monotonic() - self._at > self._poll + STUCK_S:
            return web.Response(status=503, text="no round has ended lately.\n")
        return web.Response(text="ok\n")

    async def _readyz(self, _: web.Request) -> web.Response:
        report = self._report
        status = 200 if self._ready and report.state is not State.BLOCKED else 503
        return web.Response(status=status, text=f"{report.state} {report.why}".strip() + "\n")

    @contextlib.asynccontextmanager
    async def serving(self, host: str, port: int) -> AsyncIterator[None]:
        app = web.Application()
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/readyz", self._readyz)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise Failure(
                    f"cannot listen on {host}:{port}: {error.strerror}. Choose another --metrics."
                ) from None
            log.info(f"metrics are on http://{host}:{runner.addresses[0][1]}/metrics")
            yield
        finally:
            await runner.cleanup()

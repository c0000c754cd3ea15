"""The pages of `up`, which speak for all of its parts."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from steadyfleet_pipeline.output.http import PROMETHEUS, Answer
from steadyfleet_pipeline.up.part import Part

_RESTARTS = "steadyfleet_up_restarts_total"


class Pages:
    def __init__(self) -> None:
        self.parts: Sequence[Part] = ()
        """Empty until the broker has started."""

    def get(self, target: str) -> Answer:
        path = urlsplit(target).path
        if path not in ("/healthz", "/readyz", "/metrics", "/status"):
            return Answer.line(404, "There are /metrics, /status?fleet=NAME, /healthz and /readyz.")
        if not self.parts:
            # The broker's start has a time limit of its own, and a restart would only repeat it.
            return Answer.line(200 if path == "/healthz" else 503, "kafka: is starting")
        if path == "/metrics":
            return self._metrics()
        if path == "/status":
            (worker,) = (part for part in self.parts if part.name == "run")
            return worker.page(target) or Answer.line(503, "run: does not answer")
        problems = {part.name: part.problem(path) for part in self.parts}
        lines = (f"{name}: {problem or 'ok'}" for name, problem in problems.items())
        return Answer.line(503 if any(problems.values()) else 200, "\n".join(lines))

    def _metrics(self) -> Answer:
        """No two parts have a metric of the same name, so their pages are simply joined."""
        own = [
            f"# HELP {_RESTARTS} Times that a part ended and was started again.\n",
            f"# TYPE {_RESTARTS} counter\n",
            *(f'{_RESTARTS}{{part="{part.name}"}} {part.restarts}\n' for part in self.parts),
        ]
        pages = filter(None, (part.page("/metrics") for part in self.parts))
        bodies = (page.body for page in pages if page.status == 200)
        return Answer(200, PROMETHEUS, b"".join([*bodies, "".join(own).encode()]))

"""steadyfleet, through the public `Fleet`, with what the gateway or the servers would tell it."""

import statistics
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from benchmarks.closed_loop.applying import Apply
from benchmarks.closed_loop.cluster import Deployment
from benchmarks.closed_loop.loop import SCRAPE_AGE, SCRAPE_PERIOD, Policy
from benchmarks.closed_loop.replica import FIRST_TOKEN_TARGET, TOKEN_TARGET, Outcomes
from benchmarks.closed_loop.scenarios import Model, Scenario
from steadyfleet import Fleet, Settings, llm_work

EPOCH_MS = 1_800_000_000_000
FIRST_USUAL_WORK = llm_work(1000, 200)
"""The weight of a failed request, until one of its model's requests has finished."""
SOURCES = ("gateway", "metrics", "both", "log")
STARTING_CAPACITIES = {"right": 1.0, "high": 4.0, "low": 0.25}


@dataclass(frozen=True, slots=True)
class Variant:
    source: str = "gateway"
    """`gateway` feeds each request as it ends, and observes from the same events. `metrics` only
    observes, from scrapes. `both` feeds requests and observes from scrapes. `log` only feeds."""
    capacity: float | None = None
    """The capacity that is given, as a multiple of the true one at the start."""
    targets: bool = True

    @classmethod
    def parse(cls, name: str) -> Self:
        """Read a name such as `gateway` or `metrics+high+no-targets`."""
        source, *options = name.split("+")
        if source not in SOURCES or set(options) - {*STARTING_CAPACITIES, "no-targets"}:
            raise ValueError(f"there is no policy {name!r}")
        capacities = [STARTING_CAPACITIES[each] for each in options if each != "no-targets"]
        if source == "log":
            return cls(source, capacities[-1] if capacities else 1.0, targets=False)
        return cls(source, capacities[-1] if capacities else None, "no-targets" not in options)

    def settings(self, scenario: Scenario) -> Settings:
        nodes: dict[str, dict[str, Any]] = {m.name: {"size": m.size} for m in scenario.models}
        given = {"servers": scenario.gpus, "placement": scenario.warm_placement(), "nodes": nodes}
        given["capacity"] = "auto"
        if self.capacity:
            rates = {m.name: self.capacity * _true_capacity(m) for m in scenario.models}
            for name, rate in rates.items():
                nodes[name]["capacity"] = f"{rate:.0f}/1s"
            given["capacity"] = f"{statistics.median(rates.values()):.0f}/1s"
        if self.targets:
            given["first_token_target"] = f"{FIRST_TOKEN_TARGET:g}s"
            given["token_target"] = f"{1000 * TOKEN_TARGET:g}ms"
        return Settings.from_dict(given)


def _true_capacity(model: Model) -> float:
    return model.capacities[0].rate * model.capacities[0].work


class Steadyfleet(Policy):
    """The gateway holds requests wherever it sends its events with observations."""

    def __init__(self, variant: Variant, scenario: Scenario) -> None:
        super().__init__(scenario, holds=variant.source in ("gateway", "both"))
        self._variant, self._fleet = variant, Fleet(variant.settings(scenario))
        self._apply = Apply(self._fleet, self.cluster)
        self._names = list(self.cluster.deployments)
        self._observed = {name: Outcomes() for name in self._names}
        self._failures_fed = dict.fromkeys(self._names, 0)
        self._unread: list[tuple[str, int, dict[str, Any]]] = []

    def act(self, now: int) -> None:
        source = self._variant.source
        if source != "metrics":
            self._feed(now)
        if source != "log" and now % SCRAPE_PERIOD == 0:
            self._unread = [
                (name, EPOCH_MS + 1000 * now, self._observation(each, now))
                for name, each in self.cluster.deployments.items()
            ]
        if now % SCRAPE_PERIOD == (0 if source == "gateway" else SCRAPE_AGE):
            for name, time, counts in self._unread:
                moves = self._fleet.observe(name, time, **counts)
                self._apply.moved(moves)
        self._apply.run_rounds(now)

    def _feed(self, now: int) -> None:
        """Feed the requests that ended since the last turn. A failed one has the usual work."""
        nodes, times, works = list[int](), list[float](), list[float]()
        for node, (name, deployment) in enumerate(self.cluster.deployments.items()):
            outcomes = deployment.outcomes
            failed = outcomes.failed - self._failures_fed[name]
            self._failures_fed[name] = outcomes.failed
            usual = outcomes.served / outcomes.finished if outcomes.finished else FIRST_USUAL_WORK
            nodes += [node] * (len(outcomes.end_times) + failed)
            times += outcomes.end_times + [now] * failed
            works += outcomes.end_works + [usual] * failed
        if nodes:
            order = np.argsort(times, kind="stable")
            stamps = EPOCH_MS + (1000 * np.array(times)[order]).astype(np.int64)
            weights = np.array(works)[order]
            moves = self._fleet.feed(np.array(nodes)[order], weights, stamps, names=self._names)
            self._apply.moved(moves)
        self._apply.moved(self._fleet.advance(EPOCH_MS + 1000 * now))

    def _observation(self, deployment: Deployment, now: int) -> dict[str, Any]:
        """Failures come from the gateway, by its events or by its counter."""
        name, outcomes = deployment.model.name, deployment.outcomes
        before, self._observed[name] = self._observed[name], replace(outcomes)
        # The servers do not see requests in the gateway, and count one in prefill as running.
        waiting, running = deployment.queued, deployment.running
        if self._variant.source == "gateway":
            waiting = deployment.without_first_token(now)
            running += deployment.queued + len(deployment.held) - waiting
        elif self._variant.source == "both":
            waiting += len(deployment.held)
        finished = outcomes.finished - before.finished
        return {
            "ready": len(deployment.ready),
            "waiting": waiting,
            "running": running,
            "served": outcomes.served - before.served,
            "finished": finished,
            "failed": outcomes.failed - before.failed,
            "slow": finished - (outcomes.good - before.good) if self._variant.targets else 0,
        }

    def placed(self, name: str) -> int:
        return self._fleet.placement.get(name, 0)

    def describe(self, name: str) -> str:
        """The model's entry in each of the summary's fields that is by node."""
        by_node = {
            field: values[name]
            for field, values in asdict(self._fleet.summary()).items()
            if isinstance(values, dict) and name in values and field not in ("placement", "sizes")
        }
        return " ".join(f"{field}={_short(value)}" for field, value in by_node.items())


def _short(value: object) -> str:
    if isinstance(value, dict):
        return "(" + " ".join(f"{key}={_short(each)}" for key, each in value.items()) + ")"
    return f"{value:.{0 if abs(value) >= 100 else 2}f}" if isinstance(value, float) else str(value)

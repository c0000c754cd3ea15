"""KEDA on the servers' own metrics, and a reference that knows the true load."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.closed_loop.cluster import Deployment
from benchmarks.closed_loop.data import Floats
from benchmarks.closed_loop.loop import SCRAPE_AGE, SCRAPE_PERIOD, Policy
from benchmarks.closed_loop.scenarios import MINUTES, Model, Scenario

KEDA_TARGETS = (0.05, 0.075, 0.1, 0.125, 0.15, 0.18, 0.22, 0.3, 0.5)
FULL_QUEUE = 200
"""This many queued requests count as much as a full cache."""
TOLERANCE = 0.1
STABILIZATION = 300
POLLING_INTERVAL = 30
COOLDOWN = 300
"""These four are the defaults of the HPA and of KEDA. The HPA's period is that of the scrapes."""
ACTIVE_WINDOW = 60
AVERAGED_SCRAPES = 4
"""With a minute's mean, KEDA serves more good requests than with the latest scrape alone."""


class Hpa:
    """The rule for a metric with an `AverageValue` target, under the default `behavior`."""

    def __init__(self, replicas: int, most: int) -> None:
        self._most = most
        self._recommended = deque([replicas], maxlen=STABILIZATION // SCRAPE_PERIOD)

    def step(self, replicas: int, load: float) -> int:
        """The next count, given the metric's sum divided by the target."""
        wanted = replicas if abs(load / replicas - 1) <= TOLERANCE else math.ceil(load)
        self._recommended.append(wanted)
        if wanted > replicas:
            return min(wanted, max(2 * replicas, replicas + 4), self._most)
        return max(1, min(replicas, max(self._recommended)))


class _ScaledObject:
    """Scales on a minute's mean of cache use plus queue, and is active while requests arrive."""

    def __init__(self, deployment: Deployment, gpus: int) -> None:
        self._deployment, self._most = deployment, gpus // deployment.model.size
        self._hpa = Hpa(deployment.requested, self._most)
        self.scrapes: deque[float] = deque(maxlen=AVERAGED_SCRAPES)
        self._arrived = deque([0], maxlen=ACTIVE_WINDOW // SCRAPE_PERIOD + 1)
        self._active_at = 0

    def scrape(self) -> None:
        deployment = self._deployment
        cache_use = sum(replica.cache_use for replica in deployment.ready + deployment.draining)
        self.scrapes.append(cache_use + deployment.queued / FULL_QUEUE)
        self._arrived.append(deployment.arrived)

    def replicas(self, now: int, target: float) -> int:
        replicas = self._deployment.requested
        if now % POLLING_INTERVAL == SCRAPE_AGE:
            if self._arrived[-1] > self._arrived[0]:
                self._active_at = now
                if not replicas:
                    self._hpa = Hpa(1, self._most)
                    return 1
            elif now - self._active_at >= COOLDOWN:
                return 0
        if not replicas or not self.scrapes:
            return replicas
        return self._hpa.step(replicas, sum(self.scrapes) / len(self.scrapes) / target)


class Keda(Policy):
    def __init__(self, target: float, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._target = target
        deployments = self.cluster.deployments.items()
        self._objects = {name: _ScaledObject(each, scenario.gpus) for name, each in deployments}

    def act(self, now: int) -> None:
        for name, scaled in self._objects.items():
            if now % SCRAPE_PERIOD == 0:
                scaled.scrape()
            elif now % SCRAPE_PERIOD == SCRAPE_AGE:
                self.cluster.scale(name, scaled.replicas(now, self._target))

    def describe(self, name: str) -> str:
        return "scrapes=" + ",".join(f"{value:.2f}" for value in self._objects[name].scrapes)


class Informed(Policy):
    """Knows each minute's true load and capacity as it begins, and which models cannot start.

    It takes the placement with the most good requests, and has no limit on parallel moves. It does
    not start replicas ahead of a change, so it is a reference and not a bound.
    """

    START_COST = 0.002
    """A GPU is started only if it makes this share of all requests good."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._models = scenario.models

    def act(self, now: int) -> None:
        if now % 60 or now // 60 >= MINUTES:
            return
        # A knapsack: the best value of the models so far, and its counts, by the GPUs they may use.
        best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())] * (self.cluster.gpus + 1)
        for model in self._models:
            values = self._values(model, now).tolist()
            best = [
                max(
                    (before + value, (*counts, count))
                    for count, value in enumerate(values[: gpus // model.size + 1])
                    for before, counts in [best[gpus - count * model.size]]
                )
                for gpus in range(len(best))
            ]
        for model, count in zip(self._models, best[-1][1], strict=True):
            self.cluster.scale(model.name, count)

    def _values(self, model: Model, now: int) -> Floats:
        """The good requests a second with each number of replicas, less the cost of starts."""
        minute, present = now // 60, self.placed(model.name)
        rate, capacity = model.rates[minute], model.capacities[minute]
        most = self.cluster.gpus // model.size
        if model.broken_from < math.inf:  # A replica that it gives up may be gone for good.
            most, rate = present, model.rates[minute:].mean()
        counts = np.arange(1, most + 1)
        good = rate * np.interp(rate / counts, capacity.rates, capacity.good)
        cost = self.START_COST * model.size * sum(each.rates[minute] for each in self._models)
        # Keeping a replica is worth a little, so that none stops unless another model needs it.
        change = np.where(counts > present, present - counts, 0) + np.minimum(counts, present) / 100
        return np.concatenate([[0.0], good + cost * change])


KEDA = {f"keda:{target}": partial(Keda, target) for target in KEDA_TARGETS}
RIVALS: dict[str, Callable[[Scenario], Policy]] = {"never": Policy, **KEDA, "informed": Informed}

"""The demo's simulated clients and replicas. They follow a placement, and report what they do."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyfleet_pipeline.demo.scenario import MODELS, START_MS, Model, phase_at

BATCH = 16
"""The most requests that a replica works on at once."""
PATIENCE_MS = 30_000
"""A request that has waited this long fails."""
_HALF_SPEED_BATCH = 2
"""A replica with this few requests serves about half of what a full one does."""
_SECOND_MS = 1000


@dataclass(slots=True)
class Observed:
    """The arguments of `Fleet.observe`."""

    ready: int = 0
    waiting: int = 0
    running: int = 0
    served: float = 0.0
    finished: int = 0
    failed: int = 0


@dataclass(slots=True)
class _Request:
    arrived: int
    tokens: int
    done: float = 0.0


class _Deployment:
    """One model's replicas, behind one queue."""

    def __init__(self, model: Model, replicas: int) -> None:
        self.model = model
        self.ready_at: list[float] = [0] * replicas
        self.waiting = deque[_Request]()
        self.running: list[_Request] = []
        self.observed = Observed()

    def scale(self, replicas: int, ready_at: float) -> None:
        """The replicas that are furthest from being ready are the first to stop."""
        added = [ready_at] * (replicas - len(self.ready_at))
        self.ready_at = sorted(self.ready_at + added)[:replicas]

    def work_for_a_second(self, now: int) -> None:
        observed, ready = self.observed, sum(at <= now for at in self.ready_at)
        while self.waiting and len(self.running) < BATCH * ready:
            self.running.append(self.waiting.popleft())
        observed.ready, observed.running = ready, len(self.running)
        while self.waiting and now - self.waiting[0].arrived >= PATIENCE_MS:
            self.waiting.popleft()
            observed.failed += 1
        observed.waiting = len(self.waiting)
        # A replica that has been stopped finishes its requests.
        batch = min(len(self.running) / max(ready, 1), BATCH)
        speed = self.model.capacity * (1 + _HALF_SPEED_BATCH / BATCH) / (batch + _HALF_SPEED_BATCH)
        for request in self.running:
            request.done += speed
            # Within a second a request ends at any moment, so it is taken to end at the nearest.
            if request.done + speed / 2 >= request.tokens:
                request.done = math.inf
                observed.served += request.tokens
                observed.finished += 1
        self.running = [request for request in self.running if request.done < math.inf]


class Simulation:
    """The scenario's requests are the same in every run. What becomes of them is not."""

    def __init__(self, placement: Mapping[str, int]) -> None:
        self.time = START_MS
        self._random = np.random.default_rng(0)
        self._deployments = {
            node: _Deployment(model, placement.get(node, 0)) for node, model in MODELS.items()
        }

    def follow(self, placement: Mapping[str, int]) -> None:
        phase = phase_at(self.time)
        for node, deployment in self._deployments.items():
            ready_at = self.time + deployment.model.start_seconds * _SECOND_MS
            hangs = node == phase.node and not phase.replicas_start
            deployment.scale(placement.get(node, 0), math.inf if hangs else ready_at)

    def run(self, seconds: int) -> tuple[list[tuple[str, int, int]], dict[str, Observed]]:
        """The requests that arrive, each as node, time and tokens, and then each node's report."""
        requests = []
        for _ in range(seconds):
            self.time += _SECOND_MS
            for node, deployment in self._deployments.items():
                for tokens in self._draw(node):
                    deployment.waiting.append(_Request(self.time, tokens))
                    requests.append((node, self.time, tokens))
                deployment.work_for_a_second(self.time)
        reports = {node: deployment.observed for node, deployment in self._deployments.items()}
        for deployment in self._deployments.values():
            deployment.observed = Observed()
        return requests, reports

    def _draw(self, node: str) -> list[int]:
        """The tokens of each request that a node gets in this second."""
        rate, mean, phase = MODELS[node].rate, float(MODELS[node].tokens), phase_at(self.time)
        if node == phase.node:
            rate, mean = rate + phase.more_requests, mean * phase.tokens_factor
        return [round(n) for n in self._random.gamma(4, mean / 4, self._random.poisson(rate))]

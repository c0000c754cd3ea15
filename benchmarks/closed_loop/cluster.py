"""The gateway, each model's replicas, and the scheduler that gives them GPUs."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from benchmarks.closed_loop.replica import Outcomes, Replica, Request, give_up
from benchmarks.closed_loop.scenarios import Model, Scenario
from benchmarks.closed_loop.timing import fit
from benchmarks.closed_loop.traffic import draw

START_SPREAD = 0.1
"""A replica's start takes up to this much more or less than its model's start time."""


class Deployment:
    """One model's replicas, and the gateway's route to them."""

    def __init__(self, model: Model, replicas: int, seed: list[int], holds: bool) -> None:
        self.model, self.outcomes, self._holds = model, Outcomes(), holds
        self._rng, self._timing = np.random.default_rng(seed), fit()[0].slowed(model.slowdown)
        self._requests = draw(model.rates, model.shapes, self._rng)
        self.arrived = 0
        self.held: deque[Request] = deque()
        """The requests that wait in the gateway for the model's first replica."""
        self.unscheduled = 0
        self.starting: list[float] = []
        """When each starting replica will be ready, earliest first."""
        self.ready = [Replica(self._timing, self.outcomes) for _ in range(replicas)]
        self.draining: list[Replica] = []

    @property
    def requested(self) -> int:
        return self.unscheduled + len(self.starting) + len(self.ready)

    @property
    def gpus(self) -> int:
        return self.model.size * (len(self.starting) + len(self.ready) + len(self.draining))

    @property
    def queued(self) -> int:
        """The requests in the replicas' queues."""
        return sum(len(replica.queue) for replica in self.ready + self.draining)

    @property
    def running(self) -> int:
        return sum(len(replica.running) for replica in self.ready + self.draining)

    def without_first_token(self, now: float) -> int:
        prefilling = sum(replica.is_prefilling(now) for replica in self.ready + self.draining)
        return len(self.held) + self.queued + prefilling

    def start(self, now: float) -> None:
        takes = self.model.start_time * (1 + self._rng.uniform(-START_SPREAD, START_SPREAD))
        ready_at = now + takes if now < self.model.broken_from else math.inf
        self.starting = sorted([*self.starting, ready_at])
        self.unscheduled -= 1

    def stop(self) -> None:
        """Stop the newest replica. A ready one keeps its GPUs until its requests have ended."""
        if self.starting:
            self.starting.pop()
        else:
            self.draining.append(self.ready.pop())

    def run(self, until: float) -> None:
        self.outcomes.end_times.clear()
        self.outcomes.end_works.clear()
        while self.starting and self.starting[0] <= until:
            ready_at = self.starting.pop(0)
            self._serve(ready_at)
            self.ready.append(Replica(self._timing, self.outcomes))
            self.ready[-1].run(ready_at)
        self._serve(until)
        if self.draining:
            for replica in self.draining:
                replica.run(until)
            self.draining = [each for each in self.draining if each.running or each.queue]

    def _serve(self, until: float) -> None:
        """Send each arrival to the replica with the fewest requests, not counting new ends."""
        first = self.arrived
        self.arrived = bisect_left(self._requests, until, first, key=itemgetter(0))
        arrivals, ready = self._requests[first : self.arrived], self.ready
        if not ready:
            if self._holds:
                self.held.extend(arrivals)
            self.outcomes.failed += give_up(self.held, until) if self._holds else len(arrivals)
            return
        if self.held:
            arrivals[:0] = self.held
            self.held.clear()
        if len(ready) == 1:
            ready[0].queue.extend(arrivals)
        else:
            counts = [len(replica.queue) + len(replica.running) for replica in ready]
            for request in arrivals:
                chosen = counts.index(min(counts))
                counts[chosen] += 1
                ready[chosen].queue.append(request)
        for replica in ready:
            replica.run(until)


@dataclass(frozen=True, slots=True)
class Result:
    good: float
    """Per cent of all requests."""
    gpus_started: float


class Cluster:
    """A pool without hosts: a replica can start wherever there are enough free GPUs.

    If the gateway `holds` requests, those for a model with no replica wait. Otherwise they fail.
    """

    def __init__(self, scenario: Scenario, holds: bool = False) -> None:
        self.gpus, self.now, self.gpus_started = scenario.gpus, 0.0, 0
        placement = scenario.warm_placement()
        self.deployments = {
            model.name: Deployment(model, placement.get(model.name, 0), [scenario.seed, n], holds)
            for n, model in enumerate(scenario.models)
        }
        self._unscheduled: list[Deployment] = []
        """An entry for each replica that waits for GPUs, oldest first."""

    def scale(self, name: str, replicas: int) -> None:
        deployment = self.deployments[name]
        while deployment.requested < replicas:
            deployment.unscheduled += 1
            self._unscheduled.append(deployment)
        while deployment.requested > replicas and deployment.unscheduled:
            deployment.unscheduled -= 1
            del self._unscheduled[-1 - self._unscheduled[::-1].index(deployment)]
        while deployment.requested > replicas:
            deployment.stop()

    def schedule(self, now: float) -> None:
        """Give out free GPUs, first come first served among the replicas that fit."""
        if not self._unscheduled:
            return
        free = self.gpus - sum(deployment.gpus for deployment in self.deployments.values())
        waiting, self._unscheduled = self._unscheduled, []
        for deployment in waiting:
            if deployment.model.size <= free:
                deployment.start(now)
                free -= deployment.model.size
                self.gpus_started += deployment.model.size
            else:
                self._unscheduled.append(deployment)

    def run(self, until: float) -> None:
        for deployment in self.deployments.values():
            deployment.run(until)
        self.now = until

    def result(self) -> Result:
        good = sum(deployment.outcomes.good for deployment in self.deployments.values())
        arrived = sum(deployment.arrived for deployment in self.deployments.values())
        return Result(100 * good / arrived, self.gpus_started)

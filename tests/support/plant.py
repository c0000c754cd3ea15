"""Models whose replicas serve a queue at a known rate, and a fleet that observes them."""

import math
from dataclasses import dataclass, field

from steadyfleet import Fleet, Settings
from support.cases import MONDAY, SECOND

STEP = 15
"""Seconds between observations."""
WORK = 100.0
"""Of each request."""


@dataclass
class Model:
    rate: float
    """Requests a second."""
    capacity: float = 10
    """Requests a second that one replica serves, 20 at a time."""
    start: float = 60
    slow_above: float = math.inf
    """Half of the requests are slow once a replica serves more than this in a second."""
    always_slow: float = 0
    fails: bool = False
    is_observed: bool = True
    ready_at: list = field(default_factory=list)
    waiting: int = 0
    failed: int = 0

    def ready(self, now):
        return sum(time <= now for time in self.ready_at)

    def step(self, now):
        """Serve for one step. Requests that would wait for over a minute fail."""
        ready, arrived = self.ready(now - STEP), round(self.rate * STEP)
        offered = self.waiting + arrived
        finished = 0 if self.fails else min(offered, round(ready * self.capacity * STEP))
        self.waiting = 0 if self.fails else min(offered - finished, 4 * arrived)
        failed = offered - finished - self.waiting
        self.failed += failed
        is_slow = finished > self.slow_above * ready * STEP
        return {
            "ready": self.ready(now),
            "waiting": self.waiting,
            "running": math.ceil(20 * finished / (self.capacity * STEP)),
            "served": finished * WORK,
            "finished": finished,
            "failed": failed,
            "slow": round(finished * (0.5 if is_slow else self.always_slow)),
        }


class Plant:
    """Replicas follow the placement. With `logs`, each finished request is fed as well."""

    def __init__(self, models, placement, logs=False, follows=True, **settings):
        given = {"servers": sum(placement.values()), "capacity": "auto", "placement": placement}
        self.fleet, self.models = Fleet(Settings(**given | settings)), models
        self.logs, self.follows, self.now, self.moves = logs, follows, 0, []
        self.after_each = lambda: None
        for name, count in placement.items():
            models[name].ready_at = [-STEP] * count

    @property
    def time(self):
        return MONDAY + self.now * SECOND

    def run(self, seconds):
        """Returns the moves of that time."""
        first = len(self.moves)
        for _ in range(seconds // STEP):
            self.now += STEP
            for name, model in self.models.items():
                counts = model.step(self.now)
                if self.logs and (count := counts["finished"]):
                    self.took(self.fleet.feed([name] * count, [WORK] * count, [self.time] * count))
                if model.is_observed:
                    self.took(self.fleet.observe(name, self.time, **counts))
            self.took(self.fleet.advance(self.time))
        return self.moves[first:]

    def took(self, moves):
        self.moves += moves
        for move in moves if self.follows else ():
            if move.source:
                self.models[move.source].ready_at.pop()
            if move.target:
                self.models[move.target].ready_at.append(self.now + self.models[move.target].start)
        self.after_each()

    def servers(self, name):
        return self.fleet.placement.get(name, 0)

    def observed(self, name):
        return self.fleet.summary().observed[name]

    def capacity(self, name):
        """As learned, in requests a second."""
        return self.observed(name).capacity / WORK

    def demand(self, name):
        """In requests a second."""
        return self.fleet.summary().demand[name] / WORK / 60

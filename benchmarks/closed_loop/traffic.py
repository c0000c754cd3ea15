"""A model's requests, and how many of them one replica really serves within the targets."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from benchmarks.closed_loop import data
from benchmarks.closed_loop.data import Floats
from benchmarks.closed_loop.replica import Outcomes, Replica, Request
from benchmarks.closed_loop.timing import fit
from steadyfleet import llm_work

PREFIXES = 20
"""How many different prefixes a model's prompts have. A new replica misses each of them once."""
GOOD_AT_CAPACITY = 0.95
SAMPLE = 2000
"""The requests of each run that measures a capacity."""


@dataclass(frozen=True, slots=True)
class Shape:
    """What a model's requests are like."""

    service: str = "conv"
    """Whose sizes they have: Azure's `conv` or `code`."""
    output_factor: float = 1.0
    prefix_share: float = 0.0
    """The part of each prompt that a replica can have in its prefix cache."""

    def requests(self, times: Floats, rng: np.random.Generator) -> list[Request]:
        prompt, output = rng.choice(data.request_sizes()[self.service], len(times)).T
        output = output * self.output_factor
        prefix = rng.integers(PREFIXES, size=len(times))
        columns: list[Any] = [times, prompt, output, prefix, prompt * self.prefix_share]
        columns.append(llm_work(prompt, output))
        return list(zip(*(column.tolist() for column in columns), strict=True))


def draw(rates: Floats, shapes: Sequence[Shape], rng: np.random.Generator) -> list[Request]:
    """Poisson arrivals, given each minute's requests a second and their shape."""
    requests = []
    for shape, group in groupby(range(len(rates)), shapes.__getitem__):
        minutes = list(group)
        starts = np.repeat(minutes, rng.poisson(60 * rates[minutes]))
        requests += shape.requests(np.sort(60 * (starts + rng.random(len(starts)))), rng)
    return requests


@dataclass(frozen=True, slots=True)
class Capacity:
    """One replica's share of good requests at rising rates, in requests a second."""

    rates: Floats
    good: Floats
    work: float
    """The work of the mean request."""

    @property
    def rate(self) -> float:
        """The true capacity: the rate at which GOOD_AT_CAPACITY of the requests are good."""
        return float(np.interp(GOOD_AT_CAPACITY, self.good[::-1], self.rates[::-1]))


@functools.cache
def measure(slowdown: float, shape: Shape) -> Capacity:
    """Run one replica at rising rates, up to that at which its tokens alone take all its time."""
    timing, rng = fit()[0].slowed(slowdown), np.random.default_rng(0)
    sample = shape.requests(np.cumsum(rng.exponential(size=SAMPLE)), rng)
    _, prompt, output, _, cached, work = np.transpose(sample)
    decoding = output * (timing.sequence + (prompt + output / 2) * timing.context_token)
    busy = np.mean((prompt - cached) * timing.prompt_token + decoding)
    rates, good = np.linspace(0, 1 / busy, 11), [1.0]
    for rate in rates[1:-1].tolist():
        replica = Replica(timing, outcomes := Outcomes())
        replica.queue.extend((request[0] / rate, *request[1:]) for request in sample)
        replica.run(replica.queue[-1][0] + 3600)
        good.append(min(good[-1], outcomes.good / SAMPLE))
    return Capacity(rates, np.array([*good, 0.0]), float(np.mean(work - cached)))

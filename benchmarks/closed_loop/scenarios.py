"""The pools and their traffic. Each scenario is made from its seed alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from benchmarks.closed_loop import data
from benchmarks.closed_loop.data import Floats
from benchmarks.closed_loop.traffic import Capacity, Shape, measure

MINUTES = 80
EVENT = 30
"""The minute at which something changes in the six basic scenarios."""
BASIC = ("triples", "shapes", "cache", "cold", "waves", "broken")
SERVEGEN_SPEED = 5
"""ServeGen's load is played this many times as fast as it happened."""


@dataclass(slots=True)
class Model:
    """A model and its traffic. The lists have an entry for each minute."""

    name: str
    slowdown: float
    shapes: list[Shape]
    rates: Floats
    """Requests a second."""
    size: int = 1
    start_time: float = 120.0
    broken_from: float = math.inf
    """A replica that gets its GPUs after this second never becomes ready."""
    capacities: list[Capacity] = field(default_factory=list)

    @property
    def loads(self) -> Floats:
        """The true load, in replicas."""
        return self.rates / [capacity.rate for capacity in self.capacities]

    def reshape(self, minute: int, **changes: float) -> None:
        shape = replace(self.shapes[minute], **changes)  # type: ignore[arg-type]
        self.shapes[minute:] = [shape] * (MINUTES - minute)
        self.capacities[minute:] = [measure(self.slowdown, shape)] * (MINUTES - minute)


@dataclass(frozen=True, slots=True)
class Scenario:
    seed: int
    gpus: int
    models: Sequence[Model]

    def warm_placement(self) -> dict[str, int]:
        """The whole pool, given out one replica at a time to the model that is fullest at first."""
        loads = {model.name: model.loads[0] for model in self.models if model.rates[0]}
        placement, free = dict.fromkeys(loads, 0), self.gpus
        while fitting := [m for m in self.models if m.name in loads and m.size <= free]:
            model = min(fitting, key=lambda m: (placement[m.name] / loads[m.name], -m.size))
            placement[model.name] += 1
            free -= model.size
        return placement


def steady(
    name: str, load: float, slowdown: float, shape: Shape, size: int = 1, start_time: float = 120
) -> Model:
    """A model whose requests fill `load` replicas throughout."""
    capacity = measure(slowdown, shape)
    rates, capacities = np.full(MINUTES, load * capacity.rate), [capacity] * MINUTES
    return Model(name, slowdown, [shape] * MINUTES, rates, size, start_time, capacities=capacities)


def _wave(period: float, phase: float) -> Floats:
    """From 0 to 1 and back, in each period."""
    angles: Floats = np.pi * (np.arange(MINUTES) / period - phase)
    return np.sin(angles) ** 2


def basic(kind: str, seed: int) -> Scenario:
    """Six models on 16 GPUs, with one kind of change."""
    chat = steady("chat", 2.3, 12, Shape())
    code = steady("code", 1.5, 12, Shape("code", prefix_share=0.8))
    agent = steady("agent", 1.3, 10, Shape())
    small = steady("small", 0.2, 3, Shape())
    large = steady("large", 0.5, 12, Shape(), size=4, start_time=240)
    cold = steady("cold", 4.5, 8, Shape())
    cold.rates[: EVENT if kind == "cold" else MINUTES] = 0
    if kind == "triples":
        chat.rates[EVENT:] *= 3
    elif kind == "shapes":
        chat.reshape(EVENT, output_factor=5)
    elif kind == "cache":
        code.reshape(EVENT, prefix_share=0)
    elif kind == "waves":
        chat.rates *= 0.4 + 2.2 * _wave(40, 0)
        agent.rates *= 0.6 + 3.6 * _wave(40, 0.5)
    elif kind == "broken":
        small.rates[EVENT:] *= 10
        small.broken_from = 60 * EVENT
        agent.rates[EVENT:] *= 3
    return Scenario(seed, 16, [chat, code, agent, small, large, cold])


def _random_models(gpus: int, rng: np.random.Generator) -> list[Model]:
    """Models with steady and unequal loads. One replica of each takes at most 60% of the pool."""
    models, room = list[Model](), int(0.6 * gpus)
    for number in range(rng.integers(max(3, gpus // 4), gpus // 2 + 1)):
        sizes = [size for size in (1, 1, 1, 1, 2, 4) if size <= min(room, gpus // 4)]
        if not sizes:
            break
        size = int(rng.choice(sizes))
        room -= size
        service = str(rng.choice(["conv", "conv", "code"]))
        shape = Shape(service, float(rng.choice([1, 1, 2])), float(rng.choice([0, 0, 0.6])))
        slowdown, start_time = float(rng.choice([6, 9, 12, 12])), rng.uniform(45, 150) * size**0.5
        load = rng.lognormal(0, 0.8) / size
        models.append(steady(f"m{number}", load, slowdown, shape, size, start_time))
    return models


def _fill(seed: int, gpus: int, models: Sequence[Model], rng: np.random.Generator) -> Scenario:
    """Scale all traffic so that, at its peak, whole replicas take 85% to 110% of the pool."""
    loads, sizes = np.array([m.loads for m in models]), np.array([m.size for m in models])
    most, factors = gpus * rng.uniform(0.85, 1.1), np.geomspace(0.01, 100, 500)
    factor = max(each for each in factors if max(sizes @ np.ceil(each * loads)) <= most)
    for model in models:
        model.rates *= factor
    return Scenario(seed, gpus, models)


def servegen(half: int, gpus: int, seed: int) -> Scenario:
    """Each model's load follows one ServeGen client. The halves share no client and no day."""
    rng, counts = np.random.default_rng(seed), data.servegen_counts()
    week = np.array_split(counts[half:160:2], 2, axis=1)[half]
    spans = np.arange(MINUTES) * SERVEGEN_SPEED / 10
    length = math.ceil(spans[-1]) + 1
    window = week[:, (first := rng.integers(week.shape[1] - length)) : first + length]
    models = _random_models(gpus, rng)
    clients = rng.choice(window[window.mean(axis=1) >= 100], len(models), replace=False)
    for model, client in zip(models, clients, strict=True):
        model.rates *= np.interp(spans, np.arange(length), client / client.mean())
    return _fill(seed, gpus, models, rng)


def random_pool(gpus: int, seed: int) -> Scenario:
    """Half of the models have a change, each of its own kind and at its own time."""
    rng = np.random.default_rng(seed)
    models = _random_models(gpus, rng)
    for model in models[: (len(models) + 1) // 2]:
        minute, factor = int(rng.integers(10, MINUTES - 20)), rng.uniform(2, 5)
        kinds = ["step", "ramp", "burst", "handover", "waves", "shapes", "cold", "broken"]
        kind = rng.choice(kinds + ["cache"] * 4 * bool(model.shapes[0].prefix_share))
        if kind == "ramp":
            model.rates *= np.interp(np.arange(MINUTES), [minute, minute + 15], [1, factor])
        elif kind == "burst":
            model.rates[minute : minute + rng.integers(2, 12)] *= factor
        elif kind == "waves":
            model.rates *= 0.3 + factor * _wave(rng.uniform(20, 60), rng.random())
        elif kind == "shapes":
            model.reshape(minute, output_factor=model.shapes[0].output_factor * round(factor))
        elif kind == "cache":
            model.reshape(minute, prefix_share=0)
        else:
            model.rates[minute:] *= factor
        if kind == "handover":
            models[-1].rates[:minute] *= factor
        elif kind == "cold":
            model.rates[:minute] = 0
        elif kind == "broken":
            model.broken_from = 60 * minute
    return _fill(seed, gpus, models, rng)


def _scenarios(
    half: int, seeds: Sequence[int], servegen_pools: Sequence[int], random_pools: Sequence[int]
) -> dict[str, Callable[[], Scenario]]:
    named = {f"{kind}-{seed}": partial(basic, kind, seed) for kind in BASIC for seed in seeds}
    for seed, gpus in enumerate(servegen_pools, 100 * half + 10):
        named[f"servegen-{seed}"] = partial(servegen, half, gpus, seed)
    for seed, gpus in enumerate(random_pools, 100 * half + 20):
        named[f"random-{seed}"] = partial(random_pool, gpus, seed)
    return dict(named)


SETS = {
    "tuning": _scenarios(0, [1], [12, 16, 16, 24], [8, 8, 12, 12, 16, 16, 16, 24]),
    "reported": _scenarios(
        1, [101, 102], [10, 14, 14, 20, 20, 32], [10, 10, 10, 14, 14, 14, 20, 20, 32, 64]
    ),
}
"""Scenarios by name. Settings are chosen on the first set, and figures come from the second."""

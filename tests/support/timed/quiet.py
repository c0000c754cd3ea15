"""Seeded fleets with so little traffic that nodes rest and edges thin out."""

from dataclasses import replace

import numpy as np

from steadyfleet import Node
from support.cases import pick
from support.timed.cases import START, random_options, settings_for
from support.timed.options import HOUR, MINUTE

DEMANDS = ["auto", "auto", "seasonal", "auto", "decay", "auto", "window"]


def own_cost(x, y):
    return (y + 1) ** 1.5 / (x + 1)


def quiet_case(seed, size=500):
    """Hundreds of slots with a few requests each, a daily rush, silences, bursts and late rows."""
    rng = np.random.default_rng(seed)
    options = random_options(rng, DEMANDS[seed % len(DEMANDS)])
    options.servers, interval = options.servers + pick(rng, [0, 5, 30]), options.interval
    options.span *= pick(rng, [1, 6])
    if rng.random() < 0.7:
        options.shared.pop("idle_after", None)
    if rng.random() < 0.5:
        options.shared["deadline"] = pick(rng, [2 * interval, 5 * interval + MINUTE // 7])
    settings = settings_for(options)
    if rng.random() < 0.15:
        settings = replace(settings, cost=own_cost, utilization=None)
    if rng.random() < 0.3 and options.servers > 2:
        settings = replace(settings, nodes={**settings.nodes, "rare": Node(size=2)})

    shares = rng.dirichlet([1, 1, 0.5, 0.3, 0.1][: pick(rng, [1, 5, 5, 5, 5])])
    gaps = rng.exponential(interval * pick(rng, [0.2, 0.5, 1.5]), size)
    times = START + (gaps * np.where(rng.random(size) < 0.006, 150, 1)).cumsum().astype(np.int64)
    if span := options.row_span:
        times = times // span * span
    weights = pick(rng, [np.ones(size), rng.lognormal(0, 1, size), rng.integers(3, size=size)])
    weights = weights * np.where(rng.random(size) < pick(rng, [0, 0.02]), 40, 1)
    weights = weights * np.where(times // HOUR % 24 < 4, pick(rng, [1, 30]), 1)
    times -= (rng.random(size) < 0.005) * 3 * interval
    return settings, (rng.choice(len(shares), size, p=shares), weights, times)

"""Generated traffic of ten models: daily peaks, a moving hot spot, a quiet model and a launch.

Each hour is drawn from its own seed, so the traffic is the same wherever it starts or resumes.
A record is one request in a hundred, and its `tokens` are those of all hundred.
"""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

HOUR_MS = 3_600_000
HISTORY_HOURS = 14 * 24
"""A new topic gets this much at once, so that a worker starts with the daily peaks learned."""

FIRST_HOUR = int(datetime(2024, 1, 1, tzinfo=UTC).timestamp()) // 3600
"""Where a file starts: a Monday's first hour, counted from the epoch as all hours here are."""
LAUNCH_HOUR = FIRST_HOUR + 3 * 24 + 14
_LAUNCH_EVERY, _LAUNCH_LASTS = 35 * 24, 18 * 24
"""The launched model is retired and launched again, so that a long run shows more launches."""
EARLY_HOUR = LAUNCH_HOUR - 14 - HISTORY_HOURS - 177 * _LAUNCH_EVERY
"""Where a long run starts, in 2007: at an hour a second, it takes two days to reach the present."""

CONFIG = Path(__file__).with_name("fleet.toml")
"""The settings that count this traffic in tokens, and the pool in GPUs."""


@dataclass(frozen=True, slots=True)
class _DailyModel:
    """Records an hour: `base` all day, and `rush` more at the hour `peak`."""

    name: str
    base: float
    rush: float
    peak: float
    width: float
    tokens: int
    """The mean for one request."""


_DAILY = (
    _DailyModel("batch", 6, 190, 2, 2.2, 3000),
    _DailyModel("chat", 22, 170, 20, 2.2, 1500),
    _DailyModel("code", 12, 170, 10, 2.0, 3000),
    _DailyModel("embed", 12, 70, 5, 1.8, 4000),
    _DailyModel("images", 10, 60, 22.5, 1.8, 2000),
    _DailyModel("search", 18, 130, 15, 2.0, 4000),
    _DailyModel("speech", 8, 60, 7.5, 1.3, 3000),
    _DailyModel("translate", 10, 55, 13, 2.0, 3000),
)
QUIET, LAUNCHED = "legal", "reasoner"
NODES = (*(model.name for model in _DAILY), QUIET, LAUNCHED)
_TOKENS = 100 * np.array([*(model.tokens for model in _DAILY), 2000, 4000])

_HOT_HOURS, _HOT_RATE = 31, 80
"""How long a hot spot lasts. It is not whole days, so a daily profile cannot predict it."""
_QUIET_EVERY, _QUIET_LASTS, _QUIET_RATE = 20, 2, 6
_LAUNCH_RATE, _SETTLED_RATE, _SURGE_HOURS = 50, 10, 12


def rates(hour: int) -> NDArray[np.float64]:
    """The records that each node expects in one hour."""
    expected = np.zeros(len(NODES))
    for node, model in enumerate(_DAILY):
        away = _hours_from_peak(model, hour)
        expected[node] = model.base + model.rush * math.exp(-((away / model.width) ** 2) / 2)
    expected[_hot_spot(hour)] += _HOT_RATE * math.sin(math.pi * (hour % _HOT_HOURS) / _HOT_HOURS)
    # The quiet model is first asked for nine hours before the launch.
    if (hour - LAUNCH_HOUR + 9) % _QUIET_EVERY < _QUIET_LASTS:
        expected[NODES.index(QUIET)] = _QUIET_RATE
    if (age := _hours_since_launch(hour)) < _LAUNCH_LASTS:
        surge = (_LAUNCH_RATE - _SETTLED_RATE) * math.exp(-((age / _SURGE_HOURS) ** 2))
        expected[NODES.index(LAUNCHED)] = _SETTLED_RATE + surge
    return expected


def _hours_since_launch(hour: int) -> int:
    return (hour - LAUNCH_HOUR) % _LAUNCH_EVERY


def _hot_spot(hour: int) -> int:
    """The daily model that is unusually busy. A step of three visits all eight in turn."""
    return 3 * (hour // _HOT_HOURS) % len(_DAILY)


def _hours_from_peak(model: _DailyModel, hour: int) -> float:
    return (hour + 0.5 - model.peak + 12) % 24 - 12


def requests(hour: int) -> list[tuple[int, bytes]]:
    """One hour's records in order, each as its time in epoch milliseconds and its JSON."""
    random, expected = np.random.default_rng(hour), rates(hour)
    drawn = []
    # Any change to these draws changes the traffic, on which the manual's figures are measured.
    for group in np.split(np.arange(len(NODES)), [len(_DAILY)]):
        picked = random.permutation(np.repeat(group, random.poisson(expected[group])))
        drawn.append((picked, np.sort(random.integers(HOUR_MS, size=len(picked)))))
    nodes, offsets = map(np.concatenate, zip(*drawn, strict=True))
    order = np.argsort(offsets, kind="stable")
    nodes, times = nodes[order], hour * HOUR_MS + offsets[order]
    tokens = (_TOKENS[nodes] * random.gamma(8, 1 / 8, len(nodes))).astype(int)
    texts = np.datetime_as_string(times.astype("datetime64[ms]"), timezone="UTC")
    return [
        (time, f'{{"node":"{NODES[node]}","time":"{text}","tokens":{count}}}'.encode())
        for time, node, text, count in zip(
            times.tolist(), nodes.tolist(), texts, tokens.tolist(), strict=True
        )
    ]

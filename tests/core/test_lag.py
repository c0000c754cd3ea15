"""Stamps that lag the fleet's clock: a steady lag costs no demand, and a backlog is no burst."""

import numpy as np
import pytest

from steadyfleet import Fleet, Settings
from support.cases import HOUR, MINUTE, MONDAY, SECOND, feed_in_pieces

MODELS = [
    {"demand": "auto"},
    {"demand": "auto", "interval": "10m"},
    {"demand": "auto", "row_span": "1m"},
    {"demand": "auto", "deadline": "2m", "move_time": "30s"},
    {"demand": "window:1m"},
    {"demand": "decay:1m"},
    {"demand": "seasonal:1d"},
    {"demand": "inflight", "capacity": 10},
]
NAMES = ["prompt", "lagging"]


def two_senders(every, lag_of):
    """Both nodes get 30 requests a minute for 90 minutes. Returns arrival times and columns."""
    made = np.arange(MONDAY, MONDAY + 90 * MINUTE, every)
    arrivals = np.r_[made, made + lag_of(made)]
    order, size = arrivals.argsort(kind="stable"), len(arrivals)
    weights, durations = np.full(size, every / (2 * SECOND)), np.full(size, 30 * SECOND)
    return arrivals[order], (order // len(made), weights, np.r_[made, made][order], durations)


def demands(settings, arrivals, columns, start):
    """The demand of both nodes, every 37 seconds from `start` on."""
    fleet, cuts = Fleet(settings), arrivals.searchsorted(range(start, start + HOUR // 3, 37_000))
    seen = []
    for first, end in zip([0, *cuts], cuts, strict=False):
        fleet.feed(*(column[first:end] for column in columns), names=NAMES)
        seen.append([fleet.summary().demand.get(name, 0) for name in NAMES])
    return np.array(seen)


@pytest.mark.parametrize("given", MODELS, ids=lambda given: "-".join(map(str, given.values())))
@pytest.mark.parametrize("least, most, since", [(2, 5, 0), (29, 29, 0), (2, 5, 40)])
def test_a_steady_lag_costs_under_a_tenth_of_the_demand(given, least, most, since):
    def lag_of(made):
        lags = np.random.default_rng(0).integers(least * MINUTE, most * MINUTE + 1, len(made))
        return lags * (made >= MONDAY + since * MINUTE)

    settings = Settings(**{"servers": 10, "capacity": "10/1m"} | given)
    traffic = two_senders(MINUTE if "row_span" in given else 2 * SECOND, lag_of)
    prompt, lagging = demands(settings, *traffic, MONDAY + 68 * MINUTE).mean(axis=0)
    assert 0.9 * prompt < lagging < 1.25 * prompt


def test_a_backlog_goes_into_its_own_slots():
    """One sender is cut off for 10 minutes, and then sends what it has kept."""
    back = MONDAY + 70 * MINUTE + 55 * SECOND
    traffic = two_senders(
        2 * SECOND, lambda made: (back - made) * (made > back - 10 * MINUTE) * (made < back)
    )
    seen = demands(Settings(servers=10, capacity="10/1m"), *traffic, back)
    assert seen[:, 1].max() < 40
    assert seen[4:, 1] == pytest.approx(30, rel=0.1)


@pytest.mark.parametrize("max_lag, counted", [("0", 0), ("4m", 0), ("5m", 30), (None, 30)])
def test_a_lag_over_the_allowance_is_not_made_up_for(max_lag, counted):
    settings = Settings(servers=10, capacity="10/1m", demand="window:1m", max_lag=max_lag)
    seen = demands(settings, *two_senders(2 * SECOND, lambda _: 5 * MINUTE), MONDAY + HOUR)
    assert seen[:, 1] == pytest.approx(counted, abs=2)


def test_no_batching_or_snapshot_changes_what_counts_as_usual():
    rng = np.random.default_rng(1)
    _, columns = two_senders(
        5 * SECOND, lambda made: rng.integers((1.2 ** ((made - MONDAY) / MINUTE)).astype(int))
    )
    settings = Settings(servers=10, capacity="5/1m", demand="window:2m", max_lag="5m")
    whole = Fleet(settings)
    expected = whole.feed(*columns, names=NAMES)
    fleet, moves = feed_in_pieces(rng, settings, NAMES, *columns, pieces=60)
    assert (moves, fleet.summary()) == (expected, whole.summary())
    assert whole.summary().rejected["late"] > 10


@pytest.mark.parametrize("behind", [3, 10, 29])
def test_nothing_is_late_after_a_lagging_sender_has_started_the_clock(behind):
    fleet = Fleet(Settings(servers=4, capacity="2/1s", demand="window:2m"))
    fleet.request("slow", time=MONDAY - behind * MINUTE)
    fleet = Fleet.restore(fleet.snapshot())
    for now in range(MONDAY, MONDAY + 5 * MINUTE, 1000):
        times = [now, now - 150_000, now - behind * MINUTE]
        fleet.feed(["right", "lagging", "slow"], times=times)
    assert (fleet.requests, fleet.summary().rejected) == (1 + 3 * 300, {})

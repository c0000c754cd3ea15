"""Forecasts, waking, idling and the queue, against an oracle that shares no code with them."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pytest

from steadyfleet import Fleet
from support.timed.cases import (
    Command,
    Request,
    daily_requests,
    random_options,
    random_requests,
    settings_for,
    with_commands,
)
from support.timed.decision import brute_force
from support.timed.fleet import TimedOracle
from support.timed.options import HOUR, MINUTE, Options

DEMANDS = ["auto", "decay", "window", "seasonal", "auto", "inflight", "permanent"]


def random_case(seed, reconfigure=False):
    rng = np.random.default_rng(seed)
    options = random_options(rng, DEMANDS[seed % len(DEMANDS)])
    events = random_requests(rng, options)
    if reconfigure or seed % 3 == 0:
        events = with_commands(rng, options, events, reconfigure)
    return options, events


def send(fleet, event):
    if isinstance(event, Command):
        return fleet.advance(event.time) + getattr(fleet, event.name)(*event.arguments)
    return fleet.feed(*([value] for value in event))


def close_to(expected):
    return pytest.approx(expected, rel=1e-7, abs=1e-7)


@dataclass
class Outcome:
    oracle: TimedOracle
    is_complete: bool
    """False if the comparison ended early, where rounding decided a move."""


def compare(options, events):
    """Give each event to the engine and to the oracle, and compare them after each one."""
    fleet, oracle, moves = Fleet(settings_for(options)), TimedOracle(replace(options)), []
    for event in events:
        moves += [(m.time, m.requests, m.reason, m.source, m.target) for m in send(fleet, event)]
        if isinstance(event, Command):
            oracle.advance(event.time)
            oracle.command(event.name, *event.arguments)
        else:
            oracle.request(*event)
        if moves != oracle.moves:
            pair = next(p for p in itertools.zip_longest(moves, oracle.moves) if p[0] != p[1])
            earlier = min((time or 0, requests) for time, requests, *_ in filter(None, pair))
            is_shortage = any(move[2] == "shortage" for move in filter(None, pair))
            assert earlier in oracle.close_calls or (is_shortage and oracle.had_tied_optima), pair
            return Outcome(oracle, is_complete=False)
        check_state(fleet.summary(), oracle)
    return Outcome(oracle, is_complete=True)


def check_state(summary, oracle):
    assert summary.demand == close_to({node: oracle.demand(node) for node in oracle.x})
    waiting = {node: summary.waiting.get(node, 0) for node in oracle.x}
    assert waiting == close_to({node: oracle.queues.waiting(node) for node in oracle.x})
    assert summary.missed_total == close_to(oracle.queues.missed_total)
    assert summary.expired == close_to(getattr(oracle.model, "expired", 0))
    assert (set(summary.starved), summary.rejected) == (oracle.starved(), oracle.rejected)

    cost, (low, high, _, _) = oracle.costs(), oracle.limits()
    held = {node: summary.placement.get(node, 0) for node in cost}
    assert all(low[node] <= x <= high[node] for node, x in held.items())
    total = float(sum(cost[node][x] for node, x in held.items()))
    optimum = brute_force(cost, low, high, oracle.options.servers)
    assert [summary.service_cost, summary.optimal_cost] == close_to([total, optimum])
    assert oracle.paused or total < oracle.options.threshold(optimum) * (1 + 1e-12)


def check_outcomes(outcomes):
    """Nearly all cases must be compared to the end. Returns the oracles of those."""
    complete = [outcome.oracle for outcome in outcomes if outcome.is_complete]
    assert len(complete) >= 0.9 * len(outcomes)
    return complete


@pytest.mark.parametrize(
    "seeds", [range(21), pytest.param(range(21, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_moves_equal_the_oracles_and_the_bound_holds_after_every_request(seeds):
    oracles = check_outcomes([compare(*random_case(seed)) for seed in seeds])

    reasons = Counter(move[2] for oracle in oracles for move in oracle.moves)
    assert min(reasons[why] for why in ("bound", "wake", "idle", "reserve", "command")) >= 10
    assert reasons["shortage"]
    assert sum(oracle.queues.missed_total > 0 for oracle in oracles) >= 3
    assert any(getattr(oracle.model, "expired", 0) for oracle in oracles)
    assert any(getattr(oracle.model, "overrides", {}).get("measured rate") for oracle in oracles)


def rush_case(seed, interval, days):
    rng = np.random.default_rng(seed)
    options = Options(
        servers=6,
        demand="auto",
        interval=interval,
        timezone="America/New_York",
        shared={"capacity": 39, "move_time": [interval, interval // 2][seed % 2]},
        nodes={"code": {"move_time": 2 * interval}},
    )
    return options, daily_requests(rng, options, days)


@pytest.mark.parametrize(
    "seed, interval, days",
    [
        (0, 3 * HOUR, 16),
        pytest.param(1, HOUR, 23, marks=pytest.mark.slow),
        pytest.param(2, 5 * MINUTE, 5, marks=pytest.mark.slow),
    ],
)
def test_auto_equals_the_oracle_through_days_of_rushes(seed, interval, days):
    (oracle,) = check_outcomes([compare(*rush_case(seed, interval, days))])
    assert all(oracle.model.overrides[rule] for rule in ("jump", "rise"))
    assert oracle.model.overrides["drop"] or days < 7


def run_in_batches(rng, options, events, cut_chance, disturb=False):
    """Returns the moves and the last summary. With `disturb`, ticks and snapshots come between."""
    fleet, moves, batch = Fleet(settings_for(options)), [], []
    for event, following in zip(events, [*events[1:], None], strict=True):
        if isinstance(event, Command):
            moves += send(fleet, event)
        else:
            batch.append(event)
            if isinstance(following, Request) and rng.random() >= cut_chance:
                continue
            moves += fleet.feed(*zip(*batch, strict=True))
            batch = []
        if disturb and following:
            for before in sorted(rng.integers(2 * options.interval, size=2), reverse=True):
                moves += fleet.advance(following.time - int(before) * (rng.random() < 0.8))
            if rng.random() < 0.5:
                fleet = Fleet.restore(fleet.snapshot())
    return moves, fleet.summary()


def check_batching(seed):
    rng, case = np.random.default_rng(seed), random_case(seed, reconfigure=True)
    expected = run_in_batches(rng, *case, cut_chance=0)
    assert run_in_batches(rng, *case, cut_chance=1) == expected
    assert run_in_batches(rng, *case, cut_chance=0.3, disturb=True) == expected
    return expected[0]


@pytest.mark.parametrize(
    "seeds", [range(14), pytest.param(range(14, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_batching_snapshot_or_tick_changes_a_move_between_commands(seeds):
    reasons = Counter(move.reason for seed in seeds for move in check_batching(seed))
    assert min(reasons[why] for why in ("bound", "wake", "idle", "limit", "command")) >= 10

"""Snapshots: those of every released version open whole, and damaged ones are refused."""

import math
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SnapshotError
from support.cases import DAY, HOUR, MINUTE, MONDAY
from support.plant import STEP, Model, Plant
from support.timed.cases import settings_for
from support.timed.fleet import TimedOracle
from support.timed.options import Options

FIXTURES = Path(__file__).parent / "fixtures"
DEMANDS = ["permanent", "window:1d", "decay:4h", "seasonal:1d", "auto", "inflight"]


def stored_fleet(demand):
    """What the fixtures of version 1 hold: three days of weight 6 an hour at eu, and 2 at us."""
    settings = Settings(
        servers=7,
        cost="overflow",
        capacity=2,
        demand=demand,
        interval="1h",
        min_stay="7d",
        timezone="Europe/Berlin",
        nodes={"eu": Node(max=3, priority=1.5)},
    )
    fleet = Fleet(settings, "gpus")
    fleet.pin("us", 1)
    fleet.drain("old")
    times = (MONDAY + np.arange(72) * HOUR).repeat(2)
    fleet.feed(["eu", "us"] * 72, [6, 2] * 72, times, [HOUR] * 144)
    fleet.pause()
    return fleet


@pytest.mark.parametrize("demand", DEMANDS)
def test_version_1_opens_whole_and_carries_on(demand):
    fleet = Fleet.restore((FIXTURES / f"snapshot-1-{demand.partition(':')[0]}.bin").read_bytes())
    summary = fleet.summary()
    assert (summary.fleet, summary.requests, summary.moves) == ("gpus", 144, 4)
    assert (summary.paused, summary.drained, summary.pinned) == (True, ("old",), {"us": 1})
    assert summary.placement == {"eu": 3, "us": 1}
    assert fleet.settings == stored_fleet(demand).settings

    assert fleet.resume() == []
    for hour in range(72, 100):
        assert fleet.feed(["eu", "us"], [6, 2], [MONDAY + hour * HOUR] * 2, [HOUR] * 2) == []
        hours = hour + 1 if demand == "permanent" else 1
        assert fleet.summary().demand == pytest.approx({"eu": 6 * hours, "us": 2 * hours, "old": 0})

    # Three servers are in the reserve, and a new node with this much demand needs them all.
    assert fleet.configure(replace(fleet.settings, alpha=1, beta=1)) == []
    moves = fleet.feed(["new"], [1000], [MONDAY + 100 * HOUR], [HOUR])
    assert [(move.seq, move.target) for move in moves] == [(5, "new"), (6, "new"), (7, "new")]


def timed_case(name):
    """The options of a fixture, the requests that it holds, and the requests that follow."""
    demand = "auto" if name == "queue" else name
    options = Options(
        servers=5,
        demand=demand,
        interval=HOUR,
        span={"window": 12 * HOUR, "decay": 4 * HOUR, "seasonal": DAY}.get(demand, 0),
        beta=2,
        shared={"capacity": 8, "move_time": 20 * MINUTE, "wake": "auto"},
    )
    if name == "queue":
        options.row_span = 30 * MINUTE
        options.shared |= {"deadline": HOUR, "idle_after": 3 * HOUR}
    requests = []
    for step in range(120):
        weights = {"eu": 3 + step % 48 // 3, "us": 21 - step % 17, "rare": 5 * (step % 19 == 0)}
        time = MONDAY + step * 30 * MINUTE
        duration = -1 if step % 20 == 0 else 50 * MINUTE
        requests += [(node, weight, time, duration) for node, weight in weights.items() if weight]
    return options, requests[:180], requests[180:]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", [*(demand.partition(":")[0] for demand in DEMANDS), "queue"])
def test_later_versions_open_whole_and_carry_on_like_the_oracle(name, version):
    options, stored, later = timed_case(name)
    fleet = Fleet.restore((FIXTURES / f"snapshot-{version}-{name}.bin").read_bytes())
    oracle = TimedOracle(options)
    if version == 2:
        oracle.move_price = lambda *_: math.inf  # Release 2 let a small shortage last.
    for request in stored:
        oracle.request(*request)
    if version == 2:
        oracle.forgone = {}
        del oracle.move_price
    assert (fleet.settings, fleet.requests) == (settings_for(options), len(stored))
    assert fleet.placement == {node: x for node, x in oracle.x.items() if x}
    assert bool(fleet.summary().waiting) == (name == "queue")

    # Release 2 weighed a queue differently, so its moves and misses until the snapshot differ.
    missed_more = fleet.summary().missed_total - oracle.queues.missed_total
    moved_more = fleet.moves - len(oracle.moves)
    assert (name, version) == ("queue", 2) or (missed_more, moved_more) == pytest.approx((0, 0))
    for request in later:
        moves, before = fleet.request(*request), len(oracle.moves)
        oracle.request(*request)
        assert [(m.time, m.requests, m.reason, m.source, m.target) for m in moves] == (
            oracle.moves[before:]
        )
        summary = fleet.summary()
        assert summary.demand == pytest.approx({node: oracle.demand(node) for node in oracle.x})
        assert summary.missed_total == pytest.approx(oracle.queues.missed_total + missed_more)
    assert fleet.moves == len(oracle.moves) + moved_more


def observed_plant():
    """What the fixture with observations holds: chat has grown, and code's new replica is stuck."""
    models = {"chat": Model(25, start=45), "code": Model(15, start=math.inf), "idle": Model(0)}
    plant = Plant(models, {"chat": 1, "code": 1, "idle": 4})
    plant.run(1200)
    return plant


def test_version_3_keeps_what_was_learned_from_observations():
    plant = observed_plant()
    plant.fleet = Fleet.restore((FIXTURES / "snapshot-3-observed.bin").read_bytes())
    for _ in range(2):
        chat, code = plant.observed("chat"), plant.observed("code")
        assert (plant.capacity("chat"), plant.capacity("code")) == pytest.approx((10, 10), rel=0.05)
        assert chat.start_time == pytest.approx(45, abs=STEP)
        assert (chat.ready >= 3, chat.is_stuck, code.ready, code.is_stuck) == (True, False, 1, True)
        assert code.failed == plant.models["code"].failed
        plant.run(300)


def test_any_damage_is_refused():
    data = stored_fleet("auto").snapshot()
    rng = np.random.default_rng(0)
    for place in [*range(40), *rng.integers(len(data), size=100)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (bytes(flipped), data[:place]):
            with pytest.raises(SnapshotError):
                Fleet.restore(damaged)


def test_a_newer_version_says_to_upgrade():
    data = stored_fleet("permanent").snapshot()
    with pytest.raises(SnapshotError, match=r"version 4.*Upgrade"):
        Fleet.restore(data[:12] + struct.pack("<I", 4) + data[16:])


def test_any_name_survives():
    names = ["\0", "nöde \U0001f600", "\ud800", '"']
    fleet = Fleet(Settings(servers=4, placement={"\0": 1}, nodes={"\0": Node(min=1)}))
    fleet.feed(names)
    assert Fleet.restore(fleet.snapshot()).summary() == fleet.summary()


def test_published_facts_overrule_the_fleet():
    fleet = Fleet(Settings(servers=2, cost="coverage", alpha=1, beta=5))
    fleet.feed(["a", "b"], [9, 9])
    fleet._restate({"a": 1, "c": 1}, {"bound": 3})
    assert (fleet.placement, fleet.moves) == ({"a": 1, "c": 1}, 3)
    (move,) = fleet.request("a")
    assert (move.seq, move.source, move.target) == (4, "c", "b")

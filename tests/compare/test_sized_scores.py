"""Scores, rivals and `tune`, with servers of different sizes."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError, paper
from steadyfleet.compare import CompareError
from steadyfleet.internal import RIVALS
from support.rivals import Allocation, exchange
from support.scoring import (
    DAY_ZERO,
    Scripted,
    arrivals,
    as_changes,
    columns,
    scores,
    traffic,
    unserved,
)
from support.sized_oracle import cheapest

SIZES = {"a": 1, "b": 2, "c": 8, "d": 3}


def sized(servers, sizes=SIZES, **more):
    nodes = {name: Node(size=size) for name, size in sizes.items()}
    return Settings(servers=servers, capacity="4/1m", nodes=nodes, **more)


@pytest.mark.parametrize("seed", range(3))
def test_with_equal_sizes_every_policy_scores_the_same(seed):
    rows = traffic(seed)
    plain = scores(sized(5, dict.fromkeys("abcd", 1)), rows, RIVALS)
    large = scores(sized(43, dict.fromkeys("abcd", 8)), rows, RIVALS)
    for name, score in plain.items():
        assert score.units_started is None
        assert (large[name].moves, large[name].units_started) == (score.moves, 8 * score.moves)
        assert large[name].unserved == pytest.approx(score.unserved)


@pytest.mark.parametrize("seed", range(3))
def test_scores_count_units_and_no_rival_overfills_the_pool(seed):
    settings, rows = sized(14, move_time="20s"), traffic(seed)
    found = scores(settings, rows, RIVALS)  # A policy that overfills the pool raises an error.
    moves = Fleet(settings).feed(*columns(rows))
    started = [SIZES[move.target] for move in moves if move.target]
    ours = found["steadyfleet"]
    assert (ours.moves, ours.units_started) == (len(started), sum(started))
    changes = as_changes(moves, rows[0][0])
    assert ours.unserved == pytest.approx(
        unserved(rows, {}, changes, 60, lambda _: 4, lambda _: 20)[0]
    )
    assert all(found[name].moves < found[name].units_started for name in RIVALS)

    cells = arrivals(rows, 60)
    table = [
        (
            size,
            {
                x: sum(max(0, w - 4 * x) for (_, n), w in cells.items() if n == node)
                for x in range(15)
            },
        )
        for node, size in SIZES.items()
    ]
    assert found["best-fixed"].unserved == pytest.approx(cheapest(table, 14)[0] / len(rows))


def test_a_policy_is_held_to_the_units_of_the_pool():
    with pytest.raises(CompareError, match="placed 16 units, but the pool has 14"):
        scores(sized(14), [(DAY_ZERO + 5, "c", 1)], [Scripted([(DAY_ZERO + 1, "c", 2)])])


@pytest.mark.parametrize("seed", range(30))
def test_an_exchange_between_sizes_is_that_of_a_full_table(seed):
    rng = np.random.default_rng(seed)
    size, servers, demand = rng.choice([1, 2, 3, 8], 5), rng.integers(4, size=5), rng.random(5) * 20
    least, most = rng.integers(2, size=5) * (size == 1), servers + rng.integers(1, 4, 5)
    reserve, band = int(rng.integers(5, 9)), seed % 2 / 4

    def cost(nodes, x):
        return np.maximum(demand[nodes] - 4.0 * x, 0)

    def charged(node, x):
        return cost(node, x) + band * size[node] * max(servers[node] - x, 0)

    after = np.array(exchange(servers, reserve, least, most, cost, band, size))
    rows = [(size[v], {x: charged(v, x) for x in range(least[v], most[v] + 1)}) for v in range(5)]
    assert after @ size <= servers @ size + reserve and (after >= least).all()
    assert sum(map(charged, range(5), after)) == pytest.approx(
        cheapest(rows, servers @ size + reserve)[0]
    )


def test_a_large_replica_waits_until_enough_units_are_spare():
    pool = Allocation(10, {"large": 8}, large=0, small=3)
    assert pool.want(large=1, small=4) == {"large": 0, "small": 4}
    assert pool.want(small=1) == {"large": 1, "small": 2}


def test_tune_finds_the_fewest_units(command, recording):
    loads = {"a": 11, "b": 7, "c": 7}
    rows = [(DAY_ZERO + 60 * m, node, w) for m in range(24) for node, w in loads.items()]
    Path("in.toml").write_text("[nodes.b]\nsize = 2\n[nodes.c]\nsize = 8\n")
    fixed = "--cost overflow --utilization 1 --wake auto --demand window:1m --alpha 1 --beta 1"
    printed = command(
        *f"tune {recording(rows)} --config in.toml --capacity 4/1m --weight-field weight".split(),
        *f"{fixed} --max-unserved 0 --jobs 1 --out out.toml".split(),
    )
    written = tomllib.loads(Path("out.toml").read_text())
    assert (written["servers"], written["nodes"]["c"]["size"]) == (3 * 1 + 2 * 2 + 2 * 8, 8)
    assert "with 23 units" in printed.out and "GPUs started" in printed.out


@pytest.mark.parametrize(
    "tool",
    [
        lambda settings: paper.lower_bound(Fleet(settings)),
        lambda settings: paper.offline_optimum(settings, ["a"]),
        lambda settings: paper.phases(settings, ["a"]),
        lambda settings: paper.moves_adversary(settings, 9, 1),
        lambda settings: paper.combined_adversary(settings, 9, 1),
    ],
)
def test_the_papers_tools_refuse_sizes(tool):
    with pytest.raises(SettingsError, match="servers of one size"):
        tool(Settings(servers=4, nodes={"a": Node(size=2)}))


def test_offline_refuses_sizes(command, recording):
    Path("in.toml").write_text("servers = 4\n[nodes.a]\nsize = 2\n")
    words = "replay", recording(traffic(1)), "--config", "in.toml"
    assert "do not hold with sizes" in command(*words, "--offline", status=2).err
    assert "Combined cost" in command(*words).out

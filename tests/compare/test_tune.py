"""`tune`: the search on made-up outcomes, and the command on a recording."""

import json
import math
import tomllib
from fractions import Fraction
from pathlib import Path

import pytest

from steadyfleet import Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet.compare import Score
from steadyfleet_pipeline.cli import run
from steadyfleet_pipeline.cli.main import _Parser
from steadyfleet_pipeline.compare.tune.search import Goal, Search, frontier
from steadyfleet_pipeline.compare.tune.trials import Outcome, Part
from steadyfleet_pipeline.settings.config import load
from support.command import steadyfleet
from support.scoring import DAY_ZERO

DAY = 86_400_000
MONTH = Part(0, 0, 30 * DAY)
BASE = Settings(servers=40, capacity="10/1h")


def outcome(moves, unserved, worst=0.0):
    return Outcome(Score("steadyfleet", moves, unserved, 0, 0), "node", worst)


def landscape(candidates):
    """Weekly profiles serve best. β trades moves for unserved, and servers lower both shares."""
    found = []
    for each in candidates:
        rule = rule_of(each.applied_to(BASE))
        slack = float(rule.beta * rule.alpha**9)
        unserved = (2 if each.demand == "seasonal:7d" else 3) / each.servers + slack / 2000
        found.append(outcome(math.ceil(9000 / slack), unserved, 3 * unserved))
    return found


def search(goal, fixed=(), base=BASE):
    return Search(base, fixed, goal, MONTH, landscape)


def test_with_no_budget_moves_are_made_until_they_buy_next_to_nothing():
    pick = search(Goal()).settings(40)
    # The least is 5.05% at β = 1, and 3% more than that allows β up to 4.03.
    assert (pick.demand, rule_of(pick.applied_to(BASE)).beta) == ("seasonal:7d", 4)


@pytest.mark.parametrize("daily", [100, 7, Fraction(1, 3)])
def test_a_budget_is_nearly_used_up_and_never_passed(daily):
    pick = search(Goal(moves_per_ms=Fraction(daily) / DAY)).settings(40)
    assert 0.55 * 30 * daily < landscape([pick])[0].score.moves <= 30 * daily


@pytest.mark.parametrize("start", [3, 40, 500])
@pytest.mark.parametrize(
    ("goal", "servers"),
    [
        (Goal(unserved=0.0505), 40),
        (Goal(unserved=0.0505, node_unserved=0.0615), 100),
        (Goal(node_unserved=0.9), 7),
    ],
)
def test_the_smallest_pool_is_found_from_any_start(goal, servers, start):
    base = Settings(servers=start, capacity="10/1h")
    assert search(goal, base=base).pool(1, 1000).servers == servers


def test_a_budget_can_call_for_a_larger_pool():
    goal = Goal(Fraction(10, DAY), unserved=0.0505)
    pick = search(goal).pool(1, 1000)
    # 300 moves need β ≥ 30, which costs 1.5 points: 2 / k ≤ 3.55%.
    assert goal.met(landscape([pick])[0], MONTH)
    assert 57 <= pick.servers <= 66


def test_what_was_given_as_a_flag_is_not_searched():
    base = Settings(servers=40, capacity="10/1h", demand="decay:3h", alpha=2, beta=0.5)
    searcher = search(Goal(), ("demand", "beta"), base)
    assert searcher.settings(40) == searcher.given
    assert len(searcher.at(40)) == 1


def test_the_frontier_leaves_out_what_is_beaten_on_both():
    points = [(5, 0.3), (9, 0.1), (7, 0.3), (0, 0.5), (5, 0.4), (20, 0.1)]
    assert frontier({point: outcome(*point) for point in points}) == [(0, 0.5), (5, 0.3), (9, 0.1)]


def shifts(minutes=40, swap=10):
    """One node is sent 11 a minute and the other 3, and they swap now and then."""
    loads = {m: (11, 3) if m // swap % 2 else (3, 11) for m in range(minutes)}
    return [
        (DAY_ZERO + 60 * m + second, node, 1)
        for m in loads
        for second in range(0, 55, 5)
        for node, load in zip("ab", loads[m], strict=True)
        if second < 5 * load
    ]


def test_the_result_is_a_config_that_replay_and_run_take_as_it_is(command, recording, tmp_path):
    Path("own.py").write_text("def cost(x, y):\n    return y * y / (x + 1)\n")
    Path("given.toml").write_text(
        'topic = "gateway"\nbroker = "kafka:9092"\nbeta = 500\ncost = "own:cost"\n'
        '[nodes."a.b"]\nmax = 0\n'
    )
    words = [recording(shifts()), "--config", "given.toml", "--servers", 4, "--max-moves", "20/1h"]
    variables = {"STEADYFLEET_CAPACITY": "4/1m", "STEADYFLEET_SCHEMA_REGISTRY_AUTH": "me:hunter2"}
    words += ["--ignore-nodes", "x*", "--out", "tuned.toml", "--json"]
    result = json.loads(steadyfleet("tune", *words, env=variables, cwd=tmp_path).stdout)

    earlier, later = result["earlier"], result["later"]
    assert (earlier["from"], earlier["to"]) == ("2023-11-15T00:05:00.000Z", later["from"])
    assert later["from"] == "2023-11-15T00:28:00.000Z"
    assert 0 < earlier["moves"] <= 20 * 23 / 60
    within = [row["earlier"] for row in result["trade_off"] if row["earlier"]["moves"] <= 7]
    assert earlier["unserved"] == min(each["unserved"] for each in within)
    assert len(result["trade_off"]) > 1

    assert tomllib.loads(Path("tuned.toml").read_text()) == {
        "version": 1,
        "topic": "gateway",
        "broker": "kafka:9092",
        "cost": "own:cost",
        "capacity": "4/1m",
        "ignore-nodes": ["x*"],
        "nodes": {"a.b": {"max": 0}},
        **result["settings"],
    }
    words = ["replay", "requests.jsonl", "--config", "tuned.toml", "--warmup", "28m", "--json"]
    ours = json.loads(steadyfleet(*words, cwd=tmp_path).stdout)["policies"][0]
    assert ours == result["policies"][0]
    assert (ours["moves"], ours["unserved"]) == (later["moves"], later["unserved"])
    run.configure(parser := _Parser())
    config = load(parser.parse_args(["--config", "tuned.toml"]), {})
    assert config.given["beta"] == str(result["settings"]["beta"])


def test_the_later_part_has_no_say_in_the_size_of_the_pool(recording, tmp_path):
    rows = shifts(swap=99)
    rows = [
        (t, node, 3 * weight if t >= DAY_ZERO + 60 * 28 else weight) for t, node, weight in rows
    ]
    words = ["--capacity", "4/1m", "--max-unserved", "1%", "--demand", "decay:1m", "--alpha", 1]
    text = steadyfleet("tune", recording(rows), *words, cwd=tmp_path).stdout
    assert "Smallest pool found: --servers 4 --demand decay:1m --alpha 1" in text
    # 16 of 42 a minute are served.
    assert "On the later part it leaves 61.9% unserved (limit: 1.0%)" in text
    assert tomllib.loads((tmp_path / "steadyfleet.tuned.toml").read_text())["servers"] == 4


def test_a_limit_that_cannot_be_met_is_a_failure_that_names_the_node(recording, tmp_path):
    rows = sorted([*shifts(swap=99), (DAY_ZERO + 659, "rare", 1)])
    words = ["--capacity", "4/1m", "--max-node-unserved", "10%", "--demand", "decay:1m"]
    words += ["--alpha", 1, "--beta", 1]
    error = steadyfleet("tune", recording(rows), *words, cwd=tmp_path, status=1).stderr
    assert "unserved at 'rare' (limit: 10.0%)" in error
    assert "min = 1" in error
    assert not (tmp_path / "steadyfleet.tuned.toml").exists()


def test_one_of_several_fleets_is_tuned_in_its_own_table(recording, tmp_path):
    fleets = {"one": {"servers": 3, "match": "a"}, "two": {"servers": 9, "match": "b"}}
    (tmp_path / "f.toml").write_text(
        'capacity = "4/1m"\n'
        + "".join(
            f"[fleets.{n}]\nservers={f['servers']}\nmatch='{f['match']}'\n"
            for n, f in fleets.items()
        )
    )
    words = ["--config", "f.toml", "--fleet", "one", "--demand", "decay:1m", "--beta", 2, "--json"]
    result = json.loads(steadyfleet("tune", recording(shifts()), *words, cwd=tmp_path).stdout)
    saved = tomllib.loads((tmp_path / "steadyfleet.tuned.toml").read_text())
    assert result["later"]["unserved"] == 0
    fleets["one"] |= result["settings"]
    assert saved == {"version": 1, "capacity": "4/1m", "fleets": fleets}


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--servers", 2], 2, "needs a capacity"),
        (["--capacity", "4/1m"], 2, "--servers K is missing"),
        (["--max-moves", "50"], 2, "expected moves in a time, such as 50/1d"),
        (["--max-unserved", "5"], 2, "a share below 100%, such as 5% or 0.05"),
        (["--servers", 2, "--capacity", "4/1m", "--out", "requests.jsonl"], 2, "overwrite"),
        (["--servers", 2, "--capacity", "4/1h"], 1, "too short"),
        (["--servers", 2, "--capacity", "4/1m", "--warmup", "30m"], 1, "too short"),
    ],
)
def test_mistakes_are_explained(command, recording, words, status, message):
    assert message in command("tune", recording(shifts()), *words, status=status).err

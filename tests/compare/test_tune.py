"""`tune`: the search on made-up outcomes, and the command on a recording."""

import json
import math
import random
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from steadyfleet import Node, Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet.compare import Score
from steadyfleet_pipeline.cli import run
from steadyfleet_pipeline.cli.main import _CommandParser
from steadyfleet_pipeline.output.progress import MAX_LINES, progress_bar
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.tune.limits import TuningLimits, frontier
from steadyfleet_pipeline.tune.request_cache import RequestCache
from steadyfleet_pipeline.tune.search import SettingsSearch
from steadyfleet_pipeline.tune.sizing import PoolSizeRange, smallest_pool
from steadyfleet_pipeline.tune.trials import RecordingPart, TrialResult
from support.command import steadyfleet
from support.scoring import DAY_ZERO

DAY = 86_400_000
MONTH = RecordingPart(0, 0, 30 * DAY)
BASE = Settings(servers=40, capacity="10/1h")
SIZES = PoolSizeRange(least=1, peak=10, most=1000)
PLAIN = ["--cost", "shortfall", "--utilization", 1, "--wake", "auto"]
"""Flags that fix the settings that a test does not need searched."""


def trial_result(moves, unserved, worst=0.0, starved=0):
    score = Score("steadyfleet", moves, unserved, starved, 0)
    return TrialResult(score, "node", worst, unserved, starved)


def made_up_results(candidates):
    """Weekly profiles serve best. β trades moves for unserved, and servers lower both shares."""
    found = []
    for each in candidates:
        rule = rule_of(each.applied_to(BASE))
        slack = float(rule.beta * rule.alpha**9)
        unserved = (2 if each.demand == "seasonal:7d" else 3) / each.servers + slack / 2000
        found.append(trial_result(math.ceil(9000 / slack), unserved, 3 * unserved))
    return found


def search(limits, fixed=(), base=BASE):
    return SettingsSearch(base, fixed, limits, MONTH, made_up_results)


def scored_by(score, base=BASE):
    """Gives each candidate the result that `score` makes up from its rule."""
    return lambda candidates: [score(rule_of(each.applied_to(base))) for each in candidates]


def test_with_no_budget_moves_are_made_until_they_hardly_lower_the_loss():
    pick = search(TuningLimits()).settings(40)
    # The least is 5.05% at β = 1, and 3% more than that allows β up to 4.03. The default is 3.95.
    assert pick.demand == "seasonal:7d"
    assert rule_of(pick.applied_to(BASE)).beta == pytest.approx(10 * math.sqrt(40) / 16)


@pytest.mark.parametrize("seed", range(20))
def test_giving_up_hopeless_trials_changes_neither_the_pick_nor_the_frontier(seed):
    limits = TuningLimits()

    def outcome(candidate):
        rng = random.Random(f"{seed} {searcher._key(candidate)}")
        return trial_result(rng.randrange(9), rng.randrange(30) / 1000, starved=rng.randrange(3))

    def unless_hopeless(candidates):
        hopeless = limits.hopeless(searcher.tried.values())
        return [
            None if any(o.score.moves >= m and o.loss >= lost for m, lost in hopeless) else o
            for o in map(outcome, candidates)
        ]

    found = []
    for evaluate in (lambda candidates: list(map(outcome, candidates)), unless_hopeless):
        searcher = SettingsSearch(BASE, (), limits, MONTH, evaluate)
        found.append((searcher.settings(40), frontier(searcher.tried), len(searcher.tried)))
    assert found[0][:2] == found[1][:2] and found[0][2] > found[1][2]


def test_the_values_of_beta_are_centred_on_the_default():
    base = Settings(servers=400, capacity="1000/1h", beta=7)
    fixed = ("demand", "alpha", "cost", "utilization", "wake")
    searcher = SettingsSearch(
        base, fixed, TuningLimits(), MONTH, scored_by(lambda rule: trial_result(1, 0.1), base)
    )
    searcher.settings(400)
    betas = sorted(float(rule_of(each.applied_to(base)).beta) for each in searcher.at(400))
    # 1000 · √400 / 16 is 1,250. The 7 of the config file is only tried as it is.
    assert betas == [7, 19.5, 78.1, 312, 625, 1250, 2500, 5000, 20_000, 80_000]


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        ((), ("overflow", Fraction(7, 10), "always")),
        (("cost",), ("shortfall", Fraction(7, 10), "always")),
        (("utilization",), ("overflow", 1, "always")),
        (("wake",), ("overflow", Fraction(7, 10), "auto")),
    ],
)
def test_the_cost_utilization_and_waking_are_searched_unless_they_are_flags(fixed, expected):
    def score(rule):
        right = (rule.cost == "overflow") + (rule.utilization == Fraction(7, 10))
        return trial_result(10, 0.4 - 0.1 * (right + (rule.default.wake == "always")))

    pick = SettingsSearch(BASE, fixed, TuningLimits(), MONTH, scored_by(score)).settings(40)
    rule = rule_of(pick.applied_to(BASE))
    assert (rule.cost, rule.utilization, rule.default.wake) == expected


def test_a_cost_that_contradicts_a_setting_of_a_node_is_left_out():
    base = Settings(servers=40, capacity="10/1h", nodes={"ft-*": Node(utilization=0.5)})
    searcher = SettingsSearch(
        base, (), TuningLimits(), MONTH, scored_by(lambda rule: trial_result(1, 0.1), base)
    )
    searcher.settings(40)
    assert {each.cost for each in searcher.at(40)} == {None, "shortfall", "overflow"}


@pytest.mark.parametrize("limits", [TuningLimits(), TuningLimits(moves_per_ms=Fraction(100, DAY))])
def test_no_node_is_starved_for_a_small_gain(limits):
    tried = {
        "starves": trial_result(10, 0.020, starved=3),
        "nearly as good": trial_result(90, 0.022),
        "much worse": trial_result(5, 0.030),
    }
    assert limits.pick(tried, MONTH) == "nearly as good"
    del tried["nearly as good"]
    assert limits.pick(tried, MONTH) == "starves"


def test_of_two_results_with_equal_moves_the_one_that_loses_less_is_picked():
    tried = {"first": trial_result(4, 0.0063), "second": trial_result(4, 0.0056)}
    assert TuningLimits().pick(tried, MONTH) == "second"


def test_with_a_deadline_the_pick_is_on_missed_work():
    def queued(unserved, missed):
        score = Score("steadyfleet", 10, unserved, 0, 0, missed, 0, 1.0)
        return TrialResult(score, "node", unserved, missed, 0)

    tried = {"serves more": queued(0.01, 0.04), "misses less": queued(0.05, 0.02)}
    assert TuningLimits().pick(tried, MONTH) == "misses less"
    assert [TuningLimits(missed=0.03).met(each, MONTH) for each in tried.values()] == [False, True]
    assert not any(
        TuningLimits(unserved=0.03, missed=0.03).met(each, MONTH) for each in tried.values()
    )


@pytest.mark.parametrize("daily", [100, 7, Fraction(1, 3)])
def test_a_budget_is_nearly_used_up_and_never_passed(daily):
    pick = search(TuningLimits(moves_per_ms=Fraction(daily) / DAY)).settings(40)
    assert 0.55 * 30 * daily < made_up_results([pick])[0].score.moves <= 30 * daily


@pytest.mark.parametrize("start", [3, 40, 500])
@pytest.mark.parametrize(
    ("limits", "servers"),
    [
        (TuningLimits(unserved=0.0505), 40),
        (TuningLimits(unserved=0.0505, node_unserved=0.0615), 100),
        (TuningLimits(node_unserved=0.9), 7),
    ],
)
def test_the_smallest_pool_is_found_from_any_start(limits, servers, start):
    base = Settings(servers=start, capacity="10/1h")
    assert smallest_pool(search(limits, base=base), SIZES).servers == servers


def test_a_budget_can_call_for_a_larger_pool():
    limits = TuningLimits(Fraction(10, DAY), unserved=0.0505)
    pick = smallest_pool(search(limits), SIZES)
    # 300 moves need β ≥ 30, which costs 1.5 points: 2 / k ≤ 3.55%.
    assert limits.met(made_up_results([pick])[0], MONTH)
    assert 57 <= pick.servers <= 66


def pool_for(score, **more):
    searcher = SettingsSearch(
        BASE, (), TuningLimits(unserved=0.01), MONTH, scored_by(score), **more
    )
    return smallest_pool(searcher, SIZES), len(searcher.tried)


@pytest.mark.parametrize("unlucky", [{39}, {39, 38}, {39, 38, 37, 36, 27, 14}])
def test_sizes_that_fall_short_by_chance_do_not_hide_a_smaller_pool(unlucky):
    def score(rule):
        return trial_result(
            1, 0.005 if rule.servers >= 25 and rule.servers not in unlucky else 0.02
        )

    assert pool_for(score)[0].servers == 25


def test_beta_does_not_grow_with_the_pool_that_is_tried():
    # The default β passes 4.5 at 52 servers, before the 60 that are needed.
    pick, _ = pool_for(lambda rule: trial_result(1, 0.6 / rule.servers + 0.1 * (rule.beta > 4.5)))
    assert pick.servers == 60


def test_standing_servers_are_found_where_waking_needs_a_huge_pool():
    def score(rule):
        return trial_result(1, (0.34 if rule.node("any").min else 1.8) / rule.servers)

    pick, trials = pool_for(score, standing=("*",), one_each=22)
    assert (pick.servers, pick.standing) == (34, ("*",))
    assert trials < 70
    assert pool_for(score)[0].servers == 180


def test_what_was_given_as_a_flag_is_not_searched():
    base = Settings(servers=40, capacity="10/1h", demand="decay:3h", alpha=2, beta=0.5)
    searcher = search(TuningLimits(), ("demand", "beta", "cost", "utilization", "wake"), base)
    assert searcher.settings(40) == searcher.given
    assert len(searcher.at(40)) == 1


def test_the_frontier_leaves_out_what_is_beaten_on_both():
    points = [(5, 0.3), (9, 0.1), (7, 0.3), (0, 0.5), (5, 0.4), (20, 0.1)]
    assert frontier({point: trial_result(*point) for point in points}) == [
        (0, 0.5),
        (5, 0.3),
        (9, 0.1),
    ]


def test_the_peak_load_counts_each_nodes_capacity_and_the_least_weight(tmp_path):
    nodes, weights, times = [0, 1, 1, 0, 0], [6.0, 0.0, 5.0, 9.0, 900.0], [0, 9, 59, 60, 120]
    batch = Batch(
        ["big", "ft-1"], np.array(nodes), np.zeros(5), np.array(weights), 1000 * np.array(times)
    )
    requests = RequestCache.write(str(tmp_path / "requests"), [batch])
    own = {"ft-*": Node(capacity="2/1m")}
    rule = rule_of(Settings(servers=1, capacity="4/1m", min_weight=3, nodes=own))
    assert requests.peak_load(rule, before=120_000) == 6 / 4 + (3 + 5) / 2
    assert requests.first_seen(before=120_000) == {"big": 0, "ft-1": 9000}


def test_redirected_progress_is_a_bounded_number_of_plain_lines(capsys):
    with progress_bar("Searching", "{done} of {total}") as progress:
        for done in range(1, 101):
            progress(done, 100)
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["Searching...", *(f"Searching: {n} of 100" for n in range(10, 101, 10))]
    with progress_bar("Searching", "{done}") as progress:
        for done in range(1, 5000):
            progress(done, done + 1)
    assert len(capsys.readouterr().err.splitlines()) == MAX_LINES


def swapping_load(minutes=40, swap=10):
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
    words = [
        recording(swapping_load()),
        "--config",
        "given.toml",
        "--servers",
        4,
        "--max-moves",
        "20/1h",
    ]
    variables = {"STEADYFLEET_CAPACITY": "4/1m", "STEADYFLEET_SCHEMA_REGISTRY_AUTH": "me:hunter2"}
    words += ["--wake", "auto", "--ignore-nodes", "x*", "--out", "tuned.toml", "--json"]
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
    run.configure(parser := _CommandParser())
    config = load(parser.parse_args(["--config", "tuned.toml"]), {})
    assert config.given["beta"] == str(result["settings"]["beta"])


def test_the_later_part_does_not_affect_the_size_of_the_pool(recording, tmp_path):
    rows = swapping_load(swap=99)
    rows = [
        (t, node, 3 * weight if t >= DAY_ZERO + 60 * 28 else weight) for t, node, weight in rows
    ]
    words = ["--capacity", "4/1m", "--max-unserved", "1%", "--demand", "decay:1m", "--alpha", 1]
    text = steadyfleet("tune", recording(rows), *words, *PLAIN, cwd=tmp_path).stdout
    assert "Smallest pool found: --servers 4 --demand decay:1m --alpha 1" in text
    # 16 of 42 a minute are served.
    assert "On the later part it leaves 61.9% unserved (limit: 1.0%)" in text
    assert tomllib.loads((tmp_path / "steadyfleet.tuned.toml").read_text())["servers"] == 4


def test_a_limit_that_cannot_be_met_is_a_failure_that_names_the_node(recording, tmp_path):
    rows = sorted([*swapping_load(swap=99), (DAY_ZERO + 659, "rare", 1)])
    words = ["--capacity", "4/1m", "--max-node-unserved", "10%", "--demand", "decay:1m"]
    words += ["--alpha", 1, "--beta", 1, *PLAIN]
    error = steadyfleet("tune", recording(rows), *words, cwd=tmp_path, status=1).stderr
    assert "unserved at 'rare' (limit: 10.0%)" in error
    assert "min = 1" in error
    assert not (tmp_path / "steadyfleet.tuned.toml").exists()


def models(minutes=150):
    """Two busy models and eight quiet ones, with requests of about 2,000 tokens.

    A server does 60,000 a minute, so the busy ones keep 1.5 and 0.7 servers busy on average.
    """
    rng, rows = random.Random(0), []
    rates = {"chat": 45, "code": 21} | {f"ft-{n}": 0.3 / (n + 1) for n in range(8)}
    for node, rate in rates.items():
        second = 0.0
        while (second := second + 60 * rng.expovariate(rate)) < 60 * minutes:
            rows.append((round(DAY_ZERO + second, 3), node, rng.randint(500, 3500)))
    return sorted(rows)


@pytest.mark.parametrize(
    "limits",
    [
        ["--max-unserved", "1%", "--max-node-unserved", "5%"],
        pytest.param(["--deadline", "1m", "--max-missed", "0.01%"], marks=pytest.mark.slow),
    ],
)
def test_quiet_models_cost_no_more_than_a_standing_server_each(recording, tmp_path, limits):
    words = ["--capacity", "1000/1s", "--move-time", "4m", "--demand", "auto", "--alpha", 1]
    done = steadyfleet("tune", recording(models()), *words, *limits, "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    # Two or three servers for chat, one or two for code, and one for each quiet model.
    assert 11 <= result["settings"]["servers"] <= 13
    assert result["earlier"]["starved"] == result["later"]["starved"] == 0
    assert "Searching: 9 of about 90 trials" in done.stderr
    replay = ["replay", "requests.jsonl", "--config", "steadyfleet.tuned.toml", "--json"]
    placement = json.loads(steadyfleet(*replay, cwd=tmp_path).stdout)["placement"]
    assert len(placement) == 10


def test_a_pool_is_sized_on_missed_work_from_sums_and_a_pattern(recording, tmp_path):
    # Each row sums the minute before it. `a` needs 3 servers, and `ft-1`, raised to 3, needs 2.
    rows = [
        (DAY_ZERO + 60 * minute, node, weight)
        for minute in range(1, 41)
        for node, weight in (("a", 11), ("ft-1", 1))
    ]
    (tmp_path / "given.toml").write_text('[nodes."ft-*"]\ncapacity = "2/1m"\ndeadline = "90s"\n')
    words = ["--config", "given.toml", "--capacity", "4/1m", "--row-span", "1m", "--min-weight", 3]
    words += ["--deadline", "1m", "--max-missed", "1%", "--demand", "decay:1m", "--alpha", 1]
    text = steadyfleet("tune", recording(rows), *words, "--beta", 1, *PLAIN, cwd=tmp_path).stdout
    assert "from 2023-11-15T00:06:00.000Z to 2023-11-15T00:29:00.000Z" in text
    assert "Moves against missed work, with 5 servers" in text
    heads = next(line for line in text.splitlines() if "Moves/day" in line)
    assert [heads.count(head) for head in ("Missed", "Mean wait", "Nodes missing most")] == [2] * 3
    assert all(f"\n  {rival}" in text for rival in ("keda", "lru", "hpa", "kpa"))

    saved = tomllib.loads((tmp_path / "steadyfleet.tuned.toml").read_text())
    assert saved["nodes"] == {"ft-*": {"capacity": "2/1m", "deadline": "90s"}}
    assert [saved[key] for key in ("row-span", "min-weight", "deadline")] == ["1m", "3", "1m"]
    assert "max-missed" not in saved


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
    words += PLAIN
    result = json.loads(
        steadyfleet("tune", recording(swapping_load()), *words, cwd=tmp_path).stdout
    )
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
        (["--capacity", "4/1m", "--max-missed", "1%"], 2, "no deadline is set. Add one"),
        (["--max-unserved", "5"], 2, "a share below 100%, such as 5% or 0.05"),
        (["--servers", 2, "--capacity", "4/1m", "--out", "requests.jsonl"], 2, "overwrite"),
        (["--servers", 2, "--capacity", "4/1h"], 1, "too short"),
        (["--servers", 2, "--capacity", "4/1m", "--warmup", "30m"], 1, "too short"),
    ],
)
def test_mistakes_are_explained(command, recording, words, status, message):
    assert message in command("tune", recording(swapping_load()), *words, status=status).err

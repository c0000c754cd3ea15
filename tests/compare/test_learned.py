"""`replay --compare` and `tune` where the capacity is `auto`."""

import json
import tomllib
from pathlib import Path

import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet.compare import Comparison
from steadyfleet.internal import DetailedComparison, Learned, learned_by
from support.scoring import DAY_ZERO, Scripted, columns

AUTO = ["--servers", 3, "--capacity", "auto"]
# Each second, a is sent 3 and b 1.
ROWS = [(DAY_ZERO + s, node, w) for s in range(0, 1200, 5) for node, w in (("a", 15), ("b", 5))]


def observations():
    """One replica of a is full at 2 a second. That of b serves 1 a second, and has room."""
    for second in range(15, 1200, 15):
        time = (DAY_ZERO + second) * 1000
        yield "a", time, {"ready": 1, "waiting": 9, "running": 4, "served": 30, "finished": 6}
        yield "b", time, {"ready": 1, "running": 1, "served": 15, "finished": 3}


def test_every_policy_is_scored_with_what_a_fleet_has_learned():
    settings = Settings(servers=3, capacity="auto", nodes={"b": Node(capacity="30/1m")})
    observed = Fleet(settings)
    observed.feed(*columns(ROWS[:2]))
    for node, time, counts in observations():
        observed.observe(node, time, **counts)
    learned = learned_by(observed, "ab")
    assert learned["a"][:2] == (pytest.approx(2 / 1000), "measured")

    script = Scripted([(DAY_ZERO, "a", 1), (DAY_ZERO, "b", 1), (DAY_ZERO, "unasked", 1)])
    comparison = DetailedComparison(settings, [script, "hpa", "keda", "dead-band"], "10m")
    comparison.use_learned(learned)
    comparison.feed(*columns(ROWS))
    found = {score.name: score.unserved for score in comparison.finish()}
    # b keeps its given half a request a second. The best is two replicas for a and one for b.
    assert found["scripted"] == pytest.approx((1 + 0.5) / 4)
    assert found["best-fixed"] == pytest.approx(0.5 / 4)


def test_a_learned_start_time_is_charged():
    script = Scripted([(DAY_ZERO, "a", 3)])
    comparison = DetailedComparison(Settings(servers=3, capacity="auto"), [script])
    comparison.use_learned({"a": Learned(1 / 1000, "measured", 120_000)})
    comparison.feed(*columns(ROWS[::2]))
    assert comparison.finish()[-1].unserved == pytest.approx(120 / 1200)


def test_the_library_says_where_to_find_a_capacity():
    with pytest.raises(SettingsError, match="Give the rates that a fleet has learned"):
        Comparison(Settings(servers=3, capacity="4/1m", nodes={"a": Node(capacity="auto")}))


def test_with_no_observation_the_scores_are_said_to_rest_on_a_guess(command, recording):
    words = "replay", recording(ROWS), *AUTO, "--report", "report.html", "--json"
    printed = command(*words)
    assert "rest on a guess" in printed.err and "second replay" in printed.err
    assert "rest on a guess" in Path("report.html").read_text()
    found = {policy["name"]: policy for policy in json.loads(printed.out)["policies"]}
    assert found["steadyfleet"]["moves"] >= 3 and "hpa" in found


def test_a_recording_that_is_too_short_to_learn_from_gets_no_score(command, recording):
    error = command("replay", recording(ROWS[:4]), *AUTO, "--compare", status=1).err
    assert "too short to learn a capacity" in error


def test_tune_keeps_the_capacity_auto_and_sizes_no_pool_from_a_guess(command, recording):
    fixed = "--cost=shortfall", "--utilization=1", "--wake=auto", "--demand=auto", "--jobs=1"
    words = "tune", recording(ROWS), *AUTO, *fixed, "--out", "out.toml"
    assert "rest on a guess" in command(*words).err
    assert tomllib.loads(Path("out.toml").read_text())["capacity"] == "auto"
    assert "such as --capacity 4/1s" in command(*words, "--max-unserved", "1%", status=1).err


@pytest.fixture
def observed_log(recording):
    path = Path(recording(ROWS))
    records = [json.loads(line) for line in path.read_text().splitlines()]
    records += (
        {"steadyfleet": 1, "observed": node, "time": time // 1000, **counts}
        for node, time, counts in observations()
    )
    records.sort(key=lambda record: record["time"])
    path.write_text("".join(json.dumps(r | {"time": 1000 * r["time"]}) + "\n" for r in records))
    return path.name


def test_a_replay_scores_with_what_its_observations_show(command, observed_log):
    Path("counts").write_text(f"time,node,replicas\n{DAY_ZERO},a,1\n{DAY_ZERO},b,1\n")
    printed = command("replay", observed_log, *AUTO, "--actual", "counts", "--json")
    assert "a 2/1s (measured)" in printed.err and "guess" not in printed.err
    found = {policy["name"]: policy["unserved"] for policy in json.loads(printed.out)["policies"]}
    assert (found["recorded"], found["best-fixed"]) == pytest.approx((1 / 4, 0))


def test_a_given_capacity_that_the_observations_contradict_gets_a_remark(command, observed_log):
    text = command("replay", observed_log, "--servers", 3, "--capacity", "4/1s", "--compare").out
    assert "the recording shows others: a 2/1s (measured)." in text


def test_tune_sizes_the_pool_with_the_learned_capacities(command, observed_log):
    fixed = "--cost=overflow", "--utilization=1", "--wake=auto", "--demand=window:1m", "--beta=10"
    words = "tune", observed_log, "--capacity=auto", *fixed, "--alpha=1", "--jobs=1", "--json"
    found = json.loads(command(*words, "--max-unserved", "1%").out)
    assert found["settings"]["servers"] == 3


def test_observations_alone_are_scored_on_what_was_served_or_failed(command):
    counts = {"ready": 1, "running": 4, "served": 30, "finished": 6, "failed": 2}
    records = (
        {"steadyfleet": 1, "observed": "a", "time": 1000 * (DAY_ZERO + second), **counts}
        for second in range(0, 600, 15)
    )
    Path("seen.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    Path("counts").write_text(f"time,node,replicas\n{DAY_ZERO},a,1\n")
    words = "--servers", 1, "--capacity", "1/1s", "--actual", "counts", "--json"
    printed = command("replay", "seen.jsonl", *words)
    found = {policy["name"]: policy["unserved"] for policy in json.loads(printed.out)["policies"]}
    # A quarter really failed. The given capacity, with a warm start, does 15 of each 40.
    assert (found["recorded"], found["never-move"]) == pytest.approx((2 / 8, 25 / 40))
    assert "only observations" in printed.err

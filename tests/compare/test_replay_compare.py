"""`replay --compare`, with `--warmup`, `--policy` and `--actual`."""

import json
import re
from pathlib import Path

import pytest

from steadyfleet_pipeline.output.units import unit_of
from support.scoring import DAY_ZERO, traffic
from support.traces import ROOT, trace

FLEET = ["--servers", 2, "--capacity", "4/1m"]
EVERY = ["steadyfleet", "never-move", "best-fixed", "periodic", "dead-band", "hpa", "kpa"]
EVERY += ["keda", "lru", "clairvoyant"]
STEADY = [(DAY_ZERO + 60 * m, node, w) for m in range(4) for node, w in (("a", 8), ("b", 2))]


def policies(printed):
    return {policy["name"]: policy for policy in json.loads(printed.out)["policies"]}


def test_the_summary_gains_the_policies_and_is_otherwise_the_same(command, recording):
    words = ["replay", recording(traffic(0)), *FLEET, "--json"]
    plain, compared = json.loads(command(*words).out), json.loads(command(*words, "--compare").out)
    found = compared.pop("policies")
    assert compared == plain
    assert [policy["name"] for policy in found] == EVERY
    assert all(list(p) == ["name", "moves", "unserved", "starved", "worst_gap"] for p in found)
    assert found[0]["moves"] == plain["moves"] > 2


def test_the_text_has_the_table_and_the_verdict(command, recording):
    text = command("replay", recording(STEADY), *FLEET, "--warmup", "2m").out
    assert "Policies, from 2023-11-15T00:02:00.000Z to 2023-11-15T00:03:00.000Z" in text
    assert re.search(r"best-fixed \* +0 +20\.0% +1 ", text)
    assert "it left 20.0% of the weight unserved against 20.0%, and started 0 replicas" in text


def test_with_a_deadline_every_policy_has_the_queue_score(command, recording):
    Path("counts").write_text(f"time,node,replicas\n{DAY_ZERO},a,2\n")
    words = ["replay", recording(STEADY), *FLEET, "--deadline", "1m", "--actual", "counts"]
    found = policies(command(*words, "--json"))
    assert list(found) == [*EVERY, "recorded"]
    assert all(list(p)[-3:] == ["missed", "missed_nodes", "mean_wait"] for p in found.values())
    # Two servers do the 8 at a in a mean of 30 s, and the 2 at b are dropped after 60 s.
    recorded = [found["recorded"][key] for key in ("missed", "missed_nodes", "mean_wait")]
    assert recorded == pytest.approx([0.2, 1, (8 * 30 + 2 * 60) / 10])
    text = command(*words).out
    assert re.search(r"Missed +Mean wait +Nodes missing most +Unserved +Worst gap", text)
    assert re.search(r"recorded .* 20\.0% +36\.0 s +1 ", text)
    assert "(recorded) missed the deadline for 20.0% of the weight, and started 0 replicas" in text


def test_work_that_has_no_deadline_is_said_to_be_left_out(command, recording):
    Path("fleet.toml").write_text('[nodes."b*"]\ndeadline = "1m"\n')
    text = command("replay", recording(STEADY), *FLEET, "--compare", "--config", "fleet.toml").out
    assert "leave out 1 node with no deadline, and so 80.0% of the work." in text


@pytest.mark.parametrize("deadline", [[], ["--deadline", "1m"]])
def test_the_verdict_names_the_busiest_starved_nodes(command, recording, deadline):
    rows = [(DAY_ZERO, f"m{n}", 10 + n) for n in range(7)] + [(DAY_ZERO, "failing", 0)]
    words = ["--servers", 1, "--capacity", "1/1m", "--compare", *deadline]
    text = command("replay", recording(rows), *words).out
    assert "steadyfleet starved 8 models" in text
    assert "m6, m5, m4, m3, m2 and 3 more." in text


@pytest.mark.parametrize(
    ("fields", "unit"),
    [
        ("usage.input_tokens + 4*usage.outputTokens", "tokens"),
        ("requests", "requests"),
        ("num_calls", "requests"),
        ("http_requests_total", "requests"),
        ("request_bytes", "weight"),
        ("2*requests", "weight"),
        ("tokens + bytes", "weight"),
        ("gpus", "weight"),
    ],
)
def test_the_unit_follows_the_weight_fields(fields, unit):
    assert unit_of(fields) == unit


@pytest.mark.parametrize(
    ("words", "unit"),
    [
        ([], "requests"),
        (["--weight-field", "tokens"], "tokens"),
        (["--min-weight", 3], "the weight"),
    ],
)
def test_the_verdict_says_what_it_counts(command, words, unit):
    Path("log.csv").write_text(f"time,node,tokens\n{DAY_ZERO},a,7\n")
    assert f" of {unit} unserved" in command("replay", "log.csv", *FLEET, "--compare", *words).out


def test_the_documented_policy_runs_from_the_command_line(command, recording):
    source = re.search(
        r"```python\n(# busiest.py.*?)```", (ROOT / "docs/comparison.md").read_text(), re.S
    )
    Path("busiest.py").write_text(source[1])
    words = ["--policy", "busiest:Busiest", "--policy", "hpa:5m@0.5", "--policy", "hpa"]
    found = policies(command("replay", recording(STEADY), *FLEET, *words, "--json"))
    assert list(found) == [*EVERY, "busiest", "hpa:5m@0.5"]
    # Nothing is placed in the first minute, and then a server at each node: 10 + 3 · 4 of 40.
    assert (found["busiest"]["moves"], found["busiest"]["unserved"]) == (2, 22 / 40)


def test_a_failing_policy_is_reported_with_its_line(command, recording):
    Path("failing.py").write_text(
        "from steadyfleet.compare import Policy\n"
        "class Failing(Policy):\n"
        "    def decide(self, period, servers):\n"
        "        yield 1 / 0\n"
    )
    error = command(
        "replay", recording(STEADY), *FLEET, "--policy", "failing:Failing", status=1
    ).err
    assert "failing.py:4: the policy 'failing:Failing' raised ZeroDivisionError" in error


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--servers", 2, "--compare"], 2, "needs a capacity"),
        ([*FLEET, "--warmup", "soon"], 2, "warmup: expected a time such as 7d, not 'soon'"),
        ([*FLEET, "--warmup", "1d"], 1, "the warm-up is longer than the recording"),
        ([*FLEET, "--policy", "deadband"], 2, "Did you mean dead-band?"),
        ([*FLEET, "--policy", "hpa:often"], 2, "Write hpa:5m or hpa:5m@0.5"),
        ([*FLEET, "--policy", "absent:Mine"], 2, "cannot load the policy absent:Mine"),
        ([*FLEET, "--policy", "builtins:dict"], 2, "derive it from steadyfleet.compare.Policy"),
        ([*FLEET, "--demand", "permanent", "--time-field", "none", "--compare"], 1, "no request"),
        ([*FLEET, "--report", "absent/r.html"], 2, "there is no folder absent"),
        ([*FLEET, "--report", "requests.jsonl"], 2, "would overwrite an input"),
        ([*FLEET, "--actual", "absent.csv"], 1, "absent.csv"),
    ],
)
def test_mistakes_are_explained(command, recording, words, status, message):
    assert message in command("replay", recording(STEADY), *words, status=status).err


COUNTS = """\
time,node,replicas
2023-11-15T00:00:10Z,a,1
2023-11-15T00:00:10Z,b,1
2023-11-15T00:01:30Z,a,2
2023-11-15T00:02:00Z,a,2
2023-11-15T00:03:00Z,b,0
2023-11-15T09:00:00Z,b,7
"""


@pytest.fixture
def replay_counts(command, recording):
    def run(counts, *words, status=0):
        Path("counts").write_text(counts)
        words = ["replay", recording(STEADY), *FLEET, "--actual", "counts", *words]
        return command(*words, status=status)

    return run


@pytest.mark.parametrize(("move_time", "short"), [("0", 4 + 2 + 2), ("45s", 4 + 4 + 1 + 2)])
def test_recorded_counts_are_scored_like_any_policy(replay_counts, move_time, short):
    recorded = policies(replay_counts(COUNTS, "--move-time", move_time, "--json"))["recorded"]
    assert (recorded["moves"], recorded["unserved"]) == (1, short / 40)


def test_with_recorded_counts_every_policy_starts_with_those_replicas_ready(command, recording):
    rows = [(DAY_ZERO + 60 * m, node, 2) for m in range(6) for node in "ab"]
    earlier = [(-900, "a", 2), (-900, "b", 0), (-30, "a", 1), (-30, "b", 1)]
    lines = (f"{DAY_ZERO + second},{node},{count}\n" for second, node, count in earlier)
    Path("counts").write_text("time,node,replicas\n" + "".join(lines))
    words = recording(rows), *FLEET, "--move-time", "2m", "--actual", "counts", "--json"
    printed = command("replay", *words)
    assert {(p["moves"], p["unserved"]) for p in policies(printed).values()} == {(0, 0)}
    summary = json.loads(printed.out)
    assert (summary["moves"], summary["placement"]) == (0, {"a": 1, "b": 1})
    # A learned capacity takes a second replay, which must start from those replicas too.
    learned = policies(command("replay", *words, "--capacity", "auto"))
    assert {(p["moves"], p["unserved"]) for p in learned.values()} == {(0, 0)}


def test_of_recorded_counts_beyond_the_pool_the_others_start_with_the_largest_cut(replay_counts):
    printed = replay_counts(f"time,node,replicas\n{DAY_ZERO},a,9\n{DAY_ZERO},b,1\n", "--json")
    found = policies(printed)
    assert (found["recorded"]["unserved"], found["never-move"]["unserved"]) == (0, 16 / 40)


@pytest.mark.parametrize(("warmup", "failed"), [("0", 3 / 16), ("2m", 1 / 8)])
@pytest.mark.parametrize("deadline", [[], ["--deadline", "1m"]])
def test_real_failures_are_the_loss_of_what_really_ran(command, warmup, failed, deadline):
    statuses = {0: 503, 5: 504, 9: 429, 10: 401}
    lines = [f"{DAY_ZERO + 14 * n},a,{statuses.get(n, 200)}\n" for n in range(18) if n != 1]
    Path("log.csv").write_text("time,node,status\n" + "".join(lines))
    Path("counts").write_text(f"time,node,replicas\n{DAY_ZERO},a,2\n")
    words = "replay", "log.csv", *FLEET, "--actual", "counts", "--warmup", warmup, *deadline
    printed = command(*words, "--json")
    found = policies(printed)
    # The same two replicas would have served all of it. The 401 is no demand.
    assert found["never-move"]["unserved"] == 0
    assert found["recorded"]["unserved"] == found["recorded"].get("missed", failed) == failed
    assert "the requests that failed in the log" in printed.err


def test_recorded_counts_may_come_in_any_order_and_under_other_names(replay_counts):
    rows = [line.split(",") for line in reversed(COUNTS.splitlines()[1:])]
    lines = (json.dumps({"at": t, "labels": {"app": n}, "value": c}) for t, n, c in rows)
    printed = replay_counts("\n".join(lines), "--actual-fields", "at,labels.app,value", "--json")
    assert policies(printed)["recorded"]["unserved"] == 8 / 40


def test_counts_that_do_not_match_the_requests_get_a_remark(replay_counts):
    counts = "time,node,replicas\n2023-11-15T00:02:00Z,a,5\n2023-11-15T00:02:00Z,B,0\n"
    text = replay_counts(counts).out
    assert replay_counts(counts, "--json").err.splitlines()[1:] == text.splitlines()[-5:]
    assert "counts has counts for 1 node that had no requests, such as 'B'" in text
    assert "counts has no counts for 1 of the nodes, such as 'b'" in text
    assert "counts begins at 2023-11-15T00:02:00.000Z" in text
    assert "recorded used up to 5 servers, and the others 2" in text
    assert "(recorded) left 20.0% of the weight unserved, and started 0 replicas" in text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicas", "pods", r"no 'replicas' field .*--actual-fields"),
        (",a,2", ",a,1.5", r"line 4: 1\.5 is not a whole number"),
        (",b,7", ",b,6.5", r"line 7: 6\.5 is not a whole number"),
        (",b,0", ",b,-1", r"line 6: the count -1 is negative"),
        (",b,0", ",b,", r"line 6: the field 'replicas' is empty"),
        ("2023-11-15T00:03:00Z", "later", r"line 6: .* is not a time"),
        ("2023", "2024", r"begin at 2024.* after the last request"),
        ("Z,", "Z,prod-", r"such as 'prod-a', are not those of the requests, such as 'a'"),
    ],
)
def test_counts_that_would_be_misread_are_refused(replay_counts, old, new, message):
    error = replay_counts(COUNTS.replace(old, new), status=1).err
    assert re.search(message, error)
    assert not re.search("weight|inflight|--node-field", error)


def test_on_wikipedias_day_the_defaults_beat_never_moving(command):
    fields = ["--node-field", "channel", "--time-field", "timestamp"]
    fleet = ["--servers", 20, "--capacity", "15/10m", "--warmup", "2h"]
    source = trace("wikipedia-edits.jsonl.gz")
    found = policies(command("replay", source, *fields, *fleet, "--json"))
    assert found["clairvoyant"]["unserved"] < found["steadyfleet"]["unserved"]
    assert found["steadyfleet"]["unserved"] < found["never-move"]["unserved"]
    assert found["steadyfleet"]["moves"] < found["hpa"]["moves"]


@pytest.mark.slow
def test_on_the_bike_share_year_no_autoscaler_wins_on_both_counts(command):
    fields = ["--node-field", "station", "--time-field", "start_time"]
    fleet = ["--servers", 40, "--capacity", "4/1h", "--warmup", "6w"]
    rivals = [f"--policy={kind}:{hours}h" for kind in ("hpa", "kpa") for hours in (4, 16, 64)]
    source = trace("bikeshare-2014.csv.gz")
    found = policies(command("replay", source, *fields, *fleet, *rivals, "--json"))
    ours = found["steadyfleet"]
    assert ours["unserved"] < found["best-fixed"]["unserved"]
    for rival in (found[name] for name in found if name[:3] in ("hpa", "kpa")):
        assert ours["unserved"] < rival["unserved"] or ours["moves"] < rival["moves"]


@pytest.mark.slow
def test_on_two_weeks_of_llm_traffic_the_defaults_beat_the_hpa_on_both_counts(command):
    fields = ["--node-field", "client", "--weight-field", "requests", "--row-span", "10m"]
    fleet = ["--servers", 400, "--capacity", "10000/10m", "--move-time", "5m", "--warmup", "2d"]
    found = policies(command("replay", trace("servegen-llm.csv.gz"), *fields, *fleet, "--json"))
    ours, hpa = found["steadyfleet"], found["hpa"]
    assert ours["unserved"] < hpa["unserved"] and ours["moves"] < hpa["moves"]


@pytest.mark.slow
def test_with_a_deadline_no_channel_of_wikipedia_starves(command):
    fields = ["--node-field", "channel", "--time-field", "timestamp", "--compare"]
    fleet = ["--servers", 24, "--capacity", "3/1m", "--move-time", "30s", "--deadline", "2m"]
    source = trace("wikipedia-edits.jsonl.gz")
    ours = policies(command("replay", source, *fields, *fleet, "--json"))["steadyfleet"]
    assert ours["missed"] <= 0.003 and ours["missed_nodes"] == 0

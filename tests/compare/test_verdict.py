"""The verdict says who won and at what price, and agrees with the tables."""

import re
from pathlib import Path

import pytest

from steadyfleet.compare import Score
from steadyfleet_pipeline.report.verdict import verdict
from support.report_page import read_page, table_rows
from support.scoring import DAY_ZERO, traffic
from support.traces import DATA, trace

SIMULATED = "The rivals are simulated, as is steadyfleet, on the same requests and the same pool."


def scores(*rows):
    others = ("never-move", 0, 0.9), ("best-fixed", 0, 0.8), ("clairvoyant", 1, 0)
    given = {row[0] for row in rows}
    return [Score(*row, 0, 0) for row in (*rows, *(row for row in others if row[0] not in given))]


@pytest.mark.parametrize(
    ("rival", "who", "figures"),
    [
        ((11, 0.3), "steadyfleet beat the best rival, lru", "20.0% 30.0% 10 11"),
        ((10, 0.3), "steadyfleet beat the best rival, lru", "20.0% 30.0% 10 10"),
        ((11, 0.1999), "steadyfleet beat the best rival, lru", "20.0% 20.0% 10 11"),
        ((10, 0.2001), "steadyfleet tied with the best rival, lru", "20.0% 20.0% 10 10"),
        ((9, 0.2001), "The best rival, lru, beat steadyfleet", "20.0% 20.0% 9 10"),
        ((10, 0.1), "The best rival, lru, beat steadyfleet", "10.0% 20.0% 10 10"),
        (
            (9, 0.3),
            "steadyfleet served more than the best rival, lru, but started more replicas",
            "20.0% 30.0% 10 9",
        ),
        (
            (11, 0.00001),
            "The best rival, lru, served more than steadyfleet, but started more replicas",
            "<0.01% 20.0% 11 10",
        ),
    ],
)
def test_the_first_sentence_says_who_won_and_at_what_price(rival, who, figures):
    rest = "it left {} of requests unserved against {}, and started {} replicas against {}."
    thrifty = (
        "Of the rivals that started no more replicas than steadyfleet, the best was hpa (50.0%,"
        " 1 replica)."
    )
    assert verdict(scores(("steadyfleet", 10, 0.2), ("hpa", 1, 0.5), ("lru", *rival))) == [
        f"{who}: {rest.format(*figures.split())}",
        *[thrifty] * (rival[0] > 10),
        SIMULATED,
    ]


def test_every_policy_that_did_better_is_named():
    rows = [("steadyfleet", 10, 0.2), ("best-fixed", 0, 0.15), ("hpa", 99, 0.1), ("kpa", 9, 0.19)]
    first, *rest = verdict(scores(*rows, ("keda", 98, 0.1001), ("recorded", 1, 0.25)))
    assert first.startswith("The best rival, keda, served more")
    assert rest == [
        "What you really ran (recorded) left 25.0% of requests unserved, and started 1 replica.",
        "steadyfleet was beaten by kpa (19.0%, 9 replicas).",
        "hpa (10.0%, 99 replicas) served more than steadyfleet too, but started more replicas.",
        "One fixed placement, had it been known in advance, would have left 15.0% of requests"
        " unserved.",
        SIMULATED.replace("rivals", "rivals other than recorded"),
    ]


def test_further_winners_are_listed_from_the_best():
    rows = [("steadyfleet", 10, 0.2), ("hpa", 9, 0.1), ("kpa", 10, 0.19), ("lru", 8, 0.15)]
    assert verdict(scores(*rows))[1] == (
        "steadyfleet was also beaten by lru (15.0%, 8 replicas) and kpa (19.0%, 10 replicas)."
    )


def test_starved_models_are_counted_for_both_sides():
    found, where = scores(("steadyfleet", 10, 0.2), ("lru", 9, 0.3)), "where most of the work"
    assert verdict(found, starved=["a"])[1] == (
        f"steadyfleet starved 1 model, {where} went unserved: a. lru starved none."
    )
    assert verdict(found, starved_by_rival=2)[1] == (
        f"lru starved 2 models, {where} went unserved. steadyfleet starved none."
    )


@pytest.mark.parametrize(
    ("flags", "remark"),
    [
        ("", "A start takes no time"),
        ("--move-time 1m", "they lose work in the first 1m"),
        ("--move-time 30s", None),
        ("--move-time 1m --warmup 2m", None),
        ("--move-time 1m --placement a=1", None),
    ],
)
def test_free_starts_and_an_empty_pool_are_named_under_the_verdict(
    command, recording, flags, remark
):
    rows = [(DAY_ZERO + 60 * minute, "a", 4) for minute in range(61)]
    words = "--servers", 2, "--capacity", "4/1m", "--report", "r.html"
    command("replay", recording(rows), *words, *flags.split())
    shown = read_page("r.html").select_one("h1 + .remarks")
    assert remark in shown.text if remark else shown is None


def test_a_lead_that_rounding_hides_is_left_out():
    assert len(verdict(scores(("steadyfleet", 10, 0.0234), ("best-fixed", 0, 0.0231)))) == 2


def test_with_a_deadline_and_sizes_it_goes_by_missed_work_and_gpus():
    rows = [("steadyfleet", 10, 0.1, 0.02, 12), ("best-fixed", 0, 0.05, 0.3, 0)]
    rows += [("lru", 9, 0.4, 0.01, 40), ("hpa", 9, 0.01, 0.03, 9)]
    found = [
        Score(name, n, short, 0, 0, missed, 0, 1, gpus) for name, n, short, missed, gpus in rows
    ]
    assert verdict(found, "tokens")[0] == (
        "The best rival, lru, served more than steadyfleet, but started more GPUs: it missed the"
        " deadline for 1.0% of tokens against 2.0%, and started 40 GPUs against 12."
    )


def test_the_page_prices_the_starts_in_gpu_hours(command, recording):
    rows = [(DAY_ZERO + 60 * minute, node, 4) for minute in range(60) for node in "ab"]
    words = "--servers", 2, "--capacity", "4/1m", "--move-time", "15m", "--report", "r.html"
    command("replay", recording(rows), *words)
    assert "steadyfleet's starts took 0.5 GPU-hours" in read_page("r.html").header.text


HEADLINE = re.compile(
    r"(?:steadyfleet (?P<we>beat|tied with|served more than) the best rival, (?P<loser>\S+?)"
    r"|The best rival, (?P<winner>\S+), (?P<they>beat|served more than) steadyfleet)"
    r"(?P<price>, but started more \w+)?: it (?P<how>left|missed the deadline for) (?P<lost>\S+) of"
    r" .+ against (?P<other_lost>\S+), and started (?P<starts>\S+) (?P<what>replica|GPU)s? against"
    r" (?P<other_starts>\S+)\."
)


def assert_the_first_sentence_agrees_with_the_tables(path):
    page = read_page(path)
    said, rows = HEADLINE.fullmatch(page.h1.text), table_rows(page, "policies")
    loss = "Missed" if "Missed" in rows[0] else "Unserved"
    starts = "GPUs started" if "GPUs started" in rows[0] else "Replicas started"
    assert (said["how"] == "left") == (loss == "Unserved")
    assert starts.lower().startswith(said["what"].lower())
    cells = {row["Policy"]: (row[loss], row[starts]) for row in rows}
    rival = said["loser"] or said["winner"]
    first, second = ("steadyfleet", rival) if said["we"] else (rival, "steadyfleet")
    assert cells[first] == said.group("lost", "starts")
    assert cells[second] == said.group("other_lost", "other_starts")

    numbers = {
        name: (float(lost.replace("<0.01", "0.001")[:-1]), int(count.replace(",", "")))
        for name, (lost, count) in cells.items()
    }
    can_run = numbers.keys() - {"steadyfleet", "best-fixed", "clairvoyant"}
    assert numbers[rival] == min(numbers[name] for name in can_run)
    (lost, count), (other_lost, other_count) = numbers[first], numbers[second]
    assert {
        "tied with": (lost, count) == (other_lost, other_count),
        "beat": lost <= other_lost and count <= other_count and numbers[first] != numbers[second],
        "served more than": lost < other_lost and count > other_count,
    }[said["we"] or said["they"]]
    assert bool(said["price"]) == (count > other_count)

    starved = re.search(r"steadyfleet starved ([\d,]+)", page.header.text)
    assert (starved[1] if starved else "0") == rows[0]["Models starved"]
    listed = table_rows(page, "starved")
    assert len(listed) == min(15, int(rows[0]["Models starved"].replace(",", "")))
    assert list(table_rows(page, "by-policy")[0]).count(rival) == 1


@pytest.mark.parametrize("config", ["", 'deadline = "1m"', "[nodes.a]\nsize = 2"])
def test_the_first_sentence_agrees_with_the_tables(command, recording, config):
    Path("in.toml").write_text(config)
    words = "--servers", 3, "--capacity", "4/1m", "--config", "in.toml", "--report", "r.html"
    command("replay", recording(traffic(4)), *words)
    assert_the_first_sentence_agrees_with_the_tables("r.html")


TRACES = {
    "servegen-llm.csv.gz": "--node-field client --weight-field requests --row-span 10m"
    " --servers 400 --capacity 10000/10m --move-time 5m --warmup 2d",
    "azure-functions.csv.gz": "--node-field function --weight-field calls --row-span 1m"
    " --servers 300 --capacity 60/1m --move-time 30s --warmup 1h",
    "helios-gpus.csv.gz": "--node-field tenant --weight-field gpus --row-span 1m"
    " --servers 856 --capacity 5/5m --move-time 2m --warmup 2d",
    "azure-llm-2023.csv.gz": "--node-field service --weight-field prompt_tokens+output_tokens"
    " --servers 8 --capacity 120000/1m --move-time 1m",
    "bikeshare-2014.csv.gz": "--node-field station --time-field start_time"
    " --servers 40 --capacity 4/1h --warmup 6w --timezone America/Los_Angeles",
    "wikipedia-edits.jsonl.gz": "--node-field channel --time-field timestamp"
    " --servers 24 --capacity 3/1m --move-time 30s --deadline 2m",
    "nasa-http.tsv.gz": "--node-field url"
    " --servers 100 --capacity 4/1m --move-time 30s --deadline 2m",
    "apache-access.log.gz": "--servers 20 --capacity 10/1m",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*TRACES, *(path.name for path in DATA.glob("*.gz"))}))
def test_the_first_sentence_agrees_with_the_tables_on_every_trace(command, name):
    command("replay", trace(name), *TRACES[name].split(), "--report", "r.html")
    assert_the_first_sentence_agrees_with_the_tables("r.html")

"""What `replay` says in words about waking, starved nodes, and missed and expired work."""

import json

import pytest

from steadyfleet_pipeline.cli.main import main
from steadyfleet_pipeline.output.text import explain, listed

THEN = 1_767_600_000


@pytest.fixture
def replay(tmp_path, capsys):
    """Replays rows of (second, node, weight), and returns what was printed."""

    def run(rows, *words, column="weight", config=""):
        lines = [f"time,node,{column}", *(f"{THEN + s},{node},{w}" for s, node, w in rows)]
        (file := tmp_path / "rows.csv").write_text("\n".join(lines))
        (settings := tmp_path / "fleet.toml").write_text(config)
        flags = ["--weight-field", column, "--config", settings, *words]
        assert main(["replay", *map(str, [file, *flags])]) == 0
        return capsys.readouterr()

    return run


FAILING = [(s, node, w) for s in range(0, 300, 5) for node, w in (("chat", 900), ("broken", 0))]
TOKENS = ("--servers", 4, "--capacity", "1000/1s")


def test_a_node_whose_requests_weigh_0_is_named_with_the_flag_that_serves_it(replay):
    printed = replay(FAILING, *TOKENS)
    assert "Starved           broken (with requests and no ready server)" in printed.out
    assert "no server for broken" in printed.err and "--min-weight" in printed.err
    printed = replay(FAILING, *TOKENS, "--json")
    summary = json.loads(printed.out)
    assert (summary["starved"], summary["zero_weight"]) == (["broken"], 60)
    assert "--min-weight" in printed.err
    printed = replay(FAILING, *TOKENS, "--min-weight", 500)
    assert "Starved" not in printed.out and "--min-weight" not in printed.err


def test_a_node_whose_request_has_ended_gets_no_advice_on_weights(replay):
    rows = [(0, "busy", 1)] * 9 + [(1, "once", 1), (2, "once", -1)]
    printed = replay(rows, "--servers", 1, "--demand", "inflight", "--placement", "busy=1")
    assert "Starved           once" in printed.out and "--min-weight" not in printed.err


def test_expired_requests_are_counted_with_a_warning(replay):
    rows = [(0, "old", 1)] * 5 + [(1, "old", -1)] * 2 + [(7200, "new", 1)] * 4
    flags = ("--servers", 2, "--demand", "inflight", "--capacity", 4)
    printed = replay(rows, *flags, "--expire-after", "1h")
    assert "Expired           3 requests" in printed.out
    assert "weight of 3" in printed.err and "--expire-after" in printed.err
    printed = replay(rows, *flags, "--json")
    assert json.loads(printed.out)["expired"] == 0 and "--expire-after" not in printed.err


def test_waiting_and_missed_work_are_given_in_the_weights_unit(replay):
    rows = [(0, "a", 400), (0, "b", 100), (600, "a", 30), (630, "held", 1)]
    flags = ("--servers", 1, "--capacity", "10/1s", "--deadline", "1m")
    printed = replay(rows, *flags, column="output_tokens", config="[nodes.held]\nmin = 1").out
    assert "Missed            500 tokens (400 at a)" in printed
    assert "Waiting           30 tokens (30 at a)" in printed


@pytest.mark.parametrize(
    ("flags", "weight", "said"),
    [
        (["--capacity", "2412/1m"], 9000, "it would serve about 2,400 more tokens a minute."),
        (["--capacity", "2/10m"], 1, "it would serve about 2 more requests every 10m."),
        (["--capacity", 2, "--demand", "inflight"], 1, "serve about 2 more requests at once."),
        (["--capacity", 2, "--demand", "permanent"], 1, "lower the cost S by about 6."),
    ],
)
def test_one_more_server_is_given_as_work_whatever_the_priority(replay, flags, weight, said):
    rows = [(second, "chat", weight) for second in range(0, 3600, 10)]
    flags = ("--servers", 2, "--cost", "overflow", *flags)
    config = '[nodes."ch*"]\npriority = 3\n[nodes.held]\nmin = 1'
    printed = replay(rows, *flags, column="tokens", config=config).out
    (line,) = (line for line in printed.splitlines() if "One more server" in line)
    assert "would help chat most" in line and line.endswith(said)


def test_a_move_is_told_by_its_explanation_and_one_of_an_earlier_release_by_its_reason():
    move = {"seq": 1, "time": None, "requests": 9, "reason": "wake"}
    move |= {"from": None, "to": "tail", "from_servers": 3, "to_servers": 1}
    assert explain(move) == (
        "#1 After 9 requests, a server went from the reserve to tail (wake). Now tail has 1."
    )
    move |= {"from": "old", "explanation": "tail got\x1b one."}
    assert explain(move) == "#1 After 9 requests, tail got\\x1b one. Now tail has 1 and old has 3."


def test_a_list_of_names_is_short_and_cannot_drive_the_terminal():
    text = listed(["\x1b[2J", *(f"{n}" + "x" * 1000 for n in range(2000))])
    assert text.isprintable() and len(text) < 500 and text.endswith("and 1,991 more")

"""`replay` with and without recorded observations, and the options for learning."""

import json

import pytest

from support.command import in_process
from support.observing import ended, observed
from support.reading import T0

FLEET = ["--servers", 4, "--placement", "chat=1,code=3", "--json"]


@pytest.fixture
def replay(tmp_path):
    def run(records, *words, settings=""):
        (log := tmp_path / "log").write_text("\n".join(map(json.dumps, records)))
        (config := tmp_path / "config.toml").write_text(settings)
        done = in_process("replay", log, "--config", config, *FLEET, *words)
        return json.loads(done.stdout), done.stderr

    return run


def full_model():
    """One replica serves 100 a second, and the queue grows by twice as much."""
    load = {"ready": 1, "running": 4, "served": 1500, "finished": 15}
    return [observed("chat", second, waiting=2 * second, **load) for second in range(0, 90, 15)]


@pytest.mark.parametrize(
    ("words", "settings", "is_learned"),
    [
        (["--capacity", "auto"], "", True),
        (["--capacity", "1000/1s"], "", True),
        (["--capacity", "1000/1s", "--learn", "move-time"], "", False),
        (["--capacity", "auto"], '[nodes.chat]\ncapacity = "1000/1s"\nlearn = "none"', False),
    ],
)
def test_a_full_model_gets_replicas_unless_its_capacity_is_fixed(
    replay, words, settings, is_learned
):
    summary, said = replay(full_model(), *words, settings=settings)
    assert summary["observed"]["chat"]["capacity"] == pytest.approx(100 if is_learned else 1000)
    assert summary["placement"]["chat"] >= 3 or not is_learned
    assert "assumed" not in said


def test_a_nodes_own_targets_say_which_requests_are_slow(replay):
    records = [observed(node, 0, ready=1) for node in ("chat", "code")]
    for node in ("chat", "code"):
        records += [ended(node, node, 5, took=4, first_token=3), ended(node * 2, node, 11)]
    words = ["--capacity=auto", "--first-token-target=2s", "--token-target=50ms"]
    summary, _ = replay(records, *words, settings='[nodes.code]\nfirst-token-target = "5s"')
    assert {node: each["slow"] for node, each in summary["observed"].items()} == {
        "chat": 1,
        "code": 0,
    }


def test_auto_with_a_plain_log_shares_the_pool_by_demand_and_says_what_it_assumed(replay):
    log = [
        {"node": "chat" if second % 4 else "code", "time": T0 + second * 1000}
        for second in range(1200)
    ]
    summary, said = replay(log, "--capacity", "auto")
    assert summary["placement"] == {"chat": 3, "code": 1}
    assert "no observations" in said and "nearly fills the pool" in said

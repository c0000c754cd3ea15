"""What the real replicas do, as `status`, `explain`, the metrics and the log show it."""

import json
import logging

import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.cli import status
from steadyfleet_pipeline.live.monitor.fleet_log import FleetLog
from support.command import in_process
from support.fleet_metrics import scrape
from support.kafka import create_topic, produce
from support.placer import HOUR, MINUTE, NOW, THEN, MemoryPipeline, at

STEP = 15_000
FULL = {"ready": 2, "running": 32, "waiting": 40, "served": 3000, "finished": 30, "failed": 6}
"""Two replicas that each serve 100 a second."""
CALM = {"ready": 1, "running": 2, "served": 300, "finished": 3}
POOL = {"servers": 3, "capacity": "auto", "placement": {"chat": 2, "code": 1}}


def observations(steps, start=THEN, **nodes):
    return [
        {"steadyfleet": 1, "observed": node, "time": start + STEP * step, **counts}
        for step in range(1, steps + 1)
        for node, counts in nodes.items()
    ]


class Watched(MemoryPipeline):
    def __init__(self, **settings):
        super().__init__(Settings(**POOL | settings))
        self.clock = THEN

    def observe(self, steps, **nodes):
        self.read(observations(steps, self.clock, **nodes))
        self.clock += steps * STEP
        self.flush(NOW)
        self.refresh()

    def status(self):
        return " ".join(status.status_text(self.report(), self.moves()).split())


@pytest.fixture
def log(caplog):
    """Returns what a worker logs about a report, a minute after the one before."""
    caplog.set_level(logging.INFO)
    minutes = []
    fleet_log = FleetLog(lambda: 60 * len(minutes))

    def lines(run):
        minutes.append(caplog.clear())
        fleet_log.update([run.report().summary])
        return caplog.text

    return lines


def test_an_overloaded_model_shows_its_failures_its_queue_and_its_capacity(log):
    run = Watched(first_token_target="5s", learn="capacity")
    run.observe(12, chat=FULL | {"slow": 20}, code=CALM)
    text, found = run.status(), scrape(run)
    for part in (
        "FAILING OR SLOW chat (the pool is too small)",
        "Observed requests 396 finished, 72 failed, 240 slow",
        "Node Planned Ready Demand in units of work a minute chat 2 2",
        "Running Waiting Finished Failed Slow Start Capacity chat 32 40 360 72 240 - ",
        "100 stands for being one server short",
        "the capacity is learned; the move time is fixed; a first token should take at most 5s",
    ):
        assert part in text
    assert found["node_trouble"] == {"chat pool": 1}
    assert found["node_failed_requests_total"] == {"chat": 72, "code": 0}
    assert found["node_slow_requests_total"] == {"chat": 240, "code": 0}
    assert found["node_waiting_requests"] == {"chat": 40, "code": 0}
    assert found["node_ready_servers"] == {"chat": 2, "code": 1}
    assert "node_start_seconds" not in found
    assert "slow at chat, as the pool is too small" in log(run)
    run.observe(12, chat=CALM | {"ready": 2}, code=CALM)
    assert "no longer fail or wait" in log(run) and "node_trouble" not in scrape(run)


@pytest.mark.parametrize("capacity", ["auto", "1000/1s"])
def test_the_pools_figures_follow_the_learned_capacity_and_not_a_guess(capacity):
    run = Watched(capacity=capacity)
    run.observe(12, chat=FULL, code=CALM)
    found, summary = scrape(run), run.report().summary
    assert "100/1s measured" in run.status()
    assert found["node_capacity_per_second"]["chat"] == pytest.approx(100)
    chat, code = (60 * summary["observed"][node]["capacity"] for node in ("chat", "code"))
    needed = summary["demand"]["chat"] / chat + summary["demand"]["code"] / code
    assert found["needed_units"] == pytest.approx(needed) and needed > 2.4
    assert found["capacity"] == pytest.approx(2 * 6000 + code)
    assert run.report().units.extra_work == pytest.approx(summary["demand"]["chat"] - 2 * 6000)


def test_a_model_is_starved_until_a_replica_is_ready_which_gives_its_start_time():
    run = Watched(servers=4, nodes={"cold": Node(max=1), "chat": Node(max=2), "code": Node(max=1)})
    run.observe(4, cold={"ready": 0, "waiting": 5})
    text = run.status()
    assert "Starved cold (with requests and no ready server)" in text
    assert "cold (servers are starting)" in text and "cold 1 0 " in text and "chat 2 - " in text
    assert "cold got a replica from the reserve: cold had 5 requests waiting." in text
    assert scrape(run)["node_ready_servers"] == {"cold": 0}
    run.observe(1, cold=CALM)
    # The move came with the first observation. The replica became ready between the last two.
    assert scrape(run)["node_start_seconds"]["cold"] == pytest.approx(52.5, abs=0.5)
    assert "Starved" not in run.status()


def test_replicas_that_nothing_scales_are_not_called_stuck():
    run = Watched(servers=6, placement={})
    run.observe(40, chat=FULL, code=CALM)
    assert "chat (the replicas do not follow the placement)" in run.status()
    assert not any(scrape(run).get("node_stuck", {}).values())


def test_a_stuck_replica_is_told_from_a_small_pool(log):
    run = Watched(servers=6)
    run.observe(40, chat=FULL, code=CALM)
    assert "FAILING OR SLOW chat (a replica is stuck) STUCK chat" in run.status()
    found = scrape(run, node_series=0)
    assert (found["node_trouble"], found["node_stuck"]["chat"]) == ({"chat stuck": 1}, 1)
    assert found["node_failed_requests_total"]["chat"] == 240
    said = "did not become ready at chat"
    assert said in log(run) and said in status.warnings(run.report())[0]


def test_a_silent_source_is_said_for_the_nodes_that_have_servers(log):
    run = Watched(nodes={"unused": Node(max=0)})
    run.observe(4, chat=FULL, code=CALM, unused={"ready": 0, "waiting": 0})
    log(run)
    run.observe(12, code=CALM)
    text, found = run.status(), scrape(run)
    assert "SILENT chat (observations have stopped)" in text and "chat - - 120 24" in text
    assert found["silent_nodes"] == 1 and found["node_waiting_requests"] == {"code": 0}
    said = "Observations have stopped for chat."
    assert said in log(run) and said in status.warnings(run.report())[0]
    run.observe(1, chat=FULL, code=CALM)
    assert "no longer missing" in log(run) and scrape(run)["silent_nodes"] == 0


def test_ready_replicas_alone_are_not_shown_as_no_failures_and_teach_no_capacity():
    run = Watched()
    run.read(at(THEN, "chat"))
    run.observe(2, chat={"ready": 2, "waiting": 0})
    assert "no request has been observed" in status.warnings(run.report())[0]
    assert "chat - - - - - -" in run.status() and "0 failed" not in run.status()
    assert "node_failed_requests_total" not in scrape(run)


def test_bad_observations_are_counted_apart_from_bad_requests(log):
    run = Watched()
    first, second = observations(2, chat=CALM)
    run.read([first, first, second | {"waiting": -1}, {"time": THEN}])
    run.flush(NOW)
    run.refresh()
    assert "Rejected 1 (1 missing_node)" in run.status()
    assert "Bad observations 2 (1 invalid, 1 out_of_order)" in run.status()
    found = scrape(run)
    assert sum(found["rejected_total"].values()) == 1
    assert found["rejected_observations_total"] == {"invalid": 1, "out_of_order": 1}
    assert "rejected as invalid, out_of_order" in log(run) and not log(run)


def test_the_series_of_observed_nodes_are_bounded_and_those_in_trouble_come_first():
    waiting = {f"n{n:02}": {"ready": 0, "waiting": 1 + n} for n in range(25)}
    run = Watched(nodes={"n*": Node(max=0)})
    run.observe(2, chat=CALM | {"ready": 2, "served": 10**6}, **waiting)
    found = scrape(run, node_series=0)
    assert list(found["node_waiting_requests"]) == sorted(waiting, reverse=True)[:20]
    assert len(found["node_trouble"]) == 21 and found["node_trouble"]["(other) limit"] == 5


def test_an_absurd_request_is_named_by_replay_by_the_log_and_for_a_day_by_status(log, tmp_path):
    rows = [{"node": "chat", "time": THEN + 10_000 * n, "weight": 5} for n in range(60)]
    rows[40]["weight"] = 1e12
    said = "A request for chat at 2025-11-24T16:06:40.000Z weighed 1,000,000,000,000"
    (file := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert said in in_process("replay", file, "--servers", 3, "--capacity", "1/1s").stderr
    run = Watched(capacity="1/1s")
    run.read(rows)
    run.refresh()
    assert said in log(run) and not log(run) and said in status.warnings(run.report())[0]
    run.read(at(THEN + 24 * HOUR + 10 * MINUTE, "chat", 30))
    run.refresh()
    assert "A request for" not in "".join(status.warnings(run.report()))


def test_explain_asks_a_running_fleet(pipeline, tmp_path):
    (config := tmp_path / "fleet.toml").write_text(
        'servers = 3\ncapacity = "auto"\n[nodes]\ncode = {min = 1}\nchat = {aliases = ["org/chat"]}'
    )

    def explain(node, status=0):
        done = in_process("explain", node, *pipeline.where, status=status)
        return done.stderr if status else done.stdout

    assert "Start `steadyfleet run`" in explain("chat", status=1)
    topic = create_topic(pipeline.broker)
    produce(pipeline.broker, topic, observations(12, chat=FULL, code=CALM))
    worker = pipeline.start("--topic", topic, "--config", config)
    worker.wait_for(lambda: worker.metric("steadyfleet_node_failed_requests_total") == 72)
    said = explain("org/chat")
    for part in (
        "chat has 2 replicas",
        "40 waiting",
        "pool",
        "chat got a replica from the reserve",
    ):
        assert part in said
    assert "code got" not in said and "Did you mean 'chat'?" in explain("caht", status=1)
    pipeline.audit()

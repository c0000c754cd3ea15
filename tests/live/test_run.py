"""`run`, `status` and `ctl` as a user meets them, on a real broker."""

import asyncio
import json
import threading
import time
from collections import Counter
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.storage import topics as own_topics
from steadyfleet_pipeline.live.storage.topics import partition_of
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.run_options import StorageOptions
from support.command import in_process, steadyfleet
from support.kafka import (
    create_topic,
    finish,
    produce,
    read_json,
    topics,
    unique,
    wait_until,
    with_admin,
)
from support.traces import trace

TRIPS = 326_339
BIKES = ("--node-field", "station", "--time-field", "start_time", "--servers", 40)
THEN = 1_400_000_000_000


@pytest.fixture(scope="module")
def bikes(broker):
    return send_bikes(broker, partitions=1)


def send_bikes(broker, partitions):
    topic = create_topic(broker, partitions)
    file = trace("bikeshare-2014.csv.gz")
    in_process("send", file, "--broker", broker, "--topic", topic, "--time-field", "start_time")
    return topic


def replay(source, folder, *words):
    done = in_process("replay", source, "--json", "--moves", folder / "moves.jsonl", *words)
    moves = (folder / "moves.jsonl").read_text().splitlines()
    return json.loads(done.stdout), [json.loads(line) for line in moves]


def requests(**counts):
    return [{"node": node} for node, count in counts.items() for _ in range(count)]


def test_a_year_of_trips_gives_the_moves_that_replay_gives(pipeline, bikes, tmp_path):
    worker = pipeline.start("--topic", bikes, *BIKES)
    expected, moves = replay(trace("bikeshare-2014.csv.gz"), tmp_path, *BIKES)
    assert replay(f"kafka://{pipeline.broker}/{bikes}", tmp_path, *BIKES)[1] == moves
    summary = worker.counted(TRIPS)
    assert summary.items() <= expected.items() and pipeline.status() == summary
    assert pipeline.moves() == moves
    for metric, key in [
        ("requests_total", "requests"),
        ("movements", "moves"),
        ("moves_total", "moves"),
        ("node_servers", "servers"),
        ("node_demand", "requests"),
        *((key, key) for key in ("service_cost", "optimal_cost", "threshold")),
    ]:
        assert worker.metric(f"steadyfleet_{metric}", fleet="default") == summary[key]
    assert summary["service_cost"] < summary["threshold"]
    assert worker.metric("steadyfleet_decision_latency_seconds_count") > 0


def test_so_does_timed_demand_also_across_a_kill(pipeline, bikes, tmp_path):
    words = (*BIKES, "--capacity", "4/1h")
    first = pipeline.start("--topic", bikes, *words)
    first.counted(1)
    first.kill()
    second = pipeline.start("--topic", bikes, *words)
    expected, moves = replay(trace("bikeshare-2014.csv.gz"), tmp_path, *words)
    summary = second.wait_for(
        lambda: (now := second.summary()).get("requests") == TRIPS and now, "the year", 250
    )
    assert summary.items() <= expected.items()
    assert pipeline.moves() == moves


def test_four_partitions_count_every_trip_once(pipeline):
    topic = send_bikes(pipeline.broker, partitions=4)
    summary = pipeline.start("--topic", topic, *BIKES).counted(TRIPS)
    assert (summary["requests"], sum(summary["demand"].values())) == (TRIPS, TRIPS)
    assert summary["rejected"] == 0


def test_a_backlog_over_partitions_and_topics_loses_nothing_to_a_short_window(pipeline):
    broker, inputs = pipeline.broker, [create_topic(pipeline.broker, n) for n in (3, 1)]
    rows = [{"node": f"n{n % 7}", "time": THEN + n * 100} for n in range(6000)]
    produce(broker, inputs[0], [{"node": "n0", "time": "2099-01-01"}, *rows[0::3]], partition=0)
    produce(broker, inputs[0], rows[1::3], partition=2)  # Partition 1 stays empty.
    produce(broker, inputs[1], rows[2::3])
    words = ("--topic", inputs[0], "--topic", inputs[1], "--servers", 3, "--demand", "window:1m")
    summary = pipeline.start(*words).counted(6000)
    assert summary["rejections"] == {"absurd_time": 1}
    (copy,) = read_json(broker, f"{pipeline.group}.rejected")
    assert (copy["topic"], copy["partition"], copy["offset"]) == (inputs[0], 0, 0)
    assert (copy["reason"], copy["value"]) == ("absurd_time", None)


def test_a_busy_partition_of_which_nothing_is_wanted_holds_nothing_back(pipeline):
    broker, topic = pipeline.broker, create_topic(pipeline.broker, 2)
    produce(broker, topic, [{"node": "a", "time": THEN + n} for n in range(50)], partition=0)
    words = ("--servers", 2, "--demand", "window:1m", "--ignore-nodes", "health")

    async def chatter_until_counted():
        connection = Connection(broker)
        async with connection.started(connection.producer()) as producer:
            worker = pipeline.start("--topic", topic, *words)
            counted = asyncio.create_task(asyncio.to_thread(worker.counted, 50))
            while not counted.done():
                await producer.send(topic, b'{"node": "health"}', partition=1)
                await asyncio.sleep(0.02)
            return counted.result()

    assert finish(chatter_until_counted())["demand"].keys() == {"a"}


def test_avro_waits_for_its_registry_and_a_header_can_name_the_node(pipeline):
    asked = []

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            fields = [{"name": "weight", "type": "int"}]
            schema = json.dumps({"type": "record", "name": "r", "fields": fields})
            self.send_response(503 if len(asked) == 1 else 200)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": schema}).encode())

    topic, three = create_topic(pipeline.broker), b"\0\0\0\0\x2a\x06"
    produce(pipeline.broker, topic, [three] * 5, headers=[("model", b"eu")])
    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        words = ("--schema-registry", f"http://127.0.0.1:{server.server_port}")
        words += ("--node-field", "kafka:header:model")
        summary = pipeline.start("--topic", topic, "--servers", 1, *words).counted(5)
        server.shutdown()
    assert (summary["demand"], summary["rejected"], len(asked)) == ({"eu": 15}, 0, 2)
    assert asked[-1] == f"/schemas/ids/42?subject={topic}-value"


def test_demand_fades_on_a_live_topic_and_most_being_rejected_is_loud(pipeline):
    topic = create_topic(pipeline.broker, 2)
    words = ("--servers", 2, "--demand", "window:10s", "--log-format", "json", "--from", "latest")
    produce(pipeline.broker, topic, requests(old=9))
    worker = pipeline.start("--topic", topic, *words).ready()
    produce(pipeline.broker, topic, requests(a=1) + [{"model": "a"}] * 30, partition=0)
    assert worker.counted(1)["requests"] == 1
    worker.wait_for(lambda: "MOST INPUT IS REJECTED" in worker.output(), "the alarm")
    worker.wait_for(lambda: not any(worker.summary()["demand"].values()), "demand to fade")
    assert worker.metric("steadyfleet_rejected_total", reason="missing_node") == 30
    assert worker.stop() == 0
    events = [json.loads(line) for line in worker.output().splitlines()]
    assert any("--node-field" in event["message"] for event in events)


def test_controls_take_effect_and_outlast_a_restart(pipeline):
    topic = create_topic(pipeline.broker)
    words = ("--topic", topic, "--servers", 4, "--cost", "overflow", "--capacity", 10)
    words += ("--demand", "permanent", "--alpha", 1)
    produce(pipeline.broker, topic, requests(us=20, eu=20, asia=5))
    worker = pipeline.start(*words)
    assert worker.counted(45)["placement"] == {"eu": 2, "us": 2}

    def after(*command):
        return json.loads(pipeline.ctl(*command, "--json").stdout)["summary"]

    printed = pipeline.ctl("drain", "eu").stdout
    assert "eu is drained, with 2 moves" in printed and "Now eu has 0." in printed
    assert worker.summary()["optimal_cost"] == 20  # S* respects the drain.
    assert after("pin", "--timeout", "90s", "asia", 3)["placement"] == {"asia": 3, "us": 1}
    assert "only 4 servers" in pipeline.ctl("pin", "us", 2, status=1).stderr
    assert after("resize", 5)["placement"] == {"asia": 3, "us": 2}
    assert "cannot keep the demand" in pipeline.ctl("set", "demand=inflight", status=1).stderr
    assert after("set", "beta=2")["threshold"] == 22
    assert after("pause")["paused"]
    before = worker.summary()
    assert worker.stop() == 0

    worker = pipeline.start(*words).ready()
    assert worker.summary() == before
    assert worker.metric("steadyfleet_settings_differ") == 1
    after("unpin", "asia")
    paused = after("undrain", "eu")
    assert (paused["service_cost"], paused["optimal_cost"], paused["threshold"]) == (20, 0, 2)
    assert after("adopt", "us=5")["placement"] == {"us": 5}
    assert after("resume")["placement"] == {"asia": 1, "eu": 2, "us": 2}
    shown = in_process("status", *pipeline.where).stdout
    assert "got a replica from us" in shown and "beta=2" in shown
    assert [move["seq"] for move in pipeline.moves()] == list(range(1, len(pipeline.moves()) + 1))
    pipeline.audit()
    assert worker.stop() == 0
    assert "no worker answered" in pipeline.ctl("pause", "--timeout", "1s", status=1).stderr


def test_workers_share_fleets_and_do_not_fight_over_settings(pipeline):
    topic, fleets = create_topic(pipeline.broker, 4), [f"f{n}" for n in range(12)]
    rows = [{"pool": fleets[n % 12], "node": f"n{n % 5}"} for n in range(1200)]
    words = ("--topic", topic, "--fleet-field", "pool")
    produce(pipeline.broker, topic, rows)
    first = pipeline.start(*words, "--servers", 3, partitions=4)
    assert first.counted(100, "f7")["servers"] == 3
    second = pipeline.start(*words, "--servers", 5, partitions=4).ready()
    produce(pipeline.broker, topic, rows)

    def shown(metric, *workers):
        samples = (s for worker in workers for s in worker.samples(f"steadyfleet_{metric}"))
        return sorted((s.labels["fleet"], s.value) for s in samples if s.labels["fleet"] in fleets)

    counted, sizes = sorted((f, 200) for f in fleets), sorted((f, 5) for f in fleets)
    first.wait_for(lambda: shown("requests_total", first, second) == counted, "one owner each")
    assert shown("servers", first) and shown("servers", second)
    assert shown("servers", first, second) == sizes
    assert second.stop() == 0
    first.wait_for(lambda: shown("requests_total", first) == counted, "the hand-over")
    assert shown("servers", first) == sizes
    assert "Did you mean" in pipeline.ctl("--fleet", "f111", "pause", status=1).stderr
    pipeline.audit()


def test_fleets_by_pattern_and_new_settings_that_would_lose_the_demand(pipeline, tmp_path):
    topic, config = create_topic(pipeline.broker), tmp_path / "fleets.toml"
    config.write_text(
        '[fleets.big]\nservers = 2\nmatch = ["70b-*"]\n[fleets.small]\nservers = 5\nmatch = "7b-*"'
    )
    produce(pipeline.broker, topic, requests(**{"70b-a": 9, "7b-a": 8, "7b-b": 7, "other": 2}))
    words = ("--topic", topic, "--config", config)
    worker = pipeline.start(*words, partitions=2)
    assert worker.counted(15, "small")["demand"] == {"7b-a": 8, "7b-b": 7}
    assert worker.counted(9, "big")["rejections"] == {"unknown_fleet": 2}
    other = pipeline.start(*words, "--demand", "decay:1h")
    worker.wait_for(lambda: other.status() is not None, "the refusal")
    assert other.status() == 2 and "--reset-demand" in other.output()
    assert worker.counted(15, "small")["demand"] == {"7b-a": 8, "7b-b": 7}


def test_refused_settings_change_no_fleet_in_any_journal_partition(pipeline, tmp_path):
    topic, config = create_topic(pipeline.broker), tmp_path / "fleets.toml"
    tables = '[fleets.a]\nservers = {}\nmatch = "a*"\n[fleets.d]\nservers = 4\nmatch = "d*"\n{}'
    assert partition_of("a", 2) != partition_of("d", 2)
    config.write_text(tables.format(4, ""))
    produce(pipeline.broker, topic, requests(a1=50, d1=50))
    worker = pipeline.start("--topic", topic, "--config", config, partitions=2)
    before = worker.counted(50, "a")
    config.write_text(tables.format(2, 'demand = "decay:1h"'))
    other = pipeline.start("--topic", topic, "--config", config)
    worker.wait_for(lambda: other.status() is not None, "the refusal")
    assert other.status() == 2
    produce(pipeline.broker, topic, requests(a1=1))
    after = worker.counted(51, "a")
    assert (after["servers"], after["placement"]) == (4, before["placement"]) == (4, {"a1": 4})


def test_ends_of_requests_count_for_an_inflight_fleet_beside_another_as_in_a_replay(
    pipeline, tmp_path
):
    topic, config = create_topic(pipeline.broker), tmp_path / "fleets.toml"
    config.write_text(
        'servers = 2\n[fleets.open]\ndemand = "inflight"\nmatch = "o"\n[fleets.total]\nmatch = "t"'
    )
    rows = [{"node": node, "weight": w, "time": THEN} for w in (1, -1, 1, -1) for node in "ot"]
    produce(pipeline.broker, topic, rows)
    worker = pipeline.start("--topic", topic, "--config", config)
    source = f"kafka://{pipeline.broker}/{topic}"
    done = in_process("replay", source, "--config", config, "--json")
    replayed = {each["fleet"]: each for each in map(json.loads, done.stdout.splitlines())}
    assert "2 rejected as negative_weight" in done.stderr
    for fleet, count, demand, rejections in [
        ("open", replayed["open"]["requests"], {"o": 0}, {}),
        ("total", 2, {"t": 2}, {"negative_weight": 2}),
    ]:
        for summary in (worker.counted(count, fleet), replayed[fleet]):
            assert (summary["demand"], summary["rejections"]) == (demand, rejections)


def test_a_fleet_of_100_000_nodes_survives_a_restart(pipeline):
    topic, now = create_topic(pipeline.broker), int(time.time()) - 86_400
    rows = [{"node": f"tenant-{n * 7919 % 10**8:08}", "time": now + n // 500} for n in range(10**5)]
    produce(pipeline.broker, topic, rows, compression_type="lz4", linger_ms=50)
    words = ("--topic", topic, "--servers", 20, "--capacity", "4/1h")
    worker = pipeline.start(*words)
    before = worker.counted(10**5)
    assert len(before["demand"]) == 10**5
    assert len(worker.samples("steadyfleet_node_demand")) == 201
    assert worker.stop() == 0
    assert pipeline.status() == before
    assert pipeline.start(*words).ready().summary() == before


def test_topics_that_would_lose_state_are_refused(pipeline):
    topic = create_topic(pipeline.broker)
    create_topic(pipeline.broker, 2, f"{pipeline.group}.state")
    words = (*pipeline.where, "--topic", topic, "--servers", 1, "--http", "127.0.0.1:0")
    assert "Set it to compact" in steadyfleet("run", *words, status=1).stderr
    ours = Counter(n for name, n in topics(pipeline.broker).items() if pipeline.group in name)
    assert ours == {2: 4, 1: 1}


def test_our_deleted_topics_do_not_come_back_with_the_brokers_defaults(pipeline):
    words = ("--topic", create_topic(pipeline.broker), "--servers", 1)
    worker = pipeline.start(*words).ready()
    ours = [name for name in topics(pipeline.broker) if pipeline.group in name]
    with_admin(pipeline.broker, lambda admin: admin.delete_topics(ours))
    wait_until(lambda: worker.status() is not None, "the worker to stop")
    assert worker.status() == 1 and "was deleted" in worker.output()
    assert not set(ours) & set(topics(pipeline.broker))
    pipeline.start(*words).ready()


@pytest.mark.parametrize("kind", ["moves", "state"])
def test_a_worker_stops_when_one_of_our_topics_is_deleted(pipeline, kind):
    worker = pipeline.start("--topic", create_topic(pipeline.broker), "--servers", 1).ready()
    with_admin(pipeline.broker, lambda admin: admin.delete_topics([f"{pipeline.group}.{kind}"]))
    wait_until(lambda: worker.status() is not None, "the worker to stop")
    assert worker.status() == 1 and f"{pipeline.group}.{kind} was deleted" in worker.output()


def test_topics_are_created_without_the_settings_that_kafka_refuses(broker, monkeypatch, caplog):
    def with_refused_settings(*arguments):
        topic = new(*arguments)
        topic.topic_configs["segment.ms"] = "-5"
        return topic

    new, ours = own_topics._new, own_topics.Topics(unique("g"))
    monkeypatch.setattr(own_topics, "_new", with_refused_settings)
    finish(own_topics.prepare(Connection(broker), ours, Config({}, {}).read(StorageOptions)))
    created = with_admin(broker, lambda admin: own_topics._configs(admin, [ours.state]))[ours.state]
    assert (created["cleanup.policy"], created["min.compaction.lag.ms"]) == ("compact", "60000")
    assert f"Creating {ours.state} without segment.ms" in caplog.text


def test_live_requests_count_beside_a_slow_sender_and_a_fast_one_which_are_named(pipeline):
    topic = create_topic(pipeline.broker, 2)
    worker = pipeline.start("--topic", topic, "--servers", 3, "--demand", "window:1h").ready()
    stop = threading.Event()

    async def send():
        async with Connection(pipeline.broker).producer() as producer:
            while not stop.is_set():
                for node, partition, offset in (
                    ("live", 0, 0),
                    ("fast", 0, 600),
                    ("slow", 1, -600),
                ):
                    row = json.dumps({"node": node, "time": time.time() + offset})
                    await producer.send(topic, row.encode(), partition=partition)
                await asyncio.sleep(0.01)

    def all_count():
        demand = (worker.summary() or {}).get("demand", {})
        named = worker.samples("steadyfleet_node_clock_offset_seconds")
        return len(demand) == 3 and len(named) == 2 and "'slow' in" in worker.output()

    sender = threading.Thread(target=asyncio.run, args=(send(),))
    sender.start()
    try:
        worker.wait_for(all_count)
    finally:
        stop.set()
        sender.join()
    offset = partial(worker.metric, "steadyfleet_node_clock_offset_seconds")
    assert (offset(node="fast"), offset(node="slow")) == pytest.approx((600, -600), abs=30)
    assert worker.metric("steadyfleet_clock_seconds") <= time.time() + 2
    assert worker.summary()["rejected"] == 0


def test_what_is_missing_gets_one_line_and_nothing_is_created(pipeline):
    absent = unique()
    for words, hint in [
        (("run", "--topic", absent, "--servers", 1, "--http", "127.0.0.1:0"), "no topic"),
        (("status",), "Start `steadyfleet run`"),
        (("ctl", "pause"), "Start `steadyfleet run`"),
    ]:
        (line,) = steadyfleet(*words, *pipeline.where, status=1).stderr.splitlines()
        assert hint in line
    assert not [
        name for name in topics(pipeline.broker) if name == absent or pipeline.group in name
    ]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["drian", "eu"], "Did you mean drain?"),
        (["pin", "eu"], "ctl pin NODE N"),
        (["pin", "eu", "many"], "a whole number"),
        (["resize", "9" * 30], "a whole number"),
        (["adopt", "us"], "us=3,eu=1"),
        (["set", "beta"], "KEY=VALUE"),
    ],
)
def test_a_malformed_command_is_not_sent(broker, words, hint):
    assert hint in in_process("ctl", "--broker", broker, *words, status=2).stderr

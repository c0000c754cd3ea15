"""A partition's processor on topics in memory: the live clock, settings, commands and damage."""

from dataclasses import replace
from unittest import mock

import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.live.placer import recovery, state
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.records import Head
from steadyfleet_pipeline.live.storage import documents, journal
from steadyfleet_pipeline.live.storage.journal import SettingsUpdate
from support.memory_log import Partition, finish
from support.placer import HOUR, MINUTE, NOW, THEN, MemoryPipeline, at

PLAIN = Settings(servers=4)
WINDOW = Settings(servers=2, demand="window:1m", cost="coverage", alpha=1, beta=1)


def busy(settings=PLAIN):
    """A fleet with a snapshot part of the way, and published moves before and after it."""
    pipeline = MemoryPipeline(settings)
    pipeline.read(at(THEN, "u", 10))
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.read(at(THEN, "v", 50))
    return pipeline


def test_demand_fades_on_a_silent_live_topic():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(NOW))
    pipeline.heartbeat(NOW + 5000)
    assert pipeline.summary().demand["u"] > 0
    pipeline.heartbeat(NOW + 2 * MINUTE)
    assert not any(pipeline.summary().demand.values())


def test_a_pause_in_old_data_is_not_silence():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(THEN))
    pipeline.heartbeat(NOW + HOUR)
    assert pipeline.summary().time == THEN


def test_an_outage_is_not_silence():
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    pipeline.read(at(NOW), 0)
    pipeline.heartbeat(NOW + 1000, [0, 1])
    pipeline.heartbeat(
        NOW + HOUR, [0, 1], stable=False
    )  # The broker is back, and the producers not yet.
    pipeline.heartbeat(NOW + HOUR, [1])  # The other partition's intake has not reported.
    pipeline.read(at(NOW + 10_000), 0, wall=NOW + HOUR)
    assert (pipeline.summary().requests, pipeline.summary().time) == (10, NOW + 10_000)


def test_a_stale_intakes_tick_is_dropped():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(NOW))
    stale = pipeline.encoder.heartbeat(pipeline.layout, ["t[0]"], True, NOW + HOUR)
    pipeline.read(at(NOW + 1000), wall=NOW + 1000)
    pipeline.send(stale)
    assert pipeline.summary().time == NOW + 1000


def test_ticks_allow_for_the_delay_with_which_requests_arrive():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.read(at(NOW - 3 * MINUTE))
    pipeline.heartbeat(NOW + 10_000)
    pipeline.read(at(NOW - 3 * MINUTE + 10_000), wall=NOW + 10_000)
    assert (pipeline.summary().requests, pipeline.summary().rejected) == (10, {})


def test_ticks_learn_to_wait_for_a_shipper_that_sends_in_batches():
    pipeline = MemoryPipeline(replace(WINDOW, max_lag=0))
    for start in (NOW, NOW + 2 * MINUTE, NOW + 4 * MINUTE):
        pipeline.read(at(start + 1000) + at(start + 2 * MINUTE), wall=start + 2 * MINUTE)
        pipeline.heartbeat(start + 4 * MINUTE - 500)
    assert (pipeline.summary().requests, pipeline.summary().rejected) == (25, {"late": 5})


def test_an_unreported_partition_holds_the_clock_and_an_idle_one_does_not():
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    pipeline.read(at(THEN), 0)
    pipeline.heartbeat(NOW, [0])
    pipeline.heartbeat(NOW + 500, [0])
    assert pipeline.summary().requests == 0
    pipeline.heartbeat(NOW + 1000, [0, 1])
    pipeline.heartbeat(NOW + 1500, [0, 1])
    assert pipeline.summary().requests == 5


def test_a_backlog_that_arrives_on_idle_partitions_loses_nothing():
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    for wall in range(NOW, NOW + 2000, 500):
        pipeline.heartbeat(wall, [0, 1])
    pipeline.read(at(THEN) + at(THEN + 2 * HOUR), 0)
    pipeline.heartbeat(NOW + 2000, [1])
    pipeline.read(at(THEN + HOUR) + at(THEN + 3 * HOUR), 1)
    pipeline.heartbeat(NOW + 3000, [0, 1])
    pipeline.heartbeat(NOW + 3500, [0, 1])
    assert (pipeline.summary().requests, pipeline.summary().rejected) == (20, {})


def test_live_requests_do_not_wait_for_idle_partitions():
    pipeline = MemoryPipeline(WINDOW, partitions=2)
    pipeline.read(at(NOW), 0)
    pipeline.heartbeat(NOW + 500, [1])
    pipeline.read(at(NOW + 900), 0, wall=NOW + 900)
    assert pipeline.summary().requests == 10


def test_a_topic_that_no_worker_reads_any_more_is_not_waited_for():
    pipeline = MemoryPipeline(WINDOW)
    pipeline.send(pipeline.encoder.heartbeat({"t": 1, "old": 1}, [], True, NOW))
    pipeline.read(at(THEN))
    assert pipeline.summary().requests == 0
    pipeline.send(pipeline.encoder.heartbeat({"t": 1}, [], True, NOW) * 125)
    assert pipeline.summary().requests == 5


def test_a_restart_on_another_topic_stops_waiting_for_the_old_one(caplog):
    pipeline = MemoryPipeline(WINDOW)
    pipeline.send(pipeline.encoder.heartbeat({"old": 1}, [], True, NOW))
    pipeline.read(at(THEN))
    pipeline.time += 31
    pipeline.heartbeat(NOW)
    assert "5 requests are waiting for old[0]" in caplog.text
    pipeline.start_worker(WINDOW)
    for _ in range(7):
        pipeline.heartbeat(NOW)
    assert pipeline.summary().requests == 5


def test_a_restart_changes_only_the_settings_that_differ_from_the_last_start():
    pipeline = busy()
    pipeline.ctl("resize", count=6)
    pipeline.start_worker(PLAIN)
    assert pipeline.summary().servers == 6
    pipeline.start_worker(replace(PLAIN, beta=7))
    assert (pipeline.summary().servers, pipeline.processor.state.fleets["f"].settings.beta) == (
        6,
        7,
    )
    before = pipeline.summary().placement
    assert pipeline.start_worker(replace(PLAIN, beta=7, servers=5)).moves == 1
    assert sum(before[node] - n for node, n in pipeline.summary().placement.items()) == 1


@pytest.mark.parametrize(
    ("first", "change", "start"),
    [
        ({"charge_moves": True}, {"beta": 7}, {"us": 3}),
        ({"charge_moves": True}, {"placement": {"eu": 2}}, {"eu": 2}),
        ({}, {"servers": 2, "placement": {}}, {}),
    ],
)
def test_a_restart_keeps_the_placement_by_which_moves_are_charged(first, change, start):
    before = replace(PLAIN, placement={"us": 3}, **first)
    pipeline = MemoryPipeline(before)
    assert pipeline.start_worker(replace(before, **change)).refusal is None
    assert pipeline.processor.state.fleets["f"].settings.placement == start


def test_a_pattern_is_added_changed_and_removed_by_restarts_and_commands():
    pipeline = MemoryPipeline(PLAIN)
    pipeline.read(at(THEN, "busy", 90) + at(THEN, "ft-a", 1))
    assert pipeline.summary().placement == {"busy": 4}
    pipeline.start_worker(replace(PLAIN, nodes={"ft-*": Node(min=1)}))
    pipeline.read(at(THEN, "ft-b", 1))
    assert pipeline.summary().placement == {"busy": 2, "ft-a": 1, "ft-b": 1}
    assert (
        pipeline.ctl("set", changes={"nodes.*-b.min": "0", "nodes.ft-b*.max": "0"}).refusal is None
    )
    pipeline.start_worker(replace(PLAIN, nodes={"ft-*": Node(min=2)}))
    assert pipeline.summary().placement == {"busy": 2, "ft-a": 2}
    pipeline.start_worker(PLAIN)
    assert pipeline.summary().placement == {"busy": 4}
    assert pipeline.processor.state.fleets["f"].settings.nodes.keys() == {"*-b", "ft-b*"}
    assert pipeline.summary().demand.keys() == {"busy", "ft-a", "ft-b"}
    assert pipeline.audit().differences == []


def test_a_change_that_cannot_keep_the_demand_says_so_first():
    pipeline = busy()
    assert "cannot keep the demand" in pipeline.start_worker(WINDOW).refusal
    assert "cannot keep the demand" in pipeline.ctl("set", changes={"demand": "decay:1m"}).refusal
    assert pipeline.summary().demand == {"u": 10, "v": 50}
    assert pipeline.start_worker(WINDOW, reset_demand=True).refusal is None
    assert not any(pipeline.summary().demand.values())


def test_refused_settings_change_no_fleet():
    def update(id_, a, b, **more):
        fleets = {"f": a.to_dict(), "g": b.to_dict()}
        return pipeline.order(SettingsUpdate(id=id_, input_group="f", fleets=fleets, **more))

    pipeline = busy()
    update("first", PLAIN, PLAIN)
    before, moves, smaller = pipeline.summary(), pipeline.moves(), replace(PLAIN, servers=2)
    assert "fleet 'g': another demand model" in update("refused", smaller, WINDOW).refusal
    assert update("checked", smaller, PLAIN, check_only=True).refusal is None
    assert (pipeline.summary(), pipeline.moves()) == (before, moves)
    assert update("accepted", smaller, WINDOW, reset_demand=True).moves == 2


def test_restrict_and_adopt_are_refused_together():
    pipeline = busy()
    before = pipeline.summary()
    assert pipeline.ctl("restrict", names=["u"], placement={"u": 5}).refusal
    assert (pipeline.summary(), pipeline.processor.state.origins["f"].restricted) == (before, None)
    assert pipeline.ctl("restrict", names=["u"], placement={"u": 4}).refusal is None
    head = finish(published(pipeline.log))[1].get(("head", "f"), Head)
    assert (head.placement, head.restricted) == ({"u": 4}, ["u"])


def test_a_cost_named_in_a_topic_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    pipeline = busy()
    assert "not loaded" in pipeline.ctl("set", changes={"cost": "planted:cost"}).refusal
    with pytest.raises(Failure, match="settings do not name"):
        pipeline.order(
            SettingsUpdate(
                id="x", input_group="f", fleets={"f": {"servers": 1, "cost": "planted:cost"}}
            )
        )


def test_rows_that_only_another_workers_settings_allow_are_rejected():
    pipeline = busy()
    pipeline.read([{"node": "u", "time": THEN, "weight": weight} for weight in (-1, 2)])
    assert pipeline.summary().demand["u"] == 12
    assert pipeline.processor.state.fleet_set.rejected["f"] == {"negative_weight": 1}


def test_fleets_named_by_traffic_are_capped_and_follow_the_template(monkeypatch):
    monkeypatch.setattr(state, "MAX_FLEETS", 2)
    pipeline = MemoryPipeline(PLAIN, by_field=True)
    pipeline.read([{"fleet": name, "node": "u", "time": THEN} for name in "aabcd"])
    assert list(pipeline.processor.state.fleets) == ["f", "a", "b"]
    assert pipeline.processor.state.fleet_set.rejected["f"] == {"too_many_fleets": 2}
    pipeline.start_worker(PLAIN, template={"servers": 9})
    assert [pipeline.summary(name).servers for name in "fab"] == [4, 9, 9]


@pytest.mark.parametrize("name", ["\ud800", "a\x00b", "x" * 5000, "", "\u202e", "é/0/ü"])
def test_no_name_in_a_request_can_stop_the_placer(name):
    pipeline = MemoryPipeline(PLAIN, by_field=True)
    pipeline.read([{"fleet": "f", "node": "u", "time": THEN}] * 5)
    pipeline.read(
        [{"fleet": "f", "node": name, "time": THEN}, {"fleet": name, "node": "u", "time": THEN}]
    )
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.restart()
    restored = pipeline.processor.state
    counted = sum(fleet.requests for fleet in restored.fleets.values())
    assert counted + sum(restored.fleet_set.rejected["f"].values()) == 7


def test_entries_and_snapshots_too_large_for_one_record_are_split(monkeypatch):
    pipeline = MemoryPipeline(PLAIN)
    names = [f"{n:04}" + "x" * 900 for n in range(2500)]
    pipeline.read([{"node": name, "time": THEN} for name in names])
    assert max(len(record.value) for record in pipeline.log.logs["journal"]) <= journal.MAX_BYTES
    monkeypatch.setattr(documents, "MAX_BYTES", 1000)
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.log.expire("journal", pipeline.log.ends["journal"])
    pipeline.log.compact("state")
    pipeline.restart()
    assert len(pipeline.log.logs["state"]) > 5
    assert pipeline.summary().demand == dict.fromkeys(names, 1)


def test_published_moves_stand_where_a_restore_decides_otherwise():
    def cost(x, y):
        return y * y / (x + 1) * weight

    weight = 1
    settings = Settings(servers=4, cost=cost)
    pipeline = MemoryPipeline(settings, costs=settings.costs)
    pipeline.read(at(THEN, "u", 10) + at(THEN, "v", 50))
    before = pipeline.summary()
    weight = 1e-9  # As if a new version decided otherwise: it would not have moved at all.
    pipeline.restart()
    after = pipeline.summary()
    assert (after.moves, after.placement) == (len(pipeline.moves()), before.placement)
    assert after.moves_by_reason == before.moves_by_reason


def test_a_deposed_leaders_stale_end_repeats_no_move():
    pipeline = busy()
    pipeline.log.stale_end = pipeline.log.ends["heads"]
    pipeline.read(at(THEN, "w", 500))
    moves = pipeline.moves()
    pipeline.restart()
    pipeline.send([])
    assert pipeline.moves() == moves


def test_a_successors_moves_are_not_reported_as_a_torn_transaction(caplog):
    pipeline = busy()
    pipeline.log.append("moves", b'{"fleet": "f", "seq": 99}', b"f")
    pipeline.restart()
    assert "torn" not in caplog.text
    pipeline.send([])
    assert "torn" in caplog.text


def damage_snapshots(log, how):
    log.logs["state"] = [how(record) for record in log.logs["state"]]


DAMAGE = {
    "a flipped byte": lambda log: damage_snapshots(
        log, lambda r: r._replace(value=b"?" + r.value[1:])
    ),
    "cut short": lambda log: damage_snapshots(log, lambda r: r._replace(value=r.value[:-9])),
    "a tombstone": lambda log: damage_snapshots(log, lambda r: r._replace(value=None, headers=())),
    "gone": lambda log: log.expire("state", log.ends["state"]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_snapshot_is_rebuilt_from_a_whole_journal(damage, caplog):
    pipeline = busy()
    before = pipeline.summary()
    DAMAGE[damage](pipeline.log)
    pipeline.restart()
    assert pipeline.summary() == before
    assert "Rebuilding" in caplog.text


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_snapshot_is_never_taken_for_an_empty_fleet(damage):
    pipeline = busy()
    pipeline.ctl("pin", node="u", count=1)
    before = pipeline.summary()
    DAMAGE[damage](pipeline.log)
    pipeline.log.expire("journal", 2)
    with pytest.raises(Failure, match=r"no usable snapshot.*--on-loss continue"):
        pipeline.restart()
    pipeline.restart(accept_loss=True)
    after = pipeline.summary()
    assert (after.placement, after.moves, after.pinned) == (
        before.placement,
        before.moves,
        {"u": 1},
    )
    pipeline.read(at(THEN, "w", 50))
    assert [move["seq"] for move in pipeline.moves()] == list(range(1, before.moves + 4))


def test_newer_formats_stop_a_worker_whatever_it_is_told():
    pipeline = busy()
    pipeline.log.append("journal", b"SFJ\x03whatever")
    with pytest.raises(Failure, match="version 3"):
        pipeline.send([])
    damage_snapshots(
        pipeline.log, lambda record: record._replace(headers=[("steadyfleet", b"3 1 0")])
    )
    with pytest.raises(Failure, match=r"version 3.*Upgrade"):
        pipeline.restart(accept_loss=True)


def test_foreign_records_in_the_journal_are_passed_over():
    pipeline = busy()
    assert pipeline.send([(0, None), (0, b"{}")]).foreign == 2
    pipeline.read(at(THEN))
    assert pipeline.summary().requests == 65


def with_unknown_node(value):
    entry = journal.decode(value)
    entry.requests.names = []
    return journal.encode(entry)


def with_short_column(value):
    entry = journal.decode(value)
    entry.requests.count += 1
    return journal.encode(entry)


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda value: value[:20], "the entry at offset \\d+ is damaged"),
        (with_unknown_node, "is damaged"),
        (with_short_column, "is damaged"),
        (lambda value: b"?" + value[1:], "an entry for t.0. before its offset 65 is missing"),
    ],
)
def test_a_damaged_entry_is_a_loss_and_the_requests_after_it_do_not_vanish(damage, said, caplog):
    pipeline = busy()
    send = pipeline.send
    pipeline.send = lambda writes: send([(n, damage(value)) for n, value in writes])
    with pytest.raises(Failure, match=f"{said}.*--on-loss continue"):
        pipeline.read(at(THEN))
        pipeline.send = send
        pipeline.heartbeat(NOW)
        pipeline.heartbeat(NOW + MINUTE)
    pipeline.send = send
    pipeline.restart(accept_loss=True)
    pipeline.read(at(THEN, count=7))
    assert pipeline.summary().requests == 67 and "stay uncounted" in caplog.text
    pipeline.restart()
    assert pipeline.summary().requests == 67 and pipeline.audit().differences == []


def paused_by_backpressure(pipeline):
    pipeline.send(pipeline.encoder.heartbeat(pipeline.layout, [], True, NOW + MINUTE, [], ["t[0]"]))


def rebalanced(pipeline):
    pipeline.send(pipeline.encoder.start("t[0]", pipeline.encoder.position("t[0]"), NOW + 1000))


@pytest.mark.parametrize("then", [paused_by_backpressure, rebalanced])
def test_a_missing_entry_is_a_loss_whatever_intake_does_next(then):
    pipeline = busy()
    with mock.patch.object(pipeline, "send"):
        pipeline.read(at(THEN))
    pipeline.read(at(THEN))
    with pytest.raises(Failure, match="before its offset 70 is missing"):
        then(pipeline)


def test_a_missing_first_entry_is_a_loss():
    pipeline = busy()
    pipeline.encoder.start("t[1]", Position(offset=0, log="id"), NOW)
    pipeline.read(at(THEN), 1)
    with pytest.raises(Failure, match=r"t\[1\] before its offset 5 is missing"):
        pipeline.read(at(THEN), 1, wall=NOW + MINUTE)


def test_an_entry_that_is_damaged_after_it_was_processed_is_a_loss_in_a_restore():
    pipeline = busy()
    records = pipeline.log.logs["journal"]
    records[-1] = records[-1]._replace(value=records[-1].value[:20])
    with pytest.raises(Failure, match="is damaged"):
        pipeline.restart()


def test_a_partition_with_no_fleet_takes_snapshots_so_that_its_heartbeats_may_expire():
    log, clock = Partition(), [0]
    processor = log.processor(now=lambda: clock[0])
    finish(processor.restore())
    log.write(journal.Heartbeat(input_group="f", wall=NOW, topics={}, idle=[], stable=True))
    finish(processor.process(log.logs["journal"]))
    assert not processor._transactions.is_due()
    clock[0] = 600
    assert processor._transactions.is_due() and finish(processor.commit()).snapshot_bytes


def test_retention_cannot_outrun_the_snapshot_unnoticed():
    pipeline = busy()
    before = pipeline.summary()
    pipeline.log.expire("journal", pipeline.log.ends["journal"])
    with pytest.raises(Failure, match="expired past the last snapshot"):
        pipeline.restart()
    pipeline.restart(accept_loss=True)
    assert (pipeline.summary().moves, pipeline.summary().placement) == (
        before.moves,
        before.placement,
    )
    pipeline.read(at(THEN))
    assert pipeline.summary().requests == 15


def test_a_recreated_journal_and_lost_heads_are_noticed():
    pipeline = busy()
    pipeline.log.logs["journal"], pipeline.log.ends["journal"] = [], 0
    with pytest.raises(Failure, match="journal was recreated"):
        pipeline.restart()
    pipeline.restart(accept_loss=True)
    pipeline.read(at(THEN))
    pipeline.restart()
    assert pipeline.summary().requests == 15
    pipeline.log.expire("heads", pipeline.log.ends["heads"])
    with pytest.raises(Failure, match="heads topic has lost"):
        pipeline.restart()


def test_an_audit_starts_from_a_kept_snapshot_once_the_journal_has_expired():
    pipeline = MemoryPipeline(PLAIN)
    for day in range(12):  # The pipeline's retention is 700 s, so these are its days.
        pipeline.time += 100
        pipeline.read(at(THEN, f"n{day}", 2**day))
        if day == 4:
            expired, earlier = pipeline.log.ends["journal"], len(pipeline.moves())
    pipeline.log.expire("journal", expired)
    pipeline.log.expire("moves", 1)
    pipeline.log.compact("state")
    result = pipeline.audit()
    assert (result.differences, result.compared) == ([], len(pipeline.moves()) + 1 - earlier)
    assert result.compared > 0


def test_an_audit_starts_where_the_present_version_began_to_decide(monkeypatch):
    def cost(x, y):
        return y * y / (x + 1) * weight

    weight = 1e-9  # The earlier version never found a move worth making.
    settings = Settings(servers=4, cost=cost, placement={"u": 4})
    monkeypatch.setattr(recovery, "DECISION_VERSION", 1)
    pipeline = MemoryPipeline(settings, costs=settings.costs)
    pipeline.read(at(THEN, "u", 10) + at(THEN, "v", 50))
    assert pipeline.moves() == []
    monkeypatch.undo()
    weight = 1
    pipeline.restart()
    pipeline.send([])
    pipeline.read(at(THEN, "w", 500))
    pipeline.log.catch_up(pipeline.processor, snapshot=True)
    pipeline.log.compact("state")
    result = pipeline.audit()
    assert (result.differences, result.compared) == ([], len(pipeline.moves()))
    assert result.compared >= 3 and "another version" in result.notes[0]


@pytest.mark.parametrize(
    "tamper",
    [
        lambda moves: moves[1:],
        lambda moves: moves[:-1],
        lambda moves: [*moves, moves[-1]],
        lambda moves: [moves[1], moves[0], *moves[2:]],
        lambda moves: [m._replace(value=m.value.replace(b'"v"', b'"w"')) for m in moves],
        lambda moves: [*moves, moves[0]._replace(value=b"[]")],
    ],
)
def test_an_audit_finds_moves_that_are_missing_repeated_or_altered(tamper):
    pipeline = busy()
    assert (pipeline.audit().differences, pipeline.audit().compared) == ([], len(pipeline.moves()))
    pipeline.log.logs["moves"] = tamper(pipeline.log.logs["moves"])
    assert "FAILED" in pipeline.audit().text()

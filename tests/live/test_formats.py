"""What releases 1 and 2 wrote must stay readable, so never rewrite their fixtures.

Each is a partition of each topic. Release 1's has settings, requests with every column (five of
them still waiting), a rejection, heartbeats and commands. Release 2's adds sizes, sums, a slow
sender, timed controls, reports, a dry run, and entries after its snapshot.
"""

import base64
import json
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from steadyfleet import NO_TIME
from steadyfleet_pipeline.cli import status
from steadyfleet_pipeline.live.audit import Audit, audit_partition
from steadyfleet_pipeline.live.intake.position import saved_position
from steadyfleet_pipeline.live.placer import snapshot
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.records import FleetReport, Head
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.journal import IntColumn
from steadyfleet_pipeline.live.storage.migrations import snapshot_from_version_1
from steadyfleet_pipeline.live.storage.topics import partition_of
from support.memory_log import Partition, Stored, finish
from support.placer import HOUR, MINUTE, NOW

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def stored():
    return written_by(1)


def written_by(release):
    partition = Partition()
    for log, records in json.loads((FIXTURES / f"topics-v{release}.json").read_text()).items():
        for offset, key, value, header in records:
            headers = [("steadyfleet", header.encode())] if header else []
            record = Stored(offset, key and key.encode(), base64.b64decode(value), headers)
            partition.logs[log].append(record)
            partition.ends[log] = offset + 1
    return partition


def values_in(data):
    """Every number and text, wherever it stands. Compressed fleets are left to the core's tests."""
    if isinstance(data, dict | list | tuple):
        return sum(map(values_in, data.values() if isinstance(data, dict) else data), Counter())
    return Counter([] if isinstance(data, bytes) else [repr(data)])


def written_again(value):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value))


@pytest.mark.parametrize("release", [1, 2])
def test_no_stored_value_is_dropped(release):
    stored = written_by(release)
    for record in stored.logs["journal"]:
        old = msgspec.msgpack.decode(record.value[4:]) | {"type": []}
        entry = journal.decode(record.value)
        assert values_in(old) <= values_in(written_again(msgspec.structs.asdict(entry)))
    checkpoint, documents = finish(published(stored))
    heads = {record.key: json.loads(record.value) for record in stored.logs["heads"]}
    assert values_in(heads[b"checkpoint/0/"]) <= values_in(written_again(checkpoint))
    for kind, type_ in (("head", Head), ("report", FleetReport)):
        document = written_again(documents.get((kind, "f"), type_))
        assert heads[f"{kind}/0/f".encode()].keys() <= document.keys()
    (latest,) = (record for record in stored.logs["state"] if record.key == b"snapshot/0/latest")
    state = snapshot.load(snapshot_from_version_1(latest.value), {})
    old, new = (msgspec.msgpack.decode(data) for data in (latest.value, snapshot.save(state)))
    assert values_in(old) <= values_in(new)


@pytest.mark.parametrize("with_snapshot", [True, False], ids=["snapshot", "journal alone"])
def test_release_2s_fleets_go_on_with_their_demand_controls_and_waiting_requests(with_snapshot):
    stored = written_by(2)
    if with_snapshot:
        stored.expire("journal", stored.ends["journal"] - 3)
    else:
        stored.expire("state", stored.ends["state"])
    finish((processor := stored.processor()).restore())
    assert list(stored.catch_up(processor).changes.moves) == []
    state, (checkpoint, documents) = processor.state, finish(published(stored))
    head, summary = documents.get(("head", "f"), Head), state.fleet_set.describe("f")[1]
    assert summary["demand"] == {"big": 0, "u": 50 * 1.5, "v": 50 * 4}
    assert (summary["requests"], summary["rejections"]) == (100, {"missing_node": 1})
    assert (head.placement, head.sizes, head.pool) == ({"big": 1, "u": 2, "v": 3}, {"big": 4}, 11)
    assert (head.ready, head.restricted) == ({"u": 2, "big": 1}, ["big", "u", "v", "w"])
    started = NOW + 22_000
    assert (head.pinned_until, head.held_until) == (
        {"u": started + HOUR},
        {"v": started + 2 * HOUR},
    )
    assert (state.fleets["f"].settings.beta, state.fleets["g"].requests) == ("3", 4)
    watermarks = state.watermarks["f"]
    assert (watermarks.waiting, watermarks.sources["t[1]"].delay) == (5, 10 * MINUTE)
    assert checkpoint.upgraded_at == stored.ends["journal"]


def test_the_journal_gives_the_published_moves(stored):
    finish(audit_partition(stored, {}, result := Audit()))
    assert (result.differences, result.compared) == ([], len(stored.logs["moves"]))
    assert result.summaries["f"]["demand"] == {"u": 5 * 1.5, "v": 5 * 4}
    assert result.summaries["f"]["rejections"] == {"missing_node": 1}


def test_the_snapshot_is_enough_without_the_journal(stored):
    stored.expire("journal", stored.ends["journal"])
    finish((processor := stored.processor()).restore())
    summary = processor.state.fleets["f"].summary()
    assert (summary.requests, summary.pinned, processor.state.watermarks["f"].waiting) == (
        10,
        {"u": 1},
        5,
    )


def test_the_head(stored):
    head = finish(published(stored))[1].get(("head", "f"), Head)
    assert (head.seq, head.servers, head.placement) == (
        len(stored.logs["moves"]),
        3,
        {"u": 1, "v": 2},
    )


def test_status_shows_the_report(stored):
    report = finish(published(stored))[1].get(("report", "f"), FleetReport)
    assert "Fleet f: 3 servers" in status.status_text(report, [])
    assert "no worker has reported" in status.warnings(replace(report, written=0))[-1]


def test_offset_metadata_and_the_fleets_partition():
    text = '{"offset":9,"log":"ab+4","partitions":3,"clock":17,"live_since":null}'
    assert saved_position(9, text).log == "ab+4"
    assert partition_of("123456789", 256) == 0x26  # CRC-32's check value is CBF43926.


@pytest.mark.parametrize(
    "values",
    [[], [7], [5, 6, 7], [0, 255], [-1, 255], [3, 2**32 + 3], [NO_TIME, 1_800_000_000_000]],
)
@pytest.mark.parametrize("rising", [False, True])
def test_columns_keep_their_numbers(values, rising):
    assert IntColumn.of(np.array(values, np.int64), rising).values(len(values)).tolist() == values

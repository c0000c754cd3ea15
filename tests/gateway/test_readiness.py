"""Which names are cold, given the fleets' heads."""

import pytest

from steadyfleet_pipeline.collect.readiness import REPORT_SECONDS, STOPPING_SECONDS, Readiness
from steadyfleet_pipeline.live.records import Head, NodeSettings

NOW = 1_767_600_000


def head(at=NOW, **changes):
    fields = {
        "fleet": "default",
        "placement": {"chat": 2, "starting": 1},
        "ready": {"chat": 1, "starting": 0, "rare": 0},
        "restricted": ["chat", "starting", "rare"],
        "aliases": {"acme/rare-8b": "rare", "assistant": "chat", "other-name": "unmanaged"},
    }
    return Head(seq=1, offset=1, servers=4, ready_at=at * 1000, **fields | changes)


def cold(*heads, now=NOW):
    readiness = Readiness()
    for each in heads:
        readiness.update(each, each.ready_at / 1000)
    return readiness.cold(now)


def test_a_managed_node_with_no_ready_replica_is_cold_under_all_its_names():
    assert cold(head()) == ["acme/rare-8b", "rare", "starting"]


def test_nothing_is_cold_unless_apply_acts():
    assert cold() == cold(head(ready=None)) == cold(head(), head(ready={})) == []
    assert cold(head(restricted=None)) == []
    assert cold(head(), now=NOW + REPORT_SECONDS + 1) == cold(head(paused=True)) == []


@pytest.mark.parametrize(
    "control",
    [
        {"drained": ["rare"]},
        {"pinned": {"rare": 0}},
        {"held": {"rare": 0}},
        {"nodes": {"rare": NodeSettings(max=0)}},
        {"patterns": [("ra*", {"max": 0})]},
    ],
)
def test_a_node_that_cannot_get_a_replica_is_not_waited_for(control):
    assert cold(head(**control)) == ["starting"]


def test_a_name_that_another_fleet_serves_is_not_cold():
    other = head(fleet="h200", placement={"rare": 1}, ready={"rare": 1})
    assert cold(head(), other) == ["starting"]


def test_a_replica_that_is_about_to_stop_is_not_relied_on_unless_it_stays():
    unplaced = {"placement": {}, "ready": {"chat": 1}}
    assert cold(head(**unplaced)) == ["assistant", "chat"]
    later = NOW + STOPPING_SECONDS
    assert cold(head(**unplaced), head(later, **unplaced), now=later) == []


def test_ready_counts_are_recorded_at_each_change_and_now_and_then_also_in_a_dry_run():
    readiness = Readiness()

    def records(at, ready=None, lag=0):
        if ready:
            readiness.update(head(at, ready=ready, restricted=None), at)
        found = readiness.ready_records(at, time := (at - lag) * 1000)
        assert all(each.time == time for each in found)
        return {each.observed: each.ready for each in found}

    assert records(NOW, {"chat": 1, "rare": 0}, lag=3) == {"chat": 1, "rare": 0}
    assert records(NOW + 5, {"chat": 1, "rare": 0}) == {}
    assert records(NOW + 10, {"chat": 2, "rare": 0}) == {"chat": 2}
    assert records(NOW + 20, lag=3600) == {}
    assert records(NOW + 20) == {"chat": 2, "rare": 0}
    assert records(NOW + 40) == {}

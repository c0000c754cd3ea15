"""An earlier release runs as a real worker, and the present code takes over."""

import json
import os
import subprocess
import sys
import time
from collections import Counter

import pytest

from steadyfleet_pipeline.demo import traffic
from support import wrong_clock
from support.command import environment, in_process, steadyfleet
from support.faults import accept_any_timestamp
from support.kafka import produce, read_json
from support.traces import ROOT, absent

RELEASE_1 = "2eccc23cc1ccd2a9f69adbc248c2f614bfbcc1b5"
RELEASE_2 = "de6793fac4582e0b5f6a8aef7a458d8c7d41b97f"

FLEETS = ("forecast", "window")
SERVERS = 24
CONFIG = """
fleet-field = "fleet"
fleet = "forecast"
capacity = "20/1h"
[fleets.forecast]
demand = "auto"
[fleets.window]
demand = "window:1h"
"""
KEPT = ("servers", "reserve", "requests", "moves", "placement", "pinned", "drained", "paused")


@pytest.fixture(params=[pytest.param(RELEASE_1, marks=pytest.mark.slow), RELEASE_2], ids=["1", "2"])
def release(request, tmp_path_factory):
    """The environment in which the command is an earlier release."""
    folder, commit = tmp_path_factory.mktemp("release"), request.param
    words = ["git", "-C", ROOT, "archive", commit, "core", "pipeline"]
    archive = subprocess.run(words, capture_output=True, check=False)
    if archive.returncode:
        absent(f"this clone lacks an earlier release. Run `git fetch origin {commit}`.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    variables = {"PYTHONPATH": f"{folder / 'core'}{os.pathsep}{folder / 'pipeline'}"}
    where = "import steadyfleet as a, steadyfleet_pipeline as b; print(a.__file__, b.__file__)"
    found = subprocess.check_output([sys.executable, "-c", where], env=environment(**variables))
    assert found.decode().count(str(folder)) == 2, "the installed version hides the release"
    return variables


class Group:
    """Two fleets that get the same traffic, and the workers of either version that serve them."""

    def __init__(self, pipeline, folder):
        self.pipeline, self.sent = pipeline, 0
        self.where = ("--broker", pipeline.broker, "--group", pipeline.group)
        (folder / "fleets.toml").write_text(CONFIG)
        self._flags = ("--config", folder / "fleets.toml", "--servers", SERVERS)
        self._flags += ("--partitions", 1)
        hours = range(traffic.FIRST_HOUR, traffic.FIRST_HOUR + 40)
        self.requests = [json.loads(value) for hour in hours for _, value in traffic.requests(hour)]

    def start(self, env=None):
        return self.pipeline.start(*self._flags, env=env)

    def send_until(self, time):
        """Send each fleet the requests before this time that it has not had yet."""
        due = [request for request in self.requests[self.sent :] if request["time"] < time]
        rows = [request | {"fleet": fleet} for request in due for fleet in FLEETS]
        produce(self.pipeline.broker, self.pipeline.topic, rows)
        self.sent += len(due)

    def summaries(self, worker):
        return {fleet: worker.counted(self.sent, fleet) for fleet in FLEETS}

    def moves(self, fleet):
        moves = read_json(self.pipeline.broker, f"{self.pipeline.group}.moves")
        return [move for move in moves if move["fleet"] == fleet]

    def check_moves(self, fleet, summary):
        """Each request was counted once, and the moves lead to the placement with no gap."""
        moves, placement = self.moves(fleet), Counter()
        assert (summary["requests"], summary["rejected"]) == (self.sent, 0)
        assert [move["seq"] for move in moves] == list(range(1, summary["moves"] + 1))
        for move in moves:
            for end, step in (("from", -1), ("to", 1)):
                if move[end] is not None:
                    placement[move[end]] += step
                    assert placement[move[end]] == move[f"{end}_servers"], move
        assert +placement == +Counter(summary["placement"])

    def audit(self):
        journal = f"kafka://{self.pipeline.broker}/{self.pipeline.group}.journal"
        return in_process("replay", journal, "--moves", "-")


def test_the_present_code_carries_on_after_an_earlier_release_is_killed(
    broker, pipeline, release, tmp_path
):
    group = Group(pipeline(broker), tmp_path)

    def control(*words):
        for fleet in FLEETS:
            steadyfleet("ctl", *group.where, "--fleet", fleet, *words, env=release)

    # A clean stop puts a day's demand and the pin into a snapshot of the earlier release.
    group.send_until("2024-01-02T05:58")
    old = group.start(release)
    group.summaries(old)
    control("pin", "chat", 5)
    assert old.stop() == 0
    # The drain and the last requests reach the journal shortly before the kill.
    old = group.start(release).ready()
    control("drain", "speech")
    group.send_until("2024-01-02T05:59")
    before = group.summaries(old)
    old.kill()
    published = {fleet: group.moves(fleet) for fleet in FLEETS}

    new = group.start().ready()
    after = group.summaries(new)
    for fleet in FLEETS:
        assert (before[fleet]["pinned"], before[fleet]["drained"]) == ({"chat": 5}, ["speech"])
        assert {key: after[fleet][key] for key in KEPT} == {key: before[fleet][key] for key in KEPT}
        assert after[fleet]["demand"] == pytest.approx(before[fleet]["demand"]), fleet

    group.send_until("2024-01-02T16")
    last = group.summaries(new)
    assert new.stop() == 0
    since = []
    for fleet in FLEETS:
        group.check_moves(fleet, last[fleet])
        moves, count = group.moves(fleet), len(published[fleet])
        assert moves[:count] == published[fleet] and len(moves) > count > SERVERS
        assert not {"chat", "speech"} & {m[end] for m in moves[count:] for end in ("from", "to")}
        since += moves[count:]

    audit = group.audit()
    assert "The audit passed" in audit.stderr
    audited = map(json.loads, audit.stdout.splitlines())
    assert sorted(audited, key=lambda move: (move["fleet"], move["seq"])) == since


@pytest.mark.slow
@pytest.mark.parametrize("release", [RELEASE_2], ids=["2"], indirect=True)
def test_a_fleet_that_a_fast_clock_left_in_the_future_recovers(broker, pipeline, release, tmp_path):
    run, clock, settings = pipeline(broker), tmp_path / "clock", ("--demand", "window:1m")
    accept_any_timestamp(run)
    clock.write_text("0")
    command = [sys.executable, "-P", wrong_clock.__file__, str(clock)]
    old = run.start(*settings, env=release, command=command)
    produce(broker, run.topic, [{"node": "a"}] * 5)
    old.counted(5)
    clock.write_text(str(6 * 3600))
    old.wait_for(lambda: old.metric("steadyfleet_clock_seconds") > time.time() + 3600, "the jump")
    assert old.stop() == 0

    produce(broker, run.topic, [{"node": "b"}] * 5)
    new = run.start(*settings)
    summary = new.counted(10)
    assert summary["rejections"] == {} and summary["demand"]["b"] > 0
    assert "6 hours into the future" in new.output()

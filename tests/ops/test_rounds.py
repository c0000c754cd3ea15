"""The plan and the rounds around it, on a simulated target with its own clock."""

import asyncio
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from steadyfleet import Fleet, Node, Settings
from steadyfleet_pipeline.apply.desired import PlacementSource
from steadyfleet_pipeline.apply.metrics import ApplyMonitor
from steadyfleet_pipeline.apply.plan import plan
from steadyfleet_pipeline.apply.planner import Planner
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.service import finished
from steadyfleet_pipeline.apply.targets.base import (
    CallFailed,
    Observation,
    SetupProblem,
    WorkloadChanged,
)
from steadyfleet_pipeline.apply.workloads import Workload
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.records import Head, NodeSettings
from support.reconciling import FakeFleet, NoNotes, goal_of

TIMEOUT = 100


def steps(servers, placement, parallel=99, pinned_or_drained=(), woken=(), sizes=None, **workloads):
    """Each workload is its replicas, or (requested, occupied, ready), or that with its flags."""
    given = []
    for node, spec in workloads.items():
        counts = (spec,) * 3 if isinstance(spec, int) else spec
        given.append(Workload(node, node, *counts[:3], **(counts[3] if counts[3:] else {})))
    planned = plan(
        goal_of(servers, placement, pinned_or_drained, woken, **sizes or {}),
        given,
        parallel,
    )
    return {step.workload.node: step.servers for step in planned}


def test_a_move_shrinks_waits_and_then_grows():
    goal = {"us": 2, "eu": 2}
    assert steps(4, goal, us=3, eu=1) == {"us": 2}
    assert steps(4, goal, us=(2, 3, 2), eu=1) == {}
    assert steps(4, goal, us=2, eu=1) == {"eu": 2}
    assert steps(4, goal, us=2, eu=2) == {}


def test_a_move_counts_against_the_cap_until_it_is_ready_or_overdue():
    goal = {"us": 0, "eu": 6}
    assert steps(6, goal, 2, us=6, eu=0) == {"us": 4}
    assert steps(6, goal, 2, us=4, eu=0) == {"eu": 2}
    assert steps(6, goal, 2, us=4, eu=(2, 2, 0)) == {}
    assert steps(6, goal, 2, us=4, eu=(2, 2, 1)) == {"us": 3}
    assert steps(6, goal, 2, us=4, eu=(2, 2, 0, {"overdue": 2})) == {"us": 2}


def test_a_server_that_never_stops_is_not_reused():
    assert steps(4, {"us": 2, "eu": 2}, us=(2, 3, 2, {"overdue": 1}), eu=1) == {}


def test_a_replica_that_is_still_starting_is_cancelled_at_once():
    assert steps(4, {"us": 3, "eu": 1}, 1, us=2, eu=(2, 2, 1)) == {"eu": 1}


def test_an_overfull_pool_is_scaled_down_whatever_the_cap():
    assert steps(4, {"us": 2, "eu": 2}, 1, us=9, eu=2) == {"us": 2}


def test_a_node_with_no_server_is_scaled_up_first():
    assert steps(5, {"a": 4, "z": 1}, 1, a=2, z=0) == {"z": 1}


def test_no_server_is_taken_for_a_node_that_cannot_be_scaled_except_by_a_pin_or_drain():
    on_hold = (1, 1, 1, {"on_hold": True})
    assert steps(4, {"us": 1, "eu": 3}, us=3, eu=on_hold) == {}
    assert steps(4, {"us": 1, "typo": 3}, us=4) == {}
    assert steps(4, {"eu": 4}, pinned_or_drained=["us"], us=3, eu=on_hold) == {"us": 0}


def test_a_workload_on_hold_counts_against_the_pool():
    assert steps(4, {"us": 1, "eu": 3}, us=(3, 3, 3, {"on_hold": True}), eu=0) == {"eu": 1}


def test_a_woken_node_does_not_wait_for_other_moves():
    goal, starting = {"a": 2, "b": 3, "tail": 2}, (1, 1, 0)
    assert steps(8, goal, 1, a=6, b=starting, tail=0) == {}
    assert steps(8, goal, 1, woken=["tail"], a=6, b=starting, tail=0) == {"tail": 1}
    # In a full pool, one donor's server stops for it, and it gets that server first.
    assert steps(7, goal, 1, woken=["tail"], a=6, b=starting, tail=0) == {"a": 5}
    assert steps(7, goal, 1, woken=["tail"], a=(5, 6, 5), b=starting, tail=0) == {}
    assert steps(7, goal, 1, woken=["tail"], a=6, b=0, tail=0) == {"tail": 1, "a": 5}
    stuck = (5, 6, 5, {"overdue": 1})
    assert steps(7, goal, 1, woken=["tail"], a=stuck, b=starting, tail=0) == {"a": 4}
    # Other moves do not wait for it either.
    assert steps(7, goal, 1, woken=["tail"], a=5, b=1, tail=starting) == {"a": 4}


def test_the_pool_and_the_cap_count_units_where_nodes_have_sizes():
    sizes, goal = {"big": 8, "two": 2}, {"big": 1, "two": 2}
    assert steps(12, goal, 3, sizes=sizes, big=0, two=6) == {"two": 4}
    assert steps(12, goal, sizes=sizes, big=0, two=(2, 3, 2)) == {}
    assert steps(12, goal, 1, sizes=sizes, big=0, two=2) == {"big": 1}
    # A small server does not wait for a large one that is starting, but a second large one does.
    assert steps(20, {"big": 2, "two": 2}, 2, sizes=sizes, big=(1, 1, 0), two=0) == {"two": 1}
    # A large donor stops only if a receiver needs some of its units.
    on_hold = (0, 0, 0, {"on_hold": True})
    assert steps(8, {"two": 3}, sizes=sizes, big=1, two=on_hold) == {}
    assert steps(8, {"two": 3, "a": 1}, sizes=sizes, big=1, two=on_hold, a=0) == {"big": 0}


def test_no_further_donor_stops_for_a_workload_whose_replica_found_no_host():
    assert steps(6, {"eu": 6}, us=5, eu=(1, 1, 0, {"unschedulable": 1})) == {}


def test_only_nodes_that_got_a_server_with_a_wake_move_are_woken():
    follower = PlacementSource(None, "default", None, lambda: None)

    def woken(wakes, **placement):
        head = {"fleet": "default", "seq": 0, "offset": 0, "servers": 9, "placement": placement}
        follower.update(Head(**head, moves_by_reason={"wake": wakes}))
        return follower.desired.goal.woken

    # After a restart, the wake moves of the past let no node pass --parallel.
    assert woken(7, a=1) == set()
    assert woken(8, a=1, tail=1, big=3) == {"tail"}
    assert woken(8, a=1, tail=1, b=1) == {"tail"}
    assert woken(8, a=1, b=1) == set()


class SimulatedTarget(NoNotes):
    """Servers that take a random time to start and to stop, behind calls that may go wrong."""

    def __init__(self, counts, seed=0, faults=0.0):
        self.random, self.faults, self.now = random.Random(seed), faults, 0.0
        self.ready = dict(counts)
        self.starting = dict.fromkeys(counts, 0)
        self.stopping = dict.fromkeys(counts, 0)
        self.on_hold, self.broken, self.forbidden = set(), set(), set()
        self.calls, self.error, self.peak = [], None, 0
        self.call_seconds, self.open_calls = {}, 0

    def requested(self, node):
        return self.ready[node] + self.starting[node]

    def pending(self):
        return sum(self.starting.values()) + sum(self.stopping.values())

    def set(self, node, servers):
        change = servers - self.requested(node)
        unready = min(self.starting[node], max(0, -change))
        self.starting[node] += max(0, change) - unready
        self.ready[node] -= max(0, -change) - unready
        self.stopping[node] += max(0, -change)
        self.peak = max(self.peak, sum(self.ready.values()) + self.pending())

    def tick(self):
        self.now += 1
        for node in self.ready:
            if self.starting[node] and node not in self.broken and self.random.random() < 0.5:
                self.starting[node] -= 1
                self.ready[node] += 1
            if self.stopping[node] and self.random.random() < 0.5:
                self.stopping[node] -= 1

    async def observe(self, goal):
        if self.error:
            raise self.error
        seen = []
        for node, ready in self.ready.items():
            requested = self.requested(node)
            occupied = requested + self.stopping[node]
            seen.append(
                Workload(node, node, requested, occupied, ready, on_hold=node in self.on_hold)
            )
        await asyncio.sleep(0)  # Open calls land meanwhile, so the answer may be old already.
        return Observation(seen)

    async def scale(self, step):
        node = step.workload.node
        # A reconciler that the test abandons never collects its calls, which asyncio would report.
        asyncio.current_task().add_done_callback(lambda task: task.cancelled() or task.exception())
        self.calls.append((self.now, node, step.servers))
        returns_at = self.now + self.call_seconds.get(node, 0)
        self.open_calls += 1
        while self.now < returns_at:
            await asyncio.sleep(0)
        self.open_calls -= 1
        while self.random.random() < 3 * self.faults:
            await asyncio.sleep(0)
        fault = self.random.random() < self.faults and self.random.choice(
            ["before", "after", "stale"]
        )
        if fault == "before" or node in self.forbidden:
            raise CallFailed("no")
        if fault == "stale":
            raise WorkloadChanged
        self.set(node, step.servers)
        if fault == "after":
            raise CallFailed("the answer was lost")

    def reconciler(self, source, parallel=2, **options):
        return Reconciler(
            source, self, max_moves=parallel, timeout=TIMEOUT, clock=lambda: self.now, **options
        )

    async def run(self, reconciler, rounds):
        for _ in range(rounds):
            result = await reconciler.run_round()
            await asyncio.sleep(0)
            self.tick()
        return result


def scatter(chance, servers, nodes):
    placement = dict.fromkeys(nodes, 0)
    for _ in range(servers - chance.choice([0, 0, 1])):
        placement[chance.choice(nodes[: chance.randint(1, len(nodes))])] += 1
    return placement


async def kill():
    """End the reconciler as `kill -9` does: whatever it has not sent yet is lost."""
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@pytest.mark.parametrize("seed", range(40))
async def test_the_pool_is_never_exceeded_and_the_placement_is_reached(seed):
    chance = random.Random(seed)
    servers, parallel = chance.randint(1, 14), chance.randint(1, 5)
    nodes = list("abcdef"[: chance.randint(2, 6)])
    target = SimulatedTarget(scatter(chance, servers, nodes), seed, faults=0.2)
    source = FakeFleet(servers, dict(target.ready), live_with=nodes)
    reconciler = target.reconciler(source, parallel)
    for _ in range(150):
        event = chance.random()
        if event < 0.2:
            source.place(**scatter(chance, servers, nodes))
            source.wake(*chance.sample(nodes, seed % 3))
        elif event < 0.27:
            await kill()
            reconciler = target.reconciler(source, parallel)
        elif event < 0.32:
            target.on_hold ^= {chance.choice(nodes)}
        calls = len(target.calls)
        await target.run(reconciler, 1)
        assert not {node for _, node, _ in target.calls[calls:]} & target.on_hold
    target.faults, target.on_hold = 0, set()
    result = await target.run(reconciler, 250)
    assert target.peak <= servers
    assert "undone" not in result.counts  # Failed calls and crashes are not taken for drift.
    assert target.ready == source.desired.goal.placement
    assert (result.active, result.stalled_seconds, target.pending()) == (False, 0, 0)


@pytest.mark.parametrize("seed", range(20))
async def test_no_more_moves_are_under_way_than_the_cap_also_across_kills(seed):
    chance = random.Random(seed)
    nodes, parallel = list("abcde"), chance.randint(1, 4)
    target = SimulatedTarget(scatter(chance, 20, nodes), seed)
    source = FakeFleet(20, {}, live_with=nodes)
    most = 0
    for _ in range(15):
        source.place(**scatter(chance, 20, nodes))
        reconciler = target.reconciler(source, parallel)
        for _ in range(chance.randint(1, 12)):
            await reconciler.run_round()
            await asyncio.sleep(0)
            most = max(most, target.pending())
            target.tick()
    assert most == parallel


async def test_a_backlog_of_placements_is_skipped():
    target = SimulatedTarget({"us": 2, "eu": 2})
    source = FakeFleet(4, {"us": 4}, live_with=target.ready)
    source.place(eu=4)
    source.place(us=2, eu=2)
    await target.run(target.reconciler(source), 5)
    assert target.calls == []


async def test_a_move_that_times_out_lets_the_others_go_on():
    target = SimulatedTarget({"us": 4, "eu": 0, "za": 0})
    target.broken = {"eu"}
    reconciler = target.reconciler(
        FakeFleet(4, {"us": 2, "eu": 1, "za": 1}, live_with=target.ready), 1
    )
    result = await target.run(reconciler, TIMEOUT - 1)
    assert (target.ready, result.counts.get("timeouts", 0)) == ({"us": 3, "eu": 0, "za": 0}, 0)
    result = await target.run(reconciler, 50)
    assert (target.ready, result.counts["timeouts"]) == ({"us": 2, "eu": 0, "za": 1}, 1)
    assert result.stalled_seconds == TIMEOUT + 48


@pytest.mark.parametrize("parallel", [None, 1])
async def test_a_replica_that_is_never_ready_holds_others_up_for_about_its_move_time(parallel):
    target = SimulatedTarget({"us": 6, "eu": 0, "za": 0})
    target.broken = {"eu"}
    source = FakeFleet(
        6, {"us": 1, "eu": 3, "za": 2}, target.ready, eu=NodeSettings(move_time_ms=20_000)
    )
    await target.run(target.reconciler(source, parallel), 25 + 30)
    assert target.ready["za"] == 2
    first = {node: min(at for at, name, _ in target.calls if name == node) for node in ("eu", "za")}
    assert parallel is None or first["za"] - first["eu"] >= 20


def test_by_default_a_model_whose_load_triples_gets_its_replicas_together():
    planner, goal = Planner(), goal_of(12, {"chat": 9, "a": 2, "b": 1})

    def planned(**counts):
        seen = [Workload(node, node, n, n, n) for node, n in counts.items()]
        for step in (steps := planner.plan(goal, seen, 0).steps):
            planner.moves.call_ended(step, 0)
        return {step.workload.node: step.servers for step in steps}

    assert planned(chat=3, a=5, b=4) == {"a": 2, "b": 1}
    assert planned(chat=3, a=2, b=1) == {"chat": 9}


async def test_a_move_that_is_taken_back_at_once_starts_and_stops_nothing():
    target = SimulatedTarget({"us": 2, "eu": 0})
    source = FakeFleet(8, {"us": 2}, live_with=target.ready)
    reconciler = target.reconciler(source, None)
    for tenth in range(40):
        await reconciler.run_round()
        await asyncio.sleep(0)
        source.place(us=2 - tenth % 2, eu=5 + tenth % 2)
        target.now += 0.1
    assert [call[1:] for call in target.calls] == [("eu", 5)]


@pytest.mark.parametrize(
    ("pool", "kept"), [(8, {"us": 4, "eu": 1, "new": 2}), (6, {"us": 3, "eu": 1, "new": 2})]
)
async def test_a_workload_that_opts_in_later_keeps_its_ready_replicas(pool, kept):
    target = SimulatedTarget({"us": 4, "eu": 1, "new": 2})
    source = FakeFleet(pool, {"us": 4, "eu": 1}, live_with=["us", "eu"])
    await target.run(target.reconciler(source), 20)
    assert target.ready == source.desired.goal.placement == kept


async def test_ready_replicas_are_reported_at_once_and_only_by_a_process_that_acts():
    target = SimulatedTarget({"us": 1, "eu": 0, "held": 0})
    target.on_hold, source = {"held"}, FakeFleet(1, {"us": 1}, live_with=target.ready)
    reconciler = target.reconciler(source)

    async def report_after(seconds, reconciler=reconciler):
        source.ready, target.now = None, target.now + seconds
        reconciler.report_ready()
        await asyncio.sleep(0)
        return source.ready

    await target.run(reconciler, 1)
    assert source.ready == {"us": 1, "eu": 0}
    assert (await report_after(1), await report_after(5)) == (None, {"us": 1, "eu": 0})
    target.call_seconds["us"] = 99
    source.place(eu=1)
    await target.run(reconciler, 3)
    assert source.ready == {"us": 0, "eu": 0}  # Its call has not returned yet.

    term, source.lock.term = source.lock.term, None
    assert await report_after(5) is None
    source.lock.term, target.error = term, CallFailed("away")
    await target.run(reconciler, 1)
    assert await report_after(5) is None
    target.error = None
    await target.run(dry_run := target.reconciler(source, dry_run=True), 1)
    assert await report_after(5, dry_run) is None
    await kill()


async def test_a_failing_call_is_retried_with_backoff_and_the_donor_keeps_its_servers():
    target = SimulatedTarget({"us": 20, "eu": 0})
    target.forbidden = {"eu"}
    reconciler = target.reconciler(FakeFleet(20, {"eu": 20}, live_with=target.ready), 1)
    result = await target.run(reconciler, 400)
    tries = [time for time, node, _ in target.calls if node == "eu"]
    # A round passes before a failure is seen.
    assert [b - a - 1 for a, b in pairwise(tries)][:8] == [1, 2, 4, 8, 16, 32, 60, 60]
    assert target.ready["us"] == 19
    assert result.stalled_seconds == 399
    target.forbidden = set()
    await target.run(reconciler, 300)
    assert target.ready == {"us": 0, "eu": 20}


async def test_a_replica_that_keeps_turning_unready_is_not_progress():
    target = SimulatedTarget({"us": 2})
    target.broken = {"us"}
    reconciler = target.reconciler(FakeFleet(4, {"us": 4}, live_with=target.ready))
    for _ in range(10):
        result = await target.run(reconciler, 10)
        change = 1 if target.ready["us"] == 2 else -1
        target.ready["us"] += change
        target.starting["us"] -= change
    assert result.stalled_seconds == 89


async def test_going_live_adopts_once_and_before_any_change():
    target = SimulatedTarget({"us": 3, "eu": 1, "za": 0})
    source = FakeFleet(6, {"typo": 5, "za": 1})
    await target.run(target.reconciler(source), 5)
    assert source.commands == [(["eu", "us", "za"], {"us": 3, "eu": 1})]
    assert target.calls == []
    target.set("us", 1)
    await target.run(target.reconciler(source), 30)
    assert (len(source.commands), target.ready["us"]) == (1, 3)


async def test_more_replicas_than_servers_are_not_adopted():
    target, source = SimulatedTarget({"us": 3, "eu": 2}), FakeFleet(4, {"us": 4})
    result = await target.run(target.reconciler(source), 5)
    assert (result.state, source.commands, target.calls) == ("blocked", [], [])
    assert "ctl resize 5" in result.reason


async def test_a_new_workload_is_left_alone_until_the_fleet_knows_of_it():
    target = SimulatedTarget({"us": 1, "new": 2})
    source = FakeFleet(4, {"us": 2}, live_with=["us"])

    async def unanswered(nodes, running):
        raise Failure("Kafka is down.")

    source.restrict = unanswered
    result = await target.run(target.reconciler(source), 20)
    assert target.ready == {"us": 2, "new": 2}
    assert (result.state, "Kafka is down" in result.reason) == ("blocked", True)


@pytest.mark.parametrize("state", ["waiting", "paused", "dry_run"])
async def test_nothing_changes_without_a_placement_in_a_pause_or_in_a_dry_run(state):
    for live_with in (None, ["us"]):
        target, source = SimulatedTarget({"us": 3, "eu": 1}), FakeFleet(4, {"eu": 4}, live_with)
        source.desired = (
            None if state == "waiting" else replace(source.desired, paused=state == "paused")
        )
        result = await target.run(target.reconciler(source, dry_run=state == "dry_run"), 5)
        assert (result.state, result.stalled_seconds, source.commands, target.calls) == (
            state,
            0,
            [],
            [],
        )


async def test_with_no_workload_the_fleet_is_not_emptied():
    target, source = SimulatedTarget({}), FakeFleet(4, {"us": 4}, live_with=["us"])
    result = await target.run(target.reconciler(source), 3)
    assert (result.state, source.commands) == ("blocked", [])


@pytest.mark.parametrize("error", [SetupProblem("unequal"), CallFailed("away")])
async def test_a_failed_observation_is_fatal_only_in_the_first_round(error, caplog):
    target = SimulatedTarget({"us": 1})
    source = FakeFleet(2, {"us": 1}, live_with=["us"])
    reconciler = target.reconciler(source)
    await target.run(reconciler, 1)
    target.error = error
    source.place(us=2)
    assert (await target.run(reconciler, 5)).state == "blocked"
    assert caplog.text.count(str(error)) == 1
    with pytest.raises(Failure):
        await target.reconciler(source).run_round()
    target.error = None
    await target.run(reconciler, 20)
    assert target.ready == {"us": 2}


async def test_metrics_show_the_distance_and_cap_the_nodes():
    target = SimulatedTarget({f"n{number:03}": 1 for number in range(250)})
    source = FakeFleet(252, target.ready | {"n000": 3}, live_with=target.ready)
    monitor = ApplyMonitor(["gpus"], poll=1)
    monitor.show("gpus", await target.reconciler(source, dry_run=True).run_round())
    samples = {
        (sample.name.removeprefix("steadyfleet_apply_"), *sample.labels.values()): sample.value
        for family in monitor.collect()
        for sample in family.samples
    }
    assert samples["gap_servers", "gpus"] == 2
    assert samples["state", "gpus", "dry_run"] == 1
    assert samples["node_ready", "gpus", "(other)"] == 50
    assert sum(key[0] == "node_ready" for key in samples) == 201


async def test_a_woken_node_gets_its_replica_and_gives_it_up_once_it_is_idle():
    nodes = {"tail": Node(idle_after="10m")}
    settings = Settings(servers=3, capacity="10/1m", move_time="2m", nodes=nodes, cost="overflow")
    fleet, target = Fleet(settings), SimulatedTarget({"busy": 0, "tail": 0})
    source = FakeFleet(3, {}, live_with=["busy", "tail"])
    reconciler, reasons, ready = target.reconciler(source, parallel=1), [], []
    for minute in range(30):
        names = ["busy"] * 15 + ["tail"] * (minute == 10)
        moves = fleet.feed(names, times=[minute * 60_000] * len(names))
        reasons += [move.reason for move in moves if "tail" in (move.source, move.target)]
        source.place(**fleet.placement)
        await target.run(reconciler, 30)
        ready.append(target.ready["tail"])
    assert reasons == ["wake", "idle"]
    assert ready == [0] * 10 + [1] * 10 + [0] * 10
    assert [servers for _, node, servers in target.calls if node == "tail"] == [1, 0]
    assert target.peak == 3


@pytest.mark.parametrize("hung", ["a", "c"], ids=["a donor", "a receiver"])
async def test_a_hung_call_does_not_block_other_nodes_and_keeps_its_server(hung, caplog):
    target = SimulatedTarget({"a": 4, "b": 4, "c": 0, "d": 0})
    target.call_seconds[hung] = 1000
    source = FakeFleet(8, {"a": 1, "b": 2, "c": 3, "d": 2}, live_with=target.ready)
    result = await target.run(target.reconciler(source, 1), 60)
    if hung == "a":
        assert target.ready == {"a": 4, "b": 2, "c": 1, "d": 1}
    else:  # One server is set aside for the open call. The donors keep the other two.
        assert (target.ready["a"] + target.ready["b"], target.ready["d"]) == (5, 2)
    assert result.stalled_seconds == 59
    assert caplog.text.count("is slow to return") == 1
    await kill()


async def test_calls_that_are_always_slow_still_keep_to_the_cap():
    target = SimulatedTarget(dict.fromkeys("abcdef", 4) | dict.fromkeys("uvwxyz", 0))
    target.call_seconds = dict.fromkeys(target.ready, 60)
    source = FakeFleet(24, dict.fromkeys("uvwxyz", 4), live_with=target.ready)
    reconciler, open_calls = target.reconciler(source, 1), []
    for _ in range(500):
        await target.run(reconciler, 1)
        open_calls.append(target.open_calls)
    # Until the first call has returned, it cannot be told from one that hangs.
    assert (max(open_calls), max(open_calls[120:])) == (1 + 3, 1)
    await kill()


async def reset_repeatedly(target, reconciler, times, seconds_apart=0):
    """Set `us` back to 4, as a GitOps tool does, and give the reconciler time to answer."""
    for _ in range(times):
        await target.run(reconciler, 20)
        target.now += seconds_apart
        target.set("us", 4)
    return await target.run(reconciler, 20)


@pytest.mark.parametrize("resume", ["pause", "pause between two rounds", "hold"])
async def test_a_workload_that_is_reset_three_times_is_left_alone_until_resumed(resume, caplog):
    target = SimulatedTarget({"us": 4, "eu": 1})
    source = FakeFleet(8, {"us": 2, "eu": 1}, live_with=target.ready)
    reconciler = target.reconciler(source)
    result = await reset_repeatedly(target, reconciler, 6, seconds_apart=3600)
    assert [call[1:] for call in target.calls] == [("us", 2)] * 3
    assert (result.contested, result.counts["undone"]) == (1, 3)
    assert caplog.text.count("apply no longer scales it") == 1
    with pytest.raises(Failure, match="us is placed at 2"):
        finished(result, TIMEOUT)

    # Other workloads are still scaled, and the contested replicas count against the pool.
    source.place(us=2, eu=6)
    await target.run(reconciler, 30)
    assert target.ready == {"us": 4, "eu": 4}

    if resume == "pause between two rounds":
        source.desired = replace(source.desired, pauses=1)
    else:
        source.pause(resume == "pause")
        target.on_hold = {"us"} if resume == "hold" else set()
        await target.run(reconciler, 1)
        source.pause(False)
        target.on_hold = set()
    result = await target.run(reconciler, 30)
    assert (target.ready, result.contested) == ({"us": 2, "eu": 6}, 0)


async def test_rare_drift_is_always_corrected():
    target = SimulatedTarget({"us": 4})
    reconciler = target.reconciler(FakeFleet(8, {"us": 2}, live_with=["us"]))
    result = await reset_repeatedly(target, reconciler, 6, seconds_apart=2 * 3600)
    assert (target.ready, result.contested, result.counts["undone"]) == ({"us": 2}, 0, 6)

"""Deciding from what replicas do. Each expected count is a load divided by a true capacity."""

import itertools
import math

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet.internal import set_applied
from steadyfleet.paper import combined_cost
from support.cases import HOUR, MINUTE, MONDAY, SECOND, pick
from support.plant import STEP, WORK, Model, Plant


def two_models(**settings):
    """chat fills 1.5 of its 2 replicas, and search 0.5 of its 6."""
    models = {"chat": Model(15), "search": Model(5)}
    plant = Plant(models, {"chat": 2, "search": 6}, **settings)
    plant.run(120)
    return plant


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("capacity", ["auto", "4000/1s", "1000/1s"])
def test_a_model_that_overflows_gets_all_it_needs_at_once_and_gives_it_back(logs, capacity):
    plant = Plant(
        {"chat": Model(15), "search": Model(5)},
        {"chat": 2, "search": 6},
        logs,
        capacity=capacity,
        min_stay="0",
        beta=20 if capacity == "auto" else None,
    )
    plant.run(300)
    plant.models["chat"].rate = 55
    plant.run(30)
    assert plant.servers("chat") >= 6
    plant.run(120)
    failed = plant.models["chat"].failed
    plant.run(600)
    assert plant.models["chat"].failed == failed and plant.models["chat"].waiting == 0
    assert plant.capacity("chat") == pytest.approx(10, rel=0.1)
    assert plant.observed("chat").capacity_source == "measured"

    plant.models["chat"].rate, plant.models["search"].rate = 15, 45
    plant.run(420)
    assert plant.servers("search") >= 5 and plant.servers("chat") >= 2


def test_work_that_is_both_logged_and_observed_counts_once():
    for logs in (False, True):
        plant = two_models(logs=logs)
        plant.run(1200)
        assert plant.demand("chat") == pytest.approx(15, rel=0.05)


def test_a_fixed_capacity_and_move_time_are_kept():
    plant = two_models(capacity="2000/1s", move_time="10s", learn="none")
    plant.models["chat"].rate = 50
    plant.run(600)
    chat = plant.observed("chat")
    assert (chat.capacity, chat.capacity_source, chat.start_time) == (2000, "given", 10)


@pytest.mark.parametrize("capacity", [4, 25])
def test_the_capacity_follows_a_new_version_and_survives_a_restart(capacity):
    plant = Plant({"chat": Model(30)}, {"chat": 2})
    plant.run(300)
    assert plant.capacity("chat") == pytest.approx(10, rel=0.02)
    plant.models["chat"].capacity, plant.models["chat"].rate = capacity, 3 * capacity
    plant.run(600)
    plant.fleet = Fleet.restore(plant.fleet.snapshot())
    assert plant.capacity("chat") == pytest.approx(capacity, rel=0.05)


def test_no_quiet_night_failing_backend_hang_or_warm_up_lowers_the_capacity():
    plant = Plant({"chat": Model(30)}, {"chat": 2}, servers=3, nodes={"chat": Node(max=2)})
    chat = plant.models["chat"]
    plant.run(300)
    chat.rate = 0.2
    plant.run(3600)
    assert plant.capacity("chat") >= 9.5

    chat.rate, chat.fails = 15, True
    plant.run(600)
    assert plant.capacity("chat") >= 9.5 and plant.observed("chat").trouble == "backend"
    assert plant.demand("chat") == pytest.approx(15, rel=0.1)

    chat.fails, chat.rate = False, 40
    plant.run(300)
    plant.took(plant.fleet.pin("chat", 3))
    plant.run(60)
    chat.capacity = 7  # The third replica serves next to nothing in its first half minute.
    plant.run(30)
    assert plant.capacity("chat") == pytest.approx(10, rel=0.05)

    for _ in range(40):
        plant.now += STEP
        plant.fleet.observe("chat", plant.time, ready=3, waiting=500, running=60)
    assert plant.capacity("chat") >= 9.5


def test_a_few_requests_that_await_their_first_token_by_chance_measure_nothing():
    plant = Plant({"chat": Model(4)}, {"chat": 1})
    plant.run(300)
    for _ in range(2):
        plant.now += STEP
        counts = {"served": 60 * WORK, "finished": 60, "running": 8}
        plant.fleet.observe("chat", plant.time, ready=1, waiting=3, **counts)
    assert plant.observed("chat").capacity_source == "estimated"
    assert plant.capacity("chat") > 4.4

    # A queue that lasts is no chance, however short it is.
    for _ in range(6):
        plant.now += STEP
        plant.fleet.observe("chat", plant.time, ready=1, waiting=2, **counts)
    assert plant.observed("chat").capacity_source == "measured"
    assert plant.capacity("chat") == pytest.approx(4)


def test_requests_that_time_out_while_they_run_do_not_collapse_the_capacity():
    plant = Plant({"chat": Model(25)}, {"chat": 2})
    plant.run(300)
    for finished in (30, 0, 0, 5, 0, 0, 10, 0):
        plant.now += STEP
        counts = {"served": finished * WORK, "finished": finished, "failed": 900 - finished}
        plant.fleet.observe("chat", plant.time, ready=2, waiting=300, running=40, **counts)
    assert plant.capacity("chat") > 8


@pytest.mark.parametrize(("failed", "least", "most"), [(600, 8.5, 11), (40, 1, 3.5)])
def test_timeouts_lower_the_capacity_only_if_the_load_does_not_explain_them(failed, least, most):
    plant = Plant({"chat": Model(25)}, {"chat": 2})
    plant.run(300)
    for _ in range(10):
        plant.now += STEP
        counts = {"served": 30 * WORK, "finished": 30, "failed": failed}
        plant.fleet.observe("chat", plant.time, ready=2, waiting=300, running=40, **counts)
    assert least < plant.capacity("chat") < most


@pytest.mark.parametrize("usual", [8, 9.2])
def test_replicas_that_are_ready_and_no_longer_needed_go_to_a_model_that_fails(usual):
    models = {"chat": Model(usual, start=10), "code": Model(usual, start=10)}
    plant = Plant(models, {"chat": 1, "code": 3})
    plant.run(60)
    models["chat"].rate = 3 * usual
    plant.run(75)
    assert plant.servers("chat") == 3
    models["chat"].rate, models["code"].rate = usual, 3 * usual
    plant.run(75)
    assert plant.servers("code") == 3


def test_a_replica_that_is_taken_and_given_back_at_once_keeps_its_start():
    plant = Plant({"chat": Model(5, start=120), "code": Model(0)}, {"chat": 1, "code": 1})
    plant.run(60)
    plant.took(plant.fleet.pin("chat", 2))
    plant.run(90)
    assert plant.fleet.pin("chat", 1) and plant.fleet.pin("chat", 2)
    plant.run(60)
    assert plant.observed("chat").start_time == pytest.approx(120, abs=STEP)


def test_the_start_time_is_learned():
    plant = two_models()
    plant.models["chat"].start, plant.models["chat"].rate = 200, 45
    plant.run(600)
    chat = plant.observed("chat")
    assert chat.is_start_time_learned and chat.start_time == pytest.approx(200, abs=STEP)


def test_with_a_target_the_capacity_is_what_is_served_within_it():
    models = {"chat": Model(16, slow_above=6), "search": Model(1)}
    plant = Plant(models, {"chat": 2, "search": 4}, first_token_target="1s")
    plant.run(1800)
    slow = plant.observed("chat").slow
    plant.run(600)
    assert plant.servers("chat") >= 3 and plant.observed("chat").slow == slow


def test_requests_that_are_slow_at_any_load_do_not_take_the_pool():
    models = {"chat": Model(8, always_slow=0.3), "search": Model(35)}
    plant = Plant(models, {"chat": 2, "search": 10}, token_target="50ms")
    plant.run(3600)
    assert plant.demand("chat") / plant.capacity("chat") < 4
    assert plant.servers("search") >= 4 and not plant.models["search"].failed


def test_an_overload_takes_no_server_that_another_model_needs():
    models = {"chat": Model(15), "search": Model(23), "tail": Model(0.2)}
    nodes = {"chat": Node(size=2)}
    plant = Plant(
        models, {"chat": 2, "search": 3, "tail": 1}, servers=8, capacity="1000/1s", nodes=nodes
    )
    plant.run(300)
    models["chat"].rate = 100
    plant.run(1800)
    assert plant.fleet.placement == {"chat": 2, "search": 3, "tail": 1}
    assert plant.observed("chat").trouble == "pool"
    assert "Grow the pool" in plant.fleet.explain("chat")


def test_a_model_with_no_replica_is_woken_by_a_waiting_request_and_is_starved_until_ready():
    models = {"chat": Model(25), "cold": Model(0)}
    plant = Plant(models, {"chat": 4, "cold": 0})
    plant.run(300)
    models["cold"].rate = 0.1
    (move,) = plant.run(STEP)
    assert move.target == "cold" and "cold had 2 requests waiting" in move.explanation
    assert plant.fleet.summary().starved == ("cold",)
    plant.run(90)
    assert plant.fleet.summary().starved == ()


def test_a_replica_that_never_starts_is_tried_again_singly_while_its_gpus_serve_others():
    plant = two_models(move_time="1m")
    chat, search = plant.models.values()
    chat.start, chat.rate = math.inf, 60
    plant.run(120)
    assert plant.servers("chat") >= 6
    plant.run(180)
    search.rate, held = 45, []
    for _ in range(480):
        plant.run(STEP)
        held.append(plant.servers("chat"))
    assert set(held) == {2, 3} and plant.servers("search") >= 5
    pauses = [len(list(run)) for count, run in itertools.groupby(held) if count == 2]
    assert pauses[2] >= 1.9 * pauses[1]
    assert plant.observed("chat").trouble == "stuck" and "not become ready" in plant.fleet.explain(
        "chat"
    )

    chat.start, search.rate = 60, 5
    plant.run(3 * 3600)
    assert plant.servers("chat") >= 6 and not plant.observed("chat").is_stuck


def test_replicas_that_do_not_follow_the_placement_are_not_taken_to_be_stuck():
    plant = two_models(follows=False)
    plant.models["chat"].rate = 50
    plant.run(1800)
    assert plant.servers("chat") >= 5 and not plant.observed("chat").is_stuck


def test_a_dry_run_in_a_pool_with_room_holds_no_model():
    plant = Plant({"chat": Model(50)}, {"chat": 2}, servers=8, follows=False)
    set_applied(plant.fleet, False)
    plant.run(1800)
    set_applied(plant.fleet, True)
    plant.run(90)
    assert plant.servers("chat") == 8 and not plant.observed("chat").is_stuck


def test_replicas_that_have_never_reached_the_placement_are_not_taken_to_be_stuck():
    plant = Plant({"chat": Model(50)}, {"chat": 2}, servers=8, follows=False)
    set_applied(plant.fleet, None)
    plant.run(900)
    plant.fleet = Fleet.restore(plant.fleet.snapshot())
    assert not [move for move in plant.run(900) if move.source]
    assert plant.servers("chat") == 8 and not plant.observed("chat").is_stuck
    assert plant.observed("chat").trouble == "unapplied"


def test_replicas_that_leave_after_a_move_show_that_a_missing_one_is_stuck():
    plant = two_models()
    set_applied(plant.fleet, None)
    plant.run(300)
    plant.models["chat"].start, plant.models["chat"].rate = math.inf, 60
    plant.run(1200)
    assert plant.observed("chat").is_stuck


def test_replicas_that_have_reached_the_placement_are_timed_and_can_be_stuck():
    plant = two_models()
    set_applied(plant.fleet, None)
    chat, search = plant.models["chat"], plant.models["search"]
    for chat.rate, search.rate in ((50, 5), (5, 50), (50, 5)):
        plant.run(1800)
    assert plant.observed("chat").start_time == pytest.approx(chat.start, abs=STEP)
    chat.rate, search.rate, search.start = 5, 50, math.inf
    plant.run(1200)
    assert plant.observed("search").is_stuck


@pytest.mark.parametrize("logs", [False, True])
def test_a_silent_source_is_not_zero_demand(logs):
    plant = two_models(logs=logs)
    plant.run(600)
    chat, capacity = plant.models["chat"], plant.capacity("chat")
    chat.is_observed = False
    assert not [move for move in plant.run(1800) if move.source == "chat"]
    assert plant.observed("chat").is_silent and plant.capacity("chat") == capacity
    assert plant.demand("chat") == pytest.approx(15, rel=0.1)

    chat.rate = 5
    plant.run(1800)
    assert plant.demand("chat") == pytest.approx(5 if logs else 15, rel=0.15)
    chat.is_observed = True
    plant.run(600)
    assert plant.demand("chat") == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize(
    ("node", "ahead", "wrong", "reason"),
    [
        ("chat", SECOND, {"waiting": -1}, "invalid"),
        ("chat", SECOND, {"served": math.nan}, "invalid"),
        ("chat", SECOND, {"failed": math.inf}, "invalid"),
        ("chat", SECOND, {"served": -5e6, "finished": -900}, "invalid"),
        ("chat", SECOND, {"finished": 1, "slow": 2}, "invalid"),
        ("chat", SECOND, {"running": "many"}, "invalid"),
        ("", SECOND, {}, "invalid"),
        ("chat", 2**60, {}, "invalid"),
        ("chat", 0, {}, "out_of_order"),
        ("chat", -HOUR, {}, "out_of_order"),
        ("chat", SECOND, {"served": 1e10, "finished": 10**8}, "implausible"),
        ("caht", HOUR, {}, "unknown_node"),
    ],
)
def test_a_bad_observation_is_counted_and_changes_nothing(node, ahead, wrong, reason):
    plant = two_models()
    before = plant.fleet.summary()
    counts = {"ready": 2, "waiting": 5000} | wrong
    assert plant.fleet.observe(node, plant.time + ahead, **counts) == []
    after = plant.fleet.summary()
    assert after.rejected.pop(f"observation_{reason}") == 1
    assert after == before


def test_observations_name_the_nodes_where_nothing_else_does_and_follow_aliases():
    alone = Fleet(Settings(servers=2, capacity="auto"))
    assert [move.target for move in alone.observe("chat", MONDAY, ready=0, waiting=3)] == ["chat"]
    nodes = {"chat": Node(aliases=["acme/chat"]), "ft-*": Node(max=1)}
    fleet = Fleet(Settings(servers=2, capacity="auto", nodes=nodes))
    for name in ("acme/chat", "ft-1"):
        fleet.observe(name, MONDAY, ready=1)
    assert list(fleet.summary().observed) == ["chat", "ft-1"]


def test_observations_change_no_permanent_demand():
    fleet = Fleet(Settings(servers=2, placement={"a": 2, "b": 0}))
    for minute in range(30):
        assert not fleet.observe("b", MONDAY + minute * MINUTE, ready=0, waiting=99, failed=99)
    assert fleet.summary().demand == {"a": 0, "b": 0} and fleet.summary().observed["b"].failed
    with pytest.raises(SettingsError, match="needs demand that is a rate"):
        Settings(servers=2, capacity="auto", demand="permanent")


def test_with_no_observations_an_auto_capacity_shares_the_pool_by_demand():
    fleet = Fleet(Settings(servers=8, capacity="auto"))
    fleet.feed(["a", "a", "a", "b"] * 1800, times=MONDAY + np.arange(7200) * 250)
    assert fleet.placement == {"a": 6, "b": 2}


def cost(servers, size, largest, demand, real, offered):
    """The cost of docs/observations.md for `overflow`, in hundredths of a unit of the pool."""

    def short(load):
        needed = math.floor(load + 0.1)
        last = min(1, (load + 0.1 - needed) / 0.2, load / 0.2)
        return max(needed - servers + last, 0) if servers <= needed else 0

    queued = real.waiting * WORK / 5 if real.waiting > real.ready else 0
    whole, plain, real_load = (
        short(y / 60 / real.capacity) for y in (demand, demand - queued, offered)
    )
    if not servers:
        return 100 * (size * whole + largest)
    share = min(1, max(30 / real.start_time, 0.25)) / size if queued else 0
    return 100 * size * (share * whole + (1 - share) * (plain + min(plain, real_load)) / 2)


def random_plant(rng, **settings):
    sizes = {"a": 1, "b": 1, "c": pick(rng, [1, 2])}
    models = {name: Model(5, pick(rng, [4, 10]), pick(rng, [20, 45])) for name in sizes}
    nodes = {name: Node(size=size) for name, size in sizes.items()}
    logs = bool(rng.integers(2))
    plant = Plant(models, dict.fromkeys(sizes, 1), logs, servers=8, nodes=nodes, **settings)
    return plant, sizes


def drive(rng, plant, rounds=12):
    for _ in range(rounds):
        plant.models[pick(rng, "abc")].rate = pick(rng, [1, 4, 9, 20, 33])
        plant.run(pick(rng, [15, 60, 180]))


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_after_every_request_and_observation(seed):
    rng = np.random.default_rng(seed)
    plant, sizes = random_plant(rng, cost="overflow", min_stay="0", beta=25)
    plant.run(60)

    def check():
        summary, largest = plant.fleet.summary(), max(sizes.values())
        offered = {name: node.offered for name, node in plant.fleet._engine.nodes.by_name.items()}
        rows = {
            name: [
                cost(x, size, largest, summary.demand[name], summary.observed[name], offered[name])
                for x in range(9)
            ]
            for name, size in sizes.items()
        }
        optimum = min(
            sum(rows[name][x] for name, x in zip(sizes, counts, strict=True))
            for counts in itertools.product(range(9), repeat=3)
            if np.dot(counts, list(sizes.values())) <= 8
        )
        total = sum(rows[name][plant.servers(name)] for name in sizes)
        assert [summary.service_cost, summary.optimal_cost] == pytest.approx(
            [total, optimum], abs=1e-6
        )
        assert total < optimum + 25

    plant.after_each = check
    drive(rng, plant, rounds=6)
    assert plant.moves


@pytest.mark.parametrize("seed", range(10))
def test_no_snapshot_summary_or_explanation_changes_a_move(seed):
    def outcome(is_disturbed):
        rng = np.random.default_rng(seed)
        extra = pick(rng, [{}, {"deadline": "3m"}, {"capacity": "700/1s", "token_target": "1s"}])
        plant, _ = random_plant(rng, **extra)

        def disturb():
            plant.fleet = Fleet.restore(plant.fleet.snapshot())
            plant.fleet.explain("a")

        plant.after_each = disturb if is_disturbed else lambda: None
        drive(rng, plant, rounds=4)
        plant.models["b"].start, plant.models["c"].is_observed = math.inf, False
        drive(rng, plant, rounds=6)
        return plant.moves, plant.fleet.summary()

    assert outcome(True) == outcome(False)


def test_the_first_seconds_of_a_fleet_do_not_set_its_assumed_capacity():
    nodes = {"code": Node(size=2)}
    fleet = Fleet(
        Settings(servers=8, capacity="auto", nodes=nodes, placement={"chat": 2, "code": 1})
    )
    moves = []
    for second in range(56, 300):
        names = ["chat"] * 10 + ["code"]
        moves += fleet.feed(names, [600] * 11, [MONDAY + second * SECOND] * 11)
    assert not [move for move in moves if move.source == "code"]


def test_a_replica_is_assumed_to_serve_at_least_one_request_in_an_interval():
    fleet = Fleet(Settings(servers=2000, capacity="auto"))
    fleet.feed(["chat"] * 30, [600] * 30, MONDAY + MINUTE * np.arange(30))
    assert "a capacity of 10/1s" in fleet.explain("chat")


def test_the_combined_cost_counts_in_the_learned_capacity():
    plant = two_models()
    plant.models["chat"].rate = 90
    plant.run(1200)
    summary = plant.fleet.summary()
    assert summary.service_cost > 1
    assert combined_cost(plant.fleet) == pytest.approx(summary.service_cost + summary.moves)


def test_a_spare_replica_from_the_reserve_is_called_that():
    fleet = Fleet(Settings(servers=4, capacity="60/1m"))
    moves = fleet.feed(["chat"] * 30, None, MONDAY + 6 * SECOND * np.arange(30))
    assert moves[-1].explanation == (
        "chat got a replica from the reserve: it was unused, and chat had most use for a spare one."
    )


@pytest.mark.parametrize("demand", ["auto", "permanent", "inflight"])
def test_failures_alone_are_trouble_under_any_demand_model(demand):
    fleet = Fleet(Settings(servers=1, demand=demand, placement={"chat": 1}))
    for step in range(1, 9):
        fleet.observe("chat", MONDAY + step * 15 * SECOND, ready=1, failed=5)
    assert fleet.summary().observed["chat"].trouble == "backend"

"""The cluster, the policies and the targets of the closed-loop benchmark."""

from dataclasses import replace

import pytest

from benchmarks.closed_loop import data, report
from benchmarks.closed_loop.cluster import Cluster, Result
from benchmarks.closed_loop.loop import Policy, simulate
from benchmarks.closed_loop.ours import Steadyfleet, Variant
from benchmarks.closed_loop.rivals import KEDA, Hpa, Informed, Keda
from benchmarks.closed_loop.scenarios import Scenario, steady
from benchmarks.closed_loop.traffic import Shape
from support.traces import trace


@pytest.fixture
def handover():
    """Two GPUs. After 40 minutes the traffic goes from one model to another, which has none."""
    trace(data.SWEEPS.name), trace(data.REQUESTS.name)
    old, new = steady("old", 0.3, 12, Shape()), steady("new", 0.3, 12, Shape())
    old.rates[40:] = new.rates[:40] = 0
    return Scenario(1, 2, [old, new])


def test_the_hpa_has_a_tolerance_a_limit_on_growth_and_a_stabilization_window():
    assert Hpa(20, 99).step(20, 21.9) == 20
    assert Hpa(20, 99).step(20, 22.1) == 23
    assert [Hpa(n, 99).step(n, 90) for n in (1, 5, 60)] == [5, 10, 90]
    hpa = Hpa(8, 99)
    assert [hpa.step(8, 2.5) for _ in range(20)] == [8] * 19 + [3]


def test_a_replica_starts_only_once_a_draining_one_has_left_its_gpu(handover):
    cluster = Cluster(handover)
    old, new = cluster.deployments.values()
    while not all(replica.running for replica in old.ready):
        cluster.run(cluster.now + 1)
    cluster.scale("old", 1)
    cluster.scale("new", 2)
    cluster.schedule(cluster.now)
    assert (len(old.draining), new.unscheduled) == (1, 2)
    cluster.run(600)
    cluster.schedule(600)
    cluster.run(600 + 0.9 * 120)
    assert (new.unscheduled, len(new.starting), cluster.gpus_started) == (1, 1, 1)
    cluster.run(600 + 1.1 * 120)
    assert len(new.ready) == 1


def test_a_broken_model_occupies_gpus_and_serves_nothing(handover):
    old, new = handover.models
    policy = Keda(0.2, replace(handover, models=[old, replace(new, broken_from=0)]))
    simulate(policy)
    broken = policy.cluster.deployments["new"]
    assert (broken.gpus, broken.outcomes.failed) == (1, broken.arrived)


@pytest.mark.parametrize(
    ("make", "least", "most"),
    [
        (Policy, 47, 53),
        # The new model has no replica for a start time at least, which is 2.5% of the run.
        (Informed, 96.5, 98.5),
        (lambda scenario: Keda(0.2, scenario), 94, 98.5),
        (lambda scenario: Steadyfleet(Variant.parse("log"), scenario), 90, 98.5),
        (lambda scenario: Steadyfleet(Variant.parse("gateway"), scenario), 90, 98.5),
    ],
)
def test_every_request_is_counted_once_and_the_pool_is_never_exceeded(handover, make, least, most):
    policy, used = make(handover), set()
    deployments = policy.cluster.deployments.values()
    result = simulate(policy, lambda _: used.add(sum(each.gpus for each in deployments)))
    assert least < result.good < most
    assert max(used) == 2
    for each, same in zip(deployments, Cluster(handover).deployments.values(), strict=True):
        same.run(10_000)
        assert each.outcomes.finished + each.outcomes.failed == each.arrived == same.arrived


def test_targets_are_met_or_missed_by_their_figures():
    def row(first, second, started):
        return {"a-1": Result(first, started), "b-1": Result(second, started)}

    rivals = dict.fromkeys(KEDA, row(10, 10, 0))
    rivals |= {"keda:0.1": row(80, 80, 20), "never": row(50, 90, 0)}
    ours = {"gateway": row(80, 87, 10), "gateway+low": row(78, 84, 10)}
    lines = list(report.targets(rivals, ours))
    assert ["**met**" in line for line in lines] == [True, True, False, False]
    assert "b-1 3.0" in lines[2]

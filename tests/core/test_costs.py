"""Every cost meets (4) to (7), and a user's own that does not is refused."""

from fractions import Fraction

import numpy as np
import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet._engine.formulas import FORMULAS
from steadyfleet._settings.conformance import check
from support.cases import shifting
from support.oracle import SIGMA


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(("capacity", "noise"), [(1, 1), (0.3, 1), (4000, 250.0)])
def test_each_cost_conforms(name, capacity, noise):
    @np.vectorize
    def cost(x, y):
        return FORMULAS[name].value(int(x), float(y), float(capacity), float(noise))

    assert check(name, cost, servers=1000) is None


@pytest.mark.parametrize("name", FORMULAS)
def test_each_cost_is_its_formula(name):
    for x in range(5):
        for y in (0, 0.5, 3, 7, 1e6):
            value = FORMULAS[name].value(x, float(y), 2.5, 1.0)
            assert value == pytest.approx(float(SIGMA[name](x, Fraction(y), Fraction(5, 2))))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, y: y + x, r"condition \(4\) at x=0, y=0"),
        (lambda x, y: 1 / (y + 1), r"condition \(5\) at x=0, y=0"),
        (lambda x, y: y * (x < 2), r"condition \(6\) at x=0, y=1"),
        (lambda x, y: np.maximum(y, 5 - x), r"condition \(7\) at x=0, y=4"),
        (lambda x, y: y * (x < 1) + (y > 1e6) * (x == 30) * y, r"condition \(4\) at x=29"),
        (lambda x, y: y / x, "is nan at x=0, y=0"),
        (lambda x, y: y - x, "is -1.0 at x=1, y=0"),
        (lambda x: x, "failed with TypeError"),
    ],
)
def test_a_broken_cost_is_refused_with_the_place(cost, message):
    with pytest.raises(SettingsError, match=message):
        Settings(servers=40, cost=cost)
    with pytest.raises(SettingsError, match=message):
        Settings(servers=40, nodes={"eu": Node(cost=cost)})


@pytest.mark.parametrize("own", [lambda x, y: y * (x == 0), lambda x, y: y if x == 0 else 0])
def test_an_own_cost_for_arrays_or_for_numbers_decides_as_its_built_in_twin(own):
    nodes = shifting(np.random.default_rng(0), 6, 600)
    ours, theirs = (
        Fleet(Settings(servers=3, cost=cost)).feed(nodes, names=list("abcdef"))
        for cost in ("coverage", own)
    )
    assert len(ours) > 3
    assert ours == theirs


@pytest.mark.parametrize("own", [lambda x, y: y / 2**x, lambda x, y: y / [1, 2, 3, 4][min(x, 3)]])
def test_an_own_cost_may_raise_x_to_a_power_or_index_by_it(own):
    fleet = Fleet(Settings(servers=100, cost=own, beta=1000, placement={"a": 1}))
    fleet.request("a", 10)
    assert fleet.summary().service_cost == 5


def test_a_method_can_be_the_cost_of_two_nodes():
    class Model:
        def cost(self, x, y):
            return y / (x + 1)

    model = Model()
    settings = Settings(servers=1, nodes={name: Node(cost=model.cost) for name in "ab"})
    assert Fleet.restore(Fleet(settings).snapshot(), settings.costs).settings == settings


def test_a_stored_cost_is_only_ever_looked_up():
    nodes = {"a": Node(cost=lambda x, y: y / (x + 1)), "b": Node(cost=lambda x, y: 3 * y / (x + 1))}
    settings = Settings(servers=1, beta=100, nodes=nodes)
    fleet = Fleet(settings)
    fleet.feed(["a", "b"])
    assert Fleet.restore(fleet.snapshot(), settings.costs).summary().service_cost == 1 + 3
    with pytest.raises(SettingsError, match="is not loaded"):
        Fleet.restore(fleet.snapshot())
    with pytest.raises(SettingsError, match="is not loaded"):
        Settings.from_dict({"servers": 1, "cost": "math:hypot"})

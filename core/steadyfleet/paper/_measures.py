"""The distance (3), the combined cost of section 2.1, and the lower bound that (20) gives."""

from collections.abc import Mapping
from dataclasses import replace

from steadyfleet import Fleet
from steadyfleet._engine.engine import Engine
from steadyfleet._engine.formulas import OwnFormula
from steadyfleet._engine.node import Kind, Node
from steadyfleet._limits import MAX_SERVERS
from steadyfleet._settings.settings import rule_of
from steadyfleet.paper._trace import check_no_sizes, starting_engine


def distance(one: Mapping[str, int], other: Mapping[str, int]) -> int:
    """χ of (3): the fewest moves between two placements. Servers not placed are in the reserve.

    >>> distance({"us": 3, "eu": 1}, {"us": 1, "eu": 2, "asia": 1})
    2
    >>> distance({}, {"us": 3})
    3
    """
    leaving = sum(max(0, count - other.get(node, 0)) for node, count in one.items())
    return leaving + max(0, sum(other.values()) - sum(one.values()))


def combined_cost(fleet: Fleet) -> float:
    """The service cost now plus all moves so far. It uses σ, even where the fleet runs on σ′."""
    engine = fleet._engine
    return sum(_plain_cost(node, engine.servers(node)) for node in engine.nodes.all) + fleet.moves


def lower_bound(fleet: Fleet) -> float:
    """The least S(F) + χ(F₀, F) of any placement F within the limits, under the present demand.

    By (20), no solution that starts at the settings' placement has a lower combined cost, however
    well it knows the future. This is no bound on moves alone. It takes any size and demand model.

    >>> from steadyfleet import Settings
    >>> fleet = Fleet(Settings(servers=1, cost="coverage", alpha=1, beta=9, placement={"us": 1}))
    >>> fleet.feed(["us", "eu"], weights=[2, 7])
    []
    >>> combined_cost(fleet), lower_bound(fleet)
    (7.0, 3.0)
    """
    check_no_sizes(fleet.settings)
    present = fleet._engine.nodes.by_name
    engine = starting_engine(replace(rule_of(fleet.settings), charge_moves=False), present)
    for name, node in present.items():
        _copy_cost(engine, engine.nodes.by_name[name], node, start=MAX_SERVERS)
    # The moves that limits force cost the same wherever they go, so they take the best places.
    engine.allocator.refresh(engine.now)
    engine.allocator.meet_limits("limit")
    for name, node in present.items():
        twin = engine.nodes.by_name[name]
        _copy_cost(engine, twin, node, start=engine.servers(twin))
    return engine.optimal_cost() + len(engine.take_moves())


def _plain_cost(node: Node, servers: int) -> float:
    """σ, even where the fleet runs on σ′."""
    return node.cost(servers) - max(node.home - servers, 0)


def _copy_cost(engine: Engine, twin: Node, node: Node, start: int) -> None:
    """Give `twin` the σ of `node`, plus a move for each server beyond `start`.

    That is σ′, but it charges a server where it arrives, so leaving the reserve costs a move too.
    """
    twin.kind, twin.weight = Kind(twin.kind.own, engine.rule), 1.0
    twin.kind.formula = OwnFormula(lambda x, _: _plain_cost(node, x) + max(x - start, 0))
    engine.nodes.mark_changed(twin)

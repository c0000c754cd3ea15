"""Meeting the limits among servers of different sizes, where one move may need several donors."""

from steadyfleet._engine.node import Node
from steadyfleet._engine.placement.donors import donors
from steadyfleet._engine.placement.placement import GIVE, TAKE, Placement


def each_server(counts: list[tuple[Node, int]]) -> list[Node]:
    """Each node as often as its count says, in order of name."""
    nodes = [node for node, count in counts for _ in range(count)]
    return sorted(nodes, key=lambda node: node.name)


def nearest_within_limits(
    placement: Placement, over: list[Node], under: list[Node], is_wake: bool
) -> tuple[list[Node], list[Node]]:
    """The servers that must leave and come to keep the limits, at the least loss to other nodes.

    `over` and `under` have a node for each server by which it is outside its limits. In a wake,
    nodes with work keep their last server if the pool allows. Units that become free serve others.
    """
    reserve = max(placement.reserve, 0)
    changes: dict[Node, int] = {}

    def shift(nodes: list[Node], step: int) -> None:
        for node in nodes:
            changes[node] = changes.get(node, 0) + step
            placement.shift(node, step)

    def floor(node: Node) -> int:
        keeps_one = is_wake and node.has_work and placement.servers[node.index] > 0
        return max(node.low, int(keeps_one))

    def can_give(node: Node) -> bool:
        return placement.servers[node.index] > floor(node)

    shift(over, GIVE)
    shift(under, TAKE)
    if is_wake and placement.reserve < 0:
        is_wake = sum([floor(node) * node.size for node in placement.nodes.all]) <= placement.pool
    while -placement.reserve > placement.nodes.sizes[-1]:
        source = placement.best(GIVE, can_give)
        assert source is not None, "the limits fit the pool"
        shift([source], GIVE)
    shift(donors(placement, placement.reserve, can_give), GIVE)
    while (target := placement.best_use(placement.reserve - reserve)) is not None:
        shift([target], TAKE)

    for changed, by in changes.items():
        placement.shift(changed, -by)
    counts = list(changes.items())
    return each_server([(node, -by) for node, by in counts]), each_server(counts)

"""The adversary of section 4.1, which shows that no policy is competitive in moves alone."""

from collections.abc import Callable

from steadyfleet import Fleet, Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet.paper._game import Game, Policy, Table


def moves_adversary(
    settings: Settings, nodes: int, rounds: int, policy: Callable[[Settings], Policy] = Fleet
) -> Game:
    """Force max(k, n - k) moves a round on a policy, where an offline solution makes one.

    `policy` builds the player from the game's settings. The default is the greedy rule.

    >>> game = moves_adversary(Settings(servers=2, alpha=1, beta=2), nodes=10, rounds=3)
    >>> game.online_moves, game.offline_moves
    (24, 3)

    At α = β = 1 only optimal placements keep (2), and the paper's construction for k ≤ n/2
    fails. The one for k > n/2 is played instead, and forces k moves a round.
    """
    table = Table(settings, nodes, rounds, policy)
    has_slack = rule_of(settings).alpha > 1 or rule_of(settings).beta > 1
    if table.servers <= nodes // 2 and has_slack:
        _few_servers(table, rounds, _first_level(settings, nodes))
    else:
        _many_servers(table, rounds)
    return table.finish()


def _first_level(settings: Settings, nodes: int) -> int:
    """The least level of the contested nodes at which (2) forgives being one request behind."""
    rule = rule_of(settings)
    if rule.beta > 1:
        return 0
    return int((1 - rule.beta) // ((rule.alpha - 1) * (nodes - rule.servers))) + 1


def _few_servers(table: Table, rounds: int, level: int) -> None:
    """The case k ≤ n/2: anchors hold k - 1 servers down, and the rest contest the last one.

    Equations (8)-(10) give only the counts at the end of an iteration. The order matters too:
    the nodes are levelled, then all but the policy's get one request ahead, and only then does
    one pull away. So (2) fails at the policy's node one request before it would at any other.
    """
    anchors, contested = table.names[: table.servers - 1], table.names[table.servers - 1 :]
    iterations = len(contested) - 1
    table.expect(iterations * (len(anchors) + 2 * len(contested)), rounds)
    for _ in range(rounds):
        victims, start = set(), None
        for _ in range(iterations):
            optimum = level + (iterations - 1) * (level + 1)
            top = level + table.ledger.forcing_gap(optimum)
            # The paper gives the anchors "unbounded" requests. This many is enough for now.
            for node in anchors:
                table.raise_to(node, top)
            for node in contested:
                table.raise_to(node, level)
            if start is None:
                start = table.now
            held = next((i for i, node in enumerate(contested) if node in table.covered), 0)
            victims.add(contested[held])
            rivals = contested[held + 1 :] + contested[:held]
            for node in rivals:
                table.raise_to(node, level + 1)
            table.raise_to(rivals[0], top)
            level = top
        # There is one more contested node than there are iterations, so one was never a victim.
        (own,) = table.offline.difference(anchors)
        if own in victims and start is not None:
            table.move_offline(start, own, next(n for n in contested if n not in victims))
        table.end_round()


def _many_servers(table: Table, rounds: int) -> None:
    """The case k > n/2: as in paging, k + 1 nodes, and requests wherever the policy is not."""
    nodes = table.names[: table.servers + 1]
    table.expect(len(nodes), rounds)
    requests = table.ledger.requests
    level = 0
    for _ in range(rounds):
        # The node that the last round spared catches up, so that S* stands still in this one.
        for node in nodes:
            table.raise_to(node, level)
        start = table.now
        level += table.ledger.forcing_gap(level)  # (15)
        for _ in range(table.servers):
            table.raise_to(next(node for node in nodes if node not in table.covered), level)
        spared = min(nodes, key=requests.__getitem__)
        if spared in table.offline:
            table.move_offline(start, spared, next(n for n in nodes if n not in table.offline))
        table.end_round()

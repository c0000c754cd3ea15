"""The adversary of section 5.4.1, with the offline algorithm of section 5.4.3."""

from collections.abc import Callable

from steadyfleet import Fleet, Settings, SettingsError
from steadyfleet.paper._game import Game, Policy, Table


def combined_adversary(
    settings: Settings, nodes: int, rounds: int, policy: Callable[[Settings], Policy] = Fleet
) -> Game:
    """Force k/3 moves a round on a policy, while S* grows as slowly as it can.

    The offline solution makes fewer than k/3 + p moves in all p rounds, and ends at the optimum.
    A round is one of the adversary's phases, which are not those of Definition 5.1.

    >>> game = combined_adversary(Settings(servers=30, alpha=1, beta=60), nodes=90, rounds=30)
    >>> min(played.online_moves for played in game.rounds) >= 10, game.offline_moves < 10 + 30
    (True, True)
    """
    table = Table(settings, nodes, rounds, policy)
    servers, requests = table.servers, table.ledger.requests
    if servers < 3:
        raise SettingsError(f"the combined adversary needs at least 3 servers, not {servers}.")
    # The paper asks for 3k nodes, but only k + n_1 of them ever get a request.
    first = size = min(servers // 3, nodes - servers)
    table.expect(servers + 2 * first, rounds)
    busiest, dropped = table.names[:servers], table.names[servers:]  # V_i-1, and V_i-2 less that
    level = 0  # Γ_i-1
    for phase in range(rounds):
        wanted = round(first ** (1 - phase / max(1, rounds - 1)))
        size, step = _size_and_step(table, min(size, wanted), level - requests[dropped[0]])
        chosen = dropped[:size]  # N_i
        # All catch up before any pulls ahead, or the offline solution would break (2).
        for node in chosen:
            table.raise_to(node, level)
        start = table.now
        level += step
        for node in chosen:
            table.raise_to(node, level)
        dropped = busiest.copy()
        while len(chosen) < servers:
            node = next(node for node in dropped if node not in table.covered)
            table.raise_to(node, level)
            dropped.remove(node)
            chosen.append(node)
        busiest = chosen
        _follow(table, start, busiest, keep=dropped, uncovered=size - 1)
        if phase == rounds - 1:
            _follow(table, table.now, busiest, keep=[], uncovered=0)  # (51)
        table.end_round()
    return table.finish()


def _size_and_step(table: Table, most: int, behind: int) -> tuple[int, int]:
    """n_i and γ_i of (47), in whole numbers.

    n_i uncovered nodes must force a move, and n_i - 1 must not. Rounding γ_i up can spoil the
    second half, so n_i is lowered until it holds. It always does at 1.
    """
    for size in range(most, 0, -1):
        gap = table.ledger.forcing_gap(table.ledger.optimum + size * behind)
        step = -(-gap // size)
        if (size - 1) * step < gap:
            break
    return size, step


def _follow(table: Table, when: int, busiest: list[str], keep: list[str], uncovered: int) -> None:
    """The offline algorithm: leave nodes that are two levels behind, then as few as will do.

    The paper moves at the very start of a phase, while N_i is still two levels behind. These are
    as many moves, but they wait until N_i has caught up, when none of them can raise S.
    """
    targets = [node for node in busiest if node not in table.offline]
    stale = sorted(table.offline.difference(busiest, keep))
    sources = stale + [node for node in keep if node in table.offline]
    count = max(len(stale), len(targets) - uncovered)
    for source, target in zip(sources[:count], targets, strict=False):
        table.move_offline(when, source, target)

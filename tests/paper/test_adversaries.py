"""Both adversaries against several policies, refereed request by request from the definitions."""

import math
import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import pytest

from steadyfleet import Fleet, Node, Settings, SettingsError
from steadyfleet._settings.settings import rule_of
from steadyfleet.paper import TooLarge, combined_adversary, moves_adversary, offline_optimum


def optimum(demand, servers):
    return sum(sorted(demand.values(), reverse=True)[servers:])


def keeps_2(settings, demand, covered):
    cost = sum(y for node, y in demand.items() if node not in covered)
    best = optimum(demand, settings.servers)
    return cost == best or cost < rule_of(settings).alpha * best + rule_of(settings).beta


class Eager:
    """Always holds the k busiest nodes."""

    def __init__(self, settings):
        self.settings = settings
        self.demand = Counter(dict.fromkeys(settings.placement, 0))
        self.placement = dict(settings.placement)
        self.random = random.Random(1)

    def request(self, node, weight):
        self.demand[node] += weight
        self.react()

    def react(self):
        ranked = sorted(self.demand, key=lambda v: (-self.demand[v], v not in self.placement))
        self.placement = dict.fromkeys(ranked[: self.settings.servers], 1)

    def holds(self, placement):
        return keeps_2(self.settings, self.demand, placement)

    def wander(self):
        """The placement after one random move, which may put two servers on one node."""
        placement = Counter(self.placement)
        placement[self.random.choice(sorted(placement))] -= 1
        placement[self.random.choice(sorted(self.demand))] += 1
        return +placement


class Resetting(Eager):
    """Waits until it must move, and then goes all the way to the optimum."""

    def react(self):
        if not self.holds(self.placement):
            super().react()


class Guessing(Resetting):
    """When it must move, takes a random move that will do."""

    def react(self):
        if not self.holds(self.placement):
            tries = (self.wander() for _ in range(20))
            self.placement = next(filter(self.holds, tries), self.placement)
        super().react()


class Restless(Resetting):
    """Moves for no reason whenever the bound lets it."""

    def react(self):
        if self.holds(placement := self.wander()):
            self.placement = placement
        super().react()


POLICIES = [Fleet, Eager, Resetting, Guessing, Restless]


def referee(game):
    """Check that the offline solution keeps (2) after every single request."""
    demand, covered = Counter(), set(game.settings.placement)
    for index, (node, count) in enumerate([*game.runs, (None, 0)]):
        for _, source, target in (move for move in game.offline if move[0] == index):
            covered.remove(source)
            covered.add(target)
        # Very long runs are checked at their first and last 50 requests.
        for step in [1] * count if count <= 100 else [*[1] * 50, count - 100, *[1] * 50]:
            demand[node] += step
            assert keeps_2(game.settings, demand, covered)
    assert keeps_2(game.settings, demand, covered)
    assert game.offline_cost == sum(y for node, y in demand.items() if node not in covered)
    assert game.rounds[-1].optimal_cost == optimum(demand, game.settings.servers)
    assert sum(played.offline_moves for played in game.rounds) == game.offline_moves


def singly(game):
    return [node for node, count in game.runs for _ in range(count)]


@pytest.mark.parametrize("nodes", [6, 10, 20])
@pytest.mark.parametrize("share", [0, 0.3, 0.5, 0.6, 0.95])
def test_theorem_3_1_the_greedy_rule_makes_n_over_2_times_the_offline_moves(nodes, share):
    servers = max(1, min(math.ceil(share * nodes), nodes - 1))
    game = moves_adversary(Settings(servers=servers, alpha=1, beta=2), nodes, rounds=3)
    referee(game)
    assert (game.online_moves, game.offline_moves) == (3 * max(servers, nodes - servers), 3)
    assert len(Fleet(game.settings).feed(singly(game))) == game.online_moves


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("alpha, beta", [(1, 2), (1, 1.01), (1, 7.5), (1.1, 1), (2, 0), (3, 0.5)])
def test_claims_4_1_and_4_3_hold_against_any_policy(policy, alpha, beta):
    for nodes, servers in [(2, 1), (4, 1), (6, 3), (5, 3), (7, 4), (6, 5)]:
        game = moves_adversary(Settings(servers=servers, alpha=alpha, beta=beta), nodes, 2, policy)
        referee(game)
        for played in game.rounds:
            assert played.online_moves >= max(servers, nodes - servers)
            assert played.offline_moves <= 1


@pytest.mark.parametrize("policy", POLICIES)
def test_with_no_slack_the_moves_adversary_still_forces_k_moves_a_round(policy):
    game = moves_adversary(Settings(servers=3, alpha=1, beta=1), 10, 4, policy)
    referee(game)
    assert all(played.online_moves >= 3 and played.offline_moves <= 1 for played in game.rounds)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "servers, nodes, alpha, beta, rounds",
    [
        (3, 9, 1, 1, 4),
        (7, 8, 1, 5, 7),
        (9, 27, 1, 7.5, 9),
        (12, 36, 1, 5, 5),  # 4 nodes would take γ = 2, and then 3 of them already break (2)
        (12, 36, 1, 24, 1),
        (12, 36, 1.1, 1, 12),
        (9, 27, 2, 0, 6),
    ],
)
def test_lemmas_5_10_and_5_11_hold_against_any_policy(policy, servers, nodes, alpha, beta, rounds):
    settings = Settings(servers=servers, alpha=alpha, beta=beta)
    game = combined_adversary(settings, nodes, rounds, policy)
    referee(game)
    assert min(played.online_moves for played in game.rounds) >= Fraction(servers, 3)
    assert game.offline_moves < Fraction(servers, 3) + rounds
    assert game.offline_cost == game.rounds[-1].optimal_cost  # (51)


def test_lemma_5_11_and_corollary_5_13_with_30_servers():
    game = combined_adversary(Settings(servers=30, alpha=1, beta=60), nodes=90, rounds=30)
    referee(game)
    assert min(played.online_moves for played in game.rounds) >= 10
    assert game.offline_moves < 10 + 30
    assert game.offline_cost + game.offline_moves <= game.rounds[-1].optimal_cost + 4 * 30 / 3
    assert len(Fleet(game.settings).feed(singly(game))) == game.online_moves


def test_the_combined_adversary_builds_the_levels_of_section_5_4_1():
    # n_i = 4, 2, 1 and γ_i = 12 / n_i, so Γ = 3, 9, 21.
    game = combined_adversary(Settings(servers=12, alpha=1, beta=12), nodes=36, rounds=3)
    levels = Counter(Counter(singly(game)).values())
    assert levels == {21: 12, 9: 1, 3: 2 - 1}
    assert [played.optimal_cost for played in game.rounds] == [0, 2 * 3, 1 * 9 + (2 - 1) * 3]


@pytest.mark.parametrize("adversary", [moves_adversary, combined_adversary])
@pytest.mark.parametrize("alpha, beta", [(1, 3), (1.1, 1), (2, 0)])
def test_runs_and_single_requests_give_the_greedy_rule_the_same_moves(adversary, alpha, beta):
    game = adversary(Settings(servers=3, alpha=alpha, beta=beta), 6, 2)
    weighted = Fleet(game.settings).feed(*zip(*game.runs, strict=True))
    single = Fleet(game.settings).feed(singly(game))
    assert [replace(m, requests=0) for m in weighted] == [replace(m, requests=0) for m in single]
    assert offline_optimum(game.settings, singly(game)).fewest_moves <= game.offline_moves


def test_lemma_5_10_with_alpha_above_1_each_round_multiplies_the_optimum():
    # By (48), with n_i = 1, a round takes S* to α·S* + β, and it has k - 1 moves at least.
    game = combined_adversary(Settings(servers=4, alpha=2, beta=1), nodes=12, rounds=30)
    assert [played.optimal_cost for played in game.rounds] == [2**p - 1 for p in range(30)]
    assert {played.online_moves for played in game.rounds} <= {3, 4}


@pytest.mark.parametrize(
    "placement, complaint",
    [
        ({"n1": 1}, r"breaks condition \(2\) after 4 requests: S = 4 and S\* = 2"),
        ({"n1": 2}, "must keep its 1 servers"),
        ({"n1": 2, "n2": -1}, "must keep its 1 servers"),
        ({"elsewhere": 1}, "on the nodes n1 to n4"),
    ],
)
def test_a_policy_that_cheats_is_caught(placement, complaint):
    class Stuck(Eager):
        def react(self):
            self.placement = placement

    with pytest.raises(ValueError, match=complaint):
        moves_adversary(Settings(servers=1, alpha=1, beta=2), 4, 1, Stuck)


@pytest.mark.parametrize(
    "said, nodes, rounds, error, advice",
    [
        ({"alpha": 2}, 20, 3, TooLarge, "round 1 takes the game past 1,000,000,000,000 requests"),
        ({"alpha": 2}, 6, 9, TooLarge, "Stop after round"),
        ({}, 6, 10**9, TooLarge, "Play at most"),
        ({}, 10**9, 1, TooLarge, "at most 1,000 nodes"),
        ({}, 3, 1, SettingsError, "more nodes than servers"),
        ({}, 6, 0, SettingsError, "at least 1 round"),
        ({"cost": "latency"}, 6, 1, SettingsError, "basic model"),
        ({"demand": "decay:1m"}, 6, 1, SettingsError, "basic model"),
        ({"nodes": {"n1": Node(min=1)}}, 6, 1, SettingsError, "basic model"),
    ],
)
def test_a_game_that_cannot_be_played_is_refused(said, nodes, rounds, error, advice):
    with pytest.raises(error, match=advice):
        moves_adversary(Settings(servers=3, **said), nodes, rounds)

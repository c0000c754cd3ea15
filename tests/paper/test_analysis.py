"""The claims of section 5.3, on the engine's own moves and in exact rationals.

The analysis assumes the σ′ of (20), a start with every server placed, and unit requests. Claims
that also hold under plain σ are tested both ways. Those that fail are in `test_errata.py`.
"""

import itertools
import math
import random
from dataclasses import replace
from fractions import Fraction
from functools import cache

import pytest

from paper.exact import NAMES, chase, chi, crowded_model, random_model
from steadyfleet import Fleet, Settings
from steadyfleet.paper import (
    combined_adversary,
    combined_cost,
    moves_adversary,
    offline_optimum,
    phases,
)

both_costs = pytest.mark.parametrize("primed", [True, False], ids=["primed", "plain"])


@cache
def executions(primed, /):
    models = [random_model] * 40 + [crowded_model] * 30
    return [chase(make(random.Random(n), primed=primed), n) for n, make in enumerate(models)]


def each_phase(primed, first=1, only=lambda model: True):
    found = [(run, p) for run in executions(primed) for p in run.phases if only(run.model)]
    found = [(run, p) for run, p in found if p >= first]
    assert len(found) > 100
    return found


def each_move(primed):
    return [(run, step) for run, p in each_phase(primed) for step in run.phases[p]]


def last_server(model, placement, demand):
    """The least that any node would lose with one server less."""
    return min(
        model.sigma(v, x - 1, y) - model.sigma(v, x, y)
        for v, (x, y) in enumerate(zip(placement, demand, strict=True))
        if x
    )


@both_costs
def test_definition_5_1_phases_with_their_improvements(primed):
    for run in executions(primed)[::3]:
        found = phases(run.model.settings(), [NAMES[v] for v in run.requests])
        assert [
            ([move.seq for move in phase.moves], phase.improvement, phase.cumulative_improvement)
            for phase in found
        ] == [
            ([step.number for step in steps], float(run.gamma(p)), float(run.cumulative(p)))
            for p, steps in run.phases.items()
        ], run


def test_definition_5_1_counts_leaving_the_reserve_but_not_meeting_limits():
    model = random_model(random.Random(0), cost="coverage", alpha=1, beta=2, start=(0, 0, 0))
    settings = replace(model, reserve=2, limits={0: (1, 1, 1)}).settings()
    found = phases(settings, ["b", "c"], [3, 7])
    assert [[(m.source, m.target) for m in p.moves] for p in found] == [[(None, "b")], [("b", "c")]]
    assert [(p.improvement, p.cumulative_improvement) for p in found] == [(3, 3), (4, 7)]


@both_costs
def test_equations_17_and_18_each_move_is_forced_and_the_best_there_is(primed):
    for run, step in each_move(primed):
        model, costs = run.model, run.model.costs(step.demand)
        assert costs[step.before] >= model.alpha * step.optimum + model.beta, run
        assert costs[step.after] == min(s for f, s in costs.items() if chi(step.before, f) == 1)


def test_equation_20_the_primed_cost_is_the_service_cost_plus_the_distance():
    for run in executions(True)[::3]:
        fleet = Fleet(run.model.settings())
        fleet.feed([NAMES[v] for v in run.requests])
        end = tuple(fleet.placement.get(name, 0) for name in NAMES[: len(run.model.start)])
        demand = [run.requests.count(v) for v in range(len(end))]
        plain = replace(run.model, primed=False).costs(demand)
        primed = {f: cost + chi(run.model.start, f) for f, cost in plain.items()}
        summary = fleet.summary()
        assert summary.service_cost == pytest.approx(float(primed[end]), rel=1e-12)
        assert summary.optimal_cost == pytest.approx(float(min(primed.values())), rel=1e-12)
        assert end in run.model.feasible(demand)


@both_costs
def test_lemma_5_1_every_server_is_worth_the_earlier_phases_improvement(primed):
    for run, step in each_move(primed):
        for demand in (step.demand, run.steps[-1].demand):
            worth = last_server(run.model, step.after, demand)
            assert worth >= run.cumulative(step.phase - 1), run


@both_costs
def test_lemma_5_2_lower_bound_a_move_gains_its_share_of_the_slack(primed):
    for run, step in each_move(primed):
        for optimal in step.optimal:
            assert step.gamma >= run.eta(step.phase) / chi(step.before, optimal), run


@both_costs
def test_lemma_5_3_more_than_k_servers_would_be_worth_that_much(primed):
    for run, step in each_move(primed):
        psi = tuple(map(max, step.before, step.optimal[0]))
        assert sum(psi) >= run.model.k + run.eta(step.phase) / step.gamma, run
        assert last_server(run.model, psi, step.demand) >= run.cumulative(step.phase - 1), run


def test_lemma_5_4_the_optimum_is_above_the_recurrence_33():
    for run in executions(True):
        for p, floor in run.floors().items():
            assert run.optimum(p) >= floor, run


def test_lemma_5_5_on_sums_and_products_of_ratios():
    rng = random.Random(5)
    for _ in range(300):
        c = [Fraction(rng.randint(1, 30)) for _ in range(rng.randint(2, 6))]
        ratios, spread = [a / b for a, b in itertools.pairwise(c)], min(c) / max(c)
        weight, steps = Fraction(rng.randint(0, 20), 4), len(ratios)
        assert (sum(ratios) / steps) ** steps >= spread
        product = math.prod(1 + weight * ratio for ratio in ratios)
        assert product * (1 + 1e-12) >= (1 + weight * spread ** (1 / steps)) ** steps


@both_costs
def test_lemma_5_6_the_optimum_grows_by_about_beta_a_phase(primed):
    for run, p in each_phase(primed, first=3, only=lambda model: model.beta > 0):
        alpha, beta, best = run.model.alpha, run.model.beta, run.optimum(p)
        # Both sides of the second term are raised to the power p - 2, to stay in rationals.
        linear = (best / (beta * (p - 2))) ** (p - 2) >= Fraction(1, 2 * run.model.k)
        assert (alpha - 1) * best >= beta or linear, run


def test_lemma_5_7_the_optimum_grows_by_a_factor_a_phase():
    checked = 0
    for run in executions(True):
        alpha, k, floors = run.model.alpha, run.model.k, run.floors()
        if alpha == 1:
            continue
        base = max(1, run.model.beta / (alpha - 1))  # S_0
        for first, p in itertools.combinations(run.phases, 2):
            if first >= 2 and floors[first] >= floors[first - 1] >= base:
                later = p - first
                growth = 1 + (math.sqrt(alpha) - 1) / (2 * k) ** (1 / later)
                assert run.optimum(p) >= base * growth**later, run
                assert (run.optimum(p) * 2 * k / base) ** 2 >= alpha**later, run
                checked += 1
    assert checked > 100


@both_costs
def test_observation_5_8_a_phase_has_at_most_k_moves(primed):
    lengths = [(len(run.phases[p]), run.model.k) for run, p in each_phase(primed)]
    assert all(length <= k for length, k in lengths)
    assert any(length == k > 2 for length, k in lengths)


@both_costs
def test_inequality_45_a_phase_begins_within_k_moves_for_each_earlier_one(primed):
    for run, p in each_phase(primed):
        assert run.phases[p][0].number <= (p - 1) * run.model.k + 1, run


@both_costs
def test_lemma_5_9_inequality_46_with_alpha_1(primed):
    for run, p in each_phase(primed, first=3, only=lambda model: model.alpha == 1):
        k, beta, moves = run.model.k, run.model.beta, run.phases[p][0].number
        # ℓ = p - 2 is the largest allowed, and ε = k·(2k)^(1/ℓ) / β the least: the hardest case.
        assert (run.optimum(p) / (beta * (p - 2))) ** (p - 2) * 2 * k >= 1, run
        assert moves - 2 * k <= k * (p - 2), run


def test_lemma_5_9_with_alpha_above_1_moves_are_logarithmic_in_the_optimum():
    checked = 0
    for run, p in each_phase(primed=True, only=lambda model: model.alpha > 1):
        alpha, k = run.model.alpha, run.model.k
        base = max(1, run.model.beta / (alpha - 1))
        first = next((q for q in run.phases if q >= 2 and run.optimum(q) >= base), p)  # p_0
        later = first + next(n for n in itertools.count() if alpha**n >= 4 * k * k)  # p_1
        if p >= later:
            # M ≤ k·(p_1 + 2·log_α(S* / S_0)) follows from this and from (45).
            assert (run.optimum(p) / base) ** 2 >= alpha ** (p - later), run
            checked += 1
    assert checked > 20


def allowance(servers):
    return servers * (math.ceil(math.log2(2 * servers)) + 2)


@pytest.mark.parametrize("epsilon", ["0.25", "1", "3", "100"])
def test_lemma_5_9_epsilon_bounds_the_moves_whatever_the_cost_and_the_start(epsilon):
    """moves ≤ ε·S* + k·(⌈log₂ 2k⌉ + 2), with no need of σ′, and from a reserve too."""
    beyond_the_allowance = 0
    for seed in range(6):
        rng = random.Random(seed)
        model = crowded_model(rng, cost=["coverage", "latency"][seed % 2], alpha=1)
        model = replace(model, primed=seed < 2)
        model = replace(model, reserve=rng.choice([0, 1]))
        model = replace(model, beta=max(1, 2 * model.k / Fraction(epsilon)))
        run = chase(model, seed, moves=30, requests=10_000)
        settings = model.settings(alpha=None, beta=None, epsilon=epsilon)
        moves = Fleet(settings).feed([NAMES[v] for v in run.requests])
        assert len(moves) == len(run.steps)
        for step in run.steps:
            assert step.number <= Fraction(epsilon) * step.optimum + allowance(model.k), run
        beyond_the_allowance += len(moves) > allowance(model.k)
    assert beyond_the_allowance >= 3


@pytest.mark.parametrize("adversary", [moves_adversary, combined_adversary])
def test_lemma_5_9_epsilon_holds_against_the_adversaries(adversary):
    game = adversary(Settings(servers=6, epsilon="0.5"), nodes=9, rounds=30)
    totals = itertools.accumulate(played.online_moves for played in game.rounds)
    for moves, played in zip(totals, game.rounds, strict=True):
        assert moves <= played.optimal_cost / 2 + allowance(6)
    assert game.online_moves > 3 * allowance(6)


def test_theorem_3_2_the_combined_cost_is_within_1_plus_epsilon_of_the_offline_optimum():
    for seed in range(8):
        model = random_model(random.Random(seed), servers=3, alpha=1)
        model = replace(model, beta=Fraction(4 * model.k))  # ε = 1/2
        requests = [NAMES[v] for v in chase(model, seed, requests=400).requests]
        fleet = Fleet(model.settings())
        fleet.feed(requests)
        best = offline_optimum(model.settings(), requests).least_combined_cost
        assert best - 1e-9 <= combined_cost(fleet) <= 1.5 * best + model.beta + allowance(model.k)

"""Where the paper fails as printed, or is easily misread: the smallest example of each."""

import itertools
import math
from fractions import Fraction

from paper.exact import NAMES, Execution, Model
from steadyfleet import Fleet
from steadyfleet.paper import lower_bound, offline_optimum


def greedy_moves(model, requests):
    return len(Fleet(model.settings()).feed([NAMES[v] for v in requests]))


def fewest_moves(model, requests):
    return model.offline([(v, 1) for v in requests])[0]


def test_theorem_3_1_fails_at_alpha_beta_and_k_1_where_the_greedy_rule_is_optimal():
    # (2) then asks for the server to be at a busiest node. Whenever the highest count rises, one
    # node has it, so every solution must be there; and the greedy rule moves at no other time.
    model = Model("coverage", 1, 1, (1, 0, 0))
    for requests in itertools.product(range(3), repeat=5):
        assert greedy_moves(model, requests) == fewest_moves(model, requests)


def test_equations_8_to_10_give_a_ratio_of_1_if_nodes_are_raised_one_after_another():
    model = Model("coverage", 1, 2, (1, 0, 0))
    fleet, requests, level = Fleet(model.settings()), [], 0
    for _ in range(4):
        (held,) = map(NAMES.index, fleet.placement)
        raised = [held] * (level - requests.count(held))  # (9)
        level += 2
        for v in sorted({0, 1, 2} - {held}):
            raised += [v] * (level - requests.count(v))  # (8) and (10)
        fleet.feed([NAMES[v] for v in raised])
        requests += raised
    assert fleet.moves == fewest_moves(model, requests) == 4


def test_the_greedy_rule_has_no_bounded_ratio_in_moves_even_on_three_nodes():
    # a and b take turns to be 2 ahead of each other, while c is never more than 1 behind.
    model = Model("coverage", 1, 2, (1, 0, 0))
    requests = [2, 1, 1] + [2, 0, 0, 2, 0, 0, 2, 1, 1, 2, 1, 1] * 10
    assert (greedy_moves(model, requests), fewest_moves(model, requests)) == (21, 1)


def test_equation_20_bounds_the_combined_cost_and_not_the_moves():
    model = Model("coverage", 1, 3, (1, 0))
    fleet = Fleet(model.settings())
    fleet.feed(["b", "b"])
    assert lower_bound(fleet) == 1
    assert offline_optimum(model.settings(), ["b", "b"]).fewest_moves == 0


def test_under_the_primed_cost_the_rule_keeps_2_for_the_primed_cost_only():
    assert greedy_moves(Model("coverage", 1, 1, (1, 0), primed=True), [1]) == 0
    assert (1, 0) not in Model("coverage", 1, 1, (1, 0)).feasible([0, 1])


def test_lemma_5_2_upper_bound_fails_even_under_the_primed_cost():
    # The proof takes (2) to hold just before a move, but the request has already broken it.
    run = Execution(Model("latency", 1, 1, (1, 0), primed=True), [0, 0, 1, 1, 1, 0])
    assert (run.gamma(1), run.eta(2)) == (Fraction(3, 2), 1)


def test_lemma_5_2_upper_bound_fails_after_four_requests_under_the_plain_cost():
    run = Execution(Model("latency", 1, 1, (2, 0, 0)), [1, 2, 2, 2])
    assert ([step.gamma for step in run.phases[1]], run.eta(2)) == ([Fraction(1, 2), 2], 1)


def test_lemma_5_4_needs_the_primed_cost():
    run = Execution(Model("coverage", 1, 1, (1, 0)), [1])
    assert (run.optimum(1), run.floors()[1]) == (0, 1)


def test_the_last_step_in_the_proof_of_lemma_5_9_drops_a_factor_of_2():
    # It takes ⌈2·log_α 2k⌉ - 2·log_α S_0 to be at most 1 + log_α(2k / S_0). The O(·) survives.
    k, base = 2, 1  # with α = 2 and β = 1
    left = math.ceil(2 * math.log2(2 * k)) - 2 * math.log2(base)
    assert left > 1 + math.log2(2 * k / base)
    assert left <= 1 + 2 * math.log2(2 * k / base)


def test_equation_47_cannot_simply_be_rounded_up():
    # k = 6, n_1 = 2 and β = 1 give γ_1 = 1/2. Rounded up, the offline algorithm's one move of the
    # first phase, from f to g, is too few: the n_1 - 1 nodes left uncovered break (2).
    model = Model("coverage", 1, 1, (1, 1, 1, 1, 1, 1, 0, 0))
    assert (1, 1, 1, 1, 1, 0, 1, 0) not in model.feasible([1, 1, 1, 1, 0, 0, 1, 1])


def test_section_5_4_3_breaks_2_if_one_node_of_n_i_is_raised_before_the_other():
    # k = 6, n_i = 2 and β = 2 give Γ_i = i. In phase 2, N_2 = {e, f} and c and d will drop out.
    # The offline algorithm has moved f to g in phase 1, and d to h at the start of this one.
    model, offline = Model("coverage", 1, 2, (1, 1, 1, 1, 1, 1, 0, 0)), (1, 1, 1, 0, 1, 0, 1, 1)
    assert offline not in model.feasible([1, 1, 1, 1, 0, 2, 1, 1])
    assert offline in model.feasible([1, 1, 1, 1, 1, 2, 1, 1])

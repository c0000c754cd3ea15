"""On quiet traffic with late rows, scoring changes no move, and batching changes no score."""

from dataclasses import replace

import pytest

from steadyfleet import Fleet
from steadyfleet.compare import Comparison
from steadyfleet.internal import DetailedComparison, TrialComparison
from support.timed.cases import NODES
from support.timed.quiet import quiet_case

RIVALS = ["hpa", "periodic"]
SIZE = 150
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]


def scores(comparison, columns, rows_at_once=SIZE):
    for start in range(0, SIZE, rows_at_once):
        comparison.feed(*(each[start : start + rows_at_once] for each in columns), names=NODES)
    return {score.name: score for score in comparison.finish()}


@pytest.mark.parametrize("seed", SEEDS)
def test_one_batch_scores_as_single_requests_do_and_moves_as_a_plain_fleet(seed):
    settings, columns = quiet_case(seed, SIZE)
    comparison, moves = DetailedComparison(settings, RIVALS), []
    comparison.on_intervals(lambda result: moves.extend(result.moves))
    whole = scores(comparison, columns)
    assert moves == Fleet(settings).feed(*columns, names=NODES)
    assert whole == scores(Comparison(settings, RIVALS), columns, rows_at_once=1)
    trial = scores(TrialComparison(settings, []), columns)["steadyfleet"]
    assert trial == replace(whole["steadyfleet"], worst_gap=0)

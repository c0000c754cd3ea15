"""On sparse traffic with silences, the shortcut past the solver and snapshots change no move."""

import numpy as np
import pytest

from steadyfleet import Fleet
from support.cases import deciding_always, feed_in_pieces
from support.timed.cases import NODES
from support.timed.quiet import quiet_case


@pytest.mark.parametrize(
    "seeds", [range(14), pytest.param(range(14, 300), marks=pytest.mark.slow)], ids=str
)
def test_moves_equal_those_of_deciding_after_every_request(seeds):
    for seed in seeds:
        settings, columns = quiet_case(seed)
        whole = Fleet(settings)
        expected = whole.feed(*columns, names=NODES)
        for fleet, moves in (
            deciding_always(settings, NODES, *columns),
            feed_in_pieces(np.random.default_rng(seed), settings, NODES, *columns),
        ):
            assert moves == expected, seed
            assert fleet.summary() == whole.summary(), seed

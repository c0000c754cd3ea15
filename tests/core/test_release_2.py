"""Under permanent demand, the moves are those that release 2 made."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from steadyfleet import Fleet
from support.cases import MONDAY, build, pick, random_case, random_weights, shifting

DIGESTS = Path(__file__).parent / "fixtures" / "moves-2.json"
"""Release 2 wrote this file, with `digest` for each seed. It is never written again."""
COSTS = ["coverage", "latency", "overflow", "shortfall"]


def digest(seed):
    """With sizes, no two placements cost the same here: of equal optima, either may be chosen."""
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in rng.permutation(pick(rng, [4, 7, 20]))]
    case, more = random_case(rng, [COSTS[seed % 4]], names[:4], 30), {}
    nodes = shifting(rng, len(names), 200)
    weights = random_weights(rng, len(nodes))
    if seed % 3 == 1:
        more = {"wake": pick(rng, ["auto", "always"]), "min_stay": pick(rng, [None, "5m"])}
        more["idle_after"] = pick(rng, [None, "10m"])
    elif seed % 3 == 2 and case["cost"] != "overflow":
        sizes = pick(rng, [(1, 2, 4, 8), (2, 3, 5, 7)])
        sized = {name: {"size": sizes[i % 4]} for i, name in enumerate(names)}
        case |= {"servers": 37, "nodes": sized, "placement": {}, "charge_moves": False}
        weights = rng.random(len(nodes))
    times = MONDAY + np.arange(len(nodes)) * 30_000
    moves = Fleet(build(case, **more)).feed(nodes, weights, times, names=names)
    steps = [(move.requests, move.reason, move.source, move.target) for move in moves]
    return f"{len(moves)}:{hashlib.sha256(repr(steps).encode()).hexdigest()[:12]}"


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_the_moves_are_release_2s(first):
    seeds = range(first, first + 30)
    assert list(map(digest, seeds)) == json.loads(DIGESTS.read_text())[first : first + 30]

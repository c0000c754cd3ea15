"""Seeded settings and streams for the engine's property tests."""

import itertools

import numpy as np

from steadyfleet import Fleet, Node, Settings

BOUNDS = [(1, 1), (1, 2), (1, 7.5), (1.1, 1), (1.5, 1), (2, 0), (3, 0.5)]
MONDAY = 1_767_571_200_000  # 2026-01-05T00:00:00Z
SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_case(rng, costs, names, most_servers):
    """Keywords for `Oracle` and `build`, with a placement that keeps the limits."""
    servers = int(rng.integers(1, most_servers + 1))
    alpha, beta = pick(rng, BOUNDS)
    nodes, placement, left = {}, {}, servers
    for name in names[: rng.integers(len(names))]:
        placement[name] = held = int(rng.integers(min(left, 3) + 1))
        left -= held
        own = {
            "min": int(rng.integers(held + 1)),
            "max": held + int(rng.integers(3)),
            "priority": pick(rng, [0.1, 0.5, 2, 3]),
            "capacity": pick(rng, [0.7, 2, 5]),
            "cost": pick(rng, costs),
        }
        nodes[name] = {key: value for key, value in own.items() if rng.random() < 0.25}
    return {
        "servers": servers,
        "alpha": alpha,
        "beta": beta,
        "cost": pick(rng, costs),
        "capacity": pick(rng, [1, 3, 2.5, 0.3]),
        "placement": placement,
        "nodes": nodes,
        "charge_moves": bool(rng.random() < 0.15 and placement),
    }


def build(case, **more):
    nodes = {name: Node(**own) for name, own in case["nodes"].items()}
    return Settings(**{"demand": "permanent", **case, "nodes": nodes, **more})


def shifting(rng, nodes, size):
    """Node indexes whose hot spots shift a few times."""
    parts = [rng.choice(nodes, size // 4, p=rng.dirichlet(np.full(nodes, 0.4))) for _ in range(4)]
    return np.concatenate(parts)


def random_weights(rng, size):
    return pick(
        rng, [None, None, rng.integers(0, 5, size).astype(float), rng.integers(1, 30, size) / 10]
    )


def feed_in_pieces(rng, settings, names, *columns, pieces=12, ticks=False):
    """Feed random batches, across snapshots. Returns the fleet and its moves."""
    fleet, moves = Fleet(settings), []
    size = len(columns[0])
    cuts = [0, *sorted(rng.integers(size + 1, size=pieces).tolist()), size]
    for start, end in itertools.pairwise(cuts):
        batch = [None if column is None else column[start:end] for column in columns]
        if ticks and start < end:
            for time in np.sort(batch[2][0] - rng.integers(0, 3 * HOUR, size=2)):
                moves += fleet.advance(int(time))
        moves += fleet.feed(*batch, names=names)
        if rng.random() < 0.5:
            fleet = Fleet.restore(fleet.snapshot(), settings.costs)
    return fleet, moves


def deciding_always(settings, names, *columns):
    """Feed one request at a time, with a full decision after each. Returns the fleet and moves."""
    fleet, moves = Fleet(settings), []
    for row in range(len(columns[0])):
        moves += fleet.feed(*(column[row : row + 1] for column in columns), names=names)
        moves += fleet.resume()
    return fleet, moves


def steps(moves):
    return [(move.requests, move.source, move.target) for move in moves]

"""The paper's definitions in exact rationals and by brute force."""

import itertools
import random
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache

from steadyfleet import Fleet, Node, Settings

CAPACITY = 3
SIGMA = {
    "coverage": lambda x, y: y if x == 0 else 0,
    "latency": lambda x, y: Fraction(y * y, x + 1),
    "overflow": lambda x, y: max(0, y - CAPACITY * x),
}
NAMES = "abcdefgh"


@cache
def spreads(servers, nodes):
    """Every way to put exactly this many servers on this many nodes."""
    counts = map(Counter, itertools.combinations_with_replacement(range(nodes), servers))
    return [tuple(count[node] for node in range(nodes)) for count in counts]


def chi(one, other):
    """The distance (3). Servers that one side lacks are in its reserve."""
    reserve = abs(sum(one) - sum(other))
    return (sum(abs(a - b) for a, b in zip(one, other, strict=True)) + reserve) // 2


@dataclass(frozen=True)
class Model:
    """One instance of section 2. Nodes are numbers, and the engine knows them as letters."""

    cost: str
    alpha: Fraction
    beta: Fraction
    start: tuple
    primed: bool = False
    """Costs are the σ′ of (20)."""
    reserve: int = 0
    limits: dict = field(default_factory=dict)
    """node -> (min, max, priority)"""

    @property
    def k(self):
        return sum(self.start) + self.reserve

    def settings(self, **changes):
        nodes = {NAMES[v]: Node() for v in range(len(self.start))}
        for v, (least, most, priority) in self.limits.items():
            nodes[NAMES[v]] = Node(min=least, max=most, priority=priority)
        said = {
            "servers": self.k,
            "alpha": float(self.alpha),
            "beta": float(self.beta),
            "cost": self.cost,
            "capacity": CAPACITY if self.cost == "overflow" else None,
            "demand": "permanent",
            "placement": {NAMES[v]: x for v, x in enumerate(self.start) if x},
            "nodes": nodes,
            "charge_moves": self.primed,
        }
        return Settings(**said | changes)

    def sigma(self, v, x, y):
        priority = self.limits[v][2] if v in self.limits else 1
        return priority * SIGMA[self.cost](x, y) + self.primed * max(0, self.start[v] - x)

    def service(self, placement, demand):
        return sum(map(self.sigma, itertools.count(), placement, demand))

    def placements(self):
        """Every placement within the limits. With limits or a reserve, some servers may idle."""
        if not self.reserve and not self.limits:
            return spreads(self.k, len(self.start))
        return [
            spread[:-1]
            for spread in spreads(self.k, len(self.start) + 1)
            if all(least <= spread[v] <= most for v, (least, most, _) in self.limits.items())
        ]

    def costs(self, demand):
        table = [[self.sigma(v, x, y) for x in range(self.k + 1)] for v, y in enumerate(demand)]
        return {f: sum(map(list.__getitem__, table, f)) for f in self.placements()}

    def feasible(self, demand):
        """The placements that keep (2), with their costs. Where none does, the optimal ones."""
        costs = self.costs(demand)
        best = min(costs.values())
        return {f: s for f, s in costs.items() if s < self.alpha * best + self.beta or s == best}

    def offline(self, requests):
        """The fewest moves and the least combined cost, over every feasible solution."""
        demand = [0] * len(self.start)
        moves = {f: chi(self.start, f) for f in self.feasible(demand)}
        for v, weight in requests:
            demand[v] += weight
            moves = {f: min(m + chi(g, f) for g, m in moves.items()) for f in self.feasible(demand)}
        plain = Model(self.cost, self.alpha, self.beta, self.start, limits=self.limits)
        return min(moves.values()), min(m + plain.service(f, demand) for f, m in moves.items())


@dataclass
class Step:
    """One of the engine's moves, with the quantities that the analysis attaches to it."""

    number: int
    phase: int
    demand: tuple
    before: tuple
    after: tuple
    gamma: Fraction
    optimum: Fraction
    optimal: list


class Execution:
    """The engine's moves on some unit requests, analysed as in section 5.3."""

    def __init__(self, model, requests, moves=None):
        self.model, self.requests, self.steps = model, requests, []
        if moves is None:
            moves = Fleet(model.settings()).feed([NAMES[v] for v in requests])
        placement, phase, targets = model.start, 1, set()
        counts = Counter()
        for move in moves:
            counts.update(requests[counts.total() : move.requests])
            demand = tuple(counts[v] for v in range(len(placement)))
            if move.source in targets:  # (21)
                phase, targets = phase + 1, set()
            targets.add(move.target)
            after = tuple(
                x + (name == move.target) - (name == move.source)
                for name, x in zip(NAMES, placement, strict=False)
            )
            costs = model.costs(demand)
            best = min(costs.values())
            gamma = Fraction(costs[placement] - costs[after])  # (22)
            optimal = [f for f, cost in costs.items() if cost == best]
            self.steps.append(Step(move.seq, phase, demand, placement, after, gamma, best, optimal))
            placement = after
        self.phases = {
            p: list(steps) for p, steps in itertools.groupby(self.steps, lambda step: step.phase)
        }

    def __repr__(self):
        return f"Execution({self.model}, {self.requests})"

    def gamma(self, p):
        return min(step.gamma for step in self.phases[p])  # (23)

    def cumulative(self, p):
        return sum(self.gamma(i) for i in range(1, p + 1))  # (23)

    def optimum(self, p):
        """S* at θ_p, the time of the phase's first move."""
        return self.phases[p][0].optimum

    def eta(self, p):
        return (self.model.alpha - 1) * self.optimum(p) + self.model.beta  # (30)

    def floors(self):
        """S̄_p of (33), for each phase."""
        floor = {1: 1, 2: 1}
        for p in range(3, len(self.phases) + 1):
            ratio = self.gamma(p - 2) / self.gamma(p - 1)
            growth = 1 + (self.model.alpha - 1) * ratio
            floor[p] = growth * floor[p - 1] + ratio * self.model.beta
        return {p: floor[p] for p in self.phases}


BOUNDS = [
    (Fraction(alpha), Fraction(beta))
    for alpha, beta in [
        ("1", "1"), ("1", "2"), ("1", "3.5"), ("1", "12"), ("1.1", "1"), ("1.25", "4"),
        ("1.5", "1"), ("2", "0"), ("2", "1"), ("3", "0.5"),
    ]
]  # fmt: skip


def random_model(rng, nodes=4, servers=4, **fixed):
    alpha, beta = rng.choice(BOUNDS)
    start = rng.choice(spreads(rng.randint(1, servers), rng.randint(2, nodes)))
    said = {"cost": rng.choice(list(SIGMA)), "alpha": alpha, "beta": beta, "start": start}
    return Model(**said | fixed)


def crowded_model(rng, **fixed):
    """More nodes than servers, and a cost under which the competition for them never ends."""
    servers = rng.randint(1, 3)
    start = rng.choice(spreads(servers, servers + rng.randint(1, 2)))
    return random_model(rng, **{"cost": "coverage", "start": start} | fixed)


def chase(model, seed, moves=30, requests=3000):
    """An execution of many phases: bursts of requests, mostly where the servers are not."""
    rng = random.Random(seed)
    fleet, issued, made = Fleet(model.settings()), [], []
    nodes = range(len(model.start))
    while len(made) < moves and len(issued) < requests:
        held = fleet.placement
        fewest = min(nodes, key=lambda v: (held.get(NAMES[v], 0), rng.random()))
        v = fewest if rng.random() < 0.8 else rng.choice(nodes)
        slack = model.beta + (model.alpha - 1) * len(issued) / 2
        burst = [v] * rng.randint(1, 3 + int(slack) + len(issued) // 40)
        issued += burst
        made += fleet.feed([NAMES[v]] * len(burst))
    return Execution(model, issued, made)

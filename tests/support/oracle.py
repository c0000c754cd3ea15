"""The paper's rule as plainly as it can be written: one request at a time, in fractions.

It shares no code with the engine.
"""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

SIGMA = {
    "coverage": lambda x, y, c: y if x == 0 else 0,
    "latency": lambda x, y, c: y * y / (x + 1),
    "overflow": lambda x, y, c: max(0, y - c * x),
    "shortfall": lambda x, y, c: Fraction((math.sqrt(y + (y - c * x) ** 2) + (y - c * x)) / 2),
}


def decimal(number):
    return Fraction(str(number))


@dataclass
class Oracle:
    """Takes the keywords of `Settings`, with each of `nodes` as a dict."""

    servers: int
    alpha: object
    beta: object
    cost: str
    capacity: object = 0
    placement: dict = field(default_factory=dict)
    nodes: dict = field(default_factory=dict)
    charge_moves: bool = False

    def __post_init__(self):
        self.x = dict.fromkeys(self.nodes, 0) | self.placement
        self.y = dict.fromkeys(self.x, 0.0)
        self.requests = 0

    def sigma(self, node, x):
        own = self.nodes.get(node, {})
        capacity = decimal(own.get("capacity", self.capacity))
        cost = SIGMA[own.get("cost", self.cost)](x, Fraction(self.y[node]), capacity)
        away = max(0, self.placement.get(node, 0) - x) if self.charge_moves else 0
        return cost * decimal(own.get("priority", 1)) + away

    def low(self, node):
        return self.nodes.get(node, {}).get("min", 0)

    def high(self, node):
        return min(self.nodes.get(node, {}).get("max", self.servers), self.servers)

    def service_cost(self):
        return sum(self.sigma(node, x) for node, x in self.x.items())

    def brute_force(self):
        """S*, from every placement within the limits."""
        choices = [
            [(x, self.sigma(node, x)) for x in range(self.low(node), self.high(node) + 1)]
            for node in self.x
        ]
        return min(
            sum(cost for _, cost in chosen)
            for chosen in itertools.product(*choices)
            if sum(x for x, _ in chosen) <= self.servers
        )

    def optimum(self):
        """S*, from the servers that save most. Far quicker, and checked against brute force."""
        costs = [
            [self.sigma(node, x) for x in range(self.low(node), self.high(node) + 1)]
            for node in self.x
        ]
        savings = sorted((a - b for row in costs for a, b in itertools.pairwise(row)), reverse=True)
        free = self.servers - sum(map(self.low, self.x))
        return sum(row[0] for row in costs) - sum(savings[:free])

    def request(self, node, weight=1):
        self.x.setdefault(node, 0)
        self.y[node] = max(0.0, self.y.get(node, 0.0) + weight)
        self.requests += weight >= 0
        return self.settle()

    def settle(self):
        """Returns the moves as (requests, source, target)."""
        moves = []
        threshold = decimal(self.alpha) * self.optimum() + decimal(self.beta)
        while self.service_cost() >= threshold:
            x = self.x
            gains = [
                (self.sigma(v, x[v] + 1) - self.sigma(v, x[v]), v) for v in x if x[v] < self.high(v)
            ]
            losses = [
                (self.sigma(v, x[v] - 1) - self.sigma(v, x[v]), v) for v in x if x[v] > self.low(v)
            ]
            if sum(x.values()) < self.servers:
                losses = [(0, None)]
            if not gains or not losses or min(gains)[0] + min(losses)[0] >= 0:
                break
            source, target = min(losses)[1], min(gains)[1]
            x[target] += 1
            if source is not None:
                x[source] -= 1
            moves.append((self.requests, source, target))
        return moves

"""One decision: the limits, the reserve, the bound and waking, for a demand that stands still."""

import functools
import itertools
import math
from fractions import Fraction

CLOSE = 1e-9


@functools.lru_cache(maxsize=1024)
def costs(formula, capacity, utilization, priority, y, noise, servers):
    """σ for 0 to `servers` servers. It is exact, except for the square root of `shortfall`."""
    c, priority = Fraction(str(capacity)) * Fraction(str(utilization)), Fraction(priority)

    def shortfall(x):
        d = y - float(c) * x
        root = math.sqrt(noise * y + d * d)
        return (root + d) / 2 if d >= 0 else noise * y / (root - d) / 2

    sigma = {
        "shortfall": shortfall,
        "overflow": lambda x: max(Fraction(y) - c * x, 0),
        "latency": lambda x: Fraction(y) ** 2 / (x + 1),
        "coverage": lambda x: Fraction(y) if x == 0 else 0,
    }[formula]
    return [sigma(x) * priority for x in range(servers + 1)]


def brute_force(cost, low, high, servers):
    """S*, from every placement within the limits."""
    placements = [(0, 0.0)]
    for node, row in cost.items():
        choices = [(x, float(row[x])) for x in range(low[node], high[node] + 1)]
        placements = [
            (used + x, total + more)
            for used, total in placements
            for x, more in choices
            if used + x <= servers
        ]
    return min(total for _, total in placements)


class Decision:
    """Changes the placement `x` in place, and lists the moves as (reason, source, target).

    The engine rounds differently, so it may choose otherwise between two amounts that are nearly
    equal. `was_close` tells whether there was such a choice.
    """

    def __init__(self, x, cost, servers):
        self.x, self.cost, self.servers = x, cost, servers
        self.low = self.high = None
        self.moves, self.was_close = [], False
        self.was_unclear = False
        """Several optima tied, so the engine may have taken other nodes to be short."""

    @property
    def reserve(self):
        return self.servers - sum(self.x.values())

    def exceeds(self, a, b):
        self.was_close |= bool(a or b) and abs(a - b) <= CLOSE * (a + b) + 1e-14
        return a > b

    def gain(self, node):
        return self.cost[node][self.x[node]] - self.cost[node][self.x[node] + 1]

    def loss(self, node):
        if node is None:
            return 0
        return self.cost[node][self.x[node] - 1] - self.cost[node][self.x[node]]

    def choose(self, nodes, amount, sign):
        """The node with the largest or (for a sign of −1) least amount. Ties go by name."""
        ranked = sorted(nodes, key=lambda node: (-sign * amount(node), node))
        if len(ranked) > 1:
            self.exceeds(amount(ranked[0]), amount(ranked[1]))
        return ranked[0] if ranked else None

    def taker(self, among=None):
        nodes = self.x if among is None else among
        return self.choose([v for v in nodes if self.x[v] < self.high[v]], self.gain, 1)

    def giver(self, protected=()):
        able = [v for v, x in self.x.items() if x > self.low[v] and (x > 1 or v not in protected)]
        return self.choose(able, self.loss, -1)

    def move(self, reason, source, target):
        for node, change in ((source, -1), (target, 1)):
            if node is not None:
                self.x[node] += change
        self.moves.append((reason, source, target))

    def service_cost(self):
        return sum(self.cost[node][x] for node, x in self.x.items())

    def best(self):
        """An optimum, from the servers that save most. A test checks it against `brute_force`."""
        best, savings = dict(self.low), []
        for node, row in self.cost.items():
            pairs = itertools.pairwise(row[self.low[node] : self.high[node] + 1])
            savings += [(fewer - more, node) for fewer, more in pairs]
        savings.sort(reverse=True)
        free = self.servers - sum(best.values())
        for saving, node in savings[:free]:
            best[node] += saving > 0
        is_tied = 0 < free < len(savings) and savings[free][0] >= savings[free - 1][0] * (1 - CLOSE)
        return best, is_tied and savings[free][0] > 0

    def optimum(self):
        return sum(self.cost[node][x] for node, x in self.best()[0].items())

    def end_shortages(self, forgone, intervals, price, wakes):
        """Returns what each node that is still short has forgone."""
        best, is_tied = self.best()

        def saving(node):
            donor = None if self.reserve else self.giver()
            if not self.x[node] and node not in wakes:
                return 0, None
            if self.x[node] >= best[node] or donor == node or not (donor or self.reserve):
                return 0, None
            saving = self.gain(node) - self.loss(donor)
            return (saving if saving > 1e-9 * self.service_cost() else 0), donor

        short = {v: forgone.get(v, 0) + saving(v)[0] * intervals for v in self.x if saving(v)[0]}
        self.was_unclear = is_tied and best != self.x
        for node in sorted(short, key=lambda v: (-short[v], v)):
            net, donor = saving(node)
            if not net:
                continue
            if not self.exceeds(price(node, self.exceeds(net, 0.9 * self.gain(node))), short[node]):
                self.move("shortage", donor, node)
                del short[node]
        return short

    def meet_limits(self, reason, woken, idle, busy):
        while True:
            over = min((v for v, x in self.x.items() if x > self.high[v]), default=None)
            under = min((v for v, x in self.x.items() if x < self.low[v]), default=None)
            if over is None and under is None and self.reserve >= 0:
                return
            why = "wake" if under in woken else "idle" if over in idle else reason
            source, target = over, under
            if source is None and self.reserve <= 0:
                source = (why == "wake" and self.giver(busy)) or self.giver()
            if target is None and self.reserve >= 0:
                target = self.taker()
                if target is not None and not self.exceeds(self.gain(target), 0):
                    target = None
            self.move(why, source, target)

    def make_best_move(self, reason):
        source, target = None if self.reserve else self.giver(), self.taker()
        if target in (None, source) or (source is None and not self.reserve):
            return False
        if not self.exceeds(self.gain(target), self.loss(source)):
            return False
        self.move(reason, source, target)
        return True

    def spend_reserve(self):
        while self.reserve and self.make_best_move("reserve"):
            pass

    def keep_bound(self, threshold):
        while not self.exceeds(threshold, self.service_cost()) and self.make_best_move("bound"):
            pass

    def wake(self, ratios, busy):
        """`ratios` has the nodes that may be woken, each with how many times the loss it needs."""
        while empty := [v for v in ratios if self.x[v] == 0 < self.high[v]]:
            source = None if self.reserve else self.giver(busy)
            if source is None and not self.reserve:
                return
            due = [v for v in empty if self.exceeds(self.gain(v), ratios[v] * self.loss(source))]
            if not due:
                return
            self.move("wake", source, self.taker(due))

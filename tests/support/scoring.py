"""The score and the autoscalers' rules in the plainest way: server by server, tick by tick.

Times are whole seconds here, and nothing is shared with the code under test.
"""

import math
import random
from collections import Counter, defaultdict
from fractions import Fraction

from steadyfleet.compare import Change, Comparison, Policy

DAY_ZERO = 1_700_006_400
"""A midnight in UTC."""


def traffic(seed, nodes="abcd", seconds=1800, bursts=25, most=40, weighted=False):
    """Bursts with silences between them, as sorted (second, node, weight)."""
    rng = random.Random(seed)
    rows = []
    for _ in range(bursts):
        node, start, length = rng.choice(nodes), rng.randrange(seconds), rng.choice([1, 20, 200])
        for _ in range(rng.randint(1, most)):
            weight = rng.choice([0, 0.25, 1, 3.5]) if weighted else 1
            rows.append((DAY_ZERO + start + rng.randrange(length), node, weight))
    return sorted(rows)


def columns(rows):
    """The arguments of `feed`."""
    return [r[1] for r in rows], [r[2] for r in rows], [r[0] * 1000 for r in rows]


def scores(settings, rows, policies=(), warmup=None):
    comparison = Comparison(settings, policies, warmup)
    comparison.feed(*columns(rows))
    return {score.name: score for score in comparison.finish()}


def arrivals(rows, interval, since=0):
    """{(interval's start, node): weight}."""
    cells = Counter()
    for second, node, weight in rows:
        if second >= since:
            cells[second - second % interval, node] += Fraction(weight)
    return cells


def unserved(rows, start, changes, interval, capacity, move_time=lambda node: 0, since=0):
    """The share unserved and the starved nodes, given (second, node, servers) in time order."""
    ready = defaultdict(list, {node: [-math.inf] * count for node, count in start.items()})
    served, changes = Counter(), list(changes)
    first, last = rows[0][0] - rows[0][0] % interval, rows[-1][0] - rows[-1][0] % interval
    for second in range(first, last + interval):
        while changes and changes[0][0] <= second:
            _, node, count = changes.pop(0)
            ready[node] = (ready[node] + [second + move_time(node)] * count)[:count]
        for node, times in ready.items():
            served[second - second % interval, node] += sum(time <= second for time in times)
    short, sent = Counter(), Counter()
    for (edge, node), weight in arrivals(rows, interval, since).items():
        short[node] += max(0, weight - capacity(node) * Fraction(served[edge, node], interval))
        sent[node] += weight
    return float(short.total() / sent.total()), sum(2 * short[n] > sent[n] for n in sent)


class Scripted(Policy):
    """Makes the given (second, node, servers) changes."""

    name = "scripted"

    def __init__(self, changes):
        self.changes = [Change(second * 1000, node, count) for second, node, count in changes]

    def decide(self, period, servers):
        due = [change for change in self.changes if change.time <= period.end]
        del self.changes[: len(due)]
        return due


def _load(by_second, now, window, born, per_replica):
    """In replicas. A young window averages over what it has."""
    since = max(born, now - window)
    return sum(by_second.get(second, 0) for second in range(since, now)) / (
        (now - since) * per_replica
    )


def hpa(by_second, born, end, window, per_replica, replicas, least, most):
    """One node's replicas at each tick."""
    history = [(born, replicas)]
    for now in range(born + 15, end + 1, 15):
        load = _load(by_second, now, window, born, per_replica)
        tolerated = replicas and abs(1 - load / replicas) <= Fraction(1, 10)
        recommended = replicas if tolerated else math.ceil(load)
        history = [(when, count) for when, count in history if when > now - 300]
        history.append((now, recommended))
        if recommended > replicas:
            replicas = min(recommended, max(2 * replicas, replicas + 4))
        else:
            replicas = min(replicas, max(count for _, count in history))
        replicas = max(least, min(most, replicas))
        yield now, replicas


def kpa(by_second, born, end, window, per_replica, replicas, least, most):
    """One node's replicas at each tick."""
    panic_since, peak = (born, replicas) if replicas > 1 else (None, 0)
    for now in range(born + 2, end + 1, 2):
        ready = max(1, replicas)
        raw = [
            math.ceil(_load(by_second, now, length, born, per_replica))
            for length in (window, window // 10)
        ]
        stable, panic = (min(max(count, ready // 2), 1000 * ready) for count in raw)
        if raw[1] / ready >= 2:
            panic_since = now
        elif panic_since is not None and now - panic_since > window:
            panic_since, peak = None, 0
        if panic_since is not None:
            stable = peak = max(peak, stable, panic)
        replicas = max(least, min(most, stable))
        yield now, replicas

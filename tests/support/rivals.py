"""Drives the parts of the simulated rivals, whose answers a score does not show."""

from collections import Counter
from types import SimpleNamespace

from steadyfleet import Node, Settings
from steadyfleet.compare import Comparison
from steadyfleet.compare._compiled.allocator import Allocator, Claim
from steadyfleet.compare._compiled.exchange import Exchange
from steadyfleet.compare._compiled.pool import Costs, Pool
from steadyfleet.compare._compiled.scorer import Scorer
from steadyfleet.internal import rule_of
from support.scoring import columns


def watched(settings, rows, spec):
    """An autoscaler's `score`, what it `asked` for, and its `changes` until the last row.

    The last two are lists of (second, node, count).
    """
    comparison = Comparison(settings, [spec])
    log = comparison._run.rivals[0].allocator.log = []
    comparison.feed(*columns(rows))
    found = SimpleNamespace(score=comparison.finish()[-1], asked=[], changes=[])
    has, wants = Counter(settings.placement), Counter(settings.placement)
    for time, node, held, wanted in (each for each in log if each[0] <= 1000 * rows[-1][0]):
        found.changes += [(time // 1000, node, held)] * (held != has[node])
        found.asked += [(time // 1000, node, wanted)] * (wanted != wants[node])
        has[node], wants[node] = held, wanted
    return found


def _started(units, held, sizes, capacity):
    nodes = {
        name: Node(size=size, capacity=f"{capacity * size}/1m") for name, size in sizes.items()
    }
    pool = Pool(rule_of(Settings(servers=units, capacity=f"{capacity}/1m", nodes=nodes)))
    scorer = Scorer("test", pool)
    for name, servers in held.items():
        scorer.start_with(pool.node(name), servers)
    return pool, scorer


class Allocation:
    """Autoscalers in one pool, whose servers do 10 a minute. Methods return the placement."""

    def __init__(self, units, sizes=None, **held):
        self._pool, self._scorer = _started(units, held, sizes or {}, 10)
        self._allocator = Allocator(self._pool, self._scorer, False)
        self._claims = {name: Claim(self._pool.node(name), count) for name, count in held.items()}
        self._allocator.claims = list(self._claims.values())

    def want(self, **wanted):
        for name, count in wanted.items():
            self._allocator.want(1, self._claims[name], count)
        self._allocator.hand_out(1)
        return dict(zip(self._pool.names, self._scorer.placement(), strict=True))

    def preempt(self, **loads):
        for name, load in loads.items():
            self._claims[name].load = load
        self._allocator.preempt(1)
        return self.want()


class _Costs(Costs):
    def __init__(self, function):
        self._function = function

    def cost(self, node, servers):
        return float(self._function(node.index, servers))


def exchange(servers, reserve, least, most, cost, band, size=None):
    """The servers after an exchange. The arguments are arrays, and `cost(node, servers)`."""
    held = {str(node): int(count) for node, count in enumerate(servers)}
    sizes = dict.fromkeys(held, 1) if size is None else dict(zip(held, size.tolist(), strict=True))
    units = reserve + sum(held[name] * sizes[name] for name in held)
    pool, scorer = _started(units, held, sizes, 1)
    for node in pool.nodes:
        node.least, node.most = int(least[node.index]), int(most[node.index])
    for node, count in Exchange(pool, scorer).best(_Costs(cost), band):
        scorer.change(1, node, count)
    return scorer.placement()

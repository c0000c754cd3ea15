"""What the observed nodes have in common. It stands in where too little is known of one of them."""

import math
import statistics
from typing import Final

from steadyfleet._engine.node import Node
from steadyfleet._engine.observed.capacity import BELOW_SLOW, LEAST_MARGIN, Capacity
from steadyfleet._engine.observed.period import Ratio
from steadyfleet._settings.rule import Rule

_WRONG_SHARE: Final = 0.6
"""If measured capacities are below this share of the given ones, the other given ones are too."""
_LEAST_SEEN: Final = 0.001


class Peers:
    """Capacities are in work per millisecond and unit of the pool. 0 stands for not known."""

    def __init__(self) -> None:
        self.usual_work = Ratio()
        self.measured = self.batch = self.given_share = 0.0
        """Medians over the nodes that have been full."""
        self.assumed = 0.0
        """For a node that has served nothing."""
        self.highest_demand = self.logged_requests = self.logged_work = 0.0
        self.start_time = 0.0

    def update(
        self,
        known: list[tuple[Node, Capacity, float]],
        nodes: list[Node],
        rule: Rule,
        intervals_seen: float,
    ) -> bool:
        """Take the observed nodes, with their start times. True if a figure has changed."""
        before = self._figures()
        full = [(node, own) for node, own, _ in known if own.is_measured()]
        self.measured = _median([own.measured.value() / node.size for node, own in full])
        self.batch = _median([own.batch.value() for _, own in full])
        given = [(node.kind.work_per_ms, own) for node, own in full if node.kind.work_per_ms]
        self.given_share = _median([own.measured.value() / rate for rate, own in given])
        self.assumed = _median([self.estimate(node, own) / node.size for node, own, _ in known])
        self.start_time = _median([each[2] for each in known])
        if not self.assumed and rule.has_auto_capacity:
            # With no observations, the pool is taken to be nearly full at the highest demand.
            total = math.fsum([node.forecast for node in nodes]) / rule.interval_ms
            self.highest_demand = max(self.highest_demand, total)
            # The first slot may be short, and its forecast is then only a part of the demand.
            demand = self.highest_demand / min(max(intervals_seen, _LEAST_SEEN), 1.0)
            shared = demand * LEAST_MARGIN / max(rule.servers, 1)
            # However large the pool, one request is served by one replica.
            one_request = self.logged_work / max(self.logged_requests, 1.0) / rule.interval_ms
            self.assumed = max(shared, one_request / rule.usual_size)
        return before != self._figures()

    def _figures(self) -> list[float]:
        return [self.measured, self.batch, self.given_share, self.assumed, self.start_time]

    def estimate(self, node: Node, own: Capacity) -> float:
        return own.estimate(self.measured * node.size, self.batch)

    def capacity_of(self, node: Node, own: Capacity | None) -> tuple[float, str]:
        """What one of a node's replicas serves per millisecond, and how that is known."""
        given, has_targets = node.kind.work_per_ms, node.kind.has_targets
        if own is None or not node.kind.learns_capacity:
            return (given, "given") if given else (self.assumed * node.size, "assumed")
        rate, source = self.estimate(node, own), "estimated"
        if own.is_measured():
            rate, source = rate * BELOW_SLOW if has_targets else rate, "measured"
        elif given > own.best and 0 < self.given_share < _WRONG_SHARE:
            rate = min(max(given * self.given_share, rate), given)
        elif given > own.best:
            rate, source = given, "given"
        elif not rate:
            rate, source = self.assumed * node.size, "assumed"
        if has_targets and own.targets.most < rate:
            return own.targets.most, "measured"
        return rate, source


def _median(values: list[float]) -> float:
    known = [value for value in values if value > 0]
    return float(statistics.median(known)) if known else 0.0

"""What every policy beside the fleet is to a comparison, and the two that use the fleet's cost."""

from mypy_extensions import mypyc_attr

from steadyfleet._records import Move
from steadyfleet.compare._compiled.exchange import Exchange
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.scorer import Scorer
from steadyfleet.compare._compiled.work import Interval


@mypyc_attr(allow_interpreted_subclasses=True)
class Rival:
    def __init__(self, name: str, pool: Pool) -> None:
        self.pool, self.scorer = pool, Scorer(name, pool)
        self.reads_demand = False
        """It needs each interval's `sample`."""
        self.is_late = False
        """It decides on an interval only once its `work` is known."""
        self.lookahead = 0
        """How far before the end of the last interval that it has seen it may yet date a change."""
        self.description = ""

    def begin(self, start: int, placement: dict[str, int], moves: list[Move]) -> None:
        """Start as the fleet does: with its placement, and the moves that meet its limits."""
        for name, servers in placement.items():
            self.scorer.start_with(self.pool.node(name), servers)
        for move in moves:
            self.scorer.follow(move, start)

    def decide(self, interval: Interval) -> None:
        """Give the scorer the changes until the interval's `now`."""

    def measure_gap(self, interval: Interval) -> None:
        self.scorer.measure_gap(interval.sample)


class Periodic(Rival):
    """At a fixed period, makes each move that lowers the fleet's own S by more than a band."""

    def __init__(self, name: str, pool: Pool, every: int, band: float) -> None:
        super().__init__(name, pool)
        self.reads_demand = True
        self._every, self._band, self._has_started = every, band, False
        self._exchange = Exchange(pool, self.scorer)

    def decide(self, interval: Interval) -> None:
        is_due = interval.start // self._every != interval.end // self._every
        if (is_due if self._has_started else bool(interval.rows)) and not interval.is_last:
            self._has_started = True
            for node, servers in self._exchange.best(interval.sample, self._band):
                self.scorer.change(interval.end, node, servers)

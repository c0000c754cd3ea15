"""A set of fleets with one `feed`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steadyfleet import NO_TIME, Fleet, Move, Settings, SettingsError, Summary
from steadyfleet.internal import add_node, has_node, rule_of, set_applied
from steadyfleet_pipeline.driver.ledger import Ledger, Review
from steadyfleet_pipeline.driver.observations import ObservationMerger
from steadyfleet_pipeline.driver.totals import WeightTotals
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.records import summary_record
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.output.units import Units, units_of
from steadyfleet_pipeline.reading.batch import Batch, NodeObservation, Rejection

_NEGATIVE = (
    "a negative weight ends a request, which only a fleet with --demand inflight can count."
    " Leave such records out with --where."
)


@dataclass(frozen=True, slots=True)
class FeedResult:
    fleet: str
    rows: Batch
    """What the fleet was fed. Its `rejections` are the rows that this fleet could not use."""
    moves: list[Move]


class FleetSet:
    """Fleets by name, each with the count of what was rejected before it reached the fleet."""

    def __init__(self) -> None:
        self.fleets: dict[str, Fleet] = {}
        self.rejected: dict[str, Counter[str]] = {}
        self.weights: dict[str, WeightTotals] = {}
        self.ledgers: dict[str, Ledger] = {}
        self.mergers: dict[str, ObservationMerger] = {}

    def create(self, name: str, settings: Settings, is_applied: bool | None = None) -> None:
        """By default, nothing says that the observed replicas follow the new fleet's placement."""
        self.add(Fleet(settings, name))
        set_applied(self.fleets[name], is_applied)

    def add(self, fleet: Fleet) -> None:
        self.fleets[fleet.name] = fleet
        self.rejected[fleet.name], self.weights[fleet.name] = Counter(), WeightTotals()
        self.ledgers[fleet.name], self.mergers[fleet.name] = Ledger(), ObservationMerger()

    def feed(self, batch: Batch) -> list[FeedResult]:
        """Feed each fleet its rows of a batch that the `Router` has labelled."""
        results = []
        for name, rows in self.split(batch):
            try:
                moves = feed(self.fleets[name], rows)
            except SettingsError as error:  # A user's own cost can fail at any demand.
                raise Failure(plain(f"fleet {name!r}: {error}")) from None
            results.append(FeedResult(name, rows, moves))
        return results

    def advance(self, name: str, time: int) -> tuple[list[Move], bool]:
        """Let a fleet's time pass with no row. Returns its moves, and whether it was observed."""
        fleet, moves = self.fleets[name], []
        found = self.mergers[name].advance(time, rule_of(fleet.settings))
        for each in found:
            moves += observe(fleet, each)
        return moves + fleet.advance(time), bool(found)

    def split(self, batch: Batch) -> Iterator[tuple[str, Batch]]:
        """Each fleet's requests and observations. Rows of fleets outside this set are left out."""
        for name, rows in _by_fleet(batch):
            if name not in self.fleets:
                continue
            rule = rule_of(self.fleets[name].settings)
            rows = with_aliases_resolved(rows, rule.aliases)
            if rows.weights is not None and not rule.counts_in_flight and rows.weights.min() < 0:
                origins = rows.origins[rows.weights < 0].tolist()
                rows = rows.take(rows.weights >= 0)
                rows.rejections = [Rejection("negative_weight", at, _NEGATIVE) for at in origins]
                self.rejected[name]["negative_weight"] += len(origins)
            # A sum is no single request.
            review = Review.unchecked(rows) if rule.row_span_ms else self.ledgers[name].review(rows)
            rows = review.requests()
            rows.observations = self.mergers[name].add(review, rule, self.rejected[name])
            if rows.times is None and rule.needs_time:
                rows = replace(rows, times=np.full(len(rows), NO_TIME))
            self.weights[name].add(rows, rule)
            yield name, rows

    def describe(self, name: str, weight_field: str = "") -> tuple[Summary, dict[str, Any], Units]:
        """A fleet's summary, the same as a JSON object, and the units of its figures."""
        fleet, weights = self.fleets[name], self.weights[name]
        summary = fleet.summary()
        units = units_of(summary, rule_of(fleet.settings), weights.weighted, weight_field)
        left_out = self.ledgers[name].left_out
        return summary, summary_record(summary, self.rejected[name], weights.zero, left_out), units


def feed(fleet: Fleet, rows: Batch) -> list[Move]:
    """Give a fleet the requests and the observations of a batch from `FleetSet.split`."""
    moves = []
    for step in rows.steps():
        if isinstance(step, Batch):
            moves += fleet.feed(step.nodes, step.weights, step.times, step.durations, step.names)
        else:
            moves += observe(fleet, step)
    return moves


def observe(fleet: Fleet, observation: NodeObservation) -> list[Move]:
    """A model that the fleet does not know becomes a node once it has traffic."""
    _, node, time, ready, waiting, running, served, finished, failed, slow = observation
    if not has_node(fleet, node):
        if not (waiting or running or served or finished or failed):
            return []
        add_node(fleet, node)
    return fleet.observe(
        node,
        time,
        ready=ready,
        waiting=waiting,
        running=running,
        served=served,
        finished=finished,
        failed=failed,
        slow=slow,
    )


def with_aliases_resolved(batch: Batch, aliases: Mapping[str, str]) -> Batch:
    """The same rows, with each node under its own name alone."""
    if not aliases or aliases.keys().isdisjoint(batch.names):
        return batch
    index: dict[str, int] = {}
    codes = [index.setdefault(aliases.get(name, name), len(index)) for name in batch.names]
    return replace(batch, names=list(index), nodes=np.array(codes, np.int32)[batch.nodes])


def _by_fleet(batch: Batch) -> list[tuple[str, Batch]]:
    if not len(batch):
        return []
    count = len(batch.fleet_names)
    if batch.fleets is None or count == 1:
        return [(batch.fleet_names[0], batch.take(slice(None)))]
    # numpy sorts small integers in linear time.
    order = np.argsort(batch.fleets.astype(np.min_scalar_type(count)), kind="stable")
    shares = np.split(order, np.cumsum(np.bincount(batch.fleets, minlength=count)))
    return [
        (name, batch.take(rows).compact())
        for name, rows in zip(batch.fleet_names, shares, strict=False)
        if len(rows)
    ]

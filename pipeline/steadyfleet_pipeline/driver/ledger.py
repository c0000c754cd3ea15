"""Counting each client request once, and weighing the requests whose work is unknown.

A gateway reports one request several times: when it is held, at each retry or fallback, through
two exporters, and in a batch that is sent again. The first report that is demand counts.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import ANSWER_BITS, ESTIMATED, OBSERVED, SERVED, Batch

REPEAT = "repeat"
GENERATION_IDS = 100_000
GENERATION_MS = 3_600_000
"""An id is remembered until this many later ones have come, or for this long, and at most twice
that."""
MAX_NODES = 10_000
"""Further nodes take the fleet's usual weight."""
USUAL_OF = 50
"""The usual weight is a moving average over about this many served requests."""
MAX_STEP = 100
"""In that average, no request counts as more than this many usual ones."""

_FLEET = ""


class RecentIds(Struct):
    """A dictionary that forgets its older half when the newer one is full, or is an hour old."""

    new: dict[int, int] = {}
    old: dict[int, int] = {}
    since: int = 0

    def get(self, key: int, time: int) -> int | None:
        if len(self.new) >= GENERATION_IDS or time - self.since >= GENERATION_MS:
            self.old = {} if time - self.since >= 2 * GENERATION_MS else self.new
            self.new, self.since = {}, max(time, self.since)
        found = self.new.get(key)
        return self.old.get(key) if found is None else found


@dataclass(frozen=True, slots=True)
class Review:
    """A batch with its final weights, and what each row adds to the rows before it."""

    batch: Batch
    is_new: NDArray[np.bool_] | None = None
    """The rows that are new requests. None if all are."""
    is_news: NDArray[np.bool_] | None = None
    """The events that are a new answer, or are about a request that has no answer yet."""

    @classmethod
    def unchecked(cls, batch: Batch) -> "Review":
        """For rows of which each is new, unless it is an observation."""
        found = batch.is_observation()
        return cls(batch, None if found is None else ~found)

    def requests(self) -> Batch:
        batch = self.batch
        if self.is_new is not None:
            batch = batch.take(self.is_new).with_report_of(batch)
        # A model that only stood in for another, or was only observed, is not to become a node.
        return batch if batch.ids is None and self.is_new is None else batch.compact()


class Ledger(Struct):
    """One fleet's memory of its latest requests. It is stored in snapshots.

    Each row is decided from the rows before it alone, so batching changes no result.
    """

    left_out: dict[str, int] = {}
    """The number of events that were no demand, by reason."""
    answered: RecentIds = field(default_factory=RecentIds)
    """The digest of each served request's tokens."""
    unanswered: RecentIds = field(default_factory=RecentIds)
    """Requests that were counted when they were held or had failed."""
    refused: RecentIds = field(default_factory=RecentIds)
    usual: dict[str, tuple[int, float]] = {}
    """For each node, and under "" for the fleet: how many weights were averaged, and the mean."""

    def leave_out(self, reason: str, ids: Iterable[int]) -> None:
        """Count events that were no demand. An id of 0 is unknown."""
        for id_ in ids:
            is_repeat = id_ and self.refused.get(id_ >> ANSWER_BITS, 0) is not None
            self._count(REPEAT if is_repeat else reason)
            if id_:
                self.refused.new[id_ >> ANSWER_BITS] = 0

    def note_left_out(self, batch: Batch) -> None:
        for reason, _, id_ in batch.left_out:
            self.leave_out(reason, [id_])

    def review(self, batch: Batch) -> Review:
        if batch.outcomes is None or np.isin(batch.outcomes, (0, OBSERVED)).all():
            return Review.unchecked(batch)
        is_bare = batch.ids is None and batch.weights is None and batch.details is None
        if is_bare and not self.usual and (batch.outcomes & ESTIMATED).all():
            return Review(batch)  # A log with no weights, in which there is nothing to learn.
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights.copy()
        nothing = [0] * len(batch)
        ids = nothing if batch.ids is None else batch.ids.tolist()
        times = nothing if batch.times is None or batch.ids is None else batch.times.tolist()
        rows = zip(batch.nodes.tolist(), batch.outcomes.tolist(), weights.tolist(), strict=True)
        new, news = batch.outcomes != OBSERVED, np.ones(len(batch), np.bool_)
        for row, (node, outcome, weight) in enumerate(rows):
            is_news = True
            if ids[row]:
                is_served = outcome & ~ESTIMATED == SERVED
                is_new, is_news = self._look_up(ids[row], is_served, times[row])
                if not is_new:
                    self._count(REPEAT)
                    new[row], news[row] = False, is_news
            if outcome & ESTIMATED and self.usual:
                weights[row] = self.usual.get(batch.names[node], self.usual[_FLEET])[1]
            if outcome == SERVED and is_news and weight > 0:
                self._learn(_FLEET, weight)
                self._learn(batch.names[node], weight)
        if batch.weights is not None or (weights != 1).any():
            batch = replace(batch, weights=weights)
        return Review(batch, None if new.all() else new, news)

    def _look_up(self, id_: int, is_served: bool, time: int) -> tuple[bool, bool]:
        """Remember an event. Returns whether its request is new, and whether the event is news.

        A client may choose its id. So a second answer with other token counts is another request.
        """
        request, answer = divmod(id_, 1 << ANSWER_BITS)
        first_answer = self.answered.get(request, time)
        if first_answer is None:
            is_new = self.unanswered.get(request, time) is None
            if is_served or is_new:
                (self.answered if is_served else self.unanswered).new[request] = answer
            return is_new, True
        if not (answer and first_answer) or answer == first_answer:
            return False, False
        is_new = self.answered.get(id_, time) is None
        self.answered.new[id_] = answer
        return is_new, is_new

    def _learn(self, name: str, weight: float) -> None:
        if known := self.usual.get(name):
            count, mean = min(known[0] + 1, USUAL_OF), known[1]
            self.usual[name] = count, mean + (min(weight, MAX_STEP * mean) - mean) / count
        elif len(self.usual) <= MAX_NODES:
            self.usual[name] = 1, weight

    def _count(self, reason: str) -> None:
        self.left_out[reason] = self.left_out.get(reason, 0) + 1

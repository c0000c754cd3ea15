"""The user's limits, and the rule that picks among the results of trials."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

from steadyfleet_pipeline.tune.trials import RecordingPart, TrialResult

T = TypeVar("T")

ROUNDING = 1e-12
"""A share that is this near to its limit meets it."""
_WORTH_A_NODE = 0.1, 0.0025
"""Settings that starve fewer nodes may lose more, by this share or by these points."""


@dataclass(frozen=True, slots=True)
class TuningLimits:
    """The user's limits. None means no limit."""

    moves_per_ms: Fraction | None = None
    unserved: float | None = None
    node_unserved: float | None = None
    missed: float | None = None

    @property
    def sizes_pool(self) -> bool:
        return any(limit is not None for limit in (self.unserved, self.node_unserved, self.missed))

    def within_budget(self, outcome: TrialResult, part: RecordingPart) -> bool:
        return self.moves_per_ms is None or outcome.score.moves <= self.moves_per_ms * part.length

    def limit_ratio(self, outcome: TrialResult) -> float:
        """The largest of the limited shares, as a multiple of its limit. Above 1 is too much."""
        shares = (
            (outcome.score.unserved, self.unserved),
            (outcome.worst_share, self.node_unserved),
            (outcome.score.missed or 0.0, self.missed),
        )
        multiples = (share / (most + ROUNDING) for share, most in shares if most is not None)
        return max(multiples, default=0.0)

    def serves_enough(self, outcome: TrialResult) -> bool:
        return self.limit_ratio(outcome) <= 1

    def met(self, outcome: TrialResult, part: RecordingPart) -> bool:
        return self.within_budget(outcome, part) and self.serves_enough(outcome)

    def pick(self, tried: Mapping[T, TrialResult], part: RecordingPart) -> T:
        """The best result that meets the limits, or else the nearest. The first wins a tie."""
        met = {key: each for key, each in tried.items() if self.met(each, part)}
        if not met:
            return self.ranked(tried, part)[0]
        # A quiet node is a tiny share of the work, so the loss alone would let it starve.
        met = _near_least_loss(met, *_WORTH_A_NODE)
        fewest = min(each.starved for each in met.values())
        met = {key: each for key, each in met.items() if each.starved <= 1.1 * fewest}
        if self.moves_per_ms is not None:
            return min(met, key=lambda key: (met[key].loss, met[key].score.moves))
        # With no budget, more moves are worth making until they hardly lower the loss.
        met = _near_least_loss(met, share=0.03, points=0.001)
        return min(met, key=lambda key: (met[key].score.moves, met[key].loss))

    def hopeless(self, finished: Iterable[TrialResult]) -> tuple[tuple[int, float], ...]:
        """The (moves, lost work) from which a trial can be neither picked nor on the frontier.

        A search for a budget or a pool's size also learns from poor trials, and so gives none up.
        """
        if self != TuningLimits():
            return ()
        found = []
        for each in finished:
            # A trial that loses only a little more could still be picked, if it starves fewer.
            loss = _near(each.loss, *_WORTH_A_NODE) + ROUNDING if each.starved else each.loss
            found.append((each.score.moves, loss * each.work))
        return tuple(found)

    def ranked(self, tried: Mapping[T, TrialResult], part: RecordingPart) -> list[T]:
        """Sort the results: those within the budget first, and then by `limit_ratio`."""

        def rank(key: T) -> tuple[float, ...]:
            outcome = tried[key]
            over = 0 if self.within_budget(outcome, part) else outcome.score.moves
            return over, self.limit_ratio(outcome), outcome.loss, outcome.score.moves

        return sorted(tried, key=rank)


def _near(loss: float, share: float, points: float) -> float:
    return loss + max(points, share * loss)


def _near_least_loss(
    tried: Mapping[T, TrialResult], share: float, points: float
) -> dict[T, TrialResult]:
    """The results whose loss exceeds the least by at most this share of it, or by these points."""
    most = _near(min(each.loss for each in tried.values()), share, points)
    return {key: each for key, each in tried.items() if each.loss <= most}


def frontier(tried: Mapping[T, TrialResult]) -> list[T]:
    """The results that no other beats on both moves and loss, from the fewest moves up."""
    kept, least = [], math.inf
    for key in sorted(tried, key=lambda key: (tried[key].score.moves, tried[key].loss)):
        if tried[key].loss < least:
            kept.append(key)
            least = tried[key].loss
    return kept

"""A comparison as its users see it."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from librt.vecs import vec
from mypy_extensions import i64
from numpy.typing import ArrayLike

from steadyfleet import Fleet, Settings, SettingsError
from steadyfleet._arrays import Bools
from steadyfleet._durations import rounded_up
from steadyfleet._engine.batch import Batch
from steadyfleet._limits import NO_CLOCK
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.units import duration_ms
from steadyfleet.compare._compiled.hindsight import BEST_FIXED
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.recorder import Recorder
from steadyfleet.compare._compiled.run import NEVER_MOVE, OURS, Run
from steadyfleet.compare._learned import Learned, with_learned
from steadyfleet.compare._own_policy import OwnPolicy
from steadyfleet.compare._policy import CompareError, Policy, RecordedCounts
from steadyfleet.compare._results import ComparisonResults, IntervalResults, Score
from steadyfleet.compare._rivals import default_rivals, rival
from steadyfleet.compare._totals import results_of

MAX_POLICIES = 64
MAX_LAG_INTERVALS = 20_000
"""An interval is kept until a row span and a deadline have passed. This many may be kept."""


class Comparison:
    """Scores a fleet with these settings, `never-move`, `best-fixed` and the given policies.

    A policy is a `Policy`, or the name of a rival such as `"hpa"` or `"periodic:6h"`. None stands
    for every rival with its defaults. `warmup` counts from the start of the first request's
    interval, and is rounded up to whole intervals. With a row span, that is the interval in which
    the first row's span begins.
    """

    _IN_FULL = True
    _TAKES_AUTO = False

    def __init__(
        self,
        settings: Settings,
        policies: Iterable[Policy | str] | None = None,
        warmup: str | None = None,
    ) -> None:
        self._fleet = Fleet(settings)
        rule = self._fleet._engine.rule
        _check_capacity(rule, self._TAKES_AUTO)
        try:
            self._warmup = rounded_up(duration_ms(warmup or "0s"), rule.interval_ms)
        except ValueError:
            raise SettingsError(f"warmup: expected a time such as 7d, not {warmup!r}.") from None
        self._policies = _checked(default_rivals(rule) if policies is None else list(policies))
        self._pool, self._run = self._set_up()
        self._has_ended = False
        self._results: ComparisonResults | None = None

    def feed(
        self,
        nodes: ArrayLike | Sequence[str],
        weights: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        """Take requests as `Fleet.feed` does. A late or undated request gets the latest time."""
        self._feed(self._fleet._batch(nodes, weights, times, None, names), vec[i64]())

    def finish(self) -> list[Score]:
        """Score the last interval, and sum up. steadyfleet comes first."""
        return list(self._finish().scores)

    def _set_up(self) -> tuple[Pool, Run]:
        pool = Pool(self._fleet._engine.rule)
        if pool.row_span + pool.longest_deadline > MAX_LAG_INTERVALS * pool.interval:
            raise SettingsError(
                f"the row span and the deadline add up to more than {MAX_LAG_INTERVALS:,}"
                " intervals, which is more than a comparison keeps. Use a longer interval."
            )
        rivals = [
            rival(p, pool) if isinstance(p, str) else OwnPolicy(p, pool) for p in self._policies
        ]
        return pool, Run(self._fleet._engine, pool, rivals, self._warmup, self._IN_FULL)

    def _feed(self, batch: Batch, failed: vec[i64]) -> None:
        if self._has_ended:
            raise CompareError("this comparison is finished. Start another.")
        self._run.feed(batch, failed)

    def _finish(self) -> ComparisonResults:
        pool = self._pool
        if self._run.clock == NO_CLOCK:
            raise CompareError("no request has a time, so there are no intervals to score.")
        if not self._has_ended:
            self._has_ended = True
            self._run.finish()
        if not any(node.arrivals for node in pool.nodes):
            why = (
                "the warm-up is longer than the recording"
                if pool.scored_until <= pool.scored_from
                else "every weight is 0. Set min-weight to count such requests"
            )
            raise CompareError(f"there is nothing to score: {why}.")
        self._results = self._results or results_of(self._run, pool, self._fleet.placement)
        return self._results


class DetailedComparison(Comparison):
    """A comparison that also gives the results for each node and for each interval."""

    _TAKES_AUTO = True

    def use_learned(self, learned: Mapping[str, Learned]) -> None:
        """Before the first `feed`: the values for each `auto` node that will have a request."""
        engine, recorder = self._fleet._engine, self._run.recorder
        engine.use_settings(with_learned(engine.rule, learned), engine.controls)
        self._pool, self._run = self._set_up()
        if recorder is not None:
            self.on_intervals(recorder.callback)

    def on_intervals(self, callback: Callable[[IntervalResults], None]) -> None:
        """Call this with the fleet's results, a block at a time. Set it before the first `feed`."""
        self._run.recorder = Recorder(self._pool, callback)

    def start_as(self, recorded: RecordedCounts, first_time: int) -> dict[str, int]:
        """Before the first `feed`: start every policy with the servers that were really running.

        Where those exceed the pool, the largest are cut. Returns the placement.
        """
        pool, placement, left = self._pool, {}, self._pool.servers
        counts = {n: c for n, c in recorded.initial(pool.first_start(first_time)).items() if c}
        sizes = {name: pool.rule.node(name).size for name in counts}
        for done, name in enumerate(sorted(counts, key=lambda n: (counts[n] * sizes[n], n))):
            share = max(left // (len(counts) - done), min(sizes[name], left))
            if servers := min(counts[name], share // sizes[name]):
                placement[name], left = servers, left - servers * sizes[name]
        self._fleet._engine.start_with(placement, first_time)
        self._run.take_placement()
        return placement

    def feed_outcomes(
        self,
        nodes: ArrayLike,
        weights: ArrayLike | None,
        times: ArrayLike | None,
        names: Sequence[str],
        failed: Bools,
    ) -> None:
        """`feed`, with the rows that really failed. If any did, they are the loss of `recorded`."""
        batch = self._fleet._batch(nodes, weights, times, None, names)
        self._feed(batch, vec[i64](failed.astype(np.int64)))

    def results(self) -> ComparisonResults:
        """Finish the comparison, and return all of its results."""
        return self._finish()


class TrialComparison(DetailedComparison):
    """Leaves out what a search for settings does not read: `never-move`, `best-fixed` and gaps."""

    _IN_FULL = False

    def so_far(self) -> tuple[int, float]:
        """The fleet's moves and its lost work until now. Neither can fall."""
        ours = self._run.ours
        accounts = map(ours.account, self._pool.nodes)
        return ours.moves, sum(a.unserved if a.queue is None else a.missed for a in accounts)


def _check_capacity(rule: Rule, takes_auto: bool) -> None:
    if rule.counts_in_flight:
        raise SettingsError(
            "the score counts requests in each interval, but under inflight demand the capacity"
            " counts requests under way. Compare with a rate as the capacity, such as 4/1s."
        )
    if rule.has_auto_capacity and not takes_auto:
        raise SettingsError(
            "the score needs a capacity from its start, and auto is learned only later. Give the"
            " rates that a fleet has learned, which are in its summary's `observed`."
        )
    if rule.capacity is None and not rule.default.is_auto:
        raise SettingsError("the score needs a capacity: what one server handles, such as 4/1s.")


def _checked(policies: Sequence[Policy | str]) -> Sequence[Policy | str]:
    if len(policies) > MAX_POLICIES:
        raise SettingsError(f"a comparison takes at most {MAX_POLICIES} policies.")
    taken = {OURS, NEVER_MOVE, BEST_FIXED}
    for policy in policies:
        name = getattr(policy, "name", None) if isinstance(policy, Policy) else policy
        if not isinstance(name, str) or not name:
            raise SettingsError(f"{policy!r:.80} is not a steadyfleet.compare.Policy with a name.")
        if name in taken:
            raise SettingsError(f"two policies are named {name!r}. Keep one, or rename it.")
        taken.add(name)
    return policies

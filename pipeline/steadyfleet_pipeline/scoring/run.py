"""One comparison, set up from the command's options."""

from collections.abc import Mapping, Sequence

from steadyfleet import Fleet, Settings
from steadyfleet.compare import Policy
from steadyfleet.internal import (
    ComparisonResults,
    DetailedComparison,
    Learned,
    learned_by,
    rule_of,
    show_duration,
)
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.units import unit_of
from steadyfleet_pipeline.reading.batch import ESTIMATED, FAILED, Batch
from steadyfleet_pipeline.report.verdict import counted, percent
from steadyfleet_pipeline.scoring.actual import ReplicaCountsFile
from steadyfleet_pipeline.scoring.assumed import assumption_remarks
from steadyfleet_pipeline.scoring.learned import KeptRequests, capacity_remarks, require_known
from steadyfleet_pipeline.scoring.policies import command_errors, load_policy
from steadyfleet_pipeline.scoring.starts import start_remarks
from steadyfleet_pipeline.settings.compare_options import ScoringOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.prometheus_options import is_server


class ScoringRun:
    """Compares the fleet with these rivals, and with those of `--policy` and `--actual`."""

    def __init__(
        self, config: Config, settings: Settings, rivals: Sequence[str], warmup: str | None
    ) -> None:
        options = config.read(ScoringOptions)
        if config.sources.get("actual-query") == "--actual-query" and not is_server(
            options.actual or ""
        ):
            raise UsageError("--actual-query needs its server. Give the address as --actual.")
        self._actual = ReplicaCountsFile(options.actual, config) if options.actual else None
        specs = dict.fromkeys([*rivals, *options.policy])
        policies: list[Policy | str] = [load_policy(spec) for spec in specs]
        if self._actual:
            policies.append(self._actual.policy)
        with command_errors():
            self.comparison = DetailedComparison(settings, policies, warmup)
        self._rule, self._assumptions = rule_of(settings), assumption_remarks(config)
        self._weight_field = config.read(InputOptions).weight_field
        self._weighted = self._rule.min_weight > 1
        self._begins_empty = not (warmup or self._actual or settings.placement)
        self._learned: Mapping[str, Learned] = {}
        self._waits = self._rule.has_auto_capacity
        self._kept: KeptRequests | None = None
        """The requests, while the score waits for the capacities."""

    @property
    def unit(self) -> str:
        """What the scored work is counted in: "requests", "tokens" or "weight"."""
        return unit_of(self._weight_field) if self._weighted else "requests"

    def start_as_recorded(self, first_time: int) -> dict[str, int]:
        """Start every policy from the counts of `--actual`. Returns that placement."""
        assert self._actual
        with command_errors():
            return self.comparison.start_as(self._actual.policy, first_time)

    def use_learned(self, learned: Mapping[str, Learned]) -> None:
        """Before the first `feed`: take the capacities from an earlier replay of the recording."""
        self._learned, self._waits = learned, False
        if self._rule.has_auto_capacity:
            require_known(learned)
            with command_errors():
                self.comparison.use_learned(learned)

    def feed(self, batch: Batch) -> None:
        if self._waits:
            self._kept = self._kept or KeptRequests()
            self._kept.add(batch)
            return
        if not self._weighted and batch.weights is not None:
            self._weighted = bool((batch.weights != 1).any())
        columns = batch.nodes, batch.weights, batch.times
        with command_errors():
            if self._actual and batch.outcomes is not None:
                failed = (batch.outcomes | ESTIMATED) == (FAILED | ESTIMATED)
                self.comparison.feed_outcomes(*columns, batch.names, failed)
            else:
                self.comparison.feed(*columns, names=batch.names)

    def finish(self, replayed: Fleet | None = None) -> tuple[ComparisonResults, list[str]]:
        """The results, and remarks on what limits their accuracy.

        `replayed` has had the whole recording. It is needed unless `use_learned` was called.
        """
        if self._kept and replayed:
            self.use_learned(learned_by(replayed, self._kept.names))
            for batch in self._kept.batches():
                self.feed(batch)
        with command_errors():
            results = self.comparison.results()
        remarks = self._actual.remarks(results, self._rule) if self._actual else []
        if results.has_real_failures:
            remarks.append(
                "What recorded lost is the requests that failed in the log. The other policies are"
                " simulated."
            )
        if replayed and not self._kept:
            self._learned = learned_by(replayed, results.names)
        remarks += capacity_remarks(self._learned, self._rule)
        if replayed and (self._kept or replayed.summary().observed):
            remarks.append(
                "The scores come from a second replay, of the requests alone, in which every policy"
                " knows the capacities from the start. So steadyfleet's moves in them can differ"
                " from those of the summary and of --moves."
            )
        remarks += start_remarks(results, self._rule, self._learned, self._begins_empty)
        remarks += self._assumptions
        arrivals = results.ours.arrivals
        others = (arrivals > 0) & ~results.has_deadline
        if results.waits and others.any():
            remarks.append(
                f"Missed work and waits leave out {counted(int(others.sum()), 'node')} with no"
                f" deadline, and so {percent(arrivals[others].sum() / arrivals.sum())} of the work."
            )
        if merged := results.best_fixed_resolution:
            remarks.append(
                "The recording is too long to keep whole for best-fixed, so its queues saw the"
                f" work spread evenly over up to {show_duration(merged)}. That hides bursts."
            )
        return results, remarks

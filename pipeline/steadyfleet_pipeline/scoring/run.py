"""One comparison, set up from the command's options."""

from collections.abc import Sequence

from steadyfleet import Settings
from steadyfleet.compare import Policy
from steadyfleet.internal import ComparisonResults, DetailedComparison, rule_of, show_duration
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.units import unit_of
from steadyfleet_pipeline.reading.batch import ESTIMATED, FAILED, Batch
from steadyfleet_pipeline.report.verdict import counted, percent
from steadyfleet_pipeline.scoring.actual import ReplicaCountsFile
from steadyfleet_pipeline.scoring.assumed import assumption_remarks
from steadyfleet_pipeline.scoring.policies import command_errors, load_policy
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

    @property
    def unit(self) -> str:
        """What the scored work is counted in: "requests", "tokens" or "weight"."""
        return unit_of(self._weight_field) if self._weighted else "requests"

    def start_as_recorded(self, first_time: int) -> dict[str, int]:
        """Start every policy from the counts of `--actual`. Returns that placement."""
        assert self._actual
        with command_errors():
            return self.comparison.start_as(self._actual.policy, first_time)

    def feed(self, batch: Batch) -> None:
        if not self._weighted and batch.weights is not None:
            self._weighted = bool((batch.weights != 1).any())
        columns = batch.nodes, batch.weights, batch.times
        with command_errors():
            if self._actual and batch.outcomes is not None:
                failed = (batch.outcomes | ESTIMATED) == (FAILED | ESTIMATED)
                self.comparison.feed_outcomes(*columns, batch.names, failed)
            else:
                self.comparison.feed(*columns, names=batch.names)

    def finish(self) -> tuple[ComparisonResults, list[str]]:
        """The results, and remarks on what limits their accuracy."""
        with command_errors():
            results = self.comparison.results()
        remarks = self._actual.remarks(results, self._rule) if self._actual else []
        if results.has_real_failures:
            remarks.append(
                "What recorded lost is the requests that failed in the log. The other policies are"
                " simulated."
            )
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

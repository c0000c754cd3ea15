"""Everything that a report shows of one fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from steadyfleet import Settings
from steadyfleet.internal import ComparisonResults, Floats, Rule, rule_of
from steadyfleet_pipeline.report.history import ChartHistory, SampledHistory


@dataclass(frozen=True, slots=True)
class ReportData:
    settings: Settings
    summary: Mapping[str, Any]
    """The replay's summary, as `--json` prints it."""
    history: ChartHistory | None
    """None if the fleet had no request."""
    results: ComparisonResults | None
    """None if nothing could be scored."""
    unit: str = "requests"
    """What the weights count."""
    remarks: Sequence[str] = ()

    @property
    def rule(self) -> Rule:
        return rule_of(self.settings)

    @property
    def has_deadline(self) -> bool:
        return self.results is not None and bool(self.results.waits)

    @property
    def names(self) -> list[str]:
        return self.results.names if self.results else self._sampled.names

    @property
    def demand(self) -> Floats:
        """Each node's scored work or, with no scores, its mean demand."""
        return self.results.ours.arrivals if self.results else self._sampled.means[0]

    @property
    def mean_servers(self) -> Floats:
        return self.results.ours.mean_servers if self.results else self._sampled.means[1]

    @property
    def last_placement(self) -> Mapping[str, int]:
        return self.results.placement if self.results else self._sampled.fleet.placement

    @property
    def _sampled(self) -> SampledHistory:
        assert isinstance(self.history, SampledHistory)
        return self.history

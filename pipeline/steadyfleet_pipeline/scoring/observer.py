"""`replay --compare` and `replay --report`."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from steadyfleet import NO_TIME, Fleet, Move, Settings
from steadyfleet.internal import (
    ComparisonResults,
    default_rivals,
    rule_of,
    show_duration,
    start_with,
)
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.destination import check_destination, write_text
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.history import ChartHistory, SampledHistory
from steadyfleet_pipeline.report.verdict import score_record, score_table, verdict_of
from steadyfleet_pipeline.scoring.offered import OfferedWork
from steadyfleet_pipeline.scoring.run import ScoringRun
from steadyfleet_pipeline.settings.compare_options import CompareOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.input_options import InputOptions

MAX_COMPARED_FLEETS = 32


class ComparisonObserver:
    """Scores a replay, and keeps what its report shows.

    It runs a second copy of the replayed fleet, because a score reads the fleet after each
    interval, while a replay feeds thousands of intervals at once.
    """

    def __init__(
        self, config: Config, settings: Settings, must_score: bool, is_alone: bool
    ) -> None:
        self._settings, self._is_alone = settings, is_alone
        self._options, self._must_score = config.read(CompareOptions), must_score
        self._scoring: ScoringRun | None = None
        self._results: ComparisonResults | None = None
        self._remarks: list[str] = []
        self._sampler: SampledHistory | None = None
        self._history: ChartHistory | None = None
        self._started, self._offered = False, OfferedWork()
        rule = self._rule = rule_of(settings)
        has_capacity = rule.capacity is not None or rule.default.is_auto
        if must_score or (has_capacity and not rule.counts_in_flight):
            self._scoring = ScoringRun(config, settings, default_rivals(rule), self._options.warmup)

    def prepare(self, fleet: Fleet, batch: Batch) -> None:
        """With `--actual`, the replayed fleet starts with what really ran, as every policy does."""
        if self._scoring and self._options.actual and not self._started and batch.times is not None:
            is_own = batch.times != NO_TIME
            if batch.fleets is not None:
                is_own &= (np.array(batch.fleet_names) == fleet.name)[batch.fleets]
            if is_own.any():
                time = int(batch.times[is_own][0])
                start_with(fleet, self._scoring.start_as_recorded(time), time)

    def observe(self, batch: Batch, moves: list[Move]) -> None:
        if not len(batch := self._offered.requests(batch)):
            return
        if not self._started:
            self._start(timed=batch.times is not None)
        if self._scoring:
            self._scoring.feed(batch)
        elif self._sampler:
            self._sampler.feed(batch)

    def finish(self, fleet: Fleet) -> dict[str, Any]:
        if not self._scoring:
            return {}
        try:
            self._results, self._remarks = self._scoring.finish(fleet)
        except Failure as failure:
            if self._is_alone:
                raise
            # One fleet with nothing to score must not cost the others their results.
            why = str(failure) if self._started else "it had no request."
            self._remarks, self._history = [plain(f"Fleet {fleet.name} is not scored: {why}")], None
            return {}
        if self._offered.is_used:
            self._remarks.append(
                "The recording has only observations, so the scored work is what was served or"
                " failed. Requests that no metric counted are missing from it."
            )
        return {"policies": [score_record(score) for score in self._results.scores]}

    def text(self) -> str:
        if not (self._scoring and (results := self._results)):
            return "\n".join(self._remarks)
        title = (
            f"Policies, from {iso(results.start)} to {iso(results.end)}, in intervals of"
            f" {show_duration(self._rule.interval_ms)}"
        )
        verdict = verdict_of(results, self._scoring.unit)
        return "\n".join([title, *score_table(results.scores), "", *verdict, *self._remarks])

    def remarks(self) -> list[str]:
        """Remarks on what limits the scores' accuracy. `text` includes them."""
        return self._remarks

    def report_data(self, summary: Mapping[str, Any]) -> ReportData:
        if self._sampler:
            self._sampler.sample()
        unit = self._scoring.unit if self._scoring else "requests"
        return ReportData(
            self._settings, summary, self._history, self._results, unit, self._remarks
        )

    def _start(self, timed: bool) -> None:
        self._started = True
        if not timed and not self._must_score:
            self._scoring = None
        if not self._options.report:
            return
        if self._scoring:
            self._history = ChartHistory(self._settings, self._rule.interval_ms)
            self._scoring.comparison.on_intervals(self._history.add_intervals)
        else:
            self._history = self._sampler = SampledHistory(self._settings, timed)


class Comparisons:
    """An observer for each fleet of a replay, if the options ask for one, and their one report."""

    def __init__(self, config: Config, sources: Sequence[str], is_one_fleet: bool) -> None:
        self._config, self._is_one_fleet = config, is_one_fleet
        self._options = options = config.read(CompareOptions)
        # In a config file, which `tune` reads too, these do not turn the comparison on.
        self._must_score = options.compare or any(
            config.sources.get(key) == f"--{key}"
            for key in ("policy", "actual", "actual-query", "warmup")
        )
        self._observers: dict[str, ComparisonObserver] = {}
        if options.report:
            check_destination("--report", options.report, [*sources, options.actual, config.path])

    def observers(self, name: str, settings: Settings) -> list[ComparisonObserver]:
        if not (self._must_score or self._options.report):
            return []
        if self._options.actual and not self._is_one_fleet:
            raise UsageError("--actual is compared with one fleet. Choose it with --fleet NAME.")
        if len(self._observers) == MAX_COMPARED_FLEETS:
            raise UsageError(
                f"a comparison takes at most {MAX_COMPARED_FLEETS} fleets."
                " Choose one with --fleet NAME."
            )
        try:
            observer = ComparisonObserver(
                self._config, settings, self._must_score, self._is_one_fleet
            )
        except UsageError as error:
            raise UsageError(f"fleet {name!r}: " * (not self._is_one_fleet) + str(error)) from None
        self._observers[name] = observer
        return [observer]

    def prepare(self, fleets: Mapping[str, Fleet], batch: Batch) -> None:
        """Call this before the fleets are fed a batch."""
        for name, observer in self._observers.items():
            observer.prepare(fleets[name], batch)

    def remarks(self) -> list[str]:
        return [line for observer in self._observers.values() for line in observer.remarks()]

    def write_report(
        self,
        summaries: Sequence[Mapping[str, Any]],
        rejections: Sequence[str],
        args: argparse.Namespace,
        sources: Sequence[str],
    ) -> None:
        if not self._options.report:
            return
        from steadyfleet_pipeline.report.page import page
        from steadyfleet_pipeline.report.reproduce import recipe

        fleets = [self._observers[summary["fleet"]].report_data(summary) for summary in summaries]
        if len(fleets) > 1 or any(fleet.history for fleet in fleets):
            # With --show-content these lines quote records, which may hold prompts.
            shown = () if self._config.read(InputOptions).show_content else rejections
            text = page(fleets, shown, recipe(args, self._config, sources))
            write_text("--report", self._options.report, text)

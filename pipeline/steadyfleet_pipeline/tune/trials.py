"""Replaying the recording under many settings, on all cores."""

import dataclasses
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Self

import numpy as np

from steadyfleet.compare import Score
from steadyfleet.internal import ComparisonResults, TrialComparison, rule_of
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.scoring.policies import command_errors
from steadyfleet_pipeline.settings.compare_options import TuneOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import fleet_settings
from steadyfleet_pipeline.tune.candidate import Candidate
from steadyfleet_pipeline.tune.request_cache import RequestCache


@dataclass(frozen=True, slots=True)
class RecordingPart:
    """The intervals that are scored. The requests before them are the warm-up."""

    origin: int
    """The start of the recording's first interval."""
    start: int
    end: int

    @property
    def warmup(self) -> str:
        return f"{self.start - self.origin}ms"

    @property
    def length(self) -> int:
        return self.end - self.start


@dataclass(frozen=True, slots=True)
class Trial:
    candidate: Candidate
    part: RecordingPart
    rivals: tuple[str, ...] = ()
    limits: tuple[tuple[int, float], ...] = ()
    """The trial is given up, with no results, once it reaches both of any (moves, lost work)."""


@dataclass(frozen=True, slots=True)
class TrialResult:
    """What one policy achieved in one trial."""

    score: Score
    worst_node: str
    worst_share: float
    """The largest share of its work that any node left unserved, and that node."""
    loss: float
    """The share of all work that was missed or, at nodes with no deadline, unserved."""
    starved: int
    """How many nodes lost most of their work in that sense."""
    work: float = 1.0
    """All that was scored."""


ResultsByPolicy = dict[str, TrialResult]
_CHECKS = 32
"""How often a trial looks whether it can be given up."""


def _trial_result(results: ComparisonResults, score: Score) -> TrialResult:
    nodes = results.nodes[score.name]
    shares = nodes.unserved / np.where(nodes.arrivals > 0, nodes.arrivals, 1)
    worst, loss = int(shares.argmax()), float(nodes.lost.sum() / nodes.arrivals.sum())
    starved, work = int(nodes.lost_most.sum()), float(nodes.arrivals.sum())
    return TrialResult(score, results.names[worst], float(shares[worst]), loss, starved, work)


_worker_input: tuple[Config, str, RequestCache]


def _start_worker(config: Config, fleet: str, requests: RequestCache) -> None:
    global _worker_input
    _worker_input = config, fleet, requests
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _run(trial: Trial) -> ResultsByPolicy:
    config, fleet, requests = _worker_input
    with command_errors():
        settings = trial.candidate.applied_to(fleet_settings(config, fleet))
        comparison = TrialComparison(settings, trial.rivals, trial.part.warmup)
        if requests.learned:
            comparison.use_learned(requests.learned)
        # A sum whose time is the end of the part describes the time within it.
        end = trial.part.end + bool(rule_of(settings).row_span_ms)
        for batch in requests.batches(before=end, parts=_CHECKS):
            moves, lost = comparison.so_far()
            if any(moves >= most[0] and lost >= most[1] for most in trial.limits):
                return {}
            comparison.feed(batch.nodes, batch.weights, batch.times, names=batch.names)
        results = comparison.results()
    return {score.name: _trial_result(results, score) for score in results.scores}


class TrialRunner:
    """Runs each distinct trial once."""

    def __init__(
        self,
        config: Config,
        fleet: str,
        requests: RequestCache,
        progress: Progress | None,
        expected: int,
    ) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # A user's cost cannot be pickled, so each process reads the settings for itself.
        portable = dataclasses.replace(config, options={})
        self.jobs = config.read(TuneOptions).jobs or cores or 1
        self._pool = ProcessPoolExecutor(
            self.jobs,
            multiprocessing.get_context("spawn"),
            _start_worker,
            (portable, fleet, requests),
        )
        self._futures: dict[Trial, Future[ResultsByPolicy]] = {}
        self._progress, self._expected = progress, expected

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None:
            for process in multiprocessing.active_children():
                process.terminate()
        self._pool.shutdown(cancel_futures=True)

    def run(
        self, trials: Iterable[Trial], meanwhile: Callable[[], object] | None = None
    ) -> list[ResultsByPolicy]:
        futures = self._futures
        try:
            wanted = []
            for trial in trials:
                if trial not in futures:
                    futures[trial] = self._pool.submit(_run, trial)
                wanted.append(futures[trial])
            if meanwhile:
                meanwhile()
            for _ in as_completed(set(wanted)):
                if self._progress:
                    done = sum(future.done() for future in futures.values())
                    self._progress(done, max(self._expected, len(futures) + 1))
            return [future.result() for future in wanted]
        except BrokenProcessPool:
            raise Failure(
                "a searching process was killed, perhaps for lack of memory. Try fewer --jobs."
            ) from None

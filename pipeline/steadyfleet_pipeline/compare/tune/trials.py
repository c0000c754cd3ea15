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

from steadyfleet import Settings
from steadyfleet.compare import Comparison, Score
from steadyfleet_pipeline.compare.policies import explained
from steadyfleet_pipeline.compare.tune.spool import Spool
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import fleet_settings


@dataclass(frozen=True, slots=True)
class Candidate:
    """The settings that are searched. None leaves one at its default."""

    servers: int
    demand: str | None = None
    alpha: str | None = None
    beta: str | None = None

    def applied_to(self, base: Settings) -> Settings:
        fits = sum(base.placement.values()) <= self.servers
        placement = base.placement if fits else {}
        return dataclasses.replace(
            base, **dataclasses.asdict(self), epsilon=None, placement=placement
        )


@dataclass(frozen=True, slots=True)
class Part:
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
    part: Part
    rivals: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Outcome:
    """A score, and the node with the largest share of its requests unserved."""

    score: Score
    worst_node: str
    worst_share: float


Outcomes = dict[str, Outcome]
"""By the policy's name."""


def outcomes(comparison: Comparison) -> Outcomes:
    scores, ledgers = comparison.finish(), comparison._ledgers()
    arrivals, found = comparison._arrivals, {}
    for score in scores:
        if ledger := ledgers.get(score.name):
            shares = ledger.unserved / np.where(arrivals > 0, arrivals, 1)
            node = int(shares.argmax())
            found[score.name] = Outcome(score, comparison._pool.names[node], float(shares[node]))
    return found


_work: tuple[Config, str, Spool]


def _start_worker(config: Config, fleet: str, spool: Spool) -> None:
    global _work
    _work = config, fleet, spool
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run(trial: Trial) -> Outcomes:
    config, fleet, spool = _work
    with explained():
        settings = trial.candidate.applied_to(fleet_settings(config, fleet))
        comparison = Comparison(settings, trial.rivals, trial.part.warmup)
        for batch in spool.batches(before=trial.part.end):
            comparison.feed(batch.nodes, batch.weights, batch.times, names=batch.names)
        return outcomes(comparison)


class Trials:
    """Runs each distinct trial once."""

    def __init__(
        self, config: Config, fleet: str, spool: Spool, progress: Progress | None, expected: int
    ) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # A user's cost cannot be pickled, so each process reads the settings for itself.
        portable = dataclasses.replace(config, options={})
        self._pool = ProcessPoolExecutor(
            config["jobs"] or cores,
            multiprocessing.get_context("spawn"),
            _start_worker,
            (portable, fleet, spool),
        )
        self._futures: dict[Trial, Future[Outcomes]] = {}
        self._progress, self._expected = progress, expected

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None:
            for process in multiprocessing.active_children():
                process.terminate()
        self._pool.shutdown(cancel_futures=True)

    def __len__(self) -> int:
        return len(self._futures)

    def run(
        self, trials: Iterable[Trial], meanwhile: Callable[[], object] | None = None
    ) -> list[Outcomes]:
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

"""What all the partition processors of a worker share."""

import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.settings.fleets import Costs

log = logging.getLogger(__name__)

Result = TypeVar("Result")


class Compute(Protocol):
    def __call__(self, job: Callable[[], Result], /) -> Awaitable[Result]:
        """Run a job that uses the fleets. In a worker, this is `PlacerAgent.run`."""


@dataclass(frozen=True, slots=True)
class ProcessorContext:
    """The worker's settings and services that a processor uses."""

    costs: Costs
    compute: Compute
    retention_seconds: float
    accept_loss: bool = False
    weight_field: str = ""
    """The worker's `--weight-field`, from which a report names the unit of the weights."""
    now: Callable[[], float] = time.time
    """The wall clock, in seconds. It decides when to publish, and never changes a move."""

    def since(self, moment: float) -> float:
        return abs(self.now() - moment)  # The wall clock may be set back.

    def report_loss(self, what: str, consequence: str) -> None:
        """Stop the worker, or with `--on-loss continue` log an error."""
        if not self.accept_loss:
            raise Failure(
                f"{what}. Start with --on-loss continue to go on, in which case {consequence};"
                " or start afresh under another --group."
            )
        log.error("%s. Going on, so %s.", what, consequence)

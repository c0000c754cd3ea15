"""The interface of a target, and the errors that a target raises."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from steadyfleet_pipeline.apply.handover import Note
from steadyfleet_pipeline.apply.packing.layout import Layout
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep, Workload
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.records import WorkloadSettings

MAX_WORKLOADS = 10_000
DRIFT_WINDOW_S = 3 * 3600.0
"""Long enough for three syncs of a GitOps tool that syncs once an hour."""
MAX_QUOTED = 300
"""How many characters of another program's answer an error repeats."""


class SetupProblem(Failure):
    """Nothing can be scaled safely until the user corrects the set-up."""


class CallFailed(Failure):
    """A call failed. Another try may work, but not before `retry_after` seconds have passed."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class CallUnanswered(CallFailed):
    """The call was given up or cut off, so the other side may still be carrying it out."""


class CallNotMade(CallFailed):
    """The call did not reach the other side, and has had no effect."""


class CallDeferred(CallNotMade):
    """The call was not made, because it has to wait. That does not count as a failure."""


class WorkloadChanged(Exception):
    """The workload changed after it was read, and was left as it is."""


@dataclass(frozen=True, slots=True)
class Observation:
    """What a target's workloads run at one moment."""

    workloads: Sequence[Workload]
    measured: bool = True
    """False where the counts are only what the target was told, and so cannot be adopted."""
    warnings: Sequence[str] = ()
    drift_window: float = DRIFT_WINDOW_S
    """For how many seconds an undone change counts towards giving up on a workload."""
    pool: int | None = None
    """The units that the pool has now, if the target reports that."""
    layout: Layout | None = None
    """What runs on which host, if the target knows and it matters."""
    confirming: bool = False
    """A count is not yet believed, so observe again soon."""
    settings: Mapping[str, WorkloadSettings] | None = None
    """What each node's workload says of it, where workloads can."""
    problems: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By node, what is meant as such a setting and is none."""


@dataclass(frozen=True, slots=True)
class Event:
    """Something that a workload's owner should know."""

    workload: str
    reason: str
    message: str
    is_warning: bool = False


class ScaleTarget(Protocol):
    @property
    def post_event(self) -> Callable[[Event], Awaitable[None]] | None:
        """Shows an event beside its workload, or raises CallFailed. None if there is no way to."""

    async def open(self, on_change: Callable[[], None]) -> str:
        """Fix what will be scaled, and describe it for the log. Raises SetupProblem.

        The target may call `on_change` to ask for an observation.
        """

    def note(self, steps: Sequence[ScaleStep]) -> Note:
        """What the next process must know, if this one is killed while it makes these calls."""

    async def take_over(self, note: Note) -> None:
        """Go on from the note of the process that acted before."""

    async def observe(self, goal: PlacementGoal) -> Observation:
        """Read the workloads. Raises SetupProblem or CallFailed."""

    async def scale(self, step: ScaleStep) -> None:
        """Set one workload's count. Raises WorkloadChanged or CallFailed."""

    async def check_scale(self, step: ScaleStep) -> None:
        """Raise CallFailed if `scale` is known to fail. Changes nothing."""

    async def close(self) -> None: ...


def quoted(answer: bytes | str, secrets: Sequence[str] = ()) -> str:
    """The start of another program's answer, on one line and without control characters."""
    text = answer.decode(errors="replace") if isinstance(answer, bytes) else answer
    for secret in secrets:
        text = text.replace(secret, "...")
    line = " ".join(text[: 4 * MAX_QUOTED].split())[:MAX_QUOTED]
    return "".join(letter if letter.isprintable() else "?" for letter in line)

"""What every target offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from steadyfleet_pipeline.apply.plan import Goal, Step, Workload
from steadyfleet_pipeline.errors import Failure

MAX_WORKLOADS = 10_000
MAX_QUOTED = 300
"""How many characters of another program's answer an error repeats."""


class Refused(Failure):
    """Nothing is safe to change until somebody mends the set-up."""


class Unavailable(Failure):
    """A call failed. Another try may work."""


class Outdated(Exception):
    """The workload changed after it was read, and was left as it is."""


@dataclass(frozen=True, slots=True)
class Sight:
    """One look at the world."""

    workloads: Sequence[Workload]
    measured: bool = True
    """False where the counts are only what the target was told, and so cannot be adopted."""
    warnings: Sequence[str] = ()


class Target(Protocol):
    async def observe(self, goal: Goal) -> Sight:
        """Raises Refused or Unavailable."""

    async def scale(self, step: Step) -> None:
        """Raises Outdated or Unavailable."""

    async def rehearse(self, step: Step) -> None:
        """Raise Unavailable where it is known that `scale` would. Changes nothing."""

    async def close(self) -> None: ...


def quoted(answer: bytes | str) -> str:
    """The start of another program's answer, on one line and without control characters."""
    text = answer.decode(errors="replace") if isinstance(answer, bytes) else answer
    line = " ".join(text[: 4 * MAX_QUOTED].split())[:MAX_QUOTED]
    return "".join(letter if letter.isprintable() else "?" for letter in line)

"""What happens in the live demo: six models, and an hour of changes that repeats."""

from dataclasses import dataclass
from pathlib import Path

CONFIG = Path(__file__).with_name("live.toml")
START_MS = 1_167_642_000_000
"""09:00 on the first day of 2007. At the demo's speed, the present is over half a year away."""
_MINUTE_MS, _CYCLE_MINUTES = 60_000, 60


@dataclass(frozen=True, slots=True)
class Model:
    """The truth about a model, which the fleet is not told."""

    capacity: int
    """Tokens a second, for one full replica."""
    start_seconds: int
    tokens: int
    """The mean for one request."""
    rate: float
    """Requests a second."""


MODELS = {
    "chat": Model(capacity=6000, start_seconds=150, tokens=2000, rate=3.2),
    "code": Model(capacity=4000, start_seconds=100, tokens=1500, rate=3.0),
    "batch": Model(capacity=5000, start_seconds=100, tokens=3000, rate=1.8),
    "search": Model(capacity=3000, start_seconds=60, tokens=1000, rate=3.5),
    "embed": Model(capacity=9000, start_seconds=40, tokens=2000, rate=5.0),
    "legal": Model(capacity=2500, start_seconds=150, tokens=2000, rate=0),
}


@dataclass(frozen=True, slots=True)
class Phase:
    """How one model differs from `MODELS`, until the next phase begins."""

    minute: int
    caption: str
    node: str = ""
    more_requests: float = 0
    """A second."""
    tokens_factor: float = 1
    replicas_start: bool = True


PHASES = (
    Phase(0, "No capacity was given. It is estimated from what the replicas serve."),
    Phase(5, "chat's load triples. Its full replicas show what one can serve.", "chat", 6.4),
    Phase(18, "chat calms down, and code's answers get four times as long.", "code", 0, 4),
    Phase(31, "Requests come for legal, which has no replica.", "legal", 0.6),
    Phase(42, "search's load grows fivefold, and its new replicas hang.", "search", 14, 1, False),
    Phase(54, "All is calm. Spare replicas stay until another model needs their GPUs."),
)


def phase_at(time: int) -> Phase:
    minute = (time - START_MS) // _MINUTE_MS % _CYCLE_MINUTES
    return next(phase for phase in reversed(PHASES) if phase.minute <= minute)

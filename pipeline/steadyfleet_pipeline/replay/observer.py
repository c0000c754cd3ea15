"""How scores, comparisons and reports watch a replay."""

from typing import Any, Protocol

from steadyfleet import Fleet, Move
from steadyfleet_pipeline.reading.batch import Batch


class Observer(Protocol):
    """Sees one fleet's requests and moves, in order."""

    def observe(self, batch: Batch, moves: list[Move]) -> None:
        """The fleet has been fed this batch, and has made these moves."""

    def finish(self, fleet: Fleet) -> dict[str, Any]:
        """The recording has ended. Returns keys to add to the JSON summary."""

    def text(self) -> str:
        """What `finish` found, for people to read."""

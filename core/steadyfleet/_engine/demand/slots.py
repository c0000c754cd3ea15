"""Event time in slots, which all models with a clock share."""

from typing import Any, Final

from steadyfleet._durations import HOUR, WEEK, rounded_up
from steadyfleet._engine.demand.permanent import Permanent
from steadyfleet._engine.node import Nodes
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._settings.rule import Rule

_SHARE_OF_SILENCE: Final = 8


class Slotted(Permanent):
    """Demand with a clock. Slots are counted from the Unix epoch, and hold whole rows."""

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms)
        self.slot_ms = slot_ms
        self.interval, self.row_span, self.delay = rule.interval_ms, rule.row_span_ms, rule.delay_ms
        self.started_at = NO_CLOCK
        """The time from which the traffic is known."""
        self._silent = 0
        """Slots begun since the last request."""
        self._edge_at = NEVER

    def use(self, rule: Rule) -> None:
        self.row_span, self.delay = rule.row_span_ms, rule.delay_ms
        self._schedule_edge()

    def slot_of(self, time: int) -> int:
        return (time - self.delay) // self.slot_ms

    def opened_at(self) -> int:
        return self.slot * self.slot_ms + self.delay

    def begin_request(self, now: int) -> bool:
        if self.started_at == NO_CLOCK:
            self.started_at, self.slot = now, self.slot_of(now)
            if self.row_span:
                end = (self.slot + 1) * self.slot_ms
                self.started_at = end - rounded_up(end + self.delay - now, self.row_span)
        elif not self._silent:
            return False
        # After a silence has spaced the edges out, the edge of this slot may be missing.
        self._silent = min(self.slot - self.slot_of(now), 0)
        self._schedule_edge()
        return self._silent < 0

    def next_edge(self) -> int:
        return self._edge_at

    def make_edge(self, now: int) -> None:
        slot = self.slot_of(now)
        self._silent += slot - self.slot
        self.slot = slot
        self._schedule_edge()

    def intervals_seen(self) -> float:
        has_started = self.started_at != NO_CLOCK
        return (self.slot * self.slot_ms - self.started_at) / self.interval if has_started else 0.0

    def save(self) -> dict[str, Any]:
        return {"slots": [self.started_at, self.slot, self._silent]}

    def restore(self, state: dict[str, Any]) -> None:
        self.started_at, self.slot, self._silent = state["slots"]
        self._schedule_edge()

    def _schedule_edge(self) -> None:
        """Edges thin out in a silence, to an eighth of its length.

        They are at most an hour apart for a week, so that a rush is still met. Then the distance
        doubles each time, so that years take only a few dozen more.
        """
        stride = self._silent
        if self._silent * self.slot_ms <= WEEK:
            stride = max(1, min(self._silent // _SHARE_OF_SILENCE, HOUR // self.slot_ms))
        if self.started_at != NO_CLOCK:
            self._edge_at = (self.slot // stride + 1) * stride * self.slot_ms + self.delay

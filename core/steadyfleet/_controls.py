"""What operators and the cluster have ordered."""

import functools
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, Self

from steadyfleet._limits import MIN_TIME, NEVER
from steadyfleet._settings.rule import Rule

Expiring = Literal["pin", "hold"]


class Expiry(NamedTuple):
    """When a node's pin or hold ends."""

    control: Expiring
    node: str
    duration: int
    until: int | None
    """None until the fleet learns the time. The duration then starts."""


@dataclass(frozen=True)
class Controls:
    """A pin or a drain overrides a node's own `min` and `max`, and a hold overrides them all."""

    paused: bool = False
    drained: list[str] = field(default_factory=list)
    pinned: dict[str, int] = field(default_factory=dict)
    allowed: list[str] | None = None
    """If set, no other node may hold a server."""
    pool: int | None = None
    """The units that the cluster has reported, which replace the setting `servers`."""
    held: dict[str, int] = field(default_factory=dict)
    expiries: list[Expiry] = field(default_factory=list)
    keeps_clock: bool = False
    """True for good once a pin or hold has had a duration. If this became False again when the
    last such control expired, moves could depend on how requests are batched."""

    def applied_to(self, rule: Rule) -> Rule:
        """The rule that a fleet with these settings decides by."""
        if self.pool is None and not self.keeps_clock:
            return rule
        servers = rule.servers if self.pool is None else self.pool
        return replace(
            rule,
            servers=servers,
            lost_units=max(rule.servers - servers, 0),
            has_expiries=self.keeps_clock,
        )

    def range_of(self, name: str, rule: Rule, most: int) -> tuple[int, int]:
        """The fewest and the most servers of a node whose `max` is `most`, holds aside.

        The fewest are those of a pin, or of a `min` that names the node exactly.
        """
        if name in self._drained or (self.allowed is not None and name not in self._allowed):
            return 0, 0
        if name in self.pinned:
            return self.pinned[name], self.pinned[name]
        return rule.nodes[name].min if name in rule.nodes else 0, most

    def minimums(self, rule: Rule) -> dict[str, int]:
        return {name: self.range_of(name, rule, 0)[0] for name in (*rule.nodes, *self.pinned)}

    @functools.cached_property
    def _drained(self) -> frozenset[str]:
        return frozenset(self.drained)

    @functools.cached_property
    def _allowed(self) -> frozenset[str]:
        return frozenset(self.allowed or ())

    def named_nodes(self) -> list[str]:
        return [*self.drained, *self.pinned, *self.held]

    def with_limit(
        self, control: Expiring, node: str, servers: int | None, duration: int | None = None
    ) -> Self:
        """These controls with a node's pin or hold replaced, or removed if `servers` is None."""
        counts = dict(self.pinned if control == "pin" else self.held)
        counts.pop(node, None)
        if servers is not None:
            counts[node] = servers
        expiries = [each for each in self.expiries if (each.control, each.node) != (control, node)]
        if duration is not None:
            expiries.append(Expiry(control, node, duration, None))
        timed = replace(self, expiries=expiries, keeps_clock=self.keeps_clock or bool(expiries))
        return replace(timed, pinned=counts) if control == "pin" else replace(timed, held=counts)

    def ends(self, control: Expiring) -> dict[str, int | None]:
        return {each.node: each.until for each in self.expiries if each.control == control}

    def next_expiry(self) -> int:
        """When `at` next changes anything."""
        ends = (MIN_TIME if each.until is None else each.until for each in self.expiries)
        return min(ends, default=NEVER)

    def at(self, time: int) -> Self:
        """These controls once the time is known: new durations start, and old ones run out."""
        dated = [
            each._replace(until=time + each.duration) if each.until is None else each
            for each in self.expiries
        ]
        controls = replace(self, expiries=dated)
        for each in self.expiries:
            if each.until is not None and each.until <= time:
                controls = controls.with_limit(each.control, each.node, None)
        return controls

    def undated(self) -> Self:
        """These controls for a fleet that has lost its clock. Each duration starts again."""
        return replace(self, expiries=[each._replace(until=None) for each in self.expiries])

    def save(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        stored = cls(**{each.name: state[each.name] for each in fields(cls)})
        return replace(stored, expiries=[Expiry(*expiry) for expiry in stored.expiries])

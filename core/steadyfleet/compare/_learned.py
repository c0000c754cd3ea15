"""Scoring under `capacity = "auto"`, with what a fleet has learned from the same recording.

A score needs a true capacity from its first interval, and observations describe the real replicas
and not a rival's. So every policy is given the values that the fleet had learned by the end.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from steadyfleet._engine.node import Nodes
from steadyfleet._fleet import Fleet
from steadyfleet._settings.rule import Rule


class Learned(NamedTuple):
    """One node's replicas, as a fleet knows them."""

    work_per_ms: float
    """0 if nothing is known."""
    source: str
    """`measured`, `estimated`, `assumed` or `given`."""
    move_time: int


def learned_by(fleet: Fleet, names: Iterable[str]) -> dict[str, Learned]:
    """A node that the fleet has forgotten gets the values that a new one would."""
    engine, forgotten = fleet._engine, Nodes(fleet._engine.rule)
    nodes = (engine.nodes.by_name.get(name) or forgotten.add(name) for name in names)
    return {n.name: Learned(*engine.observations.capacity_of(n), n.move_time) for n in nodes}


def with_learned(rule: Rule, learned: Mapping[str, Learned]) -> Rule:
    """The rule with these values given for its `auto` nodes. S and β keep their unit."""
    given = {
        name: {
            **rule.exact.get(name, {}),
            "capacity": Fraction(known.work_per_ms * rule.interval_ms),
            "is_auto": False,
            "move_time_ms": known.move_time,
        }
        for name, known in learned.items()
        if known.work_per_ms and rule.node(name).is_auto
    }
    return replace(rule, exact=rule.exact | given) if given else rule

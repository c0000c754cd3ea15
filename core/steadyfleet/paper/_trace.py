"""A whole recording in the paper's model, with the engine's own costs and limits."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet import Settings, SettingsError
from steadyfleet._engine.engine import Engine
from steadyfleet._requests import gather
from steadyfleet._settings.checks import check_name
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.settings import rule_of


class TooLarge(ValueError):
    """A task past one of the stated limits. The message says which."""


def starting_engine(rule: Rule, names: Iterable[str]) -> Engine:
    """The configured nodes and then these, with the servers where they start."""
    engine = Engine("", rule)
    engine.add([*sorted({*rule.nodes, *rule.placement}), *names])
    engine.place(rule.placement)
    return engine


class Trace:
    """Request i adds `weights[i]` to the demand of the pool's node `nodes[i]`, for good."""

    def __init__(
        self,
        settings: Settings,
        nodes: Sequence[str] | ArrayLike,
        weights: ArrayLike | None,
        names: Sequence[str] | None,
    ) -> None:
        check_model(settings)
        requests, names = gather(nodes, weights, None, None, names, allow_ends=False)
        used = np.unique(requests.nodes)
        self.rule = rule = rule_of(settings)
        named = [rule.node_named(check_name(names[number])) for number in used.tolist()]
        engine = starting_engine(rule, named)
        self.pool = engine.nodes.all
        """The nodes, with their limits and costs."""
        self.start = np.array(engine.allocator.placement.servers, np.int64)
        ids = np.array([engine.nodes.by_name[name].index for name in named], np.int64)
        self.nodes = ids[used.searchsorted(requests.nodes)]
        raised = rule.raised(requests.weights, len(requests))
        self.weights = np.ones(len(requests)) if raised is None else raised


def check_no_sizes(settings: Settings) -> None:
    if rule_of(settings).has_sizes:
        raise SettingsError(
            "the paper's theorems are about servers of one size, and do not hold with sizes."
            " Leave size out, and give servers as a count of servers."
        )


def check_model(settings: Settings) -> None:
    """Raise SettingsError unless these settings are the paper's model, which has no clock."""
    if rule_of(settings).timed:
        raise SettingsError(
            f"the paper's model has permanent demand, not {rule_of(settings).demand}."
            " Set demand to permanent."
        )
    check_no_sizes(settings)
    rule = rule_of(settings)
    if rule.has_timers or rule.has_waking or rule.has_activity_limits:
        raise SettingsError(
            "the paper's model has no min-stay, deadline, wake or idle-after, and no min for a"
            " pattern of nodes. Leave them out."
        )

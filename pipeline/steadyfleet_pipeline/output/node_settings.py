"""The settings in effect for each node, in words."""

import shutil
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from steadyfleet import Settings
from steadyfleet.internal import MAX_SERVERS, Rule, rule_of, show_duration
from steadyfleet_pipeline.output.text import (
    approximate,
    counted,
    listed,
    per_interval,
    plain,
    short_name,
)

_WAKING = {
    "auto": "a request brings a first server if another node can spare one",
    "always": "a request always brings a first server",
    "never": "a first server comes only when the bound needs it",
}
_FIXED = {
    "capacity": "the move time is",
    "move-time": "the capacity is",
    "none": "the capacity and the move time are",
}
"""What each value of `learn` keeps observations from changing."""


def node_settings_text(given: Mapping[str, Any], nodes: Sequence[str], work: str) -> str:
    """What all these nodes have in common, and then the rest for each group of equal nodes.

    `given` is in the form of `Settings.to_dict`, and `work` is the noun for what weights count.
    """
    rule = _rule(given)
    phrases = {node: _phrases(rule, node, work) for node in nodes}
    common = [each for each in phrases[nodes[0]] if all(each in own for own in phrases.values())]
    groups = defaultdict(list)
    for node, own in phrases.items():
        groups["; ".join(each for each in own if each not in common)].append(short_name(node))
    lines = [f"Every node: {'; '.join(common)}."] if common else []
    lines += [f"{', '.join(names)}: {words}." for words, names in groups.items() if words]
    wrapper = textwrap.TextWrapper(
        max(shutil.get_terminal_size((120, 0)).columns, 60),
        initial_indent="  ",
        subsequent_indent="      ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(map(wrapper.fill, lines))


def _rule(given: Mapping[str, Any]) -> Rule:
    """Nothing that a topic names is imported, so a user's own cost gets a stand-in of its name."""

    def stand_in(name: str) -> Any:
        def cost(x: Any, y: Any) -> Any:
            return y * (x == 0)

        cost.__module__, _, cost.__qualname__ = name.partition(":")
        return cost

    names = {table.get("cost", "") for table in (given, *given.get("nodes", {}).values())}
    return rule_of(Settings.from_dict(given, {name: stand_in(name) for name in names}))


def _phrases(rule: Rule, name: str, work: str) -> list[str]:
    node, phrases = rule.node(name), []
    if rule.has_sizes:
        phrases.append(f"a server takes {counted(node.size, 'unit')}")
    if node.capacity is not None:
        amount = float(node.capacity)
        about = "" if float(f"{amount:.3g}") == amount else "about "
        per = per_interval(0 if rule.counts_in_flight else rule.interval_ms)
        per = per if rule.timed else "in all"
        phrases.append(f"a server handles {about}{approximate(amount)} {work} {per}")
    if node.is_auto:
        phrases.append("the capacity is learned")
    aliases = [alias for alias, owner in rule.aliases.items() if owner == name]
    first_token, later_token = node.first_token_target_ms, node.token_target_ms
    optional = (
        (aliases, f"also called {listed(aliases)}"),
        (node.learn != "all", f"{_FIXED.get(node.learn)} fixed"),
        (first_token, f"a first token should take at most {show_duration(first_token)}"),
        (later_token, f"a later token should take at most {show_duration(later_token)}"),
        (node.utilization != 1, f"plans use {float(node.utilization):.0%} of the capacity"),
        (node.min, f"at least {counted(node.min, 'server')}"),
        (node.max < MAX_SERVERS, f"at most {counted(node.max, 'server')}"),
        (node.priority != 1, f"priority {approximate(float(node.priority))}"),
        (node.move_time_ms, f"a server starts in {show_duration(node.move_time_ms)}"),
        (node.min_stay_ms, f"a new server stays for at least {show_duration(node.min_stay_ms)}"),
        (node.deadline_ms, f"work must be done within {show_duration(node.deadline_ms)}"),
        (node.idle_after_ms, f"idle after {show_duration(node.idle_after_ms)} with no request"),
    )
    phrases += [phrase for applies, phrase in optional if applies]
    return [*phrases, _WAKING[node.wake], f"the cost is {plain(node.cost.name)}"]

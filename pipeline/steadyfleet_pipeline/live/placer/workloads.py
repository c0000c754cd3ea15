"""The sizes and annotations of a fleet's workloads, which win over the fleet's own settings.

The fleet's own settings are those of the config file and of `ctl set`. A workload's owner must not
be able to stop a worker from starting, so an annotation that does not fit is refused by itself.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from msgspec import Struct, field

from steadyfleet import Fleet, Move, Settings
from steadyfleet.internal import MAX_SERVERS, is_pattern, revised, rule_of
from steadyfleet_pipeline.live.records import (
    MAX_ANNOTATION,
    WorkloadSettings,
    WorkloadsInEffect,
)

MAX_FAILED_TRIALS = 100
"""After this many in one search, a group of changes that fails is refused as a whole."""
MAX_REASON = 400

Table = dict[str, Any]
"""One node's settings, in the form of `Settings.to_dict`."""
_Changes = dict[tuple[str, str], Table]
"""By node, and then by "size" or "annotations". Each is accepted or refused as one."""


class WorkloadLayer(Struct, frozen=True):
    published: WorkloadsInEffect = field(default_factory=WorkloadsInEffect)
    sizes: dict[str, Table] = {}
    annotations: dict[str, Table] = {}
    """These two are what was accepted, by node."""
    covered: dict[str, Table | None] = {}
    """The fleet's own table of each of those nodes, or None where it has none."""

    def own_settings(self, fleet: Fleet) -> Settings:
        given = fleet.settings.to_dict()
        tables = given.get("nodes", {}) | self.covered
        given["nodes"] = {node: table for node, table in tables.items() if table is not None}
        return revised(given, fleet.settings.costs)

    def check_not_annotated(self, keys: Iterable[str]) -> None:
        """Refuse keys of `ctl set` that would have no effect."""
        for key in keys:
            node, _, name = key.removeprefix("nodes.").rpartition(".")
            if name != "aliases" and name.replace("-", "_") in self.annotations.get(node, ()):
                raise ValueError(
                    f"{key} is set by an annotation of the node's workload, which wins."
                    " Change or remove that annotation."
                )


def configure(
    fleet: Fleet,
    layer: WorkloadLayer,
    own: Settings,
    reported: dict[str, WorkloadSettings] | None = None,
    reset_demand: bool = False,
) -> tuple[list[Move], WorkloadLayer]:
    """Give the fleet its `own` settings, and over them what the workloads have `reported`.

    With no report, the last one holds. Raises ValueError, and then changes nothing.
    """
    is_report = reported is not None
    reported = layer.published.reported if reported is None else reported
    if not reported:
        return fleet.configure(own, reset_demand), WorkloadLayer()
    refused: dict[str, list[str]] = defaultdict(list)
    earlier: _Changes = {}
    wanted: _Changes = {}
    for node, workload in sorted(reported.items()):
        differs = workload.size not in (None, rule_of(own).node(node).size)
        earlier[node, "size"] = layer.sizes.get(node, {})
        wanted[node, "size"] = {"size": workload.size} if differs else {}
        table = earlier[node, "annotations"] = dict(layer.annotations.get(node, {}))
        if "aliases" in table:  # One of them may since have got a workload of its own.
            table["aliases"] = [alias for alias in table["aliases"] if alias not in reported]
        wanted[node, "annotations"], reasons = _read(node, workload.annotations, table, reported)
        refused[node] += reasons
    try:
        kept, errors = wanted, dict[tuple[str, str], str]()
        moves = fleet.configure(_overlaid(own, kept), reset_demand)
    except ValueError:
        trial = Fleet.restore(fleet.snapshot(), fleet.settings.costs)
        kept, errors = _fitting(
            lambda changes: trial.configure(_overlaid(own, changes), reset_demand), earlier, wanted
        )
        for (node, part), error in errors.items():
            # With a wrong size, `apply` would scale nothing.
            if part == "size" and not is_report and _has_size(fleet, node, reported[node]):
                raise ValueError(f"with the size of its workload's pods, {error}") from None
        moves = fleet.configure(_overlaid(own, kept), reset_demand)
    for (node, part), error in errors.items():
        what = f"a size of {reported[node].size}" if part == "size" else "the annotations"
        refused[node].append(f"{what} cannot be met: {_plain(node, error)}")
    tables = own.to_dict().get("nodes", {})
    aliases = rule_of(fleet.settings).aliases.keys() - rule_of(own).aliases.keys()
    return moves, WorkloadLayer(
        WorkloadsInEffect(reported, {n: why for n, why in refused.items() if why}, sorted(aliases)),
        sizes={node: it for (node, part), it in kept.items() if it and part == "size"},
        annotations={node: it for (node, part), it in kept.items() if it and part != "size"},
        covered={node: tables.get(node) for (node, _), it in kept.items() if it},
    )


def _has_size(fleet: Fleet, node: str, workload: WorkloadSettings) -> bool:
    return rule_of(fleet.settings).node(node).size == workload.size


def _read(
    node: str, annotations: Mapping[str, str], earlier: Table, workloads: Collection[str]
) -> tuple[Table, list[str]]:
    """The annotations as settings, and why any are bad. A bad one keeps its earlier value."""
    table, reasons = {}, []
    for name, text in sorted(annotations.items()):
        key = name.replace("-", "_")
        try:
            value = _value(key, text)
            Settings.from_dict({"servers": MAX_SERVERS, "nodes": {node: {key: value}}})
            for alias in value if key == "aliases" else ():
                if alias != node and alias in workloads:
                    raise ValueError(f"{alias!r} has a workload of its own. Remove that alias.")
            table[key] = value
        except ValueError as error:
            reasons.append(f"steadyfleet/{name} is refused: {_plain(node, str(error))}")
            table |= {key: earlier[key]} if key in earlier else {}
    return table, reasons


def _value(key: str, text: str) -> Any:
    """Aliases may be written with commas or on lines, also as a list of JSON or YAML."""
    if len(text) > MAX_ANNOTATION:
        raise ValueError(f"it is over {MAX_ANNOTATION:,} characters.")
    if key == "aliases":
        names = (name.strip().removeprefix("- ") for name in re.split("[,\n]", text.strip("[]")))
        return [name for each in names if (name := each.strip(" \"'"))]
    return int(text) if key in ("min", "max") and text.isdecimal() else text


def _plain(node: str, error: str) -> str:
    return error.removeprefix(f"node {node!r}: ")[:MAX_REASON]


def _overlaid(own: Settings, changes: _Changes) -> Settings:
    given = own.to_dict()
    tables = given.setdefault("nodes", {})
    for (node, _), change in changes.items():
        if not change:
            continue
        if is_pattern(node):
            raise ValueError("a node with * or ? in its name cannot have settings of its own.")
        before = tables.get(node, {})
        tables[node] = before | change
        if "aliases" in change:  # The workload itself may go by one of the configured aliases.
            tables[node]["aliases"] = sorted({*before.get("aliases", ()), *change["aliases"]})
    return revised(given, own.costs)


def _fitting(
    check: Callable[[_Changes], object], earlier: _Changes, wanted: _Changes
) -> tuple[_Changes, dict[tuple[str, str], str]]:
    """As much of `wanted` as passes `check`, with `earlier` for the rest, and why not more.

    Sizes are facts, so they come first, and then the annotations that were in effect. One change
    can make room for another, so those that are refused are tried twice.
    """
    kept: _Changes = {}
    errors: dict[tuple[str, str], str] = {}
    sizes = [
        {key: it for key, it in each.items() if key[1] == "size"} for each in (earlier, wanted)
    ]
    annotations = {key: it for key, it in earlier.items() if key[1] != "size"}
    for changes in (*sizes, annotations, wanted, wanted):
        groups = [[key for key in changes if changes[key] != kept.get(key, {})]]
        failures = 0
        while groups and (keys := groups.pop()):
            try:
                check(trial := kept | {key: changes[key] for key in keys})
                kept = trial
            except ValueError as error:
                errors |= dict.fromkeys(keys, str(error))
                if (failures := failures + 1) < MAX_FAILED_TRIALS and (half := len(keys) // 2):
                    groups += [keys[half:], keys[:half]]
    return kept, {key: error for key, error in errors.items() if kept.get(key, {}) != wanted[key]}

"""Building each fleet's `Settings` from the flags and the config file."""

import functools
import os
import pkgutil
import sys
from collections.abc import Callable, Mapping
from typing import Any

from steadyfleet import Settings, SettingsError
from steadyfleet.internal import is_pattern, revised
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.apply_options import FLEET_TABLE_KEYS
from steadyfleet_pipeline.settings.config import Config, dashed, parse
from steadyfleet_pipeline.settings.fleet_options import NODE, RULE, FleetNameOptions
from steadyfleet_pipeline.settings.matching import can_own
from steadyfleet_pipeline.settings.options import Option, suggestion

MAX_FLEETS = 1000
"""The most fleets that `--fleet-field` may name."""

Costs = Mapping[str, Callable[[Any, Any], Any]]

_FLEET_KEYS = {option.name: option for option in RULE}
_NODE_KEYS = {option.name: option for option in NODE}
_MATCH = Option("match", "GLOB", "the nodes that belong to this fleet", repeat=True)


def fleet_settings(config: Config, name: str | None = None) -> Settings:
    """A fleet's settings: the top-level ones, overridden by its `[fleets.NAME]` table."""
    name = config.read(FleetNameOptions).fleet if name is None else name
    given = _given(config, name)
    if "servers" not in given:
        if name in config.tables.get("fleets", {}):
            raise UsageError(f"{config.path}: [fleets.{name}] needs servers: the size of its pool.")
        raise UsageError("--servers K is missing. Say how many servers the pool has.")
    where = f"fleet {name!r}: " if name in config.tables.get("fleets", {}) else ""
    try:
        return Settings.from_dict(given, _costs_of(given))
    except SettingsError as error:
        raise UsageError(f"{where}{error}") from None


def fleet_patterns(config: Config) -> dict[str, tuple[str, ...]]:
    """Each `[fleets.NAME]`, with the patterns of the nodes that belong to it."""
    return {
        name: parse(_MATCH, table.get("match", []), f"{config.path}: [fleets.{name}] match")
        for name, table in config.tables.get("fleets", {}).items()
    }


def node_aliases(config: Config) -> dict[str, str]:
    """The node that each alias stands for, in any fleet. The fleets check that none conflict."""
    where = f"{config.path}: [nodes"
    own = (table.get("nodes", {}) for table in config.tables.get("fleets", {}).values())
    return {
        alias: name
        for tables in (config.tables.get("nodes", {}), *own)
        for name, node in _nodes(tables, where).items()
        for alias in node.get("aliases", ())
    }


def selected_fleets(config: Config) -> list[str]:
    """The fleets that a command is for: the one that `--fleet` names, or all of the config file.

    The fleet that the top-level settings describe comes first, if there is one.
    """
    own, tables = config.read(FleetNameOptions).fleet, list(config.tables.get("fleets", {}))
    # The file's own key `fleet` only names the top-level fleet.
    named = config.sources.get("fleet") in ("--fleet", "STEADYFLEET_FLEET")
    if named or not tables:
        return [own]
    has_own = "servers" in config.document or own in tables
    return list(dict.fromkeys([own, *tables] if has_own else tables))


def own_costs(config: Config) -> dict[str, Callable[[Any, Any], Any]]:
    """Import the cost functions that these settings name. Nothing else is ever imported."""
    costs = {}
    for name in (config.read(FleetNameOptions).fleet, *config.tables.get("fleets", {})):
        costs.update(_costs_of(_given(config, name)))
    return costs


def changed(settings: Settings, changes: Mapping[str, str]) -> Settings:
    """Apply `beta=3`, `nodes.eu.max=2` or `nodes.eu.aliases=a,b`. No value restores the default.

    Raises SettingsError, as the fleet's own commands do.
    """
    given = settings.to_dict()
    for key, text in changes.items():
        table, options, name = given, _FLEET_KEYS, key
        if key.startswith("nodes.") and key.count(".") > 1:
            node, _, name = key.removeprefix("nodes.").rpartition(".")
            table, options = given.setdefault("nodes", {}).setdefault(node, {}), _NODE_KEYS
        name = name.replace("_", "-")
        if name == "placement":
            raise SettingsError("placement only says where servers start. Use `ctl adopt`.")
        try:
            _check_key(name, options, key)
            table.pop(name.replace("-", "_"), None)
            if text:
                raw = [*map(str.strip, text.split(","))] if options[name].repeat else text
                table[name.replace("-", "_")] = parse(options[name], raw, key)
        except UsageError as error:
            raise SettingsError(str(error)) from None
    nodes = given.get("nodes", {})
    given["nodes"] = {key: table for key, table in nodes.items() if table or not is_pattern(key)}
    if "servers" not in given:
        raise SettingsError("servers has no default. Give a number.")
    return revised(given, settings.costs)


def import_own(name: str) -> Any:
    """Import the user's `module:name`. The module may be in the working directory."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that no local file shadows a library
    return pkgutil.resolve_name(name)


def _given(config: Config, fleet: str) -> dict[str, Any]:
    given = {k.replace("-", "_"): v for k, v in config.given.items() if k in _FLEET_KEYS}
    nodes = _nodes(config.tables.get("nodes", {}), f"{config.path}: [nodes")
    where = f"{config.path}: [fleets.{fleet}"
    table = dashed(config.tables.get("fleets", {}).get(fleet, {}), where + "]")
    table = {k: v for k, v in table.items() if k != "match" and k not in FLEET_TABLE_KEYS}
    own = _nodes(table.pop("nodes", {}), where + ".nodes")
    given |= _parsed(table, _FLEET_KEYS, where + "]")
    # A shared [nodes.NAME] would otherwise claim its minimum from every fleet's pool.
    matches = fleet_patterns(config)
    by_field = bool(config.given.get("fleet-field"))  # Then a record can name any fleet.
    nodes = {
        key: node
        for key, node in nodes.items()
        if (by_field and is_pattern(key)) or can_own(fleet, key, matches)
    }
    return {**given, "nodes": nodes | {k: nodes.get(k, {}) | v for k, v in own.items()}}


def _nodes(tables: object, where: str) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise UsageError(f"{where}]: write each node as a table of its own.")
    return {
        name: _parsed(dashed(table, f"{where}.{name}]"), _NODE_KEYS, f"{where}.{name}]")
        for name, table in tables.items()
    }


def _parsed(table: Mapping[str, Any], options: Mapping[str, Option], where: str) -> dict[str, Any]:
    for key, value in table.items():
        if key not in options and isinstance(value, dict):
            raise UsageError(f'{where}: unexpected table {key!r}. Quote a name with dots: "a.b".')
        _check_key(key, options, where)
    return {k.replace("-", "_"): parse(options[k], v, f"{where} {k}") for k, v in table.items()}


def _check_key(key: str, options: Mapping[str, Option], where: str) -> None:
    if key not in options:
        hint = suggestion(key, options) or f" There are: {', '.join(options)}."
        raise UsageError(f"{where}: there is no setting {key!r} here.{hint}")


def _costs_of(given: Mapping[str, Any]) -> dict[str, Callable[[Any, Any], Any]]:
    names = {table.get("cost") or "" for table in (given, *given["nodes"].values())}
    return {name: _import_cost(name) for name in names if ":" in name}


@functools.cache
def _import_cost(name: str) -> Callable[[Any, Any], Any]:
    try:
        function = import_own(name)
    except Exception as error:
        raise UsageError(
            f"cannot load the cost {name}: {type(error).__name__}: {error}. Write it as"
            " module:function, with the module in this folder or on PYTHONPATH."
        ) from None
    if not callable(function):
        raise UsageError(f"the cost {name} is not a function of (x, y). Name one that is.")

    def cost(x: Any, y: Any) -> Any:
        return function(x, y)

    # Stored settings know a cost by this name, even if it is a lambda or an alias.
    cost.__module__, _, cost.__qualname__ = name.partition(":")
    return cost

"""What `init` has found so far, and the commented config file that follows from it."""

import glob
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import tomli_w

from steadyfleet.internal import is_pattern
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.settings.config import TABLES, VERSION, Config, parse
from steadyfleet_pipeline.settings.fleets import node_aliases

WIDTH = 100
MAX_ALIASES = 64
_HEAD = "Written by `steadyfleet init`. Every command takes it as --config, and each key is a flag."
_FURTHER = """\
# How long a request may take, waiting included. It turns the modelled queue on.
# deadline = "10m"

# A replica's capacity is then what it serves within these times.
# first-token-target = "5s"
# token-target = "100ms"

# [nodes."NAME"]
# size = 4  # the GPUs that one replica takes; `servers` then counts GPUs
# min = 1   # never scaled to zero
"""


class Setting(NamedTuple):
    value: Any
    comment: str = ""
    is_assumed: bool = False


class Draft:
    """What the user gave is kept. `init` only fills in the rest."""

    def __init__(self, base: Config, given: Mapping[str, Any]) -> None:
        self.findings: dict[str, str] = {}
        self.notes: list[str] = []
        self._base = base
        self._given = {k: v for k, v in given.items() if k not in (*TABLES, "assumed")}
        earlier = given.get("assumed", [])
        self._earlier_guesses = earlier if isinstance(earlier, list) else [earlier]
        self._settings: dict[str, Setting] = {}
        self._nodes = {
            name: {key: Setting(value) for key, value in table.items()}
            for name, table in base.tables.get("nodes", {}).items()
        }

    def __contains__(self, key: str) -> bool:
        return key in self._given or key in self._settings

    def value(self, key: str) -> Any:
        """A setting as a command would read it, or None."""
        return self.config().given.get(key)

    def set(self, key: str, value: Any, comment: str = "", is_assumed: bool = False) -> None:
        if key not in self:
            self._settings[key] = Setting(value, comment, is_assumed)

    def extend(self, key: str, values: list[str], comment: str) -> None:
        """Put these values in front of those that the user gave a setting that is a list."""
        own = self.value(key) or ()
        self._given.pop(key, None)
        self._settings[key] = Setting(list(dict.fromkeys([*values, *own])), comment)

    def has_node(self, name: str) -> bool:
        return name in self._nodes

    def set_node(
        self, node: str, key: str, value: Any, comment: str = "", is_assumed: bool = False
    ) -> None:
        table = self._nodes.setdefault(glob.escape(node) if is_pattern(node) else node, {})
        table.setdefault(key, Setting(value, comment, is_assumed))

    def add_aliases(self, node: str, names: Iterable[str]) -> None:
        """Give a node these names too, except those that the settings already use otherwise."""
        config = self.config()
        known = node_aliases(config)
        node = known.get(node, node)
        own = (table.get("nodes", {}) for table in config.tables.get("fleets", {}).values())
        in_fleets = {name for nodes in own for name in nodes}
        taken = {node, *known, *self._nodes, *in_fleets, *config.given.get("placement", ())}
        new = [name for name in dict.fromkeys(names) if name not in taken]
        if new and not is_pattern(node):
            aliases = [*(name for name in known if known[name] == node), *new][:MAX_ALIASES]
            comment = "Its other names, in requests, metrics and workloads."
            self._nodes.setdefault(node, {})["aliases"] = Setting(aliases, comment)

    def assumptions(self) -> dict[str, Setting]:
        every = self._settings | {
            f"nodes.{name}.{key}": setting
            for name, table in self._nodes.items()
            for key, setting in table.items()
        }
        return {key: setting for key, setting in every.items() if setting.is_assumed}

    def config(self) -> Config:
        """The settings so far, as a command would load them."""
        base = self._base
        given = {
            key: parse(base.options[key], setting.value, f"--{key}")
            for key, setting in self._settings.items()
            if key in base.options
        }
        nodes = {
            name: {key: setting.value for key, setting in table.items()}
            for name, table in self._nodes.items()
        }
        tables = {**base.tables, "nodes": nodes}
        return Config(base.options, {**base.given, **given}, base.sources, tables, base.path)

    def text(self) -> str:
        parts = [_entry("version", Setting(VERSION, _HEAD))]
        if self._given:
            parts.append("# As you gave them.\n" + tomli_w.dumps(self._given))
        parts += [_entry(key, setting) for key, setting in self._settings.items()]
        assumed = [f"{key}={each.value}" for key, each in self.assumptions().items()]
        if assumed := [*self._earlier_guesses, *assumed]:
            comment = "Reports call these settings guesses, until you change or unlist them."
            parts.append(_entry("assumed", Setting(assumed, comment)))
        parts.append(_FURTHER)
        for name, table in self._nodes.items():
            entries = (_entry(key, setting) for key, setting in table.items())
            parts.append(tomli_w.dumps({"nodes": {name: {}}}) + "".join(entries))
        if fleets := self._base.tables.get("fleets"):
            parts.append(tomli_w.dumps({"fleets": fleets}))
        return "\n".join(parts)


def _entry(key: str, setting: Setting) -> str:
    comment = "ASSUMED. " * setting.is_assumed + plain(setting.comment)
    lines = textwrap.wrap(comment, WIDTH - 2, break_on_hyphens=False)
    return "".join(f"# {line}\n" for line in lines) + tomli_w.dumps({key: setting.value})

"""Each node's name and latency targets, from the settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from steadyfleet import Settings
from steadyfleet.internal import MAX_SERVERS, Rule, rule_of
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import (
    fleet_patterns,
    fleet_settings,
    selected_fleets,
)
from steadyfleet_pipeline.settings.matching import can_own

_KEYS = ("aliases", "first_token_target", "token_target")


class NodeTargets:
    def __init__(self, config: Config) -> None:
        self.settings: dict[str, dict[str, Any]] = {}
        """By fleet, the part of its settings that matters here."""
        self._rules: dict[str, Rule] = {}
        self._patterns = fleet_patterns(config)
        # Observations need no pool, so `follow` runs without one.
        whole = replace(config, given={"servers": MAX_SERVERS, **config.given})
        for fleet in selected_fleets(config):
            self.update(fleet, fleet_settings(whole, fleet).to_dict())

    def update(self, fleet: str, settings: Mapping[str, Any]) -> bool:
        """Take a fleet's settings, as `Settings.to_dict` gives them. True if that changes any."""
        nodes = {name: _relevant(table) for name, table in settings.get("nodes", {}).items()}
        own = _relevant(settings) | {"nodes": {name: each for name, each in nodes.items() if each}}
        if own == self.settings.get(fleet):
            return False
        self.settings[fleet] = own
        self._rules[fleet] = rule_of(Settings.from_dict(own | {"servers": MAX_SERVERS}))
        return True

    def node(self, model: str) -> str:
        return next((r.aliases[model] for r in self._rules.values() if model in r.aliases), model)

    def seconds(self, model: str) -> dict[str, float]:
        """The targets that a model has, by their kind of histogram."""
        node = self.node(model)
        owners = [fleet for fleet in self._rules if can_own(fleet, node, self._patterns)]
        if not owners:
            return {}
        own = self._rules[owners[0]].node(node)
        both = {"first_token": own.first_token_target_ms, "token": own.token_target_ms}
        return {kind: milliseconds / 1000 for kind, milliseconds in both.items() if milliseconds}


def _relevant(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: table[key] for key in _KEYS if key in table}

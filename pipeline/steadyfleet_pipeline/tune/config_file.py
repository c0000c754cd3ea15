"""The config file that `tune` writes: the user's settings, with those that it picked."""

import argparse
from collections.abc import Sequence
from typing import Any

import tomli_w

from steadyfleet import Settings
from steadyfleet.internal import rule_of
from steadyfleet_pipeline.settings.compare_options import ScoringOptions, TuneOptions
from steadyfleet_pipeline.settings.config import VERSION, Config, as_written, read_file
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.tune.candidate import SEARCHED


def searched_settings(settings: Settings) -> dict[str, Any]:
    """The searched settings, with the defaults spelled out."""
    shown, rule = settings.in_effect(), rule_of(settings)
    return {
        "servers": settings.servers,
        "demand": shown["demand"],
        "alpha": _number(shown["alpha"]),
        "beta": _number(shown["beta"]),
        "cost": shown["cost"],
        "utilization": _number(shown.get("utilization", "1")),
        "wake": rule.default.wake,
    }


def _number(text: str) -> int | float:
    number = float(text)
    return int(number) if number.is_integer() and number < 2**53 else number


def config_text(
    args: argparse.Namespace,
    config: Config,
    fleet: str,
    settings: Settings,
    standing: Sequence[str],
) -> str:
    """The file's text. The keys of `nodes` in `standing` get `min = 1`."""
    private = {name for name, option in config.options.items() if option.private}
    given = read_file(config.path) if config.path else {}
    document = {key: value for key, value in given.items() if key not in private}
    left_out = {option.name for option in (*TuneOptions.options, *ScoringOptions.options)}
    fleet_field = config.read(InputOptions).fleet_field
    # Where there are other fleets, the top-level settings are theirs too.
    shared = bool(document.get("fleets") or fleet_field)
    if shared:
        left_out |= set(SEARCHED)
    if fleet in document.get("fleets", {}) or fleet_field:
        left_out.add("fleet")
    document |= {k: v for k, v in as_written(args, config).items() if k not in left_out}

    table = document.setdefault("fleets", {}).setdefault(fleet, {}) if shared else document
    if shared and "epsilon" in document:
        for other in document["fleets"].values():
            other.setdefault("epsilon", document["epsilon"])
        del document["epsilon"]
    table.pop("epsilon", None)
    if not settings.placement and ("placement" in table or "placement" in document):
        table["placement"] = {}
    table.update(searched_settings(settings))
    for key in standing:
        table.setdefault("nodes", {}).setdefault(key, {})["min"] = 1
    head = "# Written by `steadyfleet tune`. Use it with `steadyfleet run --config FILE`.\n"
    return head + tomli_w.dumps({"version": VERSION, **document})

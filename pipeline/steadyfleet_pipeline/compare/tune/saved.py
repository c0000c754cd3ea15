"""The config file that `tune` writes: all that it was told, with what it found."""

import argparse
import os
from typing import Any

import tomli_w

from steadyfleet import Settings
from steadyfleet_pipeline.settings.compare_options import SCORING, TUNE
from steadyfleet_pipeline.settings.config import VERSION, Config, read_file


def found(settings: Settings) -> dict[str, Any]:
    """The searched settings, with the defaults spelled out."""
    shown = settings.in_effect()
    numbers = {name: float(shown[name]) for name in ("alpha", "beta")}
    whole = {name: int(n) if n.is_integer() and n < 2**53 else n for name, n in numbers.items()}
    return {"servers": settings.servers, "demand": shown["demand"], **whole}


def config_text(args: argparse.Namespace, config: Config, fleet: str, settings: Settings) -> str:
    document = read_file(config.path) if config.path else {}
    left_out = {option.name for option in (*TUNE.options, *SCORING.options)}
    # Where there are other fleets, the top-level settings are theirs too.
    shared = bool(document.get("fleets") or config["fleet-field"])
    if shared:
        left_out |= {"demand", "alpha", "beta"}
    if fleet in document.get("fleets", {}) or config["fleet-field"]:
        left_out.add("fleet")
    for name, option in config.options.items():
        source = config.sources.get(name)
        if name in left_out or option.secret:
            continue
        if source == f"--{name}":
            document[name] = True if option.metavar is None else getattr(args, name)
        elif source == option.variable:
            document[name] = os.environ[source]

    table = document.setdefault("fleets", {}).setdefault(fleet, {}) if shared else document
    if shared and "epsilon" in document:
        for other in document["fleets"].values():
            other.setdefault("epsilon", document["epsilon"])
        del document["epsilon"]
    table.pop("epsilon", None)
    if not settings.placement and ("placement" in table or "placement" in document):
        table["placement"] = {}
    table.update(found(settings))
    head = "# Written by `steadyfleet tune`. Use it with `steadyfleet run --config FILE`.\n"
    return head + tomli_w.dumps({"version": VERSION, **document})

"""The config file and the command that give a report's verdict again, with no credentials."""

import argparse
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import tomli_w

from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.settings.apply_options import FLEET_TABLE_KEYS
from steadyfleet_pipeline.settings.config import TABLES, VERSION, Config, as_written
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.options import Option
from steadyfleet_pipeline.settings.redaction import login_of, without_login

CONFIG_FILE = "reproduce.toml"
_DATES = ("query-start", "query-end")


@dataclass(frozen=True, slots=True)
class Recipe:
    version: str
    config_lines: list[str]
    """The config file. It is empty if the command needs none."""
    command: str
    withheld: list[str]
    """The credentials that the command lacks, by where they were given."""
    weight: str | None
    """None if no field was named."""
    reads_standard_input: bool


def recipe(args: argparse.Namespace, config: Config, sources: Sequence[str]) -> Recipe:
    """`sources` are as they were read, so a topic's address has its offsets.

    Flags and variables become flags and the file's keys stay keys, since a few of them mean
    something else in the other place.
    """
    written = as_written(args, config)
    withheld = ["the login in the source's address"] * any(map(login_of, sources))
    words, document = ["steadyfleet", "replay", *map(without_login, sources)], {}
    for name, source in config.sources.items():
        option, value = config.options[name], written.get(name)
        if _is_credential(option):
            withheld.append(source)
            continue
        if isinstance(value, str) and login_of(value):
            withheld.append(f"the login in {source}")
            value = without_login(value)
        if name in _DATES:
            continue
        if source in (f"--{name}", option.variable):
            words += _flags(option, config.given[name] if option.metavar is None else value)
        else:
            document[name] = value
    for name in _DATES:
        words += _flags(config.options[name], iso(config.given.get(name)) or [])
    document |= {name: _without_targets(written, name) for name in TABLES if name in written}
    text = tomli_w.dumps({"version": VERSION, **document}) if document else ""
    return Recipe(
        version=version("steadyfleet"),
        config_lines=[_escaped_toml(line) for line in text.split("\n")[:-1]],
        command=" ".join(map(_quoted, words + ["--config", CONFIG_FILE] * bool(document))),
        withheld=withheld,
        weight=config.read(InputOptions).weight_field if "weight-field" in config.given else None,
        reads_standard_input="-" in sources,
    )


def _is_credential(option: Option) -> bool:
    """A SASL user, token command, token address or extension may hold a key too."""
    return option.secret or option.private or option.name.startswith("sasl-")


def _flags(option: Option, value: object) -> list[str]:
    flag = f"--{option.name}"
    if option.metavar is None:
        return [flag] if value else []
    values = map(str, value if isinstance(value, list) else [value])
    return [word for v in values for word in ([f"{flag}={v}"] if v[:1] == "-" else [flag, v])]


def _without_targets(document: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The tables under this key, less what only `apply` reads, such as a webhook's address."""
    return {
        name: {k: v for k, v in table.items() if k.replace("_", "-") not in FLEET_TABLE_KEYS}
        for name, table in document[key].items()
    }


def _escaped_toml(line: str) -> str:
    """A page cannot show control characters. In TOML they occur only in strings, as escapes."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in line)


def _quoted(word: str) -> str:
    """A word for the shell, in which control characters are escapes."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = re.sub(rb"[^\w./=-]", lambda byte: b"\\x%02x" % ord(byte[0]), os.fsencode(word))
    return f"$'{escaped.decode()}'"

"""Loading settings. A flag overrides an environment variable, which overrides the config file."""

import argparse
import copy
import importlib
import os
import pkgutil
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from steadyfleet_pipeline import settings
from steadyfleet_pipeline.encoding import decode
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.options import Group, Option, suggestion, switch

VERSION = 1
"""The config file's format. A file that names no `version` is version 1."""
MAX_FILE_BYTES = 16 << 20
TABLES = ("nodes", "fleets")

Fields = TypeVar("Fields", bound=Group)


@dataclass(frozen=True, slots=True)
class Config:
    """The settings of one command, read a group at a time: `config.read(KafkaOptions).broker`."""

    options: Mapping[str, Option]
    given: Mapping[str, Any] = field(repr=False)
    """The parsed values of the options that the user set."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """Where each was set, for error messages: `--beta`, `STEADYFLEET_BETA`, `a.toml: beta`."""
    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The file's `[nodes.*]` and `[fleets.*]`, as written."""
    path: str | None = None
    document: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The file as written, including the keys that only other commands read."""

    def read(self, group: type[Fields]) -> Fields:
        """The group's options, with defaults for those that the user did not give."""
        values = group()
        for name, option in group.fields.items():
            setattr(values, name, self.given.get(option.name, option.when_absent))
        return values

    def require(self, name: str) -> Any:
        """The value of a required option. Raises UsageError if it is not set."""
        if self.given.get(name) in (None, ()):
            option = self.options[name]
            raise UsageError(f"--{name} {option.metavar} is missing: {option.help}.")
        return self.given[name]


def load(args: argparse.Namespace, environ: Mapping[str, str] = os.environ) -> Config:
    """Read the options that `add_options` gave this command."""
    options = {option.name: option for group in args.option_groups for option in group.options}
    path = args.config or environ.get("STEADYFLEET_CONFIG") or None
    document = read_file(path) if path else {}
    given, sources = {}, {}
    for name, option in options.items():
        for source, raw in (
            (f"--{name}", getattr(args, name, None)),
            (option.variable, environ.get(option.variable) or None),
            (f"{path}: {name}", document.get(name)),
        ):
            if raw is not None:
                given[name], sources[name] = parse(option, raw, source), source
                break
    tables = {name: document[name] for name in TABLES if name in document}
    return Config(options, given, sources, tables, path, document)


def as_written(args: argparse.Namespace, config: Config) -> dict[str, Any]:
    """The config file with the flags and variables on top, less secret and private options."""
    document = copy.deepcopy(dict(config.document))
    for name, option in config.options.items():
        source = None if option.secret else config.sources.get(name)
        if source == f"--{name}":
            document[name] = True if option.metavar is None else getattr(args, name)
        elif source == option.variable:
            document[name] = os.environ[source]
    private = {name for name, option in _every_option().items() if option.private}
    return {key: value for key, value in document.items() if key not in private}


def parse(option: Option, raw: object, source: str) -> Any:
    """Read one option's value, whether it is a flag's text or a TOML value."""
    if option.repeat:
        items = raw if isinstance(raw, list) else [raw]
        return tuple(_parse_one(option, item, source) for item in items)
    return _parse_one(option, raw, source)


def dashed(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The table with each key spelled as its flag: `node_field` becomes `node-field`."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("_", "-")
        if name in result:
            raise UsageError(f"{where}: {name} is set twice, in two spellings. Keep one.")
        result[name] = value
    return result


def _parse_one(option: Option, raw: object, source: str) -> Any:
    if option.name == "placement" and isinstance(raw, dict):
        return raw
    if isinstance(raw, list | dict):
        raise UsageError(f"{source}: expected one value, not a list or a table.")
    try:
        return (switch if option.metavar is None else option.parse)(str(raw))
    except ValueError as error:
        # Before an `@` there may be a password, as in `--broker me:password@kafka`.
        is_hidden = option.secret or option.private or option.unquoted or "@" in str(raw)
        got = "" if is_hidden else f", not {str(raw)[:80]!r}"
        raise UsageError(f"{source}: expected {error}{got}.") from None


def _every_option() -> dict[str, Option]:
    """The options of all commands, so that one file can serve them all."""
    found = {}
    for module in pkgutil.iter_modules(settings.__path__):
        if module.name.endswith("_options"):
            declared = vars(importlib.import_module(f"{settings.__name__}.{module.name}"))
            for value in declared.values():
                if isinstance(value, type) and issubclass(value, Group):
                    found.update({option.name: option for option in value.options})
    return found


def read_file(path: str) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise UsageError(f"{path}: over {MAX_FILE_BYTES >> 20} MiB. Is this the config file?")
        text = decode(data).text.replace("\r\n", "\n").replace("\r", "\n")
        document = dashed(tomllib.loads(text), path)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}. Check --config.") from None
    except (ValueError, RecursionError) as error:
        hint = 'Write each setting as key = value, with text in quotes: capacity = "4/1s".'
        if any(mark in text for mark in "\xa0“”‘’"):
            hint = "Retype its curly quotes and no-break spaces as plain ones."
        raise UsageError(f"{path}: not valid TOML: {error}. {hint}") from None
    version = document.pop("version", VERSION)
    if version != VERSION:
        raise UsageError(
            f"{path}: version {version!r}, but this steadyfleet reads version {VERSION}."
            " Upgrade steadyfleet."
        )
    known = _every_option()
    for key, value in document.items():
        if key in TABLES:
            if not isinstance(value, dict) or not all(isinstance(v, dict) for v in value.values()):
                raise UsageError(f"{path}: write each of the {key} as a table, [{key}.NAME].")
        elif key not in known:
            hint = suggestion(key, [*known, *TABLES]) or " The keys are the flags in --help."
            raise UsageError(f"{path}: there is no setting {key!r}.{hint}")
        elif known[key].secret:
            raise UsageError(f"{path}: {key} is a secret. Set {known[key].variable} instead.")
    return document

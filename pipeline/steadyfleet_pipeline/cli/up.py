"""Run collect, run, follow and apply as far as the settings call for them, with the flags of each.

Without --broker it runs Kafka too. A part that ends is started again. Nothing is scaled until
--kubernetes, --webhook or --command is given.
"""

import argparse
from types import ModuleType

from steadyfleet_pipeline.cli import apply, collect, follow
from steadyfleet_pipeline.cli import run as worker
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.options import Group, Option, add_options
from steadyfleet_pipeline.settings.run_options import LogOptions
from steadyfleet_pipeline.settings.up_options import EmbeddedOptions

USAGE = "%(prog)s (--listen HOST:PORT | --prometheus URL | --topic TOPIC) --servers K [OPTIONS]"

EXAMPLES = """\
  steadyfleet up --config steadyfleet.toml
  steadyfleet up --config steadyfleet.toml --kubernetes --namespace models --dry-run
  steadyfleet up --listen 127.0.0.1:9466 --servers 8 --capacity auto --data-dir /var/lib/fleet
  steadyfleet up --broker kafka:9092 --topic gateway --node-field model --servers 40
"""

_PARTS = {"collect": collect, "run": worker, "follow": follow, "apply": apply}


def configure(parser: argparse.ArgumentParser) -> None:
    groups, seen = list[type[Group]](), set[str]()
    for group in (group for command in _PARTS.values() for group in _groups_of(command)):
        if new := [option for option in group.options if option.name not in seen]:
            groups.append(type(group.__name__, (Group,), {}, title=group.title, untyped=new))
            seen.update(option.name for option in new)
    add_options(parser, EmbeddedOptions, *groups)


def run(args: argparse.Namespace) -> None:
    config = load(args)

    from steadyfleet_pipeline.output import logs
    from steadyfleet_pipeline.up import supervisor
    from steadyfleet_pipeline.up.plan import plan

    logs.set_up(config.read(LogOptions).log_format)
    supervisor.run(config, plan(config), flags_of_parts(args))


def flags_of_parts(args: argparse.Namespace) -> dict[str, dict[str, list[str]]]:
    """For each command, the flags that it takes of those that were typed, with their values."""

    def values(option: Option) -> list[str]:
        typed = getattr(args, option.name)
        return [] if option.metavar is None else typed if option.repeat else [typed]

    return {
        name: ({"config": [args.config]} if args.config else {})
        | {
            option.name: values(option)
            for group in _groups_of(command)
            for option in group.options
            if getattr(args, option.name, None) is not None
        }
        for name, command in _PARTS.items()
    }


def _groups_of(command: ModuleType) -> tuple[type[Group], ...]:
    parser = argparse.ArgumentParser()
    command.configure(parser)
    return tuple(parser.get_default("option_groups"))

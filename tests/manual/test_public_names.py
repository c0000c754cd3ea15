"""What a release has offered stays, and nothing is offered by accident.

`public.txt` lists the library's names with their arguments, and each command's flags. Add a line
with each new one, and an argument only at the end of its line. Never take one away.
"""

import argparse
import importlib
import inspect
from pathlib import Path

from steadyfleet_pipeline.cli.main import COMMANDS


def described(name, thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    arguments = [
        each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name not in ("self", "args", "kwargs") and not each.name.startswith("_")
    ]
    return f"{name}({', '.join(arguments)})"


def library():
    for module in ("steadyfleet", "steadyfleet.paper", "steadyfleet.compare"):
        for name in importlib.import_module(module).__all__:
            thing = getattr(importlib.import_module(module), name)
            yield described(f"{module}.{name}", thing)
            if inspect.isclass(thing):
                fields = getattr(thing, "__annotations__", {})
                for member in sorted(vars(thing).keys() - fields):
                    if not member.startswith("_"):
                        yield described(f"{module}.{name}.{member}", getattr(thing, member))


def flags():
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"steadyfleet_pipeline.cli.{command}").configure(parser)
        yield f"{command}: {' '.join(sorted(parser._option_string_actions))}"


def test_the_names_are_those_that_are_listed():
    listed = Path(__file__).with_name("public.txt").read_text().splitlines()
    assert [*library(), *flags()] == listed

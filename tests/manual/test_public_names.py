"""The manual shows all that the product offers, and what it has shown keeps working.

`public.txt` lists the flags, names and arguments that the manual showed at the last release.
Nobody edits it: `make public` derives it again, as the last step of a release.
"""

import argparse
import importlib
import inspect
import re
from pathlib import Path

from steadyfleet_pipeline.cli.main import COMMANDS
from support.manual import CHANGELOG, PAGES, PAPER

LIST = Path(__file__).with_name("public.txt")
MODULES = ("steadyfleet", "steadyfleet.paper", "steadyfleet.compare")


def words_in(text):
    """Its flags and names. The flag `--min-stay` also shows the argument `min_stay`."""
    words = set(re.findall(r"[\w-]+", text))
    return words | {word.strip("-").replace("-", "_") for word in words}


SHOWN = words_in("\n".join(page.read_text("utf-8") for page in [*PAGES, PAPER]))


def flags():
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"steadyfleet_pipeline.cli.{command}").configure(parser)
        yield command, {flag for flag in parser._option_string_actions if flag.startswith("--")}


def arguments(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return set()
    return set(inspect.signature(thing).parameters) - {"self", "args", "kwargs"}


def library():
    """Each module with its names, each class with its members, and each call's arguments."""
    for module in map(importlib.import_module, MODULES):
        yield module.__name__, set(module.__all__)
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            members = {m for m in vars(thing) if m[0] != "_"} if inspect.isclass(thing) else set()
            yield path, members | arguments(thing)
            for member in sorted(members - arguments(thing)):
                yield f"{path}.{member}", arguments(getattr(thing, member))


def test_every_flag_is_in_the_manual():
    absent = " ".join(sorted({flag for _, offered in flags() for flag in offered - SHOWN}))
    assert not absent, f"Name each in README.md or docs/, or remove it: {absent}"


def test_every_exported_name_is_in_the_manual():
    names = {name for module in MODULES for name in importlib.import_module(module).__all__}
    absent = names - SHOWN
    assert not absent, "Name each in README.md or docs/, or do not export it."


def test_what_the_last_release_showed_is_still_offered_or_is_in_the_changelog():
    offered = dict([*library(), *flags()])
    latest = CHANGELOG.read_text("utf-8").split("\n## ")[1]
    explained = words_in(" ".join(re.findall("`(.*?)`", latest)))
    gone = [
        f"{owner} {word}"
        for owner, *words in map(str.split, LIST.read_text().splitlines())
        for word in words
        if word not in offered.get(owner, ())
        and word not in explained
        and (owner in offered or owner.rpartition(".")[2] not in explained)
    ]
    assert not gone, "Put each back, or give its upgrade step in CHANGELOG.md."


if __name__ == "__main__":
    lines = [[owner, *sorted(words & SHOWN)] for owner, words in [*library(), *flags()]]
    shown = [line for line in lines if line[1:] and line[0].rpartition(".")[2] in SHOWN]
    LIST.write_text("".join(" ".join(line) + "\n" for line in shown))

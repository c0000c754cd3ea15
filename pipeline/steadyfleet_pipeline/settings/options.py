"""Declaring an option once, for its flag, its environment variable and its config key."""

import argparse
import contextlib
import dataclasses
import difflib
import functools
import ipaddress
import math
import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar
from urllib.parse import urlsplit

Value = TypeVar("Value")


@dataclass(frozen=True, slots=True)
class Option:
    """One setting: `--node-field`, `STEADYFLEET_NODE_FIELD` and the key `node-field`."""

    name: str
    metavar: str | None
    """What the help calls the value. None makes the option a switch."""
    help: str
    parse: Callable[[str], Any] = str
    """Reads the text. Raises ValueError with what it expected, such as "a whole number"."""
    default: Any = None
    repeat: bool = False
    """The flag may be given several times, or the key hold a list. The value is then a tuple."""
    secret: bool = False
    """Comes from the environment only: flags show in `ps`, and config files get committed."""
    private: bool = False
    """May be a flag or a key, but its value is never shown or written to a file."""
    unquoted: bool = False
    """An error does not repeat the value, since a URL or a command line may hold a key."""

    @property
    def when_absent(self) -> Any:
        if self.metavar is None:
            return False
        return () if self.repeat and self.default is None else self.default

    @property
    def variable(self) -> str:
        return "STEADYFLEET_" + self.name.upper().replace("-", "_")


option: Callable[..., Any] = functools.partial(Option, "")
"""Declares a field of a `Group`, which names it. The field `node_field` is `node-field`."""


class Group:
    """Options that the help lists under one title, as typed fields. `Config.read` fills them.

    `untyped` adds options that have no field, because their values are passed on by name.
    """

    title: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    fields: ClassVar[dict[str, Option]] = {}

    def __init_subclass__(cls, title: str, untyped: Iterable[Option] = ()) -> None:
        own = {
            field: dataclasses.replace(value, name=field.rstrip("_").replace("_", "-"))
            for field, value in vars(cls).items()
            if isinstance(value, Option)
        }
        cls.title, cls.fields = title, own | cls.fields
        cls.options = (*cls.fields.values(), *untyped)


def add_options(parser: argparse.ArgumentParser, *groups: type[Group]) -> None:
    """Give a command `--config` and the flags of these groups. `config.load` reads them back."""
    parser.add_argument("--config", metavar="FILE", help="a TOML file with these flags as keys")
    parser.set_defaults(option_groups=groups)
    for group in groups:
        section = parser.add_argument_group(group.title)
        for option in group.options:
            if option.secret:
                continue
            text = option.help.replace("%", "%%")
            flag = f"--{option.name}"
            if option.metavar is None:
                section.add_argument(
                    flag, dest=option.name, action="store_const", const="true", help=text
                )
                continue
            if option.default is not None and "(default" not in text:
                text += f" (default: {option.default})".replace("%", "%%")
            action = "append" if option.repeat else "store"
            section.add_argument(
                flag, dest=option.name, metavar=option.metavar, action=action, help=text
            )


def add_sources(parser: argparse.ArgumentParser) -> None:
    """Add the positional arguments that name the recording to read."""
    parser.add_argument(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help="files, - for standard input, kafka://HOST:PORT/TOPIC, or a Prometheus server's URL",
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """ " Did you mean X?" with the most similar known word, or "" if none is similar."""
    near = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {near[0]}?" if near else ""


def flag(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """Adapt a parser for argparse, for a flag with no config key, such as `demo --seconds`."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"expected {error}, not {text[:80]!r}") from None

    return convert


def positive_number(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ValueError("a number above 0")


def whole_number(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError("a whole number") from None


def duration(text: str) -> int:
    """Read a time such as `90s` or `7d`, as milliseconds."""
    from steadyfleet.internal import duration_ms

    try:
        if (milliseconds := duration_ms(text)) >= 1000:
            return milliseconds
    except ValueError:
        pass
    raise ValueError("a time of a second or more, such as 90s or 7d")


def between(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,12}", text.strip()) or not least <= int(text) <= most:
            raise ValueError(f"a whole number from {least} to {most}")
        return int(text)

    return parse


def switch(text: str) -> bool:
    word = text.strip().lower()
    if word in ("true", "yes", "on", "1"):
        return True
    if word in ("false", "no", "off", "0"):
        return False
    raise ValueError("true or false")


def one_of(*choices: str) -> Callable[[str], str]:
    """A parser that takes these words, in any letter case."""

    def parse(text: str) -> str:
        for choice in choices:
            if text.strip().lower() == choice.lower():
                return choice
        raise ValueError("one of " + ", ".join(choices))

    return parse


def shell_words(text: str) -> tuple[str, ...]:
    """Split a command line by a shell's quoting rules. Nothing is expanded."""
    try:
        return tuple(shlex.split(text))
    except ValueError:
        raise ValueError("a command whose quotes are closed") from None


def is_http_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        has_address = bool((parts.hostname or "").encode("idna")) and parts.port != 0
    except ValueError:
        return False
    return has_address and parts.scheme in ("http", "https")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def placement(text: str) -> dict[str, int]:
    """Read `us=3,eu=1`."""
    servers: dict[str, int] = {}
    for part in filter(str.strip, text.split(",")):
        node, _, count = (piece.strip() for piece in part.rpartition("="))
        if not node or not count.isdecimal():
            raise ValueError("nodes with their servers, such as us=3,eu=1")
        if node in servers:
            raise ValueError(f"each node once, but {node!r} is there twice")
        servers[node] = int(count)
    return servers

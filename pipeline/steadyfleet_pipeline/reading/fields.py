"""Naming a field and finding it in a record, and the fields that are read without being named."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache

MAX_LISTED = 30
MAX_FLATTENED = 300
KEY, HEADER, TIMESTAMP = "kafka:key", "kafka:header:", "kafka:timestamp"

Opener = Callable[[str], object]
"""Parses a string that a path goes on into. It returns None for plain text."""


@dataclass(frozen=True, slots=True)
class Field:
    """A field, as the user wrote it: `model`, `http.route`, `kafka:key`, `kafka:header:tenant`."""

    name: str
    flag: str
    """The option that names it, for messages."""
    named: bool = True
    """True if the user gave the name, and False if it is the default."""
    expected: bool = True
    """False for the default time and weight, which a record may simply lack."""
    part_of: str = ""
    """The difference `a - b` in which it stands. A field of that very name takes its place."""

    @property
    def in_value(self) -> bool:
        """False for a part of the Kafka record around the value."""
        return not self.name.startswith("kafka:")


def normalized(name: str) -> str:
    """A field's name in one letter case and with one separator: `Start Time ` is `start_time`."""
    return _normalized(name) if len(name) <= 200 else name


@lru_cache(maxsize=4096)
def _normalized(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").strip().casefold()
    return re.sub(r"[\s_-]+", "_", plain)


def matches(name: str, keys: Iterable[str]) -> list[str]:
    """The keys that are `name`, or failing that, those that are it in another spelling."""
    keys, wanted = list(keys), normalized(name)
    return [name] * keys.count(name) or [key for key in keys if normalized(key) == wanted]


@lru_cache(maxsize=1024)
def key_paths(name: str) -> tuple[tuple[str, ...], ...]:
    """The key sequences that a dotted name can mean, in the order tried. A key may hold dots."""
    parts = name.split(".")
    if len(parts) > 5:
        return tuple(parts), (name,)
    found: list[tuple[str, ...]] = []
    for cut in range(1, len(parts)):
        found += [(".".join(parts[:cut]), *rest) for rest in key_paths(".".join(parts[cut:]))]
    return (*found, (name,))


def find(documents: Sequence[object], name: str, opened: Opener | None = None) -> object:
    """A field's value in the first document that has it. The exact spelling beats any other."""
    for any_spelling in (False, True):
        for document in documents:
            if (value := lookup(document, name, any_spelling, opened)) is not None:
                return value
    return None


def lookup(
    document: object, name: str, any_spelling: bool = False, opened: Opener | None = None
) -> object:
    """The value at a dotted name, or None. A number in the name picks from a list."""
    for path in key_paths(name):
        value = document
        for key in path:
            if opened and isinstance(value, str):
                value = opened(value)
            if isinstance(value, dict):
                if any_spelling and key not in value:
                    wanted = normalized(key)
                    key = next((other for other in value if normalized(other) == wanted), key)
                value = value.get(key)
            elif isinstance(value, list) and key.isdecimal() and int(key) < len(value):
                value = value[int(key)]
            else:
                break
        else:
            if value is not None:
                return value
    return None


def picks_from_events(documents: Sequence[object], name: str, opened: Opener | None) -> bool:
    """True if a number in the name picks one object of a list, and its neighbour is like it."""
    parts = name.split(".")
    for at, part in enumerate(parts[:-1]):
        if at and part.isdecimal():
            neighbour = [*parts[:at], "1" if int(part) == 0 else "0", parts[at + 1]]
            if find(documents, ".".join(neighbour), opened) is not None:
                return True
    return False


def flattened(document: object, opened: Opener | None = None, depth: int = 4) -> dict[str, object]:
    """A record's first fields by their dotted names, also those inside strings."""
    flat: dict[str, object] = {}
    for key, value in document.items() if isinstance(document, dict) else ():
        inside = opened(value) if opened and depth and isinstance(value, str) else value
        inner = flattened(inside, opened, depth - 1) if depth else {}
        flat |= {f"{key}.{name}": item for name, item in inner.items()} or {key: value}
        if len(flat) > MAX_FLATTENED:
            break
    return flat


Names = tuple[str, ...]

STATUS = ("status", "status_code", "response_code")
PROMPT = ("prompt_tokens", "input_tokens", "usage.prompt_tokens", "usage.input_tokens")
OUTPUT = ("completion_tokens", "output_tokens", "usage.completion_tokens", "usage.output_tokens")
CACHED = ("cached_tokens", "usage.prompt_tokens_details.cached_tokens")


@dataclass(frozen=True, slots=True)
class KnownFields:
    """For each purpose, the names to try. In a row, the first that has a value counts."""

    status: Names = ()
    path: Names = ()
    user_agent: Names = ()
    response_flags: Names = ()
    prompt: Names = ()
    output: Names = ()
    cached: Names = ()

    @property
    def names(self) -> list[str]:
        return [name for names in astuple(self) for name in names]

    @property
    def leading(self) -> Names:
        """In a record that has none of these, the other fields do not matter."""
        return *self.status, *self.prompt


NO_KNOWN_FIELDS = KnownFields()


def known_fields(
    envelope: str, used: Iterable[str], status: str | None, tokens: Names | None
) -> KnownFields:
    """The names at the top of a record, and in the `envelope` that holds the node's field.

    `used` are the fields that flags name. A `status` or `tokens` of None is to be recognised, and
    an empty one is not read.
    """
    used = list(used)
    taken = [path for name in used for path in key_paths(name)]

    def usual(*names: str) -> Names:
        every = [f"{envelope}.{name}" for name in names if envelope] + list(names)
        return tuple(name for name in every if not _is_nested_with(name, taken))

    if status is None:
        # A user who filters by the status has decided what counts.
        is_tested = not set(map(normalized, used)).isdisjoint(usual(*STATUS))
        statuses = () if is_tested else usual(*STATUS)
    else:
        statuses = (status,) if status else ()
    return KnownFields(
        status=statuses,
        path=usual("path") if statuses else (),
        user_agent=usual("user_agent") if statuses else (),
        response_flags=usual("response_flags") if statuses else (),
        prompt=usual(*PROMPT) if tokens is None else tokens[:1],
        output=usual(*OUTPUT) if tokens is None else tokens[1:2],
        cached=usual(*CACHED) if tokens is None else tokens[2:],
    )


def _is_nested_with(name: str, paths: list[tuple[str, ...]]) -> bool:
    """True if the field would lie inside one of these, or hold one."""
    pairs = ((own, other) for own in key_paths(name) for other in paths if own != other)
    return any(own[: len(other)] == other[: len(own)] for own, other in pairs)

"""The fields that are read without being named, because they say what is demand and how much."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

from steadyfleet_pipeline.reading.fields import key_paths, normalized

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

"""Telling when two sources, such as a gateway and its model servers, name no node alike."""

from collections.abc import Collection

from steadyfleet_pipeline.output.text import listed


def no_shared_name(
    first: str, first_names: Collection[str], second: str, second_names: Collection[str]
) -> str | None:
    """What to tell the user if both sources have names and share none. Apply aliases first.

    >>> print(no_shared_name("the requests", ["chat"], "the metrics", ["acme/chat-8b"]))
    ... # doctest: +NORMALIZE_WHITESPACE
    the requests (chat) and the metrics (acme/chat-8b) share no name. Join the names of each model
    in the config file, as in [nodes."NAME"] aliases = ["OTHER NAME"].
    """
    if not first_names or not second_names or not set(first_names).isdisjoint(second_names):
        return None
    return (
        f"{first} ({listed(sorted(first_names))}) and {second} ({listed(sorted(second_names))})"
        " share no name. Join the names of each model in the config file, as in"
        ' [nodes."NAME"] aliases = ["OTHER NAME"].'
    )

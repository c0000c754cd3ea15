"""Matching the names that two sources, such as a gateway and its model servers, give to nodes."""

from collections.abc import Collection

from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.reading.rules import Rules


def is_wanted(rules: Rules, *names: str) -> bool:
    """True if --only-nodes and --ignore-nodes keep the node that has these names."""
    if rules.ignore_nodes and any(map(rules.ignore_nodes.match, names)):
        return False
    return not rules.only_nodes or any(map(rules.only_nodes.match, names))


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

"""Warns when a `ctl` command names a node that the fleet has not seen, and asks before sending it.

The name may be a typing mistake, which would give servers to a node with no requests. It may also
be a new node, so a script is never refused or left waiting for an answer.
"""

import difflib
import os
import select
import sys
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

from steadyfleet.internal import is_pattern
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.text import plain

MAX_WARNINGS = 10
MAX_LISTED = 5
SCRIPT_WAIT_S = 15.0
"""How long the question waits when a script, and not the user's shell, has started `ctl`."""
_MIN_SIMILARITY = 0.5
"""Low enough for two swapped letters in a name of two."""


def named_nodes(arguments: Mapping[str, Any]) -> list[str]:
    """The nodes, and for `set` the patterns of nodes, that a command's arguments name."""
    names = [arguments["node"]] if "node" in arguments else list(arguments.get("placement", ()))
    for key in arguments.get("changes", ()):
        if key.startswith("nodes.") and key.count(".") > 1:
            names.append(key.removeprefix("nodes.").rpartition(".")[0])
    return list(dict.fromkeys(names))


def warnings(names: Collection[str], known: Collection[str], patterns: bool) -> list[str]:
    """A line for each name that is not known. With `patterns`, a name may also match known ones."""

    def is_known(name: str) -> bool:
        is_glob = patterns and is_pattern(name)
        return name in known or (is_glob and any(fnmatchcase(node, name) for node in known))

    unknown = [name for name in names if not is_known(name)]
    lines = [
        f"the fleet has not seen the node {name!r}. {hint(name, known)}"
        for name in unknown[:MAX_WARNINGS]
    ]
    if len(unknown) > MAX_WARNINGS:
        lines.append(f"the fleet has not seen {len(unknown) - MAX_WARNINGS:,} more of the nodes.")
    return lines


def hint(name: str, known: Collection[str]) -> str:
    folded = {node.casefold(): node for node in sorted(known)}
    if nearest := difflib.get_close_matches(name.casefold(), folded, 1, _MIN_SIMILARITY):
        return f"Did you mean {folded[nearest[0]]!r}?"
    listed = ", ".join(map(repr, sorted(known)[:MAX_LISTED])) or "no node yet"
    return f"It knows {listed}{' and more' if len(known) > MAX_LISTED else ''}."


def warn_and_confirm(lines: Collection[str], ask: bool) -> None:
    """Print the warnings. With `ask` and a user at a terminal, raise Failure unless they agree."""
    for line in lines:
        print(f"steadyfleet: warning: {plain(line)}", file=sys.stderr)
    if not lines or not ask or not _can_ask():
        return
    # An interactive shell gives each command a process group of its own. A script does not, and
    # `docker run -t` or `ssh -t` make the command the leader of the whole session.
    typed_by_user = os.getpgrp() == os.getpid() != os.getsid(0)
    notice = "" if typed_by_user else f" With no answer, it is sent in {SCRIPT_WAIT_S:g} s."
    print(f"Send the command anyway?{notice} [y/N] ", end="", file=sys.stderr, flush=True)
    if not select.select([sys.stdin], [], [], None if typed_by_user else SCRIPT_WAIT_S)[0]:
        print("\nsteadyfleet: no answer. Add --yes to skip this wait.", file=sys.stderr)
    elif sys.stdin.buffer.readline().strip().lower() not in (b"y", b"yes"):
        raise Failure("the command was not sent. For a new node, answer y or add --yes.")


def _can_ask() -> bool:
    if not (os.isatty(0) and os.isatty(2)):
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()  # A background job is stopped if it reads.
    except OSError:  # It is not our controlling terminal, so reading cannot stop us.
        return True

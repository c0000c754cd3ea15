"""The `steadyfleet` command.

A command is a module of this package with `EXAMPLES`, `configure(parser)` and `run(args)`. Only
the chosen one is imported, and it imports its heavy parts inside `run`, so that help is instant.
"""

import argparse
import atexit
import errno
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.streams import ReaderGone, guarded_streams

COMMANDS = {
    "demo": "watch the whole loop work on simulated replicas",
    "init": "write a config file from LiteLLM's, or from a topic, a file or Prometheus",
    "replay": "show what would have been decided for a file, a topic or a Prometheus query",
    "tune": "find settings for a recording",
    "up": "run collect, run, follow and apply together, with or without a Kafka of your own",
    "collect": "take a gateway's events by HTTP, and write them to a topic",
    "run": "read requests from Kafka and publish server moves",
    "follow": "write model servers' metrics, or a query's sums, from Prometheus to a topic",
    "status": "show each fleet's servers, failed and waiting requests, and latest moves",
    "explain": "say why a node has the servers that it has, and what would get it another",
    "ctl": "pause, drain, pin, resize or change a running fleet",
    "apply": "scale workloads to match the placement, on Kubernetes or elsewhere",
    "send": "write a recording's rows to a topic",
    "broker": "run the embedded Kafka broker",
    "adversary": "write one of the paper's worst cases",
}

EXAMPLES = """\
  steadyfleet demo
  steadyfleet up --listen 127.0.0.1:9466 --servers 8 --capacity 4000/1s
  steadyfleet init kafka://localhost:9092/gateway
  steadyfleet replay requests.csv --node-field model --servers 40 --capacity 4/1s
  steadyfleet run --broker localhost:9092 --topic gateway --node-field model --servers 40
"""

INTERRUPTED = 130
NOT_ON_WINDOWS = ("up", "collect", "run", "apply", "broker", "demo")
"""These stop, or stop their child processes, through POSIX signals."""
RUN_HOOKS = ("up", "apply")
"""These pass their environment on to the user's programs."""


class _CommandParser(argparse.ArgumentParser):
    """Puts examples first in the help, and keeps usage errors short."""

    examples = ""

    def format_help(self) -> str:
        return f"Examples:\n{self.examples}\n{super().format_help()}"

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _overview() -> str:
    commands = "".join(f"  {name:<11}{job}\n" for name, job in COMMANDS.items())
    return (
        f"Examples:\n{EXAMPLES}\n"
        "steadyfleet shares a fixed pool of servers among nodes by their demand, and moves a\n"
        "server only when the placement is too far from the best possible.\n\n"
        f"usage: steadyfleet COMMAND [--help] ...\n\nCommands:\n{commands}"
    )


def _dispatch(words: Sequence[str]) -> int:
    if not words:
        print(_overview(), end="", file=sys.stderr)
        return UsageError.status
    name = words[0]
    if name in ("-h", "--help", "help"):
        if len(words) > 1:
            return _dispatch([words[1], "--help"])
        print(_overview(), end="")
        return 0
    if name == "--version":
        from importlib.metadata import version

        from steadyfleet.internal import IS_COMPILED

        engine = "compiled" if IS_COMPILED else "interpreted"
        print(f"steadyfleet {version('steadyfleet')} ({engine} engine)")
        return 0

    from steadyfleet_pipeline.settings.options import suggestion

    if name not in COMMANDS:
        hint = suggestion(name, COMMANDS)
        raise UsageError(f"there is no command {name!r}.{hint} See `steadyfleet --help`.")
    command = importlib.import_module(f"steadyfleet_pipeline.cli.{name}")
    parser = _CommandParser(
        prog=f"steadyfleet {name}",
        usage=getattr(command, "USAGE", "%(prog)s [OPTIONS]"),
        description=command.__doc__,
        allow_abbrev=False,
    )
    parser.examples = command.EXAMPLES
    command.configure(parser)
    args, unknown = parser.parse_known_args(words[1:])
    if unknown:
        word = unknown[0].partition("=")[0]
        hint = suggestion(word, parser._option_string_actions)  # noqa: SLF001
        raise UsageError(f"{name} does not take {word!r}.{hint} See `{parser.prog} --help`.")
    if sys.platform == "win32" and name in NOT_ON_WINDOWS and not vars(args).get("traffic_file"):
        raise Failure(f"{name} does not work on Windows. Run it in WSL or in a Linux container.")
    return int(command.run(args) or 0)


def _set_up_process(words: Sequence[str]) -> None:
    """Save about 0.2 s of CPU time, which is a large part of a short command."""
    gc.set_threshold(20_000)  # Importing makes many objects and no garbage.
    atexit.register(gc.freeze)  # Python would search all objects for cycles before it exits.
    if words and words[0] not in RUN_HOOKS:
        # We multiply no large matrices, and each of numpy's threads for that spins at its start.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if argv is None:
        _set_up_process(argv := sys.argv[1:])
    try:
        with guarded_streams():
            return _dispatch(argv)
    except Failure as failure:
        print(f"steadyfleet: {failure}", file=sys.stderr)
        return failure.status
    except KeyboardInterrupt:
        return INTERRUPTED
    except ReaderGone:
        return Failure.status
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # Output files report their own errors, so this was a temporary file.
        advice = "Free some space, or set TMPDIR to a folder on another disk."
        print(f"steadyfleet: {error.strerror}. {advice}", file=sys.stderr)
        return Failure.status

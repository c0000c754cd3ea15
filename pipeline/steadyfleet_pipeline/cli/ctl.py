"""Give a running fleet a command, and wait for its effect. Commands outlast restarts."""

import argparse
import sys
from typing import Any

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import (
    add_options,
    between,
    duration,
    placement,
    suggestion,
)
from steadyfleet_pipeline.settings.run_options import GroupOptions

USAGE = "%(prog)s [--broker HOST:PORT] [OPTIONS] COMMAND"

COMMANDS = {
    "pause": ("", "keep counting, but move servers only for commands and limits", "paused"),
    "resume": ("", "follow the demand again", "resumed"),
    "drain": ("NODE", "take all servers from a node, and give it none", "{node} is drained"),
    "undrain": ("NODE", "end a drain", "{node} may have servers again"),
    "pin": ("NODE N", "keep a node at exactly N servers", "{node} is pinned at {count}"),
    "unpin": ("NODE", "end a pin", "{node} is no longer pinned"),
    "hold": (
        "NODE N",
        "allow at most N servers, as no more can start",
        "{node} is held at {count}",
    ),
    "unhold": ("NODE", "end a hold", "{node} is not held"),
    "forget": ("NODE", "drop a retired node's servers and history", "{node} is forgotten"),
    "resize": ("K", "change the setting `servers`", "the pool has {size}"),
    "pool": ("K|none", "report the pool's real size; minimums may give way", "the pool has {size}"),
    "ready": ("us=3,eu=1", "report the ready servers, for a minute", "the ready servers are noted"),
    "adopt": ("us=3,eu=1", "take this as the present placement", "the placement is adopted"),
    "set": ("KEY=VALUE...", "change settings; KEY= brings a default back", "settings changed"),
}
"""Each command's arguments, its line in the help, and the words that confirm it."""

EXAMPLES = """\
  steadyfleet ctl --broker localhost:9092 drain eu
  steadyfleet ctl --broker localhost:9092 --fleet gpus pin chat 4 --for 2h
  steadyfleet ctl --broker localhost:9092 --dry-run resize 56
  steadyfleet ctl --broker localhost:9092 set beta=3 nodes.eu.max=2

Commands:
""" + "".join(f"  {f'{name} {words}':<19}{job}\n" for name, (words, job, _) in COMMANDS.items())

_count = between(0, 10**9)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", metavar="COMMAND", help="one of the commands above")
    parser.add_argument("words", nargs="*", metavar="ARGUMENT", help="what that command takes")
    parser.add_argument(
        "--for", dest="duration", metavar="TIME", help="end a pin or a hold after this time"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="show who would lose a server, and change nothing"
    )
    parser.add_argument(
        "--reset-demand", action="store_true", help="let `set` discard the demand if it must"
    )
    parser.add_argument(
        "--timeout", metavar="TIME", default="30s", help="how long to wait (default: 30s)"
    )
    parser.add_argument("--json", action="store_true", help="print the effect as JSON")
    parser.add_argument(
        "--yes", action="store_true", help="do not ask about a node that the fleet has not seen"
    )
    add_options(parser, FleetNameOptions, GroupOptions, KafkaOptions)
    # Plain argparse would refuse `pin --fleet gpus chat 4`.
    plain = parser.parse_known_args

    def intermixed(words: Any = None, namespace: Any = None) -> Any:
        vars(parser)["parse_known_args"] = plain
        return parser.parse_known_intermixed_args(words, namespace)

    vars(parser)["parse_known_args"] = intermixed


def run(args: argparse.Namespace) -> None:
    import asyncio

    from steadyfleet_pipeline.cli import unknown_nodes

    arguments = _arguments(args.action, args.words)
    if args.reset_demand:
        arguments["reset_demand"] = True
    if args.dry_run:
        arguments["dry_run"] = True
    if args.duration is not None:
        if args.action not in ("pin", "hold"):
            raise UsageError("--for goes only with `pin` and `hold`.")
        arguments["duration"] = _milliseconds("--for", args.duration)
    seconds = _milliseconds("--timeout", args.timeout) / 1000
    config = load(args)
    fleet, known = asyncio.run(_fleet_and_nodes(config))
    # A report may name nodes that have had no request yet.
    if known is not None and args.action != "ready":
        names = unknown_nodes.named_nodes(arguments)
        lines = unknown_nodes.warnings(names, known, patterns=args.action == "set")
        ask = not (args.yes or args.json or args.dry_run or args.action == "forget")
        unknown_nodes.warn_and_confirm(lines, ask)
    try:
        asyncio.run(_send(config, fleet, args.action, arguments, seconds, args.json))
    except KeyboardInterrupt:
        if not args.dry_run:
            print("steadyfleet: the command may still take effect. See `status`.", file=sys.stderr)
        raise


def _milliseconds(flag: str, text: str) -> int:
    try:
        return duration(text)
    except ValueError as error:
        raise UsageError(f"{flag}: expected {error}, not {text!r}.") from None


def _arguments(action: str, words: list[str]) -> dict[str, Any]:
    if action not in COMMANDS:
        hint = suggestion(action, COMMANDS) or f" There are: {', '.join(COMMANDS)}."
        raise UsageError(f"there is no command {action!r}.{hint}")
    form = f"Write it as `ctl {f'{action} {COMMANDS[action][0]}'.strip()}`."
    try:
        "".join(words).encode()
        match action, words:
            case (("pause" | "resume"), []):
                return {}
            case (("drain" | "undrain" | "unpin" | "unhold" | "forget"), [node]):
                return {"node": node}
            case (("pin" | "hold"), [node, count]):
                return {"node": node, "count": _count(count)}
            case "resize", [count]:
                return {"count": _count(count)}
            case "pool", [count]:
                return {"pool": None if count == "none" else _count(count)}
            case (("adopt" | "ready"), [_, *_]):
                goal = placement(",".join(words))
                return {"placement": {node: _count(str(n)) for node, n in goal.items()}}
            case "set", [_, *_] if all("=" in word[1:] for word in words):
                return {"changes": dict(map(_change, words))}
    except UnicodeError:
        raise UsageError(f"{action}: its arguments are not UTF-8 text.") from None
    except ValueError as error:
        raise UsageError(f"{action}: expected {error}. {form}") from None
    raise UsageError(f"{action} does not take these arguments. {form}")


def _change(word: str) -> tuple[str, str]:
    # A node's name may hold an equals sign, and so may a value that is not a node's.
    key, _, value = word.rpartition("=") if word.startswith("nodes.") else word.partition("=")
    return key, value


async def _fleet_and_nodes(config: Config) -> tuple[str, set[str] | None]:
    """The fleet to command, and its known nodes. They are None if the fleet does not exist."""
    from steadyfleet_pipeline.cli.running_fleets import connect, fleet_names
    from steadyfleet_pipeline.output.text import listed

    async with connect(config) as client:
        fleet, *others = await fleet_names(client, config)
        if others and fleet != config.read(FleetNameOptions).fleet:
            names = listed([fleet, *others])
            raise UsageError(f"a command is for one fleet. Give --fleet one of {names}.")
        head, report = await client.head(fleet), await client.report(fleet)
    if head is None or report is None:
        return fleet, None
    known = {*report.summary["demand"], *report.settings.get("nodes", ())}
    return fleet, known.union(
        head.aliases, head.placement, head.pinned, head.drained, head.restricted or ()
    )


async def _send(
    config: Config,
    fleet: str,
    action: Any,
    arguments: dict[str, Any],
    seconds: float,
    as_json: bool,
) -> None:
    import json

    from steadyfleet_pipeline.cli.ctl_text import effect_lines, preview_lines
    from steadyfleet_pipeline.cli.running_fleets import connect
    from steadyfleet_pipeline.output.text import plain
    from steadyfleet_pipeline.output.warnings import minimum_warning

    async with connect(config) as client:
        reply = await client.command(fleet, action, seconds, **arguments)
        report = await client.report(fleet)
    if report is None:
        raise Failure("the command was answered, but the fleet's report is gone. Try `status`.")
    result = {"moves": reply.moves, "summary": report.summary}
    if arguments.get("dry_run"):
        changes = {node: {"before": a, "after": b} for node, (a, b) in reply.changed.items()}
        result |= {"dry_run": True, "changes": changes}
        lines = preview_lines(fleet, reply)
    else:
        lines = effect_lines(action, COMMANDS[action][2], arguments, reply, report)
    print(json.dumps(result) if as_json else "\n".join(map(plain, lines)), flush=True)
    if not arguments.get("dry_run") and (warning := minimum_warning(report.summary)):
        print(f"steadyfleet: {warning}", file=sys.stderr)

"""Say why a node of a running fleet has the servers that it has, and what would get it another."""

import argparse
from typing import Any

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.run_options import GroupOptions

USAGE = "%(prog)s [OPTIONS] NODE"

EXAMPLES = """\
  steadyfleet explain chat
  steadyfleet explain chat --broker localhost:9092 --config fleets.toml
"""

MOVES_SHOWN = 3
MOVES_SEARCHED = 1000
"""A node's latest moves are looked for among this many of its fleet's."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE", help="a model's name, or one of its aliases")
    add_options(parser, FleetNameOptions, GroupOptions, KafkaOptions)


def run(args: argparse.Namespace) -> None:
    import asyncio

    asyncio.run(_explain(load(args), args.node))


async def _explain(config: Config, name: str) -> None:
    """Ask each selected fleet that knows the node. A model may run on several kinds of GPU."""
    from steadyfleet_pipeline.cli.running_fleets import connect, fleet_names
    from steadyfleet_pipeline.cli.unknown_nodes import hint
    from steadyfleet_pipeline.output.text import plain

    known, missing, texts = set[str](), [], []
    async with connect(config) as client:
        fleets = await fleet_names(client, config)
        for fleet in fleets:
            head, report = await client.head(fleet), await client.report(fleet)
            if head is None or report is None:
                missing.append(fleet)
                continue
            known.update(report.summary["demand"], head.aliases)
            if (node := head.aliases.get(name, name)) in report.summary["demand"]:
                reply = await client.command(fleet, "explain", node=node, dry_run=True)
                moves = await client.moves(fleet, min(MOVES_SEARCHED, report.summary["moves"]))
                title = [f"In the fleet {fleet}:"] * (len(fleets) > 1)
                lines = [*title, *reply.explanation.splitlines(), *_latest_moves(node, moves)]
                texts.append("\n".join(map(plain, lines)))
        if missing and not texts:
            raise await client.missing(missing[0])
    if not texts:
        raise Failure(plain(f"no fleet has seen the node {name!r}. {hint(name, known)}"))
    print("\n\n".join(texts))


def _latest_moves(node: str, moves: list[dict[str, Any]]) -> list[str]:
    from steadyfleet_pipeline.output.text import explain

    own = [move for move in moves if node in (move["from"], move["to"])][-MOVES_SHOWN:]
    return ["", "Its latest moves", *(f"  {explain(move)}" for move in own)] if own else []

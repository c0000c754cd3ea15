"""Show each fleet's state and latest moves. It reads Kafka, so it works while no worker runs."""

import argparse
import sys
import time
from typing import TYPE_CHECKING, Any

from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.run_options import GroupOptions

if TYPE_CHECKING:
    from steadyfleet_pipeline.live.records import FleetReport

EXAMPLES = """\
  steadyfleet status --broker localhost:9092
  steadyfleet status --config fleets.toml
  steadyfleet status --broker localhost:9092 --fleet gpus --json
"""

MOVES_SHOWN = 10
NODES_SHOWN = 100
STALE_SECONDS = 30
STALE_READY_SECONDS = 180
"""`apply` reports the ready servers every few seconds."""
ABSURD_SECONDS = 86_400
"""An absurd request is named for this long, by the fleet's clock."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    add_options(parser, FleetNameOptions, GroupOptions, KafkaOptions)


def run(args: argparse.Namespace) -> None:
    import asyncio

    asyncio.run(_show(load(args), args.json))


async def _show(config: Config, as_json: bool) -> None:
    import json

    from steadyfleet_pipeline.cli.running_fleets import connect, fleet_names
    from steadyfleet_pipeline.output.text import plain

    async with connect(config) as client:
        names = await fleet_names(client, config)
        reports = {name: report for name in names if (report := await client.report(name))}
        summaries = {name: report.summary for name, report in reports.items()}
        if reports and as_json:
            several = {"fleets": summaries} if len(names) > 1 else {}
            print(json.dumps(next(iter(summaries.values())) | several))
        elif reports:
            texts = [
                status_text(
                    report, await client.moves(name, min(MOVES_SHOWN, report.summary["moves"]))
                )
                for name, report in reports.items()
            ]
            print("\n\n".join(texts), flush=True)
        for name, report in reports.items():
            prefix = f"fleet {plain(name)}: " if len(names) > 1 else ""
            for warning in warnings(report):
                print(f"steadyfleet: {prefix}{warning}", file=sys.stderr)
        if missing := [name for name in names if name not in reports]:
            raise await client.missing(missing[0])


def status_text(report: "FleetReport", moves: list[dict[str, Any]]) -> str:
    from steadyfleet_pipeline.output.node_settings import node_settings_text
    from steadyfleet_pipeline.output.node_tables import shown_nodes
    from steadyfleet_pipeline.output.summary import summary_text
    from steadyfleet_pipeline.output.text import approximate, settings_line

    summary = report.summary
    if "name_mismatch" in summary:  # Every node would seem to lack servers.
        summary = summary | {"starved": [], "neediest": None, "waiting": {}, "missed_total": 0}
    parts = [summary_text(summary, moves, report.units, NODES_SHOWN, approximate)]
    if nodes := shown_nodes(report.summary, NODES_SHOWN):
        words = node_settings_text(report.settings, nodes, report.units.work)
        parts.append(f"Settings of the nodes\n{words}")
    return "\n\n".join([*parts, f"Settings: {settings_line(report.in_effect, rounded=True)}"])


def warnings(report: "FleetReport") -> list[str]:
    from steadyfleet_pipeline.output.replicas import sees_requests
    from steadyfleet_pipeline.output.text import rough_duration, seconds_since
    from steadyfleet_pipeline.output.warnings import warnings_of

    absurd = {
        node: request
        for node, request in report.summary.get("absurd", {}).items()
        if seconds_since(request["time"]) - seconds_since(report.summary["time"]) < ABSURD_SECONDS
    }
    found = warnings_of(report.summary | {"absurd": absurd})
    ready_at = report.summary.get("ready_at")
    if mismatch := report.summary.get("name_mismatch"):
        found.append(mismatch)
    if report.in_effect.get("capacity") == "auto" and not sees_requests(report.summary):
        found.append(
            "the capacity is auto, but no request has been observed, so it is only assumed. That"
            " needs `follow`, or a gateway's events together with `apply`, if only as a dry run."
        )
    if ready_at and (age := seconds_since(ready_at)) > STALE_READY_SECONDS:
        found.append(
            f"the ready servers were last reported {rough_duration(age)} ago."
            " Check that `steadyfleet apply` is up."
        )
    if (age := time.time() - report.written / 1000) > STALE_SECONDS:
        found.append(
            f"no worker has reported on this fleet for {rough_duration(age)}."
            " Check that `steadyfleet run` is up."
        )
    return found

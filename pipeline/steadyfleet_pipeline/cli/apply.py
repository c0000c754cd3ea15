"""Scale workloads to the latest placement, on Kubernetes or through a webhook or a command.

A server stops at one node before it starts at another, so the pool is never exceeded.
One process serves all the fleets of the config file. Of two for one fleet, one stands by.
"""

import argparse

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.apply_options import (
    ApplyOptions,
    HookOptions,
    KubernetesOptions,
)
from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.run_options import GroupOptions, LogOptions

USAGE = "%(prog)s --broker HOST:PORT (--kubernetes | --webhook URL | --command ...) [OPTIONS]"

EXAMPLES = """\
  steadyfleet apply --broker localhost:9092 --kubernetes --namespace models --dry-run --once
  steadyfleet apply --broker localhost:9092 --kubernetes --namespace models
  steadyfleet apply --broker localhost:9092 --webhook http://localhost:8000/ --node us --node eu
  steadyfleet apply --broker localhost:9092 --command './scale {node} {servers}' --observe ./count
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(
        parser,
        KubernetesOptions,
        HookOptions,
        ApplyOptions,
        FleetNameOptions,
        GroupOptions,
        KafkaOptions,
        LogOptions,
    )


def run(args: argparse.Namespace) -> None:
    import asyncio

    config = load(args)
    release = config.read(ApplyOptions).release
    # Refuse only the flag. To return to shadow mode, users set dry-run in the file and release.
    if release and config.sources.get("dry-run") == "--dry-run":
        raise UsageError("--release changes the fleet, so it cannot go with --dry-run.")

    from steadyfleet_pipeline.output import logs

    logs.set_up(config.read(LogOptions).log_format)
    asyncio.run(_release(config) if release else _apply(config))


async def _release(config: Config) -> None:
    from steadyfleet_pipeline.apply import service
    from steadyfleet_pipeline.cli.running_fleets import connect, fleet_names

    async with connect(config) as client:
        await service.release(client, await fleet_names(client, config))


async def _apply(config: Config) -> None:
    from steadyfleet_pipeline.apply import service
    from steadyfleet_pipeline.apply.jobs import fleet_jobs
    from steadyfleet_pipeline.cli.running_fleets import connect, fleet_names
    from steadyfleet_pipeline.kafka.connection import Connection
    from steadyfleet_pipeline.settings.fleets import selected_fleets

    async def serve() -> None:
        fleets = selected_fleets(config)
        if config.read(FleetNameOptions).fleet not in fleets:
            async with connect(config) as client:
                fleets = await fleet_names(client, config)
        jobs = fleet_jobs(config, fleets)
        group = config.read(GroupOptions).group
        await service.serve(Connection.from_config(config), group, jobs, options)

    options = config.read(ApplyOptions)
    await service.until_stopped(serve(), options.once)

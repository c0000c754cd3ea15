"""Read requests from Kafka, and publish server moves.

Start more copies to share the work. They take over from each other on a failure.
"""

import argparse

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleet_options import FleetOptions
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, TopicOptions
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.run_options import (
    GroupOptions,
    LogOptions,
    StorageOptions,
    WorkerOptions,
)

USAGE = "%(prog)s --broker HOST:PORT --topic TOPIC --servers K [OPTIONS]"

EXAMPLES = """\
  steadyfleet run --topic gateway --node-field model --servers 40 --capacity 4/1s
  steadyfleet run --broker kafka:9092 --topic requests --servers 12 --http 0.0.0.0:9464
  steadyfleet run --config fleets.toml --log-format json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(
        parser,
        TopicOptions,
        FleetOptions,
        InputOptions,
        WorkerOptions,
        GroupOptions,
        StorageOptions,
        KafkaOptions,
        LogOptions,
    )


def run(args: argparse.Namespace) -> int:
    config = load(args)

    import asyncio
    import logging

    from steadyfleet_pipeline.errors import Failure
    from steadyfleet_pipeline.live import worker
    from steadyfleet_pipeline.live.config import WorkerConfig
    from steadyfleet_pipeline.output import logs

    worker_config, log_format = WorkerConfig.from_config(config), config.read(LogOptions).log_format
    logs.set_up(log_format)
    try:
        asyncio.run(worker.run(worker_config))
    except Failure as failure:
        if log_format != "json":
            raise
        logging.getLogger(__name__).critical("%s", failure)
        return failure.status
    return 0

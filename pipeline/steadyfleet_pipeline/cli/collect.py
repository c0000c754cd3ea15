"""Take a gateway's events by HTTP, and write small records with no prompt in them to a topic.

It takes LiteLLM's batches and our own records at /v1/events, and OTLP at /v1/traces and /v1/logs.
It keeps no state, so several copies can run at once.
"""

import argparse

from steadyfleet_pipeline.settings.collect_options import CollectOptions
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, TopicOptions
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.run_options import GroupOptions, LogOptions

USAGE = "%(prog)s --listen HOST:PORT --topic TOPIC [OPTIONS]"

EXAMPLES = """\
  steadyfleet collect --listen 127.0.0.1:9466 --broker localhost:9092 --topic requests
  STEADYFLEET_COLLECT_TOKEN=... steadyfleet collect --listen 0.0.0.0:9466 --topic requests
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, CollectOptions, TopicOptions, GroupOptions, KafkaOptions, LogOptions)


def run(args: argparse.Namespace) -> None:
    config = load(args)

    import asyncio

    from steadyfleet_pipeline.collect import service
    from steadyfleet_pipeline.output import logs

    logs.set_up(config.read(LogOptions).log_format)
    asyncio.run(service.run(config))

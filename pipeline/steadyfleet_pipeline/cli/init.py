"""Write a commented config file, from LiteLLM's config, a topic, files or a Prometheus server.

LiteLLM's config file may be given alone, or beside another source. Flags that you give are kept.
"""

import argparse

from steadyfleet_pipeline.settings.collect_options import CollectOptions
from steadyfleet_pipeline.settings.fleet_options import FleetOptions
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions
from steadyfleet_pipeline.settings.options import add_options, add_sources
from steadyfleet_pipeline.settings.prometheus_options import PrometheusOptions

USAGE = "%(prog)s SOURCE... [OPTIONS]"
EXAMPLES = """\
  steadyfleet init litellm.yaml --servers 8
  steadyfleet init kafka://localhost:9092/gateway
  steadyfleet init http://localhost:9090
  steadyfleet init gateway.jsonl.gz --vllm http://localhost:9090 --servers 64
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        default="steadyfleet.toml",
        help="the config file to write (default: %(default)s)",
    )
    parser.add_argument("--force", action="store_true", help="replace the files that it writes")
    parser.add_argument(
        "--vllm",
        metavar="URL",
        help="measure capacities from vLLM's or SGLang's metrics in this Prometheus",
    )
    add_options(parser, FleetOptions, InputOptions, CollectOptions, KafkaOptions, PrometheusOptions)


def run(args: argparse.Namespace) -> None:
    from steadyfleet_pipeline.init.command import init

    init(args)

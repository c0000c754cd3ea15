"""Follow a Prometheus query, and write its sums to a topic that `run` reads.

It goes on after the topic's last sums, so a restart leaves no gap and repeats nothing.
"""

import argparse
import signal
import sys

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, TopicOptions, one_topic
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.prometheus_options import (
    FollowOptions,
    PrometheusOptions,
    SumsOptions,
)
from steadyfleet_pipeline.settings.run_options import LogOptions

USAGE = "%(prog)s [URL] --query PROMQL --topic TOPIC [OPTIONS]"
EXAMPLES = """\
  steadyfleet follow --config steadyfleet.toml --broker kafka:9092
  steadyfleet follow http://prometheus:9090 --topic demand --query 'sum by (model) (rate(x[1m]))'
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", nargs="?", help="the same as --prometheus")
    parser.add_argument("--once", action="store_true", help="catch up, and then exit")
    groups = FollowOptions, TopicOptions, SumsOptions, PrometheusOptions, KafkaOptions, LogOptions
    add_options(parser, *groups)


def run(args: argparse.Namespace) -> None:
    from steadyfleet_pipeline.follow.service import Follower
    from steadyfleet_pipeline.kafka.connection import Connection
    from steadyfleet_pipeline.output import logs
    from steadyfleet_pipeline.prometheus.demand import DemandQuery
    from steadyfleet_pipeline.reading.rules import Rules
    from steadyfleet_pipeline.settings.prometheus_options import DEFAULT_ROW_SPAN_MS, row_span_ms

    config = load(args)
    span = row_span_ms(config) or DEFAULT_ROW_SPAN_MS
    url = args.url or config.require("prometheus")
    query = DemandQuery.from_config(config, url, Rules.from_config(config), span)
    options, topic = config.read(PrometheusOptions), one_topic(config)
    follower = Follower(query, options, Connection.from_config(config), topic)
    logs.set_up(config.read(LogOptions).log_format)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follower.run(args.once)

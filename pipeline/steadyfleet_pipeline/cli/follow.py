"""Turn vLLM's or SGLang's metrics in Prometheus into observations, on a topic that `run` reads.

With --query it writes that query's sums. It goes on after the topic's last records, so a restart
leaves no gap and repeats nothing.
"""

import argparse
import signal
import sys

from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleet_options import FleetOptions
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, TopicOptions, one_topic
from steadyfleet_pipeline.settings.options import add_options
from steadyfleet_pipeline.settings.prometheus_options import (
    FollowOptions,
    PrometheusOptions,
    SumsOptions,
)
from steadyfleet_pipeline.settings.run_options import GroupOptions, LogOptions

USAGE = "%(prog)s [URL] --topic TOPIC [OPTIONS]"
EXAMPLES = """\
  steadyfleet follow --config steadyfleet.toml --broker kafka:9092
  steadyfleet follow http://prometheus:9090 --topic demand --query 'sum by (model) (rate(x[1m]))'
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", nargs="?", help="the same as --prometheus")
    parser.add_argument("--once", action="store_true", help="catch up, and then exit")
    add_options(
        parser,
        FollowOptions,
        TopicOptions,
        PrometheusOptions,
        SumsOptions,
        FleetOptions,
        KafkaOptions,
        GroupOptions,
        LogOptions,
    )


def run(args: argparse.Namespace) -> None:
    from steadyfleet_pipeline.follow.service import Follower
    from steadyfleet_pipeline.follow.settings_in_effect import SettingsInEffect
    from steadyfleet_pipeline.follow.sources import Observations, Source, Sums
    from steadyfleet_pipeline.kafka.connection import Connection
    from steadyfleet_pipeline.output import logs
    from steadyfleet_pipeline.prometheus.demand import DemandQuery
    from steadyfleet_pipeline.prometheus.observed.observer import Observer, require_work_as_weight
    from steadyfleet_pipeline.reading.rules import Rules
    from steadyfleet_pipeline.settings.prometheus_options import (
        DEFAULT_ROW_SPAN_MS,
        row_span_ms,
        writes_sums,
    )

    config = load(args)
    url, options = args.url or config.require("prometheus"), config.read(PrometheusOptions)
    connection = Connection.from_config(config)
    source: Source
    if writes_sums(config):
        span = row_span_ms(config) or DEFAULT_ROW_SPAN_MS
        source = Sums(
            DemandQuery.from_config(config, url, Rules.from_config(config), span), options
        )
    else:
        require_work_as_weight(config)
        settings = SettingsInEffect(connection, config.read(GroupOptions).group)
        source = Observations(Observer(config, url), options, settings)
    follower = Follower(source, connection, one_topic(config))
    logs.set_up(config.read(LogOptions).log_format)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follower.run(args.once, options.query_end)

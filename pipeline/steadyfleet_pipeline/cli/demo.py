"""Watch the closed loop on real Kafka: simulated requests queue and fail, and replicas start."""

import argparse
import contextlib
import shlex
import signal
import sys
from pathlib import Path

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.kafka_options import KafkaOptions, TopicOptions, one_topic
from steadyfleet_pipeline.settings.options import add_options, between, flag, positive_number
from steadyfleet_pipeline.settings.run_options import address

EXAMPLES = """\
  steadyfleet demo
  steadyfleet demo --seconds 30 --http 127.0.0.1:9464
  steadyfleet demo --traffic-only --broker localhost:9092 --topic requests
  steadyfleet demo --traffic-file traffic.jsonl --settings-file demo.toml --days 28
"""

DAYS = 28
MAX_DAYS = 730


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        metavar="N",
        type=flag(positive_number),
        help="run for this long (default: until Ctrl-C)",
    )
    parser.add_argument(
        "--http",
        metavar="HOST:PORT",
        type=flag(address),
        help="serve /metrics and /status here (default: a free port)",
    )
    alone = parser.add_argument_group("generated traffic of ten models, with no replicas")
    where = alone.add_mutually_exclusive_group()
    where.add_argument(
        "--traffic-only",
        action="store_true",
        help="send it to --topic at --broker, with no worker or view",
    )
    where.add_argument("--traffic-file", metavar="FILE", type=Path, help="write it as JSON Lines")
    alone.add_argument(
        "--settings-file",
        metavar="FILE",
        type=Path,
        help="also write its config file, with the models' sizes and capacities",
    )
    alone.add_argument(
        "--days",
        metavar="N",
        type=flag(between(1, MAX_DAYS)),
        help=f"how many days to write to the file (default: {DAYS})",
    )
    add_options(parser, TopicOptions, KafkaOptions)


def run(args: argparse.Namespace) -> None:
    from steadyfleet_pipeline.demo.play import write_file, write_settings

    _refuse_unused_flags(args)
    advice = "--settings-file writes a config file for them."
    if args.settings_file:
        write_settings(args.settings_file)
        advice = f"Use them with `--config {shlex.quote(str(args.settings_file))}`."
    if args.traffic_file:
        count = write_file(args.traffic_file, args.days or DAYS)
        print(f"Wrote {count:,} requests. {advice}", file=sys.stderr)
        return

    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Through SIGINT, so that asyncio cancels its tasks instead of being interrupted inside one.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with contextlib.suppress(KeyboardInterrupt):
        if args.traffic_only:
            _send(load(args), args.seconds, advice)
        else:
            from steadyfleet_pipeline.demo.show import run_demo

            run_demo(args.seconds, args.http)


def _refuse_unused_flags(args: argparse.Namespace) -> None:
    kafka = ["config", *(option.name for option in (*TopicOptions.options, *KafkaOptions.options))]
    alone = args.traffic_file or args.traffic_only
    for names, used, advice in (
        (kafka, args.traffic_only, "needs --traffic-only: the full demo starts its own broker"),
        (["days"], args.traffic_file, "needs --traffic-file"),
        (["seconds"], not args.traffic_file, "does not go with --traffic-file: use --days"),
        (["http"], not alone, "is for the full demo"),
        (["settings_file"], alone, "needs --traffic-file or --traffic-only"),
    ):
        for name in names:
            if getattr(args, name, None) is not None and not used:
                raise UsageError(f"--{name.replace('_', '-')} {advice}.")
    if (
        args.settings_file
        and args.settings_file.resolve() == (args.traffic_file or Path()).resolve()
    ):
        raise UsageError("--settings-file needs a file of its own.")


def _send(config: Config, seconds: float | None, advice: str) -> None:
    import asyncio

    from steadyfleet_pipeline.demo.play import play
    from steadyfleet_pipeline.kafka.connection import Connection

    topic = one_topic(config)
    connection = Connection.from_config(config)
    print(f"Sending requests to {topic}. {advice}", file=sys.stderr)
    with contextlib.suppress(TimeoutError):
        asyncio.run(asyncio.wait_for(play(connection, topic), seconds))

"""Run a real Apache Kafka broker on this machine until Ctrl-C. It keeps one copy of the data."""

import argparse
import signal
import sys
from pathlib import Path

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.settings.kafka_options import DEFAULT_PORT
from steadyfleet_pipeline.settings.options import between, flag

EXAMPLES = """\
  steadyfleet broker
  steadyfleet broker --port 19092 --data ./kafka-data
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        metavar="P",
        type=flag(between(0, 65535)),
        default=DEFAULT_PORT,
        help="the port on 127.0.0.1, or 0 for any free one (default: %(default)s)",
    )
    parser.add_argument(
        "--data", metavar="DIR", type=Path, help="keep the topics here (default: they end with it)"
    )


def run(args: argparse.Namespace) -> None:
    from steadyfleet_pipeline.kafka.embedded import Broker

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with Broker(args.port, args.data) as broker:
            assert broker.process
            print(f"Kafka is ready at {broker.address}", flush=True)
            kept = f"are kept in {args.data}" if args.data else "end with it (--data keeps them)"
            print(f"Ctrl-C stops it. Its topics {kept}.", file=sys.stderr)
            broker.process.wait()
            raise Failure(f"Kafka exited unexpectedly: {broker.last_error_line()}")
    except KeyboardInterrupt:
        return

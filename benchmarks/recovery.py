"""How long decisions stop: after a kill with a standby at hand, and for a large fleet's restart.

python benchmarks/recovery.py [--kills 6] [--nodes 100000]
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import psutil

from steadyfleet_pipeline.kafka.embedded import Broker
from support.faults import LOAD_SETTINGS, Load, check_exact, check_moves, sharing
from support.kafka import Worker, create_topic, produce, wait_until


def keeping_up(load: Load, *workers: Worker) -> None:
    """Wait out any backlog, so that only the kill is measured. Young fleets move a great deal."""

    def near() -> bool:
        counted = sum(worker.metric("steadyfleet_requests_total") for worker in workers)
        return bool(load.sent - counted < 3 * load.rate)  # Metrics may be 3 s old.

    wait_until(near, "the workers to keep up", seconds=180, pause=0.5)


def take_over(broker: str, log: Path, kills: int) -> None:
    """Seconds from `kill -9` until every fleet has committed requests sent after it."""
    topic = create_topic(broker, 4)
    words = ["--broker", broker, "--topic", topic, "--group", "standby", *LOAD_SETTINGS]
    old, seconds = Worker(words, log), []
    with Load(broker, topic, fleets=100, rate=20_000) as load:
        for _ in range(kills):
            new = Worker(words, log)
            sharing(load, old, new)
            keeping_up(load, old, new)
            began = time.monotonic()
            old.kill()
            sent = dict(zip(load.fleets, load.counts.sum(axis=1).tolist(), strict=True))

            def deciding(new: Worker = new, sent: dict[str, int] = sent) -> bool:
                now = {
                    s.labels["fleet"]: s.value for s in new.samples("steadyfleet_requests_total")
                }
                return all(now.get(fleet, 0) > count for fleet, count in sent.items())

            wait_until(deciding, "the standby to decide")
            seconds.append(time.monotonic() - began)
            old = new
    check_exact(broker, "standby", load)
    old.stop()
    print(
        f"Take-over of 100 fleets under 20,000 requests a second, {kills} kills:"
        f" median {statistics.median(seconds):.1f} s, worst {max(seconds):.1f} s"
        f" ({', '.join(f'{each:.1f}' for each in seconds)})"
    )


def restart(broker: str, log: Path, nodes: int) -> None:
    """Seconds from starting the process until it has committed a new request."""
    topic = create_topic(broker)
    words = ["--broker", broker, "--topic", topic, "--group", "large", "--servers", 1000]
    demand = {f"tenant-{n}": 1 + n % 7 for n in range(nodes)}
    produce(broker, topic, [{"node": node, "weight": weight} for node, weight in demand.items()])
    worker, count = Worker(words, log), nodes
    worker.counted(count)
    for signal, end in (("SIGTERM", Worker.stop), ("kill -9", Worker.kill)):
        end(worker)
        produce(broker, topic, [{"node": "tenant-0", "weight": 1000}])
        demand["tenant-0"] += 1000
        count += 1
        began, worker = time.monotonic(), Worker(words, log)
        worker.wait_for(lambda w=worker, n=count: w.metric("steadyfleet_requests_total") == n)
        seconds = time.monotonic() - began
        snapshot = worker.metric("steadyfleet_snapshot_bytes")
        memory = psutil.Process(worker.pid).memory_info().rss
        print(
            f"Restart of {nodes:,} nodes and 1,000 servers after {signal}: {seconds:.1f} s,"
            f" {memory / 1e6:.0f} MB" + f", snapshot {snapshot / 1e6:.1f} MB" * bool(snapshot)
        )
        summary = worker.summary()
        assert summary["demand"] == demand
    check_moves(broker, "large", {"default": summary})
    worker.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=6)
    parser.add_argument("--nodes", type=int, default=100_000)
    args = parser.parse_args()
    with Broker() as kafka, tempfile.TemporaryDirectory() as folder:
        take_over(kafka.address, Path(folder, "workers.log"), args.kills)
        restart(kafka.address, Path(folder, "workers.log"), args.nodes)


if __name__ == "__main__":
    main()

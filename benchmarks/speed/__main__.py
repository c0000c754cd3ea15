"""Run steadyfleet and each peer in turn, and print the table of docs/performance.md."""

import argparse
import platform
import subprocess
import tempfile
from pathlib import Path

import psutil

from benchmarks.speed import commands, live, programs
from benchmarks.speed.measure import Bench

ROWS = {
    "bikes": commands.bikes,
    "weeks": commands.weeks,
    "compare": commands.compare,
    "tune": commands.tune,
    "large-file": commands.large_file,
    "throughput": live.throughput,
    "idle": live.idle,
    "install": commands.install,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--rounds", type=int, help="runs of each side (default: 3)")
    parser.add_argument("--scale", type=float, default=1, help="a factor on generated input's size")
    parser.add_argument("--cpu", action="store_true", help="time commands by their CPU time")
    parser.add_argument(
        "--quick", action="store_true", help="one round, a week for tune, and a shorter idle row"
    )
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()!r}. The rows are: {', '.join(ROWS)}")
    rounds = args.rounds or (1 if args.quick else 3)
    version = subprocess.check_output([*programs.OURS, "--version"], text=True).strip()
    print(
        f"{version}. {psutil.cpu_count()} cores, {psutil.virtual_memory().total >> 30} GiB,"
        f" {platform.machine()}, Python {platform.python_version()}."
        f" Rounds: {rounds}. Figures are medians, and ratios have (least to most).\n"
    )
    print("| Work / peer | Ours | Peer | Ratio | Target | |")
    print("|---|--:|--:|--:|--:|---|", flush=True)
    for name in args.rows or ROWS:
        with tempfile.TemporaryDirectory(prefix="steadyfleet-bench-") as folder:
            ROWS[name](Bench(rounds, args.scale, Path(folder), args.cpu, args.quick))


main()

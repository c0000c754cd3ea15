"""Whole commands on files, from the start of the process to its end."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.speed import programs
from benchmarks.speed.measure import Bench, report, report_memory, values
from benchmarks.speed.traffic import Traffic, write_quiet

_TRACES = Path(os.environ.get("TRACES", programs.ROOT.parent / "shared" / "data"))
_BIKES = _TRACES.resolve() / "bikeshare-2014.csv.gz"
_CAPACITY = "--capacity=4/1m"
_DEADLINE = "--deadline=2m", "--move-time=30s"


def bikes(bench: Bench) -> None:
    if not _BIKES.exists():
        print(f"Skipped the bike-share year: {_BIKES.name} is not in TRACES.", file=sys.stderr)
        return
    flags = "--node-field=station", "--time-field=start_time", "--servers=40", "--capacity=4/1h"
    _against_release_2(bench, "`replay`, the bike-share year", 5, "replay", _BIKES, *flags)


def weeks(bench: Bench) -> None:
    """Fewer servers than nodes, so many requests wake a node."""
    path, traffic = _quiet(bench, 21, 30)
    words, work = ("replay", path, _CAPACITY, "--servers=16"), f"`replay`, {traffic}, 16 servers"
    _against_release_2(bench, work, 5, *words)
    _against_release_2(bench, f"{work}, with a deadline", 5, *words, *_DEADLINE)


def compare(bench: Bench) -> None:
    path, traffic = _quiet(bench, 21, 30)
    words = "replay", path, _CAPACITY, "--servers=40", *_DEADLINE, "--compare", "--report=out.html"
    _against_release_2(bench, f"`replay --compare --report`, {traffic}, 40 servers", 8, *words)


def tune(bench: Bench) -> None:
    path, traffic = _quiet(bench, 7 if bench.quick else 21, 100)
    words = "tune", path, _CAPACITY, "--servers=120"
    _against_release_2(bench, f"`tune`, {traffic}, 120 servers", 15, *words)


def large_file(bench: Bench) -> None:
    traffic = Traffic(bench.size(10_000_000), 100, 40)
    words = "replay", traffic.write(bench.folder / "requests.csv"), *traffic.flags
    _against_release_2(bench, f"`replay`, {traffic.size:,} rows of CSV", None, *words)


def install(bench: Bench) -> None:
    """The room on disk of a new virtual environment after `pip install .`."""
    programs.install(home := bench.folder / "venv", str(programs.ROOT))
    kibibytes = int(subprocess.check_output(["du", "-sk", home]).split()[0])
    report("The install / 400 MB", [kibibytes * 1024 / 1e6], [400], "MB", most=1)


def _quiet(bench: Bench, days: float, nodes: int) -> tuple[Path, str]:
    """A file with 9,000 requests a week, and its description."""
    days *= bench.scale
    path = write_quiet(bench.folder, round(9000 * days / 7), days, nodes)
    return path, f"{days:g} quiet days, {nodes} nodes"


def _against_release_2(bench: Bench, work: str, faster: float | None, *words: object) -> None:
    ours, peer = bench.in_turn(
        partial(bench.command, *programs.OURS, *words),
        partial(bench.command, *programs.release_2(), *words),
    )
    report(f"{work} / release 2", values(ours), values(peer), "s", least=faster)
    report_memory(ours, peer)

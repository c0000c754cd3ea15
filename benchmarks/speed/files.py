"""Whole commands on files, from the start of the process to its end."""

import os
import sys
from functools import partial
from pathlib import Path

from benchmarks.speed.measure import ROOT, STEADYFLEET, Bench, command_seconds
from benchmarks.speed.traffic import Traffic

_BIKES = Path(os.environ.get("TRACES", ROOT.parent / "shared" / "data")) / "bikeshare-2014.csv.gz"
_READ = {
    "csv": "import sys, pyarrow.csv; pyarrow.csv.read_csv(sys.argv[1])",
    "jsonl": "import sys, pyarrow.json; pyarrow.json.read_json(sys.argv[1])",
    "gz": "import sys, csv, gzip\nfor row in csv.reader(gzip.open(sys.argv[1], 'rt')): pass",
}


def run(bench: Bench) -> None:
    def compare(work: str, path: Path, flags: list[str], most: float) -> None:
        ours = partial(command_seconds, STEADYFLEET, "replay", path, *flags)
        peer = partial(command_seconds, sys.executable, "-c", _READ[path.suffix[1:]], path)
        bench.against(work, ours, peer, "s", most)

    traffic = Traffic(bench.size(10_000_000), 100, 40)
    for suffix, name in (("csv", "CSV"), ("jsonl", "JSON Lines")):
        path = traffic.write(bench.folder / f"requests.{suffix}")
        compare(f"`replay`, {traffic.size:,} rows of {name} / pyarrow", path, traffic.flags, 3)
        path.unlink()
    if _BIKES.exists():
        flags = ["--node-field=station", "--time-field=start_time", "--servers=40"]
        compare("`replay`, the bike-share year / `csv`", _BIKES, [*flags, "--capacity=4/1h"], 20)
    else:
        print(f"Skipped the bike-share year: {_BIKES.name} is absent.", file=sys.stderr)

    def best_of_ten(*command: str) -> float:
        return min(command_seconds(*command) for _ in range(10)) * 1000

    ours = partial(best_of_ten, STEADYFLEET, "--help")
    peer = partial(best_of_ten, sys.executable, "-c", "pass")
    bench.against("`--help` / `python -c pass`", ours, peer, "ms", most=5)

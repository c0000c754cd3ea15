"""The tables of docs/comparison.md.

python benchmarks/comparison.py [TRACE ...]   every policy on the real traces
python benchmarks/comparison.py --cost        what --compare costs, against a plain replay

The traces are read from ../shared/data, or from the folder that TRACES names.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np

from steadyfleet._settings.units import duration_ms
from steadyfleet.compare import Score
from steadyfleet_pipeline.compare.tune.search import rival_settings
from steadyfleet_pipeline.compare.verdict import HINDSIGHT, beats, kind, percent
from support.command import COMMAND, environment
from support.traces import DATA

MOVE_TIMES = ("0", "5m")
SERVERS = 40
# The file, its fields for node and time, one server's capacity, the warm-up, and its length.
TRACES = {
    "bike-share": ("bikeshare-2014.csv.gz", "station", "start_time", "4/1h", "6w", "365d"),
    "wikipedia": ("wikipedia-edits.jsonl.gz", "channel", "timestamp", "1/1m", "2h", "21h"),
    "nasa": ("nasa-http.tsv.gz", "url", "time", "2/1m", "2h", "12h"),
    "apache": ("apache-access.log.gz", "path", "time", "6/1m", "12h", "83h"),
}


def replay(*words: object) -> tuple[dict[str, Any], float, float]:
    """The summary of one replay, its CPU seconds and its peak memory in MB."""
    command = [*COMMAND, "replay", "--json", *map(str, words)]
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=environment()) as run,
    ):
        assert run.stdout is not None
        printed = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(errors.read())
    return json.loads(printed), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def flags(trace: str) -> list[object]:
    file, node, time, capacity, *_ = TRACES[trace]
    fields = ["--node-field", node, "--time-field", time]
    return [DATA / file, *fields, "--servers", SERVERS, "--capacity", capacity]


def scores(trace: str, move_time: str) -> list[Score]:
    """Every policy, and every setting of each rival, in one pass."""
    *_, capacity, warmup, length = TRACES[trace]
    searched = rival_settings(duration_ms(capacity.partition("/")[2]), duration_ms(length))
    rivals = [f"--policy={spec}" for specs in searched.values() for spec in specs]
    summary, *_ = replay(*flags(trace), "--warmup", warmup, "--move-time", move_time, *rivals)
    return [Score(**policy) for policy in summary["policies"]]


def cell(score: Score, ours: Score) -> str:
    setting = score.name.partition(":")[2]
    text = f"{percent(score.unserved)} / {score.moves:,}"
    if score.name not in HINDSIGHT and beats(score, ours):
        text = f"**{text}**"
    return f"{text} ({setting})" if setting else text


def cells(found: list[Score], policy: str) -> list[str]:
    """A policy at its default, at its best, and at its best with no more moves than ours."""
    ours, tried = found[0], [score for score in found if kind(score.name) == policy]
    if len(tried) == 1:
        return [cell(tried[0], ours), "", ""]
    ranked = sorted(tried, key=lambda score: (score.unserved, score.moves))
    calm = next((cell(score, ours) for score in ranked if score.moves <= ours.moves), "none")
    return [cell(tried[0], ours), cell(ranked[0], ours), calm]


def row(*parts: str) -> None:
    print("| " + " | ".join(parts) + " |", flush=True)


def policy_table(traces: list[str]) -> None:
    columns = ("default", "best", "best within our moves")
    row("Trace", "Policy", *(f"{time}: {column}" for time in MOVE_TIMES for column in columns))
    print("|---|---|" + "--:|" * len(MOVE_TIMES) * len(columns))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = {trace: [pool.submit(scores, trace, t) for t in MOVE_TIMES] for trace in traces}
        for trace, futures in runs.items():
            results = [future.result() for future in futures]
            for place, policy in enumerate(dict.fromkeys(kind(s.name) for s in results[0])):
                parts = (part for found in results for part in cells(found, policy))
                row("" if place else trace, f"`{policy}`", *parts)


def generate(path: Path, requests: int, nodes: int, seconds: int) -> list[object]:
    """Even traffic in time, over nodes whose shares fall as 1, 1/2, 1/3..."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, nodes + 1)
    with path.open("w") as file:
        file.write("node,time\n")
        for hour in range(seconds // 3600):
            size = requests * 3600 // seconds
            times = np.sort(rng.integers(0, 3_600_000, size)) + (480_000 + hour) * 3_600_000
            names = rng.choice(nodes, size, p=shares / shares.sum())
            file.writelines(map("n{},{}\n".format, names.tolist(), times.tolist()))
    return [path, "--servers", SERVERS, "--capacity", "0.5/1s"]


def cost_table(traces: list[str]) -> None:
    row("Recording", "Plain replay", "`--compare`", "Ratio", "Memory, plain and `--compare`")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        cases = {trace: flags(trace) for trace in traces}
        for size in (1, 10):
            path, requests = Path(folder, f"{size}.csv"), size * 500_000
            cases[f"{requests:,} generated"] = generate(path, requests, 100, size * 12 * 3600)
        for title, words in cases.items():
            (_, plain, least), (_, compared, most) = replay(*words), replay(*words, "--compare")
            times = f"{plain:.1f} s", f"{compared:.1f} s", f"{compared / plain:.1f}"
            row(title, *times, f"{least:.0f} and {most:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("traces", nargs="*", metavar="TRACE", help=", ".join(TRACES))
    parser.add_argument("--cost", action="store_true", help="time --compare instead")
    args = parser.parse_args()
    if unknown := set(args.traces) - set(TRACES):
        parser.error(f"no such trace: {', '.join(unknown)}")
    (cost_table if args.cost else policy_table)(args.traces or list(TRACES))

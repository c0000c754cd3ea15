"""Prints the tables of docs/comparison.md, as Markdown.

python benchmarks/comparison.py defaults [TRACE ...]   each policy with its defaults
python benchmarks/comparison.py deadline [TRACE ...]   the same with a deadline of 2m
python benchmarks/comparison.py sizes                  one pool, against a fleet for each size

`--search` adds many settings of each rival, `--every` lists every policy's score, and `--ours` runs
steadyfleet alone, which is quick. Other flags are those of `replay`, such as `--beta 5000`.

The traces are read from ../shared/data, or from the folder that TRACES names. Each is one table,
with the file name and the fields that are given below. The time is in `time` unless a flag says
otherwise, and a sum is stamped with the end of its span.
"""

import argparse
import functools
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import cycle, product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np

from steadyfleet import Node, Settings
from steadyfleet.compare import Score
from steadyfleet.internal import MAX_POLICIES, MINUTE, TrialComparison, default_rivals, rule_of
from steadyfleet_pipeline.cli import replay
from steadyfleet_pipeline.demo import play, traffic
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.reading.batch import Batch, concat
from steadyfleet_pipeline.recording.source import Recording, recording_config
from steadyfleet_pipeline.report.verdict import beats, best_rival, churn, lost_share, percent
from support.traces import DATA

SERVEGEN = "servegen-llm.csv.gz --node-field client --weight-field requests --row-span 10m"
AZURE = "azure-functions.csv.gz --node-field function --weight-field calls --row-span 1m"
HELIOS = "helios-gpus.csv.gz --node-field tenant --weight-field gpus --row-span 1m"
BIKE_SHARE = "bikeshare-2014.csv.gz --node-field station --time-field start_time"
WIKIPEDIA = "wikipedia-edits.jsonl.gz --node-field channel --time-field timestamp"
NASA = "nasa-http.tsv.gz --node-field url"
DEMO, DEMO_DAYS = "demo", 7


def case(source: str, servers: int, capacity: str, move_time: str) -> list[str]:
    file, *fields = source.split()
    fleet = ["--servers", str(servers), "--capacity", capacity, "--move-time", move_time]
    return [str(DATA / file), *fields, *fleet]


# The arguments of each replay, and its warm-up.
DEFAULTS = {
    "servegen": (case(SERVEGEN, 400, "10000/10m", "5m"), "2d"),
    "m-large": (case(f"{SERVEGEN} --where model=m-large", 120, "2000/10m", "5m"), "2d"),
    "m-mid": (case(f"{SERVEGEN} --where model=m-mid", 200, "10000/10m", "5m"), "2d"),
    "m-small": (case(f"{SERVEGEN} --where model=m-small", 120, "10000/10m", "5m"), "2d"),
    "azure": (case(AZURE, 300, "60/1m", "30s"), "1h"),
    "helios": (case(HELIOS, 856, "5/5m", "2m"), "2d"),
    "bike-share": (case(BIKE_SHARE, 40, "4/1h", "5m"), "6w"),
    "demo": ([DEMO, "--config", str(traffic.CONFIG)], "0"),
}
DEADLINE = {
    "wikipedia": ([*case(WIKIPEDIA, 24, "3/1m", "30s"), "--deadline", "2m"], "0"),
    "nasa": ([*case(NASA, 100, "4/1m", "30s"), "--deadline", "2m"], "0"),
    "azure": ([*case(AZURE, 300, "60/1m", "0"), "--deadline", "2m"], "0"),
}
SIZES, GPUS = (1, 2, 8), 400


def grid(rival: str, times: str, targets: str) -> list[str]:
    return [f"{rival}:{time}@{target}" for time, target in product(times.split(), targets.split())]


SEARCH = [
    *grid("hpa", "15s 1m 2m 4m 16m 64m", "0.4 0.7 1"),
    *grid("kpa", "15s 1m 2m 4m 16m 64m", "0.4 0.7 1"),
    *grid("keda", "0s 2m 6m 30m", "0.1 0.5 1"),
    *grid("keda", "0s 2m", "0.1:rate-1m 0.5:rate-1m 1:rate-1m"),
    *grid("keda", "0s 2m 6m", "0.25:queue-only 0.5:queue-only 0.75:queue-only 1:queue-only"),
    *grid("lru", "15s 30s 1m 2m 4m 16m", "0.5 0.9 1.5 3"),
]


def read(words: Sequence[str]) -> tuple[Settings, Batch]:
    """What `replay` would make of these arguments. Longer sums are spread over one-minute rows."""
    parser = argparse.ArgumentParser()
    replay.configure(parser)
    with tempfile.TemporaryDirectory() as folder:
        args = parser.parse_args(words)
        if args.sources == [DEMO]:
            play.write_file(path := Path(folder, "traffic.jsonl"), DEMO_DAYS)
            args.sources = [str(path)]
        definitions = FleetDefinitions.from_config(config := recording_config(args))
        rows = concat(list(Recording(args.sources, config, definitions).batches()))
    (settings,) = definitions.settings.values()
    if (parts := rule_of(settings).row_span_ms // MINUTE) < 2:
        return settings, rows
    assert rows.times is not None and rows.weights is not None
    times = (rows.times - MINUTE * np.arange(parts)[:, None]).ravel()
    order = times.argsort(kind="stable")
    spread = replace(rows, weights=rows.weights / parts).take(order % len(rows))
    return replace(settings, row_span="1m"), replace(spread, times=times[order])


def compared(
    settings: Settings, rows: Batch, rivals: Sequence[str], warmup: str
) -> TrialComparison:
    comparison = TrialComparison(settings, rivals, warmup)
    comparison.feed(rows.nodes, rows.weights, rows.times, names=rows.names)
    return comparison


def scores(args: argparse.Namespace, trace: tuple[list[str], str]) -> list[Score]:
    """steadyfleet's, and then the rivals'."""
    settings, rows = read([*trace[0], *args.flags])
    rivals = [] if args.ours else default_rivals(rule_of(settings))[:-1] + SEARCH * args.search
    found: dict[str, Score] = {}
    for first in range(0, max(1, len(rivals)), MAX_POLICIES):
        comparison = compared(settings, rows, rivals[first : first + MAX_POLICIES], trace[1])
        found |= {score.name: score for score in comparison.finish()}
    return list(found.values())


def cell(score: Score, ours: Score) -> str:
    """The share lost, the GPUs started and the starved nodes. Bold if the first two beat ours."""
    starved = score.starved if score.missed_nodes is None else score.missed_nodes
    text = f"{percent(lost_share(score))} / {churn(score):,} / {starved:,}"
    if score is ours:
        return text
    return f"`{score.name}` " + (f"**{text}**" if beats(score, ours) else text)


def row(*parts: str) -> None:
    print("| " + " | ".join(parts) + " |", flush=True)


def heading(texts: Sequence[str], numbers: Iterable[str]) -> None:
    row(*texts, *(numbers := list(numbers)))
    print("|" + "---|" * len(texts) + "--:|" * len(numbers))


def scores_table(args: argparse.Namespace) -> None:
    with ProcessPoolExecutor(args.jobs) as pool:
        found = pool.map(
            functools.partial(scores, args), [TABLES[args.table][t] for t in args.traces]
        )
        results = dict(zip(args.traces, found, strict=True))
    others = [] if args.ours else ["The best rival", "The best with no more moves"]
    heading(["Trace"], ["steadyfleet", *others])
    for trace, (ours, *rivals) in results.items():
        frugal = [score for score in rivals if churn(score) <= churn(ours)]
        best = [
            cell(best_rival([ours, *some]), ours) if some else "none" for some in (rivals, frugal)
        ]
        row(trace, cell(ours, ours), *best[: len(others)])
    for trace, each in results.items() if args.every else ():
        print(f"\n{trace}\n")
        heading(["Policy"], ["Lost", "Moves", "GPUs started"])
        for score in sorted(each, key=churn):
            row(score.name, f"{lost_share(score):.4%}", f"{score.moves:,}", f"{churn(score):,}")


def sizes_table() -> None:
    """Work is GPU time: a request weighs its client's size, and so does a replica's capacity."""
    base, rows = read(DEFAULTS["servegen"][0])
    assert rows.weights is not None
    totals = np.bincount(rows.nodes, rows.weights)
    size = np.zeros(len(totals), int)
    for client, each in zip((-totals).argsort()[:36], cycle(SIZES), strict=False):
        size[client] = each
    work = {s: s * float(totals[size == s].sum()) for s in SIZES}
    # The capacity at which the pool is as full as it is in the row `servegen`.
    per_gpu = round(10_000 * sum(work.values()) / float(totals.sum()))
    weighed = replace(rows, weights=rows.weights * size[rows.nodes])

    @functools.cache
    def score(sizes: tuple[int, ...], gpus: int) -> tuple[float, float, int]:
        """The work that a fleet leaves unserved, all of its work, and the GPUs that it starts."""
        nodes = {
            name: Node(size=s, capacity=f"{s * per_gpu}/10m")
            for name, s in zip(rows.names, size.tolist(), strict=True)
            if s in sizes
        }
        settings = replace(base, servers=gpus, capacity=f"{per_gpu}/10m", nodes=nodes)
        own = weighed.take(np.isin(size[rows.nodes], sizes))
        results = compared(settings, own, [], "2d").results()
        return results.ours.unserved.sum(), results.ours.arrivals.sum(), churn(results.scores[0])

    def together(*fleets: tuple[float, float, int]) -> tuple[float, int]:
        unserved, arrivals, started = map(sum, zip(*fleets, strict=True))
        return unserved / arrivals, started

    def of_split(split: Sequence[int]) -> tuple[float, int]:
        return together(*(score((s,), gpus) for s, gpus in zip(SIZES, split, strict=True)))

    # From shares in proportion to the work, move GPUs between the fleets while that helps.
    first = [8 * round(GPUS / 8 * work[s] / sum(work.values())) for s in SIZES[:2]]
    best, before = (*first, GPUS - sum(first)), None
    while best != before:
        before, steps = best, product(range(-24, 25, 8), repeat=2)
        near = [(best[0] + a, best[1] + b, best[2] - a - b) for a, b in steps]
        best = min((split for split in near if min(split) > 0), key=of_split)

    heading(["Pool"], ["GPU time unserved", "GPUs started"])
    for name, (unserved, started) in (
        (f"One of {GPUS} GPUs", together(score(SIZES, GPUS))),
        ("Three, of {}, {} and {} GPUs".format(*best), of_split(best)),
    ):
        row(name, percent(unserved), f"{started:,}")


TABLES = {"defaults": DEFAULTS, "deadline": DEADLINE, "sizes": {}}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__, allow_abbrev=False)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("traces", nargs="*", metavar="TRACE", help="the rows (default: all)")
    parser.add_argument("--jobs", type=int, help="traces at once (default: one for each core)")
    for switch in ("--search", "--every", "--ours"):
        parser.add_argument(switch, action="store_true")
    arguments, flags = parser.parse_known_args()
    traces = list(TABLES[arguments.table])
    if unknown := set(arguments.traces) - set(traces):
        parser.error(f"no such trace: {', '.join(unknown)}. Choose from {', '.join(traces)}.")
    arguments.traces, arguments.flags = arguments.traces or traces, flags
    if traces:
        scores_table(arguments)
    else:
        sizes_table()

"""Ten times the requests, nodes, servers or fleets, through `replay`. The peer is the smaller."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from benchmarks.speed.measure import STEADYFLEET, Bench, command_seconds, peak_megabytes, report
from benchmarks.speed.traffic import Traffic


def run(bench: Bench) -> None:
    def replay(measure: Callable[..., float], traffic: Traffic) -> Callable[[], float]:
        path = bench.folder / f"{traffic.size}-{traffic.nodes}-{traffic.fleets}.csv"
        if not path.exists():
            traffic.write(path)
        by_fleet = ["--fleet-field=fleet"] if traffic.fleets > 1 else []
        return partial(measure, STEADYFLEET, "replay", path, *traffic.flags, *by_fleet)

    base = Traffic(bench.size(1_000_000), 100, 40)
    for what, small in (
        ("size", base),
        ("nodes", replace(base, nodes=10_000)),
        ("servers", replace(base, servers=400)),
        ("fleets", replace(base, fleets=10)),
    ):
        count = getattr(small, what)
        large = replace(small, **{what: 10 * count})
        work = f"{10 * count:,} {what.replace('size', 'requests')} / {count:,}"
        n_log_n = round(10 * math.log(10 * count) / math.log(count), 1)
        times = replay(command_seconds, large), replay(command_seconds, small)
        bench.against(f"Time, {work}", *times, "s", most=n_log_n)
        if what == "size":
            peaks = {"large": replay(peak_megabytes, large), "small": replay(peak_megabytes, small)}
            megabytes = bench.in_turn(peaks)
            report(f"Memory, {work}", megabytes["large"], megabytes["small"], "MB")
        if what == "nodes":
            peak = replay(peak_megabytes, replace(large, servers=1000))()
            report(
                f"Memory, {large.nodes:,} nodes and k=1,000 / 1 GB", [peak], [1000], "MB", most=1
            )

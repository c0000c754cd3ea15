"""The engine alone, against `numpy.bincount` and against a plain Python loop."""

from functools import partial

import numpy as np

from benchmarks.speed.measure import Bench, report, seconds
from benchmarks.speed.peers.heap_loop import heap_loop
from benchmarks.speed.traffic import SHAPES, Traffic
from steadyfleet import Fleet, Move, Settings

_BATCH = 1 << 20


class Fed:
    """Traffic in memory, in large batches."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.names = traffic, traffic.names()
        cuts = range(_BATCH, traffic.size, _BATCH)
        self.ids, self.times = np.split(traffic.ids(), cuts), np.split(traffic.times(), cuts)
        self.moves: list[Move] = []

    def decide(self, timed: bool) -> float:
        """Nanoseconds a request: with `auto` demand, or with the defaults for no capacity."""
        capacity = self.traffic.capacity if timed else None
        fleet = Fleet(Settings(servers=self.traffic.servers, capacity=capacity))
        self.moves = []

        def feed() -> None:
            for ids, times in zip(self.ids, self.times, strict=True):
                self.moves += fleet.feed(ids, times=times if timed else None, names=self.names)

        return seconds(feed) / self.traffic.size * 1e9

    def count(self) -> float:
        spent = seconds(lambda: [np.bincount(ids, minlength=len(self.names)) for ids in self.ids])
        return spent / self.traffic.size * 1e9


def run(bench: Bench) -> None:
    for (nodes, servers), most in zip(SHAPES, (15, 150), strict=True):
        for phases, kind in ((1, "steady"), (4, "shifting")):
            fed = Fed(Traffic(bench.size(20_000_000), nodes, servers, phases))
            for timed, demand in ((False, "permanent"), (True, "auto")):
                figures = bench.in_turn({"ours": partial(fed.decide, timed), "peer": fed.count})
                work = f"Engine, {nodes:,} nodes, {kind}, {demand}, {len(fed.moves):,} moves"
                report(f"{work} / `bincount`", figures["ours"], figures["peer"], "ns", most=most)

    fed = Fed(Traffic(bench.size(20_000_000), 100, 40))
    ids = np.concatenate(fed.ids).tolist()
    theirs: list[int] = []

    def loop() -> float:
        theirs.clear()
        return len(ids) / seconds(lambda: theirs.extend(heap_loop(ids, fed.names, 40, 1.1, 1)))

    figures = bench.in_turn({"ours": lambda: 1e9 / fed.decide(False), "peer": loop})
    assert [move.requests for move in fed.moves] == theirs, "the two must make the same moves"
    report(
        "Engine, 100 nodes / a Python loop with heaps",
        figures["ours"],
        figures["peer"],
        "/s",
        least=10,
    )

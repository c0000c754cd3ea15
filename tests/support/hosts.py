"""A cluster in memory, whose scheduler puts each pod on a random host that has room for it."""

import asyncio
import itertools
import random
from collections import Counter
from dataclasses import dataclass

from steadyfleet_pipeline.apply.packing.layout import (
    BoundPod,
    Layout,
    PodNeed,
    Replica,
    Resources,
    WorkloadLayout,
)
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import Observation
from steadyfleet_pipeline.apply.workloads import Workload
from support.reconciling import NoNotes

GPUS = 8


@dataclass(eq=False)
class SimulatedPod:
    number: int
    node: str
    host: str | None = None
    ready: bool = False
    refused: bool = False
    stops_at: float | None = None


class SimulatedHosts(NoNotes):
    """Each host is given as the nodes of its pods, such as "a a b". "x" is another team's GPU."""

    def __init__(self, sizes, *hosts, seed=0, ordered=(), follows=False):
        self.sizes, self.ordered, self.follows = sizes, ordered, follows
        self.random, self.now, self._numbers = random.Random(seed), 0.0, itertools.count()
        self.capacity, self.pods, self.lost = {}, [], set()
        for number, text in enumerate(hosts):
            host, nodes = f"h{number}", text.split()
            self.capacity[host] = GPUS - nodes.count("x")
            self.pods += [
                SimulatedPod(next(self._numbers), node, host, True) for node in nodes if node != "x"
            ]
        self.rejected, self.stopped, self.peak = set(), Counter(), 0

    def live(self, node):
        pods = [pod for pod in self.pods if pod.node == node and pod.stops_at is None]
        return sorted(pods, key=self._rank)

    def _rank(self, pod):
        return -pod.number if pod.node in self.ordered else bool(pod.host) + pod.ready

    def ready(self):
        return dict(Counter(pod.node for pod in self.pods if pod.ready and pod.stops_at is None))

    def free(self):
        free = {host: gpus for host, gpus in self.capacity.items() if host not in self.lost}
        for pod in self.pods:
            if pod.host in free:
                free[pod.host] -= self.sizes[pod.node]
        return free

    def lose(self, host):
        self.lost.add(host)
        for pod in self.pods:
            pod.ready &= pod.host != host

    def tick(self):
        self.now += 1
        self.pods = [pod for pod in self.pods if (pod.stops_at or self.now + 1) > self.now]
        for pod in self.random.sample(self.pods, len(self.pods)):
            if pod.host is None:
                hosts = [host for host, gpus in self.free().items() if gpus >= self.sizes[pod.node]]
                pod.refused = not hosts or pod.node in self.rejected
                pod.host = None if pod.refused else self.random.choice(hosts)
            elif pod.host not in self.lost and self.random.random() < 0.4:
                pod.ready = True

    async def observe(self, goal):
        free, workloads, layouts = self.free(), [], {}
        for node, size in self.sizes.items():
            need, live = PodNeed(Resources(size), frozenset(free)), self.live(node)
            stopping = tuple(
                BoundPod(pod.host, need.resources)
                for pod in self.pods
                if pod.node == node and pod.stops_at and pod.host not in self.lost
            )
            replicas = tuple(
                Replica(
                    str(pod.number),
                    (BoundPod(pod.host, need.resources),) if pod.host else (),
                    () if pod.host else (need,),
                    self._rank(pod),
                    unschedulable=pod.refused,
                    lost=pod.host in self.lost,
                )
                for pod in live
            )
            layouts[node] = WorkloadLayout((need,), replicas, stopping, node in self.ordered)
            counts = len(live), len(live) + len(stopping), sum(pod.ready for pod in live)
            refused = sum(pod.refused for pod in itertools.takewhile(lambda p: not p.host, live))
            lost = sum(pod.host in self.lost for pod in live)
            workloads.append(Workload(node, node, *counts, unschedulable=refused, lost=lost))
        pool = sum(self.capacity[host] for host in free) if self.follows else None
        layout = Layout({host: Resources(gpus) for host, gpus in free.items()}, layouts)
        return Observation(workloads, pool=pool, layout=layout)

    async def scale(self, step):
        node = step.workload.node
        live = sorted(
            self.live(node), key=lambda p: (self._rank(p), str(p.number) not in step.remove)
        )
        for pod in live[: max(0, len(live) - step.servers)]:
            self.stopped[node] += pod.ready
            pod.stops_at = self.now + self.random.randint(2, 5)
            if pod.host is None:
                self.pods.remove(pod)
        new = range(step.servers - len(live))
        self.pods += [SimulatedPod(next(self._numbers), node) for _ in new]
        if new:
            pods = (pod for pod in self.pods if not (pod.stops_at and pod.host in self.lost))
            self.peak = max(self.peak, sum(self.sizes[pod.node] for pod in pods))

    def reconciler(self, source, parallel=4, **options):
        return Reconciler(
            source, self, max_moves=parallel, timeout=600, clock=lambda: self.now, **options
        )

    async def run(self, reconciler, rounds):
        for _ in range(rounds):
            result = await reconciler.run_round()
            await asyncio.sleep(0)
            self.tick()
        return result

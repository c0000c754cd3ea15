"""Reference policies that know the future: `best-fixed` and `clairvoyant`."""

from typing import Final

from librt.vecs import append, vec

from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet.compare._compiled.exchange import Exchange
from steadyfleet.compare._compiled.pool import Costs, Pool, Sample, ScoredNode
from steadyfleet.compare._compiled.rival import Rival
from steadyfleet.compare._compiled.scorer import Scorer
from steadyfleet.compare._compiled.work import Interval

BEST_FIXED: Final = "best-fixed"
MAX_KEPT_DEMANDS = 1 << 19
"""How many (node, interval) demands are kept to find the best fixed placement's worst gap."""
MAX_KEPT_WORK = 1 << 21
"""How many items of work are kept to run the best fixed placement's queues at the end."""
_SAMPLE_OVERHEAD: Final = 16
_MAX_BLOCK: Final = 256
"""The most intervals that the clairvoyant plans at once."""


class _History:
    """What one node was sent."""

    def __init__(self) -> None:
        self.counts, self.sums = vec[float](), vec[float]()
        """By the servers that an interval keeps full: how many intervals, and their arrivals."""
        self.unserved = vec[float]()
        """By the number of servers, as of the last `add_up`."""
        self.work = vec[float]()
        """The start, the end and the weight of each item for its queue."""

    def add(self, arrivals: float, node: ScoredNode) -> None:
        full = int(min(arrivals / node.capacity, float(node.most)))
        while len(self.counts) <= full:
            self.counts, self.sums = append(self.counts, 0.0), append(self.sums, 0.0)
        self.counts[full] += 1
        self.sums[full] += arrivals

    def add_up(self, capacity: float) -> None:
        self.unserved, count, total = vec[float]([0.0] * len(self.counts)), 0.0, 0.0
        for servers in range(len(self.counts) - 1, -1, -1):
            count, total = count + self.counts[servers], total + self.sums[servers]
            self.unserved[servers] = max(total - count * capacity * int(servers), 0.0)

    def keep(self, start: float, end: float, weight: float) -> None:
        self.work = append(append(append(self.work, start), end), weight)

    def merge(self, origin: int, width: int) -> int:
        """Join the items that start in one stretch of this width. Returns how many are left."""
        work, self.work, last = self.work, vec[float](), NEVER
        for item in range(0, len(work), 3):
            stretch = (int(work[item]) - origin) // width
            if stretch == last:
                self.work[-2] = work[item + 1]
                self.work[-1] += work[item + 2]
            else:
                self.keep(work[item], work[item + 1], work[item + 2])
            last = stretch
        return len(self.work) // 3


class BestFixed(Costs):
    """The one placement that would have left least unserved. Its servers are ready at the start."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._histories: list[_History] = []
        self._samples: list[Sample] = []
        self._kept_demands = self.kept_work = 0
        self._max_demands, self._max_work = MAX_KEPT_DEMANDS, MAX_KEPT_WORK
        self.resolution = 0
        """The milliseconds over which work has been merged, which hides bursts. 0 if none was."""

    def cost(self, node: ScoredNode, servers: int) -> float:
        unserved = self._history(node).unserved
        return unserved[servers] if servers < len(unserved) else 0.0

    def add(self, interval: Interval) -> None:
        is_scored = interval.start >= self._pool.scored_from
        for cell in interval.cells:
            history = self._history(cell.node)
            if is_scored:
                history.add(cell.arrivals, cell.node)
            for work in cell.queued:
                history.keep(work.start, work.end, work.weight)
            self.kept_work += len(cell.queued)
        if self.kept_work > self._max_work:
            self._merge_work()
        if is_scored:
            self._keep(interval.sample)

    def finish(self) -> Scorer:
        """Choose the placement, and run its queues on the work that was kept."""
        scorer = self._solve()
        for sample in self._samples:
            scorer.measure_gap(sample)
        for node in self._pool.nodes:
            account, work = scorer.account(node), self._history(node).work
            account.unserved = self.cost(node, account.held)
            account.weightless_unserved = 0 if account.held else int(node.weightless)
            for item in range(0, len(work), 3):
                scorer.wait(node, int(work[item]), int(work[item + 1]), work[item + 2])
        return scorer

    def _history(self, node: ScoredNode) -> _History:
        while len(self._histories) <= node.index:
            self._histories.append(_History())
        return self._histories[node.index]

    def _solve(self) -> Scorer:
        for node in self._pool.nodes:
            self._history(node).add_up(node.capacity)
        scorer = Scorer(BEST_FIXED, self._pool)
        for node, servers in Exchange(self._pool, scorer).best(self):
            scorer.start_with(node, servers)
        return scorer

    def _merge_work(self) -> None:
        origin, width = self._pool.scored_from, self.resolution or 2000
        while self.kept_work > self._max_work * 3 // 4 and width < NEVER // 2:
            self.kept_work = sum([history.merge(origin, width) for history in self._histories])
            self.resolution, width = width, 2 * width

    def _keep(self, sample: Sample) -> None:
        self._samples.append(sample)
        self._kept_demands += sample.size + _SAMPLE_OVERHEAD
        if self._kept_demands > self._max_demands and len(self._samples) > 1:
            # The placement is not known until the end. Keep the instants that are worst for the
            # best one so far. The gap reported then did occur, but may not be the largest.
            self._samples.sort(key=self._solve().gap)
            self._samples = self._samples[len(self._samples) // 2 :]
            self._kept_demands = sum([s.size + _SAMPLE_OVERHEAD for s in self._samples])


class _Foresight(Costs):
    """What would go unserved in a block of intervals, if servers were sent at one time."""

    def __init__(self, block: list[Interval], time: int, scorer: Scorer) -> None:
        self._scorer = scorer
        self._loads: dict[int, list[tuple[float, float]]] = {}
        """By node: each interval's work, and the share of it for which a new server is ready."""
        for interval in block:
            for cell in interval.cells:
                ready_for = interval.end - time - cell.node.move_time
                share = min(max(ready_for / (interval.end - interval.start), 0.0), 1.0)
                self._loads.setdefault(cell.node.index, []).append((cell.arrivals, share))

    def cost(self, node: ScoredNode, servers: int) -> float:
        total, loads = 0.0, self._loads.get(node.index)
        if loads is not None:
            coming = max(servers - self._scorer.servers(node), 0)
            for arrivals, share in loads:
                total += max(arrivals - node.capacity * (servers - coming + coming * share), 0.0)
        return total


class Clairvoyant(Rival):
    """Knows each interval in advance, and makes the fewest moves that serve most of it.

    Its moves take time, as every policy's do. Where a move takes over a quarter of an interval, no
    move would help within one interval, so it plans for a block of four move times.
    """

    def __init__(self, name: str, pool: Pool) -> None:
        super().__init__(name, pool)
        self.is_late = True
        intervals = -(-4 * pool.longest_move // pool.interval)
        self._length = pool.interval * min(_MAX_BLOCK, max(1, intervals))
        self._lead = min(pool.longest_move, self._length)
        self.lookahead = self._length + self._lead
        self._exchange = Exchange(pool, self.scorer)
        self._block: list[Interval] = []
        self._unmeasured: list[Interval] = []
        self._free_from = NO_CLOCK
        """The end of the last block. Servers may leave from then on."""

    def decide(self, interval: Interval) -> None:
        block = self._block
        if self._free_from == NO_CLOCK:
            self._free_from = interval.start
        if any(cell.arrivals > 0 for cell in interval.cells):
            block.append(interval)
        if block and (interval.is_last or interval.end >= block[0].start + self._length):
            time = max(self._free_from, block[0].start - self._lead)
            self._measure_gaps(before=time)
            for node, servers in self._exchange.best(_Foresight(block, time, self.scorer)):
                self.scorer.change(time, node, servers)
            self._block, self._free_from = [], block[-1].end

    def measure_gap(self, interval: Interval) -> None:
        """Its placement at the interval's end is known only later."""
        self._unmeasured.append(interval)
        self._measure_gaps(before=NEVER if interval.is_last else interval.end - self.lookahead)

    def _measure_gaps(self, before: int) -> None:
        while self._unmeasured and self._unmeasured[0].end < before:
            self.scorer.measure_gap(self._unmeasured.pop(0).sample)

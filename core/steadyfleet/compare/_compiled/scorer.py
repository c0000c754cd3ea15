"""One policy's servers over time, and what they leave unserved, waiting and missed."""

from librt.vecs import vec

from steadyfleet._limits import NO_CLOCK
from steadyfleet._records import Move
from steadyfleet.compare._compiled.pool import Pool, Sample, ScoredNode
from steadyfleet.compare._compiled.servers import Queue, Servers
from steadyfleet.compare._compiled.work import Cell, Interval

MAX_BUCKETS = 2500


class Account(Servers):
    """One node under one policy. The sums are of the time after the warm-up."""

    def __init__(self, node: ScoredNode, interval: int) -> None:
        super().__init__(node.move_time)
        rate = node.capacity / interval
        self.queue = Queue(node.move_time, node.deadline, rate) if node.deadline else None
        """Its times count from the end of the warm-up, which keeps their fractions precise."""
        self.unserved = self.missed = self.waited = 0.0
        self.weightless_unserved = 0
        """Requests of weight 0 that came in an interval with no ready server."""
        self.not_held = 0.0
        """Σ (servers gained × the time before the gain), from which the mean servers follow."""


class Waits:
    """The work that arrived, the work missed and the total wait, in equal buckets that widen."""

    def __init__(self, pool: Pool) -> None:
        buckets: int = MAX_BUCKETS if pool.longest_deadline else 0
        self.width, self.sums = pool.interval, vec[float]([0.0] * (3 * buckets))

    def add(self, time: int, arrived: float, missed: float, waited: float) -> None:
        place = 3 * self.bucket(time)
        self.sums[place] += arrived
        self.sums[place + 1] += missed
        self.sums[place + 2] += waited

    def bucket(self, time: int) -> int:
        """The bucket of this time since the warm-up. Buckets are joined in pairs until it fits."""
        while 3 * (time // self.width) >= len(self.sums):
            wider = vec[float]([0.0] * len(self.sums))
            for place in range(len(wider)):
                wider[place // 6 * 3 + place % 3] += self.sums[place]
            self.sums, self.width = wider, 2 * self.width
        return time // self.width


class Scorer:
    """Give it the changes in order of time, and work once those that matter to it are in."""

    def __init__(self, name: str, pool: Pool) -> None:
        self.name, self._pool = name, pool
        self._accounts: list[Account] = []
        self.units = self._peak = 0
        self._changed_at = NO_CLOCK
        self.moves = self.units_started = 0
        self.worst_gap = 0.0
        self.waits = Waits(pool)

    def account(self, node: ScoredNode) -> Account:
        accounts = self._accounts
        while len(accounts) <= node.index:
            accounts.append(Account(self._pool.nodes[len(accounts)], self._pool.interval))
        return accounts[node.index]

    def servers(self, node: ScoredNode) -> int:
        """After every change so far, ready or not."""
        return self.account(node).held

    def placement(self) -> list[int]:
        return [self.servers(node) for node in self._pool.nodes]

    def peak(self) -> int:
        """The most units that were in use at once."""
        return max(self._peak, self.units)

    def start_with(self, node: ScoredNode, servers: int) -> None:
        """These servers are ready from the start, and are no moves."""
        account = self.account(node)
        self.units += (servers - account.held) * node.size
        account.start_with(servers)
        if account.queue is not None:
            account.queue.start_with(servers)

    def change(self, time: int, node: ScoredNode, servers: int) -> None:
        """From `time` on, the node has this many servers. Each one that it gains is a move."""
        pool, account = self._pool, self.account(node)
        more, scored_for = servers - account.held, time - pool.scored_from
        if time != self._changed_at:
            self._changed_at, self._peak = time, self.peak()
        self.units += more * node.size
        if scored_for >= 0:
            account.not_held += float(more) * scored_for
            self.moves += max(more, 0)
            self.units_started += max(more, 0) * node.size
        account.catch_up(pool.scored_until)
        account.change(time, servers)
        if account.queue is not None:
            account.queue.catch_up(pool.scored_until - pool.scored_from)
            account.queue.change(scored_for, servers)

    def follow(self, move: Move, time: int) -> None:
        """Make one of the fleet's moves."""
        pool = self._pool
        if move.source is not None:
            self.change(time, pool.node(move.source), move.source_servers)
        if move.target is not None:
            self.change(time, pool.node(move.target), move.target_servers)

    def gap(self, sample: Sample) -> float:
        """S − S* of the present placement."""
        total = 0.0
        for node in self._pool.nodes:
            total += sample.cost(node, self.servers(node))
        return total - sample.optimum

    def measure_gap(self, sample: Sample) -> None:
        self.worst_gap = max(self.worst_gap, self.gap(sample))

    def ready(self, node: ScoredNode, interval: Interval) -> float:
        """The mean number of ready servers."""
        worked = self.account(node).worked(interval.start, interval.end)
        return worked / (interval.end - interval.start)

    def serve(self, cell: Cell, interval: Interval) -> float:
        """Score a node's work. Returns what was missed or, with no deadline, went unserved."""
        node, missed = cell.node, 0.0
        ready = self.ready(node, interval)
        unserved = max(cell.arrivals - node.capacity * ready, 0.0)
        if interval.start >= self._pool.scored_from:
            account = self.account(node)
            account.unserved += unserved
            account.weightless_unserved += 0 if ready > 0 else cell.weightless
        for work in cell.queued:
            missed += self.wait(node, work.start, work.end, work.weight)
        return missed if node.deadline else unserved

    def wait(self, node: ScoredNode, start: int, end: int, weight: float) -> float:
        """Put work through the node's queue. Returns how much of it misses the deadline."""
        account, origin = self.account(node), self._pool.scored_from
        assert account.queue is not None
        missed, waited = account.queue.serve(start - origin, end - origin, weight)
        if start >= origin:
            account.missed += missed
            account.waited += waited
            self.waits.add(start - origin, weight, missed, waited)
        return missed

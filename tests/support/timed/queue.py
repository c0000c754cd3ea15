"""The modelled queue, as a list of batches and a list of servers for each node."""

from collections import defaultdict
from dataclasses import dataclass

from support.timed.options import NEVER, SECOND, round_up


@dataclass
class Server:
    sent: float
    ready: float
    left: float = NEVER


@dataclass
class Batch:
    """The arrivals of one tick, or of one row's span."""

    due: int
    size: float
    left: float


class Queues:
    def __init__(self, options):
        self.options = options
        deadlines = [options.node(key).deadline for key in ("", *options.nodes)]
        deadlines = [deadline for deadline in deadlines if deadline] or [0]
        length = max(min(min(deadlines) // 8, options.interval), max(deadlines) // 256, 1)
        self.length = round_up(length, SECOND)
        self.span = options.row_span or self.length
        self.start, self.end = None, NEVER
        """The open tick. There is none while no work waits and no request comes."""
        self.servers, self.batches = defaultdict(list), defaultdict(list)
        self.arrived, self.late, self.unused, self.missed = (defaultdict(float) for _ in range(4))
        self.missed_total = 0.0

    def place(self, node, count, now):
        """Give a node this many servers. Those that come before the clock starts are ready."""
        here = [server for server in self.servers[node] if server.left == NEVER]
        for server in here[count:]:
            server.left = -NEVER if now is None else now
        for _ in range(count - len(here)):
            sent = -NEVER if now is None else now
            self.servers[node].append(Server(sent, sent + self.options.node(node).move_time))

    def request(self, node, weight, counted, now):
        if not self.options.node(node).deadline:
            return
        self.arrived[node] += counted
        self.late[node] += weight - counted
        if self.end == NEVER:
            self.end = self.end_of_span(now)
            self.start = self.end - self.span

    def end_of_span(self, time):
        delay = self.options.closing_delay
        return round_up(time - delay + 1, self.span) + delay

    def tick(self):
        start, end = self.start, self.end
        ends_span = end == self.end_of_span(start)
        for node in {*self.servers, *self.arrived}:
            own, batches = self.options.node(node), self.batches[node]
            times = (min(s.left, end) - max(s.ready, start) for s in self.servers[node])
            work = sum(max(time, 0) for time in times) * own.capacity / self.options.interval
            work += self.unused[node]
            if ends_span and (size := self.arrived[node] + self.late[node]):
                batches.append(Batch(end + own.deadline, size, size))
                self.arrived[node] = self.late[node] = 0.0
            for batch in batches:
                done = min(work, batch.left)
                work, batch.left = work - done, batch.left - done
                missed = max(batch.left - self.not_due(batch, end), 0)
                batch.left -= missed
                self.missed[node] += missed
                self.missed_total += missed
            self.unused[node] = 0 if ends_span else work
            batches[:] = [batch for batch in batches if batch.left > 1e-9 * batch.size]
        self.start, self.end = end, self.end_of_span(end)
        if any(self.batches.values()):
            self.end = min(self.end, end + self.length)
        elif ends_span:
            self.end = NEVER

    def not_due(self, batch, time):
        """How much of a batch, which arrived evenly over its span, is due only after this time."""
        return batch.size * min(max((batch.due - time) / self.span, 0), 1)

    def waiting(self, node):
        return sum(batch.left for batch in self.batches[node])

    def holds_work(self, node):
        return bool(self.batches[node] or self.arrived.get(node))

    def has_work(self, node):
        """True if the node has work that waking takes into account. A sum must first wait."""
        has_work = bool(self.batches[node]) if self.options.row_span else self.holds_work(node)
        return has_work and self.options.node(node).queue_counts

    def demand(self, node):
        """The least that the node's forecast counts as, and what the queue adds to it."""
        if not self.has_work(node):
            return 0.0, 0.0
        own, start, interval = self.options.node(node), self.start, self.options.interval
        ready = sum(s.sent < start and s.ready <= start <= s.left for s in self.servers[node])
        speed = ready * own.capacity / interval
        work = sum(min(b.left, self.not_due(b, start + own.move_time)) for b in self.batches[node])
        if not self.options.row_span:
            work += max(self.arrived[node] - speed * self.length, 0)
        placed = sum(server.sent < start <= server.left for server in self.servers[node])
        at_risk = work - placed * own.capacity / interval * (own.deadline - own.move_time)
        soon = min(interval, own.deadline)
        in_use = min(work, speed * self.length) * interval / soon
        return in_use, max(at_risk, 0) * interval / max(soon, 2 * own.move_time)

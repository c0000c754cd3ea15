"""The modelled queue of each node that has a deadline.

Work arrives with the requests. A node's ready servers do it in order of arrival, as a fluid, and
what is not done by its deadline is missed. The model advances in fixed steps of time, and takes a
step's arrivals as spread evenly over it. Rows that are sums join once in each row span.
"""

import math
from typing import Any, Final

from librt.vecs import vec

from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._limits import NEVER, NO_CLOCK
from steadyfleet._settings.rule import Rule

_RESIDUE: Final = 1e-9
_STORED: Final = (
    *("ready", "opened", "ready_at_open", "placed_at_open", "adjustment", "starting"),
    *("arriving", "late", "unused", "saveable", "missed"),
)


class _Batch:
    """What still waits of the work that arrived in one step, or in one row's span."""

    def __init__(self, due: int, size: float, left: float) -> None:
        self.due = due
        """When its last part is due."""
        self.size, self.left = size, left

    def due_after(self, time: int, span: int) -> float:
        return min(self.left, self.size * max((self.due - time) / span, 0.0))


class Queue:
    """One node's servers and waiting work."""

    def __init__(self, node: Node, ready: int) -> None:
        self.node = node
        self.ready = self.ready_at_open = self.placed_at_open = ready
        """The demand goes by the servers at the start of the step, so that no move changes it."""
        self.starting = vec[float]()
        """When each server that is on its way will be ready, in the order of sending."""
        self.opened = NO_CLOCK
        self.adjustment = 0
        """Since `opened`, the servers have worked for `ready` × that time + this, in ms."""
        self.arriving = self.late = 0.0
        """The work that will join, and that of late requests, which no forecast has seen."""
        self.unused = 0.0
        """What the servers could have done in the earlier steps of this span, had they had work."""
        self.batches: list[_Batch] = []
        self.saveable = 0.0
        """The waiting work that is not due before a server sent at the last step is ready."""
        self.missed = 0.0
        self.is_busy = False
        self.in_step = self.in_time = 0.0
        """What the servers do in a step, and in the time by which a new one beats the deadline."""
        self.use_factor = self.risk_factor = 0.0
        """From work to demand."""

    def waiting(self) -> float:
        return math.fsum([batch.left for batch in self.batches])

    def holds_work(self) -> bool:
        return bool(self.batches) or self.arriving > 0

    def open(self, start: int) -> None:
        self.make_ready(start)
        self.opened, self.ready_at_open, self.adjustment = start, self.ready, 0
        self.placed_at_open = self.ready + len(self.starting)

    def make_ready(self, time: int) -> None:
        if len(self.starting) and min(self.starting) <= time:
            for ready_at in self.starting:
                if ready_at <= time:
                    self.ready += 1
                    self.adjustment -= int(ready_at) - self.opened
            self.starting = vec[float]([each for each in self.starting if each > time])

    def set_servers(self, servers: int, now: int, move_time: int) -> None:
        """The newest servers leave first, so those on their way leave before those that serve."""
        self.make_ready(now)
        on_way = max(servers - self.ready, 0)
        sent = [float(now + move_time)] * (on_way - len(self.starting))
        self.starting = vec[float](sorted(self.starting)[:on_way] + sent)
        if servers < self.ready:
            self.adjustment += (self.ready - servers) * (now - self.opened)
            self.ready = servers


class Queues:
    """Steps are made only while work waits or arrives, and only at the nodes concerned."""

    def __init__(self, nodes: Nodes, rule: Rule, servers: list[int]) -> None:
        self._nodes = nodes
        self.queues = [Queue(node, servers[node.index]) for node in nodes.all]
        self._busy: list[Queue] = []
        self._end = NEVER
        """Of the open step."""
        self.missed_total = 0.0
        self._interval = self._length = self._span = self._delay = 0
        self._takes_sums = False
        self.use(rule)

    def use(self, rule: Rule) -> None:
        """Take new settings, or nodes that were forgotten, whose waiting work is dropped."""
        self._length = rule.queue_step_ms
        self._interval, self._delay = rule.interval_ms, rule.delay_ms
        self._span, self._takes_sums = rule.row_span_ms or self._length, rule.row_span_ms > 0
        self.queues = [queue for queue in self.queues if queue.node.index >= 0]
        self._busy = [queue for queue in self._busy if queue.node.index >= 0]
        self.refresh()

    def refresh(self) -> None:
        """Call this after capacities or move times have changed."""
        for queue in self._busy:
            self._prepare(queue)

    def add(self, node: Node) -> None:
        self.queues.append(Queue(node, 0))

    def clear_nodes(self) -> None:
        """Take back what the queues have added to the nodes, before they are dropped."""
        for queue in self._busy:
            queue.node.backlog, queue.node.in_use, queue.node.has_work = 0.0, 0.0, False

    def next_step(self) -> int:
        return self._end

    def arrive(self, node: Node, weight: float, on_time: float, now: int) -> None:
        """Take a request, of which the demand model has counted `on_time` as arriving now."""
        if node.kind.deadline and not node.is_observed:
            queue = self.queues[node.index]
            if not queue.is_busy:
                self._open(queue, now)
                queue.is_busy = True
                self._busy.append(queue)
                self._prepare(queue)
                if self._end == NEVER:
                    self._end = self._start_of_span(now) + self._span
            queue.arriving += on_time
            queue.late += weight - on_time
            self._publish(queue)

    def set_servers(self, node: Node, servers: int, now: int, are_running: bool = False) -> None:
        """Servers that come before the clock starts, or that already run, are ready at once."""
        queue = self.queues[node.index]
        if now == NO_CLOCK:
            queue.ready = servers
            return
        if not queue.is_busy:
            self._open(queue, now)
        queue.set_servers(servers, now, 0 if are_running else node.move_time)

    def step(self) -> None:
        """Close the open step, and open the next."""
        end, waits = self._end, False
        ends_span = self._start_of_span(end) == end
        busy, self._busy = self._busy, []
        for queue in busy:
            self._serve(queue, end, ends_span)
            self._prepare(queue)
            waits = waits or bool(queue.batches)
            queue.is_busy = bool(queue.batches) or not ends_span
            if queue.is_busy:
                self._busy.append(queue)
        self._end = self._start_of_span(end) + self._span if self._busy else NEVER
        if waits:  # Waiting work is followed in steps, also within a row's span.
            self._end = min(self._end, end + self._length)

    def save(self) -> dict[str, Any]:
        batches = [batch for queue in self._busy for batch in queue.batches]
        return {
            "queues": save_columns(self.queues, _STORED),
            "busy": [(queue.node.index, len(queue.batches)) for queue in self._busy],
            "batches": save_columns(batches, ["due", "size", "left"]),
            "step_end": self._end,
            "missed_total": self.missed_total,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The caller then calls `use`."""
        restore_columns(self.queues, state["queues"])
        for index, count in state["busy"]:
            queue = self.queues[index]
            queue.is_busy, queue.batches = True, [_Batch(0, 0.0, 0.0) for _ in range(count)]
            self._busy.append(queue)
        batches = [batch for queue in self._busy for batch in queue.batches]
        restore_columns(batches, state["batches"])
        self._end = state["step_end"]
        self.missed_total = state["missed_total"]

    def _start_of_span(self, time: int) -> int:
        return time - (time - self._delay) % self._span

    def _open(self, queue: Queue, now: int) -> None:
        """A queue with no work is brought to the start of the present span only when needed."""
        if queue.opened < self._start_of_span(now):
            queue.open(self._start_of_span(now))

    def _serve(self, queue: Queue, end: int, ends_span: bool) -> None:
        node, kind = queue.node, queue.node.kind
        queue.make_ready(end)
        work = node.work_per_ms * (queue.ready * (end - queue.opened) + queue.adjustment)
        work += queue.unused
        if ends_span:
            if (size := queue.arriving + queue.late) > 0 and kind.deadline:
                queue.batches.append(_Batch(end + kind.deadline, size, size))
            queue.arriving = queue.late = 0.0
        queue.saveable, finished = 0.0, 0
        for batch in queue.batches:
            done = min(work, batch.left)
            work, batch.left = work - done, batch.left - done
            missed = batch.left - batch.due_after(end, self._span)
            batch.left -= missed
            if missed > _RESIDUE * batch.size:
                queue.missed += missed
                self.missed_total += missed
            if batch.left > _RESIDUE * batch.size:
                queue.saveable += batch.due_after(end + node.move_time, self._span)
            else:
                batch.left, finished = 0.0, finished + 1
        if finished:
            queue.batches = [batch for batch in queue.batches if batch.left]
        queue.unused = 0.0 if ends_span else work
        queue.open(end)

    def _prepare(self, queue: Queue) -> None:
        """Work out how a queue counts in this step, and mark its node if that changes anything.

        Work at risk comes once, and a server that is sent for it is away from its donor for two
        moves at least. So it is spread over that time.
        """
        node, deadline = queue.node, queue.node.kind.deadline
        queue.in_step = node.work_per_ms * queue.ready_at_open * self._length
        queue.in_time = node.work_per_ms * queue.placed_at_open * (deadline - node.move_time)
        # Demand is per interval, so work that is due sooner than that counts for more.
        soon = max(min(self._interval, deadline), 1)
        queue.use_factor = self._interval / soon
        queue.risk_factor = self._interval / max(soon, 2 * node.move_time)
        backlog, expected, had_work = node.backlog, node.expected(), node.has_work
        self._publish(queue)
        if node.backlog != backlog or node.expected() != expected or node.has_work != had_work:
            self._nodes.mark_changed(node)

    def _publish(self, queue: Queue) -> None:
        """The queue adds to the demand the work that only a server sent now could still save.

        Work that the node's own servers can finish in time only shows that they are in use. A sum
        counts from the step that follows it at once.
        """
        node, work = queue.node, queue.saveable
        has_work = bool(queue.batches) if self._takes_sums else queue.holds_work()
        node.has_work = has_work and node.queue_affects_moves()
        if not self._takes_sums:
            work += max(queue.arriving - queue.in_step, 0.0)
        node.in_use = min(work, queue.in_step) * queue.use_factor if node.has_work else 0.0
        node.backlog = max(work - queue.in_time, 0.0) * queue.risk_factor if node.has_work else 0.0

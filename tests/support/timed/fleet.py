"""The oracle's fleet: the clock, the limits and the commands.

It decides after every request, end, tick, edge and timer, whether or not anything has changed.
"""

from collections import Counter
from fractions import Fraction

from support.timed.decision import Decision, costs
from support.timed.forecasts import Auto, Seasonal
from support.timed.inflight import InFlight
from support.timed.lag import Lag
from support.timed.options import NEVER
from support.timed.queue import Queues
from support.timed.rates import Decay, Window
from support.timed.slots import Permanent

MODELS = {model.__name__.lower(): model for model in (Permanent, Window, Decay, Seasonal, Auto)}
MODELS["inflight"] = InFlight


class TimedOracle:
    def __init__(self, options):
        self.options, self.model = options, MODELS[options.demand](options)
        self.queues, self.lag = Queues(options), Lag(options.max_lag, options.row_span > 0)
        self.now = self.started = None
        self.x, self.own, self.last_request = {}, {}, {}
        self.stays = []
        """(until, node, servers) for the servers that were just sent."""
        self.paused, self.pinned, self.drained = False, {}, set()
        self.forgone, self.had_tied_optima = {}, False
        self.requests, self.rejected = 0, Counter()
        self.moves = []
        """(time, requests so far, reason, source, target)"""
        self.close_calls = set()
        """(time, requests so far) of each decision that rounding could have changed."""
        for node in (*options.named, *options.placement):
            self.add_node(node)
        self.x |= options.placement
        for node, count in self.x.items():
            self.queues.place(node, count, None)
        self.decide()

    def add_node(self, node):
        if node not in self.x:
            self.x[node], self.own[node] = 0, self.options.node(node)
            self.model.add_node(node)

    def request(self, node, weight, time, duration=-1):
        options, model = self.options, self.model
        if self.now is None:
            self.now = self.started = time
        self.advance(time)
        if model.needs_edge_before(self.now):
            self.decide(self.close_slot())
        time = self.lag.time_of(time, self.now, self.started)
        if model.is_too_late(time, self.now, duration):
            self.rejected["late"] += 1
            return
        is_traffic = weight > 0 if options.row_span else weight >= 0
        if is_traffic:
            weight = max(weight, options.min_weight)
            self.last_request[node] = self.now
        elif weight < 0:
            weight = min(weight, -options.min_weight)
        self.add_node(node)
        self.requests += 1
        counted = model.request(node, weight, time, self.now, duration)
        self.queues.request(node, weight, counted, self.now)
        self.decide()

    def command(self, name, node=None, count=None):
        """Takes the name and the arguments of a method of `Fleet`."""
        if name in ("pause", "resume"):
            self.paused = name == "pause"
        elif name == "pin":
            self.pinned[node] = count
        elif name == "unpin":
            del self.pinned[node]
        elif name in ("drain", "undrain"):
            self.drained = self.drained | {node} if name == "drain" else self.drained - {node}
        else:
            assert name == "resize"
            self.options.servers = node
            if sum(self.options.placement.values()) > node:
                self.options.placement = {}
        for named in (*self.pinned, *self.drained):
            self.add_node(named)
        self.decide(reason="command")
        self.stays = [(until, v, min(n, self.x[v])) for until, v, n in self.stays if self.x[v]]

    def advance(self, time):
        model = self.model
        while self.now is not None:
            timer = min([*self.timeouts(), *(stay[0] for stay in self.stays), model.next_check()])
            first = min(timer, model.next_end(), model.next_edge(), self.queues.end)
            if first > time:
                self.now = max(self.now, time)
                return
            if model.next_end() == first:
                self.end_requests(first, timer == first)
                continue
            self.now, closes_slot = first, model.next_edge() == first
            if self.queues.end == first:
                self.queues.tick()
            intervals = self.close_slot() if closes_slot else 0
            self.fire_timers()
            self.decide(intervals)

    def end_requests(self, time, timer_is_due):
        """Ends come after the timers of the same time, and before its edge."""
        self.now = time
        if timer_is_due:
            self.fire_timers()
            self.decide()
        while self.model.next_end() == time:
            self.model.end_one()
            self.decide()

    def close_slot(self):
        """Returns the intervals since the last edge, or 0 while the fleet is too young to spend."""
        model, closed = self.model, self.model.slot
        model.edge(self.now, self.last_request)
        if model.slot // 16 > closed // 16:
            self.forget_idle_nodes()
        return (
            (model.slot - closed) * model.length / self.options.interval * model.has_seen_interval()
        )

    def forget_idle_nodes(self):
        model = self.model
        named = {*self.options.named, *self.options.placement, *self.pinned, *self.drained}
        named |= {node for _, node, _ in self.stays}
        for node in [v for v, x in self.x.items() if x == 0 and v not in named]:
            is_old = self.last_request.get(node, -NEVER) < self.now - model.memory
            if is_old and not (self.is_recent(node) or self.queues.holds_work(node)):
                model.forget(node)
                del self.x[node]
                self.last_request.pop(node, None)

    def fire_timers(self):
        self.stays = [stay for stay in self.stays if stay[0] > self.now]
        for node in self.x:
            if self.timeout(node) <= self.now and self.model.is_under_way(node):
                self.last_request[node] = self.now
            if self.timeout(node) == self.now and self.queues.has_work(node):
                self.last_request[node] = self.now
        if self.model.next_check() == self.now:
            self.model.check()

    def timeout(self, node):
        """When the node becomes idle, or stops holding a server by `wake = always`."""
        own = self.own[node]
        length = own.idle_after or (self.options.recent if own.wake == "always" else NEVER)
        return NEVER if self.now is None else self.last_request.get(node, self.started) + length

    def timeouts(self):
        return [time for time in map(self.timeout, self.x) if time > self.now]

    def is_quiet(self, node):
        return self.now is not None and self.timeout(node) <= self.now

    def is_recent(self, node):
        if node in self.last_request and self.last_request[node] > self.now - self.options.recent:
            return True
        return self.model.is_under_way(node)

    def expected(self, node):
        return max(self.model.demand(node), self.queues.demand(node)[0])

    def demand(self, node):
        return self.expected(node) + self.queues.demand(node)[1]

    def starved(self):
        return {
            node
            for node, x in self.x.items()
            if x == 0 < self.own[node].max and self.is_recent(node)
            if not (self.own[node].idle_after and self.is_quiet(node))
            if node not in self.pinned and node not in self.drained
        }

    def costs(self):
        rows, servers = {}, max(self.options.servers, *self.x.values(), 0)
        for node in self.x:
            own, noise = self.own[node], self.model.noise(node)
            if own.queue_counts:
                noise = max(noise * own.move_time / own.deadline, 1)
            terms = own.cost, own.capacity, own.utilization, self.factor(node)
            rows[node] = whole = costs(*terms, self.demand(node), noise, servers)
            if self.queues.demand(node)[1]:  # Beyond a first server, it counts only in part.
                share = min(1, max(30_000 / max(own.move_time, 1), 0.25))
                plain = costs(*terms, self.expected(node), noise, servers)
                mixed = [share * a + (1 - share) * b for a, b in zip(whole, plain, strict=True)]
                rows[node] = [whole[0], *mixed[1:]]
        return rows

    def factor(self, node):
        """The node's priority. Under timed demand, its work also counts in the fleet's servers."""
        own, factor = self.own[node], Fraction(str(self.own[node].priority))
        if own.cost in ("shortfall", "overflow") and self.options.demand != "permanent":
            factor *= Fraction(str(self.options.shared["capacity"])) / Fraction(str(own.capacity))
        return factor

    def move_price(self, node, are_donors_idle):
        """What a node must have forgone before it gets a server for a small shortage."""
        own, planned = self.own[node], self.own[node].capacity * self.own[node].utilization
        worth = planned * self.factor(node) if own.cost in ("shortfall", "overflow") else 0
        share = min(1, 600_000 / self.options.interval) if are_donors_idle else 1
        return max(self.options.threshold(0) * share, worth * own.move_time / self.options.interval)

    def limits(self):
        """Each node's fewest and most servers, and the nodes that are woken and that are idle."""
        servers, own, x = self.options.servers, self.own, self.x
        low = {v: own[v].min if v in self.options.nodes else 0 for v in x}
        high = {v: min(own[v].max, servers) for v in x}
        for node, count in (self.pinned | dict.fromkeys(self.drained, 0)).items():
            low[node] = high[node] = count

        standing = dict(low)
        for _, node, count in self.stays:
            low[node] = max(low[node], min(count, high[node]))
        for _, node, _ in sorted(self.stays):  # If not all fit, those that end first give way.
            while sum(low.values()) > servers and low[node] > standing[node]:
                low[node] -= 1

        wanted, woken = {}, set()
        for node in [v for v in x if v in self.last_request and high[v]]:
            wanted[node] = min(own[node].min, high[node])
            is_awake = own[node].wake == "always" and not (self.paused or self.is_quiet(node))
            if is_awake and low[node] == wanted[node] == 0:
                wanted[node] = 1
                woken.add(node)
        for node in sorted(
            wanted, key=lambda v: (-own[v].priority, x[v] < wanted[v], x[v] <= low[v], v)
        ):
            while low[node] < wanted[node] and sum(low.values()) < servers:
                low[node] += 1

        quiet = [v for v in x if own[v].idle_after and self.is_quiet(v) and not self.paused]
        idle = {node for node in quiet if high[node] > low[node]}
        return low, high | {node: low[node] for node in idle}, woken, idle

    def decide(self, intervals=0, reason="limit"):
        decision = Decision(self.x, self.costs(), self.options.servers)
        busy = {node for node in self.x if self.queues.has_work(node)}
        decision.low, decision.high, woken, idle = self.limits()
        decision.meet_limits(reason, woken, idle, busy)
        if self.publish(decision):
            decision.low, decision.high, _, _ = self.limits()
        if not self.paused:
            threshold = self.options.threshold(decision.optimum())
            if intervals:
                decision.spend_reserve()
            decision.keep_bound(threshold)
            ratios = {
                node: 2 if self.own[node].queue_counts else 4
                for node in self.x
                if self.own[node].wake == "auto"
                if (node in busy if self.own[node].queue_counts else self.is_recent(node))
            }
            decision.wake(ratios, busy)
            if intervals:
                wakes = {node for node in self.x if self.own[node].wake == "auto"}
                self.forgone = decision.end_shortages(
                    self.forgone, intervals, self.move_price, wakes
                )
            self.publish(decision)
        self.had_tied_optima |= decision.was_unclear
        if decision.was_close:
            self.close_calls.add((self.now or 0, self.requests))
        for node, count in self.x.items():
            self.queues.place(node, count, self.now)

    def publish(self, decision):
        """Record the decision's moves so far, and start their stays. True if there were any."""
        moves, decision.moves = decision.moves, []
        self.moves += [(self.now, self.requests, *move) for move in moves]
        for node in {target for _, _, target in moves} - {None}:
            if self.now is not None and (length := self.own[node].min_stay):
                self.stays.append((self.now + length, node, self.x[node]))
        return bool(moves)

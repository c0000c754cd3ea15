"""The oracle's fleet: the clock, the limits and the commands.

It decides after every request, end, tick, edge and timer, whether or not anything has changed.
"""

from collections import Counter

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
            self.close_slot()
            self.decide(spend=model.has_seen_interval())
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
            if closes_slot:
                self.close_slot()
            self.fire_timers()
            self.decide(spend=closes_slot and model.has_seen_interval())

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
        model, closed = self.model, self.model.slot
        model.edge(self.now, self.last_request)
        if model.slot // 16 == closed // 16:
            return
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

    def demand(self, node):
        return self.model.demand(node) + self.queues.demand(node)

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
            own, y, noise = self.own[node], self.demand(node), self.model.noise(node)
            if own.queue_counts:
                noise = max(noise * own.move_time / own.deadline, 1)
            rows[node] = costs(
                own.cost, own.capacity, own.utilization, own.priority, y, noise, servers
            )
        return rows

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

    def decide(self, spend=False, reason="limit"):
        decision = Decision(self.x, self.costs(), self.options.servers)
        busy = {node for node in self.x if self.queues.has_work(node)}
        decision.low, decision.high, woken, idle = self.limits()
        decision.meet_limits(reason, woken, idle, busy)
        if self.publish(decision):
            decision.low, decision.high, _, _ = self.limits()
        if not self.paused:
            threshold = self.options.threshold(decision.optimum())
            if spend:
                decision.spend_reserve()
            decision.keep_bound(threshold)
            ratios = {
                node: 2 if self.own[node].queue_counts else 4
                for node in self.x
                if self.own[node].wake == "auto"
                if (node in busy if self.own[node].queue_counts else self.is_recent(node))
            }
            decision.wake(ratios, busy)
            self.publish(decision)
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

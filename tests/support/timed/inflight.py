"""`inflight` demand: the requests that have begun, and have neither ended nor expired."""

import bisect

from support.timed.options import NEVER, round_up
from support.timed.slots import Slotted

RESIDUE = 1e-9


class InFlight(Slotted):
    def __init__(self, options):
        super().__init__(options, options.interval, 64)
        self.ends = []
        """(time, node, weight) of the requests with a duration, in the order in which they end."""
        self.open_ended = []
        """(the time from which it may expire, node, weight) of those with no duration."""
        self.slot_weights, self.weights, self.squares = [], 0.0, 0.0
        self.expired = 0.0

    def forget(self, node):
        del self.count[node]
        self.ends = [end for end in self.ends if end[1] != node]
        self.open_ended = [begun for begun in self.open_ended if begun[1] != node]

    def noise(self, node):
        return self.squares / self.weights if self.weights else 1.0

    def is_under_way(self, node):
        return self.count[node] > RESIDUE

    def is_too_late(self, time, now, duration):
        return duration >= 0 and time + max(duration, 1) <= now

    def request(self, node, weight, time, now, duration):
        self.count[node] = max(self.count[node] + weight, 0.0)
        if weight <= 0:
            return weight
        self.slot_weights.append(weight)
        if duration >= 0:
            bisect.insort(self.ends, (time + max(duration, 1), node, weight), key=lambda e: e[0])
        elif after := self.options.expire_after:
            group = round_up(after // 24, self.length)
            due = round_up((self.slot + 1) * self.length, group) + after
            self.open_ended.append((due, node, weight))
        return weight

    def next_end(self):
        return self.ends[0][0] if self.ends else NEVER

    def end_one(self):
        _, node, weight = self.ends.pop(0)
        self.count[node] = max(self.count[node] - weight, 0.0)

    def edge(self, now, last_request):
        self.slot = self.slot_of(now)
        if self.slot_weights:
            fade = 0.5 ** (1 / 64)
            self.weights = self.weights * fade + sum(self.slot_weights)
            self.squares = self.squares * fade + sum(w * w for w in self.slot_weights)
            self.slot_weights = []
        self.open_ended = [begun for begun in self.open_ended if begun[0] > self.slot * self.length]
        for node, count in self.count.items():
            may_be_left = sum(w for _, other, w in self.ends + self.open_ended if other == node)
            if self.options.expire_after and count > may_be_left + RESIDUE * max(count, 1):
                self.expired += count - may_be_left
                count = may_be_left
            self.count[node] = count if count >= RESIDUE else 0.0

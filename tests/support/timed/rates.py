"""What the rate models share, and the two simple ones: `window` and `decay`."""

import math
from collections import defaultdict

from support.timed.noise import Noise
from support.timed.options import round_up
from support.timed.slots import Slotted


class Mean:
    """Each node's mean per slot with a half-life in slots. A half-life of 0 is the last slot."""

    def __init__(self, half_life, fewest_slots=1):
        self.fade = 0.5 ** (1 / half_life) if half_life else 0.0
        self.fewest = min(fewest_slots, 1 / (1 - self.fade))
        self.sums, self.slots = defaultdict(float), 0.0

    def __getitem__(self, node):
        return self.sums[node] / max(self.slots, self.fewest)

    def add(self, arrived, seen, empty):
        """Add a slot of which the share `seen` was observed, and then some empty slots."""
        left = self.fade**empty
        for node, came in arrived.items():
            self.sums[node] = (self.sums[node] * self.fade + came) * left
        self.slots = (self.slots * self.fade + seen) * left + (1 - left) / (1 - self.fade)

    def add_late(self, node, weight, age):
        self.sums[node] += weight * self.fade ** (age - 1)

    def weight_of_open_slot(self):
        return 1 / max(self.slots * self.fade + 1, self.fewest)


class Rate(Slotted):
    """A subclass works in requests per slot. It has `estimate`, `in_slot` and the history."""

    def __init__(self, options, length, memory_slots, late_slots):
        super().__init__(options, length, memory_slots)
        self.late_slots, self.per_interval = late_slots, options.interval / length
        self.learned, self.last_arrived = Noise(self.per_interval), {}
        self.on_time, self.forecast, self.expected = {}, {}, {}
        """The open slot's own arrivals, the estimate made at its edge, and the estimate for the
        slot itself, which differs from that where the forecast looks a move time ahead."""

    def add_node(self, node):
        self.count[node] = self.on_time[node] = self.forecast[node] = self.expected[node] = 0.0

    def forget(self, node):
        for table in (self.count, self.on_time, self.forecast, self.expected):
            del table[node]
        self.learned.forget(node)
        self.last_arrived.pop(node, None)

    def noise(self, node):
        return self.learned.full[node]

    def demand(self, node):
        return max(self.forecast[node], self.in_slot(node)) * self.per_interval

    def is_too_late(self, time, now, duration):
        return self.slot - self.slot_of(time) > self.late_slots

    def request(self, node, weight, time, now, duration):
        if age := self.slot - self.slot_of(time):
            weight = min(weight, self.most(node))
            weight *= self.add_late(node, weight, age)
        else:
            self.on_time[node] += weight
        self.count[node] += weight
        return weight

    def edge(self, now, last_request):
        closed, arrived, had_forecast = self.slot, self.on_time, self.has_seen_interval()
        arrived = {node: min(came, self.most(node)) for node, came in arrived.items()}
        self.slot, self.last_arrived = self.slot_of(now), dict(arrived)
        self.count, self.on_time = dict.fromkeys(arrived, 0.0), dict.fromkeys(arrived, 0.0)
        arrived = {node: arrived[node] for node in self.due(closed)}
        seen = min(1, ((closed + 1) * self.length - self.start) / self.length)
        self.add_slot(closed, arrived, seen, self.slot - closed - 1)
        if had_forecast:
            self.learned.learn(arrived, self.expected, self.slot - closed)
        self.estimate()

    def most(self, node):
        """The most that is learned from one slot."""
        pool = self.options.servers * self.options.node(node).capacity / self.per_interval
        usual = max(self.expected[node], self.last_arrived.get(node, 0))
        return max(pool, 4 * usual) if self.has_seen_interval() else math.inf

    def due(self, closed):
        """The nodes that this edge forecasts anew."""
        return self.count


class Window(Rate):
    def __init__(self, options):
        size = min(max(options.span // options.interval, 12), 60)
        length = round_up(options.span // size, options.row_span)
        self.size = max(1, min(size, round(options.span / length)))
        super().__init__(options, length, self.size, self.size - 1)
        self.history, self.staying = defaultdict(dict), {}

    def forget(self, node):
        super().forget(node)
        self.history.pop(node, None)
        self.staying.pop(node, None)

    def add_late(self, node, weight, age):
        slots = self.history[node]
        slots[self.slot - age] = slots.get(self.slot - age, 0) + weight
        return 1

    def add_slot(self, slot, arrived, seen, empty):
        for node, came in arrived.items():
            self.history[node][slot] = came

    def slots_seen(self, before):
        seen = (before * self.length - self.start) / self.length
        return min(max(seen, self.per_interval, 1), self.size)

    def estimate(self):
        for node in self.count:
            last = [self.history[node].get(self.slot - age, 0) for age in range(1, self.size + 1)]
            self.forecast[node] = self.expected[node] = sum(last) / self.slots_seen(self.slot)
            self.staying[node] = sum(last[:-1])

    def in_slot(self, node):
        total = self.staying.get(node, 0) + self.count[node]
        return total and total / self.slots_seen(self.slot + 1)


class Decay(Rate):
    def __init__(self, options):
        length = round_up(min(options.interval, options.span // 4), options.row_span)
        half_life = options.span / length
        super().__init__(options, length, int(30 * half_life), int(10 * half_life))
        self.mean, self.staying = Mean(half_life, max(self.per_interval, 1)), {}

    def forget(self, node):
        super().forget(node)
        self.mean.sums.pop(node, None)
        self.staying.pop(node, None)

    def add_late(self, node, weight, age):
        self.mean.add_late(node, weight, age)
        return self.mean.fade**age

    def add_slot(self, slot, arrived, seen, empty):
        self.mean.add(arrived, seen, empty)

    def estimate(self):
        for node in self.count:
            self.forecast[node] = self.expected[node] = self.mean[node]
            self.staying[node] = self.mean.sums[node] * self.mean.fade

    def in_slot(self, node):
        return (self.staying.get(node, 0) + self.count[node]) * self.mean.weight_of_open_slot()

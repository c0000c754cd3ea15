"""The models with profiles: `seasonal` and `auto`."""

from collections import Counter, defaultdict

from support.timed.jumps import Jump
from support.timed.options import DAY, MINUTE, NEVER, SECOND, WEEK, round_up
from support.timed.profile import Profile
from support.timed.rates import Mean, Rate


def can_divide(options, slots):
    length = options.interval / slots
    is_whole = length % (options.row_span or SECOND) == 0
    return is_whole and length >= 2 * MINUTE and options.shared["capacity"] / slots >= 20


class Seasonal(Rate):
    def __init__(self, options, period=None, memory=None, half_life=4):
        period, length = period or options.span, round_up(options.interval, options.row_span)
        if options.demand == "auto" and length == options.interval:
            length //= next(n for n in range(6, 0, -1) if n == 1 or can_divide(options, n))
        super().__init__(options, length, max((memory or 4 * period) // length, 256), 256)
        self.profile = Profile(period, length, options.timezone)
        self.short, self.profile_error = (
            Mean(half_life, max(self.per_interval, 1)) for _ in range(2)
        )
        self.means = [self.short]
        self.step = {}
        """The weight of the open slot in each node's forecast."""

    def forget(self, node):
        super().forget(node)
        self.profile.forget(node)
        self.step.pop(node, None)
        for mean in (*self.means, self.profile_error):
            mean.sums.pop(node, None)

    def add_late(self, node, weight, age):
        self.profile.add_late(node, weight, self.slot - age)
        for mean in (*self.means, self.profile_error):
            mean.add_late(node, weight, age)
        return self.short.fade**age

    def add_slot(self, slot, arrived, seen, empty):
        errors = {node: came - self.profile.at(node, slot, came) for node, came in arrived.items()}
        self.profile_error.add(errors, seen, empty)
        for mean in self.means:
            mean.add(arrived, seen, empty)
        self.profile.add(slot, self.count | arrived, seen, empty, self.learned.usual)

    def corrected(self, node, lead, otherwise):
        """The profile plus by how much it has lately been off."""
        if not self.profile.covers(self.slot, lead):
            return self.short[node]
        usual = self.profile.ahead(node, self.slot, lead, otherwise)
        return max(usual + self.profile_error[node], 0)

    def estimate(self):
        for node in self.count:
            lead = self.options.node(node).move_time
            self.expected[node] = self.corrected(node, 0, self.short[node])
            self.forecast[node] = self.corrected(node, lead, self.short[node])

    def in_slot(self, node):
        step = self.short.weight_of_open_slot()
        return self.forecast[node] * (1 - step) + self.count[node] * step


class Auto(Seasonal):
    def __init__(self, options):
        super().__init__(options, period=DAY, memory=15 * DAY, half_life=1)
        self.means = [Mean(life, max(self.per_interval, 1)) for life in (0, 4, 16, 64, 256)]
        self.means.insert(1, self.short)
        self.weekly = Profile(WEEK, self.length, options.timezone)
        self.errors = defaultdict(lambda: [0.0] * 9)
        self.pending = []
        """(slot, each node's nine forecasts for it), until that slot has closed."""
        self.jumps, self.jumped = {}, {}
        self.period = round_up(max(30 * SECOND, self.length // 60), options.row_span)
        self.check_at = NEVER
        self.resting, self.latest = {}, {}
        """The slot since which each node rests, and each node's last nine forecasts."""
        self.rest_slots = max(10 * MINUTE // self.length, 1)
        self.overrides = Counter()
        """How often each rule overrode the blend, so that tests can show that all were used."""

    def add_node(self, node):
        super().add_node(node)
        self.jumps[node] = Jump(0, self.learned.of_slot(node))

    def forget(self, node):
        super().forget(node)
        self.weekly.forget(node)
        for table in (self.errors, self.jumps, self.resting, *(made for _, made in self.pending)):
            table.pop(node, None)

    def add_late(self, node, weight, age):
        self.weekly.add_late(node, weight, self.slot - age)
        return super().add_late(node, weight, age)

    def request(self, node, weight, time, now, duration):
        self.wake(node, self.slot)
        counted = super().request(node, weight, time, now, duration)
        is_long = self.length >= 4 * self.period
        if is_long and self.counted(node) > self.jumps[node].measure_above:
            opened = self.slot * self.length + self.options.closing_delay
            self.check_at = opened + round_up(now - opened + 1, self.period)
        return counted

    def counted(self, node):
        """The open slot's own requests, or the share of late ones if that is more."""
        return max(self.on_time[node], self.count[node] - self.on_time[node])

    def due(self, closed):
        if self.slot // self.rest_slots > closed // self.rest_slots:
            for node in list(self.resting):
                self.wake(node, closed)
        return [node for node in self.count if node not in self.resting]

    def wake(self, node, slot):
        if slots := slot - self.resting.pop(node, slot):
            for mean in (*self.means, self.profile_error):
                mean.sums[node] *= mean.fade**slots
            pairs = zip(self.errors[node], self.latest[node], strict=True)
            self.errors[node] = [e * 0.5 ** (slots / 128) + slots * f * f for e, f in pairs]
            for _, made in self.pending:
                made[node] = self.latest[node]
            self.learned.learn_silence(node, self.expected[node], slots)

    def edge(self, now, last_request):
        closed = self.slot
        super().edge(now, last_request)
        if self.rest_slots == 1 or self.slot // self.rest_slots == closed // self.rest_slots:
            return
        silent_since = (self.slot - 16) * self.length + self.options.closing_delay
        for node in self.count:
            leads = [self.options.node(node).move_time + ahead * MINUTE for ahead in (10, 20)]
            profiles = self.profile, self.weekly
            soon = [each.ahead(node, self.slot, lead, 0) for each in profiles for lead in leads]
            is_negligible = max(self.forecast[node], *soon) < self.learned.usual[node] / 4
            if is_negligible and last_request.get(node, -NEVER) < silent_since:
                self.resting[node] = self.slot
                self.overrides["rest"] += 1

    def next_check(self):
        return self.check_at

    def check(self):
        for node, jump in self.jumps.items():
            jump.check(self.counted(node), self.period / self.length)
            self.overrides["measured rate"] += jump.rate > 0
        is_measuring = any(jump.counts for jump in self.jumps.values())
        self.check_at = self.check_at + self.period if is_measuring else NEVER

    def add_slot(self, slot, arrived, seen, empty):
        self.jumped = {v: 0 if empty else self.jumps[v].level(n) for v, n in arrived.items()}
        super().add_slot(slot, arrived, seen, empty)
        everyone = self.count | arrived
        daily = {node: self.profile.at(node, slot, came) for node, came in everyone.items()}
        self.weekly.add(slot, everyone, seen, empty, self.learned.usual, daily)
        for node in arrived:
            self.errors[node] = [error * 0.5 ** (1 / 128) for error in self.errors[node]]
        while self.pending and self.pending[0][0] < self.slot:
            due, made = self.pending.pop(0)
            for node in arrived:
                came = arrived[node] if due == slot else 0
                for row, forecast in enumerate(made.get(node, [0] * 9)):
                    self.errors[node][row] += (forecast - came) ** 2

    def nine_means(self, node, lead):
        recent = [mean[node] for mean in self.means]
        daily = self.profile.ahead(node, self.slot, lead, recent[-1])
        weekly = self.weekly.ahead(node, self.slot, lead, daily)
        return [*recent, daily, weekly, self.corrected(node, lead, recent[-1])]

    def weights(self, node):
        def shares(errors):
            total = sum(errors) + 1e-100
            return [error / total for error in errors]

        fleet = [sum(self.errors[other][row] for other in self.jumped) for row in range(9)]
        pairs = zip(shares(self.errors[node]), shares(fleet), strict=True)
        return shares([(own + shared / 3 + 1e-9) ** -6 for own, shared in pairs])

    def estimate(self):
        lead = self.options.shared.get("move_time", 0)
        due = self.slot + lead // self.length
        latest = {node: self.nine_means(node, lead) for node in self.jumped}
        self.latest |= latest
        if not self.pending or due > self.pending[-1][0] + lead // self.length // 8:
            self.pending.append((due, latest))
        self.check_at = NEVER
        for node in latest:
            self.estimate_node(node, self.options.node(node).move_time)

    def estimate_node(self, node, lead):
        weights, jumped = self.weights(node), self.jumped[node]

        def blend(values):
            return sum(weight * value for weight, value in zip(weights, values, strict=True))

        self.expected[node] = max(blend(self.nine_means(node, 0)), jumped)
        self.jumps[node] = Jump(self.expected[node], self.learned.of_slot(node))
        blended, noise = blend(self.nine_means(node, lead)), self.learned.usual[node]
        daily = self.profile.limits(node, self.slot, lead, noise, to_peak=True)
        weekly = self.weekly.limits(node, self.slot, lead, noise, to_peak=False)
        least, most = max(daily[0], weekly[0]), min(daily[1], weekly[1])
        self.forecast[node] = max(min(blended, most), least, jumped)
        self.overrides.update(jump=+(jumped > blended), rise=+(least > blended))
        self.overrides.update(drop=+(most < blended))

        steps = [mean.weight_of_open_slot() for mean in self.means]
        step = blend([*steps, 0, 0, self.short.weight_of_open_slot()])
        self.step[node] = 0 if self.options.row_span == self.length else step

    def in_slot(self, node):
        count, step = self.counted(node), self.step.get(node, 1)
        return max(self.forecast[node] * (1 - step) + count * step, self.jumps[node].level(count))

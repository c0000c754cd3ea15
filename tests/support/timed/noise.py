"""The noise φ that each node learns from the errors of its forecast."""

import math

NOTHING = 1e-100


def upper_limit(expected, noise, deviations):
    """The n above `expected` at which (n − expected)² = deviations² · noise · (n + expected)/2."""
    half = deviations**2 * noise / 2
    return expected + (half + math.sqrt(half * half + 8 * half * expected)) / 2


def differ(a, b, noise, deviations=4):
    return (a - b) ** 2 > deviations**2 * noise * (a + b) / 2


class FadingRatio:
    """For each node, the fading sum of squared errors over the fading sum of levels."""

    def __init__(self, factor=1):
        self.errors, self.levels, self.ratios = {}, {}, {}
        self.factor, self.of_fleet = factor, 1.0

    def __getitem__(self, node):
        return self.ratios.get(node, self.of_fleet)

    def fade(self, by, nodes):
        for node in self.levels.keys() & nodes:
            self.errors[node] *= by
            self.levels[node] *= by

    def add(self, node, error, level):
        self.errors[node] = self.errors.get(node, 0) + error
        self.levels[node] = self.levels.get(node, 0) + level

    def update(self, nodes):
        if (total := sum(self.levels[node] for node in nodes)) > NOTHING:
            self.of_fleet = max(1, sum(self.errors[node] for node in nodes) / total * self.factor)
        for node in nodes:
            error, level = self.errors[node], self.levels[node]
            ratio = max(1, error / level * self.factor) if level > NOTHING else self.of_fleet
            self.ratios[node] = ratio

    def forget(self, node):
        for table in (self.errors, self.levels, self.ratios):
            table.pop(node, None)


class Noise:
    def __init__(self, slots_per_interval):
        self.half_life = 16 * max(slots_per_interval, 1)
        self.full = FadingRatio(min(slots_per_interval, 1))
        self.usual = FadingRatio()
        """The noise with spikes limited, by which the profiles find outliers."""

    def of_slot(self, node):
        return self.full[node] / self.full.factor

    def learn(self, arrived, expected, slots):
        for ratio in (self.full, self.usual):
            ratio.fade(0.5 ** (slots / self.half_life), arrived)
        has_history = any(self.usual.levels.get(node) for node in arrived)
        for node, came in arrived.items():
            error, level = (came - expected[node]) ** 2, (came + expected[node]) / 2
            self.full.add(node, error, level)
            if has_history and error > 9 * self.usual[node] * level:
                if (earlier := self.usual.levels.get(node, 0)) > NOTHING:
                    level = min(level, earlier / 8)
                error = 9 * self.usual[node] * level
            self.usual.add(node, error, level)
        self.full.update(arrived)
        self.usual.update(arrived)

    def learn_silence(self, node, expected, slots):
        for ratio in (self.full, self.usual):
            ratio.fade(0.5 ** (slots / self.half_life), [node])
            ratio.add(node, slots * expected**2, slots * expected / 2)

    def forget(self, node):
        self.full.forget(node)
        self.usual.forget(node)

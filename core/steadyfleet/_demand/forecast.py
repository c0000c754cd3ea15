"""`decay`, `seasonal` and `auto`: demand as a forecast of the next interval."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet._demand.means import Profile, Recent
from steadyfleet._demand.slots import Rate
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.units import DAY, WEEK
from steadyfleet._snapshot import Names

_LONG = 256
_HALF_LIVES = (1, 4, 16, 64, _LONG)
_ERROR_MEMORY = 1 - 1 / 200
"""`auto` weighs its means by their errors over about the last 200 intervals."""
_FIT_STEPS = 4
_OPEN_BETS = 8
"""The most forecasts that wait to be judged. With a long move time, some slots get none."""


class _Fading(Rate):
    """A model that keeps fading means."""

    STATE: ClassVar[Names] = ("recent",)

    def __init__(
        self, rule: Rule, width: int, half_lives: Sequence[float], memory: int, patience: int
    ) -> None:
        super().__init__(rule, width, memory, patience)
        self.recent = Recent(half_lives, least=self.scale)
        self.step = self.scale * float(self.recent.steps()[0])

    def keep(self, nodes: Ints) -> None:
        self.recent.keep(len(self.count), nodes)
        super().keep(nodes)

    def _absorb(self, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        return self.recent.absorb(len(self.count), nodes, weights, ages)

    def _close(self, slot: int, arrived: Floats, watched: float) -> None:
        self.recent.close(arrived, watched, self.slot - slot - 1)

    def _expect(self, per_slot: Floats, step: float) -> None:
        """Forecast this much, and let each request beyond it add `step`."""
        self.floor = per_slot * self.scale
        self.base = self.floor * (1 - step)
        self.step = step * self.scale


class Decay(_Fading):
    """The recent rate, with a half-life."""

    def __init__(self, rule: Rule) -> None:
        width = min(rule.interval_ms, rule.span_ms // 4)
        half_life = rule.span_ms / width
        super().__init__(rule, width, [half_life], int(30 * half_life), int(10 * half_life))

    def _estimate(self, lead: int, leads: Mapping[int, int]) -> None:
        self._expect(self.recent.means()[0], float(self.recent.steps()[0]))
        self.base = self.recent.sums[0] * (self.recent.fade[0] * self.step)


class _Profiled(_Fading):
    """A model that also keeps a profile, and the surprise: by how much that has lately been off."""

    STATE: ClassVar[Names] = ("profile", "surprise")

    def __init__(self, rule: Rule, half_lives: Sequence[float], period: int, memory: int) -> None:
        width = rule.interval_ms
        super().__init__(rule, width, half_lives, max(memory // width, _LONG), patience=_LONG)
        self.profile = Profile(period, width, rule.zone)
        self.surprise = Recent(half_lives[:1])

    def keep(self, nodes: Ints) -> None:
        self.profile.keep(nodes)
        self.surprise.keep(len(self.count), nodes)
        super().keep(nodes)

    def _absorb(self, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        self.profile.absorb(len(self.count), nodes, weights, self.slot - ages)
        self.surprise.absorb(len(self.count), nodes, weights, ages)
        return super()._absorb(nodes, weights, ages)

    def _close(self, slot: int, arrived: Floats, watched: float) -> None:
        empty = self.slot - slot - 1
        self.surprise.close(arrived - self.profile.expect(slot, 0, arrived), watched, empty)
        self.profile.close(slot, arrived, watched, empty)
        super()._close(slot, arrived, watched)

    def _corrected(self, lead: int, otherwise: Floats) -> Floats:
        """The profile plus the surprise, or `otherwise` where the profile has no history yet."""
        usual = self.profile.expect(self.slot, lead, otherwise)
        return usual if usual is otherwise else np.maximum(usual + self.surprise.means()[0], 0)


class Seasonal(_Profiled):
    """What this time of the period brought before, corrected by recent traffic."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule, [4], rule.span_ms, memory=4 * rule.span_ms)

    def _estimate(self, lead: int, leads: Mapping[int, int]) -> None:
        recent = self.recent.means()[0]
        forecast = _ahead(lambda lead: self._corrected(lead, recent), lead, leads)
        self._expect(forecast, float(self.recent.steps()[0]))


class Auto(_Profiled):
    """A blend of five half-lives, the daily and weekly profiles, and the corrected daily one.

    The weights are shared by all nodes, are never negative, add up to 1, and follow whichever blend
    has lately had the least squared error.
    """

    STATE: ClassVar[Names] = ("weekly", "weights", "errors", "bets", "due")

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule, _HALF_LIVES, DAY, memory=15 * DAY)
        self.weekly = Profile(WEEK, self.width, rule.zone)
        size = len(_HALF_LIVES) + 3
        self.weights: Floats = np.full(size, 1 / size)
        self.errors: Floats = np.zeros((size, size))
        """Σ error · error for each pair of means, fading."""
        self.bets: list[Floats] = []
        """What each mean foretold for each of the slots `due`."""
        self.due: list[int] = []

    def keep(self, nodes: Ints) -> None:
        self.weekly.keep(nodes)
        self.bets = [padded(bet, len(self.count)).take(nodes, axis=1) for bet in self.bets]
        super().keep(nodes)

    def _absorb(self, nodes: Ints, weights: Floats, ages: Ints) -> Floats:
        self.weekly.absorb(len(self.count), nodes, weights, self.slot - ages)
        return super()._absorb(nodes, weights, ages)

    def _close(self, slot: int, arrived: Floats, watched: float) -> None:
        super()._close(slot, arrived, watched)
        self.weekly.close(slot, arrived, watched, self.slot - slot - 1)
        # A silence fades the errors as one slot does: it says little about which mean is best.
        self.errors = self.errors * _ERROR_MEMORY
        while self.due and self.due[0] < self.slot:
            came = arrived if self.due.pop(0) == slot else 0
            missed = padded(self.bets.pop(0), len(arrived)) - came
            # Plain einsum, since BLAS rounds differently from one processor to the next.
            self.errors += np.einsum("in,jn->ij", missed, missed)
        self.weights = _refit(self.errors, self.weights)

    def _estimate(self, lead: int, leads: Mapping[int, int]) -> None:
        recent = self.recent.means()

        def means(lead: int) -> Floats:
            # A profile with no history yet stands on the next shorter one.
            daily = self.profile.expect(self.slot, lead, otherwise=recent[-1])
            weekly = self.weekly.expect(self.slot, lead, otherwise=daily)
            return np.concatenate((recent, [daily, weekly, self._corrected(lead, recent[0])]))

        foretold = means(lead)
        # The means are judged at the distance at which they are used.
        lag = round(lead / self.width)
        if not self.due or self.slot + lag > self.due[-1] + lag // _OPEN_BETS:
            self.bets.append(foretold)
            self.due.append(self.slot + lag)
        if leads:
            foretold = _ahead(means, lead, leads)
        steps = self.recent.steps()
        step = (self.weights[: len(steps)] * steps).sum() + self.weights[-1] * steps[0]
        self._expect((self.weights[:, None] * foretold).sum(axis=0), float(step))


def _ahead(forecast: Callable[[int], Floats], lead: int, leads: Mapping[int, int]) -> Floats:
    """Each node's forecast for the time when a server sent now would start to serve there."""
    result = forecast(lead).copy()
    for own in set(leads.values()):
        nodes = [node for node, time in leads.items() if time == own]
        result[..., nodes] = forecast(own)[..., nodes]
    return result


def _refit(errors: Floats, start: Floats) -> Floats:
    """Lower wᵀ·errors·w by shifting weight from the worst mean in use to the best, a few times.

    The errors change little from one slot to the next, so a few steps keep up with the optimum.
    """
    weights, products = start.tolist(), errors.tolist()
    slopes = (errors * start).sum(axis=1).tolist()
    for _ in range(_FIT_STEPS):
        best = slopes.index(min(slopes))
        worst = max((i for i, weight in enumerate(weights) if weight > 0), key=slopes.__getitem__)
        up, down = products[best], products[worst]
        curve = up[best] + down[worst] - 2 * up[worst]
        if slopes[worst] <= slopes[best] or curve <= 1e-12 * up[best]:
            break
        shift = min(weights[worst], (slopes[worst] - slopes[best]) / curve)
        weights[best] += shift
        weights[worst] -= shift
        slopes = [s + shift * (a - b) for s, a, b in zip(slopes, up, down, strict=True)]
    return np.array(weights)

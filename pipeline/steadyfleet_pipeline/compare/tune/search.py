"""Which settings are tried, and which of them is picked."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeVar

from steadyfleet import Settings
from steadyfleet._settings.settings import rule_of
from steadyfleet._settings.units import DAY, WEEK, show_duration
from steadyfleet_pipeline.compare.tune.trials import Candidate, Outcome, Part

T = TypeVar("T")
Evaluate = Callable[[Sequence[Candidate]], list[Outcome]]

_BETAS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 8, 32)
"""As multiples of the default."""
_ALPHAS = ("1", "1.02", "1.1")
_MOST_WIDENINGS = 12
_MOST_RESIZINGS = 4


@dataclass(frozen=True, slots=True)
class Goal:
    """The user's limits."""

    moves_per_ms: Fraction | None = None
    unserved: float | None = None
    node_unserved: float | None = None

    @property
    def sizes_pool(self) -> bool:
        return self.unserved is not None or self.node_unserved is not None

    def affords(self, outcome: Outcome, part: Part) -> bool:
        return self.moves_per_ms is None or outcome.score.moves <= self.moves_per_ms * part.length

    def shortfall(self, outcome: Outcome) -> float:
        """By how much the limits on unserved requests are missed."""
        shares = (outcome.score.unserved, self.unserved), (outcome.worst_share, self.node_unserved)
        return sum(max(0.0, share - most - 1e-12) for share, most in shares if most is not None)

    def met(self, outcome: Outcome, part: Part) -> bool:
        return self.affords(outcome, part) and not self.shortfall(outcome)

    def pick(self, tried: Mapping[T, Outcome], part: Part) -> T:
        """The best that meets the limits, or else the nearest to them. The first wins a tie."""
        scores = {key: each.score for key, each in tried.items() if self.met(each, part)}
        if not scores:
            return self.strongest(tried, part)
        least = min(score.unserved for score in scores.values())
        # With no budget, moves are worth making until they buy next to nothing.
        slack = max(0.001, 0.03 * least) if self.moves_per_ms is None else 0.0
        near = (key for key, score in scores.items() if score.unserved <= least + slack)
        return min(near, key=lambda key: scores[key].moves)

    def strongest(self, tried: Mapping[T, Outcome], part: Part) -> T:
        """The one that serves most within the budget, or that is least over it."""

        def rank(key: T) -> tuple[float, ...]:
            outcome = tried[key]
            over = 0 if self.affords(outcome, part) else outcome.score.moves
            return over, self.shortfall(outcome), outcome.score.unserved, outcome.score.moves

        return min(tried, key=rank)


def frontier(tried: Mapping[T, Outcome]) -> list[T]:
    """Those that no other beats on both moves and unserved, from the fewest moves up."""
    kept, least = [], math.inf
    for key in sorted(tried, key=lambda key: (tried[key].score.moves, tried[key].score.unserved)):
        if tried[key].score.unserved < least:
            kept.append(key)
            least = tried[key].score.unserved
    return kept


def rival_settings(interval: int, length: int) -> dict[str, list[str]]:
    """Each rival with a range of its main setting, the default first, for a recording this long."""
    spans = [show_duration(interval * n) for n in (4, 16, 64, 256) if 2 * interval * n <= length]
    windows = [show_duration(interval // 4), *spans]
    return {
        "kpa": ["kpa", *(f"kpa:{window}" for window in windows)],
        "hpa": ["hpa", *(f"hpa:{window}" for window in windows)],
        "periodic": ["periodic", *(f"periodic:{span}" for span in spans)],
        "dead-band": ["dead-band", *(f"dead-band:{b}" for b in (0.02, 0.05, 0.2, 0.4, 0.8))],
    }


class Search:
    """Searches one setting at a time: the demand model, then β, then α."""

    def __init__(
        self, base: Settings, fixed: Collection[str], goal: Goal, part: Part, evaluate: Evaluate
    ) -> None:
        self._base, self._fixed, self._goal, self._part = base, fixed, goal, part
        self._evaluate = evaluate
        self._tried: dict[Candidate, Outcome] = {}
        given = (base.demand, base.alpha, base.beta)
        self.given = Candidate(base.servers, *(None if v is None else str(v) for v in given))

    def at(self, servers: int) -> dict[Candidate, Outcome]:
        """What has been tried for a pool of this size."""
        return {each: outcome for each, outcome in self._tried.items() if each.servers == servers}

    def settings(self, servers: int) -> Candidate:
        """The best settings for a pool of this size."""
        goal, part, given = self._goal, self._part, replace(self.given, servers=servers)
        models = self._try([given, *(replace(given, demand=model) for model in self._models())])
        # The model that serves most, and the best of those that are calmer.
        for start in frontier(models)[-2:]:
            self._vary_beta(start)
        best = goal.pick(self.at(servers), part)
        if "alpha" not in self._fixed:
            # Below 1, β would break the paper's condition (1) with these values of α.
            betas = [best.beta] if rule_of(best.applied_to(self._base)).beta >= 1 else []
            betas += [] if "beta" in self._fixed else [self._beta(best, 1 / 4)]
            self._try(replace(best, alpha=alpha, beta=beta) for alpha in _ALPHAS for beta in betas)
        return goal.pick(self.at(servers), part)

    def pool(self, least: int, most: int) -> Candidate:
        """The smallest pool that meets the goal, with its settings. Failing that, the nearest."""
        searched: list[int] = []
        best = replace(self.given, servers=min(max(self.given.servers, least), most))
        for _ in range(_MOST_RESIZINGS):
            # Better settings may do with fewer servers, and a budget may call for more.
            servers = self._smallest(best, least, most)
            if servers in searched:
                break
            searched.append(servers)
            self.settings(servers)
            best = self._goal.strongest(self.at(servers), self._part)
        enough = [c.servers for c, each in self._tried.items() if self._goal.met(each, self._part)]
        return self._goal.pick(self.at(min(enough, default=max(searched))), self._part)

    def _try(self, candidates: Iterable[Candidate]) -> dict[Candidate, Outcome]:
        # Two candidates are one if they differ only in spelling a default out.
        known = {self._key(each): each for each in self._tried}
        wanted = list(dict.fromkeys(known.setdefault(self._key(c), c) for c in candidates))
        self._tried.update(zip(wanted, self._evaluate(wanted), strict=True))
        return {each: self._tried[each] for each in wanted}

    def _key(self, candidate: Candidate) -> tuple[object, ...]:
        rule = rule_of(candidate.applied_to(self._base))
        return rule.servers, rule.demand, rule.span_ms, rule.alpha, rule.beta

    def _models(self) -> list[str]:
        if "demand" in self._fixed:
            return []
        interval, length = rule_of(self._base).interval_ms, self._part.end - self._part.origin
        spans = [("decay", n * interval) for n in (1, 4, 16, 64)]
        spans += [("window", 4 * interval)]
        spans += [("seasonal", period) for period in (DAY, WEEK) if period >= 2 * interval]
        return ["auto", *(f"{name}:{show_duration(ms)}" for name, ms in spans if 2 * ms <= length)]

    def _beta(self, candidate: Candidate, factor: float) -> str:
        beta = max(1.0, float(rule_of(candidate.applied_to(self._base)).beta)) * factor
        return f"{float(f'{max(1.0, beta):.3g}'):.15g}"

    def _vary_beta(self, start: Candidate) -> None:
        if "beta" in self._fixed:
            return
        goal, part = self._goal, self._part
        default = replace(start, beta=None)
        tried = self._try(replace(start, beta=self._beta(default, f)) for f in _BETAS)
        if goal.moves_per_ms is None:
            return
        for _ in range(_MOST_WIDENINGS):
            if goal.affords(tried[widest := list(tried)[-1]], part):
                break
            tried |= self._try([replace(start, beta=self._beta(widest, 8))])
        # Close in on the β at which the budget is just kept.
        over = [each for each in tried if not goal.affords(tried[each], part)]
        if over and over[-1] != list(tried)[-1]:
            low, high = over[-1], list(tried)[list(tried).index(over[-1]) + 1]
            ratio = float(self._beta(high, 1)) / float(self._beta(low, 1))
            self._try(replace(start, beta=self._beta(low, ratio ** (n / 4))) for n in (1, 2, 3))

    def _smallest(self, candidate: Candidate, least: int, most: int) -> int:
        """The fewest servers with which these settings leave little enough unserved."""
        short, enough = least - 1, most + 1
        sizes = [candidate.servers, max(least, candidate.servers - 1)]
        while sizes:
            tried = self._try(replace(candidate, servers=size) for size in sizes)
            met = {each.servers: not self._goal.shortfall(tried[each]) for each in tried}
            enough = min([enough, *(size for size in met if met[size])])
            short = max([short, *(size for size in met if not met[size] and size < enough)])
            if enough > most:
                sizes = [min(most, 2 * short), min(most, 4 * short)]
            else:
                sizes = [short + math.ceil((enough - short) * n / 3) for n in (1, 2)]
            sizes = [size for size in sizes if short < size < enough]
        return min(enough, most)

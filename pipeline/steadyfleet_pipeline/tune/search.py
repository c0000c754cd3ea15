"""The search for the best settings with a pool of one size."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from steadyfleet import Settings, SettingsError
from steadyfleet.internal import DAY, WEEK, Rule, rule_of, show_duration, show_number
from steadyfleet_pipeline.tune.candidate import Candidate
from steadyfleet_pipeline.tune.limits import TuningLimits, frontier
from steadyfleet_pipeline.tune.trials import RecordingPart, TrialResult

Evaluate = Callable[[Sequence[Candidate]], Sequence[TrialResult | None]]
"""None stands for a trial that was given up, since an earlier one is at least as good."""

_BETAS = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16, 64)
"""As multiples of the default."""
_ALPHAS = ("1", "1.02", "1.1")
_UTILIZATIONS = {"shortfall": ("1", "0.85", "0.7", "0.5"), "overflow": ("1", "0.7", "0.5")}
_MOST_WIDENINGS = 12


class SettingsSearch:
    """Varies one setting at a time: waking, the demand model, the cost and utilization, β, α.

    `standing` is the `Candidate.standing` that keeps a server at each node, which takes
    `one_each` units. It is tried as one more way of waking, in pools that are larger than that.
    """

    def __init__(
        self,
        base: Settings,
        fixed: Collection[str],
        limits: TuningLimits,
        part: RecordingPart,
        evaluate: Evaluate,
        standing: tuple[str, ...] = (),
        one_each: int = 0,
    ) -> None:
        self._base, self._fixed, self.limits, self.part = base, fixed, limits, part
        self._evaluate, self._standing, self.one_each = evaluate, standing, one_each
        self.tried: dict[Candidate, TrialResult] = {}
        self._given_up: set[Candidate] = set()
        self._known: dict[tuple[object, ...], Candidate] = {}
        self.given = Candidate.of(base)

    def at(self, servers: int) -> dict[Candidate, TrialResult]:
        """What has been tried for a pool of this size."""
        return {each: outcome for each, outcome in self.tried.items() if each.servers == servers}

    def settings(self, servers: int, models: bool = True) -> Candidate:
        """The best settings for a pool of this size. `models` also varies the demand model."""
        self.run([replace(self.given, servers=servers)])
        self.run(self.wake_variants(self._best_without_budget(servers)))
        if models:
            start = self._best_without_budget(servers)
            self.run(replace(start, demand=model) for model in self._models())
        self.run(self._costs(self._best_without_budget(servers)))

        start, tried = self._best_without_budget(servers), self.at(servers)
        self._vary_beta(start)
        if self.limits.moves_per_ms is not None:
            # Within a budget, settings that move less anyway may do better with a smaller β.
            fewer = [c for c in frontier(tried) if tried[c].score.moves < tried[start].score.moves]
            self._vary_beta(fewer[-1] if fewer else start)
        best = self._best(servers)
        self.run(self.wake_variants(best))
        if self._best(servers) != best and self.limits.moves_per_ms is not None:
            # Waking does not wait for β, so another way of waking needs another β for the budget.
            self._vary_beta(self._best(servers))
        self.run(self._alphas(self._best(servers)))
        return self.limits.pick(self.at(servers), self.part)

    def run(self, candidates: Iterable[Candidate]) -> dict[Candidate, TrialResult]:
        """Try the candidates, except those that contradict the user's other settings."""
        wanted: dict[Candidate, None] = {}
        for candidate in candidates:
            try:
                wanted[self._known.setdefault(self._key(candidate), candidate)] = None
            except SettingsError:
                continue
        new = [each for each in wanted if each not in self.tried and each not in self._given_up]
        for each, outcome in zip(new, self._evaluate(new), strict=True):
            if outcome is None:
                self._given_up.add(each)
            else:
                self.tried[each] = outcome
        return {each: self.tried[each] for each in wanted if each in self.tried}

    def known(self, candidate: Candidate) -> Candidate:
        """The equal candidate that was tried, which may give a default as an explicit value."""
        return self._known.get(self._key(candidate), candidate)

    def wake_variants(self, start: Candidate) -> list[Candidate]:
        """`start` with each way of giving a quiet node a server."""
        if "wake" in self._fixed:
            return []
        ways = [replace(start, wake=wake, standing=()) for wake in ("auto", "always", "never")]
        if self._standing and start.servers > self.one_each:
            ways.append(replace(start, wake=self.given.wake, standing=self._standing))
        return ways

    def with_fixed_beta(self, candidate: Candidate) -> Candidate:
        """The same settings with β written out, so that it does not change with the pool's size."""
        return replace(candidate, beta=candidate.beta or show_number(self._rule(candidate).beta))

    def _best_without_budget(self, servers: int) -> Candidate:
        """The best so far if moves had no budget. β is fitted to the budget afterwards."""
        return self._choose(replace(self.limits, moves_per_ms=None), self.at(servers))

    def _best(self, servers: int) -> Candidate:
        return self._choose(self.limits, self.at(servers))

    def _choose(self, limits: TuningLimits, tried: Mapping[Candidate, TrialResult]) -> Candidate:
        if not limits.sizes_pool:
            return limits.pick(tried, self.part)
        # Settings that are far under the limits may also meet them with fewer servers. A lead of
        # under 3% is probably chance, so the settings nearer the defaults, tried first, are kept.
        best = limits.ranked(tried, self.part)[0]
        near = (
            each
            for each in tried
            if limits.limit_ratio(tried[each]) <= 1.03 * limits.limit_ratio(tried[best])
        )
        return next((each for each in near if limits.within_budget(tried[each], self.part)), best)

    def _rule(self, candidate: Candidate) -> Rule:
        return rule_of(candidate.applied_to(self._base))

    def _key(self, candidate: Candidate) -> tuple[object, ...]:
        rule = self._rule(candidate)
        bound = rule.servers, rule.alpha, show_number(rule.beta)
        costs = rule.cost, rule.utilization
        return *bound, *costs, rule.demand, rule.span_ms, rule.default.wake, candidate.standing

    def _models(self) -> list[str]:
        if "demand" in self._fixed:
            return []
        interval, length = rule_of(self._base).interval_ms, self.part.end - self.part.origin
        spans = [("decay", n * interval) for n in (1, 4, 16, 64)]
        spans += [("window", 4 * interval)]
        spans += [("seasonal", period) for period in (DAY, WEEK) if period >= 2 * interval]
        return ["auto", *(f"{name}:{show_duration(ms)}" for name, ms in spans if 2 * ms <= length)]

    def _costs(self, start: Candidate) -> list[Candidate]:
        """`start` with each cost and utilization. A user's own cost is never replaced."""
        rule = self._rule(start)
        keep_cost = "cost" in self._fixed or callable(self._base.cost)
        candidates = []
        for cost in [rule.cost] if keep_cost else [*_UTILIZATIONS, "latency"]:
            each = start if keep_cost else replace(start, cost=cost)
            if "beta" not in self._fixed and "latency" in {cost} ^ {rule.cost}:
                each = self._default_beta(each)
            shares = () if "utilization" in self._fixed else _UTILIZATIONS.get(cost, ("1",))
            candidates += [replace(each, utilization=share) for share in shares] or [each]
        return candidates

    def _alphas(self, start: Candidate) -> list[Candidate]:
        if "alpha" in self._fixed:
            return []
        # Below 1, β would break the paper's condition (1) with these values of α.
        bounds = [start] if self._rule(start).beta >= 1 else []
        bounds += [] if "beta" in self._fixed else [self._scaled_beta(start, 1 / 4)]
        return [replace(each, alpha=alpha) for alpha in _ALPHAS for each in bounds]

    def _default_beta(self, start: Candidate) -> Candidate:
        """`start` with the default β. Under `latency`, S is in squares of the demand's unit."""
        if start.cost != "latency":
            return replace(start, beta=None)
        rule = self._rule(replace(self.given, servers=start.servers, beta=None))
        return replace(start, beta=_rounded(float(rule.beta * (rule.capacity or 1))))

    def _scaled_beta(self, start: Candidate, factor: float) -> Candidate:
        beta = max(1.0, float(self._rule(start).beta))
        return start if factor == 1 else replace(start, beta=_rounded(beta * factor))

    def _vary_beta(self, start: Candidate) -> None:
        if "beta" in self._fixed:
            return
        limits, part, default = self.limits, self.part, self._default_beta(start)
        tried = self.run(self._scaled_beta(default, factor) for factor in _BETAS)
        if limits.moves_per_ms is None:
            return
        for _ in range(_MOST_WIDENINGS):
            moves = [outcome.score.moves for outcome in tried.values()]
            # Moves that three values of β leave unchanged are wakes, which no β prevents.
            stuck = len(moves) > 3 and moves[0] > moves[-3] == moves[-1]
            if limits.within_budget(tried[widest := list(tried)[-1]], part) or stuck:
                break
            tried |= self.run([self._scaled_beta(widest, 8)])
        # Narrow down the smallest β that keeps the budget.
        order = list(tried)
        over = [
            index for index, each in enumerate(order) if not limits.within_budget(tried[each], part)
        ]
        if over and over[-1] + 1 < len(order):
            low, high = order[over[-1] : over[-1] + 2]
            ratio = float(self._rule(high).beta / self._rule(low).beta)
            self.run(self._scaled_beta(low, ratio ** (n / 4)) for n in (1, 2, 3))


def _rounded(beta: float) -> str:
    return f"{float(f'{max(1.0, beta):.3g}'):.15g}"

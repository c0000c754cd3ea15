"""Reading one setting at a time. Each refusal is a SettingsError that says what to write."""

import math
import numbers
from collections.abc import Callable, Mapping
from datetime import tzinfo
from fractions import Fraction
from typing import TypeVar, get_args
from zoneinfo import ZoneInfo

from steadyfleet._limits import MAX_NAME, MAX_SERVERS, MAX_WEIGHT
from steadyfleet._records import SettingsError
from steadyfleet._settings import units
from steadyfleet._settings.conformance import own_cost
from steadyfleet._settings.costs import COSTS, Cost
from steadyfleet._settings.models import MODELS, Model
from steadyfleet._settings.rule import Learn, Rule, Wake

T = TypeVar("T")
D = TypeVar("D")


def whole(what: str, value: object, least: int = 0, most: int = MAX_SERVERS) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if least <= count <= most:
            return count
    raise SettingsError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")


def check_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME:
        raise SettingsError(
            f"a node's name must be text of 1 to {MAX_NAME} characters, not {repr(name)[:80]}."
        )
    return str(name)


def check_placement(placement: object) -> dict[str, int]:
    return {
        check_name(node): whole(f"the placement of {node!r}", count)
        for node, count in dict(placement).items()  # type: ignore[call-overload]
    }


def check_fits(placement: Mapping[str, int], rule: Rule) -> None:
    if (placed := rule.units(placement)) > rule.servers:
        raise SettingsError(
            f"the placement holds {placed} {rule.unit_name}, but there are only {rule.servers}."
            " Place fewer, or raise servers."
        )


def read(what: str, parse: Callable[[object], T], value: object, default: D) -> T | D:
    try:
        return default if value is None else parse(value)
    except ValueError as error:
        raise SettingsError(f"{what} must be {error}, not {str(value)[:80]!r}.") from None


def positive(value: object) -> Fraction:
    if (amount := units.number(value)) <= 0:
        raise ValueError("above 0")
    return amount


def share(value: object) -> Fraction:
    text = str(value)
    share = units.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 < share <= 1:
        raise ValueError("above 0 and at most 1, such as 0.7")
    return share


def weight(value: object) -> float:
    if not 0 <= (amount := units.number(value)) <= MAX_WEIGHT:
        raise ValueError(f"from 0 to {MAX_WEIGHT:g}")
    return float(amount)


def seconds_or_zero(value: object) -> int:
    if 0 < (ms := units.duration_ms(value)) < units.SECOND:
        raise ValueError("at least 1s, or 0 for none")
    return ms


def wake(value: object) -> str:
    return _one_of(get_args(Wake), value)


def learn(value: object) -> str:
    return _one_of(get_args(Learn), value)


def _one_of(words: tuple[str, ...], value: object) -> str:
    if (word := str(value).strip().lower()) not in words:
        raise ValueError(f"{', '.join(words[:-1])} or {words[-1]}")
    return word


def is_auto(capacity: object) -> bool:
    return str(capacity).strip().lower() == "auto"


def zone(name: object) -> tzinfo:
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise ValueError("a zone's name such as UTC or Europe/Berlin") from None


def demand(text: str, interval: int) -> tuple[str, int]:
    name, colon, span = str(text).partition(":")
    if name not in MODELS or MODELS[name].takes_span != bool(colon):
        raise SettingsError(
            "demand must be permanent, auto, inflight, or a model with its duration"
            f" (window:1h, decay:10m, seasonal:7d), not {text!r}."
        )
    ms = read(f"the duration of {name}", units.duration_ms, span if colon else None, 0)
    least = 2 * interval if MODELS[name].is_periodic else units.SECOND
    if colon and ms < least:
        raise SettingsError(f"the duration of {name} must be {units.show_duration(least)} or more.")
    return name, ms


def capacity(what: str, value: object, model: Model | None, interval: int) -> Fraction | None:
    """A capacity per interval. `model` is None if the user has not chosen one."""
    if value is None or is_auto(value):
        return None
    amount, per = read(what, units.rate, value, (Fraction(0), None))
    if amount <= 0:
        raise SettingsError(f"{what} must be above 0, not {value}.")
    if per is None and model is None:
        raise SettingsError(
            f"{what} {value} has no unit. Write a rate such as {value}/1s, or say what it counts"
            " with demand (permanent or inflight, for example)."
        )
    if per and model and model.counts_in_flight:
        raise SettingsError(
            f"{what} is a rate, but inflight demand counts requests under way."
            " Give how many one server holds at once, with no unit."
        )
    return amount * interval / per if per else amount


def cost(what: str, cost: object, servers: int) -> Cost:
    if callable(cost):
        return own_cost(cost, servers)
    if not isinstance(cost, str) or cost not in COSTS:
        raise SettingsError(f"{what} must be {', '.join(COSTS)} or a function, not {cost!r}.")
    return COSTS[cost]


def bound(
    alpha: object,
    beta: object,
    epsilon: object,
    servers: int,
    demand: str,
    rate: Fraction | None,
    follows_rate: bool,
) -> tuple[Fraction, Fraction, Fraction | None]:
    """α, β and ε. `rate` is a server's capacity, if that is a rate."""
    one = Fraction(1)
    if epsilon is not None:
        if alpha is not None or beta is not None:
            raise SettingsError("epsilon chooses alpha and beta itself. Give either it or them.")
        if MODELS[demand].timed:
            raise SettingsError(
                f"epsilon rests on a theorem about permanent demand, not {demand}."
                " Set demand to permanent, or give beta."
            )
        chosen = read("epsilon", positive, epsilon, one)
        # Lemma 5.9 with ℓ = log₂ 2k, for which (2k)^(1/ℓ) is 2.
        return one, max(one, 2 * servers / chosen), chosen
    a = read("alpha", units.number, alpha, one if rate else Fraction(11, 10))
    usual = servers * (rate or 0) / Fraction(100)
    if rate and follows_rate:
        # One per cent of a large pool is several servers, which would leave too much unserved.
        usual = min(usual, Fraction(f"{float(rate) * math.sqrt(servers) / 16:.7g}"))
    b = read("beta", units.number, beta, max(one, usual))
    if a < 1 or b < 0 or max(a - 1, b) < 1:
        raise SettingsError(
            f"alpha {units.show_number(a)} and beta {units.show_number(b)} break the paper's"
            " condition (1). Use alpha >= 1 with beta >= 1, or alpha >= 2 with beta >= 0."
        )
    return a, b, None

"""The built-in rivals by name, such as `hpa:5m@0.5`, and the settings that are worth trying."""

import math

from steadyfleet._durations import MINUTE
from steadyfleet._records import SettingsError
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.units import duration_ms, show_duration
from steadyfleet.compare._compiled.autoscaler import Autoscaler
from steadyfleet.compare._compiled.hindsight import Clairvoyant
from steadyfleet.compare._compiled.keda import Keda
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.rival import Periodic, Rival
from steadyfleet.compare._compiled.rules import Hpa, Kpa, Lru

RIVALS = ("periodic", "dead-band", "hpa", "kpa", "keda", "lru", "clairvoyant")
_FORMS = {
    "periodic": "periodic:6h, where 6h is the time between two solves",
    "dead-band": "dead-band:0.25, where 0.25 is the share of a server's capacity to gain",
    "hpa": "hpa:5m or hpa:5m@0.5, where 5m is the window and 0.5 the target utilization",
    "kpa": "kpa:5m or kpa:5m@0.5, where 5m is the window and 0.5 the target utilization",
    "keda": "keda:6m or keda:6m@0.5, where 6m is the cooldown and 0.5 the queue for each replica,"
    " as a share of what one serves within the deadline. Add :rate-1m for the window of the"
    " trigger on the rate, or :queue-only for no such trigger",
    "lru": "lru:5m or lru:5m@0.5, where 5m is the window and 0.5 the target utilization",
    "clairvoyant": "clairvoyant alone: it has no setting",
}
_ON_RATES = {"hpa": (Hpa, 0.7, 1), "kpa": (Kpa, 0.7, 1), "lru": (Lru, 0.9, 1e6)}
"""Each rival's class, default target and largest target. A large target gives `lru` one copy.

0.7 is Knative's default, and the HPA has none. ModelMesh adds a copy at 90% of what one can serve.
"""
_DESCRIPTIONS = {
    "hpa": "Kubernetes' HPA, every 15s, on each model's rate over {window}, with a target of"
    " {target} of a replica's capacity and a wait of 5m before scaling down.",
    "kpa": "Knative's autoscaler, every 2s, on each model's rate over {window} and a tenth of that"
    " for bursts, with a target of {target} of a replica's capacity.",
    "lru": "A cache of models, every 1s: it keeps a replica for each model asked for within"
    " {window}, adds one at {target} of their capacity, and evicts the least recently used.",
}
_DEAD_BAND = 0.1
_KEDA_COOLDOWN = "6m"
"""As in the guide of vLLM's production stack."""
_KEDA_TARGET = 0.5
_USUAL_WINDOW = MINUTE
"""Knative's default, and the usual window of a rate in Prometheus."""


def default_rivals(rule: Rule) -> list[str]:
    """Every rival. Where the interval is long, the autoscalers also run at their usual pace."""
    usual = [_at_usual_pace(kind) for kind in ("hpa", "kpa", "keda", "lru")]
    return [*RIVALS[:-1], *(usual if rule.interval_ms > _USUAL_WINDOW else []), RIVALS[-1]]


def settings_to_try(kind: str, interval_ms: int) -> list[str]:
    """The settings of a rival that are worth trying at this interval, with the default first."""
    spans = [show_duration(interval_ms * n) for n in (4, 16, 64)]
    if kind == "clairvoyant":
        return [kind]
    if kind in ("periodic", "dead-band"):
        settings = spans if kind == "periodic" else ["0.02", "0.05", "0.2", "0.4", "0.8"]
        return [kind, *(f"{kind}:{setting}" for setting in settings)]
    if kind == "keda":
        settings = ["0s", "30m", "0s@0.1", "6m@0.1", "0s@1", "6m@1"]
        settings += ["0s@0.5:queue-only", "0s@1:queue-only"]
    else:
        shorter = [show_duration(interval_ms // 4)] if interval_ms >= 4 else []
        lower = [f"{window}@0.4" for window in (show_duration(interval_ms), spans[0])]
        settings = [*shorter, *spans, *lower]
    usual = [_at_usual_pace(kind)] if interval_ms > _USUAL_WINDOW else []
    return list(dict.fromkeys([kind, *usual, *(f"{kind}:{setting}" for setting in settings)]))


def rival(spec: str, pool: Pool) -> Rival:
    """The rival that a text such as `hpa`, `hpa:5m@0.5` or `periodic:6h` names."""
    kind, colon, rest = spec.partition(":")
    if kind not in RIVALS:
        raise SettingsError(f"there is no policy {kind!r}. Choose from {', '.join(RIVALS)}.")
    read = _keda if kind == "keda" else _on_rate if kind in _ON_RATES else _on_our_demand
    try:
        made, description = read(spec, kind, rest if colon else None, pool)
    except ValueError:
        raise SettingsError(f"cannot read the policy {spec!r}. Write {_FORMS[kind]}.") from None
    made.description = description + (_data_seen(made) if isinstance(made, Autoscaler) else "")
    return made


def _at_usual_pace(kind: str) -> str:
    return f"{kind}:{'rate-' * (kind == 'keda')}{show_duration(_USUAL_WINDOW)}"


def _on_our_demand(spec: str, kind: str, setting: str | None, pool: Pool) -> tuple[Rival, str]:
    if kind == "periodic":
        every = pool.interval if setting is None else _length(setting)
        text = (
            f"Goes to the best placement for steadyfleet's forecast every {show_duration(every)}."
        )
        return Periodic(spec, pool, every, 0.0), text
    if kind == "dead-band":
        band = _DEAD_BAND if setting is None else _number(setting, 0, math.inf)
        return Periodic(spec, pool, pool.interval, band), (
            f"Every {show_duration(pool.interval)}, makes each move that by steadyfleet's forecast"
            f" gains over {_percent(band)} of a replica's capacity."
        )
    if setting is not None:
        raise ValueError(setting)
    return Clairvoyant(spec, pool), "Knows each interval's work in advance."


def _on_rate(spec: str, kind: str, setting: str | None, pool: Pool) -> tuple[Rival, str]:
    autoscaler, default, largest = _ON_RATES[kind]
    time, share = _time_and_target(setting)
    window = pool.interval if time is None else _length(time)
    made = autoscaler(
        spec, pool, window, default if share is None else _number(share, 0.01, largest)
    )
    shown = show_duration(made.ticks.whole(window))
    return made, _DESCRIPTIONS[kind].format(window=shown, target=_percent(made.target))


def _keda(spec: str, kind: str, setting: str | None, pool: Pool) -> tuple[Rival, str]:
    before, _, last = spec.rpartition(":")
    window, queue_only = pool.interval, last == "queue-only"
    if queue_only or last.startswith("rate-"):
        window = min(window, _USUAL_WINDOW) if queue_only else _length(last.removeprefix("rate-"))
        setting = None if before == kind else before.partition(":")[2]
    time, share = _time_and_target(setting)
    cooldown = duration_ms(_KEDA_COOLDOWN if time is None else time)
    target = _KEDA_TARGET if share is None else _number(share, 0.001, 100)
    made = Keda(spec, pool, window, cooldown, target, queue_only)
    rate = "" if queue_only else f" and its rate over {show_duration(made.ticks.whole(window))}"
    return made, (
        f"KEDA, every 15s, on each model's queue{rate}. It asks for a replica for each"
        f" {_percent(target)} of what one serves before the time-out, and scales to zero after"
        f" {show_duration(cooldown) if cooldown else '0s'} of no activity."
    )


def _data_seen(autoscaler: Autoscaler) -> str:
    if not autoscaler.pool.row_span:
        return ""
    span = show_duration(autoscaler.pool.row_span)
    if not autoscaler.is_late:
        return f" It sees each sum of {span} at its end, as steadyfleet does."
    return (
        f" It sees each sum of {span} arrive evenly, {show_duration(autoscaler.ticks.row_span)} at"
        " a time, which is sooner than steadyfleet does and smoother than real traffic."
    )


def _time_and_target(setting: str | None) -> tuple[str | None, str | None]:
    """The parts of `5m@0.5`, of which either may be left out."""
    if setting is None:
        return None, None
    time, at, target = setting.partition("@")
    return (time or None, target) if at else (time, None)


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _length(text: str) -> int:
    length = duration_ms(text)
    if length <= 0:
        raise ValueError(text)
    return length


def _number(text: str, least: float, most: float) -> float:
    number = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    if not (math.isfinite(number) and least <= number <= most):
        raise ValueError(text)
    return number

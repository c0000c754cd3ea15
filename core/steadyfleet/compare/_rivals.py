"""The built-in rivals by name, such as `hpa:5m@0.5`, and the settings that are worth trying."""

import math

from steadyfleet._records import SettingsError
from steadyfleet._settings.units import duration_ms, show_duration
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
    "keda": "keda:6m, keda:6m@0.5 or keda:6m@0.5:queue-only, where 6m is the cooldown and 0.5 the"
    " queue for each replica, as a share of what one serves within the deadline",
    "lru": "lru:5m or lru:5m@0.5, where 5m is the window and 0.5 the target utilization",
    "clairvoyant": "clairvoyant alone: it has no setting",
}
_ON_RATES = {"hpa": (Hpa, 0.7, 1), "kpa": (Kpa, 0.7, 1), "lru": (Lru, 0.9, 1e6)}
"""Each rival's class, default target and largest target. A large target gives `lru` one copy.

0.7 is Knative's default, and the HPA has none. ModelMesh adds a copy at 90% of what one can serve.
"""
_DEAD_BAND = 0.1
_KEDA_COOLDOWN = "6m"
"""As in the guide of vLLM's production stack."""
_KEDA_TARGET = 0.5
_QUEUE_ONLY = ":queue-only"


def rival(spec: str, pool: Pool) -> Rival:
    """The rival that a text such as `hpa`, `hpa:5m@0.5` or `periodic:6h` names."""
    kind, colon, setting = spec.partition(":")
    if kind not in RIVALS:
        raise SettingsError(f"there is no policy {kind!r}. Choose from {', '.join(RIVALS)}.")
    try:
        if kind == "periodic":
            return Periodic(spec, pool, _length(setting) if colon else pool.interval, 0.0)
        if kind == "dead-band":
            band = _number(setting, 0, math.inf) if colon else _DEAD_BAND
            return Periodic(spec, pool, pool.interval, band)
        if kind == "clairvoyant":
            if colon:
                raise ValueError(setting)
            return Clairvoyant(spec, pool)
        if queue_only := kind == "keda" and spec.endswith(_QUEUE_ONLY):
            _, colon, setting = spec.removesuffix(_QUEUE_ONLY).partition(":")
        time, at, target = setting.partition("@")
        has_time = time or (colon and not at)
        if kind == "keda":
            cooldown = duration_ms(time if has_time else _KEDA_COOLDOWN)
            queue = _number(target, 0.001, 100) if at else _KEDA_TARGET
            return Keda(spec, pool, pool.interval, cooldown, queue, queue_only)
        autoscaler, default, largest = _ON_RATES[kind]
        window = _length(time) if has_time else pool.interval
        return autoscaler(spec, pool, window, _number(target, 0.01, largest) if at else default)
    except ValueError:
        raise SettingsError(f"cannot read the policy {spec!r}. Write {_FORMS[kind]}.") from None


def settings_to_try(kind: str, interval_ms: int) -> list[str]:
    """The settings of a rival that are worth trying at this interval, with the default first."""
    spans = [show_duration(interval_ms * n) for n in (4, 16, 64)]
    if kind == "periodic":
        settings = spans
    elif kind == "dead-band":
        settings = ["0.02", "0.05", "0.2", "0.4", "0.8"]
    elif kind == "keda":
        settings = ["0s", "30m", "0s@0.1", "6m@0.1", "0s@1", "6m@1"]
        settings += [f"0s@{queue}{_QUEUE_ONLY}" for queue in (0.5, 1)]
    elif kind in _ON_RATES:
        shorter = [show_duration(interval_ms // 4)] if interval_ms >= 4 else []
        lower = [f"{window}@0.4" for window in (show_duration(interval_ms), spans[0])]
        settings = [*shorter, *spans, *lower]
    else:
        settings = []
    return [kind, *(f"{kind}:{setting}" for setting in settings)]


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

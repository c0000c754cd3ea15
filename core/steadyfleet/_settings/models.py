"""The demand models that settings can name. The engine's `demand` folder has their forecasts."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Model:
    timed: bool = True
    """The demand changes as time passes."""
    is_rate: bool = True
    """The demand is per interval, so every request needs a time."""
    counts_in_flight: bool = False
    """The demand is the requests under way, and a negative weight ends a request."""
    takes_span: bool = False
    """The name is followed by a duration, as in `window:1h`."""
    is_periodic: bool = False
    """The model keeps profiles by local time, so it depends on the time zone."""


MODELS = {
    "permanent": Model(timed=False, is_rate=False),
    "auto": Model(is_periodic=True),
    "inflight": Model(is_rate=False, counts_in_flight=True),
    "window": Model(takes_span=True),
    "decay": Model(takes_span=True),
    "seasonal": Model(takes_span=True, is_periodic=True),
}

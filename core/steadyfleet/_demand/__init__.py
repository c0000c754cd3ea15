"""How requests become the demand y."""

from steadyfleet._demand.forecast import Auto, Decay, Seasonal
from steadyfleet._demand.inflight import InFlight
from steadyfleet._demand.tally import Tally
from steadyfleet._demand.window import Window
from steadyfleet._settings.rule import Rule

_MODELS: dict[str, type[Tally]] = {
    "permanent": Tally,
    "window": Window,
    "decay": Decay,
    "seasonal": Seasonal,
    "auto": Auto,
    "inflight": InFlight,
}


def demand_model(rule: Rule) -> Tally:
    return _MODELS[rule.demand](rule)

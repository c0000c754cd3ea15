"""The demand model that each `--demand` names."""

from steadyfleet._engine.demand.auto import Auto
from steadyfleet._engine.demand.inflight import InFlight
from steadyfleet._engine.demand.permanent import Permanent
from steadyfleet._engine.demand.recent import Decay, Window
from steadyfleet._engine.demand.seasonal import Seasonal
from steadyfleet._engine.node import Nodes
from steadyfleet._settings.rule import Rule

_MODELS: dict[str, type[Permanent]] = {
    "permanent": Permanent,
    "auto": Auto,
    "inflight": InFlight,
    "window": Window,
    "decay": Decay,
    "seasonal": Seasonal,
}


def new_model(rule: Rule, nodes: Nodes, slot_ms: int) -> Permanent:
    """A model that knows these nodes, and has seen no request."""
    model = _MODELS[rule.demand](rule, nodes, slot_ms)
    for node in nodes.all:
        node.forecast, node.is_under_way = 0.0, False
        node.set_noise(1.0)
        model.add(node)
    return model

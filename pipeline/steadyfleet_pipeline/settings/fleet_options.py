"""The options that describe a fleet. The engine checks their values and fills in the defaults."""

from steadyfleet_pipeline.settings.options import Group, Option, option, placement, whole_number


class FleetNameOptions(Group, title="fleet"):
    """For commands that only address a fleet."""

    fleet: str = option("NAME", "the fleet's name", default="default")


RULE = (
    Option("servers", "K", "how many servers the pool has (required)", whole_number),
    Option("capacity", "RATE", "what one server handles: auto, or a rate such as 4/1s or 3000/1m"),
    Option("first-token-target", "TIME", "a request whose first token takes longer is slow"),
    Option("token-target", "TIME", "a request whose later tokens each take longer is slow"),
    Option(
        "learn",
        "WHAT",
        "what observations may change: all, capacity, move-time or none (default: all)",
    ),
    Option("alpha", "A", "a server moves when S reaches A·S* + B (default: 1 with a rate, or 1.1)"),
    Option("beta", "B", "see --alpha (default: capacity·min(K/100, √K/16) with a rate, or 1)"),
    Option("epsilon", "E", "choose alpha and beta so that moves <= E·S* + O(k log k)"),
    Option(
        "cost",
        "NAME",
        "coverage, latency, overflow, shortfall or module:function"
        " (default: shortfall with a rate, or latency)",
    ),
    Option(
        "demand",
        "MODEL",
        "permanent, auto, window:1h, decay:10m, seasonal:7d or inflight"
        " (default: auto with a rate, or permanent)",
    ),
    Option("interval", "TIME", "demand is counted per this time (default: the rate's, or 1m)"),
    Option("timezone", "ZONE", "the zone whose days and weeks the traffic follows (default: UTC)"),
    Option("utilization", "SHARE", "plan to use only this share of the capacity, such as 0.7"),
    Option("move-time", "TIME", "how long a moved server serves nowhere (default: 0)"),
    Option(
        "min-stay",
        "TIME",
        "how long a server that was just sent must stay (default: the move time with a rate, or 0)",
    ),
    Option("deadline", "TIME", "how long work may take, waiting included; turns the queue on"),
    Option(
        "wake",
        "WHEN",
        "when a node with a request and no server gets one: auto (if it gains clearly more than"
        " another node loses), always or never (default: auto with a rate, or never)",
    ),
    Option("idle-after", "TIME", "after this long with no request, a node goes down to its min"),
    Option("row-span", "TIME", "each row is a sum over this long, ending at the row's time"),
    Option("min-weight", "W", "no request weighs less, such as a failed one that logs 0 tokens"),
    Option(
        "expire-after",
        "TIME",
        "under inflight, drop a request whose end has not come after this long; 0 keeps it"
        " (default: 6h)",
    ),
    Option(
        "max-lag",
        "TIME",
        "requests whose stamps steadily lag by up to this long count in full (default: 30m)",
    ),
    Option("placement", "us=3,eu=1", "where servers start (default: in the reserve)", placement),
    Option("charge-moves", None, "add the distance from the start to S: the paper's σ′ of (20)"),
)


class FleetOptions(FleetNameOptions, title="fleet", untyped=RULE):
    """For commands that run a fleet. `fleets.fleet_settings` reads the options of `RULE`."""


_ALSO_FOR_A_NODE = (
    "capacity",
    "first-token-target",
    "token-target",
    "learn",
    "cost",
    "utilization",
    "move-time",
    "min-stay",
    "deadline",
    "wake",
    "idle-after",
)

NODE = (
    Option("min", "N", "the fewest servers that the node holds", whole_number),
    Option("max", "N", "the most servers that the node holds", whole_number),
    Option("size", "N", "the units of the pool, such as GPUs, for each server", whole_number),
    Option("priority", "P", "a factor on the node's cost"),
    Option("aliases", "NAME", "the node's names in requests, metrics and workloads", repeat=True),
    *(option for option in RULE if option.name in _ALSO_FOR_A_NODE),
)
"""The keys of `[nodes.NAME]`."""

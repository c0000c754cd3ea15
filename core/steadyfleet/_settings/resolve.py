"""Checking a fleet's settings, and filling in the defaults for those that are left out."""

from collections.abc import Callable, Mapping
from datetime import UTC
from fractions import Fraction
from typing import Any

from steadyfleet._limits import MAX_ALIASES, MAX_NODES, MAX_PATTERNS, MAX_SERVERS, MAX_SIZE
from steadyfleet._records import SettingsError
from steadyfleet._settings import checks, units
from steadyfleet._settings.models import MODELS, Model
from steadyfleet._settings.rule import DEFAULT_MAX_LAG, NodeRule, Overrides, Rule, is_pattern

_EXPIRE_AFTER = 6 * units.HOUR
_AUTO_WORTH = Fraction(100)
"""With no capacity to count them in, S and β are in hundredths of a server."""


def resolve(given: Any) -> Rule:
    """The rule that a `Settings` describes. Raises SettingsError with the first fault."""
    servers = checks.whole("servers", given.servers, least=1)
    is_auto, per = checks.is_auto(given.capacity), None
    if is_auto:
        per = units.MINUTE
    elif given.capacity is not None:
        per = checks.read("capacity", units.rate, given.capacity, (Fraction(0), None))[1]
    row_span = checks.read("row-span", checks.seconds_or_zero, given.row_span, 0)
    interval = checks.read(
        "interval", units.duration_ms, given.interval, max(per or 0, units.MINUTE, row_span)
    )
    if interval < units.SECOND:
        raise SettingsError("interval must be at least 1s.")
    demand, span = checks.demand(given.demand or ("auto" if per else "permanent"), interval)
    model = MODELS[demand]
    chosen, in_flight = model if given.demand else None, model.counts_in_flight
    # Waking, the stay and the smaller β would change the paper's moves under permanent demand.
    follows_rate = bool(per) and model.timed

    own = _node_fields(given, "", chosen, servers, interval)
    default = NodeRule(
        **{
            "min": 0,
            "max": MAX_SERVERS,
            "size": 1,
            "capacity": None,
            "is_auto": False,
            "cost": checks.cost("cost", "shortfall" if per else "latency", servers),
            "utilization": Fraction(1),
            "priority": Fraction(1),
            "move_time_ms": 0,
            "stay_ms": None if follows_rate else 0,
            "deadline_ms": 0,
            "wake": "auto" if follows_rate else "never",
            "idle_after_ms": 0,
            "first_token_target_ms": 0,
            "token_target_ms": 0,
            "learn": "all",
            **own,
        }
    )
    has_rate = bool(per) or model.is_rate
    _check_together("", default, own, has_rate, model)
    if row_span and in_flight:
        raise SettingsError(
            "row-span is for rows that sum requests, but inflight demand needs each request's"
            " beginning and end. Leave it out, or give a rate as the capacity."
        )
    if given.expire_after is not None and not in_flight:
        raise SettingsError(
            f"expire-after has no effect on {demand} demand. Leave it out, or use inflight."
        )
    expire_after = checks.read(
        "expire-after", checks.seconds_or_zero, given.expire_after, _EXPIRE_AFTER * in_flight
    )

    tables = {
        checks.check_name(key): _table(f"node {key!r}: ", node, chosen, servers, interval)
        for key, node in given.nodes.items()
    }
    if given.epsilon is not None and any(table.get("size", 1) != 1 for table in tables.values()):
        raise SettingsError(
            "epsilon rests on a theorem about servers of one size, and does not hold with sizes."
            " Give beta."
        )
    usual_size, server_worth = _usual_size(tables), _AUTO_WORTH if is_auto else default.capacity
    rate, fitting = server_worth if per else None, max(servers // usual_size, 1)
    alpha, beta, epsilon = checks.bound(
        given.alpha, given.beta, given.epsilon, fitting, demand, rate, follows_rate
    )
    patterns = sorted(filter(is_pattern, tables), key=_precedence)
    if len(patterns) > MAX_PATTERNS:
        raise SettingsError(f"a fleet has at most {MAX_PATTERNS} patterns of nodes. Use fewer.")
    rule = Rule(
        servers=servers,
        alpha=alpha,
        beta=beta,
        epsilon=epsilon,
        demand=demand,
        span_ms=span,
        interval_ms=interval,
        zone=checks.read("timezone", checks.zone, given.timezone, UTC),
        row_span_ms=row_span,
        min_weight=checks.read("min-weight", checks.weight, given.min_weight, 0.0),
        expire_after_ms=expire_after,
        max_lag_ms=checks.read("max-lag", checks.seconds_or_zero, given.max_lag, DEFAULT_MAX_LAG),
        placement=checks.check_placement(given.placement),
        charge_moves=given.charge_moves,
        default=default,
        exact={key: table for key, table in tables.items() if not is_pattern(key)},
        patterns={key: tables[key] for key in patterns},
        aliases=_aliases(given),
        usual_size=usual_size,
        unit_worth=server_worth / usual_size if server_worth and model.timed else None,
    )
    for key, node in zip([*patterns, *rule.exact], rule.node_rules[1:], strict=True):
        _check_together(f"node {key!r}: ", node, tables[key], has_rate, model)
        if node.size > servers and node.max:
            raise SettingsError(
                f"node {key!r}: size {node.size} does not fit a pool of {servers}."
                " servers counts units of the pool, such as GPUs. Raise it, or set max to 0."
            )
    _check_pool(rule)
    return rule


def _aliases(given: Any) -> dict[str, str]:
    """The node that each alias stands for. No name may stand for two nodes."""
    nodes: dict[str, str] = {}
    for name, node in given.nodes.items():
        if node.aliases is None:
            continue
        where = f"node {name!r}: "
        if not isinstance(node.aliases, list | tuple) or len(node.aliases) > MAX_ALIASES:
            raise SettingsError(
                f'{where}aliases must be a list of at most {MAX_ALIASES} names, such as ["chat"].'
            )
        if is_pattern(name):
            raise SettingsError(f"{where}a pattern cannot have aliases. Give them to one node.")
        for alias in map(checks.check_name, node.aliases):
            if alias == name:
                continue
            if alias in given.nodes or alias in given.placement:
                raise SettingsError(
                    f"{where}the alias {alias!r} is also a node of its own. Remove one of the two."
                )
            if nodes.setdefault(alias, name) != name:
                raise SettingsError(
                    f"{where}{alias!r} is already an alias of {nodes[alias]!r}. Remove one of them."
                )
    return nodes


def _usual_size(tables: Mapping[str, Overrides]) -> int:
    """The size of the server whose capacity the fleet's is. The default β counts such servers."""
    sizes = {table.get("size", 1) for table in tables.values()}
    if len(sizes) == 1 and any("capacity" not in table for table in tables.values()):
        return int(sizes.pop())
    return int(tables.get("*", {}).get("size", 1))


def _precedence(pattern: str) -> tuple[int, str]:
    """Of two patterns that match a node, the one with more fixed characters wins."""
    return len(pattern) - pattern.count("*") - pattern.count("?"), pattern


def _node_fields(
    given: Any, where: str, model: Model | None, servers: int, interval: int
) -> dict[str, Any]:
    """Read the settings that both a fleet and a node can have, as fields of `NodeRule`."""

    def read(name: str, parse: Callable[[object], Any]) -> Any:
        return checks.read(where + name, parse, getattr(given, name.replace("-", "_")), None)

    fields = {
        "capacity": checks.capacity(where + "capacity", given.capacity, model, interval),
        "utilization": read("utilization", checks.share),
        "cost": checks.cost(where + "cost", given.cost, servers) if given.cost else None,
        "move_time_ms": read("move-time", units.duration_ms),
        "stay_ms": read("min-stay", units.duration_ms),
        "deadline_ms": read("deadline", checks.seconds_or_zero),
        "wake": read("wake", checks.wake),
        "idle_after_ms": read("idle-after", checks.seconds_or_zero),
        "first_token_target_ms": read("first-token-target", units.duration_ms),
        "token_target_ms": read("token-target", units.duration_ms),
        "learn": read("learn", checks.learn),
    }
    own = {name: value for name, value in fields.items() if value is not None}
    if given.capacity is not None:
        own |= {"capacity": fields["capacity"], "is_auto": checks.is_auto(given.capacity)}
    return own


def _table(where: str, node: Any, model: Model | None, servers: int, interval: int) -> Overrides:
    fields = _node_fields(node, where, model, servers, interval)
    for limit in ("min", "max"):
        if (count := getattr(node, limit)) is not None:
            fields[limit] = checks.whole(where + limit, count)
    if fields.get("min", 0) > fields.get("max", MAX_SERVERS):
        raise SettingsError(f"{where}min {node.min} is above max {node.max}. Change one of them.")
    if node.size is not None:
        fields["size"] = checks.whole(where + "size", node.size, 1, MAX_SIZE)
    if node.priority is not None:
        fields["priority"] = checks.read(where + "priority", checks.positive, node.priority, None)
    return fields


def _check_together(
    where: str, node: NodeRule, own: Overrides, has_rate: bool, model: Model
) -> None:
    """Refuse settings that are each valid, but do not fit one another."""
    cost = node.cost
    if node.is_auto and not model.is_rate:
        raise SettingsError(
            f"{where}capacity auto is a rate that is learned, and needs demand that is a rate."
            " Give the fleet auto or a rate as its capacity, and leave demand out."
        )
    if node.is_auto and node.learn in ("move-time", "none"):
        raise SettingsError(
            f"{where}capacity is auto, but learn = {node.learn} fixes it. Give a rate such as 4/1s."
        )
    if cost.needs_capacity and node.capacity is None and not node.is_auto:
        raise SettingsError(f"{where}the cost {cost.name} needs a capacity, such as 4/1s.")
    if own.get("utilization", 1) != 1 and not cost.needs_capacity:
        raise SettingsError(
            f"{where}utilization has no effect on the cost {cost.name}."
            " Give a capacity, and use the cost shortfall or overflow."
        )
    if node.deadline_ms and not (has_rate and (node.capacity or node.is_auto)):
        raise SettingsError(
            f"{where}a deadline needs to know how fast a server works."
            " Give the fleet a rate as its capacity, such as 4/1s."
        )


def _check_pool(rule: Rule) -> None:
    if rule.charge_moves and not rule.placement:
        raise SettingsError("charge-moves charges for leaving the placement. Give a placement.")
    if len(rule.exact.keys() | rule.placement.keys()) > MAX_NODES:
        raise SettingsError(f"a fleet has at most {MAX_NODES:,} nodes. Split it.")
    checks.check_fits(rule.placement, rule)
    if (needed := sum(node.min * node.size for node in rule.nodes.values())) > rule.servers:
        raise SettingsError(
            f"the nodes' minimums add up to {needed}, but there are only {rule.servers}"
            f" {rule.unit_name}. Lower a min, or raise servers."
        )

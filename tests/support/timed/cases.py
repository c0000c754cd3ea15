"""Seeded settings, traffic and commands for the oracle, and the same settings for the engine."""

from typing import NamedTuple

from steadyfleet import Node, Settings
from support.cases import pick
from support.timed.options import DAY, HOUR, MINUTE, SECOND, Options

NODES = ["chat", "code", "ft-a", "ft-b", "rare"]
START = 1_772_668_800_000  # 2026-03-05, three days before the clocks change in New York
TIMES = {"move_time", "min_stay", "deadline", "idle_after"}


class Request(NamedTuple):
    node: str
    weight: float
    time: int
    duration: int


class Command(NamedTuple):
    """Call this method of `Fleet` once the clock has been advanced to `time`."""

    time: int
    name: str
    arguments: tuple


def settings_for(options):
    def written(table):
        given = {key: f"{value}ms" if key in TIMES else value for key, value in table.items()}
        if "capacity" in given and options.demand != "inflight":
            given["capacity"] = f"{given['capacity']}/{options.interval}ms"
        return given

    return Settings(
        servers=options.servers,
        demand=options.demand + (f":{options.span}ms" if options.span else ""),
        interval=f"{options.interval}ms",
        timezone=options.timezone,
        row_span=f"{options.row_span}ms",
        min_weight=options.min_weight,
        expire_after=f"{options.expire_after}ms" if options.demand == "inflight" else None,
        max_lag=None if options.max_lag == Options.max_lag else f"{options.max_lag}ms",
        alpha=options.alpha,
        beta=options.beta,
        placement=options.placement,
        nodes={key: Node(**written(table)) for key, table in options.nodes.items()},
        **written(options.shared),
    )


def random_node_settings(rng, demand, interval, chance):
    choices = {
        "move_time": [interval // 4, interval // 2, interval, 5 * interval // 2],
        "min_stay": [0, interval // 3, 3 * interval],
        "deadline": [0, interval // 2, 2 * interval, 2 * interval, 4 * interval],
        "idle_after": [interval, 5 * interval // 2, 6 * interval],
        "wake": ["auto", "auto", "always", "never"],
    }
    if demand == "inflight":
        del choices["deadline"]
    return {key: pick(rng, values) for key, values in choices.items() if rng.random() < chance}


def random_options(rng, demand):
    interval = pick(rng, [MINUTE, 10 * MINUTE, HOUR, 3 * HOUR])
    spans = {"window": [1, 5, 20], "decay": [0.5, 2, 6], "seasonal": [4, 8, 8.5]}
    shared = random_node_settings(rng, demand, interval, 0.5)
    shared["capacity"] = pick(rng, [4, 9.5, 45])
    shared["cost"] = pick(rng, ["shortfall"] * 5 + ["overflow", "latency", "coverage"])
    if shared["cost"] in ("shortfall", "overflow") and rng.random() < 0.2:
        shared["utilization"] = 0.7
    if demand == "permanent":  # Without any timer it has no clock, and the other oracle covers it.
        shared.setdefault("idle_after", 6 * interval)
    nodes = {}
    for key in ("chat", "code", "ft-*"):
        if rng.random() < 0.35:
            nodes[key] = random_node_settings(rng, demand, interval, 0.25)
            more = {"min": 1, "max": pick(rng, [1, 2]), "priority": pick(rng, [0.5, 3])}
            more["capacity"] = pick(rng, [3, 12])
            nodes[key] |= {name: value for name, value in more.items() if rng.random() < 0.3}
    options = Options(
        servers=int(rng.integers(2, 8)),
        demand=demand,
        interval=interval,
        span=int(interval * pick(rng, spans.get(demand, [0]))),
        timezone=pick(rng, ["UTC", "America/New_York"]),
        min_weight=pick(rng, [0, 0, 0, 2.5]),
        expire_after=pick(rng, [0, 3 * interval, 30 * interval]),
        max_lag=2 * interval,
        alpha=pick(rng, [1, 1, 1.2]),
        beta=pick(rng, [1, 2.5, 8, None if demand not in ("permanent", "inflight") else 1]),
        placement=pick(rng, [{}, {}, {"code": 1, "rare": 1}]),
        shared=shared,
        nodes=nodes,
    )
    if demand != "inflight" and rng.random() < 0.3:
        options.row_span = pick(rng, [interval, interval // 2, interval // 4])
    return options


def random_requests(rng, options, slots=30, per_slot=4):
    """Traffic whose busy nodes change, with a burst, silences and some late requests."""
    interval, rows = options.interval, []
    time = START + int(rng.integers(interval))
    weights = pick(rng, [[1], [0, 1, 2, 5], [0.3, 1.7, 4.1, 12.9]])
    for slot in range(slots):
        if slot % 8 == 0:
            shares = rng.dirichlet([1, 0.6, 0.4, 0.4, 0.2])
        if rng.random() < 0.06:
            time += interval * pick(rng, [3, 20, 70])
        for offset in rng.integers(interval, size=rng.poisson(per_slot)).tolist():
            rows.append((time + offset, NODES[rng.choice(5, p=shares)], pick(rng, weights)))
        if rng.random() < 0.08 or slot == 11:
            node, period = pick(rng, NODES), max(30 * SECOND, interval // 60)
            rows += [(time + i * period // 2, node, 9 * 1.3**i) for i in range(8)]
        time += interval
    return as_requests(rng, options, rows)


def daily_requests(rng, options, days):
    """Heavy traffic with a rush on most days, a one-off spike and a gap in logging."""
    interval, rows = options.interval, []
    spike, gap = rng.integers(days * DAY // interval, size=2)
    for slot in range(days * DAY // interval):
        day, hour = divmod(slot * interval // HOUR, 24)
        rates = {"chat": 400 if 9 <= hour < 15 and day != 6 else 10, "code": 40}
        rates["ft-a"] = 900 if slot == spike else 0
        for node, rate in rates.items():
            if rate and not gap <= slot < gap + 2:
                time = START + slot * interval + int(rng.integers(interval))
                rows.append((time, node, int(rng.poisson(rate))))
    return as_requests(rng, options, rows)


def as_requests(rng, options, rows):
    """Sort (time, node, weight), and make some late. Some fall exactly on an edge."""
    interval, span, requests = options.interval, options.row_span, []
    grain = span or pick(rng, [1, 1, interval // 4])
    lateness = pick(rng, [[0], [0] * 20 + [interval // 4, interval, 3 * interval, 300 * interval]])
    for time, node, weight in sorted(rows):
        duration = -1
        if options.demand == "inflight":
            duration = pick(rng, [-1, 0, interval // 2, interval, 4 * interval])
            weight *= -1 if duration < 0 and rng.random() < 0.3 else 1
        stamp = -(-time // grain) * grain - pick(rng, lateness) * bool(requests)
        requests.append(Request(node, weight, stamp, duration))
    return requests


def with_commands(rng, options, requests, reconfigure=False):
    """Put commands that can be met between the requests. Each is soon undone."""
    events, undo, servers = [], [], options.servers
    for request in requests:
        if undo and rng.random() < 0.15:
            events.append(Command(request.time, *undo.pop()))
        elif not undo and rng.random() < 0.08:
            node, free = pick(rng, NODES), servers - 2  # Two nodes may have a `min` of 1.
            choices = [
                [("pin", (node, int(rng.integers(free + 1)))), ("unpin", (node,))],
                [("drain", (node,)), ("undrain", (node,))],
                [("pause", ()), ("resume", ())],
                [("resize", (2 if servers > 2 else 5,)), ("resize", (servers,))],
            ]
            if reconfigure:
                other = settings_for(other_options(rng, options)), True
                choices += 2 * [
                    [("configure", other), ("configure", (settings_for(options), True))]
                ]
                choices += [[("adopt", ({node: 2},)), ("resume", ())]]
            first, *undo = pick(rng, choices)
            events.append(Command(request.time, *first))
        events.append(request)
    return events


def other_options(rng, options):
    """Other settings for a running fleet. Most keep its demand model, and so its demand."""
    demand = options.demand
    if demand != "inflight" and rng.random() < 0.2:
        demand = pick(rng, ["permanent", "window", "decay", "auto"])
    other = random_options(rng, demand)
    if demand == options.demand and rng.random() < 0.8:
        other.interval, other.span, other.timezone = (
            options.interval,
            options.span,
            options.timezone,
        )
        other.row_span = options.row_span
        other.shared = {key: options.shared[key] for key in ("capacity", "cost")}
        other.shared |= random_node_settings(rng, demand, options.interval, 0.5)
        other.nodes = pick(rng, [options.nodes, {}])
    else:  # Keep the slots and the ticks from being far shorter than the traffic's.
        other.span = other.span * options.interval // other.interval
        other.row_span = other.row_span * options.interval // other.interval
        other.interval, other.shared, other.nodes = options.interval, options.shared, {}
    return other

"""Writes dashboards/steadyfleet.json. Run it after a change: a test compares the two."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

OUTPUT = Path(__file__).parent / "dashboards" / "steadyfleet.json"
SOURCE = styles.DataSourceRef(type_val="prometheus", uid="${datasource}")
FLEET = 'fleet="$fleet"'
NO_APPLY = "apply is not running"
NOT_OBSERVED = "nothing observes the replicas"
NO_DEADLINE = "no deadline is set"
STEPS = styles.LineInterpolation.STEP_AFTER


def gauge(name: str, by: str = "") -> str:
    """One line whichever worker owns the fleet."""
    return f"max{f' by ({by}) ' if by else ''}(steadyfleet_{name}{{{FLEET}}})"


def rate(name: str, by: str = "") -> str:
    return (
        f"sum{f' by ({by}) ' if by else ''}(rate(steadyfleet_{name}{{{FLEET}}}[$__rate_interval]))"
    )


def graph(
    title: str, description: str, lines: dict[str, str], width: int = 8, unit: str = "short"
) -> timeseries.Panel:
    """`lines` maps each legend to its query."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .span(width)
        .height(8)
        .unit(unit)
        .axis_soft_min(0)
        .show_points(styles.VisibilityMode.NEVER)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(styles.LegendDisplayMode.LIST)
            .placement(styles.LegendPlacement.BOTTOM)
        )
        .tooltip(
            common.VizTooltipOptions()
            .mode(styles.TooltipDisplayMode.MULTI)
            .sort(styles.SortOrder.DESCENDING)
        )
    )
    for index, (legend, query) in enumerate(lines.items()):
        target = prometheus.Dataquery().expr(query).legend_format(legend).range()
        panel.with_target(target.ref_id(chr(ord("A") + index)))
    return panel


def stacked(panel: timeseries.Panel) -> timeseries.Panel:
    stacking = common.StackingConfig().mode(styles.StackingMode.NORMAL)
    return panel.stacking(stacking).fill_opacity(60).line_width(0)


def node_lines(
    title: str, description: str, query: str, width: int = 8, unit: str = "short"
) -> timeseries.Panel:
    """Coloured by name, so that a node looks the same in every panel."""
    colours = dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC_BY_NAME)
    return graph(title, description, {"{{node}}": query}, width, unit).color_scheme(colours)


def by_node(title: str, description: str, name: str, width: int = 12) -> timeseries.Panel:
    panel = node_lines(title, description, gauge(name, "node"), width)
    return stacked(panel).line_interpolation(STEPS)


def a_minute_by_node(title: str, description: str, name: str) -> timeseries.Panel:
    return stacked(node_lines(title, description, f"60 * {rate(name, 'node')}"))


def figure(title: str, description: str, query: str, width: int = 3) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .span(width)
        .height(8)
        .color_mode(styles.BigValueColorMode.NONE)
        .graph_mode(styles.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .with_target(prometheus.Dataquery().expr(query).instant().ref_id("A"))
    )


def bound_status() -> stat.Panel:
    words = {
        "0": ("Not held", "red"),
        "1": ("Held", "green"),
        "2": ("Paused, not held", "red"),
        "3": ("Paused", "orange"),
    }
    results = {
        value: model.ValueMappingResult(text=text, color=colour)
        for value, (text, colour) in words.items()
    }
    query = f"{gauge('bound_held')} + 2 * {gauge('paused')}"
    return (
        figure("Bound", "Whether S is below the threshold now.", query)
        .mappings([model.ValueMap(options=results)])
        .color_mode(styles.BigValueColorMode.VALUE)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("red"))
        .no_value("No owner")
    )


def costs() -> timeseries.Panel:
    lines = {
        "S, this placement": ("service_cost", "blue"),
        "S*, the best possible": ("optimal_cost", "green"),
        "threshold, α·S* + β": ("threshold", "red"),
    }
    panel = graph(
        "Service cost against the best possible",
        "A server moves when S reaches the threshold, so S stays between the other two lines."
        " With a capacity of auto, 100 is the cost of being one server short.",
        {legend: gauge(name) for legend, (name, _) in lines.items()},
        width=12,
    )
    for legend, (name, colour) in lines.items():
        style = [model.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": colour})]
        if name == "threshold":
            style.append(model.DynamicConfigValue("custom.lineStyle", {"fill": "dash"}))
        panel.override_by_name(legend, style)
    return panel


def observed_requests() -> list[timeseries.Panel | stat.Panel]:
    panels = [
        a_minute_by_node(
            "Failed requests a minute",
            "Those that failed for want of replicas, such as by a timeout, a 429 or a 503.",
            "node_failed_requests_total",
        ),
        by_node("Waiting requests", "The real queues.", "node_waiting_requests", width=8),
        a_minute_by_node(
            "Slow requests a minute",
            "Those that finished, but missed --first-token-target or --token-target.",
            "node_slow_requests_total",
        ),
        by_node("Ready servers", "Those that can take requests.", "node_ready_servers", width=8),
        node_lines(
            "Capacity of one server",
            "The work that it serves in a second, as learned from observations.",
            gauge("node_capacity_per_second", "node"),
        ),
        node_lines(
            "Start time",
            "From a move until the replica is ready. A node shows once a start has been seen.",
            gauge("node_start_seconds", "node"),
            unit="s",
        ),
    ]
    causes = graph(
        "Why requests fail, wait or are slow",
        "pool: the pool is too small. stuck: a replica did not become ready. starting: servers are"
        " on their way. limit: a max, pin, hold or pause. backend: servers fail although they have"
        " room.",
        {"{{node}}: {{cause}}": gauge("node_trouble", "node, cause")},
        width=16,
    )
    return [
        *(panel.no_value(NOT_OBSERVED) for panel in panels),
        stacked(causes).line_interpolation(STEPS).no_value("none is observed to"),
        graph(
            "Stuck replicas and missing observations",
            "A silent node has servers, but nothing reports on them any more.",
            {
                "nodes with a stuck replica": f"sum({gauge('node_stuck', 'node')})",
                "silent nodes": gauge("silent_nodes"),
                "rejected observations a minute": f"60 * {rate('rejected_observations_total')}",
            },
        ),
    ]


def gateway() -> list[timeseries.Panel | stat.Panel]:
    def of_collect(name: str, by: str) -> str:
        return f"sum by ({by}) (rate(steadyfleet_collect_{name}_total[$__rate_interval]))"

    return [
        graph(
            "Events that collect took, all fleets",
            "Those that Kafka has confirmed. One request has several.",
            {"{{outcome}}": of_collect("events", "outcome")},
            unit="ops",
        ).no_value("collect has taken none"),
        graph(
            "What collect refused, all fleets",
            "Whole batches by the status of the answer, and single items by the reason.",
            {
                "batches: {{status}}": of_collect("refused", "status"),
                "items: {{reason}}": of_collect("rejected", "reason"),
            },
            unit="ops",
        ).no_value("nothing"),
        graph(
            "Restarts of the parts of up",
            "Since `up` itself started.",
            {"{{part}}": "sum by (part) (steadyfleet_up_restarts_total)"},
        )
        .line_interpolation(STEPS)
        .no_value("up is not running"),
    ]


def rows() -> dict[str, list[timeseries.Panel | stat.Panel]]:
    latency = "sum by (le) (rate(steadyfleet_decision_latency_seconds_bucket[$__rate_interval]))"
    return {
        "Is the placement good?": [
            bound_status(),
            costs(),
            graph(
                "Movements",
                "All moves so far. The line is flat while no server moves.",
                {"moves": gauge("movements")},
                width=9,
            ).line_interpolation(STEPS),
        ],
        "Are requests served?": observed_requests(),
        "Pool": [
            by_node(
                "Units by node",
                "The placement in units of the pool, such as GPUs, without the reserve.",
                "node_units",
            ),
            graph(
                "Pool, in units",
                "The size in effect is below the configured one after a reported loss of hardware."
                " What the demand needs is known only with a given or a learned capacity.",
                {
                    "size": gauge("servers"),
                    "configured size": gauge("configured_servers"),
                    "needed by the demand": gauge("needed_units"),
                    "in reserve": gauge("reserve_servers"),
                },
                width=12,
            ).line_interpolation(STEPS),
            by_node(
                "Servers below a minimum",
                "What nodes lack of their min or pin, after a loss of hardware or under a hold.",
                "node_unmet_minimum",
                width=8,
            ),
            by_node(
                "Held nodes",
                "Nodes whose next replica cannot be scheduled. Others use its units meanwhile.",
                "node_held",
                width=8,
            ),
            by_node(
                "Starved nodes",
                "Nodes with a recent request and no ready server. Beyond 20, the rest are (other).",
                "node_starved",
                width=8,
            ),
        ],
        "Nodes": [
            by_node("Servers by node", "The placement in replicas.", "node_servers"),
            by_node("Demand by node", "In work, tokens or requests per interval.", "node_demand"),
            stacked(
                graph(
                    "Moves a minute, by reason",
                    "bound: the rule. reserve: a spare server. wake: a node's first server."
                    " idle: a node with no recent request. limit: a min or max. command: ctl."
                    " shortage: a small shortage that lasted.",
                    {"{{reason}}": f"60 * {rate('moves_total', 'reason')}"},
                )
            ),
            graph(
                "Demand against the capacity",
                "What the placed servers and the reserve can serve, as given or learned.",
                {
                    "demand": gauge("demand"),
                    "capacity": gauge("capacity"),
                    "demand at nodes with no server": gauge("starved_demand"),
                },
            ),
            graph(
                "Expired in flight, a minute",
                "The weight of requests whose end did not come within --expire-after.",
                {"expired": f"60 * {rate('expired_total')}"},
            ),
        ],
        "Deadlines": [
            by_node(
                "Waiting work by node",
                "What the modelled queues hold, in the unit of the requests' weights.",
                "node_waiting_work",
                width=8,
            ).no_value(NO_DEADLINE),
            a_minute_by_node(
                "Missed work a minute, by node",
                "What the modelled queues dropped at the deadline.",
                "node_missed_work_total",
            ).no_value(NO_DEADLINE),
            graph(
                "Share of the work that is missed",
                "Of the whole fleet. It is 0 where no deadline is set.",
                {"missed": f"{rate('missed_work_total')} / {rate('work_total')}"},
                unit="percentunit",
            ),
        ],
        "Pipeline": [
            graph(
                "Requests",
                "Counted for this fleet.",
                {"counted": rate("requests_total")},
                unit="reqps",
            ),
            graph(
                "Rejected, by reason",
                "Their offsets are on the rejected topic.",
                {"{{reason}}": rate("rejected_total", "reason")},
                unit="reqps",
            ).no_value("none"),
            graph(
                "Lag, all fleets",
                "Records not yet read. One journal record is a batch of requests.",
                {
                    "input": "sum(steadyfleet_input_lag_records)",
                    "journal": "sum(steadyfleet_journal_lag_records)",
                },
            ),
            graph(
                "Time to a decision, all fleets",
                "From reading a request to committing what it led to.",
                {
                    "median": f"histogram_quantile(0.5, {latency})",
                    "99th percentile": f"histogram_quantile(0.99, {latency})",
                },
                unit="s",
            ),
            graph(
                "Time since progress, all fleets",
                "Near 0 on an idle topic too. A rising line is a stall.",
                {"{{stage}}": "max by (stage) (steadyfleet_progress_age_seconds)"},
                unit="s",
            ),
            graph(
                "Workers, all fleets",
                "Those that are scraped, those that reach Kafka, and those that are ready.",
                {
                    "up": "count(steadyfleet_ready)",
                    "reach Kafka": "sum(steadyfleet_broker_up)",
                    "ready": "sum(steadyfleet_ready)",
                },
            ).line_interpolation(STEPS),
        ],
        "Gateway": gateway(),
        "Clocks": [
            graph(
                "Age of the fleet's clock",
                "The wall clock minus event time. A rising line means that the clock has stopped.",
                {"age": f"time() - {gauge('clock_seconds')}"},
                width=12,
                unit="s",
            ),
            graph(
                "Senders' clock offsets, all fleets",
                "Timestamps minus the wall clock. A node shows only while it is far off.",
                {
                    "{{topic}}[{{partition}}]": "max by (topic, partition)"
                    " (steadyfleet_input_clock_offset_seconds)",
                    "{{node}}": "max by (node) (steadyfleet_node_clock_offset_seconds)",
                },
                width=12,
                unit="s",
            ).no_value("no live requests"),
        ],
        "Carrying out": [
            figure("apply", "Its state.", f"{gauge('apply_state', 'state')} == 1")
            .text_mode(styles.BigValueTextMode.NAME)
            .display_name("${__field.labels.state}")
            .no_value(NO_APPLY),
            by_node(
                "Ready replicas by node",
                "Follows the servers by node. In a dry run, it shows what your autoscaler does.",
                "apply_node_ready",
                width=12,
            ).no_value(NO_APPLY),
            graph(
                "Distance from the placement",
                "Servers that must still start or stop, and what delays them.",
                {
                    "to go": gauge("apply_gap_servers"),
                    "under way": gauge("apply_moves_under_way"),
                    "workloads on hold": gauge("apply_held_workloads"),
                    "contested workloads": gauge("apply_contested_workloads"),
                    "failed calls a minute": f"60 * {rate('apply_failures_total')}",
                },
                width=9,
            ).no_value(NO_APPLY),
        ],
    }


def build() -> str:
    fleets = "label_values(steadyfleet_servers, fleet)"
    board = (
        dashboard.Dashboard("steadyfleet")
        .uid("steadyfleet")
        .tags(["steadyfleet"])
        .time("now-15m", "now")
        .refresh("5s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Prometheus").type("prometheus")
        )
        .with_variable(
            dashboard.QueryVariable("fleet")
            .label("Fleet")
            .datasource(SOURCE)
            .query(fleets)
            .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(model.VariableSort.ALPHABETICAL_ASC)
        )
    )
    number = 0
    for title, panels in rows().items():
        number += 1
        board.with_row(dashboard.Row(title).id(number))
        for panel in panels:
            number += 1
            board.with_panel(panel.id(number))
    document = json.loads(JSONEncoder().encode(board.build()))
    return json.dumps(document, indent=2, sort_keys=True, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(build(), encoding="utf-8")

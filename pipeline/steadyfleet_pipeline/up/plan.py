"""Which parts the settings call for, and the command line of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.settings.apply_options import HookOptions, KubernetesOptions
from steadyfleet_pipeline.settings.collect_options import listen_address
from steadyfleet_pipeline.settings.config import Config, dashed
from steadyfleet_pipeline.settings.fleets import fleet_settings, selected_fleets
from steadyfleet_pipeline.settings.kafka_options import one_topic
from steadyfleet_pipeline.settings.prometheus_options import DEFAULT_ROW_SPAN_MS
from steadyfleet_pipeline.settings.run_options import GroupOptions
from steadyfleet_pipeline.up.part import CommandPart

ENDING_OPTIONS = ("once", "release", "query-end")
"""These make a command exit when it is done, and `up` would start it again."""
_ADDRESS_OPTIONS = {"collect": "listen", "run": "http", "apply": "metrics"}

Flags = Mapping[str, Mapping[str, Sequence[str]]]
"""For each command, the user's flags that it takes: each option's name, with its values."""


@dataclass(frozen=True, slots=True)
class Plan:
    commands: Sequence[str]
    """In the order in which they are stopped: the sources first, and `run` last."""
    topics: Sequence[str]
    """`collect` writes to the first, and `follow` to the last."""
    addresses: Mapping[str, tuple[str, int]]
    needs_row_span: bool
    """`follow` has a default for --row-span, which `run` must be told."""

    def parts(self, flags: Flags, broker: str) -> list[CommandPart]:
        """Each part reads the config file and the environment itself."""
        parts = []
        for name in self.commands:
            given = {**flags[name], "broker": [broker]}
            if name != "apply":
                written = {"collect": self.topics[:1], "follow": self.topics[-1:]}
                given["topic"] = written.get(name, self.topics)
            if name == "run" and self.needs_row_span:
                given["row-span"] = [f"{DEFAULT_ROW_SPAN_MS // 1000}s"]
            if address := self.addresses.get(name):
                host = f"[{address[0]}]" if ":" in address[0] else address[0]
                given[_ADDRESS_OPTIONS[name]] = [f"{host}:{address[1]}"]
            words = [f"--{key}={value}" for key, values in given.items() for value in values]
            switches = [f"--{key}" for key, values in given.items() if not values]
            parts.append(CommandPart(name, words + switches, address))
        return parts


def plan(config: Config) -> Plan:
    """Raises UsageError for what can be seen to be wrong before a broker is started."""
    given = config.given
    for name in ENDING_OPTIONS:
        if given.get(name):
            raise UsageError(f"{config.sources[name]}: `up` runs until it is stopped. Remove this.")
    sources = [
        name for name, key in (("collect", "listen"), ("follow", "prometheus")) if key in given
    ]
    if len(sources) > 1 and config.sources.get("query") == "--query":
        raise UsageError(
            f"with both {config.sources['listen']} and --query, each request would count twice."
            " Leave --query out, and the servers' metrics are read beside the gateway's events."
        )
    if not sources and not given.get("topic"):
        raise UsageError(
            "say where requests come from: --listen HOST:PORT for a gateway's events,"
            " --prometheus URL for the servers' metrics, or --topic TOPIC."
        )
    for fleet in selected_fleets(config):
        fleet_settings(config, fleet)

    topics = given.get("topic") or [f"{config.read(GroupOptions).group}.requests"]
    if sources and given.get("topic"):
        topics = [one_topic(config)]
    if len(sources) > 1:  # `follow` finds its place by its topic's last records.
        topics = [*topics, f"{topics[0]}.observations"]
    commands = [*sources, *["apply"] * _has_target(config), "run"]
    # --http is the address of `up` itself. Port 0 must be chosen here, since we ask the part there.
    wanted = {"apply": given.get("metrics", (HOST, 0)), "run": (HOST, 0)}
    if "collect" in commands:
        wanted["collect"] = listen_address(config)
    addresses = {name: (host, port or free_port()) for name, (host, port) in wanted.items()}
    has_sums = sources == ["follow"] and "query" in given
    return Plan(commands, topics, addresses, has_sums and "row-span" not in given)


def _has_target(config: Config) -> bool:
    keys = [
        each.name for each in KubernetesOptions.options + HookOptions.options if not each.secret
    ]
    tables = [dashed(table, str(config.path)) for table in config.tables.get("fleets", {}).values()]
    return any(table.get(key) for table in (config.given, *tables) for key in keys)

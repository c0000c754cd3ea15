"""The settings that a worker starts with."""

import uuid
from dataclasses import dataclass
from typing import Self

from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.live.records import FleetReport
from steadyfleet_pipeline.live.storage.journal import MAX_BYTES, SettingsUpdate, encode
from steadyfleet_pipeline.live.storage.topics import Topics, partition_of
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.fleets import Costs, own_costs
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.run_options import GroupOptions, StorageOptions, WorkerOptions

MAX_FLEET_NAME = 200


@dataclass(frozen=True, slots=True)
class WorkerConfig:
    """All of a worker's settings, checked."""

    connection: Connection
    topics: Topics
    inputs: tuple[str, ...]
    input_group: str
    """The worker's `--fleet`. Workers with the same one share the input topics' partitions."""
    fleets: FleetDefinitions
    rules: Rules
    costs: Costs
    weight_field: str
    options: WorkerOptions
    storage: StorageOptions
    start_was_given: bool
    """The user gave `--from`."""

    @classmethod
    def from_config(cls, config: Config) -> Self:
        inputs = tuple(dict.fromkeys(config.require("topic")))
        topics = Topics(config.read(GroupOptions).group)
        for name in inputs:
            if name in topics.names():
                raise UsageError(f"{name} is one of our own topics. Give --topic your requests.")
        fleets, own_name = FleetDefinitions.from_config(config), config.read(FleetNameOptions).fleet
        for name in (own_name, *fleets.settings):
            if not (0 < len(name) <= MAX_FLEET_NAME and name.isprintable()):
                raise UsageError(
                    f"{name[:60]!r} cannot name a fleet. Use 1 to {MAX_FLEET_NAME} printable"
                    " characters."
                )
        return cls(
            rules=fleets.input_rules(config),
            connection=Connection.from_config(config),
            topics=topics,
            inputs=inputs,
            input_group=own_name,
            fleets=fleets,
            costs=own_costs(config),
            weight_field=config.read(InputOptions).weight_field,
            options=config.read(WorkerOptions),
            storage=config.read(StorageOptions),
            start_was_given="from" in config.given,
        )

    @property
    def intake_group(self) -> str:
        """The Kafka consumer group that reads the request topics."""
        return f"{self.topics.group}.intake.{self.input_group}"

    @property
    def accept_loss(self) -> bool:
        return self.options.on_loss == "continue"

    def settings_updates(self, partitions: int) -> dict[int, SettingsUpdate]:
        """Our settings, for each journal partition that can hold one of our fleets."""
        settings, template = self.fleets.settings, self.fleets.template
        homes = {name: partition_of(name, partitions) for name in settings}
        updates = {
            partition: SettingsUpdate(
                id=uuid.uuid4().hex,
                input_group=self.input_group,
                fleets={n: s.to_dict() for n, s in settings.items() if homes[n] == partition},
                template=template.to_dict() if template else None,
                reset_demand=self.options.reset_demand,
            )
            for partition in (range(partitions) if template else sorted(set(homes.values())))
        }
        if any(len(encode(update)) > MAX_BYTES for update in updates.values()):
            raise UsageError(
                f"the fleets' settings are over {MAX_BYTES:,} bytes."
                " Keep [nodes.NAME] tables only for the nodes that differ from the rest."
            )
        return updates

    def differs(self, report: FleetReport) -> bool:
        """True if a fleet runs on other settings than this worker was given for it.

        What workloads set does not count, since no config file could match it.
        """
        own = self.fleets.settings.get(report.summary["fleet"], self.fleets.template)
        if own is None:
            return False
        tables = report.settings.get("nodes", {}) | report.covered
        nodes = {node: table for node, table in tables.items() if table is not None}
        ignored: dict[str, object] = {"placement": None}
        given: dict[str, object] = {"nodes": {}, **own.to_dict()}
        return given | ignored != report.settings | {"nodes": nodes} | ignored

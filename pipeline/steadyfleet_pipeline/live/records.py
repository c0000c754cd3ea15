"""What the placer publishes on the heads topic, as JSON. See docs/records.md."""

from fnmatch import fnmatchcase
from typing import Any

from msgspec import Struct, convert, field, structs

from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.units import Units

DECISION_VERSION = 3
"""Raise this in every release in which the same journal can give other moves than before."""

CHECKPOINT, REPLY = ("checkpoint", ""), ("reply", "")
"""The kind and name of these documents. A head or a report has its fleet's name."""


class NodeSettings(Struct, omit_defaults=True):
    """The settings of one node that `apply` and `collect` need."""

    size: int = 1
    priority: float = 1
    min: int = 0
    max: int | None = None
    move_time_ms: int = 0


MAX_ANNOTATION = 4096


class WorkloadSettings(Struct, omit_defaults=True):
    """What a workload says of its node."""

    size: int | None = None
    """The GPUs of one replica. None where the pool does not count GPUs."""
    annotations: dict[str, str] = {}
    """As they were written, by the setting's name, such as `idle-after`."""


class WorkloadsInEffect(Struct, omit_defaults=True):
    reported: dict[str, WorkloadSettings] = {}
    """The last report of `apply`, by node."""
    refused: dict[str, list[str]] = {}
    """Why parts of that report have no effect, by node."""
    aliases: list[str] = []
    """The aliases that only annotations give."""


class Head(Struct, kw_only=True):
    """A fleet's whole placement after move `seq`, so that a consumer needs no earlier move."""

    fleet: str
    seq: int
    offset: int
    """The journal has been processed up to here."""
    servers: int
    """The size of the pool, in units."""
    placement: dict[str, int]
    paused: bool = False
    drained: list[str] = []
    pinned: dict[str, int] = {}
    restricted: list[str] | None = None
    moves_by_reason: dict[str, int] = {}
    written: int = 0
    """Epoch milliseconds. An idle fleet's head grows old: see `Checkpoint.written`."""
    sizes: dict[str, int] = {}
    """The units that one server takes, for the nodes of `placement` where that is not 1."""
    nodes: dict[str, NodeSettings] = {}
    """The nodes that the settings name exactly."""
    patterns: list[tuple[str, dict[str, int | float]]] = []
    """What each pattern of nodes sets of `NodeSettings`. A later pattern beats an earlier one."""
    move_time_ms: int = 0
    """The move time of the nodes that have none of their own."""
    aliases: dict[str, str] = {}
    """The node that each alias stands for."""
    workloads: WorkloadsInEffect = field(default_factory=WorkloadsInEffect)
    pool: int | None = None
    """The reported size of the pool. None while the setting `servers` holds."""
    held: dict[str, int] = {}
    """The most servers that each held node may have."""
    held_until: dict[str, int] = {}
    pinned_until: dict[str, int] = {}
    """When timed holds and pins end, in epoch milliseconds."""
    ready: dict[str, int] | None = None
    """Each node's ready servers, as last reported. None if they were never reported."""
    ready_at: int = 0
    """When that report was sent, in epoch milliseconds."""

    def node(self, name: str) -> NodeSettings:
        """The settings of any node, including one that the fleet has not seen yet."""
        if name in self.nodes:
            return self.nodes[name]
        tables = (table for pattern, table in self.patterns if fnmatchcase(name, pattern))
        given = {key: value for table in tables for key, value in table.items()}
        return convert({"move_time_ms": self.move_time_ms} | given, NodeSettings)

    def size_of(self, name: str) -> int:
        return self.node(name).size


class FleetReport(Struct, kw_only=True):
    """A fleet's figures at one instant, for `status`, /status and /metrics."""

    summary: dict[str, Any]
    settings: dict[str, Any]
    in_effect: dict[str, str]
    capacity: float | None
    """The capacity of the whole pool, in the unit of demand."""
    clock: int | None
    written: int
    units: Units = Units()
    has_deadline: bool = False
    work: float = 0.0
    """The sum of the weights of all requests so far."""
    covered: dict[str, dict[str, Any] | None] = {}
    """For each node whose workload has settings, the fleet's own table, or None if it has none."""
    needed_units: float | None = None
    """The units of the pool that the demand would keep busy. None without a capacity."""

    def as_of(self, checkpoint: "Checkpoint | None") -> "FleetReport":
        """This report, with the times of a later checkpoint of its partition."""
        if checkpoint is None:
            return self
        clock = checkpoint.clocks.get(self.summary["fleet"], self.clock)
        summary = self.summary | {"time": iso(clock)}
        written = max(self.written, checkpoint.written)
        return structs.replace(self, summary=summary, clock=clock, written=written)


class Reply(Struct, kw_only=True):
    """The result of a command, or of a starting worker's settings."""

    id: str
    refusal: str | None = None
    moves: int = 0
    first_moves: list[dict[str, Any]] = []
    changed: dict[str, tuple[int, int]] = {}
    """For a dry run: the servers before and after, of each node whose number would change."""
    explanation: str = ""
    """The answer to `explain`."""

    def reason(self) -> str:
        """The refusal, with the flag that allows a reset. The core knows no flags."""
        hint = " The flag is --reset-demand." if "to be reset" in (self.refusal or "") else ""
        return f"{self.refusal}{hint}"


class InputOffset(Struct, array_like=True):
    """How far one input partition has been processed."""

    log: str
    """Tells a recreated topic from the one before."""
    offset: int
    waiting: int = 0
    """Requests that wait for slower input partitions."""


class Checkpoint(Struct, kw_only=True):
    """How far a journal partition is processed. It is the last record of every transaction."""

    offset: int
    """All results of the journal up to this offset have been published."""
    fleets: list[str]
    inputs: dict[str, dict[str, InputOffset]]
    """By input group, then by input partition."""
    period: int
    """The last period for which a snapshot was kept for audits."""
    published_ahead: dict[str, int] = {}
    """The last published `seq` of each fleet whose moves were committed without a checkpoint."""
    decision_version: int = DECISION_VERSION
    """The `DECISION_VERSION` of the worker."""
    upgraded_at: int = 0
    """The journal offset from which that version has decided. An audit starts there."""
    written: int = 0
    """Epoch milliseconds. Checkpoints go on while the fleets are idle, to show a live worker."""
    clocks: dict[str, int] = {}
    """The clock of each fleet in which nothing else has changed since its report."""

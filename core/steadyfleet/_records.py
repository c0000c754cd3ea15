"""What a fleet hands back: moves, summaries and refusals."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Reason = Literal["bound", "reserve", "limit", "command", "wake", "idle", "shortage"]
Trouble = Literal["stuck", "starting", "unapplied", "limit", "pool", "backend"]


class SettingsError(ValueError):
    """Settings or a command that cannot be met. The message says why."""


class SnapshotError(ValueError):
    """A snapshot that is damaged, or that a newer steadyfleet wrote."""


@dataclass(frozen=True, slots=True)
class Move:
    """One server goes from `source` to `target`. None stands for the reserve.

    Counts are those after the move, and costs those just before it. The reserve counts units.
    """

    fleet: str
    seq: int
    time: int | None
    """Epoch milliseconds."""
    requests: int
    reason: Reason
    source: str | None
    target: str | None
    source_servers: int
    target_servers: int
    service_cost: float
    optimal_cost: float
    threshold: float
    explanation: str = ""
    """Why, as a sentence for an operator."""


class Observation(NamedTuple):
    """The arguments of `Fleet.observe`."""

    time: int
    ready: int
    waiting: int
    running: int
    served: float
    finished: int
    failed: int
    slow: int

    def has_traffic(self) -> bool:
        return bool(self.waiting or self.running or self.served or self.finished or self.failed)


@dataclass(frozen=True, slots=True)
class Replicas:
    """What a node's replicas really do, as last observed, and what was learned of them."""

    time: int | None
    is_silent: bool
    """True if observations have stopped. The counts are then old."""
    ready: int
    waiting: int
    running: int
    finished: int
    failed: int
    slow: int
    """These three count requests since the first observation."""
    capacity: float | None
    """The work that one replica serves in a second, within the latency targets."""
    capacity_source: str
    """`measured` when full, `estimated` from less load, `given`, or `assumed` from other nodes."""
    start_time: float
    """Seconds from a move until the replica is ready."""
    is_start_time_learned: bool
    is_stuck: bool
    """A replica did not become ready, so the node is held, and tried again with one."""
    retry_at: int | None
    trouble: Trouble | None
    """Why requests now fail, wait or are slow, if they do: a replica is stuck or still starting,
    the moves are not carried out, the node is at its limit, the pool is too small, or the replicas
    have room and yet fail."""


@dataclass(frozen=True, slots=True)
class Summary:
    """A fleet at one instant."""

    fleet: str
    servers: int
    reserve: int
    """The pool and its unused part, in units. A server takes as many as its node's size."""
    requests: int
    moves: int
    service_cost: float
    optimal_cost: float
    threshold: float
    placement: dict[str, int]
    """Only the nodes that hold servers."""
    demand: dict[str, float]
    rejected: dict[str, int]
    """Requests that could not be counted, by reason, and observations, as `observation_…`."""
    moves_by_reason: dict[str, int]
    time: int | None
    paused: bool
    drained: tuple[str, ...]
    pinned: dict[str, int]
    neediest: tuple[str, float] | None
    """The node that would gain most from one more server, and by how much S would fall.

    Servers of different sizes compare unit for unit.
    """
    starved: tuple[str, ...] = ()
    """Nodes with a recent request and no server, or none that is ready, most demand first.

    Nodes that are idle, drained or pinned, or have a `max` of 0, are left out.
    """
    waiting: dict[str, float] = field(default_factory=dict)
    """The work in each node's modelled queue, for the nodes that have some."""
    missed: dict[str, float] = field(default_factory=dict)
    """The work that has passed its deadline so far, for the known nodes that have some."""
    missed_total: float = 0.0
    """The same for the whole fleet, with the nodes that it has since forgotten."""
    expired: float = 0.0
    """Under `inflight`, the weight of the requests that were dropped because no end came."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The units that each server takes, for the known nodes where that is not 1."""
    unmet_minimums: dict[str, int] = field(default_factory=dict)
    """The servers that nodes lack of their pin or `min`, for want of room or because of a hold."""
    held: dict[str, int] = field(default_factory=dict)
    """The most servers that each node may have while its hold lasts."""
    held_until: dict[str, int | None] = field(default_factory=dict)
    pinned_until: dict[str, int | None] = field(default_factory=dict)
    """When holds and pins expire, in epoch milliseconds. None while the fleet knows no time."""
    observed: dict[str, Replicas] = field(default_factory=dict)
    """The nodes that have had an observation."""
    absurd: dict[str, tuple[int, float]] = field(default_factory=dict)
    """The time and the weight of each node's last request that outweighed the whole pool by far."""

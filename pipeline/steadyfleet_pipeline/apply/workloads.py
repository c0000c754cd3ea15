"""What the fleet asks for, what runs, and the steps between the two.

The pool is counted in units, which are GPUs where nodes have sizes. A server is one replica, and
takes its node's size in units.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from steadyfleet_pipeline.live.records import NodeSettings, WorkloadsInEffect


@dataclass(frozen=True, slots=True)
class PlacementGoal:
    """Where the fleet's servers should be."""

    servers: int
    """The pool, in units."""
    placement: Mapping[str, int]
    pinned_or_drained: frozenset[str] = frozenset()
    woken: frozenset[str] = frozenset()
    """Nodes that got their first server by a `wake` move. Requests are waiting for that server."""
    settings_of: Callable[[str], NodeSettings] = field(
        default=lambda _: NodeSettings(), compare=False
    )
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Those that a workload may go by, which are not those that annotations give."""
    workloads: WorkloadsInEffect = field(default_factory=WorkloadsInEffect)
    is_live: bool = False

    def node_named(self, name: str) -> str:
        """The node that a name stands for, which is the name itself unless it is an alias."""
        return self.aliases.get(name, name)

    def servers_for(self, node: str) -> int:
        return self.placement.get(node, 0)

    def size_of(self, node: str) -> int:
        return self.settings_of(node).size

    def units(self, servers: Iterable[tuple[str, int]]) -> int:
        """The units that these nodes take with these numbers of servers."""
        return sum(self.size_of(node) * count for node, count in servers)


NO_GOAL = PlacementGoal(0, {})
"""Stands for the goal while the fleet has no placement."""


@dataclass(frozen=True, slots=True)
class Workload:
    """What runs for one node. Always `ready <= requested <= occupied`."""

    node: str
    name: str
    requested: int
    """How many servers it has been asked to run."""
    occupied: int
    """How many it may occupy: those asked for, and those that are still stopping."""
    ready: int
    on_hold: bool = False
    """It must not be scaled. Its servers still count against the pool."""
    call_open: bool = False
    """A call to scale it has not returned."""
    unconfirmed: bool = False
    """`requested` is only assumed, so it must be sent to the target again."""
    disputed: bool = False
    """The target's answers leave it out, or give a count that is not yet believed."""
    least: int = 0
    """It must not be scaled down below this now, as when a disruption budget forbids it."""
    late: int = 0
    """How many of its pending servers have taken longer than its node's move time."""
    overdue: int = 0
    """How many of its pending servers have timed out."""
    scaled_by: str = ""
    """The other program that last set `requested`, if the target can tell."""
    unschedulable: int = 0
    """Servers for which the scheduler has found no host, and which scaling down removes first."""
    scheduler_message: str = ""
    lost: int = 0
    """Servers that were asked for, and whose host has failed."""

    @property
    def pending(self) -> int:
        """Servers that are starting or stopping."""
        return self.occupied - self.ready

    @property
    def moves_under_way(self) -> int:
        # A server with no host waits for other moves, so it must not keep them from beginning.
        moving = self.pending - max(self.overdue, self.unschedulable + self.lost)
        return 0 if self.on_hold else max(moving, int(self.call_open))

    @property
    def stopping_in_time(self) -> int:
        """Servers that are stopping and have not timed out, and so will soon be free."""
        overdue = max(0, self.overdue - self.unschedulable - self.lost)
        return 0 if self.on_hold else max(0, self.occupied - self.requested - overdue)


@dataclass(frozen=True, slots=True)
class ScaleStep:
    """Ask a workload to run this many servers."""

    workload: Workload
    servers: int
    remove: tuple[str, ...] = ()
    """The replicas that should stop, where it matters which."""
    temporary: bool = False
    """It takes the workload below its placement, so that replicas start again on other hosts."""

    @property
    def change(self) -> int:
        return self.servers - self.workload.requested


def distance(goal: PlacementGoal, workload: Workload) -> int:
    """How many servers must still become ready, or stop, for the node to match its placement."""
    target = goal.servers_for(workload.node)
    remaining = max(0, target - workload.ready) + max(0, workload.occupied - target)
    return max(remaining, int(workload.unconfirmed or workload.call_open))
